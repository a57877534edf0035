# A generative network, with a bottom-up net that learns where inference should start.
data:
  source: fashion-mnist
  normalize: true
model:
  kind: hybrid
  hidden: [512]
  activation: gelu
  bias: true
  precision_weights:
    down1: 0.01  # if the label shapes the latent much, the bottom-up net learns to read what testing lacks
inference:
  steps: 5
  rate: 0.01
learning:
  optimizer: adamw
  rate: 0.003
  weight_decay: 0.1
  schedule: linear
  warmup: 0.05
train:
  epochs: 5
  batch_size: 256
wandb:
  every: 20
