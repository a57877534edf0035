# The demo: the bundled 8 x 8 digits, in a few seconds, with two steps of layer-local inference that settle.
data:
  source: digits
model:
  kind: discriminative
  hidden: [128, 64]
  activation: gelu
  bias: true
inference:
  method: inversion
  steps: 2
  relative: true
learning:
  nudged: loss
  nudging: centred
  beta: 0.01
  optimizer: adamw
  rate: 0.005
  schedule: cosine
  warmup: 0.1
train:
  epochs: 20
  batch_size: 64
