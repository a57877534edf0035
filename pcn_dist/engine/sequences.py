"""Inference on sequences, whose input has the shape [samples, time, ...].

A *frame* is one time step. The frames settle in turn. A recurrent network remembers some of its nodes: their settled
values in one frame are clamped, as its *memory*, while the next frame settles.
"""

from collections.abc import Callable, Iterator

from pcn_dist.inference.nodes import INPUT, Clamps, Nodes
from pcn_dist.network.network import PREVIOUS, Network
from pcn_dist.network.rules.settled import Settled

# 2³² over the golden ratio. Its multiples spread evenly over 32 bits, and so give each frame different noise.
_FRAME_KEY_STEP = 0x9E3779B1


def frames_in(network: Network, clamps: Clamps) -> int:
    """Return the number of frames in a batch, which is 1 for a network that remembers nothing."""
    return clamps.example.shape[1] if network.remembered else 1


def settle_frames(network: Network, clamps: Clamps, settle: Callable[[Clamps], Settled]) -> Iterator[Settled]:
    """Call `settle` on each frame in turn, and yield its results. The first frame's memory is zero."""
    if not network.remembered:
        yield settle(clamps)
        return

    example = clamps.example
    memory: Nodes = {
        PREVIOUS + node: example.new_zeros(len(example), *network.shapes[node]) for node in network.remembered
    }
    for frame in range(frames_in(network, clamps)):
        inputs = clamps.fixed[INPUT][:, frame].contiguous()
        keys = clamps.keys
        if keys is not None:
            keys = keys ^ (frame * _FRAME_KEY_STEP % 2**32)
        settled = settle(clamps._replace(fixed={**clamps.fixed, INPUT: inputs, **memory}, keys=keys))
        memory = memory_of(settled)
        yield settled


def memory_of(settled: Settled) -> Nodes:
    """Return the values that a settled frame hands to the next, under the names of the nodes that receive them."""
    return {PREVIOUS + node: settled.value(node) for node in settled.network.remembered}
