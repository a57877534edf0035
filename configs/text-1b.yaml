# A transformer of a billion weights, spread over the GPUs by FSDP2. It has never been trained, so it claims no loss.
# Give data.source the path of a large text. The tokenizer needs `pip install transformers`.
data:
  source: corpus.txt
  context: 1024
  tokenizer: openai-community/gpt2
model:
  kind: module
  factory: pcn_dist.zoo:GPT
  args: {blocks: 16, width: 2048, heads: 16}
inference:
  method: inversion
  steps: 3
learning:
  sync: fsdp
  reach: 0.03
  optimizer: adamw
  rate: 0.0003
  beta2: 0.95
  weight_decay: 0.1
  decay_vectors: false
  clip: 1
  schedule: cosine
  warmup: 0.02
train:
  epochs: 1
  batch_size: 512
  micro_batch: 4
  evaluate_batches: 500
  evaluate_samples: 2048
wandb:
  every: 10
