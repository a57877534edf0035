# The label predicts its way down to the image. It classifies by inference alone, and draws each class.
data:
  source: fashion-mnist
model:
  kind: generative
  hidden: [128]
  activation: tanh
  precision_weights:
    down0: 0.2  # or the 784 pixels drown out the label
inference:
  steps: 25
  test_steps: 150
  rate: 0.2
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
