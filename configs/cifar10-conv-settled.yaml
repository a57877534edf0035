# Convolutions whose layer-local inference runs until it has settled. That costs much accuracy: see docs/results.md.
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
  precision_weights:  # latents that give way to the label settle in fewer steps
    up1: 0.15
    up2: 0.15
    up3: 0.15
inference:
  steps: 15
  rate: auto
  optimizer: nesterov
  momentum: 0.7
learning:
  optimizer: muon
  rate: 0.006
  weight_decay: 0.25
  schedule: linear
  warmup: 0.05
train:
  epochs: 7
  batch_size: 128
  track_energy: false
wandb:
  every: 10
