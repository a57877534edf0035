# A residual network with batch norm, sized for a CPU, with layer-local inference that settles.
data:
  source: cifar10
  normalize: true
  flip: true
model:
  kind: module
  factory: pcn_dist.zoo:ResNet
  args: {average_pool: true, gelu: true}  # kinks keep inference from settling
inference:
  method: inversion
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
