"""own_model.py on any number of ranks:

accelerate launch --config_file launch/cpu.yaml --num_processes 2 examples/own_model_on_ranks.py
"""

import torch
from accelerate import Accelerator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import pcn_dist

accelerator = Accelerator(cpu=not torch.cuda.is_available())
x = torch.randn(2500, 2, generator=torch.Generator().manual_seed(0))  # the same data on every rank
y = (x.norm(dim=1) > 1.2).long()
model = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 2))
net = pcn_dist.from_sequential(model, input_shape=2)
optimizer = torch.optim.Adam(model.parameters(), 0.01)
trainer = pcn_dist.Trainer(net, optimizer, inference={"steps": 10, "rate": "auto"}, accelerator=accelerator)
loader = accelerator.prepare(DataLoader(TensorDataset(x[:2000], y[:2000]), batch_size=50, shuffle=True))
for epoch in range(5):
    for inputs, labels in loader:  # this rank's shard
        state = trainer.step(inputs, labels)
    accuracy = (trainer.predict(x[2000:]).argmax(1).cpu() == y[2000:]).float().mean()
    accelerator.print(f"epoch {epoch}: energy {state.energy:.3f}, accuracy {accuracy:.1%}")
accelerator.end_training()
