"""The frames of [samples, time, ...] settle in turn, each with the one before clamped as its memory."""

from collections.abc import Callable, Iterator

from pcn_dist.inference.nodes import INPUT, Clamps, Nodes
from pcn_dist.network.network import PREVIOUS, Network
from pcn_dist.network.rules.settled import Settled


def frames_in(network: Network, clamps: Clamps) -> int:
    return clamps.example.shape[1] if network.remembered else 1


def settle_frames(network: Network, clamps: Clamps, settle: Callable[[Clamps], Settled]) -> Iterator[Settled]:
    """To a network that remembers nothing, the batch is one frame."""
    if not network.remembered:
        yield settle(clamps)
        return
    like = clamps.example
    memory: Nodes = {PREVIOUS + node: like.new_zeros(len(like), *network.shapes[node]) for node in network.remembered}
    for frame in range(frames_in(network, clamps)):
        fixed = {**clamps.fixed, INPUT: clamps.fixed[INPUT][:, frame].contiguous(), **memory}
        keys = None if clamps.keys is None else clamps.keys ^ (frame * 0x9E3779B1 % 2**32)
        settled = settle(clamps._replace(fixed=fixed, keys=keys))
        memory = memory_of(settled)
        yield settled


def memory_of(settled: Settled) -> Nodes:
    return {PREVIOUS + node: settled.value(node) for node in settled.network.remembered}
