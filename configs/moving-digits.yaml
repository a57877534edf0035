# A recurrent network that predicts the next frame of digits bouncing about.
data:
  source: moving-digits
model:
  kind: temporal
  hidden: [256]
  activation: gelu
  bias: true
inference:
  steps: 3
  rate: 0.1
learning:
  optimizer: muon
  rate: 0.005
  schedule: linear
  warmup: 0.05
train:
  epochs: 3
  batch_size: 64
