# Layer-local inference that runs until it has settled, at a rate that follows the weights.
data:
  source: fashion-mnist
  normalize: true
model:
  kind: discriminative
  hidden: [512, 128]
  activation: gelu
  bias: true
inference:
  steps: 16
  rate: auto
  optimizer: nesterov
  momentum: 0.7
learning:
  optimizer: adamw
  rate: 0.002
  weight_decay: 0.1
  schedule: linear
  warmup: 0.1
train:
  epochs: 15
  batch_size: 256
  track_energy: false
wandb:
  every: 20
