"""One forward pass of a model, with a latent in place of the output of each chosen module.

Forward hooks put the latents in. In autograd's graph each is a node that takes the *feedback* from above, which is
the gradient that arrives there, and asks a *rule* which *signal* to send on down. With no rule it sends the feedback,
as backprop does. The graph is never cut, since DDP and FSDP2 both need it whole.

Tensors that belong to a latent have at least 32 bits, and a leading axis of *rows*. Where the samples' axes are
known, each sample is a row. Otherwise all of the latent is one row.
"""

import contextlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from pcn_dist import torch_private
from pcn_dist.errors import InputError
from pcn_dist.inference.gates import HeldGates
from pcn_dist.inference.nodes import Nodes, Scalar
from pcn_dist.inference.patching import never_compiled
from pcn_dist.inference.recurrent import ready_for_inference
from pcn_dist.loss.edges import Edges
from pcn_dist.loss.own_energy import OwnEnergy
from pcn_dist.loss.rounding import add_error

# From a latent's name and its feedback, to its signal.
Rule = Callable[[str, Tensor], Tensor]


@dataclass(frozen=True)
class LatentSites:
    """Where a model's latents lie, and what their errors cost."""

    modules: Mapping[str, nn.Module]  # by name
    # For each module, and each tensor of its output that has a latent, the axis of the samples. With None, every
    # floating-point tensor has one.
    sample_axes: Mapping[str, Mapping[int, int]] | None = None
    rows: int = 1
    recurrent_layers: Sequence[nn.RNNBase] = ()  # of the whole model, which cuDNN needs set up for each pass
    stem: Sequence[nn.Module] = ()  # the modules that later passes may skip: see `stem.py`
    # Whether the closure is ours, and reads only the model's output. The stem may then have hooks, objects of any class
    # and compiled blocks, since no loss can begin to read what they leave behind.
    has_known_closure: bool = False
    precisions: Mapping[str, Scalar] = field(default_factory=dict)  # by module; a missing one is 1
    own_energy: OwnEnergy | None = None  # in place of the square
    edges: Edges | None = None  # if the closure runs only one stage of the model
    restored: Sequence[Any] = ()  # the weights and outside objects that each pass finds as the first did


def latent_name(module: str, call: int, output_index: int) -> str:
    """Name a latent: `block`, `block#2` on a second call, `block[1]` for a second output."""
    name = module
    if call > 1:
        name += f"#{call}"
    if output_index > 0:
        name += f"[{output_index}]"
    return name


class ForwardPass:
    """The latents of one pass, and the hooks that place them.

    The graph's nodes refer to this object, so it must hold no tensor of that graph: the garbage collector cannot see
    such a cycle, and the activations would never be freed.

    Args:
        sites: Where the latents lie.
        deltas: What is added to each latent. A missing one is zero.
        initial: What the deltas are added to. With None that is the prediction, and each delta is an error.
        device: The model's.
        keeps_predictions: Whether to fill `predictions`.
        left_out: Latents to leave out.
        gates: If they are held, the first latent turns them on.
    """

    _nonzero_scale: Tensor  # the gradient's scale as a divisor: 1 where the scale is 0

    def __init__(
        self,
        sites: LatentSites,
        deltas: Nodes,
        initial: Nodes | None,
        device: torch.device,
        *,
        keeps_predictions: bool,
        left_out: Collection[str] = (),
        gates: HeldGates | None = None,
    ) -> None:
        self.sites = sites
        self.deltas = deltas
        self.initial = initial
        self.module_of: dict[str, str] = {}  # of each latent, in the order of the calls
        self.predictions: dict[str, Tensor] = {}
        self.errors: dict[str, Tensor] = {}  # a missing one is zero
        self.rule: Rule | None = None
        self.low_dtypes: set[torch.dtype] = set()  # the 16-bit types that the latents or their blocks computed in
        self.is_running = False  # also False while an activation checkpoint computes again
        self.has_hidden_latents = False  # placed with autograd off, as inside a reentrant checkpoint
        self.has_inner_backward = False  # the closure took a gradient through a latent, as for a gradient penalty
        # Every latent depends on this leaf. So asking for its gradient reaches them all, and skips the weights.
        self.leaf = torch.zeros((), device=device, requires_grad=True)
        # The anchor marks the end of a backward pass: its node is the pass's oldest, and so the last to run.
        with torch.enable_grad():
            self.anchor = self.leaf.clone()
        self._keeps_predictions = keeps_predictions
        self._left_out = left_out
        self._gates = gates
        self._gradient_scale: Tensor | None = None
        self.ddp: nn.parallel.DistributedDataParallel | None = None  # that ran the model
        self.calls: Counter[str] = Counter()  # of each module that has latents

    @contextlib.contextmanager
    def hooks(self) -> Iterator[None]:
        """Keep the hooks on the model. Backward passes need them too, since checkpoints then run blocks again."""
        hook = never_compiled(ForwardPass._hook)
        # A user's loss may read what another hook has kept, such as Hugging Face's hidden states. That is the latent.
        comes_first = not self.sites.has_known_closure
        with contextlib.ExitStack() as stack:
            stack.enter_context(ready_for_inference(self.sites.recurrent_layers))
            for name, module in self.sites.modules.items():
                handle = module.register_forward_hook(partial(hook, self, name), prepend=comes_first, with_kwargs=True)
                stack.enter_context(handle)
                if "forward" not in vars(module):
                    # Code that `torch.compile` made earlier would skip a new hook, but it does notice this.
                    vars(module)["forward"] = module.forward
                    stack.callback(vars(module).pop, "forward", None)
            yield

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Mark the forward pass itself, as against a checkpoint's computing again."""
        self.is_running = True
        try:
            with self.when_backward_ends(_refuse_backward):
                yield
        finally:
            self.is_running = False

    def begin_backward(self, rule: Rule, gradient_scale: Tensor | None) -> None:
        """Set the rule of the next backward pass, and what its loss was multiplied by, which the rule does not see."""
        self.rule = rule
        self._gradient_scale = gradient_scale
        if gradient_scale is not None:
            self._nonzero_scale = torch.where(gradient_scale == 0, 1, gradient_scale)

    def when_backward_ends(self, callback: Callable[[], None]) -> RemovableHandle:
        """Call `callback` when a `backward()` has run all the nodes of this pass. `autograd.grad` does not."""
        assert self.anchor.grad_fn is not None
        return self.anchor.grad_fn.register_prehook(lambda _: callback())

    def release(self) -> None:
        """Drop the latents' tensors, which the graph would keep for as long as anyone keeps the loss."""
        self.deltas = {}
        self.initial = None
        self.predictions = {}
        self.errors = {}
        self.rule = None

    def _hook(self, name: str, module: nn.Module, args: Any, kwargs: Any, output: Any) -> Any:
        """Return a module's output, with latents in place of its tensors."""
        if self.is_running:
            self.ddp = torch_private.running_ddp() or self.ddp
            _refuse_static_graph(self.ddp)
            self.calls[name] += 1
        elif self.calls[name] > 1:
            raise InputError(
                f"The module {name} is called several times and is also checkpointed, so its latents cannot be told "
                "apart when it runs again. Turn its checkpointing off, or leave it out of at."
            )
        if self._gates is not None:
            if not self._gates.is_in_pass:
                raise InputError(
                    f"The module {name} runs again in the backward pass, where hold_gates cannot follow it. Checkpoint "
                    "it with torch.utils.checkpoint, or leave hold_gates off."
                )
            self._gates.switch(is_on=True)
        parts, structure = ([output], None) if isinstance(output, Tensor) else torch_private.tree_flatten(output)
        for index, axis in self._axes(name, parts, [*args, *kwargs.values()]).items():
            latent = latent_name(name, self.calls[name], index)
            if latent in self._left_out:
                continue
            if self.is_running:
                self._record(latent, name, parts[index], axis)
            anchor = self.anchor if self.is_running else self.leaf
            parts[index] = _Latent.apply(parts[index], anchor, self, latent, axis)
        return parts[0] if structure is None else torch_private.tree_unflatten(parts, structure)

    def _axes(self, name: str, parts: list[Any], inputs: list[Any]) -> Mapping[int, int | None]:
        """Return the axis of the samples, or None, for each part of a module's output that gets a latent."""
        if self.sites.sample_axes is None:
            return {index: None for index in range(len(parts)) if is_prediction(parts, index, inputs)}
        axes = self.sites.sample_axes[name]
        for index, axis in axes.items():
            part = parts[index] if index < len(parts) else None
            if not isinstance(part, Tensor) or part.shape[axis : axis + 1] != (self.sites.rows,):
                raise InputError(
                    f"The module {name} no longer has the samples along axis {axis} of its output, as it had on the "
                    "example. Leave it out of at."
                )
        return axes

    def _record(self, latent: str, module: str, output: Tensor, axis: int | None) -> None:
        """Note a new latent's prediction and error."""
        self.module_of[latent] = module
        self.has_hidden_latents |= not torch.is_grad_enabled()
        self._note_precision(output)
        prediction = _to_rows(output.detach(), axis)
        delta = self.deltas.get(latent)
        # A latent that `initial` lacks is new. The empty slice stands in for it, so that it fails the check.
        expected = delta if self.initial is None else self.initial.get(latent, prediction[:0])
        if expected is not None and expected.shape != prediction.shape:
            raise InputError(
                f"The latent {latent} comes and goes, or changes its shape, as other latents move. Leave it out of at."
            )
        if self._keeps_predictions:
            self.predictions[latent] = _widened(prediction)
        if self.initial is not None:
            # The delta is added last, or a tiny one would round away. An attention mask may hold infinities.
            gap = (self.initial[latent] - prediction).nan_to_num_(0)
            self.errors[latent] = gap if delta is None else gap.add_(delta)
        elif delta is not None:
            self.errors[latent] = delta

    def _note_precision(self, output: Tensor) -> None:
        if output.dtype.itemsize < 4:
            self.low_dtypes.add(output.dtype)
        device_type = output.device.type
        if torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type):
            self.low_dtypes.add(torch.get_autocast_dtype(device_type))

    def value_of(self, latent: str, prediction: Tensor, axis: int | None) -> Tensor:
        """Return a latent as the model takes it: a new tensor, laid out and typed as its prediction is."""
        base = prediction if self.initial is None else _from_rows(self.initial[latent], axis)
        if latent not in self.deltas:
            return base.to(prediction.dtype, copy=True)
        return add_error(base.to(prediction.dtype), _from_rows(self.deltas[latent], axis), latent, axis or 0)

    def signal_for(self, latent: str, gradient: Tensor, axis: int | None) -> Tensor:
        """Return what a latent sends down to its prediction, when `gradient` arrives from above."""
        self.has_inner_backward |= self.is_running
        if self.rule is None:
            return gradient
        feedback = _widened(_to_rows(gradient, axis))
        if self._gradient_scale is not None:
            feedback = feedback / self._nonzero_scale
        signal = self.rule(latent, feedback)
        if signal is feedback:
            return gradient
        if self._gradient_scale is not None:
            signal = signal * self._gradient_scale
        return _from_rows(signal, axis).to(gradient.dtype)


class _Latent(torch.autograd.Function):
    """A latent's node in autograd's graph."""

    @staticmethod
    def forward(
        ctx: Any, prediction: Tensor, anchor: Tensor, forward_pass: ForwardPass, latent: str, axis: int | None
    ) -> Tensor:
        ctx.set_materialize_grads(False)  # or a block that the loss does not use would get a gradient of zeros
        ctx.forward_pass = forward_pass
        ctx.latent_name = latent
        ctx.axis = axis
        return forward_pass.value_of(latent, prediction, axis)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        signal = None if gradient is None else ctx.forward_pass.signal_for(ctx.latent_name, gradient, ctx.axis)
        return signal, None, None, None, None


def latent_of_node(node: Any, forward_pass: ForwardPass) -> str | None:
    """Return the name of the latent that a node of autograd's graph stands for, if it is one of this pass."""
    return node.latent_name if getattr(node, "forward_pass", None) is forward_pass else None


def is_prediction(parts: list[Any], index: int, inputs: list[Any]) -> bool:
    """Whether a part of a module's output can have a latent: real numbers that it did not merely hand on."""
    part = parts[index]
    if not isinstance(part, Tensor) or not part.is_floating_point():
        return False
    return len(parts) == 1 or not any(part is value for value in torch_private.tree_flatten(inputs)[0])


def _refuse_backward() -> None:
    raise InputError(
        "The closure must not call `backward`. Return the loss, and call it on what the criterion returns."
    )


def _refuse_static_graph(ddp: nn.parallel.DistributedDataParallel | None) -> None:
    if ddp is not None and ddp.static_graph:
        raise InputError(
            "DistributedDataParallel(static_graph=True) takes the first backward pass of inference for the one that "
            "learns, and gives wrong gradients. Leave static_graph off. find_unused_parameters=True works."
        )


def _to_rows(values: Tensor, axis: int | None) -> Tensor:
    if axis is None:
        return values.unsqueeze(0)
    return values.movedim(axis, 0) if axis else values


def _from_rows(values: Tensor, axis: int | None) -> Tensor:
    if axis is None:
        return values.squeeze(0)
    return values.movedim(0, axis) if axis else values


def _widened(values: Tensor) -> Tensor:
    return values.float() if values.dtype.itemsize < 4 else values
