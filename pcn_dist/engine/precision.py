"""The settings under which 16 bits cannot give the update that fp32 does, and what is done about each.

Under any other, each weight's update is about as near its fp32 value as backprop's is under autocast.
"""

from typing import NamedTuple, cast

from pcn_dist.distributed import hardware
from pcn_dist.distributed.ranks import Ranks
from pcn_dist.engine.adapters.dispatch import adapter_for
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.solvers import sensitivity_to_rounding
from pcn_dist.network.module import ModulePrediction
from pcn_dist.network.network import Network
from pcn_dist.numerics.products import Precision

_ROUNDED_AWAY = "finds errors as differences of a module's outputs, which 16 bits round away."


class Obstacle(NamedTuple):
    """Why a 16-bit type does not suit some settings."""

    reason: str  # a sentence
    forces_fp32: bool  # whether the update would be plainly wrong, so that it runs in fp32 whatever is asked for


def preferred_precision(ranks: Ranks, multiply_adds: int) -> Precision:
    """Return the launcher's 16-bit type, or else what is fastest for a model of so many multiply-adds a sample."""
    if ranks.launcher_precision in ("bf16", "fp16"):
        return cast(Precision, ranks.launcher_precision)
    return cast(Precision, hardware.fast_precision(ranks.device, multiply_adds))


def obstacle_to(
    precision: Precision, network: Network, inference: InferenceConfig, learning: LearningConfig
) -> Obstacle | None:
    """Return what speaks against computing in `precision`, or None if nothing does."""
    if precision == "fp16" and learning.sync == "stages":
        return Obstacle(
            "fp16 needs a scale that only the last of the stages could find. bf16 needs none.", forces_fp32=True
        )
    if precision == "fp32" or learning.rule == "backprop" or not inference.steps:
        return None
    if _rounds_predictions_of_latents(network, precision):
        if inference.method == "state":
            return Obstacle(f"inference.method state {_ROUNDED_AWAY} inversion does not.", forces_fp32=True)
        if learning.steps > 1:
            return Obstacle(f"Each of several learning.steps {_ROUNDED_AWAY}", forces_fp32=True)
    reason = sensitivity_to_rounding(inference)
    return None if reason is None else Obstacle(reason, forces_fp32=False)


def precision_to_use(
    asked: Precision, network: Network, inference: InferenceConfig, learning: LearningConfig
) -> Precision:
    """Return `asked`, or fp32 where that would be plainly wrong."""
    obstacle = obstacle_to(asked, network, inference, learning)
    return "fp32" if obstacle is not None and obstacle.forces_fp32 else asked


def precision_remarks(
    asked: Precision, network: Network, inference: InferenceConfig, learning: LearningConfig
) -> list[str]:
    """Return a remark for the caller to warn with if `asked` does not suit the settings, and else an empty list."""
    obstacle = obstacle_to(asked, network, inference, learning)
    if obstacle is None:
        return []
    if obstacle.forces_fp32:
        return [f"This runs in fp32, though the precision is {asked}. {obstacle.reason}"]
    return [f"In {asked} the update can be far from that in fp32. {obstacle.reason} Set the precision to fp32."]


def _rounds_predictions_of_latents(network: Network, precision: Precision) -> bool:
    """Whether a module runs under autocast. Our own layers multiply only a latent's change, and so keep a small one."""
    if adapter_for(network).wraps_model:
        return True
    modules = [prediction for prediction in network.predictions.values() if isinstance(prediction, ModulePrediction)]
    return any(module.autocasts_to(precision) and set(module.sources) & set(network.latents) for module in modules)
