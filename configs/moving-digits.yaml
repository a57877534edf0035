data:
  source: moving-digits
model:
  kind: temporal
  hidden: [256]
  activation: relu
  bias: true
inference:
  steps: 5
  rate: 0.2
learning:
  optimizer: adamw
  rate: 0.002
  schedule: linear
  warmup: 0.05
train:
  epochs: 3
  batch_size: 64
