"""Whether logged propensities still give each row's chance of each treatment, which they do not in a filtered log."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchbal.data import LoggedData
from torchbal.data.audits.calibration import calibration_p, mean_zero_p
from torchbal.estimators.fitting.specification import Specification
from torchbal.estimators.specify.recorded import ProxyAxes
from torchbal.estimators.weighting.axes import Axes
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.tuning import QuestionTuning


def with_calibration(specification: Specification, table: LoggedData) -> Specification:
    if table.propensities is None or (level := specification.tuning.questions.calibration_level) is None:
        return replace(specification, calibrated=True)
    treatment, chance = table.treatment.cpu().numpy(), table.propensities.cpu().numpy()
    if len(table.treatments) == 2:
        # Where 1 − p is not the other arm's chance, the odds that it implies give the treatment away.
        second = np.where(treatment == 1, chance, 1 - chance)
        found = calibration_p(
            second, treatment == 1, recorded_columns(table, specification.tuning.questions), **sampling_of(table)
        )
    else:
        # Filtering leaves some arm's inverse weights a mean above 1. Their skew makes a low mean common in any log.
        excess = (treatment[:, None] == np.unique(treatment)) / chance[:, None] - 1
        high = excess.T[np.average(excess, 0, sampling_of(table)["weights"]) > 0]
        found = excess.shape[1] * min(
            (mean_zero_p(each[:, None], **sampling_of(table)) / 2 for each in high), default=1
        )
    return replace(specification, calibrated=found > level)


def recorded_columns(table: LoggedData, tuning: QuestionTuning) -> np.ndarray:
    """The main axes of the proxies and covariates, with their squares."""
    batch, most = Batch.of(table, torch.device("cpu")), min(tuning.most_policy_axes, 1 + len(table) // 100)
    values = torch.cat([ProxyAxes.of(table.schema, batch, most, tuning)(batch), batch.balanced], -1)
    values = Axes.of(values, most)(values).clamp(-4, 4)
    return torch.cat([values, values.square()], -1).numpy()


def sampling_of(table: LoggedData) -> dict[str, Any]:
    parts = {"weights": table.weights, "clusters": table.clusters}
    return {name: None if values is None else values.cpu().numpy() for name, values in parts.items()}
