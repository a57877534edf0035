"""A hooked model as a table, with a row for each prediction."""

from collections.abc import Collection, Sequence

from torch import nn

from pcn_dist.inference.nodes import INPUT, LABEL
from pcn_dist.module.info import ModuleInfo
from pcn_dist.text_table import aligned


def as_table(model: nn.Module, info: ModuleInfo) -> str:
    """Return what each latent's prediction reads, and the parameters that it owns.

    A run that is given its network from Python stores this text, to tell that network from another.
    """
    weights = dict(model.named_parameters())
    rows = [["prediction", "from", "shape", "weights", "parameters"]]
    for name in [*info.axes, LABEL]:
        keys = [key for key in info.weights[name] if key in weights]
        sources = ", ".join(info.reads[name]) or INPUT
        count = sum(weights[key].numel() for key in keys)
        rows.append([name, sources, str(list(info.shapes[name])), f"{count:,}", _briefly(keys, weights)])
    total = sum(weight.numel() for weight in weights.values())
    lines = [f"{type(model).__name__} of {total:,} weights, with hooks", *aligned(rows)]
    used = {key for keys in info.weights.values() for key in keys}
    unused = [key for key in weights if key not in used]
    if unused:
        lines.append(f"unused: {_briefly(unused, weights)}")
    return "\n".join(lines)


def _briefly(keys: Sequence[str], all_keys: Collection[str]) -> str:
    """List parameters, with a module's name standing for all of its own."""
    prefixes_of_others = {prefix for key in set(all_keys) - set(keys) for prefix in _prefixes(key)}
    shortest = [next(prefix for prefix in _prefixes(key) if prefix not in prefixes_of_others) for key in keys]
    return ", ".join(dict.fromkeys(shortest))


def _prefixes(key: str) -> list[str]:
    parts = key.split(".")
    return [".".join(parts[: count + 1]) for count in range(len(parts))]
