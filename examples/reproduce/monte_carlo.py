"""Monte Carlo predictive coding learns Fashion-MNIST's distribution, and samples from it (Oliviers et al., 2024).

Adam takes the latents to a mode of the posterior, Langevin steps sample around it, and the weights learn there.
"""

import shared
import torch

import pcn_dist

BATCH = 64

arguments = shared.parser(__doc__).parse_args()
images, _ = shared.fashion(arguments.data, "train")
torch.manual_seed(0)

# The label is one constant, so its weights are the top latent's learned mean.
options = {"activate": "source", "activation": "relu", "bias": True, "input_error": "bernoulli"}
net = pcn_dist.build(784, 1, kind="generative", hidden=[128, 128, 20], **options)
constant, updates = torch.ones(BATCH), 2 if arguments.tiny else 700
optimizer = torch.optim.Adam(net.parameters(), 0.01)
schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.05, updates)
trainer = pcn_dist.Trainer(net, optimizer, {"steps": 30, "rate": 0.05, "temperature": 1}, track_energy=False)
for _ in range(updates):
    x = images[torch.randint(len(images), (BATCH,))]
    mode = pcn_dist.infer(net, x, constant, steps=25, rate=0.3, optimizer="adam")
    trainer.step(x, constant, latents=mode.latents)
    schedule.step()

# With the input free too, the same steps sample the prior.
drawn = pcn_dist.infer(
    net, None, constant[:48], steps=5 if arguments.tiny else 5000, rate="auto", temperature=1, seed=0
)
shared.write_tiles(arguments.out / "monte_carlo.png", drawn.value("input").view(4, 12, 28, 28))
