# VGG5, sized for GPUs. It has run for a few batches on a CPU, is not tuned, and claims no accuracy.
data:
  source: cifar10
  normalize: true
  flip: true
  shift: 4
model:
  kind: discriminative
  channels: [128, 256, 512, 512]
  activation: gelu
  bias: true
inference:
  method: inversion
  steps: 3
  relative: true
learning:
  nudged: loss
  nudging: centred
  beta: 1
  reach: 0.03
  optimizer: adamw
  rate: 0.0003
  weight_decay: 0.01
  schedule: cosine
  warmup: 0.1
train:
  epochs: 50
  batch_size: 128
wandb:
  every: 10
