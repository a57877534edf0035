"""Gradient descent on a trained residual network's latents, as JAX libraries write it: scanned and jitted.

python settling_in_jax.py FILE.npz

It searches for the rate and momentum that reach the file's residual in the fewest steps, and prints a line of JSON
for descent on the states and for descent on the errors. Both are judged by the energy's gradient in the states.
"""

import itertools
import json
import statistics
import sys
import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_MOST_STEPS = 600
_TIMINGS = 500
_RATES = {
    "states": (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.2),
    "errors": (0.1, 0.2, 0.35, 0.5, 0.7, 1.0),
}
_MOMENTA = (0.0, 0.3, 0.5, 0.7, 0.8, 0.85, 0.9, 0.95, 0.97)


def block(layer: Any, below: Any) -> Any:
    weight, bias = layer
    return below + jax.nn.gelu(below, approximate=False) @ weight.T + bias


def loss(problem: Any, top: Any) -> Any:
    scores = jax.nn.gelu(top, approximate=False) @ problem["last_weight"].T + problem["last_bias"]
    return -(problem["y"] * jax.nn.log_softmax(scores)).sum()


def latents_with(problem: Any, errors: Any) -> Any:
    """Return the latents, as [layers, samples, width], that have these errors."""
    first = problem["x"] @ problem["first_weight"].T + problem["first_bias"] + errors[0]

    def up(below: Any, layer: Any) -> Any:
        latent = block(layer[:2], below) + layer[2]
        return latent, latent

    _, others = jax.lax.scan(up, first, (problem["weights"], problem["biases"], errors[1:]))
    return jnp.concatenate([first[None], others])


def energy_in_states(deltas: Any, problem: Any, start: Any, sizes: Any) -> Any:
    latents = start + deltas * sizes
    predictions = jax.vmap(block)((problem["weights"], problem["biases"]), latents[:-1])
    errors = (latents - jnp.concatenate([start[:1], predictions])) / sizes
    return (errors**2).sum() / 2 + problem["beta"] * loss(problem, latents[-1])


def energy_in_errors(errors: Any, problem: Any, start: Any, sizes: Any) -> Any:
    return (errors**2).sum() / 2 + problem["beta"] * loss(problem, latents_with(problem, errors * sizes)[-1])


@partial(jax.jit, static_argnames=("variables", "steps", "measures"))
def settle(problem: Any, rate: float, momentum: float, variables: str, steps: int, measures: bool) -> Any:
    """Return the settled variables and, if it `measures`, the residual after each step."""
    zeros = jnp.zeros((len(problem["weights"]) + 1, len(problem["x"]), len(problem["first_bias"])))
    start = latents_with(problem, zeros)
    sizes = jnp.sqrt((start**2).mean(2, keepdims=True))
    energy = energy_in_states if variables == "states" else energy_in_errors

    def state_gradient_norm(values: Any) -> Any:
        deltas = values if variables == "states" else (latents_with(problem, values * sizes) - start) / sizes
        return jnp.linalg.norm(jax.grad(energy_in_states)(deltas, problem, start, sizes))

    def step(carried: Any, _: None) -> Any:
        values, velocity = carried
        velocity = momentum * velocity - jax.grad(energy)(values, problem, start, sizes)
        values = values + rate * velocity
        return (values, velocity), state_gradient_norm(values) / state_gradient_norm(zeros) if measures else None

    (values, _), residuals = jax.lax.scan(step, (zeros, zeros), length=steps)
    return values, residuals


def tuned(problem: Any, variables: str, residual: float) -> dict[str, Any]:
    """Return the best setting's steps, residual, rate and momentum. It may not reach `residual` at all."""
    results = []
    most_steps = _MOST_STEPS if variables == "states" else _MOST_STEPS // 10
    for rate, momentum in itertools.product(_RATES[variables], _MOMENTA):
        residuals = np.nan_to_num(settle(problem, rate, momentum, variables, most_steps, measures=True)[1], nan=np.inf)
        reached = np.flatnonzero(residuals <= residual)
        steps = int(reached[0]) + 1 if len(reached) else most_steps
        results.append({"steps": steps, "residual": float(residuals[steps - 1]), "rate": rate, "momentum": momentum})
    return min(results, key=lambda result: (result["steps"], result["residual"]))


def main() -> None:
    arrays = dict(np.load(sys.argv[1]))
    residual = float(arrays.pop("residual"))
    expected_loss = float(arrays.pop("loss"))
    problem = {name: jnp.asarray(array) for name, array in arrays.items()}
    top = latents_with(problem, jnp.zeros((len(problem["weights"]) + 1, 1, 1)))[-1]
    if not np.isclose(loss(problem, top), expected_loss, rtol=1e-3):
        sys.exit("JAX's network is not the one that was trained.")
    for variables in ("states", "errors"):
        best = tuned(problem, variables, residual)
        seconds = []
        for _ in range(1 + _TIMINGS):
            started = time.perf_counter()
            jax.block_until_ready(
                settle(problem, best["rate"], best["momentum"], variables, best["steps"], measures=False)
            )
            seconds.append(time.perf_counter() - started)
        print(json.dumps(best | {"variables": variables, "seconds": statistics.median(seconds[1:])}), flush=True)


if __name__ == "__main__":
    main()
