# Convolutions at an equilibrium, level with backprop. Descent on the errors is not layer-local.
data:
  source: cifar10
  normalize: true
  flip: true
  shift: 1
model:
  kind: discriminative
  channels: [32, 64, 128, 192]
  pool: [2, 2, 2, 4]
  activation: gelu
  bias: true
inference:
  method: error
  optimizer: secant
  steps: 3
  relative: true
learning:
  nudged: loss
  nudging: centred
  beta: 0.25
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
