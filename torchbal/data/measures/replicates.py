"""Repeated readings of one trait, which share their loading and their noise."""

from collections.abc import Hashable, Sequence
from itertools import combinations

import numpy as np

from torchbal.data.labels import show, show_all
from torchbal.errors import DataError
from torchbal.findings import Finding

_FEWEST_PAIRS = 10
_MOST_UNEQUAL = 1.5
"""The largest ratio of two readings' variances that passes without a warning."""


def check_readings(trait: str, names: Sequence[Hashable], readings: np.ndarray) -> None:
    """Refuse readings (n, k) that cannot show their noise."""
    subject = f"The replicates of {show(trait)}"
    if len(names) < 2:
        raise DataError(f"{subject} need two or more columns with values that vary, and have only {show_all(names)}.")
    if len(np.unique(readings[~np.isnan(readings)])) < 3:
        raise DataError(f"{subject} have only two values, and replicates must be quantities. Give them as --proxies.")
    if (pairs := int(((~np.isnan(readings)).sum(1) > 1).sum())) < _FEWEST_PAIRS:
        raise DataError(
            f"{subject} show their noise only in rows that have two readings. There are {pairs} such rows, and it "
            f"takes {_FEWEST_PAIRS}. Add some, or give one reading as a proxy with its --reliability (reliability= in "
            "Python)."
        )
    if noise_variance(readings) < 1e-12 * np.nanvar(readings):
        raise DataError(
            f"{subject}, {show_all(names)}, are copies of each other, so they say nothing of their noise. Give "
            "readings that were taken separately."
        )


def noise_variance(readings: np.ndarray) -> float:
    """Half the variance of the difference between two readings (n, k) of a row, pooled over all pairs of columns."""
    pairs = (first - second for first, second in combinations(readings.T, 2))
    differences = [own for each in pairs if len(own := each[~np.isnan(each)]) > 1]
    squares = sum(np.square(own - own.mean()).sum() for own in differences)
    return float(squares / max(1, sum(len(own) - 1 for own in differences)) / 2)


def reliability_of(readings: np.ndarray) -> float:
    """The share of one reading's variance that is not noise. That variance is taken from the fullest column."""
    return max(0.0, 1 - noise_variance(readings) / float(np.nanvar(readings[:, np.isnan(readings).sum(0).argmin()])))


def unequal_readings(names: Sequence[Hashable], readings: np.ndarray) -> list[Finding]:
    """A warning for each reading whose spread clearly differs from that of the fullest one.

    Rows may have been read again because of their first reading. So a later one's variance is inferred for all rows,
    from its regression on the first.
    """
    fullest, found = int(np.isnan(readings).sum(0).argmin()), []
    for name, later in zip(names, readings.T, strict=True):
        both = ~np.isnan(later + (first := readings[:, fullest]))
        if name == names[fullest] or both.sum() < _FEWEST_PAIRS or not first[both].var() > 0:
            continue
        slope = np.cov(first[both], later[both], ddof=0)[0, 1] / first[both].var()
        left = (later[both] - slope * first[both]).var()
        ratio = slope**2 + left / np.nanvar(first)
        error = np.sqrt((4 * slope**2 * left / first[both].var() + 2 * (left / np.nanvar(first)) ** 2) / both.sum())
        if slope < -3 * np.sqrt(left / first[both].var() / both.sum()):
            fault = "falls as the other rises"
        elif abs(np.log(max(ratio, 1e-300))) > max(np.log(_MOST_UNEQUAL), 4 * error / max(ratio, 1e-300)):
            fault = f"has {np.sqrt(ratio):.2g} times its standard deviation"
        else:
            continue
        text = (
            f"{show(name)} is taken as a replicate of {show(names[fullest])}, with the same units and noise, but "
            f"{fault}. Convert it to the same units. If it is another kind of measure, give both as --proxies."
        )
        found.append(Finding("unequal_replicates", text, name))
    return found
