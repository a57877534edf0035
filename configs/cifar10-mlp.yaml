data:
  source: cifar10
  normalize: true
  flip: true
  shift: 2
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
  rate: 0.001
  weight_decay: 0.1
  schedule: linear
  warmup: 0.1
train:
  epochs: 20
  batch_size: 500
wandb:
  every: 10
