"""Comparisons that the terminal and the report both show."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from torchbal.data.schema import Schema, settings_of
from torchbal.errors import DataError
from torchbal.estimators.results.estimate import Estimate


def risk_ratios(pairs: Iterable[tuple[Estimate, Estimate]]) -> list[Estimate]:
    """The ratio of each pair of risks. There is none for other outcomes, or where the second has no events."""
    return [top / bottom for top, bottom in pairs if bottom._event is not None and bottom.value > 0]


def corrected(p_values: Sequence[float], correction: str | None) -> list[float]:
    """By Holm's method, or by Benjamini and Hochberg's for the false discovery rate. Missing ones stay out."""
    if correction not in (None, "holm", "fdr"):
        raise DataError(f"The correction must be 'holm', 'fdr' or None, not {correction!r}.")
    values = np.array(p_values, dtype=float)
    order = values.argsort()[: (count := int(np.isfinite(values).sum()))]
    if correction == "holm":
        values[order] = np.maximum.accumulate(values[order] * np.arange(count, 0, -1))
    elif correction == "fdr":
        values[order] = np.minimum.accumulate((values[order] * count / np.arange(1, count + 1))[::-1])[::-1]
    return values.clip(max=1).tolist()


def p_text(value: float) -> str:
    return "" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.{3 if value < 0.1 else 2}f}"


def tipping_point(table: pd.DataFrame, null: float = 0.0) -> str:
    """A sentence on a table of `PolicyEvaluator.reliabilities`."""
    table = table.dropna().sort_index()
    if len(table) < 2:
        return "Too few of these reliabilities fit the log to show a range."
    grid = np.linspace(table.index[0], table.index[-1], 101)
    low, high = (np.interp(grid, table.index, table[end]) for end in ("low", "high"))
    verdicts = np.where(low > null, "above", np.where(high < null, "below", "around"))
    changes = [f"{verdicts[at]} it from {grid[at]:.2f}" for at in np.flatnonzero(verdicts[1:] != verdicts[:-1]) + 1]
    start = f"The interval lies {verdicts[0]} {null:g}"
    if not changes:
        return f"{start} at every reliability from {grid[0]:g} to {grid[-1]:g}."
    return f"{start} at a reliability of {grid[0]:g}, and {', and '.join(changes)}."


def horizon_text(schema: Schema) -> str:
    """What follows the name of a censored time."""
    horizon = settings_of(schema).get("horizon")
    return "" if horizon is None else f" up to {horizon:,g}"


def outcome_text(schema: Schema) -> str:
    """What the mean is of. With competing events that is not the column's own time."""
    return f"{schema.outcome} lost to {cause_text(schema)}" if schema.competing else str(schema.outcome)


def cause_text(schema: Schema) -> str:
    """The event of interest among competing ones, such as "status=2"."""
    return f"{schema.design['event']}={settings_of(schema)['cause']}"
