"""Estimates along a dose, a time or a share, with a band that holds for all of them at once."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
import pandas as pd

from torchbal.errors import DataError
from torchbal.estimators.results.estimate import Estimate

_SIMULATIONS = 20_000


def covariance(estimates: Sequence[Estimate]) -> np.ndarray:
    return np.array([[first._trace.covariance(second._trace) for second in estimates] for first in estimates])


class Curve(dict[float, Estimate]):
    """A dictionary from points to their estimates. Two curves at the same points can be subtracted.

    Args:
        estimates: By their points.
    """

    def __init__(self, estimates: Mapping[float, Estimate] | Iterable[tuple[float, Estimate]] = ()) -> None:
        super().__init__(estimates)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row per point: the `value`, `stderr`, the interval `low` to `high`, and whether it `extrapolates`.

        `band_low` and `band_high` hold the whole curve at once with the chance `level`.
        """
        estimates, point_level = list(self.values()), self._pointwise_level(level)
        flagged = [
            any(own.code in ("poor_overlap", "dose_extrapolated") for own in each.findings) for each in estimates
        ]
        rows = [(each.value, each.stderr, *each.interval(level), *each.interval(point_level)) for each in estimates]
        columns = ["value", "stderr", "low", "high", "band_low", "band_high"]
        return pd.DataFrame(rows, pd.Index(list(self), name="at"), columns).assign(extrapolates=flagged)

    def _pointwise_level(self, level: float) -> float:
        """From the largest standardized error, in normal draws with the estimates' correlations."""
        matrix = covariance(list(self.values()))
        scales = np.sqrt(matrix.diagonal().clip(1e-300))
        values, vectors = np.linalg.eigh(matrix / scales / scales[:, None])
        draws = np.random.default_rng(0).normal(size=(_SIMULATIONS, len(self))) @ (vectors * values.clip(0) ** 0.5).T
        return max(level, 2 * NormalDist().cdf(float(np.quantile(np.abs(draws).max(1), level))) - 1)

    def __sub__(self, other: "Curve") -> "Curve":
        if not isinstance(other, Curve) or list(other) != list(self):
            raise DataError("Only curves at the same points can be subtracted.")
        return Curve({at: each - other[at] for at, each in self.items()})

    def _monotone(self, rising: bool) -> "Curve":
        """Shares from 0 to 1 that never turn back. Each is midway between the nearest such curves above and below."""
        order = sorted(self, reverse=not rising)
        values = np.array([self[at].value for at in order]).clip(0, 1)
        values = (np.maximum.accumulate(values) + np.minimum.accumulate(values[::-1])[::-1]) / 2
        own = dict(zip(order, values.tolist(), strict=True))
        return Curve({at: replace(each, value=own[at], _limits=(0.0, 1.0)) for at, each in self.items()})


@dataclass(frozen=True, eq=False)
class Heterogeneity:
    """Whether an effect differs between rows, in a way that can be told before the treatment.

    Attributes:
        p_value: Of the test that it goes with none of the traits and covariates.
        gains: By the share that is treated, how much better it is to pick the rows with the largest predicted effects
            than to pick at random. One half of the rows predicts, and the other half judges.
    """

    p_value: float
    gains: Curve
