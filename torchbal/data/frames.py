"""Tables as pandas frames: conversion, the columns and rows that messages name, and whole columns as numbers."""

import bisect
import re
import shlex
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchbal.data.labels import (
    MISSING_NUMBERS,
    Label,
    as_number,
    fold,
    plain,
    show,
    show_all,
    snapped,
    spells,
    suggest,
)
from torchbal.errors import DataError

# A frame read from files has an index of this name. Its attribute ORIGIN lists runs of rows, each as
# [first row, its number in the source, the unit counted there, the source].
ROW = "row"
ORIGIN = "torchbal.origin"
# The attribute that says, in a few phrases, how a file was understood.
FORMAT = "torchbal.format"
# The attribute that lists the numbers that were declared missing in every column.
BLANKED = "torchbal.blanked"

# These mean yes and no only in a column that should hold numbers and holds nothing else: F is also female.
_ANSWERS = (("y", "n"), ("t", "f"), ("ja", "nein"), ("oui", "non"))

VECTOR = re.compile(r"(?i)\s*[\[({][][(){}\s,;]*(?:(?:[-+]?[\d.]+(?:e[-+]?\d+)?|nan)(?:[][(){}\s,;]+|$)){2,}")
"""Several numbers in brackets, as a text file holds a vector."""
_DAYS = re.compile(r"(?i)([-+]?\d+(?:\.\d+)?) ?(?:days?|d)(?:,? \+?(\d+):(\d\d):(\d\d(?:\.\d+)?))?")
_DATE = re.compile(
    r"(?i)\d{4}-\d\d(-\d\d)?([ t].*)?|\d{1,4}([./-])\d\d?\3\d{1,4}( .*)?|\d\d?[ .-]*[^\W\d]{3,9}[ .-]*\d{4}"
)
_CLOCK = re.compile(r"\d+:\d\d(:\d\d(\.\d+)?)?")
_WITH_UNIT = re.compile(r"([^\d\s.,+-]{1,4} ?)?[-+]?\d[\d.,]* ?([^\d\s.,+-][^\d]{0,11})?")


def as_frame(table: Any) -> pd.DataFrame:
    """A pandas frame from a pandas, Polars or Arrow table, a mapping of columns or a two-dimensional array."""
    if isinstance(table, pd.DataFrame):
        return table
    try:
        if hasattr(table, "__arrow_c_stream__") and hasattr(table, "schema"):
            return (table.to_arrow() if hasattr(table, "to_arrow") else pa.table(table)).to_pandas()
        if isinstance(table, Mapping | np.ndarray):
            return pd.DataFrame(table)
    except (ValueError, TypeError, pa.ArrowException) as error:
        raise DataError(f"The {type(table).__name__} is not a table of equally long columns: {error}") from error
    raise DataError(
        f"Expected a table, and got a {type(table).__name__}. Pass a pandas or Polars frame; "
        "torchbal.data.read_table reads one from a file."
    )


def where(frame: pd.DataFrame, position: int) -> str:
    """Name a row by its index label and, if it came from a file, by its place there."""
    label = frame.index[position]
    runs = frame.attrs.get(ORIGIN)
    if not runs or frame.index.name != ROW or not isinstance(label, int | np.integer):
        return f"row {show(label)}" + ("" if frame.index.is_unique else f" (position {position})")
    first, number, unit, source = runs[max(bisect.bisect_right([run[0] for run in runs], label) - 1, 0)]
    return f"row {label} ({unit} {number + label - first} of {source})"


def where_first(frame: pd.DataFrame, marked: np.ndarray) -> str:
    """Name the first marked row, and count the others."""
    others = int(marked.sum()) - 1
    return where(frame, int(marked.argmax())) + (f" and {others:,} more" if others else "")


def thinned(frame: pd.DataFrame, most: int) -> pd.DataFrame:
    """At `most` so many rows, at equal steps."""
    return frame.iloc[:: -(-len(frame) // most) or 1]


def require(frame: pd.DataFrame, name: Hashable, role: str, values: np.ndarray, good: np.ndarray, wanted: str) -> None:
    """Refuse a column whose `values` are not all `good`, and say what is `wanted` of every row."""
    if not good.all():
        value = values[good.argmin()]
        raise DataError(
            f"The {role} column {show(name)} is {'missing' if np.isnan(value) else f'{value:g}'} in "
            f"{where_first(frame, ~good)}. Give every row {wanted}."
        )


def name_key(name: Hashable) -> str:
    """A column's name without differences of case, or between spaces, hyphens and underscores."""
    return re.sub(r"(?<=\w)[ -](?=\w)", "_", fold(str(name)))


def natural_key(name: Hashable) -> list[Any]:
    """A sort key that puts item_2 before item_10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name_key(name)))]


def find_column(frame: pd.DataFrame, name: Hashable, role: str) -> Hashable:
    """The frame's own spelling of a column's name."""
    if not isinstance(name, Hashable):
        raise DataError(f"The {role} must be the name of one column, not a {type(name).__name__}.")
    names = frame.columns.tolist()
    found = [own for own in names if own == name] or [own for own in names if name_key(own) == name_key(name)]
    if not found:
        raise DataError(
            f"The table has no column {show(name)} ({role}).{suggest(name, names)} "
            f"Its columns are {show_all(names, 20)}."
        )
    if len(found) > 1:
        raise DataError(f"The table has {len(found)} columns named {show(name)} ({role}). Rename all but one.")
    return found[0]


def distinct(column: pd.Series) -> tuple[np.ndarray, list[Label | None]]:
    """Codes and plain values such that `values[codes[i]]` is row i. The last value is None, for empty cells."""
    try:
        codes, values = pd.factorize(column)
    except (TypeError, pa.ArrowException) as error:
        raise DataError(
            f"Column {show(column.name)} holds lists or other nested values. Give each value a column of its own."
        ) from error
    return codes, [*map(plain, values.to_numpy() if is_numeric(column) else values), None]


def is_numeric(column: pd.Series) -> bool:
    """Whether the column's dtype is boolean, integer or real, nullable or not."""
    return column.dtype.kind in "biuf"


def numbers(frame: pd.DataFrame, name: Hashable, remedy: str = "") -> np.ndarray:
    """A column as finite float64, with NaN where a value is missing. Durations are counted in days."""
    column = frame[name]
    if is_numeric(column):
        # A frame in reverse order has negative strides, which a tensor cannot take.
        values = np.ascontiguousarray(snapped(column.to_numpy(dtype=np.float64, na_value=np.nan)))
    elif column.dtype.kind == "m":
        values = (column / pd.Timedelta(days=1)).to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    else:
        codes, cells = distinct(column)
        parsed = _parse(present := [None if spells(cell, MISSING_NUMBERS) else cell for cell in cells])
        # Beside plain numbers, whose unit is unknown, "3 days" stays a word.
        if all(number is None or np.isnan(number) for number in parsed):
            parsed = [np.nan if cell is None else _days(str(cell)) for cell in present]
        if (words := np.array([number is None for number in parsed])[codes]).any():
            word, failed = cells[codes[words.argmax()]], [cells[code] for code in np.unique(codes[words])]
            numeric = np.array([number is not None and not np.isnan(number) for number in parsed])[codes]
            if (content := _content(failed, whole=not numeric.any())) is not None and words.sum() > numeric.sum():
                raise DataError(f"Column {show(name)} should hold numbers, but holds {content} {remedy}".strip())
            raise DataError(
                f"Column {show(name)} should hold numbers, but has {show(word)} in {where_first(frame, words)}. "
                + _remedy_for(name, str(word), remedy)
            )
        values = np.array(parsed, dtype=np.float64)[codes]
    if (infinite := np.isinf(values)).any():
        raise DataError(
            f"Column {show(name)} is infinite in {where_first(frame, infinite)}. Correct the value or remove the row."
        )
    return values


def holds_numbers(column: pd.Series) -> bool:
    """Whether `numbers` would find no word in a column."""
    return None not in _parse([None if spells(cell, MISSING_NUMBERS) else cell for cell in distinct(column)[1]])


def _parse(cells: list[Label | None]) -> list[float | None]:
    """Each distinct cell as a number, NaN if it is empty, or None if it is a word."""
    if len(cells) < 20:
        words = {fold(str(cell)) for cell in cells if cell is not None}
        for yes, no in _ANSWERS:
            if words <= {yes, no}:
                return [np.nan if cell is None else fold(str(cell)) == yes for cell in cells]
    return [np.nan if cell is None else as_number(cell) for cell in cells]


def _days(text: str) -> float | None:
    """Of a duration as pandas and R write it, such as "48 days" or "2 days 06:00:00"."""
    if (found := _DAYS.fullmatch(text.strip())) is None:
        return None
    return sum(float(part or 0) / per_day for part, per_day in zip(found.groups(), (1, 24, 1440, 86_400), strict=True))


def _content(words: list[Label | None], whole: bool) -> str | None:
    """What cells hold that all fail to be numbers in one way, and what to do. `whole` says that no cell is a number."""
    texts = [str(word).strip() for word in words[:200]]
    example = show(texts[0])
    if all(map(_is_numeral, texts)):
        return None
    if all(map(_DATE.fullmatch, texts)):
        return f"dates, such as {example}. For a time to an event, subtract each row's start date, and give the days."
    if all(map(_CLOCK.fullmatch, texts)):
        return f"clock times, such as {example}. Convert them to one unit, such as minutes."
    if all(map(VECTOR.fullmatch, texts)):
        return f"vectors, such as {example}. Give it as a --view (views= in Python), or give each value a column."
    if all(map(_WITH_UNIT.fullmatch, texts)):
        return f"numbers with a unit, such as {example}. Convert them to one unit, and leave it out of the cells."
    if whole:
        return f"labels: {show_all(words, 4)}. Recode them as numbers, such as 1 and 0, or name another column."
    return None


def _is_numeral(word: str) -> bool:
    return re.fullmatch(r"[-+]?[\d.,' ]*\d[\d.,' ]*", fold(word)) is not None and not _DATE.fullmatch(word)


def _remedy_for(name: Hashable, word: str, other: str) -> str:
    if _is_numeral(word):
        return "Say which mark is the decimal one, with --decimal ',' or --decimal '.' (decimal= in read_table)."
    flag = shlex.quote(f"{name}={word if len(word) <= 40 else 'VALUE'}")
    return f"Correct the value, or declare it missing with --missing {flag} (missing= in Python). {other}".strip()
