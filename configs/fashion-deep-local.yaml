# 32 layers with layer-local inference. A sweep moves one latent at a time from the label down, so the error
# reaches every layer in each.
data:
  source: fashion-mnist
  normalize: true
model:
  kind: discriminative
  hidden: [96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96, 96]
  skips: true
  activate: source
  activation: relu
  bias: true
  precision_weights:
    up31: 0.2  # keeps the last latent's steps stable as the label's weights grow
inference:
  order: sweep
  steps: 4
  rate: 0.4
learning:
  optimizer: adamw
  rate: 0.002
  weight_decay: 0.1
  schedule: linear
  warmup: 0.1
train:
  epochs: 6
  batch_size: 256
  track_energy: false
wandb:
  every: 20
