# Twenty latents with skips. Inference runs on the errors, so it does not fade with depth and is not layer-local.
data:
  source: fashion-mnist
  normalize: true
model:
  kind: discriminative
  hidden: [128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128]
  skips: true
  activation: gelu
  bias: true
inference:
  method: error
  steps: 3
  rate: 0.0002  # every layer moves the output, so ten times this overshoots
learning:
  optimizer: adamw
  rate: 0.002
  weight_decay: 0.1
  schedule: linear
  warmup: 0.1
train:
  epochs: 5
  batch_size: 256
wandb:
  every: 20
