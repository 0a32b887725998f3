"""A treatment that is a quantity: the ranges that stand for its arms, and policies as a dose for each row."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchbal.data.frames import numbers, where_first
from torchbal.data.labels import as_number, show
from torchbal.errors import DataError

_FEWEST_RANGES, _MOST_RANGES, _POINTS = 3, 16, 9


class DoseRanges(NamedTuple):
    """Ranges with about equal shares of the rows. A value that many rows share, such as zero, is a range of its own."""

    cuts: tuple[float, ...]
    points: tuple[tuple[float, ...], ...]
    """For each range, the means of its doses in slices of equal shares."""
    ends: tuple[float, ...]
    """The least and the greatest dose."""

    @classmethod
    def fit(cls, name: Hashable, doses: np.ndarray) -> "DoseRanges":
        values, counts = np.unique(doses := np.sort(doses[~np.isnan(doses)]), return_counts=True)
        if len(values) < _FEWEST_RANGES:
            raise DataError(f"The dose {show(name)} has only {len(values)} values. Leave out --dose (dose= in Python).")
        wanted = int(np.clip(round((len(doses) / 2) ** (1 / 3)), _FEWEST_RANGES, _MOST_RANGES))
        piles = counts >= len(doses) / wanted
        rest, left = np.where(piles, 0, counts).cumsum(), max(2, wanted - piles.sum())
        lasts = {
            *np.searchsorted(rest, rest[-1] * np.arange(1, left) / left),
            *np.flatnonzero(piles),
            *np.flatnonzero(piles) - 1,
        }
        cuts, below = list[float](), 0
        for last in sorted(lasts - {-1, len(values) - 1}):
            # A few rows between two piles join a neighbour.
            if min((total := counts[: last + 1].sum()) - below, len(doses) - total) >= len(doses) / wanted / 4:
                cuts, below = [*cuts, float(values[last] + values[last + 1]) / 2], total
        if not cuts:
            raise DataError(f"Nearly all rows have the same dose in {show(name)}, so no curve can be estimated.")
        parts = np.split(doses, np.searchsorted(doses, cuts))
        points = (tuple(np.repeat(part, _POINTS).reshape(_POINTS, -1).mean(1).tolist()) for part in parts)
        return cls(tuple(cuts), tuple(points), (float(values[0]), float(values[-1])))

    @property
    def labels(self) -> tuple[float, ...]:
        """The ranges' means, with as many digits as keep each in its range."""
        means = np.mean(self.points, 1)
        for digits in range(4, 17):
            labels = np.array([float(f"{mean:.{digits}g}") for mean in means])
            if (self.codes(labels) == np.arange(len(means))).all():
                break
        return tuple(labels.tolist())

    def codes(self, doses: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(doses), -1, np.searchsorted(self.cuts, doses))

    def within(self, doses: np.ndarray) -> np.ndarray:
        """Each dose's distance from its range's mean, in the standard deviations of that range."""
        codes, spread = self.codes(doses), np.std(self.points, 1)
        spread[spread <= 1e-9 * np.ptp(self.ends)] = np.inf
        return ((doses - np.mean(self.points, 1)[codes]) / spread[codes]).clip(-3, 3)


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


def doses_of(given: Any, frame: pd.DataFrame, logged: np.ndarray) -> np.ndarray:
    """From a shift, a number, or a Series that is aligned with the frame."""
    if isinstance(given, Shift):
        return logged + given.amount
    if not isinstance(given, pd.Series):
        if (number := as_number(given)) is None or not np.isfinite(number):
            raise DataError(f"The treatment is a dose, and {show(given)} is no number.")
        return np.full(len(frame), float(number))
    doses = numbers(given.set_axis(frame.index).to_frame("policy"), "policy")
    if np.isnan(doses).any():
        raise DataError(f"The policy has no dose in {where_first(frame, np.isnan(doses))}. Give every row one.")
    return doses


def interpolation(doses: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """(n, knots): the shares of the two knots around each dose, or of the nearest end."""
    upper = np.searchsorted(knots, doses).clip(1, len(knots) - 1)
    share = ((doses - knots[upper - 1]) / np.diff(knots)[upper - 1]).clip(0, 1)
    matrix = np.zeros((len(doses), len(knots)))
    matrix[np.arange(len(doses)), upper], matrix[np.arange(len(doses)), upper - 1] = share, 1 - share
    return matrix
