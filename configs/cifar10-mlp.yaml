# The paper's widths, with the predictions turned to run toward the label.
data:
  source: cifar10
  normalize: true
  flip: true
  shift: 1
model:
  kind: discriminative
  hidden: [1000, 500]
  activation: gelu
  bias: true
inference:
  steps: 2
  rate: 0.02
learning:
  optimizer: adamw
  rate: 0.0005
  weight_decay: 0.3
  schedule: linear
  warmup: 0.1
train:
  epochs: 24
  batch_size: 500
wandb:
  every: 10
