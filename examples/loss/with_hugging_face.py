"""Predictive coding in Hugging Face's Trainer, with LoRA on a pretrained model. It needs transformers and peft.

accelerate launch --config_file launch/cpu.yaml --num_processes 2 examples/loss/with_hugging_face.py
"""

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments

import pcn_dist


# The same works with TRL's SFTTrainer, DPOTrainer or GRPOTrainer in place of Trainer.
class PredictiveCodingTrainer(pcn_dist.HuggingFaceMixin, Trainer): ...


name = "HuggingFaceTB/SmolLM2-135M-Instruct"
texts = ["Each layer predicts the next", "Each weight learns from errors"]
rows = [{"input_ids": tokens, "labels": tokens} for tokens in AutoTokenizer.from_pretrained(name)(texts).input_ids]
torch.manual_seed(0)
model = get_peft_model(AutoModelForCausalLM.from_pretrained(name), LoraConfig(task_type="CAUSAL_LM"))

settings = {"max_steps": 10, "learning_rate": 5e-3, "per_device_train_batch_size": 1, "save_strategy": "no"}
arguments = TrainingArguments("runs/lora", use_cpu=not torch.cuda.is_available(), logging_steps=5, **settings)
data = {"train_dataset": rows, "eval_dataset": rows}
# A latent follows each of the 30 blocks. The logs show the residual and β beside the loss.
trainer = PredictiveCodingTrainer(model, arguments, **data, predictive_coding={"steps": 2})
first_row = torch.tensor([rows[0]["input_ids"]], device=arguments.device)
before = model(first_row, labels=first_row).loss.item()
trainer.train()
print(trainer.evaluate())  # only now: if it comes before train(), Trainer skips DDP and each rank trains alone
after = model(first_row, labels=first_row).loss.item()
print(f"rank {arguments.process_index}: the loss went from {before:.6f} to {after:.6f}")
trainer.accelerator.end_training()
