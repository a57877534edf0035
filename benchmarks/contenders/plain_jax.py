"""The deep batch as JAX libraries write it: the gradient of a sum over layers, scanned and jitted."""

from typing import Any

import jax
import numpy as np
import optax

from benchmarks.contenders.serving import Run, serve, timed
from benchmarks.workloads import CLASSES, Workload


def predict(weights: list[Any], layer: int, below: Any) -> Any:
    if layer == 0:
        return below @ weights[0].T
    branch = jax.nn.relu(below) @ weights[layer].T
    return branch if layer == len(weights) - 1 else below + branch


def energy(latents: list[Any], weights: list[Any], x: Any, y: Any) -> Any:
    pairs = enumerate(zip([x, *latents], [*latents, y], strict=True))
    return sum(((above - predict(weights, layer, below)) ** 2).sum() for layer, (below, above) in pairs) / 2


def prepare(workload: Workload, options: list[str]) -> Run:
    inputs, labels, _, first_weights = workload.arrays()
    data, optimizer = (jax.numpy.asarray(inputs), jax.nn.one_hot(labels, CLASSES)), optax.adam(workload.learning_rate)

    @jax.jit
    def train(weights: list[Any], moments: Any, x: Any, y: Any) -> tuple[list[Any], Any]:
        def settle(latents: list[Any], _: None) -> tuple[list[Any], None]:
            gradients = jax.grad(energy)(latents, weights, x, y)
            return [z - workload.inference_rate * g for z, g in zip(latents, gradients, strict=True)], None

        nodes = [x]
        for layer in range(len(weights) - 1):
            nodes.append(predict(weights, layer, nodes[-1]))
        latents, _ = jax.lax.scan(settle, nodes[1:], length=workload.inference_steps)
        gradients = [gradient / len(x) for gradient in jax.grad(energy, 1)(latents, weights, x, y)]
        changes, moments = optimizer.update(gradients, moments)
        return optax.apply_updates(weights, changes), moments

    def run(batches: int) -> tuple[float, list[np.ndarray]]:
        weights = [jax.numpy.asarray(weight) for weight in first_weights]
        moments = optimizer.init(weights)

        def step() -> None:
            nonlocal weights, moments
            weights, moments = train(weights, moments, *data)

        return timed(batches, step, lambda: jax.block_until_ready(weights)), [np.asarray(weight) for weight in weights]

    return run


if __name__ == "__main__":
    serve(prepare)
