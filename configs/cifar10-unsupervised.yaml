# Algorithm 1 of Stenlund (2025), at the paper's widths. No label is trained on: a linear probe reads the latents.
data:
  source: cifar10
model:
  kind: unsupervised
  hidden: [1000, 500, 10]
  activation: relu
inference:
  steps: 50
  rate: 0.05
learning:
  steps: 20
  rate: 0.005
train:
  epochs: 1
  batch_size: 500
