# A discriminative network: each layer predicts the next, toward the label.
data:
  source: fashion-mnist
  normalize: true
model:
  kind: discriminative
  hidden: [512, 256]
  activation: gelu
  bias: true
inference:
  steps: 3
  rate: 0.02
learning:
  optimizer: adamw
  rate: 0.002
  weight_decay: 0.1
  schedule: linear
  warmup: 0.1
train:
  epochs: 15
  batch_size: 256
wandb:
  every: 20
