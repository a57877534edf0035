# A generative network, with a bottom-up net that learns where inference should start.
data:
  source: fashion-mnist
model:
  kind: hybrid
  hidden: [256]
  activation: gelu
  bias: true
inference:
  steps: 5
  rate: 0.005
learning:
  optimizer: adamw
  rate: 0.001
  schedule: linear
  warmup: 0.05
train:
  epochs: 2
  batch_size: 128
wandb:
  every: 20
