"""Algorithm 3 of Stenlund (2025), step by step, with nothing tuned and nothing shared with the package."""

import torch


def snapshot(weights, readout, states, y):
    """Every error, from one set of states. With no label `y`, the readout has none."""
    drives = [upper @ weight.T for weight, upper in zip(weights, states[1:], strict=True)]
    errors = [state - drive.relu() for state, drive in zip(states, drives, strict=False)]
    signals = [error * (drive > 0) for error, drive in zip(errors, drives, strict=True)]
    output = states[-1] @ readout.T
    return errors, signals, torch.zeros_like(output) if y is None else output - y


def energy(weights, readout, states, y):
    errors, _, label_error = snapshot(weights, readout, states, y)
    return sum(error.square().sum() for error in [*errors, label_error]) / (2 * len(states[0]))


def infer(weights, readout, states, y, steps, rate):
    """`states` is [X0, X1, ..., XL]. Returns them after the steps."""
    for _ in range(steps):
        errors, signals, label_error = snapshot(weights, readout, states, y)
        own = [*errors[1:], label_error @ readout]
        states = [states[0]] + [
            state - rate * (error - signal @ weight)
            for state, error, signal, weight in zip(states[1:], own, signals, weights, strict=True)
        ]
    return states


def learn(weights, readout, states, y, steps, rate):
    """Returns the weights and the readout after the steps."""
    step = rate / len(states[0])
    for _ in range(steps):
        _, signals, label_error = snapshot(weights, readout, states, y)
        weights = [w.add(h.T @ upper, alpha=step) for w, h, upper in zip(weights, signals, states[1:], strict=True)]
        readout = readout.sub(label_error.T @ states[-1], alpha=step)
    return weights, readout
