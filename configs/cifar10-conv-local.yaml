# Convolutions with layer-local inference that settles. Errors sweep down, and predictions sweep up.
data:
  source: cifar10
  normalize: true
  flip: true
  shift: 1
model:
  kind: discriminative
  channels: [32, 64, 128, 192]
  pool: [2, 2, 2, 4]
  pool_temperature: 0.1  # the kinks of a hard maximum would put a floor under the residual
  activation: gelu
  bias: true
inference:
  method: inversion
  steps: 3
  relative: true
learning:
  nudged: loss
  nudging: centred
  beta: 0.1
  optimizer: muon
  rate: 0.006
  weight_decay: 0.25
  schedule: linear
  warmup: 0.05
train:
  epochs: 5
  batch_size: 128
  track_energy: false
wandb:
  every: 10
