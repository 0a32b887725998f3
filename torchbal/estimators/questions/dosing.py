"""From a dose's ranges to any dose: a Gaussian process through the ranges' estimates.

Its posterior mean is linear in them, so a dose is a policy over the ranges, with some entries below zero. What the
prior lets the curve do beyond that is a part of the variance, which grows between the ranges and past the last.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import softmax
from torch import Tensor
from torch.nn.functional import pad

from torchbal.data.frames import find_column, numbers
from torchbal.data.labels import plain, show_all
from torchbal.data.logged import LoggedData
from torchbal.data.measures.doses import DoseRanges, interpolation
from torchbal.data.policies import dose_values
from torchbal.data.values.scales import scale_order
from torchbal.errors import DataError
from torchbal.estimators.results.curve import covariance
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.results.trace import Cause, VariancePart
from torchbal.estimators.weighting.tuning import Tuning
from torchbal.findings import Finding

_MOST_BEYOND = 0.05


@dataclass(frozen=True, eq=False)
class Smoother:
    """Each knot has a policy in `policies` (knots, m), and a row of `errors` whose length is its likely bias."""

    knots: np.ndarray
    policies: np.ndarray
    errors: np.ndarray

    @classmethod
    def fit(
        cls, ranges: DoseRanges, estimates: Sequence[Estimate], logged: Sequence[int], tuning: Tuning
    ) -> "Smoother":
        """From the estimates of the `logged` ranges. The settings are averaged by their restricted likelihood."""
        points, (low, high) = np.array(ranges.points), ranges.ends
        knots = np.unique(
            np.r_[
                points.mean(1),
                points[:, ::2].ravel(),
                np.linspace(2 * low - high, 2 * high - low, tuning.curve_knots),
                low,
                high,
            ]
        )
        knots = knots[np.r_[True, np.diff(knots) > 1e-9 * (high - low)]]
        averages = np.stack([interpolation(own, knots).mean(0) for own in points[list(logged)]])
        # Half of a distance is that in ranks, so that a skewed dose has detail where it has rows.
        line, ranks = (knots - low) / (high - low), interpolation(points.ravel(), knots).mean(0)
        place = (line + ranks.cumsum() - ranks / 2) / 2
        values, noise = np.array([each.value for each in estimates]), covariance(estimates)
        unit = np.sqrt(np.median(np.diag(noise) - noise.mean(1))) if len(values) > 1 else 0.0
        unit = unit if unit > 0 else 1e-6 * (np.abs(values).max() or 1.0)
        values, noise = (values - values.mean()) / unit, noise / unit**2 + 1e-8 * np.eye(len(values))
        trend = np.stack([np.ones_like(line), line], 1)[:, : len(values)]
        priors = [
            size**2 * _matern(np.abs(place - place[:, None]) / scale)
            for scale, size in product(tuning.curve_lengthscales, tuning.curve_sizes)
        ]
        fits = [_kriging(prior, trend, averages, noise, values) for prior in priors]
        shares = softmax([likelihood for _, likelihood in fits])
        policies = np.tensordot(shares, [own for own, _ in fits], 1)
        spread, axes = np.linalg.eigh(np.tensordot(shares, priors, 1))
        errors = unit * (np.eye(len(knots)) - policies @ averages) @ (axes * spread.clip(0) ** 0.5)
        return cls(knots, policies @ np.eye(len(points))[list(logged)], errors)

    def shares(self, doses: np.ndarray) -> np.ndarray:
        if doses.min() < self.knots[0] or doses.max() > self.knots[-1]:
            odd = doses.min() if doses.min() < self.knots[0] else doses.max()
            raise DataError(f"The dose {odd:g} lies far beyond all that were logged. Ask about doses that the log has.")
        return interpolation(doses, self.knots)


def _matern(distances: np.ndarray) -> np.ndarray:
    return (1 + 3**0.5 * distances) * np.exp(-(3**0.5) * distances)


def _kriging(
    prior: np.ndarray, trend: np.ndarray, averages: np.ndarray, noise: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, float]:
    """The weights (knots, ranges) that reproduce the trend exactly, and the restricted log-likelihood."""
    matrix, design = averages @ prior @ averages.T + noise, averages @ trend
    system = np.block([[matrix, design], [design.T, np.zeros((design.shape[1],) * 2)]])
    inverse = np.linalg.inv(system)[:, : len(values)]
    likelihood = -(np.linalg.slogdet(system)[1] + values @ inverse[: len(values)] @ values) / 2
    return np.c_[prior @ averages.T, trend] @ inverse, float(likelihood)


@dataclass(frozen=True, eq=False)
class DosePolicy:
    """A user's policy on a log of doses, as a function from a table to (n, m)."""

    policy: Any
    smoother: Smoother

    def doses(self, data: LoggedData) -> np.ndarray:
        return dose_values(self.policy, data.frame, data.treatments, data.further["dose"].cpu().numpy())

    def __call__(self, data: LoggedData) -> Tensor:
        doses = self.doses(data)
        return torch.from_numpy(doses if doses.ndim == 2 else self.smoother.shares(doses) @ self.smoother.policies)

    def as_chances(self, data: LoggedData) -> "_Chances | None":
        """A stand-in for the search for what it depends on. None if it follows the logged dose, which needs none."""
        doses = self.doses(data)
        if (
            doses.ndim == 2
            or not np.ptp(doses)
            or pd.Series(doses).rank().corr(pd.Series(data.further["dose"].cpu().numpy()).rank()) > 0.98
        ):
            return None
        return _Chances(self, float(doses.mean()), float(doses.std()))

    def finished(self, estimate: Estimate, sample: LoggedData, shares: Tensor) -> Estimate:
        """With the error of the smoothing, in the rows of a `sample` that count by their `shares`."""
        if (doses := self.doses(sample)).ndim == 2 or not shares.sum() > 0:
            return estimate
        weights, ranges = (shares / shares.sum()).cpu().numpy(), sample.schema.doses
        error = shares.new_tensor(weights @ self.smoother.shares(doses) @ self.smoother.errors) / estimate._trace.unit
        estimate = replace(
            estimate, _trace=estimate._trace.plus(VariancePart.of_square(Cause.SMOOTHING, self.smoother, error))
        )
        assert ranges is not None
        if (beyond := float(weights @ ((doses < ranges.ends[0]) | (doses > ranges.ends[1])))) <= _MOST_BEYOND:
            return estimate
        text = (
            f"Policy {estimate.title!r} gives {beyond:.0%} of the rows a dose outside the logged {ranges.ends[0]:g} to "
            f"{ranges.ends[1]:g}, so the estimate extrapolates."
        )
        return estimate._with_findings([*estimate.findings, Finding("dose_extrapolated", text, estimate.title)])


@dataclass(frozen=True, eq=False)
class _Chances:
    """Probabilities (n, 2) whose log odds are the standardized dose."""

    policy: DosePolicy
    center: float
    scale: float

    def __call__(self, data: LoggedData) -> Tensor:
        return pad(torch.from_numpy((self.policy.doses(data) - self.center) / self.scale)[:, None], (1, 0)).softmax(1)


@dataclass(frozen=True)
class _Nudged:
    """The logged dose plus a step, within the logged range."""

    name: Hashable
    step: float
    ends: tuple[float, ...]

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        return (numbers(frame, find_column(frame, self.name, "treatment")) + self.step).clip(*self.ends)


def slope_terms(data: LoggedData) -> tuple[dict[str, Any], list[float]]:
    """Policies, and the factors with which their values add up to the slope."""
    schema, labels = data.schema, data.treatments
    if schema.doses is not None:
        step = 0.25 * float(np.std(schema.doses.points))
        up, down = (_Nudged(schema.treatment, sign * step, schema.doses.ends) for sign in (1, -1))
        weights = None if data.weights is None else data.weights.cpu().numpy()
        span = float(np.average(up(data.frame) - down(data.frame), weights=weights))
        return {"a higher dose": up, "a lower dose": down}, [1 / span, -1 / span]
    kind = data.frame[find_column(data.frame, schema.treatment, "treatment")].dtype
    order: Any = list(map(plain, kind.categories)) if isinstance(kind, pd.CategoricalDtype) and kind.ordered else None
    if not any(isinstance(label, str) for label in labels):
        places = np.array(labels, dtype=float)
    elif order := order or scale_order(dict.fromkeys(map(str, labels), 1)):
        places = np.array([list(order).index(label) for label in labels], dtype=float)
    else:
        raise DataError(
            f"The treatments {show_all(labels)} have no order. Give them as numbers, or as ordered categories."
        )
    places -= places.mean()
    return {f"always:{label}": label for label in labels}, (places / (places @ places)).tolist()
