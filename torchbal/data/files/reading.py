"""Read a table from a file, as people save them."""

from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from torchbal.data.files import formats
from torchbal.data.files.decoding import check_size, decode, decompress, read_bytes
from torchbal.data.files.delimited import find_delimiter, records
from torchbal.data.files.layout import Grid, find_table
from torchbal.data.files.parquet import find_pieces, is_parquet, join, read_piece
from torchbal.data.files.places import Location, Place
from torchbal.data.files.tidying import TextColumn, type_columns
from torchbal.data.frames import FORMAT, ORIGIN, ROW, name_key, where, without
from torchbal.data.labels import as_list, show, suggest
from torchbal.errors import DataError
from torchbal.memory import check_memory

# pandas copies a frame's attributes at every step, so a long list of origins would slow everything down.
_MOST_RUNS = 200


def read_table(
    path: Location,
    *,
    labels: Collection[str] | str = (),
    missing: Collection[Any] | str = (),
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    sheet: str | None = None,
    keep_case: bool = False,
) -> pd.DataFrame:
    """Read CSV or TSV (also compressed), Parquet (also a folder), Excel, Stata or JSON Lines.

    The format and the dialect are found from the content. Rows are indexed from 0. What cannot be settled raises a
    `DataError`, and what had to be guessed a `TorchbalWarning`; both name the argument that settles it.

    Args:
        path: The file.
        labels: Columns of labels, such as the treatment, in which "NA", "yes" and "10%" stay as they are written.
        missing: Further values that mean "missing" in any column, such as -99 or "refused".
        decimal: The decimal mark, "." or ",".
        delimiter: The character between cells.
        encoding: The character encoding, such as "cp1251".
        header_line: The line or sheet row that holds the names of the columns, counted from 1.
        sheet: The sheet of a workbook that has several.
        keep_case: Keep apart the labels that differ only in letter case.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"The decimal mark must be '.' or ',', not {show(decimal)}.")
    missing = as_list(missing)
    path = Place.of(path)
    if is_parquet(path):
        return without(_read_parquet(path), missing)
    name = path.name
    grid, unit, delimiter = _read_grid(_read_file(path), name, delimiter, encoding, header_line, sheet)
    if not grid.lines:
        raise DataError(f"{name} has no rows. Check that it is the right file.")
    index = pd.RangeIndex(len(grid.lines), name=ROW)
    rows = pd.DataFrame(index=index)
    rows.attrs = {ORIGIN: _runs(grid.lines, unit, name)}

    label_keys = set(map(name_key, as_list(labels)))
    columns = [
        TextColumn.of(title or f"unnamed_{at + 1}", cells, list(map(str, missing)), name_key(title) in label_keys)
        for at, (title, cells) in enumerate(zip(grid.names, grid.columns, strict=True))
        if title or pc.any(pc.not_equal(pc.utf8_trim_whitespace(cells), "")).as_py()
    ]
    typed = type_columns(
        columns, decimal=decimal, delimiter=delimiter, keep_case=keep_case, where=lambda row: where(rows, row)
    )
    frame = pd.DataFrame(dict(enumerate(typed))).set_axis(index).set_axis([column.name for column in columns], axis=1)
    notes = [f"{column.name} read as a fraction of 100%" for column in columns if column.numerals.unit == "%"]
    frame.attrs = {**rows.attrs, FORMAT: grid.notes + notes}
    return without(frame, missing)


def _read_file(file: Place) -> bytes:
    if not file.exists():
        neighbours: list[str] = []
        with suppress(DataError):
            neighbours = file.parent.children()[1]
        raise DataError(f"{file} does not exist.{suggest(file.base, neighbours) or ' Check the path.'}")
    try:
        check_size(file.size(), file.name)
        with file.open() as stream:
            raw = read_bytes(stream, file.name)
    except OSError as error:
        raise DataError(f"{file} cannot be read: {error.strerror}. Check the path and its permissions.") from error
    return decompress(raw, file.name)


def _read_grid(
    raw: bytes, name: str, delimiter: str | None, encoding: str | None, header_line: int | None, sheet: str | None
) -> tuple[Grid, str, str]:
    """The cells as text, what the numbers of their lines count, and the delimiter if there is one."""
    unit, used = "line", ""
    if formats.is_excel(raw):
        rows, title = formats.excel_records(raw, name, sheet)
        grid, unit, notes = find_table(rows, name, header_line), "sheet row", ["Excel", f"sheet {show(title)}"]
    elif formats.is_stata(raw):
        grid, unit, notes = formats.stata_grid(raw, name), "observation", ["Stata"]
    else:
        text, encoding = decode(raw, name, encoding)
        if formats.is_json(text):
            grid, unit, notes = formats.json_grid(text, name), "record", ["JSON", encoding]
        else:
            used = find_delimiter(text, delimiter)
            grid, notes = find_table(records(text, used, name), name, header_line), [encoding, f"split at {show(used)}"]
    grid.notes[:0] = notes
    return grid, unit, used


def _runs(lines: list[int], unit: str, name: str) -> list[list[Any]]:
    starts = np.flatnonzero(np.diff(lines, prepend=-1) != 1).tolist()
    return [[row, lines[row], unit, name] for row in starts] if len(starts) <= _MOST_RUNS else []


def _read_parquet(path: Location) -> pd.DataFrame:
    pieces = find_pieces(path)
    rows = sum(piece.rows for piece in pieces)
    check_memory(
        16 * rows * len(pieces[0].columns),
        f"The {rows:,} rows of {path}",
        "Read them in batches with torchbal.data.ShardedLog.",
    )
    frame = join([batch for piece in pieces for batch in read_piece(piece)])
    runs = [[piece.start, 0, "row", piece.name] for piece in pieces if piece.offset == 0]
    frame.attrs = {ORIGIN: runs if len(runs) <= _MOST_RUNS else [], FORMAT: ["Parquet"]}
    return frame
