# 32 residual layers with layer-local inference that settles. Errors sweep down, and predictions sweep up.
data:
  source: fashion-mnist
  normalize: true
  validation: 0.08333  # 5,000 images
model:
  kind: discriminative
  hidden: [32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32, 32]
  skips: true
  activate: source
  activation: gelu  # ReLU's kinks put a floor under the residual
  bias: true
inference:
  method: inversion
  steps: 10
  relative: true
learning:
  nudging: centred
  nudged: loss
  beta: 0.007  # every latent adds to the gain, and at 0.01 ten steps do not settle
  optimizer: adamw
  rate: 0.002
  weight_decay: 0.2
  schedule: linear
  warmup: 0.1
train:
  epochs: 12
  batch_size: 256
  track_energy: false
wandb:
  every: 20
