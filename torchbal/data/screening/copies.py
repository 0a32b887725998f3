"""Measures that should have noise of their own, and repeat another in some or all rows."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from torchbal.data.frames import numbers, thinned, where_first
from torchbal.data.labels import show
from torchbal.errors import DataError
from torchbal.findings import Finding

_MOST_ROWS, _FEWEST_ROWS, _LEAST_SHARE = 5000, 10, 0.03
_TIMES_CHANCE = 5


def copy_findings(rows: pd.DataFrame, measures: Sequence[Hashable], others: Sequence[Hashable]) -> Iterator[Finding]:
    """For each of the `measures` that equals one of the `others` far more often than it differs from it slightly."""
    if not measures:
        return
    rows = thinned(rows, _MOST_ROWS)
    columns = {name: numbers(rows, name) for name in others}
    for place, name in enumerate(measures):
        for other in (each for each in columns if each not in measures[: place + 1]):
            differences = columns[name] - columns[other]
            equal, known = differences == 0, differences[~np.isnan(differences)]
            if equal.sum() < max(_FEWEST_ROWS, _LEAST_SHARE * len(known)) or len(np.unique(columns[name][equal])) < 5:
                continue
            # Rounded readings often agree, and then they as often differ by a step or two.
            sizes, counts = np.unique(np.abs(known[known != 0]).round(9), return_counts=True)
            if len(sizes) in (1, 2) or equal.sum() < _TIMES_CHANCE * counts.max(initial=0):
                continue
            text = (
                f"Column {show(other)} equals {show(name)} in {equal.sum() / len(known):.0%} of the rows that have "
                "both, far more than chance allows. A copy hides the noise, so too little is corrected. Leave a cell "
                "blank where nothing was measured separately."
            )
            yield Finding("copied_values", text, other, {"share": float(equal.sum() / len(known))})


def view_copy_findings(views: Mapping[str, np.ndarray], rows: pd.DataFrame) -> Iterator[Finding]:
    """For two views (n, k) that share whole rows or whole columns. If that is all they hold, they are refused."""
    for (first, values), (second, others) in combinations(views.items(), 2):
        subject = f"The views {show(first)} and {show(second)}"
        harm = "Views must have separate noise, and copies leave the confounding in place."
        shared = len(_varied_columns(values) & _varied_columns(others))
        equal = np.zeros(len(values), dtype=bool)
        if values.shape == others.shape:
            equal = (values == others).all(1)
            # Coarse views agree by chance, and then only on their few common vectors.
            equal &= len(np.unique(values[equal], axis=0)) >= max(_FEWEST_ROWS, 0.5 * equal.sum())
            near = ((values != others).sum(1) == 1).sum()
            equal &= equal.sum() >= max(_LEAST_SHARE * len(values), _TIMES_CHANCE * near * (values.shape[1] > 1))
        if shared >= min(values.shape[1], others.shape[1]):
            raise DataError(f"{subject} are copies of each other. {harm} Give a second view that was measured apart.")
        if equal.any():
            text = f"{subject} are copies in {where_first(rows, equal)}. {harm} Leave out those rows."
            yield Finding("copied_values", text, second, {"share": float(equal.mean())})
        elif shared:
            yield Finding(
                "copied_values", f"{subject} have {shared:,} columns that are copies. {harm} Keep each in one.", second
            )


def _varied_columns(values: np.ndarray) -> set[bytes]:
    """Sparse columns, such as the pixels at an image's edge, may be equal by chance."""
    filled = np.nan_to_num(values)
    return {column.tobytes() for column in filled.T[(filled != np.median(filled, axis=0)).mean(0) > 0.2]}
