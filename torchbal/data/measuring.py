"""Completes a schema with its views, its vectors, its replicates, and what is known of its scores' noise."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchbal.data.assignment import Assignment
from torchbal.data.frames import numbers, where_first
from torchbal.data.inference import raw_column
from torchbal.data.labels import show
from torchbal.data.limits import MAX_COLUMNS
from torchbal.data.measures.replicates import check_readings, unequal_readings
from torchbal.data.measures.views import View, fit_views, with_axes
from torchbal.data.schema import Column, Schema, replicates_of
from torchbal.data.values.tally import Tally
from torchbal.errors import DataError
from torchbal.findings import Finding


def with_views(schema: Schema, assigned: Assignment, rows: pd.DataFrame) -> tuple[Schema, list[Finding]]:
    """Two or more are the sides of a proximal bridge. One without verified rows is a block of covariates."""
    verified = any(column.verified for column in schema.proxies)
    alone = len(assigned.views) == 1 and not verified
    views = fit_views(assigned.views, rows, len(assigned.views) > 1 and not verified and schema.propensity is None)
    frame, columns = with_axes(rows, views), []
    for number, view in enumerate(views):
        side: dict[str, Any] = {} if alone or verified else {"affects_outcome" if number % 2 else "seen": True}
        side |= {"seen": True} if schema.propensity is not None and not alone else {}
        values, trait = frame[view.axis_names], view.name if schema.traits and not alone else None
        for name, center, scale in zip(values, values.mean(), values.std(ddof=0), strict=True):
            gaps = float(values[name].isna().mean())
            columns.append(
                Column(name, "continuous", trait=trait, center=center, scale=scale, missing_share=gaps, **side)
            )
    if not alone:
        if verified and len(schema.proxies) + len(columns) == 1:
            raise DataError("Verified rows calibrate proxies or a view, and this log has neither. Name some.")
        return replace(schema, views=views, proxies=(*schema.proxies, *columns)), []
    text = (
        f"The view {show(views[0].name)} is adjusted for as it stands. What it misses of the confounder still biases "
        "the estimate, beyond its interval. Add a second view with its own noise, or verified rows."
    )
    findings = [Finding("single_view", text, views[0].name)] * (schema.propensity is None)
    return replace(schema, views=views, covariates=(*schema.covariates, *columns)), findings


def with_vectors(schema: Schema, assigned: Assignment, rows: pd.DataFrame) -> Schema:
    """Each entry of a raw proxy's vectors becomes a proxy."""
    vectors = tuple(View.whole(request.name, rows) for request in assigned.vectors)
    if (count := len(schema.proxies) + sum(len(vector.center) for vector in vectors)) > MAX_COLUMNS:
        raise DataError(
            f"With each entry of their vectors there are {count:,} proxies, and the limit is {MAX_COLUMNS:,}. Make the "
            "vectors smaller, or give them as a view."
        )
    columns = [
        raw_column(replace(request, name=name), Tally.of(pd.Series(values)))
        for request, vector in zip(assigned.vectors, vectors, strict=True)
        for name, values in zip(vector.axis_names, vector.values(rows).T, strict=True)
    ]
    return replace(schema, vectors=vectors, proxies=(*schema.proxies, *columns))


def with_noise(schema: Schema, assigned: Assignment, rows: pd.DataFrame) -> Schema:
    requests, proxies = {request.name: request for request in assigned.features}, []
    for column in schema.proxies:
        reliability, error = requests[column.name].reliability, requests[column.name].error_sd
        if reliability is not None:
            column = replace(column, noise=math.sqrt(1 - reliability))
        elif error is not None:
            by_row = error in requests and not isinstance(error, float)
            noise = _typical_error(rows, error, column) if by_row else error
            if not noise < column.scale and by_row and np.nanmedian(errors := numbers(rows, error)) < column.scale:
                raise DataError(
                    f"The error {show(error)} is {np.nanmax(errors):g} in "
                    f"{where_first(rows, errors == np.nanmax(errors))}, which leaves {show(column.name)} no signal. "
                    "If that is a slip, correct it. If it stands for a missing value, leave both the score and its "
                    "error blank there."
                )
            if not noise < column.scale:
                raise DataError(
                    f"The error of {show(column.name)}, {noise:.3g}, is no smaller than its standard deviation, "
                    f"{column.scale:.3g}, which leaves no signal. Give it in the score's own units."
                )
            varies = by_row and any(each.name == error for each in schema.covariates)
            column = replace(column, noise=noise / column.scale, noise_column=error if varies else None)
        proxies.append(column)
    return replace(schema, proxies=tuple(proxies))


def with_replicates(schema: Schema, rows: pd.DataFrame) -> tuple[Schema, list[Finding]]:
    """A trait's readings get one scale, so that equal parameters mean equal noise in the table's units."""
    proxies, findings = list(schema.proxies), []
    for trait, places in replicates_of(schema).items():
        names = [proxies[place].name for place in places]
        check_readings(trait, names, readings := np.column_stack([numbers(rows, name) for name in names]))
        findings += unequal_readings(names, readings)
        fullest = min((proxies[place] for place in places), key=lambda column: column.missing_share)
        for place in places:
            proxies[place] = replace(proxies[place], center=fullest.center, scale=fullest.scale)
    return replace(schema, proxies=tuple(proxies)), findings


def _typical_error(rows: pd.DataFrame, name: Hashable, column: Column) -> float:
    errors, scored = numbers(rows, name), ~np.isnan(numbers(rows, column.name))
    if (bad := scored & ~(errors >= 0)).any():
        raise DataError(
            f"The error {show(name)} is missing or negative in {where_first(rows, bad)}. Give each score one."
        )
    return float(np.sqrt(np.mean(errors[scored] ** 2)))
