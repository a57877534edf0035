# torchvision's ResNet-18, for GPUs. Only a few batches of it have been run, so it claims no accuracy.
data:
  source: cifar10
  normalize: true
  flip: true
  shift: 4
model:
  kind: module
  factory: torchvision.models:resnet18
  args: {num_classes: 10}
inference:
  method: inversion
learning:
  reach: 0.03
  optimizer: adamw
  rate: 0.002
  weight_decay: 0.05
  schedule: cosine
  warmup: 0.05
train:
  epochs: 100
  batch_size: 1024
  micro_batch: 128
wandb:
  every: 10
