"""One step of inference, on the states or on the errors."""

import torch
from torch import Tensor

from pcn_dist.rules.config import InferenceConfig
from pcn_dist.rules.link import Link
from pcn_dist.rules.state import State


class Descent:
    """Steps a state whose errors are up to date, and leaves them so. Keeps the momentum between steps."""

    def __init__(self, config: InferenceConfig) -> None:
        self.rate, self.momentum = config.rate, config.momentum
        self.on_errors = config.method == "error"
        self.velocities: dict[str, Tensor] = {}
        self._pulls: dict[str, Tensor] = {}

    def step(self, state: State) -> None:
        for velocity in self.velocities.values():
            velocity.mul_(self.momentum)
        if self.on_errors:
            self._step_errors(state)
        else:
            self._step_states(state)

    def keep(self, rows: Tensor) -> None:
        """Go on with only some of the samples."""
        self.velocities = {node: velocity[rows] for node, velocity in self.velocities.items()}
        self._pulls = {}

    def _step_states(self, state: State) -> None:
        """X -= rate * (E - H W). The errors are the snapshot, so the shifts can change in place."""
        store = self.velocities if self.momentum else state.shifts
        links = state.active_links()
        for link in links:
            if link.is_zero:
                continue
            into = state.buffers(store, (link.target, *link.prediction.reads))
            if link.target in into:
                into[link.target].sub_(link.error, alpha=self.rate * link.weight)
            link.pass_back(link.error, into, self.rate * link.weight)
        for node, shift in state.buffers(state.shifts, self.velocities).items():
            shift.add_(self.velocities[node])
        state.measure(links)

    def _step_errors(self, state: State) -> None:
        """The variables are the free nodes' errors, and the values of those that nothing predicts."""
        links = _sources_first(state)
        if all(link.is_zero for link in links):
            return
        pulls = pull_back(state, self._pulls)
        predictor = {link.target: link for link in links}
        for node in state.free:
            pull = state.buffers(pulls, [node])[node]
            if node in predictor:
                variable = predictor[node].error
                pull.sub_(variable, alpha=predictor[node].weight)
            else:
                variable = state.buffers(state.shifts, [node])[node]
            if self.momentum:
                variable.add_(state.buffers(self.velocities, [node])[node].add_(pull, alpha=self.rate))
            else:
                variable.add_(pull, alpha=self.rate)
        for link in links:
            link.follow(state.starts, state.shifts)
            if link.target not in state.free:
                link.compare(state.shifts)
                continue
            link.is_zero = False
            shift = state.buffers(state.shifts, [link.target])[link.target]
            torch.sub(link.mean, link.base, out=shift).add_(link.error)
            if link.skip is not None and link.skip in state.shifts:
                shift.add_(state.shifts[link.skip])


def pull_back(state: State, pulls: dict[str, Tensor]) -> dict[str, Tensor]:
    """Minus the gradient of the clamped nodes' energy at each free node, through all that lies between."""
    for pull in pulls.values():
        pull.zero_()
    for link in reversed(_sources_first(state)):
        into = state.buffers(pulls, link.prediction.reads)
        if link.target not in state.free:
            link.pass_back(link.error, into, link.weight)
        elif link.target in pulls:
            link.pass_back(pulls[link.target], into, 1.0)
    return pulls


def _sources_first(state: State) -> list[Link]:
    order = state.network.feed_forward_order
    assert order is not None
    predictor = {link.target: link for link in state.active_links()}
    return [predictor[node] for node in order if node in predictor]
