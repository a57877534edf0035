"""`StagedNetwork`: a hooked model of which this rank holds one stage. The package's docstring defines the terms."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor, nn

from pcn_dist.distributed.mesh import PipelineGroups
from pcn_dist.loss.forward_pass import LatentSites
from pcn_dist.module.fsdp.twins import replace_weights
from pcn_dist.module.network import HookedNetwork
from pcn_dist.module.stages.layout import Layout, placeholder_for


class StagedNetwork(HookedNetwork):
    """It has all the model's modules and buffers. The weights of other stages are placeholders, which do not learn.

    Attributes:
        layout: Which stage has what.
        groups: The ranks that this one talks to.
        holders: The stages of each weight or placeholder.
        learned_anywhere: The weights and placeholders that learn on some stage.
        check: Is called by all ranks before any of them sends outside a schedule. See `guarded_by`.
    """

    layout: Layout
    groups: PipelineGroups
    holders: dict[Tensor, tuple[int, ...]]
    learned_anywhere: list[nn.Parameter]
    check: Callable[[], None] | None

    @classmethod
    def convert(
        cls, network: HookedNetwork, layout: Layout, groups: PipelineGroups, device: torch.device
    ) -> "StagedNetwork":
        """Give a network memory on the device for this rank's weights alone, which are left without values."""
        model = network.model
        weights = {}
        for name, weight in model.named_parameters():
            if groups.stage in layout.holders[name]:
                values = torch.empty(weight.shape, dtype=weight.dtype, device=device)
                weights[weight] = nn.Parameter(values, weight.requires_grad)
            else:
                weights[weight] = placeholder_for(weight, device)
        learned = [weights[weight] for weight in network.learned_weights()]
        replace_weights(model, weights)
        for module in model.modules():  # one that was computed from a weight gets its values when the weights do
            for name, buffer in module.named_buffers(recurse=False):
                setattr(module, name, torch.empty_like(buffer, device=device) if buffer.is_meta else buffer.to(device))

        network.__class__ = cls
        staged = cast(StagedNetwork, network)
        staged.layout = layout
        staged.groups = groups
        staged.holders = {weight: layout.holders[name] for name, weight in model.named_parameters()}
        staged.learned_anywhere = learned
        staged.check = None
        staged.stem = []  # its graph would wait in memory for every micro-batch
        return staged

    @property
    def stage(self) -> int:
        return self.groups.stage

    @property
    def has_output(self) -> bool:
        return self.stage == self.layout.stages - 1

    def holds(self, tensor: Tensor) -> bool:
        """Whether a weight or a buffer has its values on this rank."""
        return self.stage in self.holders.get(tensor, [self.stage])

    def counts(self, weight: Tensor) -> bool:
        """Whether this is the one rank that speaks for a weight in a sum over all ranks."""
        return self.groups.replicas.rank == 0 and self.holders[weight][0] == self.stage

    def own_state(self) -> dict[str, Tensor]:
        """Return the state dict without the placeholders."""
        return {name: tensor for name, tensor in self.state_dict(keep_vars=True).items() if self.holds(tensor)}

    def sites(self, samples: int, *, has_latents: bool = True) -> LatentSites:
        sites = super().sites(samples, has_latents=has_latents)
        own = self.layout.latents[self.stage]
        return replace(sites, modules={name: module for name, module in sites.modules.items() if name in own})

    @contextlib.contextmanager
    def guarded_by(self, check: Callable[[], None]) -> Iterator[None]:
        """Within this, every rank calls `check` before each send, so that none waits for one that has failed."""
        self.check = check
        try:
            yield
        finally:
            self.check = None
