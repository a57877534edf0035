"""Train torchvision's ResNet-18 as it is, with `python`, or on any number of ranks:

accelerate launch --config_file launch/cpu.yaml --num_processes 2 examples/resnet18.py
"""

import torch
from accelerate import Accelerator
from torch.utils.data import DataLoader, TensorDataset
from torchvision.models import resnet18

import pcn_dist

accelerator = Accelerator(cpu=not torch.cuda.is_available())
torch.manual_seed(0)  # the same data on every rank
y = torch.randint(3, (320,))
x = torch.randn(320, 3, 16, 16) + torch.eye(3)[y, :, None, None]  # noise, with a tint that tells the class

model = resnet18(num_classes=3)
net = pcn_dist.from_module(model, x[:2], at=["layer*.*"])
optimizer = torch.optim.AdamW(model.parameters(), 1e-3, fused=True)
trainer = pcn_dist.Trainer(net, optimizer, micro_batch=16, accelerator=accelerator)
for inputs, labels in accelerator.prepare(DataLoader(TensorDataset(x[:256], y[:256]), 32 // accelerator.num_processes)):
    trainer.step(inputs, labels)
accelerator.print(f"accuracy {(trainer.predict(x[256:]).argmax(1).cpu() == y[256:]).float().mean():.1%}")
accelerator.end_training()
