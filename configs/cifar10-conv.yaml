# Four convolutions, with the pooling inside the predictions. Sized for a CPU.
data:
  source: cifar10
  normalize: true
  flip: true
  shift: 2
model:
  kind: discriminative
  channels: [32, 96, 192, 256]
  pool: [2, 2, 2, 4]
  activation: gelu
  bias: true
inference:
  steps: 4
  rate: 0.002
learning:
  optimizer: muon
  rate: 0.006
  weight_decay: 0.15
  schedule: linear
  warmup: 0.05
train:
  epochs: 16
  batch_size: 128
wandb:
  every: 10
