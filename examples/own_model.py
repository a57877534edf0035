"""Your own model and your own loop. Each step settles the latents, then updates each weight by its local rule."""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import pcn_dist

x = torch.randn(2500, 2)
y = (x.norm(dim=1) > 1.2).long()  # inside or outside a circle
model = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 2))
net = pcn_dist.from_sequential(model, input_shape=2)
trainer = pcn_dist.Trainer(net, torch.optim.Adam(model.parameters(), 0.01), inference={"steps": 10, "rate": "auto"})
for epoch in range(5):
    for inputs, labels in DataLoader(TensorDataset(x[:2000], y[:2000]), batch_size=100, shuffle=True):
        state = trainer.step(inputs, labels)
    accuracy = (model(x[2000:]).argmax(1) == y[2000:]).float().mean()  # the trained model is your own
    print(f"epoch {epoch}: energy {state.energy:.3f}, accuracy {accuracy:.1%}")
