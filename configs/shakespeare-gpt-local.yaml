# A causal transformer on characters, with layer-local inference that settles.
# Give data.source the path of Tiny Shakespeare, or of any text.
data:
  source: tiny-shakespeare.txt
  context: 64
model:
  kind: module
  factory: pcn_dist.zoo:GPT
  args: {blocks: 4, width: 128, heads: 4}
inference:
  method: inversion
  steps: 3
  relative: true
learning:
  nudged: loss
  nudging: centred
  beta: 0.1
  reach: 0
  optimizer: adamw
  rate: 0.002
  weight_decay: 0.01
  clip: 1
  schedule: cosine
  warmup: 0.02
train:
  epochs: 2
  max_batches: 2000
  batch_size: 12
wandb:
  every: 10
