data:
  source: cifar10
  normalize: true
  flip: true
  shift: 2
model:
  kind: discriminative
  channels: [32, 64, 128, 128]
  pool: [2, 2, 2, 4]
  activation: gelu
  bias: true
inference:
  steps: 4
  rate: 0.02
learning:
  optimizer: muon
  rate: 0.004
  weight_decay: 0.05
  schedule: linear
  warmup: 0.1
train:
  epochs: 4
  batch_size: 128
wandb:
  every: 10
