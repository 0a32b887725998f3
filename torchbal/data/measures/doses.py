"""A treatment that is a quantity: its knots and ranges, and policies as a dose for each row."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbal.data.frames import numbers, where_first
from torchbal.data.labels import as_number, show
from torchbal.errors import DataError

_RANGES, _KNOTS = (3, 6), (12, 48)
_LEAST_PILE = 0.1
_CHUNK_ROWS = 65_536
_NORMAL = NormalDist()


class Doses(NamedTuple):
    """The law of a logged dose. A function of the dose is given by its values at the knots, and is linear between them.

    Attributes:
        knots: Logged doses from the least to the greatest, evenly spaced in their normal scores.
        masses: Each knot's share of the rows.
        piles: The values that many rows share, such as zero. Each is a knot, as are the next values on both sides.
        cuts, means: Of a few ranges with about equal shares, which serve wherever rows are grouped by their treatment.
    """

    knots: tuple[float, ...]
    masses: tuple[float, ...]
    piles: tuple[float, ...]
    cuts: tuple[float, ...]
    means: tuple[float, ...]

    @classmethod
    def fit(cls, name: Hashable, doses: np.ndarray) -> "Doses":
        """The rules start from the end with the shorter tail, so that a negated dose gets the mirrored law."""
        doses = doses[~np.isnan(doses)]
        relative = doses / (np.abs(doses).max(initial=0) or 1)
        if len(doses) and np.power(relative - relative.mean(), 3).sum() < 0:
            return cls._from_below(name, -doses)._mirrored()
        return cls._from_below(name, doses)

    def _mirrored(self) -> "Doses":
        negated = Doses(*(tuple(0.0 - value for value in reversed(part)) for part in self))
        return negated._replace(masses=self.masses[::-1])

    @classmethod
    def _from_below(cls, name: Hashable, doses: np.ndarray) -> "Doses":
        values, counts = np.unique(doses := np.sort(doses), return_counts=True)
        if len(values) < 3:
            raise DataError(f"The dose {show(name)} has only {len(values)} values. Leave out --dose (dose= in Python).")
        if not (cuts := _cuts(values, counts)):
            raise DataError(f"Nearly all rows have the same dose in {show(name)}, so no curve can be estimated.")
        # A pile stands out from its neighbours, unlike the common values of a coarse scale.
        neighbours = np.maximum(np.r_[0, counts[:-1]], np.r_[counts[1:], 0])
        piles = np.flatnonzero((counts >= _LEAST_PILE * len(doses)) & (counts > 3 * neighbours))
        count = int(np.clip(3 * len(doses) ** (1 / 3), *_KNOTS))
        scores = _NORMAL.inv_cdf(0.5 / len(doses)) * np.linspace(1, -1, count)
        places = np.searchsorted(counts.cumsum(), [_NORMAL.cdf(score) * len(doses) for score in scores])
        knots = values[np.unique(np.r_[places, piles - 1, piles, piles + 1].clip(0, len(values) - 1))]
        masses = _masses(values, counts / len(doses), knots)
        means = [part.mean() for part in np.split(doses, np.searchsorted(doses, cuts))]
        parts: Any = knots, masses, values[piles], cuts, means
        return cls(*(tuple(map(float, part)) for part in parts))

    @property
    def labels(self) -> tuple[float, ...]:
        """The ranges' means, with as many digits as keep each in its range."""
        for digits in range(4, 17):
            labels = np.array([float(f"{mean:.{digits}g}") for mean in self.means])
            if (self.codes(labels) == np.arange(len(labels))).all():
                break
        return tuple(labels.tolist())

    @property
    def scores(self) -> np.ndarray:
        """The knots' normal scores."""
        return np.array(list(map(_NORMAL.inv_cdf, np.cumsum(self.masses) - np.array(self.masses) / 2)))

    @property
    def whole(self) -> bool:
        """Whether the doses are whole numbers."""
        return all(knot % 1 == 0 for knot in self.knots)

    @property
    def deviation(self) -> float:
        return float(np.cov(self.knots, aweights=self.masses, ddof=0) ** 0.5)

    def quantiles(self, shares: Sequence[float]) -> list[float]:
        """Distinct doses near these quantiles, rounded to what the gaps between them call for."""
        masses = np.array(self.masses)
        middles, piled = masses.cumsum() - masses / 2, np.isin(self.knots, self.piles) * masses / 2
        found = np.unique(np.interp(shares, np.c_[middles - piled, middles + piled].ravel(), np.repeat(self.knots, 2)))
        digits = -math.floor(math.log10((np.diff(found).min() if len(found) > 1 else self.deviation) / 2))
        digits = min(digits, 0) if self.whole else digits
        rounded = np.where(np.isin(found, self.piles), found, found.round(digits))
        return [
            int(each) if each % 1 == 0 else float(each)
            for each in np.unique(rounded.clip(self.knots[0], self.knots[-1]))
        ]

    def few(self, count: int) -> list[tuple[float, float, float]]:
        """About `count` knots, each with its own mass, and that of all the knots that it then stands for."""
        knots, masses = np.array(self.knots), np.array(self.masses)
        picked = np.isin(knots, self.piles)
        picked[np.linspace(0, len(knots) - 1, count).round().astype(int)] = True
        return list(zip(knots[picked], masses[picked], _masses(knots, masses, knots[picked]), strict=True))

    def codes(self, doses: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(doses), -1, np.searchsorted(self.cuts, doses))


def _cuts(values: np.ndarray, counts: np.ndarray) -> list[float]:
    """Between the distinct values. One with a range's share of the rows is a range of its own."""
    size = counts.sum()
    wanted = int(np.clip(round((size / 8) ** (1 / 3)), *_RANGES))
    alone = counts >= size / wanted
    rest, left = np.where(alone, 0, counts).cumsum(), max(2, wanted - alone.sum())
    lasts = {
        *np.searchsorted(rest, rest[-1] * np.arange(1, left) / left),
        *np.flatnonzero(alone),
        *np.flatnonzero(alone) - 1,
    }
    cuts, below = list[float](), 0
    for last in sorted(lasts - {-1, len(values) - 1}):
        # A few rows between two piles join a neighbour.
        if min((total := counts[: last + 1].sum()) - below, size - total) >= size / wanted / 4:
            cuts, below = [*cuts, float(values[last] + values[last + 1]) / 2], total
    return cuts


@dataclass(frozen=True)
class Shift:
    """The policy that adds an amount to each row's logged dose."""

    amount: float

    def __call__(self, frame: pd.DataFrame) -> "Shift":
        return self


def looks_like_dose(counts: Mapping[Any, int]) -> bool:
    """Many numbers that are fractions, or that mostly have few rows and do not simply number the arms."""
    if len(counts) <= 20 or any(isinstance(label, str) for label in counts):
        return False
    values = np.array(list(counts), dtype=float)
    return bool((values % 1).any() or (np.median(list(counts.values())) < 10 and np.ptp(values) >= len(values)))


def dose_of(given: Any) -> float:
    if (number := as_number(given)) is None or not np.isfinite(number):
        raise DataError(f"The treatment is a dose, and {show(given)} is no number.")
    return float(number)


def doses_of(given: Any, frame: pd.DataFrame, logged: np.ndarray) -> np.ndarray:
    """From a shift, a number, or a Series that is aligned with the frame."""
    if isinstance(given, Shift):
        return logged + given.amount
    if not isinstance(given, pd.Series):
        return np.full(len(frame), dose_of(given))
    doses = numbers(given.set_axis(frame.index).to_frame("policy"), "policy")
    if np.isnan(doses).any():
        raise DataError(f"The policy has no dose in {where_first(frame, np.isnan(doses))}. Give every row one.")
    return doses


def knot_shares(doses: Tensor, knots: Tensor) -> Tensor:
    """(n, knots): the shares of the two knots around each dose, or of the nearest end."""
    passed = ((doses[:, None] - knots[:-1]) / knots.diff()).clamp(0, 1)
    return pad(passed, (1, 0), value=1.0) - pad(passed, (0, 1))


def _masses(doses: np.ndarray, weights: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The doses' weights, shared among the knots."""
    parts = zip(torch.from_numpy(doses).split(_CHUNK_ROWS), torch.from_numpy(weights).split(_CHUNK_ROWS), strict=True)
    return torch.stack([own @ knot_shares(part, torch.from_numpy(knots)) for part, own in parts]).sum(0).numpy()
