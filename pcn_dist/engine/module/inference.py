"""Inference in a hooked model. K steps take K + 1 forward passes, of which the last is the one that learns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from pcn_dist.engine.module import calling
from pcn_dist.engine.module.energy import Energy, Pass
from pcn_dist.engine.module.labels import read_labels
from pcn_dist.engine.module.network import HookedNetwork
from pcn_dist.engine.module.passes import Passes
from pcn_dist.engine.module.settled import SettledModel
from pcn_dist.inference import noise
from pcn_dist.inference.advance import advance
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.model_state import values_of
from pcn_dist.inference.nodes import LABEL, Clamps, Nodes
from pcn_dist.inference.order import turns_of
from pcn_dist.inference.scales import size_of, within_reach
from pcn_dist.inference.solvers import Iterate, find_solver, rounding_of
from pcn_dist.inference.stats import InferenceStats
from pcn_dist.numerics.products import PRODUCT_DTYPES, Precision, widened
from pcn_dist.numerics.rows import add_to, at_steps, by_row, row_sums


@dataclass(frozen=True, eq=False)
class HookedPlan:
    network: HookedNetwork
    config: InferenceConfig
    learning: LearningConfig
    precision: Precision
    track_energy: bool = False
    record: bool = False
    residual: bool = False
    in_buckets: bool = False  # the weights' gradients, so that some can travel while the next are computed

    def fits_one_graph(self, times: int = 1) -> bool:
        return False

    def settle(self, clamps: Clamps) -> SettledModel:
        passes = Passes(self.network, clamps, self.precision)
        if LABEL not in clamps.fixed or not passes.samples:
            return self._without_inference(passes)
        with passes.hooks():
            return _Inference(self, passes).run()

    def _without_inference(self, passes: Passes) -> SettledModel:
        """With no label every error is zero, and the model is at rest in its forward pass, as at test time."""
        like, network, at = passes.like, self.network, Pass({}, None, True, False)
        rows = 1 + (self.config.steps if self.track_energy else min(self.config.steps, 1))
        moving = sum(buffer.numel() for buffer in values_of(network.moving_buffers()))
        zero, pair = like.new_zeros(()), like.new_zeros(2)
        stats = InferenceStats(like.new_zeros(rows, len(network.energy_names)), zero, None, pair, None, zero)
        stats = stats._replace(squared_gradients=widened(pair) if self.residual else None)
        stats = stats._replace(statistics=like.new_zeros(moving + 1) if moving else None)
        at.output = like.new_zeros(0, *network.shapes[LABEL])

        def note(node: str, prediction: Tensor) -> Tensor:
            at.predictions[node] = prediction.clone()
            return prediction

        if passes.samples:
            with calling.in_mode(network, False), passes.hooks():
                at.output = passes.forward(note if self.residual else None)
        return SettledModel(passes, at, {}, None, stats)


class _Inference:
    def __init__(self, plan: HookedPlan, passes: Passes) -> None:
        self.plan, self.passes, self.config, self.solver = plan, passes, plan.config, find_solver(plan.config)
        self.is_local, self.is_coupled = plan.config.method == "state", plan.network.couples_samples
        self.multipliers: dict[str, Tensor] = {}
        self.rows: list[Tensor] = []  # each [energy_names, samples]
        self.path: list[Nodes] = []
        low = PRODUCT_DTYPES[plan.precision]
        self.rounding = torch.finfo(low).eps / 2 if low else rounding_of(passes.like.dtype)

    def run(self) -> SettledModel:
        config, point, memory = self.config, self._begin(), dict[str, Any]()
        first_loss, first_slope, turns = self.losses.sum(), self._squared_gradient(point), self._turns()
        for step in range(1, config.steps + 1):
            for nodes in turns:
                rates = dict.fromkeys(nodes, 1.0 if isinstance(config.rate, str) else config.rate)
                moved, memories = advance(self.solver, point, rates, memory, step, self._chance(step), self.passes.like)
                ends_step, memory = nodes is turns[-1], dict(memories)
                point = self._measure(moved, ends_step, is_last=ends_step and step == config.steps)
        if self.solver.takes_back and memory:
            point = self._conclude(point, memory)
        return self._settled(first_loss, [first_slope, self._squared_gradient(point)])

    def _begin(self) -> Iterate:
        """The feed-forward pass fixes the sizes and each sample's β."""
        plan, clamps, learning = self.plan, self.passes.clamps, self.plan.learning
        has_reach = bool(learning.reach) and learning.nudges_loss and clamps.nudge is not None
        is_backprop, is_idle = learning.rule == "backprop", not self.config.steps
        is_cut = (self.is_local or is_idle) and not has_reach and not is_backprop
        self.at = at = Pass({}, None, is_cut, learns=is_backprop or (is_idle and is_cut and not plan.residual))
        at.run(self.passes, with_latents=not is_backprop)
        self.initial = {node: x.detach().to(self.passes.like.dtype) for node, x in at.predictions.items()}
        sizes = {node: size_of(start) for node, start in self.initial.items()} if self.config.relative else None
        self.labels = labels = read_labels(plan.network, clamps.fixed[LABEL], at.output.detach(), clamps.counted)
        ones = at.output.new_ones(1 if self.is_coupled else self.passes.samples)
        beta = ones if clamps.nudge is None else ones * clamps.nudge
        if clamps.nudge is not None and not learning.nudges_loss:
            labels = labels.nudged(at.output.detach(), clamps.nudge)
        self.energy = Energy(labels, sizes, beta if learning.nudges_loss else ones, beta)
        losses, self.errors = self._losses(), dict[str, Tensor]()
        slopes = {} if at.learns else self.energy.slopes(at, losses, {})
        if has_reach:
            scaled = (slope if sizes is None else slope * sizes[node] for node, slope in slopes.items())
            absorbed = sum((row_sums(slope.square()) for slope in scaled), torch.zeros_like(self.losses))
            beta = within_reach(beta, learning.reach, self._pooled(self.losses), self._pooled(absorbed))
            self.energy = replace(self.energy, weight=beta, beta=beta)
            if self.is_local or is_idle:
                return self._measure({}, ends_step=True, is_last=is_idle)
        return self._point({}, self.energy.neg_grads(slopes, {}), losses, is_noted=True)

    def _measure(self, variables: Nodes, ends_step: bool, is_last: bool) -> Iterate:
        sizes, learns = self.energy.sizes, is_last and not self.plan.residual
        deltas = variables if sizes is None else {node: value * sizes[node] for node, value in variables.items()}
        self.at = Pass(deltas, self.initial if self.is_local else None, self.is_local or learns, learns)
        self.errors, losses = self.at.run(self.passes).errors(), self._losses()
        for node, error in self.errors.items() if self.config.multipliers and ends_step and not is_last else ():
            add_to(self.multipliers, node, error, self.config.multipliers)
        neg_grads = {}
        if not learns:
            acting = self._acting()
            neg_grads = self.energy.neg_grads(
                self.energy.slopes(self.at, losses, acting if self.is_local else {}), acting
            )
        return self._point(variables, neg_grads, losses, is_noted=ends_step)

    def _conclude(self, point: Iterate, memory: Mapping[str, Any]) -> Iterate:
        """A last step that is taken back needs its pass again. Where looking would wait for a device, it is assumed."""
        best = self.solver.best(point, memory)
        assert best.energy is not None and point.energy is not None
        if point.energy.is_cpu and torch.equal(best.energy, point.energy):
            return point
        del self.rows[-1], self.path[-1:]
        return self._measure(best.variables, ends_step=True, is_last=True)

    def _losses(self) -> Tensor:
        """Those of the clamp, with their graph. `self.losses` has those of the true labels."""
        with torch.enable_grad():
            losses = self.energy.labels.losses(self.at.output)
        is_true = self.energy.labels is self.labels
        self.losses = losses.detach() if is_true else self.labels.losses(self.at.output.detach())
        return losses

    def _point(self, variables: Nodes, neg_grads: Nodes, losses: Tensor, is_noted: bool) -> Iterate:
        if not is_noted:
            return Iterate(variables, neg_grads)
        terms = self.energy.terms(self.errors, losses.detach(), self.passes.modules, self.plan.network.energy_names)
        self.rows.append(terms)
        if self.plan.record:
            self.path.append({node: x.detach() + self.errors.get(node, 0) for node, x in self.at.predictions.items()})
        return Iterate(
            variables, neg_grads, self._pooled(terms.sum(0)) if self.solver.takes_back else None, self.rounding
        )

    def _acting(self) -> Nodes:
        """E + λ."""
        return {node: e + self.multipliers[node] if self.multipliers else e for node, e in self.errors.items()}

    def _pooled(self, each_sample: Tensor) -> Tensor:
        """Samples that batch norm couples share one β, one rate and one verdict."""
        return each_sample.sum(0, keepdim=True) if self.is_coupled else each_sample

    def _turns(self) -> list[tuple[str, ...]]:
        if self.config.order == "together":
            return [tuple(self.initial)]
        nodes = {leaf: node for node, leaf in self.at.leaves.items()}
        predictions = (self.at.predictions | {LABEL: self.at.output}).items()
        terms = [[node, *(nodes[x] for x in calling.leaves_under(p) if x in nodes)] for node, p in predictions]
        return turns_of(self.config.order, list(self.initial), terms)

    def _chance(self, step: int) -> Any:
        def chance(node: str) -> tuple[Tensor, Tensor]:
            keys, start = self.passes.clamps.keys, self.initial[node]
            assert keys is not None
            firsts = dict(zip(self.initial, accumulate((x[0].numel() for x in self.initial.values()), initial=0)))  # noqa: B905
            units = torch.arange(start[0].numel(), device=keys.device).view(start.shape[1:]) + firsts[node]
            return by_row(noise.of_step(keys, step), start), units

        return chance

    def _squared_gradient(self, point: Iterate) -> Tensor | None:
        if not self.plan.residual:
            return None
        each = sum(
            (row_sums(widened(pull).square()) for pull in point.neg_grads.values()), torch.zeros_like(self.losses)
        )
        return (each / widened(self.energy.beta).square()).sum()

    def _settled(self, first_loss: Tensor, slopes: list[Any]) -> SettledModel:
        plan, table = self.plan, torch.stack(self.rows)
        path = [torch.stack([latents[node] for latents in self.path]) for node in self.initial] if plan.record else None
        if self.solver.takes_back:  # a row is that of the best point so far
            totals = table.sum((1, 2))[:, None] if self.is_coupled else table.sum(1)
            best = totals.nan_to_num(torch.inf).cummin(0).indices.expand(-1, self.passes.samples)
            table, path = table.take_along_dim(best[:, None], 0), path and [at_steps(own, best) for own in path]
        energies = table.sum(2)
        stats = InferenceStats(
            energies if plan.track_energy or len(table) < 3 else energies[:: len(table) - 1],
            table.new_full((), self.config.steps * self.passes.samples),
            losses=torch.stack([first_loss, self.losses.sum()]),
            squared_gradients=torch.stack(slopes) if plan.residual else None,
            positions=self.labels.weights.sum(),
            statistics=self.passes.statistics,
        )
        return SettledModel(
            self.passes, self.at, self.errors, self.energy, stats, self.multipliers, path, plan.in_buckets
        )
