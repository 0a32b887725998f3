"""Excel, Stata and JSON Lines files as tables of text, so that one set of rules types every format."""

import io
import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
import pyarrow as pa

from torchbal.data.files.delimited import Record
from torchbal.data.files.layout import Grid, check_width
from torchbal.data.labels import Lookup, plain, show, show_all, suggest
from torchbal.errors import DataError
from torchbal.memory import check_memory


def is_excel(raw: bytes) -> bool:
    """Whether the bytes start as an .xlsx or an .xls workbook does."""
    return raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def is_stata(raw: bytes) -> bool:
    """Whether the bytes start as a .dta file does, in the new format or an old one."""
    return re.match(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", raw) is not None


def is_json(text: str) -> bool:
    """Whether the text starts with a JSON object, or a list of them."""
    return re.match(r'(\s|//.*\n)*+(\[\s*)?\{\s*"', text) is not None


def excel_records(raw: bytes, name: str, sheet: str | None) -> tuple[list[Record], str]:
    """The rows of the named sheet, or of the only one that holds a table, and that sheet's name."""
    with _reading(name, "an Excel workbook"), pd.ExcelFile(io.BytesIO(raw)) as book:
        titles = [str(title) for title in book.sheet_names]
        if sheet is None:
            titles = [title for title in titles if _holds_table(book.parse(title, header=None, nrows=200))] or titles[
                :1
            ]
            if len(titles) > 1:
                raise DataError(f"{name} has the sheets {show_all(titles)}. Choose one with --sheet.")
        position = 0 if sheet is None else Lookup(titles)(sheet)
        if position < 0:
            raise DataError(
                f"{name} has no sheet {show(sheet)}.{suggest(sheet, titles)} Give --sheet one of {show_all(titles)}."
            )
        cells = book.parse(titles[position], header=None, dtype=object, na_filter=False)
    return [(line, list(map(_text, row))) for line, row in enumerate(cells.to_numpy(), 1)], titles[position]


def stata_grid(raw: bytes, name: str) -> Grid:
    """A Stata file, with value labels in place of their codes."""
    with _reading(name, "a Stata file"):
        frame = pd.read_stata(io.BytesIO(raw))
    cells = [frame[column].to_numpy() for column in frame.columns]
    return _grid(dict(zip(frame.columns, cells, strict=True)), list(range(1, len(frame) + 1)))


def json_grid(text: str, name: str) -> Grid:
    """A JSON object on each line, or one list of objects. The fields of a nested object become OUTER.INNER."""
    text = re.sub(r"(?m)^[ \t]*//.*", "", text)
    if text.lstrip().startswith("["):
        numbered = list(enumerate(_parse(text, 1, name), 1))
    else:
        lines = enumerate(re.split(r"\r*\n|\r", text), 1)
        numbered = [(number, _parse(line, number, name)) for number, line in lines if line.strip()]
    rows = []
    for number, content in numbered:
        if not isinstance(content, dict):
            raise DataError(f"Record {number} of {name} is not a JSON object. Write one object for each row.")
        rows.append(dict(_flatten(content)))
    names = list(dict.fromkeys(key for row in rows for key in row))
    check_width(len(names), name)
    check_memory(16 * len(rows) * len(names), f"The table in {name}", "Save only the fields in use.")
    return _grid({key: [row.get(key) for row in rows] for key in names}, [number for number, _ in numbered])


def _holds_table(sheet: pd.DataFrame) -> bool:
    """Whether a sheet has a header and a row of at least a treatment, an outcome and a proxy, as notes do not."""
    return bool((sheet.notna().sum(axis=1) >= 3).sum() >= 2)


def _parse(text: str, line: int, name: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        line += getattr(error, "lineno", 1) - 1
        reason = getattr(error, "msg", error)
        raise DataError(
            f"Line {line} of {name} is not valid JSON ({reason}). Write one object on each line."
        ) from error


def _flatten(content: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in content.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _grid(columns: dict[str, Any], lines: list[int]) -> Grid:
    cells = [pa.chunked_array([list(map(_text, column))], pa.string()) for column in columns.values()]
    return Grid([" ".join(_text(name).split()) for name in columns], cells, lines)


def _text(cell: Any) -> str:
    value = plain(cell)
    if isinstance(value, float):
        # With a fourth decimal, a true number such as 1.234 cannot be taken for one with a thousands separator.
        return re.sub(r"^(-?[1-9]\d{0,2}\.\d{3})$", r"\g<1>0", repr(value))
    return "" if value is None else str(value).encode(errors="replace").decode()


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    """Report a damaged file, for which these libraries raise errors of every class, and drop their remarks on style."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield
    except DataError:
        raise
    except Exception as error:
        raise DataError(f"{name} cannot be read as {kind} ({error}). Save it again, or as CSV.") from error
