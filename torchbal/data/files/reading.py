"""Read a table from a file, as people save them."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchbal._internal.memory import check_memory
from torchbal.data.files import formats
from torchbal.data.files.decoding import check_size, decode, decompress, read_bytes
from torchbal.data.files.delimited import find_delimiter, records
from torchbal.data.files.excel import excel_records, is_excel
from torchbal.data.files.layout import Grid, find_table
from torchbal.data.files.parquet import find_pieces, is_parquet, join, read_piece
from torchbal.data.files.places import Location, Place
from torchbal.data.files.rfiles import is_r, r_variables
from torchbal.data.files.statistical import statistical_format, statistical_variables
from torchbal.data.files.tidying import TextColumn, type_columns
from torchbal.data.files.variables import Variable, holds_text, numeric_column
from torchbal.data.frames import FORMAT, ORIGIN, ROW, is_numeric, name_key, where
from torchbal.data.labels import as_list, show, suggest
from torchbal.data.missing import Missing, MissingValues
from torchbal.data.values import value_labels
from torchbal.errors import DataError

# pandas copies a frame's attributes at every step, so a long list of origins would slow everything down.
_MOST_RUNS = 200


def read_table(
    path: Location,
    *,
    labels: Collection[str] | str = (),
    missing: Missing = (),
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    sheet: str | None = None,
    keep_case: bool | Collection[str] = False,
    identifiers: Collection[str] | str = (),
) -> pd.DataFrame:
    """Read CSV or TSV, Parquet (also a folder or a Delta table), Feather, Excel, Stata, SPSS, SAS, R or JSON Lines.

    The format and the dialect are found from the content. Rows are indexed from 0. What cannot be settled raises a
    `DataError`, and what had to be guessed a `TorchbalWarning`; both name the argument that settles it.

    A file may be compressed with gzip, bzip2, xz, Zstandard or zip. Parquet and Feather keep their types. An .RData
    file must hold one data frame. In the other formats:

    - UTF-8, UTF-16 and UTF-32 are recognized. A code page is guessed, with a warning that shows the result.
    - Cells may be split by a comma, semicolon, tab, bar or space, or as a `sep=` line says.
    - The header may lie below titles, notes and empty rows. The extra rows of Qualtrics and SurveyMonkey are
      understood: under a question that spans several columns, each is named after its item, or `question - item` where
      items recur. R's row labels become `unnamed_1`, and a nested JSON field `outer.inner`.
    - Rows of texts or units under the names, remarks, a last row of totals and a stray cell far to the right are left
      out, and a short row is filled with missing values, each with a warning. A row with too many cells is an error,
      and so are several sheets with tables.
    - Numbers may have either decimal mark, digit groups and a currency sign. `(5)` and `5-` are negative, `12%` is
      0.12, and SAS's `5.4e-79` is 0. `1,234` with nothing to settle it is an error, as is `1.234` between semicolons.
    - Codes stay text where numbers would garble them: 7 beside 07, 1.1 beside 1.10, and choices such as `1,4`.
    - A merged cell gives its value to each row that it covers.
    - Spaces are trimmed, and yes/no and TRUE/FALSE are booleans. Spellings that differ in case are merged, with a
      warning.
    - The apostrophe that torchbal writes before a possible formula, as in `'+10%` and `a;'=1`, is taken off.

    In Stata, SPSS, SAS and R files:

    - Values that the file declares missing are missing. `missing` takes a code or its label. SAS labels come from
      `NAME.sas7bcat` or `formats.sas7bcat` beside the file.
    - Durations may exceed a day. An impossible date is an error only in a column that is used.
    - The columns of an R matrix or nested data frame become `outer.inner`, and a list column has its values between
      semicolons. A column of other R objects is left out, with a warning.
    - A column with labels on most values is a `Categorical` in the order of the codes. A label that several codes share
      gets the code, as in `some (2)`. One with labels on its ends only keeps its codes.
    - As a proxy of up to 11 levels it is ordinal, unless the file calls it nominal, as R does an unordered factor. As a
      covariate it is categorical, unless the file calls it ordinal or its labels are a known scale. As an outcome it
      has its codes, with a warning that lists them, and yes and no are 1 and 0.

    Args:
        path: The path or fsspec URL of the file, which may be compressed.
        labels: Columns of labels, such as the treatment, in which "NA", "yes" and "10%" stay as they are written.
        missing: Further values that mean "missing" in any column, such as -99 or "refused". A mapping gives them by
            name or pattern, as in `{"item_*": [8, 9], "income": -99}`.
        decimal: The decimal mark, "." or ",".
        delimiter: The character between cells.
        encoding: The character encoding, such as "cp1251".
        header_line: The line or sheet row that holds the names of the columns, counted from 1.
        sheet: The sheet of a workbook that has several.
        keep_case: Keep apart the labels that differ only in letter case: in every column, or in those named.
        identifiers: Columns of codes, such as the cluster. They become numbers only if no two would then be equal.

    Example:
        >>> with open("log.csv", "w") as file:
        ...     print("lesson;score", "a;1,5", "b;-99", sep=chr(10), file=file)
        >>> read_table("log.csv", missing={"score": -99})["score"].tolist()
        [1.5, nan]
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"The decimal mark must be '.' or ',', not {show(decimal)}.")
    file = Place.of(path)
    if is_parquet(file):
        return _read_parquet(file, missing)
    raw, name, label_keys = _read_file(file), file.name, set(map(name_key, as_list(labels)))
    cased = set() if isinstance(keep_case, bool) else set(map(name_key, as_list(keep_case)))
    coded = set(map(name_key, as_list(identifiers)))

    def typed(texts: list[tuple[str, Any]], rows: pd.DataFrame, declared: MissingValues, used: str) -> list[pd.Series]:
        columns = [
            TextColumn.of(
                title,
                cells,
                list(map(str, declared.of_column(title))),
                holds_labels=name_key(title) in label_keys,
                keep_case=keep_case is True or name_key(title) in cased,
                as_written=name_key(title) in coded,
            )
            for title, cells in texts
        ]
        rows.attrs[FORMAT] += [f"{own.name} read as a fraction of 100%" for own in columns if own.numerals.unit == "%"]
        return type_columns(columns, decimal=decimal, delimiter=used, where=lambda row: where(rows, row))

    if formats.is_arrow(raw):
        table = formats.arrow_frame(raw, name)
        rows = _rows(name, range(len(table)), "row", ["Arrow"])
        columns = [column for _, column in table.items()]
        return _assembled(rows, table.columns.tolist(), columns, MissingValues.of(missing, table.columns))
    if (found := statistical_format(raw)) or is_r(raw):
        variables = statistical_variables(raw, file, encoding) if found else r_variables(raw, name, encoding)
        count = len(variables[0].values) if variables else 0
        rows = _rows(name, range(1, count + 1), "observation", [found[0] if found else "R"])
        return _from_variables(variables, rows, missing, label_keys, typed)
    grid, unit, used = _read_grid(raw, name, delimiter, encoding, header_line, sheet)
    rows = _rows(name, grid.lines, unit, grid.notes)
    texts = [
        (title or f"unnamed_{at + 1}", cells)
        for at, (title, cells) in enumerate(zip(grid.names, grid.columns, strict=True))
        if title or pc.any(pc.not_equal(pc.utf8_trim_whitespace(cells), "")).as_py()
    ]
    names = [title for title, _ in texts]
    declared = MissingValues.of(missing, names)
    columns = typed(texts, rows, declared, used)
    # Arrow would keep the text's memory for itself, which is several times the file's size.
    del grid, texts
    pa.default_memory_pool().release_unused()
    return _assembled(rows, names, columns, declared)


def _rows(name: str, lines: Sequence[int], unit: str, notes: list[str]) -> pd.DataFrame:
    """A frame without columns, which knows where each row came from."""
    if not lines:
        raise DataError(f"{name} has no rows. Check that it is the right file.")
    rows = pd.DataFrame(index=pd.RangeIndex(len(lines), name=ROW))
    rows.attrs = {ORIGIN: _runs(lines, unit, name), FORMAT: notes}
    return rows


def _assembled(rows: pd.DataFrame, names: list[str], columns: list[pd.Series], declared: MissingValues) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(columns))).set_axis(rows.index).set_axis(names, axis=1)
    frame.attrs = rows.attrs
    return declared.emptied(frame)


def _from_variables(
    variables: list[Variable],
    rows: pd.DataFrame,
    missing: Missing,
    label_keys: Collection[str],
    typed: Callable[..., list[pd.Series]],
) -> pd.DataFrame:
    """Numbers and dates keep their types, and text is `typed` as that of any other file."""
    names = [variable.name for variable in variables]
    declared, columns = MissingValues.of(missing, names), {variable.name: variable.values for variable in variables}
    texts, labels = [], {}
    for variable in variables:
        name, values = variable.name, variable.values
        if holds_text(variable):
            kept = values.mask(declared.marks(name, values)) if declared.of_column(name) else values
            cells = [formats.cell_text(variable.labels.get(cell, cell)) for cell in kept]
            texts.append((name, pa.chunked_array([cells], pa.string())))
        elif is_numeric(values):
            columns[name], labels[name] = numeric_column(variable, declared, name_key(name) in label_keys)
    columns.update(zip(dict(texts), typed(texts, rows, declared, ""), strict=True))
    value_labels.attach(rows, {name: own for name, own in labels.items() if own.codes})
    return _assembled(rows, names, list(columns.values()), declared)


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
    if is_excel(raw):
        rows, notes = excel_records(raw, name, sheet, header_line)
        grid, unit, notes = find_table(rows, name, header_line), "sheet row", ["Excel", *notes]
    else:
        text, encoding = decode(raw, name, encoding)
        if formats.is_json(text):
            grid, unit, notes = formats.json_grid(text, name), "record", ["JSON", encoding]
        else:
            used = find_delimiter(text, delimiter)
            grid, notes = find_table(records(text, used, name), name, header_line), [encoding, f"split at {show(used)}"]
    grid.notes[:0] = notes
    return grid, unit, used


def _runs(lines: Sequence[int], unit: str, name: str) -> list[list[Any]]:
    starts = np.flatnonzero(np.diff(lines, prepend=-1) != 1).tolist()
    return [[row, lines[row], unit, name] for row in starts] if len(starts) <= _MOST_RUNS else []


def _read_parquet(path: Place, missing: Missing) -> pd.DataFrame:
    pieces = find_pieces(path)
    rows = sum(piece.rows for piece in pieces)
    check_memory(
        16 * rows * len(pieces[0].columns),
        f"The {rows:,} rows of {path}",
        "Read them in batches with torchbal.data.ShardedLog.",
    )
    declared = MissingValues.of(missing, [*pieces[0].columns, *dict(pieces[0].partition)])
    # Each shard is emptied in its own types, as it is when the log is streamed.
    batches = [declared.emptied(batch) for piece in pieces for batch in read_piece(piece)]
    frame = join(batches)
    runs = [[piece.start, 0, "row", piece.name] for piece in pieces if piece.offset == 0]
    frame.attrs = {**batches[0].attrs, ORIGIN: runs if len(runs) <= _MOST_RUNS else [], FORMAT: ["Parquet"]}
    return frame
