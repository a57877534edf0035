# torchvision's ResNet-50 on ImageNet, for GPUs. It has never been trained on ImageNet, so it claims no accuracy.
# Give data.source the path of a folder that holds train/ and val/, each with a folder for every class.
data:
  source: imagenet
  image_size: 224
  crop: random-resized
  flip: true
  mean: [0.485, 0.456, 0.406]
  std: [0.229, 0.224, 0.225]
model:
  kind: module
  factory: torchvision.models:resnet50
  args: {num_classes: 1000, zero_init_residual: true}
inference:
  method: inversion
learning:
  reach: 0.03
  optimizer: adamw
  rate: 0.001
  weight_decay: 0.05
  decay_vectors: false
  label_smoothing: 0.1
  schedule: cosine
  warmup: 0.05
train:
  epochs: 90
  batch_size: 1024
  micro_batch: 32  # batch norm sees this many images at a time
wandb:
  every: 10
