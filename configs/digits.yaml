# The demo: the bundled 8 x 8 digits, in a few seconds.
data:
  source: digits
model:
  kind: discriminative
  hidden: [128, 64]
  activation: gelu
  bias: true
inference:
  steps: 8
  rate: 0.05
learning:
  optimizer: adamw
  rate: 0.005
  schedule: cosine
  warmup: 0.1
train:
  epochs: 20
  batch_size: 64
