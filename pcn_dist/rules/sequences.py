"""Clamps for each frame of [samples, time, ...], with the frame before as memory."""

from pcn_dist.model.network import INPUT, PREVIOUS, Network
from pcn_dist.rules.settled import Settled
from pcn_dist.rules.state import Clamps, Nodes


def first_memory(network: Network, clamps: Clamps) -> Nodes:
    """Empty for a network that remembers nothing."""
    like = clamps.example
    return {PREVIOUS + node: like.new_zeros(len(like), *network.shapes[node]) for node in network.remembered}


def memory_of(settled: Settled) -> Nodes:
    return {PREVIOUS + node: settled.value(node) for node in settled.circuit.network.remembered}


def on_frame(clamps: Clamps, memory: Nodes, frame: int) -> Clamps:
    fixed = {**clamps.fixed, INPUT: clamps.fixed[INPUT][:, frame].contiguous(), **memory}
    return clamps._replace(
        fixed=fixed, keys=None if clamps.keys is None else clamps.keys ^ (frame * 0x9E3779B1 % 2**32)
    )
