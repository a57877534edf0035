"""Real-valued targets: a squared error at the label."""

import torch

import pcn_dist

torch.manual_seed(0)
x = torch.rand(1200, 2) * 4 - 2
y = torch.sin(2 * x[:, 0]) + x[:, 1] ** 2 / 2
net = pcn_dist.build(input_shape=2, outputs=1, hidden=[64, 32], activation="gelu", bias=True, label_error="squared")
optimizer = torch.optim.Adam(net.parameters(), 0.02)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
trainer = pcn_dist.Trainer(net, optimizer, inference={"steps": 10, "rate": "auto"})
for _ in range(300):
    rows = torch.randint(1000, (64,))
    trainer.step(x[rows], y[rows])
    schedule.step()
error = (trainer.predict(x[1000:])[:, 0] - y[1000:]).square().mean()
print(f"R² on held-out points: {1 - error / y[1000:].var():.3f}")
