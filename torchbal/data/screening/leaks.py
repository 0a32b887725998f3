"""Columns that repeat the outcome or its event, in other numbers or in words."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from torchbal.data.frames import distinct, find_column, is_numeric, numbers, thinned
from torchbal.data.labels import MISSING, show, spells
from torchbal.data.schema import Schema
from torchbal.data.times.events import CENSORED, EVENT, event_codes
from torchbal.errors import DataError
from torchbal.findings import Finding

HIDES_EFFECT = "and adjusting for it would hide any effect"

_MOST_ROWS, _FEWEST_ROWS, _FEWEST_IN_GROUP = 5000, 30, 10
_MOST_TURNS, _MOST_CLASSES = 2, 10


def leaks(rows: pd.DataFrame, schema: Schema, names: Sequence[Hashable]) -> dict[Hashable, str]:
    """Those of the named columns that give the outcome away, each with the words that say how."""
    if not names:
        return {}
    rows = thinned(rows, _MOST_ROWS)
    outcome, classes = numbers(rows, find_column(rows, schema.outcome, "outcome")), {}
    if "event" in schema.design:
        codes = event_codes(rows, event := find_column(rows, schema.design["event"], "event"), schema)
        flags = [codes != CENSORED, codes == EVENT] if schema.competing else [codes != CENSORED]
        classes[f"the event {show(event)}"] = [np.where(np.isnan(outcome), np.nan, flag) for flag in flags]
    elif len(np.unique(outcome[~np.isnan(outcome)])) == 2:
        classes[f"the outcome {show(schema.outcome)}"] = [outcome]
    found, verified = {}, {column.name for column in schema.proxies if column.verified}
    for name in names:
        values = rows[name].to_numpy(dtype=float, na_value=np.nan) if is_numeric(rows[name]) else None
        if (
            values is not None
            and _transforms(values, outcome)
            and not (name in verified and _in_a_trough(values, outcome))
        ):
            found[name] = f"is a transform of the outcome {show(schema.outcome)}"
            continue
        for subject, flags in classes.items():
            if any(_gives_away(rows[name], flag) for flag in flags):
                found[name] = f"repeats {subject}"
    return found


def leak_findings(rows: pd.DataFrame, schema: Schema, names: Sequence[Hashable]) -> Iterator[Finding]:
    for name, how in leaks(rows, schema, names).items():
        yield Finding("outcome_copy", f"Column {show(name)} {how}, {HIDES_EFFECT}. Leave it out.", name)


def _gives_away(column: pd.Series, flag: np.ndarray) -> bool:
    """Whether a column's few labels, or its gaps, tell the two values of a flag apart in nearly every row."""
    known = ~np.isnan(flag)
    high = flag[known] == np.nanmax(flag, initial=-np.inf)
    if (fewer := min(high.sum(), (~high).sum())) < _FEWEST_IN_GROUP or known.sum() < _FEWEST_ROWS:
        return False
    try:
        codes, cells = pd.factorize(column) if is_numeric(column) else distinct(column)
    except DataError:  # Reading the column reports its nested values.
        return False
    gaps = (codes < 0) if is_numeric(column) else np.array([spells(cell, MISSING) for cell in cells])[codes]
    # A date of death is given only for the dead.
    labels = np.where(gaps, 0, codes + 1 if len(cells) <= _MOST_CLASSES + 1 else 1)[known]
    counts = np.bincount(labels)
    highs = np.bincount(labels, high, len(counts))
    return bool(np.minimum(highs, counts - highs).sum() <= 0.02 * fewer)


def _transforms(values: np.ndarray, outcome: np.ndarray) -> bool:
    """Whether one column is a function of the other that turns at most twice, up to the ties that rounding makes."""
    known = np.isfinite(values + outcome)
    values, outcome = values[known], outcome[known]
    # A few rows rule out nearly every column.
    if min(_path(sign * values[:200], outcome[:200])[2] for sign in (1, -1)) > _MOST_TURNS:
        return False
    if len(values) < _FEWEST_ROWS or min(_others(values), _others(outcome)) < _FEWEST_IN_GROUP:
        return False
    for sign in (1, -1):
        rises, steps, turns = _path(sign * values, outcome)
        # Two coarse columns may be in order because one implies the other, as a complication implies a visit.
        is_function = not steps[rises == 0].any() or not rises[steps == 0].any()
        fine = min(len(np.unique(values)), len(np.unique(outcome))) > 2 * _FEWEST_IN_GROUP
        # A covariate that puts the outcomes in groups far apart is no cut through them.
        apart = (
            np.count_nonzero(steps) < _FEWEST_IN_GROUP < len(np.unique(outcome))
            and rises[steps != 0].min() > 0.2 * outcome.std()
        )
        if not apart and ((not turns and (is_function or fine)) or (turns <= _MOST_TURNS and fine)):
            return True
    return False


def _in_a_trough(values: np.ndarray, outcome: np.ndarray) -> bool:
    """Whether a few classes part where outcomes are scarce. In few rows, a strong confounder may part them cleanly."""
    known = np.isfinite(values + outcome)
    rises, steps, _ = _path(values[known], outcome[known])
    around = [rises[max(at - 3, 0) : at + 4].mean() for at in np.flatnonzero(steps)[:_MOST_CLASSES]]
    return len(around) < _MOST_CLASSES and bool(min(around) > 3 * np.median(rises) > 0)


def _path(values: np.ndarray, outcome: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """From the lowest outcome up: the steps of the outcome and of the values, and how often the values turn."""
    order = np.lexsort((values, outcome))
    steps = np.diff(values[order])
    return np.diff(outcome[order]), steps, np.count_nonzero(np.diff(np.sign(steps[steps != 0])))


def _others(values: np.ndarray) -> int:
    """How many rows differ from the commonest value."""
    return len(values) - int(np.unique(values, return_counts=True)[1].max())
