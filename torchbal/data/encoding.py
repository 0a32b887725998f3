"""Turn the proxies and covariates of a table into tensors, as a schema says."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbal._internal.memory import check_memory
from torchbal.data.frames import as_frame, distinct, find_column, numbers, where_first
from torchbal.data.inference import DECLARE
from torchbal.data.labels import MISSING, Lookup, loose, show, show_all, spells
from torchbal.data.measures.views import with_axes
from torchbal.data.missing import remembered_emptied
from torchbal.data.schema import Column, Schema
from torchbal.data.screening.spellings import bare
from torchbal.data.values.choices import split_choices
from torchbal.data.values.dates import column_days
from torchbal.data.values.value_labels import with_codes
from torchbal.findings import Finding, warn

_IF_CATEGORIES = f"If the column holds categories, declare that with {DECLARE}."


def encode_features(frame: Any, schema: Schema) -> tuple[Tensor, Tensor]:
    """The proxies (n, q) and covariates (n, c) of rows that need have no treatment or outcome.

    What was declared `missing` for the schema's own table is missing here too.

    Args:
        frame: A pandas, Polars or Arrow table.
        schema: Says how each column is encoded.
    """
    proxies, covariates, messages = encode(with_numbers(remembered_emptied(as_frame(frame), schema), schema), schema)
    for finding in messages:
        warn(finding, stacklevel=2)
    return proxies, covariates


def with_numbers(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """The frame with codes in place of value labels, in the proxies and covariates that the schema has as numbers.

    It also has the axes of any views.
    """
    frame = with_axes(frame, schema.blocks)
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
        if column.separator:
            indices, chosen = _choices(frame, column, messages)
            _fill_choices(covariates[:, start:stop], column, chosen[indices])
        else:
            _fill_covariate(covariates[:, start:stop], column, column_values(frame, column, "covariate", messages))
        start = stop
    return torch.from_numpy(proxies), torch.from_numpy(covariates), messages


def column_values(frame: pd.DataFrame, column: Column, role: str, messages: list[Finding]) -> np.ndarray:
    """A column's standardized values or level codes, with NaN where it is missing. Appends to `messages`.

    Of several choices, the code only tells one combination from another.
    """
    name = find_column(frame, column.name, role)
    if column.separator:
        indices, chosen = _choices(frame, column, messages)
        sets = np.unique(np.nan_to_num(chosen), axis=0, return_inverse=True)[1].ravel()
        return np.where(np.isnan(chosen[:, 0]), np.nan, sets)[indices]
    if column.dates:
        return (column_days(frame, name, column.dates) - column.center) / column.scale
    if column.kind == "continuous":
        values = numbers(frame, name, _IF_CATEGORIES)
        return (
            (values.clip(column.limits[0], column.limits[1]) if column.limits else values) - column.center
        ) / column.scale
    numeric = not any(isinstance(level, str) for level in column.levels)
    indices, cells = distinct(pd.Series(numbers(frame, name)) if numeric else frame[name])
    codes = np.array(list(map(Lookup(column.levels), cells)), dtype=np.float64)
    unseen = (codes < 0) & ~np.array([spells(value, MISSING) for value in cells])
    if column.checkbox:
        codes[[isinstance(value, str) and bare(value) == bare(str(column.levels[1])) for value in cells]] = 1
        unseen &= codes < 0
        # Another export of the same form may write the empty box as 0 or "no".
        unseen &= np.array([loose(value) not in (0, "unchecked") for value in cells])
        codes[(codes < 0) & ~unseen] = 0
    codes[codes < 0] = np.nan
    if unseen.any():
        new = [value for value, is_new in zip(cells, unseen, strict=True) if is_new]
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


def _choices(frame: pd.DataFrame, column: Column, messages: list[Finding]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position among the distinct cells, and their indicators, which are NaN if no choice is known."""
    name = find_column(frame, column.name, "covariate")
    (indices, cells), lookup = distinct(frame[name]), Lookup(column.levels)
    chosen, unseen = np.full((len(cells), len(column.levels)), np.nan), dict[str, list[int]]()
    for at, cell in enumerate(cells):
        if spells(cell, MISSING):
            continue
        codes = {choice: lookup(choice) for choice in split_choices(cell, str(column.separator))}
        if not codes or max(codes.values()) >= 0:
            chosen[at] = np.isin(column.indicated, list(codes.values()))
        for choice in (choice for choice, code in codes.items() if code < 0):
            unseen.setdefault(choice, []).append(at)
    if unseen:
        rows = np.isin(indices, [at for own in unseen.values() for at in own])
        text = (
            f"Column {show(name)} holds the choices {show_all(unseen)} in {where_first(frame, rows)}, which the model "
            "has not seen. They are passed over, and a cell with no other choice counts as missing."
        )
        messages.append(Finding("unseen_values", text, name))
    return indices, chosen


def _fill_choices(block: np.ndarray, column: Column, chosen: np.ndarray) -> None:
    block[:, : len(column.levels)] = np.nan_to_num(chosen - (column.shares or 0.0))
    if column.missing_share:
        block[:, -1] = np.isnan(chosen[:, 0]) - column.missing_share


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
