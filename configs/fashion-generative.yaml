data:
  source: fashion-mnist
model:
  kind: generative
  hidden: [256]
  activation: tanh
  bias: true
inference:
  steps: 50
  rate: 0.1
learning:
  optimizer: adamw
  rate: 0.002
  schedule: linear
  warmup: 0.05
train:
  epochs: 1
  batch_size: 256
  evaluate_every: 0
