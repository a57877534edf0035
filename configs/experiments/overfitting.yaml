# A network that overfits 1,000 images, under a negative nudge. docs/study.md sweeps it.
data:
  source: fashion-mnist
  normalize: true
  validation: 59000  # of the 60,000
model:
  kind: discriminative
  hidden: [128, 128]
  activation: gelu
  bias: true
inference:
  method: inversion
  steps: 2
  relative: true
learning:
  nudged: loss
  nudging: negative
  beta: 0.1
  optimizer: adamw
  rate: 0.003
  schedule: cosine
  warmup: 0.1
train:
  epochs: 50
  batch_size: 100
  evaluate_every: 5
  evaluate_samples: 2000
