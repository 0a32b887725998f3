"""A few values that lie far beyond all others, as a slip of the hand or of the unit leaves them."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from torchbal.data.frames import numbers, where_first
from torchbal.data.labels import show
from torchbal.data.values.tally import Tally
from torchbal.findings import Finding

_MOST_WILD, _FEWEST_ROWS, _FAR = 3, 50, 6.0
_MOST_NAMED_SHARE = 0.02


def tame_limits(tally: Tally, most: int = _MOST_WILD) -> tuple[float, ...]:
    """The range of the other values, if up to `most` rows are wild, or else nothing. A long tail has no such gap."""
    values, counts = tally.numbers, tally.counts
    if counts.sum() < _FEWEST_ROWS or len(values) < 10:
        return ()
    distances = np.abs(values - values[np.searchsorted(counts.cumsum(), counts.sum() / 2)])
    # The values are sorted, so the farthest lie at the two ends.
    ends = np.unique(np.r_[: min(most + 1, len(values)), max(len(values) - most - 1, 0) : len(values)])
    order = ends[np.argsort(-distances[ends])][: min(most + 1, len(values) - 6)]
    gaps = (counts[order].cumsum()[:-1] <= most) & (distances[order[:-1]] > _FAR * distances[order[1:]])
    if not gaps.any():
        return ()
    tame = np.delete(values, order[: np.flatnonzero(gaps)[-1] + 1])
    return float(tame[0]), float(tame[-1])


def wild_findings(name: Hashable, tally: Tally, rows: pd.DataFrame, view: np.ndarray | None = None) -> list[Finding]:
    """For a column, or for all the values (n, k) of a `view`, that is used as it stands."""
    if not (limits := tame_limits(tally, max(_MOST_WILD, int(_MOST_NAMED_SHARE * tally.counts.sum())))):
        return []
    return [wild_finding(name, tally, limits, rows, "It is used as it stands, and may decide the answer", view)]


def wild_finding(
    name: Hashable,
    tally: Tally,
    limits: tuple[float, ...],
    rows: pd.DataFrame,
    use: str = "It counts as the nearest of those",
    view: np.ndarray | None = None,
) -> Finding:
    wild = tally.numbers[(tally.numbers < limits[0]) | (tally.numbers > limits[1])]
    found = np.isin(numbers(rows, name), wild) if view is None else np.isin(view, wild).any(1)
    listed = ", ".join(f"{each:g}" for each in wild[:_MOST_WILD]) + " and the like" * (len(wild) > _MOST_WILD)
    text = (
        f"{'Column' if view is None else 'The view'} {show(name)} holds {listed}"
        f"{f' in {where_first(rows, found)}' if found.any() else ''}, and its other values lie from {limits[0]:g} to "
        f"{limits[1]:g}. {use}. If it is a slip, correct it."
    )
    return Finding("wild_value", text, name)
