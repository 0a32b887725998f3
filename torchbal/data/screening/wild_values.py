"""A few values of a covariate that lie far beyond all others, as a slip of the hand or of the unit leaves them."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from torchbal.data.frames import numbers, where_first
from torchbal.data.labels import show
from torchbal.data.values.tally import Tally
from torchbal.findings import Finding

_MOST_WILD, _FEWEST_ROWS, _FAR = 3, 50, 6.0


def tame_limits(tally: Tally) -> tuple[float, ...]:
    """The range of the other values, or nothing if no value is wild. A long tail has no such gap in it."""
    values, counts = tally.numbers, tally.counts
    if counts.sum() < _FEWEST_ROWS or len(values) < 10:
        return ()
    distances = np.abs(values - values[np.searchsorted(counts.cumsum(), counts.sum() / 2)])
    order = np.argsort(-distances)
    for wild in range(_MOST_WILD, 0, -1):
        if counts[order[:wild]].sum() <= _MOST_WILD and distances[order[wild - 1]] > _FAR * distances[order[wild]]:
            return float(values[order[wild:]].min()), float(values[order[wild:]].max())
    return ()


def wild_finding(name: Hashable, tally: Tally, limits: tuple[float, ...], rows: pd.DataFrame) -> Finding:
    wild, values = tally.numbers[(tally.numbers < limits[0]) | (tally.numbers > limits[1])], numbers(rows, name)
    place = f" in {where_first(rows, found)}" if (found := np.isin(values, wild)).any() else ""
    text = (
        f"Column {show(name)} holds {', '.join(f'{each:g}' for each in wild)}{place}, and its other values lie from "
        f"{limits[0]:g} to {limits[1]:g}. It counts as the nearest of those. If it is a slip, correct it."
    )
    return Finding("wild_value", text, name)
