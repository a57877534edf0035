"""The passes of one micro-batch through a hooked model. All see the same dropout masks and the same buffers."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_map_only, tree_unflatten

from pcn_dist.compiler.graphs import active_compiler
from pcn_dist.compiler.regions import compiled_forward, region_settings
from pcn_dist.engine.module import calling
from pcn_dist.engine.module.info import is_close
from pcn_dist.engine.module.labels import as_scores
from pcn_dist.engine.module.network import BatchNorm, HookedNetwork
from pcn_dist.errors import InputError
from pcn_dist.inference.model_state import Randomness, copies, put, values_of
from pcn_dist.inference.nodes import Clamps
from pcn_dist.numerics.products import PRODUCT_DTYPES, Precision

# From a latent's name and its prediction, with the samples first, to the value that the model goes on with.
Place = Callable[[str, Tensor], Tensor]


class Passes:
    """A module that is called again has another latent, `name#2`. So has each further tensor it gives, `name[1]`."""

    def __init__(self, network: HookedNetwork, clamps: Clamps, precision: Precision) -> None:
        self.network, self.clamps, self.precision = network, clamps, precision
        self.like, self.samples = next(network.parameters()), len(clamps.example)
        self.modules: dict[str, str] = {}  # of each latent
        self.statistics: Tensor | None = None  # how the first pass moved the buffers
        self._buffers, self._randomness = network.moving_buffers(), Randomness(self.like.device)
        self._seed = int(torch.randint(2**31, ())) if clamps.seed is None else clamps.seed
        self._place: Place | None = None
        self._calls, self._is_forward, self._learns, self._count = Counter[str](), False, False, 0
        self._constants: dict[tuple[str, int], tuple[Any, list[Tensor]]] = {}
        self._constant_calls = Counter[str]()
        self._keywords = {**network.standing_keywords, **(clamps.keywords or {})}
        self._compiler = active_compiler()

    def anew(self) -> "Passes":
        """With the same masks, and nothing kept of the weights as they were."""
        other = Passes(self.network, self.clamps._replace(seed=self._seed), self.precision)
        other.modules = self.modules
        return other

    @contextlib.contextmanager
    def hooks(self) -> Iterator[None]:
        """Around backward passes too, since activation checkpointing then runs the modules again."""
        model, survey = self.network.model, self.network.survey
        self._values = values_of(self._buffers)
        with contextlib.ExitStack() as stack:
            stack.enter_context(calling.plain_paths())
            stack.callback(self._randomness.restore, self._randomness.save())
            stack.callback(put, self._buffers, self._values)
            put(self._buffers, copies(self._values) if self._count else self._values)
            for name in survey.axes:
                module = model.get_submodule(name)
                stack.enter_context(module.register_forward_hook(partial(self._hook, name)))
                if self._compiler and not any(other.startswith(f"{name}.") for other in survey.axes):
                    forward = compiled_forward(self._compiler, module)
                    stack.enter_context(
                        calling.forward_replaced(module, partial(self._compiled, name, module, forward))
                    )
            if self._compiler:
                stack.enter_context(region_settings())
            for name in survey.constant if self.network.reuses_constants else ():
                module = model.get_submodule(name)
                stack.enter_context(calling.forward_replaced(module, partial(self._constant, name, module.forward)))
            for module in model.modules() if self.samples == 1 else ():
                if isinstance(module, BatchNorm) and module.training:
                    stack.enter_context(calling.forward_replaced(module, partial(_lone_norm, module, module.forward)))
            yield

    def forward(self, place: Place | None, learns: bool = False) -> Tensor:
        """The output's scores. Only a pass that `learns` need give the weights' gradients."""
        self._place, self._learns, self._calls, self._constant_calls = place, learns, Counter(), Counter()
        put(self._buffers, copies(self._values))
        self._randomness.seed(self._seed)
        dtype, self._is_forward = PRODUCT_DTYPES[self.precision], True
        try:
            with (
                torch.autocast(self.like.device.type, dtype, cache_enabled=False) if dtype else contextlib.nullcontext()
            ):
                output = calling.call(self.network.model, self.clamps.fixed, self._keywords)
        finally:
            self._is_forward = False
        if not self._count and self._buffers:
            moves = zip(values_of(self._buffers), self._values, strict=True)
            self.statistics = torch.cat(
                [*((now - old).flatten() for now, old in moves), self.like.new_ones(1)]
            ).detach()
        self._count += 1
        return as_scores(self.network, output.to(self.like.dtype))

    def _hook(self, name: str, module: nn.Module, arguments: Any, output: Any) -> Any:
        if self._place is None:
            return None
        if not self._is_forward and self._calls[name] > 1:
            raise InputError(
                f"The module {name} is called several times and is also checkpointed, so its latents cannot be told apart "
                "when it runs again. Turn its checkpointing off, or leave it out of at."
            )
        self._calls[name] += self._is_forward
        parts, structure = ([output], None) if isinstance(output, Tensor) else tree_flatten(output)
        for number, axis in self.network.survey.axes[name].items():
            node = name + f"#{self._calls[name]}" * (self._calls[name] > 1) + f"[{number}]" * (number > 0)
            part = parts[number] if number < len(parts) else None
            if not isinstance(part, Tensor) or part.shape[axis : axis + 1] != (self.samples,):
                raise InputError(
                    f"The module {name} no longer has the samples along axis {axis} of its output, as it had on the "
                    "example. Leave it out of at."
                )
            self.modules[node] = name
            parts[number] = self._place(node, parts[number].movedim(axis, 0)).movedim(0, axis)
        return parts[0] if structure is None else tree_unflatten(parts, structure)

    def _constant(self, name: str, forward: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        """What lies below the first latent runs once. Its graph is kept for the weights' gradients."""
        if self._calls or not self._is_forward or self._place is None or calling.is_in_checkpoint():
            return forward(*arguments, **keywords)
        self._constant_calls[name] += 1
        key = (name, self._constant_calls[name])
        if key not in self._constants:
            self._constants[key] = forward(*arguments, **keywords), self._randomness.save()
        output, states = self._constants[key]
        self._randomness.restore(states)
        return tree_map_only(Tensor, torch.clone, output) if name in self.network.survey.overwritten else output

    def _compiled(self, name: str, module: nn.Module, forward: Callable[..., Any], *given: Any, **keywords: Any) -> Any:
        """A compiled backward pass works out the gradient of every weight that asks for one."""
        is_idle = not self._learns and name not in self.network.survey.constant
        idle = [weight for weight in module.parameters() if weight.requires_grad] if is_idle else []
        try:
            _set_learning(idle, False)
            return forward(*given, **keywords)
        finally:
            _set_learning(idle, True)


def try_constants(network: HookedNetwork) -> None:
    """Skipping a module is wrong if it works through a side effect, so that is tried on the example."""
    example = network.example.rows([0, 1], next(network.parameters()).device)
    passes = Passes(network, Clamps(example.fixed, {}, seed=0, keywords=example.keywords), "fp32")
    network.reuses_constants = True
    try:
        with passes.hooks(), torch.no_grad():
            first, again = (passes.forward(lambda node, prediction: prediction.clone()) for _ in range(2))
        network.reuses_constants = is_close(first, again)
    except Exception:
        network.reuses_constants = False


def _lone_norm(module: nn.Module, forward: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """One value a channel has no variance, so the running statistics stand in."""
    with calling.in_mode(module, x.numel() > x.shape[1]):
        return forward(x)


def _set_learning(weights: Sequence[Tensor], learns: bool) -> None:
    for weight in weights:
        weight.requires_grad_(learns)
