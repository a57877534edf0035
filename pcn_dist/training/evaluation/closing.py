"""What a finished run adds to its summary and report. The model is on disk by then, and nothing here fails a run."""

import logging
from dataclasses import replace
from typing import Any

from torch import Tensor

from pcn_dist.data.dataset import Dataset, Split
from pcn_dist.distributed.attempt import AttemptFailed, attempt
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.training.evaluation.inference_effect import describe_inference
from pcn_dist.training.evaluation.sample_images import sample_images
from pcn_dist.training.experiment.experiment import Experiment

log = logging.getLogger(__name__)


def closing_measures(experiment: Experiment, dataset: Dataset) -> dict[str, Any]:
    """Return what only the summary says of inference, or nothing if that fails. Every rank must call this."""

    def describe(group: Communicator) -> dict[str, Any]:
        return describe_inference(replace(experiment, group=group), dataset)

    try:
        return attempt(describe, experiment.group, experiment.device)
    except AttemptFailed as error:
        log.warning(f"The model is written, but the summary lacks the measures of its inference: {error}")
        return {}


def closing_images(experiment: Experiment, test: Split) -> dict[str, Tensor]:
    """Return the report's sample images, or none if making them fails."""
    try:
        return sample_images(experiment, test)
    except Exception as error:
        log.warning(f"The model is written, but the report lacks its sample images: {error!r}")
        return {}
