# The residual network of Seely and Gould (2026), at 32 layers. examples/reproduce/depth.py runs it under each rule.
data:
  source: fashion-mnist
  normalize: true
model:
  kind: discriminative
  hidden: [32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32]
  activate: source
  scaling: mupc
  activation: relu
  label_error: squared
inference:
  steps: 64
  rate: 0.2359
learning:
  optimizer: adam
  rate: 0.001
  epsilon: 1e-8  # as published. With our default, Adam makes up for the error that fades under plain inference.
train:
  epochs: 1
  batch_size: 64
  track_energy: false
wandb:
  every: 20
