"""A value that was written where nothing was measured, such as a zero, the mean or a word for "not checked"."""

import shlex
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from torchbal.data.frames import where_first
from torchbal.data.labels import plain, show
from torchbal.data.values.tally import Tally
from torchbal.findings import Finding

_FEWEST_VALUES, _FEWEST_ROWS, _LEAST_SHARE = 20, 10, 0.03
_TIMES_THE_NEXT = 5


def _if_missing(name: Hashable, value: object) -> str:
    return f"pass --missing {shlex.quote(f'{name}={value}')} (missing= in Python)"


def filler_findings(name: Hashable, tally: Tally, at_the_ends: bool) -> list[Finding]:
    """A value that far more rows have than any other.

    A pile at either end is often a limit of the scale. It counts only `at_the_ends`, and if a gap sets it apart.
    """
    values, counts = tally.numbers, tally.counts
    if len(values) < _FEWEST_VALUES:
        return []
    top = int(counts.argmax())
    others, weights = np.delete(values, top), np.delete(counts, top)
    if counts[top] < max(_FEWEST_ROWS, _LEAST_SHARE * counts.sum(), _TIMES_THE_NEXT * weights.max()):
        return []
    inside = min(counts[:top].sum(), counts[top + 1 :].sum()) >= 0.05 * weights.sum()
    apart = np.abs(others - values[top]).min() > 0.5 * np.cov(others, fweights=weights) ** 0.5
    if not (inside or (at_the_ends and apart)):
        return []
    text = (
        f"Column {show(name)} holds {values[top]:g} in {counts[top] / counts.sum():.0%} of its rows, far more than any "
        "other value, and it is used as a measurement. If it was filled in where there is none, "
        f"{_if_missing(name, plain(values[top]))}."
    )
    return [Finding("filled_values", text, name, {"share": float(counts[top] / counts.sum())})]


def unverified_findings(name: Hashable, tally: Tally, codes: Collection) -> list[Finding]:
    """A verified column without gaps, unless one of its `codes` is already suspected of marking them."""
    if codes or tally.missing_share > 0.01:
        return []
    counts = tally.items()
    usual = max(counts, key=counts.__getitem__)
    text = (
        f"The verified column {show(name)} has next to no gaps, so {tally.present:,} rows count as "
        "verified. It must hold the confounder itself in the rows that were checked, and be blank in the others. If "
        f"{show(usual)} ({counts[usual]:,} rows) was filled in there, blank those cells. A column that only says which "
        "rows were checked cannot serve, and one that is known for all rows is a covariate."
    )
    return [Finding("all_verified", text, name, {"rows": tally.present})]


def vector_filler_findings(view: str, values: np.ndarray, rows: pd.DataFrame) -> list[Finding]:
    """One vector that many rows of a view (n, k) share, while most others have their own."""
    present = ~np.isnan(values).all(1)
    keys = pd.util.hash_array(np.array([each.tobytes() for each in values + 0.0], dtype=object))
    vectors, counts = np.unique(keys[present], return_counts=True)
    if len(counts) < _FEWEST_VALUES or (counts == 1).sum() < 0.5 * (counts.sum() - counts.max()):
        return []
    if counts.max() < max(_FEWEST_ROWS, _LEAST_SHARE * counts.sum(), _TIMES_THE_NEXT * np.sort(counts)[-2]):
        return []
    filled = keys == vectors[counts.argmax()]
    what = "the same values" if values[filled.argmax()].any() else "only zeros"
    text = (
        f"The view {show(view)} has {what} in {where_first(rows, filled)}, and they are used as measurements. If those "
        "rows have none, as with an empty text, leave them out."
    )
    return [Finding("filled_values", text, view, {"share": float(filled.mean())})]
