# A transformer of GPT-2's size, for GPUs. Only a few batches of it have been run, so it claims no loss.
# Give data.source the path of a large text. The tokenizer needs `pip install transformers`.
data:
  source: corpus.txt
  context: 1024
  tokenizer: openai-community/gpt2
model:
  kind: module
  factory: pcn_dist.zoo:GPT
  args: {blocks: 12, width: 768, heads: 12}
inference:
  method: inversion
learning:
  reach: 0.03
  optimizer: adamw
  rate: 0.0006
  weight_decay: 0.1
  clip: 1
  schedule: cosine
  warmup: 0.02
train:
  epochs: 1
  batch_size: 512
  micro_batch: 8
wandb:
  every: 10
