"""A data frame in an .rds or .RData file, read by rdata, which runs no R code."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchbal.data.files.formats import reading
from torchbal.data.files.layout import check_width
from torchbal.data.files.variables import Variable
from torchbal.data.labels import show_all
from torchbal.errors import DataError

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


class _Table(dict):
    """The columns of a data frame, as distinct from any other named list."""


def is_r(raw: bytes) -> bool:
    """Whether the bytes start as R's serialization does."""
    return re.match(rb"RD[XAB][23]\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n", raw) is not None


def r_variables(raw: bytes, name: str, encoding: str | None) -> list[Variable]:
    """The columns of the file's one data frame, with the labels and declared missing values that haven keeps."""
    import rdata

    constructors: dict[Any, Any] = {
        "data.frame": _table,
        "factor": lambda codes, attrs: _factor(codes, attrs, "nominal"),
        "ordered": lambda codes, attrs: _factor(codes, attrs, "ordinal"),
        "Date": lambda days, attrs: _times(_series(days) * 86_400.0, since_1970=True),
        "POSIXct": lambda seconds, attrs: _times(_series(seconds), since_1970=True),
        "difftime": lambda spans, attrs: _times(_series(spans) * float(_SECONDS[attrs["units"][0]]), since_1970=False),
        "integer64": _long_integers,
        **dict.fromkeys(("haven_labelled", "haven_labelled_spss", "labelled"), _labelled),
    }
    with reading(name, "a file of R"):
        parsed = rdata.parser.parse_data(raw, extension=".rda" if raw.startswith(b"RD") else ".rds")
        content = rdata.conversion.convert(
            parsed, constructors, default_encoding=encoding or parsed.extra.encoding or "utf-8"
        )
        objects = content if raw.startswith(b"RD") else {"": content}
        tables = {str(key): value for key, value in objects.items() if isinstance(value, _Table)}
        if len(tables) != 1:
            found = f"the data frames {show_all(tables)}" if tables else "no data frame"
            raise DataError(f"{name} holds {found}. Save the log alone, with saveRDS(as.data.frame(log), ...).")
        (table,) = tables.values()
        check_width(len(table), name)
        # A list or a matrix in one column can have no role.
        return [
            replace(column, name=str(title)) if isinstance(column, Variable) else Variable(str(title), _series(column))
            for title, column in table.items()
            if isinstance(column, Variable) or getattr(column, "ndim", 0) == 1
        ]


def _table(columns: Any, attrs: Mapping[str, Any]) -> _Table:
    if len(columns) != len(attrs["names"]):
        raise ValueError("two of its columns have one name")
    return _Table(columns)


def _series(vector: Any) -> pd.Series:
    vector = getattr(vector, "values", vector)
    values = pd.Series(np.ma.getdata(vector))
    if values.dtype.kind == "b":
        values = values.astype("boolean")
    return values.mask(np.ma.getmaskarray(vector)) if np.ma.is_masked(vector) else values


def _factor(codes: Any, attrs: Mapping[str, Any], measure: str) -> Variable:
    levels, values = dict(enumerate(attrs["levels"], 1)), _series(codes)
    labels = {code: str(level) for code, level in levels.items() if level is not None and str(level).strip()}
    return Variable("", values.where(values.isin(list(labels))), labels, measure, is_factor=True)


def _times(seconds: pd.Series, *, since_1970: bool) -> Variable:
    spans = (seconds.to_numpy(dtype=np.float64) * 1e6).round()
    spans = np.where(np.isfinite(spans), spans, np.nan).astype("timedelta64[us]")
    return Variable("", pd.Series(np.datetime64(0, "us") + spans if since_1970 else spans))


def _long_integers(doubles: Any, attrs: Mapping[str, Any]) -> Variable:
    """The package bit64 keeps each integer in the bits of a double, with the lowest for NA."""
    values = np.ascontiguousarray(doubles, dtype=np.float64).view(np.int64)
    return Variable("", pd.Series(values, dtype="Int64").mask(values == np.iinfo(np.int64).min))


def _labelled(vector: Any, attrs: Mapping[str, Any]) -> Any:
    # Hmisc has a class of this name too, which may wrap a factor or a date.
    if {"factor", "Date", "POSIXct"} & set(attrs["class"]):
        return NotImplemented
    values = _series(vector)
    values = values.mask(values.isin(np.asarray(attrs.get("na_values", ()))))
    if "na_range" in attrs:
        values = values.mask(values.between(*np.asarray(attrs["na_range"])))
    named: Any = attrs.get("labels")
    if not hasattr(named, "coords"):
        return Variable("", values)
    return Variable("", values, dict(zip(named.values.tolist(), map(str, named[named.dims[0]].values), strict=True)))
