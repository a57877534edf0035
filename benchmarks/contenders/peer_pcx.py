"""A discriminative network in PCX, with the whole training step jitted."""

from functools import partial
from typing import Any

import jax
import numpy as np
import optax
import pcx.functional as pxf
import pcx.nn as pxnn
import pcx.predictive_coding as pxc
import pcx.utils as pxu

from benchmarks.contenders.serving import Run, serve, timed
from benchmarks.workloads import CLASSES, Workload

PER_SAMPLE = pxu.M(pxc.VodeParam | pxc.VodeParam.Cache).to((None, 0))
LATENTS = pxu.M_hasnot(pxc.VodeParam, frozen=True)
WEIGHTS = pxu.M(pxnn.LayerParam)
phase = partial(pxu.step, clear_params=pxc.VodeParam.Cache)


class Chain(pxc.EnergyModule):
    def __init__(self, shapes: list[tuple[int, ...]]) -> None:
        super().__init__()
        self.layers = [
            pxnn.Linear(s[1], s[0]) if len(s) == 2 else pxnn.Conv2d(s[1], s[0], 3, padding=1) for s in shapes
        ]
        self.nodes = [pxc.Vode() for _ in shapes[1:]] + [pxc.Vode(pxc.ce_energy)]
        self.nodes[-1].h.frozen = True
        self.pool = pxnn.MaxPool2d(2, 2)

    def __call__(self, x: Any) -> Any:
        for layer, node in zip(self.layers[:-1], self.nodes, strict=False):
            x = node(jax.nn.gelu(self.pool(layer(x)) if x.ndim == 3 else layer(x), approximate=False))
        return self.nodes[-1](self.layers[-1](x.ravel()))


@pxf.vmap(PER_SAMPLE, in_axes=(0, 0), out_axes=0)
def start(x: Any, y: Any, *, chain: Chain) -> Any:
    output = chain(x)
    chain.nodes[-1].set("h", y)
    return output


@pxf.vmap(PER_SAMPLE, in_axes=(0,), out_axes=None, axis_name="samples")
def total_energy(x: Any, *, chain: Chain) -> Any:
    chain(x)
    return jax.lax.psum(chain.energy(), "samples")


def prepare(workload: Workload, options: list[str]) -> Run:
    inputs, labels, _, weights = workload.arrays()
    x, y, chain = (
        jax.numpy.asarray(inputs),
        jax.nn.one_hot(labels, CLASSES),
        Chain([weight.shape for weight in weights]),
    )
    on_latents = pxu.Optim(lambda: optax.sgd(workload.inference_rate, workload.momentum or None))
    on_weights = pxu.Optim(lambda: optax.adamw(workload.learning_rate, weight_decay=0), WEIGHTS(chain))

    def gradient(mask: Any, x: Any, chain: Chain) -> Any:
        with phase(chain):
            return pxf.value_and_grad(mask.to((False, True)))(total_energy)(x, chain=chain)[1]["chain"]

    @pxf.jit()
    def step(x: Any, y: Any, *, chain: Chain, on_latents: pxu.Optim, on_weights: pxu.Optim) -> None:
        with phase(chain, pxc.STATUS.INIT):
            start(x, y, chain=chain)
        on_latents.init(LATENTS(chain))
        for _ in range(workload.inference_steps):
            on_latents.step(chain, gradient(pxu.M_hasnot(pxc.VodeParam, frozen=True), x, chain))
        on_latents.clear()
        on_weights.step(chain, gradient(pxu.M(pxnn.LayerParam), x, chain), scale_by=1 / len(x))

    def matrices() -> list[Any]:
        return jax.block_until_ready([layer.nn.weight.get() for layer in chain.layers])

    def run(batches: int) -> tuple[float, list[np.ndarray]]:
        for layer, weight in zip(chain.layers, weights, strict=True):
            layer.nn.weight.set(jax.numpy.asarray(weight))
            layer.nn.bias.set(jax.numpy.zeros_like(layer.nn.bias.get()))
        seconds = timed(
            batches, partial(step, x, y, chain=chain, on_latents=on_latents, on_weights=on_weights), matrices
        )
        return seconds, [np.asarray(matrix) for matrix in matrices()]

    with phase(chain, pxc.STATUS.INIT):  # so that the first jitted call has the shapes of all later ones
        start(x, y, chain=chain)
    return run


if __name__ == "__main__":
    serve(prepare)
