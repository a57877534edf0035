# One set of weights that classifies, and draws each class: see `pcn-dist generate`.
data:
  source: fashion-mnist
  normalize: true
model:
  kind: bidirectional
  hidden: [512, 256]
  activation: gelu
  bias: true
  top_down_weight: 0.0001
inference:
  steps: 3
  rate: 0.02
learning:
  optimizer: adamw
  rate: 0.002
  weight_decay: 0.1
  schedule: linear
  warmup: 0.1
train:
  epochs: 8
  batch_size: 256
wandb:
  every: 20
