# Fine-tunes DistilGPT2 on JSON Lines, with a document in each line's "text". It needs `pip install transformers`.
data: {source: corpus.jsonl, context: 256, validation: 0.02}
model:
  pretrained: distilbert/distilgpt2
inference:
  method: inversion
learning: {rate: 0.00005, beta2: 0.95, weight_decay: 0.1, decay_vectors: false, clip: 1, schedule: cosine, warmup: 0.05}
train: {batch_size: 16, micro_batch: 2, evaluate_batches: 200, evaluate_samples: 256}
checkpoint:
  best: loss
