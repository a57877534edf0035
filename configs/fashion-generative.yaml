# The label predicts its way down to the image. It classifies by inference alone, and draws each class.
data:
  source: fashion-mnist
model:
  kind: generative
  hidden: [128]
  activation: tanh
inference:
  steps: 15
  test_steps: 150
  rate: 0.1
  momentum: 0.8
learning:
  optimizer: muon
  rate: 0.005
  weight_decay: 1
  schedule: linear
  warmup: 0.05
train:
  epochs: 1
  batch_size: 256
  evaluate_every: 0
