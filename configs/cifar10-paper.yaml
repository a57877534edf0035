# The setting of Stenlund (2025). It scores about 99% with the label fed, and little above chance without.
# On several ranks, add learning.sync=sharded.
data:
  source: cifar10
model:
  kind: readout
  hidden: [1000, 500, 10]
  activation: relu
inference:
  steps: 50
  rate: 0.05
learning:
  steps: 500
  rate: 0.005
train:
  epochs: 4
  batch_size: 500
