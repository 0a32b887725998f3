"""The benchmarks that are simulated."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from scipy.special import expit

from torchbal.data import LoggedData
from torchbal.estimators.methods.questions import DoseCurve
from torchbal.experiments.studies.responses import DEMAND_ROLES, PRICES, demand, demand_curve
from torchbal.scenarios import Sample
from torchbal.scenarios.departures import effect_sample


def _toy_risk(hidden: np.ndarray, treatment: np.ndarray | int) -> np.ndarray:
    return expit(3 * (hidden + 2 * (2 * treatment - 1)))


class CevaeToy:
    """Of Louizos et al. (2017): a yes/no confounder, which shifts one proxy slightly and changes its spread."""

    value = float(np.mean(_toy_risk(np.arange(2), 1) - _toy_risk(np.arange(2), 0)))

    def sample(self, n: int, seed: int = 0) -> Sample:
        rng = np.random.default_rng([13, seed])
        hidden = rng.integers(2, size=n)
        proxy, treatment = rng.normal(hidden, 3 + 2 * hidden), rng.binomial(1, 0.25 + 0.5 * hidden)
        outcome = rng.binomial(1, _toy_risk(hidden, treatment))
        frame = pd.DataFrame({"x": proxy, "treatment": treatment, "outcome": outcome})
        return effect_sample(frame, hidden.astype(float), proxies="x")


class Demand:
    """Of Xu, Kanagawa and Gretton (2021): the sales at ten prices, with a proxy of the demand on either side."""

    def sample(self, n: int, seed: int = 0) -> Sample:
        frame = demand(n, np.random.default_rng([10, seed]))
        data = LoggedData.from_frame(frame, treatment="t", outcome="y", **DEMAND_ROLES)
        sample = Sample(data, data.policy_matrix(data.treatments[0]), torch.tensor(frame[["z"]].to_numpy()))
        return replace(sample, question=DoseCurve(tuple(PRICES.tolist())), truth=torch.tensor(demand_curve()))


@dataclass(frozen=True)
class Lesions:
    """Two noisy scans of a round lesion, whose radius grows with a hidden severity. The effect is 1.

    Each scan has its own position, brightness and error in the radius.

    Args:
        pixels: Along each side of a scan.
        noise: The standard deviation of a pixel's noise. The lesion's brightness is about 1.
    """

    pixels: int = 16
    noise: float = 0.3
    value = 1.0

    def sample(self, n: int, seed: int = 0) -> Sample:
        rng = np.random.default_rng([14, seed])
        severity = rng.normal(size=n)
        treatment = rng.binomial(1, expit(severity))
        outcome = self.value * treatment + 2 * severity + 0.5 * severity**2 + rng.normal(size=n)
        scans = {name: list(self._scans(severity, rng)) for name in ("first", "second")}
        frame = pd.DataFrame({"treatment": treatment, "outcome": outcome, **scans})
        return effect_sample(frame, severity, views={name: name for name in scans})

    def _scans(self, severity: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(n, pixels, pixels), on the unit square."""
        across, down, error, brightness = rng.normal(size=(4, len(severity), 1, 1))
        grid, radius = np.linspace(0, 1, self.pixels), 0.2 * np.exp(0.25 * (severity[:, None, None] + 0.5 * error))
        distance = np.hypot(grid - 0.5 - 0.08 * across, grid[:, None] - 0.5 - 0.08 * down)
        lesion = (1 + 0.1 * brightness) * expit((radius - distance) / 0.03)
        return lesion + self.noise * rng.normal(size=lesion.shape)
