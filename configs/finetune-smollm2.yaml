# Tunes SmolLM2 on conversations with LoRA, by two steps of inversion. It needs `pip install transformers peft`.
data: {source: conversations.jsonl, validation: 0.02}
model:
  pretrained: HuggingFaceTB/SmolLM2-135M-Instruct
  lora: {r: 8, lora_alpha: 16, target_modules: [q_proj, k_proj, v_proj, o_proj]}
inference: {method: inversion, steps: 2}
learning: {rate: 0.001, clip: 1, schedule: cosine, warmup: 0.05}
train: {batch_size: 8, micro_batch: 4, evaluate_batches: 200, evaluate_samples: 256}
checkpoint:
  best: loss
