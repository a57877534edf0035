"""The plain PyTorch models of the recipes. They know nothing of predictive coding."""

from pcn_dist.zoo.gpt import GPT
from pcn_dist.zoo.resnet import ResNet

__all__ = ["GPT", "ResNet"]
