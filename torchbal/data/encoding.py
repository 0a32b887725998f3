"""Turn the proxies and covariates of a table into tensors, as a schema says."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbal.data.frames import as_frame, distinct, find_column, numbers, where_first
from torchbal.data.inference import DECLARE
from torchbal.data.labels import MISSING, Lookup, loose, show, show_all, spells
from torchbal.data.schema import Column, Schema
from torchbal.data.screening.spellings import bare
from torchbal.data.values.dates import column_days
from torchbal.data.values.value_labels import with_codes
from torchbal.findings import Finding, warn
from torchbal.memory import check_memory

_IF_CATEGORIES = f"If the column holds categories, declare that with {DECLARE}."


def encode_features(frame: Any, schema: Schema) -> tuple[Tensor, Tensor]:
    """The proxies (n, q) and covariates (n, c) of rows that need have no treatment or outcome.

    Args:
        frame: A pandas, Polars or Arrow table.
        schema: Says how each column is encoded.
    """
    proxies, covariates, messages = encode(with_numbers(as_frame(frame), schema), schema)
    for finding in messages:
        warn(finding, stacklevel=2)
    return proxies, covariates


def with_numbers(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """The frame with codes in place of value labels, in the proxies and covariates that the schema has as numbers."""
    roles = (("proxy", schema.proxies), ("covariate", schema.covariates))
    names = (
        find_column(frame, column.name, role)
        for role, columns in roles
        for column in columns
        if not any(isinstance(level, str) for level in column.levels)
    )
    return with_codes(frame, names)[0]


def encode(frame: pd.DataFrame, schema: Schema) -> tuple[Tensor, Tensor, list[Finding]]:
    """The proxies, the covariates, and warnings about values that the schema does not know."""
    rows, width = len(frame), len(schema.covariate_names)
    check_memory(
        8 * rows * (len(schema.proxies) + width),
        f"{rows:,} rows of {len(schema.proxies) + width:,} encoded columns",
        "Choose fewer columns or categories, or save the log as Parquet, which is read in batches.",
    )
    messages: list[Finding] = []
    proxies, covariates = np.empty((rows, len(schema.proxies))), np.empty((rows, width))
    for position, column in enumerate(schema.proxies):
        proxies[:, position] = column_values(frame, column, "proxy", messages)
    start = 0
    for column in schema.covariates:
        stop = start + len(column.feature_names)
        _fill_covariate(covariates[:, start:stop], column, column_values(frame, column, "covariate", messages))
        start = stop
    return torch.from_numpy(proxies), torch.from_numpy(covariates), messages


def column_values(frame: pd.DataFrame, column: Column, role: str, messages: list[Finding]) -> np.ndarray:
    """A column's standardized values or level codes, with NaN where it is missing. Appends to `messages`."""
    name = find_column(frame, column.name, role)
    if column.dates:
        return (column_days(frame, name, column.dates) - column.center) / column.scale
    if column.kind == "continuous":
        return (numbers(frame, name, _IF_CATEGORIES) - column.center) / column.scale
    numeric = not any(isinstance(level, str) for level in column.levels)
    indices, values = distinct(pd.Series(numbers(frame, name)) if numeric else frame[name])
    codes = np.array(list(map(Lookup(column.levels), values)), dtype=np.float64)
    unseen = (codes < 0) & ~np.array([spells(value, MISSING) for value in values])
    if column.checkbox:
        codes[[isinstance(value, str) and bare(value) == bare(str(column.levels[1])) for value in values]] = 1
        unseen &= codes < 0
        # Another export of the same form may write the empty box as 0 or "no".
        unseen &= np.array([loose(value) not in (0, "unchecked") for value in values])
        codes[(codes < 0) & ~unseen] = 0
    codes[codes < 0] = np.nan
    if unseen.any():
        new = [value for value, is_new in zip(values, unseen, strict=True) if is_new]
        by_nearness = column.kind == "ordinal" and numeric
        if by_nearness:
            codes[unseen] = [np.abs(np.array(column.levels) - value).argmin() for value in new]
        messages.append(
            Finding(
                "unseen_values",
                f"Column {show(name)} holds {show_all(new)} in {where_first(frame, unseen[indices])}, which the model "
                f"has not seen. Such values count as {'the nearest level' if by_nearness else 'missing'}.",
                name,
            )
        )
    return codes[indices]


def _fill_covariate(block: np.ndarray, column: Column, values: np.ndarray) -> None:
    # Indicators are centred but not scaled: divided by its deviation, a rare category would swamp a kernel.
    for position, code in enumerate(column.indicated):
        block[:, position] = (values == code) - (column.shares[code] if column.shares else 0.0)
    if not column.indicated:
        block[:, 0] = values if column.kind == "continuous" else (values - column.center) / column.scale
    missing = np.isnan(values)
    block[missing] = 0.0
    if column.missing_share:
        block[:, -1] = missing - column.missing_share
