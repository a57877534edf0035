# 32 layers with layer-local inference. Multipliers carry the error down from the label.
data:
  source: fashion-mnist
  normalize: true
  validation: 0.08333  # 5,000 images
model:
  kind: discriminative
  hidden: [384, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32]
  skips: true
  activate: source
  activation: relu
  bias: true
  precision_weights:  # these two grow the largest weights, which would otherwise set the rate
    up1: 0.1
    up31: 0.3
inference:
  steps: 80
  rate: auto
  multipliers: 1
learning:
  optimizer: adamw
  rate: 0.002
  weight_decay: 0.2
  schedule: linear
  warmup: 0.1
train:
  epochs: 12
  batch_size: 256
  compile: true
  track_energy: false
wandb:
  every: 20
