"""Whole numbers that name places or sites, and measure nothing."""

import re
import shlex
from collections.abc import Hashable

import numpy as np

from torchbal.data.labels import show
from torchbal.data.limits import MAX_CATEGORIES
from torchbal.data.values.tally import Tally
from torchbal.findings import Finding

_PLACES = (
    "zip|zipcode|postcode|postal|plz|fips|tract|site|cent(er|re)|clinic|hospital|ward|practice|facility|school|store"
    "|branch|office|region|state|province|county|district|municipality|city|town|village|country|location|psu|stratum"
)
_NAME = re.compile(rf"(^| )(({_PLACES}) ?(no|nr|num|number|id|code)?|code|id)( ?\d+)?$")
# As in visits_to_clinic, days_in_hospital and n_store.
_AMOUNT = re.compile(
    r"^(n|no|nr|num|number|count|total) |\b(visits|stays|days|nights|weeks|months|years|hours|minutes|times|trips|"
    r"claims|calls|orders|spend|spent|spending|costs?|distance|km|miles|per) "
)
_FEWEST_LEVELS = 8


def are_codes(tally: Tally) -> bool:
    """Whether the values are large numbers on no common grid, each shared by several rows."""
    values, count = tally.numbers, tally.distinct
    if not tally.whole or values[0] < 100 or values[-1] >= 2**53 or count > MAX_CATEGORIES:
        return False
    steps, repeats = np.diff(values).astype(np.int64), tally.present / count
    mean_step = steps.sum() / np.gcd.reduce(steps) / count
    if count <= 20 and repeats >= 10 and mean_step > 25:
        return True
    # Amounts differ in length, pile up on round numbers and leave many values to one row.
    alike = len(str(int(values[-1]))) - len(str(int(values[0]))) <= 1 and values[-1] >= 1000
    rounded = np.average(np.isin(values % 10, (0, 5, 9)), weights=tally.counts) > 0.7
    shared = repeats >= 4 and (tally.counts == 1).mean() < 0.3
    return bool(count >= _FEWEST_LEVELS and mean_step > 10 and alike and shared and not rounded)


def place_warnings(name: Hashable, tally: Tally, values: np.ndarray, outcomes: np.ndarray) -> list[Finding]:
    """Warn about a column that is used as a quantity, if its name or the outcome says that it holds codes."""
    words = re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))).casefold().strip()
    if not tally.whole or tally.distinct < 3 or tally.numbers[0] < 0:
        return []
    is_graded = _is_graded(tally)
    # Codes may be numbered by size, but only a count also thins out into a tail with gaps.
    upper = tally.numbers[tally.distinct // 2 :]
    if is_graded and tally.numbers[0] <= 1 and np.ptp(upper) > 1.5 * len(upper) and 1 in tally.counts[-3:]:
        return []
    if _NAME.search(words) and not _AMOUNT.search(words):
        reason = "its name suggests codes"
    elif is_graded:
        return []
    elif _FEWEST_LEVELS <= tally.distinct <= min(tally.present / 4, MAX_CATEGORIES) and _jumps(values, outcomes):
        reason = "the mean outcome jumps from each value to the next, as it does between codes"
    else:
        return []
    return [
        Finding(
            "codes_as_quantity",
            f"Column {show(name)} is used as a quantity, but {reason}. If its {tally.distinct:,} values name places or "
            f"other categories, pass --type {shlex.quote(f'{name}=categorical')} (types= in Python). "
            "If it is a quantity, declare it continuous.",
            name,
        )
    ]


def _is_graded(tally: Tally) -> bool:
    """Whether neighbouring values are about equally common, and distant ones are not, as with a count or an age."""
    sizes = np.log(tally.counts)
    # Von Neumann's ratio, which is near 2 if the sizes are in no order.
    return tally.distinct >= _FEWEST_LEVELS and bool(np.square(np.diff(sizes)).mean() < sizes.var())


def _jumps(values: np.ndarray, outcomes: np.ndarray) -> bool:
    """Whether the outcome's means at neighbouring values differ by more than noise and a smooth trend explain."""
    from scipy.special import chdtrc

    known = ~np.isnan(values + outcomes)
    levels, codes, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    if len(levels) < _FEWEST_LEVELS or known.sum() <= len(levels) or not (unit := np.abs(outcomes[known]).max()):
        return False
    outcomes = outcomes[known] / unit
    means = np.bincount(codes, outcomes) / counts
    noise = np.square(outcomes - means[codes]).sum() / (len(outcomes) - len(levels))
    if noise < 1e-20:
        return False
    trend = np.polynomial.Polynomial.fit(levels, means, 3, w=np.sqrt(counts))(levels)
    misfit = (counts * np.square(means - trend)).sum() / noise
    # One step or bend also defeats the cubic, but leaves most means on the line between their neighbours.
    share = np.diff(levels)[:-1] / (levels[2:] - levels[:-2])
    off_line = means[1:-1] - (1 - share) * means[:-2] - share * means[2:]
    variance = noise * (1 / counts[1:-1] + (1 - share) ** 2 / counts[:-2] + share**2 / counts[2:])
    usual = 0.455  # The median of a squared standard normal.
    is_rough = np.median(off_line**2 / variance) > usual * (1 + 8 / np.sqrt(len(levels)))
    return bool(is_rough and chdtrc(len(levels) - 4, misfit) < 1e-5)
