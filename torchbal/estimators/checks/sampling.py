"""Warnings about how the rows were sampled: nothing to adjust for, few clusters, or rows that repeat."""

import math
import re
import shlex
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from torchbal.data import LoggedData
from torchbal.data.frames import find_column
from torchbal.data.labels import show
from torchbal.errors import DataError
from torchbal.findings import Finding

_FEWEST_CLUSTERS = 20
_MOST_ROWS = 50_000
_FEWEST_REPEATS = 10
_COUNT_NAME = re.compile(r"(?i)(^|[^a-z])(n|num|number|counts?|cnt|freq|frequency|fweight|fw)([^a-z]|$)")


def check_clusters(table: LoggedData) -> None:
    if table.clusters is not None and bool((table.clusters == table.clusters[0]).all()):
        raise DataError(
            f"The cluster column {show(table.schema.cluster)} has one value, and an error needs several clusters. "
            "Name the column that tells them apart, or leave it out."
        )


def sampling_findings(table: LoggedData) -> Iterator[Finding]:
    schema = table.schema
    if not (schema.proxies or schema.covariates or schema.propensity is not None):
        yield (
            Finding(
                "no_adjustment",
                "No proxies or covariates were named, so nothing is adjusted for. That is right only if the "
                "treatment was assigned at random.",
            )
        )
    if "counts" not in schema.design and _weights_look_like_counts(table):
        text = (
            f"The weights in {show(schema.weights)} look like counts. As sampling weights they make each row one unit, "
            f"so the interval is too wide if it stands for many: pass --counts {shlex.quote(str(schema.weights))} in "
            "their place (counts= in Python)."
        )
        yield Finding("weights_as_counts", text, schema.weights)
    if table.clusters is None:
        yield from () if "counts" in schema.design else _repeat_warnings(table)
        return
    counted = table.clusters if table.weights is None else table.clusters[table.weights > 0]
    if (count := len(counted.unique())) < _FEWEST_CLUSTERS:
        yield (
            Finding(
                "few_clusters",
                f"Column {show(table.schema.cluster)} has only {count} clusters. With fewer than {_FEWEST_CLUSTERS}, "
                "the standard error is itself uncertain, and the interval may be too narrow.",
                figures={"clusters": count},
            )
        )


def _weights_look_like_counts(table: LoggedData) -> bool:
    """Whole numbers under a name that says so, or on rows that each list another cell of a few discrete columns."""
    weights, schema = table.weights, table.schema
    if weights is None or schema.weights is None or (weights % 1).any() or weights.max() < 2:
        return False
    if _COUNT_NAME.search(str(schema.weights)):
        return True
    names = [schema.treatment, schema.outcome, *(column.name for column in schema.proxies + schema.covariates)]
    cells = table.frame[[find_column(table.frame, name, "in use") for name in names]].iloc[:_MOST_ROWS]
    return 4 * len(cells) > math.prod(cells.nunique().tolist()) and not cells.duplicated().any()


def _repeat_warnings(table: LoggedData) -> Iterator[Finding]:
    kind = "proxies" if table.schema.proxies else "covariates"
    values = getattr(table, kind)[:_MOST_ROWS].cpu().numpy()
    rows = np.flatnonzero(2 * np.isnan(values).sum(1) < values.shape[1])
    cells = pd.util.hash_array(values[rows].ravel() + 0.0).reshape(len(rows), values.shape[1])
    cells = cells * (2 * pd.util.hash_array(np.arange(values.shape[1])) + 1)
    _, first, patterns, counts = np.unique(cells.sum(1), return_index=True, return_inverse=True, return_counts=True)
    if len(rows) - len(counts) < _FEWEST_REPEATS:
        return
    excess = _beyond_chance(cells[first], counts)
    column = _likely_column(table, rows, patterns, excess)
    if column is not None:
        yield (
            Finding(
                "repeated_rows",
                f"Rows that share a value of {show(column)} repeat the same {kind}, far more often than chance "
                "allows. If they are not independent, the interval is too narrow: pass --cluster "
                f"{shlex.quote(str(column))} (cluster= in Python).",
                column,
            )
        )
    elif excess and kind == "proxies":
        yield (
            Finding(
                "repeated_rows",
                f"{len(rows) - len(counts):,} rows repeat the proxies of another, far more than chance allows. If "
                "they are not independent, the interval is too narrow: name what they share with --cluster (cluster= "
                "in Python).",
            )
        )


def _beyond_chance(cells: np.ndarray, counts: np.ndarray) -> bool:
    """A pattern that is likely enough to recur by chance has neighbours, which differ from it in one column."""
    totals, alone = cells.sum(1), np.ones(len(cells), dtype=bool)
    for column in cells.T:
        alone &= ~pd.Index(totals - column).duplicated(keep=False)
    repeated = counts[alone & (counts > 1)]
    least = 0.05 if alone.mean() > 0.9 else 0.4
    return len(repeated) >= _FEWEST_REPEATS and repeated.sum() > least * counts[alone].sum()


def _pairs(codes: np.ndarray) -> float:
    counts = np.unique(codes, return_counts=True)[1]
    return float(counts @ (counts - 1)) / 2


def _likely_column(table: LoggedData, rows: np.ndarray, patterns: np.ndarray, excess: bool) -> Hashable | None:
    """The column without a role within whose values the most pairs of rows agree."""
    schema, chance, found = table.schema, _pairs(patterns) / _pairs(np.zeros_like(patterns)), {}
    used = {schema.treatment, schema.outcome, *schema.design.values()}
    used |= {column.name for column in schema.proxies + schema.covariates}
    for name, column in table.frame.iloc[rows].items():
        try:
            codes, levels = (None, ()) if name in used else pd.factorize(column)
        except (TypeError, NotImplementedError):
            continue
        if (
            codes is None
            or (column.dtype.kind == "f" and (column.dropna() % 1).any())
            or not _FEWEST_REPEATS <= len(levels) < len(rows)
        ):
            continue
        cells = (codes.astype(np.int64) * len(rows) + patterns)[codes >= 0]
        within, agreeing = _pairs(codes[codes >= 0]), _pairs(cells)
        # A total of the proxies, or another function of them, agrees too, and says nothing of who the rows are.
        derived = len(np.unique(cells)) == len(np.unique(patterns[codes >= 0]))
        # An amount agrees through its pile of zeros, and an identifier through many of its values.
        repeats = np.unique(cells, return_counts=True)[1]
        spread = (repeats > 1).sum() >= _FEWEST_REPEATS and repeats.max() * (repeats.max() - 1) < agreeing
        if spread and agreeing > max(0.5, 2 * chance) * within and (excess or not derived):
            found[name] = agreeing / within, agreeing
    return max(found, key=found.__getitem__, default=None)
