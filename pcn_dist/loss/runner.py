"""Runs the forward and backward passes of inference on one batch, so that every pass is the same pass."""

import contextlib
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import torch
from torch import Tensor, nn

from pcn_dist import torch_private
from pcn_dist.errors import InputError
from pcn_dist.inference.gates import HeldGates
from pcn_dist.inference.nodes import Nodes
from pcn_dist.inference.recurrent import recurrent_layers
from pcn_dist.inference.snapshot import ModelSnapshot
from pcn_dist.loss import reentrant
from pcn_dist.loss.forward_pass import ForwardPass, LatentSites, Rule
from pcn_dist.loss.graph import Wiring, read_wiring
from pcn_dist.loss.stem import Stem


class ForwardRunner:
    """Runs a closure again and again, each time from the model's state at the start.

    All passes see the same dropout masks, buffers and attributes. Use it as a context manager: on exit the model and
    the generators are as the first pass left them.

    Args:
        model: The model that the closure calls.
        sites: Where its latents lie.
        closure: Returns the loss of each row, with its graph.
        keeps_predictions: Whether every pass keeps its predictions, and not only the first.
        hold_gates: Whether every pass keeps the gates as the feed-forward pass set them.
        around_passes: Makes a context for each forward and backward pass.
    """

    last_pass: ForwardPass
    losses: Tensor  # of the last pass, detached
    first_losses: Tensor
    loss_dtype: torch.dtype  # as the closure returned it; `losses` has at least 32 bits
    wiring: Wiring

    def __init__(
        self,
        model: nn.Module,
        sites: LatentSites,
        closure: Callable[[], Tensor],
        *,
        keeps_predictions: bool = False,
        hold_gates: bool = False,
        around_passes: Callable[[], AbstractContextManager[object]] = contextlib.nullcontext,
    ) -> None:
        self.model = model
        self.device = next(model.parameters(), torch.empty(0)).device
        self.gradient_scale: Tensor | None = None  # of the backward passes, which keeps fp16 gradients in range
        self._closure = closure
        self._keeps_predictions = keeps_predictions
        self._around_passes = around_passes
        self._gates = HeldGates() if hold_gates else None
        self._graph: Tensor | None = None  # the last pass's losses, until a backward pass has used them up
        self._has_run_backward = False
        self._left_out: set[str] = set()
        self._ddp: nn.parallel.DistributedDataParallel | None = None
        self._before = ModelSnapshot(model, self.device, sites.restored)
        self.sites = replace(sites, recurrent_layers=recurrent_layers(self._before.modules))
        self._after: ModelSnapshot | None = None
        self._stem = Stem(self._before)

    def __enter__(self) -> "ForwardRunner":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._after is not None:
            self._after.restore()

    @property
    def has_graph(self) -> bool:
        """Whether the last pass's graph is still there for a backward pass."""
        return self._graph is not None

    @property
    def top_latents(self) -> set[str]:
        """The latents that only the loss reads. A stage has none if a later one has any latent."""
        is_below_top = self.sites.edges is not None and not self.sites.edges.holds_top
        return set() if is_below_top else self.wiring.top_latents

    def feed_forward(self) -> None:
        """Make a pass in which every latent equals its prediction, and find out how the latents are connected."""
        if self._after is not None:
            self._rewind()
        self.forget_stem()
        graph = self._run({}, None, is_first=True)
        if self._after is None:
            self._after = self._before.retaken()
        self.first_losses = self.losses
        self.wiring, regions = read_wiring(graph, self.last_pass)
        self._check_some_latent_is_reached()
        if self.wiring.has_reentrant_checkpoints:
            self.forget_stem()
        self._stem.drop_doubtful(regions, self.last_pass)

    def begin_again(self, weights: Collection[nn.Parameter]) -> None:
        """Make the feed-forward pass anew, and from now on also restore these weights, as they are now."""
        self._rewind()
        self.sites = replace(self.sites, restored=[*self.sites.restored, *weights], stem=[])
        self._before = ModelSnapshot(self.model, self.device, self.sites.restored)
        self._after = None
        self.feed_forward()

    def forward(self, deltas: Nodes, initial: Nodes | None = None) -> None:
        """Make another pass, in which each latent is its delta plus its `initial` value, or else its prediction."""
        self._rewind()
        self._run(deltas, initial, is_first=False)

    def try_stem(self) -> None:
        """After `feed_forward`, narrow `sites.stem` to what can be skipped with no bit of the loss changed.

        It waits for the device.
        """
        try:
            self.forward({})  # even with nothing to skip, since all ranks must make the same passes
            is_harmless = torch.equal(self.losses, self.first_losses) and self._stem.has_intact_graph()
        except torch.OutOfMemoryError:
            raise
        except Exception:  # if the closure is to blame, the next pass will say so
            is_harmless = False
        self.sites = replace(self.sites, stem=self._stem.modules if is_harmless else [])

    def forget_stem(self) -> None:
        """Let the next passes run the stem again, since its graph is used up or its weights have changed."""
        self._stem = Stem(self._before)

    def undo_on_exit(self) -> None:
        """Leave the model and the generators, on exit, as they were before the first pass."""
        self._after = self._before

    def backward(self, rule: Rule | None = None, weights: Sequence[Tensor] = ()) -> dict[str, Tensor]:
        """Make a backward pass that skips the weights, and return each latent's feedback.

        Args:
            rule: Gives the signal that each latent sends down. Unset, that is its feedback.
            weights: Are not skipped. Their hooks get their gradients, and their `.grad` does not.
        """
        graph = self.take_graph()
        forward_pass = self.last_pass
        feedbacks: dict[str, Tensor] = {}

        def record_and_send(latent: str, feedback: Tensor) -> Tensor:
            feedbacks[latent] = feedback
            return feedback if rule is None else rule(latent, feedback)

        forward_pass.begin_backward(record_and_send, self.gradient_scale)
        seed = torch.ones_like(graph) if self.gradient_scale is None else self.gradient_scale.expand_as(graph)
        leaves = [forward_pass.leaf, *weights]
        if self.sites.edges is not None:
            leaves += [x for x in self.sites.edges.inputs if x.requires_grad]
        try:
            with self.around_backward(), self._hooks(), without_autocast():
                if self.wiring.has_reentrant_checkpoints:
                    reentrant.backward_to([graph], [seed], [], leaves)
                else:
                    torch.autograd.grad(graph, leaves, seed, allow_unused=True)
        finally:
            forward_pass.rule = None
        if not self._has_run_backward:
            self._has_run_backward = True
            self._keep_only(feedbacks.keys())
        return feedbacks

    def around_backward(self) -> AbstractContextManager[None]:
        """Return the context of any backward pass through the closure."""
        return contextlib.nullcontext() if self.sites.edges is None else self.sites.edges.around_backward()

    def take_graph(self) -> Tensor:
        """Hand over the last pass's losses with their graph. If that is used up, the pass is made again."""
        if self._graph is None:
            self.forward(self.last_pass.deltas, self.last_pass.initial)
        graph = self._graph
        assert graph is not None
        self._graph = None
        return graph

    def copy_predictions(self) -> dict[str, Tensor]:
        """Return copies of the last pass's predictions. A CUDA graph would write over them in the next pass."""
        return {latent: prediction.clone() for latent, prediction in self.last_pass.predictions.items()}

    def drop_graph(self) -> None:
        """Free the last pass's activations."""
        self._graph = None
        self.forget_stem()

    def _rewind(self) -> None:
        """Free the last pass, and put the model and the generators back as they were before the first."""
        self._graph = None  # so that two passes' activations are never held at once
        self.last_pass.release()
        self._before.restore()

    @contextlib.contextmanager
    def _hooks(self) -> Iterator[None]:
        """Set the model up as it is in the last pass."""
        with self._around_passes(), self.last_pass.hooks():
            yield

    @contextlib.contextmanager
    def _holding_gates(self, *, is_first: bool) -> Iterator[None]:
        """Hold the gates from the first latent on: to the end of a user's closure, or of the model within ours."""
        gates = self._gates
        follows_latents = self.sites.edges is not None and not self.sites.edges.is_first
        with contextlib.ExitStack() as stack:
            if gates is not None:
                stack.enter_context(gates.one_pass(is_first=is_first, is_on=follows_latents))
                if self.sites.has_known_closure:
                    stack.enter_context(self.model.register_forward_hook(lambda *_: gates.switch(is_on=False)))
            yield

    def _run(self, deltas: Nodes, initial: Nodes | None, *, is_first: bool) -> Tensor:
        """Call the closure as a new `last_pass`, and return its losses with their graph."""
        keeps_predictions = is_first or self._keeps_predictions
        with torch.enable_grad():
            self.last_pass = ForwardPass(
                self.sites,
                deltas,
                initial,
                self.device,
                keeps_predictions=keeps_predictions,
                left_out=self._left_out,
                gates=self._gates,
            )
            stem = self._stem.watched(self.last_pass) if is_first else self._stem.skipped()
            gates = self._holding_gates(is_first=is_first)
            with self._hooks(), stem, self.last_pass.running(), gates, torch_private.unseen_by_join(self._ddp):
                self._graph = self._closure()
            self._ddp = self.last_pass.ddp
            self.loss_dtype = self._graph.dtype
            self._graph = self._graph.to(torch.promote_types(self.loss_dtype, torch.float32))
        self.losses = self._graph.detach().clone()  # a CUDA graph's output would lapse in the next pass
        return self._graph

    def _keep_only(self, reached: Collection[str]) -> None:
        """Forget the latents that got no feedback, such as attention maps that nothing reads."""
        self.wiring = self.wiring.restricted_to(reached)
        self._check_some_latent_is_reached()
        if self.sites.sample_axes is None:
            self._left_out = self.last_pass.module_of.keys() - reached

    def _check_some_latent_is_reached(self) -> None:
        if self.sites.modules and not self.wiring.sources:
            names = list(self.sites.modules)
            listed = ", ".join(names if len(names) < 5 else [*names[:2], "...", names[-1]])
            raise InputError(
                f"The loss reaches no latent, so training on it would be plain backprop. The latents are at {listed}, "
                "but those modules were not called, or their outputs are unused, detached or made under no_grad. "
                "Call the model inside the closure, or name other modules with at=."
            )


@contextlib.contextmanager
def without_autocast() -> Iterator[None]:
    """Turn off the caller's autocast. A backward pass must keep the types that its forward pass chose."""
    with contextlib.ExitStack() as stack:
        for device_type in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps", "xpu")):
            stack.enter_context(torch.autocast(device_type, enabled=False))
        yield
