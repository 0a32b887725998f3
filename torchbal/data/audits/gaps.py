"""Proxies and covariates that are empty, constant or nearly all missing, which a schema from another table hides."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchbal.data.encoding import column_values, with_numbers
from torchbal.data.frames import thinned
from torchbal.data.labels import show, show_all
from torchbal.data.missing import remembered_emptied
from torchbal.data.schema import Column, Schema
from torchbal.errors import DataError
from torchbal.findings import Finding

_MOST_ROWS, _FEWEST_ROWS = 5000, 20
_MOST_MISSING = {"covariate": 0.5, "proxy": 0.9}


def _values(frame: pd.DataFrame, schema: Schema) -> Iterator[tuple[str, Column, np.ndarray]]:
    frame = thinned(frame, _MOST_ROWS)
    for role, columns in (("proxy", schema.proxies), ("covariate", schema.covariates)):
        # A box that is ticked or blank is meant to be missing in many rows.
        for column in (
            each for each in columns if not (each.checkbox or each.verified) and each.levels[:1] != ("(other)",)
        ):
            yield role, column, column_values(frame, column, role, [])


def gap_findings(frame: pd.DataFrame, schema: Schema) -> Iterator[Finding]:
    if len(frame) < _FEWEST_ROWS:
        return
    for role, column, values in _values(with_numbers(remembered_emptied(frame, schema), schema), schema):
        share, name, seen = float(np.isnan(values).mean()), column.name, values[~np.isnan(values)]
        # A gap that the first table lacked has no indicator, and counts as the mean.
        unforeseen = role == "covariate" and not column.missing_share and share > 0.1
        # A later reading may exist only in a substudy.
        spare = column.replicate and any(
            each.replicate and each.trait == column.trait and each.missing_share < column.missing_share
            for each in schema.proxies
        )
        if (share > _MOST_MISSING[role] and not spare) or unforeseen:
            loss = "what it confounds there is not removed" if role == "covariate" else "it says little of the trait"
            text = f"The {role} {show(name)} is missing in {share:.0%} of the rows, so {loss}. Check the column."
            yield Finding("mostly_missing", text, name, {"share": share})
        elif len(seen) >= _FEWEST_ROWS and seen.min() == seen.max() and _varied(column, seen[0], len(seen)):
            text = (
                f"The {role} {show(name)} has one value in every row here, and varied where the model was fitted. If "
                "that is a placeholder, the estimate is not adjusted for it."
            )
            yield Finding("now_constant", text, name)


def _varied(column: Column, value: float, rows: int) -> bool:
    """Whether so many equal values would have been a surprise in the schema's own table."""
    return (
        column.shares[int(value)] ** rows < 1e-4 if column.shares else column.scale != 1.0 or not column.missing_share
    )


def check_not_empty(frame: pd.DataFrame, schema: Schema) -> None:
    """Refuse a new table that has nothing of a covariate, or of a trait."""
    empty = {column.name for _, column, values in _values(frame, schema) if np.isnan(values).all()}
    traits = {column.trait for column in schema.proxies if column.name not in empty}
    lost = [column.name for column in schema.covariates if column.name in empty and column.missing_share < 0.9]
    if lost := lost or [column.name for column in schema.proxies if column.trait not in traits]:
        raise DataError(
            f"This table has no values that the model knows in {show_all(lost)}, so the confounding that the model "
            "adjusts for would remain. Fill them in, or fit a model without them."
        )
