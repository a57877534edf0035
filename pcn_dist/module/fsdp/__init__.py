"""`learning.sync: fsdp`: torch's FSDP2 spreads a hooked model's weights, gradients and moments over the ranks.

A *hooked* model is an ordinary `nn.Module`, whose latents are added by forward hooks. The *moments* are the optimizer's
state. A rank's *shard* of a tensor is some of its rows. A *unit* is a module whose weights are gathered together while
it runs, and are then freed again. Gathering is a collective, so every rank must run the same units in the same order.
"""
