# A residual network with batch norm, sized for a CPU. Descent on the errors is not layer-local.
data:
  source: cifar10
  normalize: true
  flip: true
model:
  kind: module
  factory: pcn_dist.zoo:ResNet
inference:
  method: error
  optimizer: secant
  steps: 3
  relative: true
learning:
  nudged: loss
  nudging: centred
  beta: 0.1
  reach: 0
  optimizer: muon
  rate: 0.012
  weight_decay: 0.1
  schedule: linear
  warmup: 0.05
train:
  epochs: 4
  batch_size: 128
  micro_batch: 64
wandb:
  every: 10
