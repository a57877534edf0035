"""Fine-tune the pretrained distilgpt2 by predictive coding, as it is. It needs `pip install transformers`."""

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import pcn_dist

name, text = "distilbert/distilgpt2", "Each layer predicts the next, and learns only from its own error."
tokens = AutoTokenizer.from_pretrained(name)([text], return_tensors="pt").input_ids
x, y = {"input_ids": tokens[:, :-1]}, tokens[:, 1:]

model = AutoModelForCausalLM.from_pretrained(name).train()
net = pcn_dist.from_module(model, x)  # a latent after each block
trainer = pcn_dist.Trainer(net, torch.optim.AdamW(model.parameters(), 1e-4, fused=True))
for step in range(3):
    loss = -trainer.predict(x).gather(2, y[..., None]).log().mean()  # the label has no part in this pass
    print(f"before step {step}: loss {loss:.3f}")
    trainer.step(x, y)  # settle the latents, then update each block from its own error
