"""Plots a trained model's errors and latents, step by step, as it settles on a digit with a wrong label."""

import matplotlib.pyplot as plt
import torch

import pcn_dist

model = pcn_dist.train("digits", ["train.epochs=5", "run.dir=runs/watch-inference"])
one = torch.zeros(8, 8)
one[:, 3:5] = 1.0
history = model.infer(one, labels="7", record=True, steps=60, rate="auto").history

figure, (errors, *layers) = plt.subplots(1, 1 + len(history.latents), figsize=(11, 3), layout="constrained")
errors.semilogy(history.energies.cpu(), label=history.names)
errors.set(xlabel="step", title="energy of each prediction", ylim=(1e-4, None))
errors.legend()
for axes, name, latents in zip(layers, model.network.latents, history.latents, strict=True):
    axes.plot((latents - latents[0])[:, 0].cpu(), linewidth=0.6)
    axes.set(xlabel="step", title=f"how far each unit of {name} has moved")
figure.savefig("inference.png")
print("inference.png")
