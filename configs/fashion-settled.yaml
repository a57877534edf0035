# Layer-local inference that runs until it has settled, at a rate that follows the weights.
data:
  source: fashion-mnist
  normalize: true
model:
  kind: discriminative
  hidden: [512, 128]
  activation: gelu
  bias: true
  precision_weights:  # falling toward the label, they keep the curvature low as the weights grow
    up1: 0.3
    up2: 0.06
inference:
  steps: 30
  rate: auto
  optimizer: nesterov
  momentum: 0.8
learning:
  optimizer: adamw
  rate: 0.002
  weight_decay: 0.2
  schedule: linear
  warmup: 0.1
train:
  epochs: 15
  batch_size: 256
  track_energy: false
wandb:
  every: 20
