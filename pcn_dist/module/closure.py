"""The closure that inference calls for one micro-batch: it runs the model, and returns the loss of the labels."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from pcn_dist import torch_private
from pcn_dist.compiler.graphs import active_compiler
from pcn_dist.compiler.regions import compiled_forward, region_settings
from pcn_dist.errors import InputError, warn_caller
from pcn_dist.inference.generators import seed_generators
from pcn_dist.inference.nodes import LABEL, Clamps, Scalar
from pcn_dist.inference.patching import forward_replaced
from pcn_dist.loss.edges import Edges
from pcn_dist.module import calling
from pcn_dist.module.fp16_scale import OutputGradient
from pcn_dist.module.labels import Labels, as_scores, read_labels, returns_probabilities
from pcn_dist.module.network import HookedNetwork
from pcn_dist.module.squashing import SquashingRecorder
from pcn_dist.numerics.products import PRODUCT_DTYPES, Precision

_SEED_STRIDE = 0x9E3779B97F4A7C15  # far from the seeds of other micro-batches, in its low 32 bits too


class LabelLoss:
    """Returns the loss of each row of a micro-batch, and keeps the output that gave it.

    Args:
        network: The hooked model.
        clamps: Its inputs and labels.
        precision: The type in which products are computed.
        target_nudge: The β by which to move the labels toward the first output, under `learning.nudged: target`.
        label_smoothing: The share of each label that is spread evenly over the classes.
    """

    output: Tensor  # the last pass's scores, detached
    labels: Labels  # the true ones
    clamped_labels: Labels  # those that pull on the latents
    output_gradient: OutputGradient | None = None  # of the first pass, in fp16 only
    edges: Edges | None = None  # only a stage of a pipeline has them

    def __init__(
        self,
        network: HookedNetwork,
        clamps: Clamps,
        precision: Precision,
        *,
        target_nudge: Scalar | None = None,
        label_smoothing: float = 0.0,
    ) -> None:
        self.network = network
        self.clamps = clamps
        self.precision = precision
        self.samples = len(clamps.example)
        weight = next(network.parameters())
        self.device = weight.device
        self.dtype = torch.promote_types(weight.dtype, torch.float32)
        self.next_pass_learns = False  # only such a pass need give the weights' gradients
        self._last_pass_learns = False
        self._target_nudge = target_nudge
        self._label_smoothing = label_smoothing
        self._keywords = {**network.standing_keywords, **(clamps.keywords or {})}
        self._compiler = active_compiler()

    def __call__(self) -> Tensor:
        scores = self.scores()
        if not hasattr(self, "labels"):  # the first pass: reading the labels takes the output's shape
            labels = read_labels(self.network, self.clamps.fixed[LABEL], self.output, self.clamps.counted)
            self.labels = replace(labels, smoothing=self._label_smoothing)
            self.clamped_labels = self.labels
            if self._target_nudge is not None:
                self.clamped_labels = self.labels.nudged(self.output, self._target_nudge)
            if self.precision == "fp16":
                self.output_gradient = OutputGradient.measure(self._losses, self.output)
        return self._losses(scores)

    def predict(self) -> None:
        """Run the model for its `output` alone."""
        self.scores()

    def _losses(self, scores: Tensor) -> Tensor:
        losses = self.clamped_labels.losses(scores)
        if self._target_nudge is not None:
            losses = losses / self._target_nudge  # the energy multiplies it by β, and the nudge is in the labels
        return losses.sum(0, keepdim=True) if self.network.info.sample_axes is None else losses

    def scores(self) -> Tensor:
        """Run the model, and return its *scores*: its output or, if that holds probabilities, their logits."""
        self._last_pass_learns = self.next_pass_learns
        recorder = None
        with contextlib.ExitStack() as stack:
            if returns_probabilities(self.network):
                recorder = stack.enter_context(SquashingRecorder())
            stack.enter_context(self._autocast())
            result = self._call_model()
        self._check_no_new_loss(result)
        output = calling.output_of(result)
        scores = output.to(self.dtype) if recorder is None else self._scores_behind(output, recorder)
        self.output = scores.detach()
        return scores

    @contextlib.contextmanager
    def around_passes(self) -> Iterator[None]:
        """Set the model up for a forward or backward pass. In the second, a checkpoint may run it again."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(calling.without_fused_transformer())
            for number, name in enumerate(self.network.seeded_blocks):
                block = self.network.model.get_submodule(name)
                stack.enter_context(block.register_forward_pre_hook(partial(self._seed_block, number)))
            if self._compiler is not None:
                stack.enter_context(region_settings())
                self._compile_blocks(stack)
            if self.samples == 1:
                for module in self.network.model.modules():
                    if isinstance(module, torch_private.BATCH_NORMS) and module.training:
                        lone_norm = partial(_norm_of_one_sample, module, module.forward)
                        stack.enter_context(forward_replaced(module, lone_norm))
            yield

    def _call_model(self) -> Any:
        return calling.call(self.network.model, self.clamps.fixed, self._keywords)

    def _autocast(self) -> contextlib.AbstractContextManager[object]:
        low_dtype = PRODUCT_DTYPES[self.precision]
        if low_dtype is None:
            return contextlib.nullcontext()
        return torch.autocast(self.device.type, low_dtype, cache_enabled=False)

    def _seed_block(self, number: int, *_: Any) -> None:
        """Give a block random numbers of its own, which do not depend on the blocks that have run before it."""
        if self.clamps.seed is not None:
            seed_generators((self.clamps.seed + (number + 1) * _SEED_STRIDE) % 2**63, self.device)

    def _scores_behind(self, probabilities: Tensor, recorder: SquashingRecorder) -> Tensor:
        """Return the logits of these probabilities: those that the model had, or else ones worked out from them."""
        scores = recorder.scores_of(probabilities, self.dtype)
        if scores is not None:
            return scores
        widened = recorder.widened(probabilities, self.dtype)
        if widened is None:
            widened = probabilities.to(self.dtype)
            if probabilities.dtype.itemsize < 4 and self.precision != "fp32":
                warn_caller(
                    "The model's last sigmoid or softmax rounds to 0 or 1 in 16 bits, and its input cannot be found, "
                    "so a confident mistake gets no gradient. Let the model return logits, or train in fp32."
                )
        return as_scores(self.network, widened)

    def _check_no_new_loss(self, result: Any) -> None:
        new = calling.losses_in(result).keys() - self.network.info.losses.keys() - {"loss"}
        if new:
            raise InputError(
                f"The model now returns {' and '.join(sorted(new))}, an auxiliary loss that training would leave out. "
                + calling.USE_THE_LOSS
            )

    def _compile_blocks(self, stack: contextlib.ExitStack) -> None:
        """Compile each module that has a latent, unless another latent lies inside it."""
        assert self._compiler is not None
        latents = self.network.latents
        for name in latents:
            if not any(other.startswith(f"{name}.") for other in latents):
                module = self.network.model.get_submodule(name)
                forward = partial(self._run_compiled, name, module, compiled_forward(self._compiler, module))
                stack.enter_context(forward_replaced(module, forward))

    def _run_compiled(
        self, name: str, module: nn.Module, forward: Callable[..., Any], *args: Any, **kwargs: Any
    ) -> Any:
        """Run a compiled block. Unless this pass learns, freeze its weights, so that they get no gradients.

        A compiled backward pass works out every gradient that its forward pass could need, asked for or not.
        """
        if self._last_pass_learns or name in (self.network.stem or ()):  # the stem's first graph is the one that learns
            return forward(*args, **kwargs)
        weights = [weight for weight in module.parameters() if weight.requires_grad]
        try:
            for weight in weights:
                weight.requires_grad = False
            return forward(*args, **kwargs)
        finally:
            for weight in weights:
                weight.requires_grad = True


def _norm_of_one_sample(module: nn.Module, forward: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Run a batch norm on one sample, by its running statistics if a channel has one value and so no variance."""
    with calling.in_mode(module, is_training=x.numel() > x.shape[1]):
        return forward(x)
