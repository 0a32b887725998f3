"""Find the table among the records of a text file or a sheet: its header, its rows, and what is neither."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice, zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchbal._internal.memory import check_memory
from torchbal.data.files.delimited import Record
from torchbal.data.files.headers import Header, continues, joined, past_notes, read_header
from torchbal.data.labels import fold, show, show_all
from torchbal.data.limits import MAX_FILE_COLUMNS
from torchbal.errors import DataError
from torchbal.findings import Finding, warn

_LOOK_AHEAD = 200
_CELLS_PER_CHUNK = 500_000
_CELLS_AT_ANY_DENSITY = 5_000_000
_TOTALS = frozenset({"total", "totals", "grand total", "sum", "mean", "average", "summe", "gesamt"})
_NUMERIC = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


@dataclass
class Grid:
    """A table of text.

    Attributes:
        names: The header.
        columns: The cells under each name.
        lines: The line of the source that each row starts on.
        notes: What was passed over.
    """

    names: list[str]
    columns: list[pa.ChunkedArray] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def find_table(records: Iterable[Record], name: str, header_line: int | None) -> Grid:
    """Collect the rows under the header, which is on `header_line` or else is looked for."""
    filled = _filled(records, header_line)
    head = list(islice(filled, _LOOK_AHEAD))
    start, header = _find_header(head, name, is_given=bool(header_line))
    line, stop = head[start][0], start + 1 + header.extra
    grid = Grid(header.names, notes=[f"header on line {line}"] if line > 1 else [])
    if header.extra:
        grid.notes = [f"header on lines {line} to {head[stop - 1][0]}"]
    if header.guessed:
        examples = show_all(filter(str.strip, head[stop - 1][1]), 3)
        warn(
            Finding(
                "guessed_header",
                f"Line {head[stop - 1][0]} of {name} holds {examples}, unlike the rows below, and is taken as part "
                f"of the header. To name the columns by it, pass --header-line {head[stop - 1][0]}.",
            )
        )

    rows = _rows(chain(head[stop:], filled), [cells for _, cells in head[start:stop]], grid, name)
    chunks, width = list[list[pa.Array]](), len(grid.names)
    while chunk := list(islice(rows, max(_CELLS_PER_CHUNK // width, 1))):
        order = np.arange(len(chunk) * width).reshape(-1, width).T.ravel()
        cells = pa.array(list(chain.from_iterable(chunk)), pa.string()).take(order)
        used = np.asarray(pc.binary_length(cells)).reshape(width, -1).any(1).tolist()
        blank = pa.array([""] * len(chunk), pa.string())
        chunks.append([cells.slice(at * len(chunk), len(chunk)) if used[at] else blank for at in range(width)])
    grid.columns = [pa.chunked_array([chunk[at] for chunk in chunks], pa.string()) for at in range(width)]
    _drop_totals(grid, name)
    return grid


def first_row_line(records: Iterable[Record], name: str, header_line: int | None) -> int:
    """The line of the first row that `find_table` would collect."""
    head = list(islice(_filled(records, header_line), _LOOK_AHEAD))
    start, header = _find_header(head, name, is_given=bool(header_line))
    return head[start + 1 + header.extra][0]


def check_width(columns: int, name: str) -> None:
    """Refuse a file with more columns than any log has."""
    if columns > MAX_FILE_COLUMNS:
        raise DataError(
            f"{name} has {columns:,} columns, and the limit is {MAX_FILE_COLUMNS:,}. Save only the columns in use."
        )


def check_density(cells: int, filled: int, name: str) -> None:
    """Refuse a table whose extent is far beyond what the file holds, before its empty cells are made."""
    if cells > max(_CELLS_AT_ANY_DENSITY, 100 * filled):
        raise DataError(
            f"{name} spreads {filled:,} values over more than {cells:,} cells. Delete the stray cells and the empty "
            "columns around the table, or copy the table to a new file."
        )
    check_memory(16 * cells, f"The table in {name}", "Save the log as Parquet, which is read in batches.")


def _filled(records: Iterable[Record], header_line: int | None) -> Iterator[Record]:
    return (record for record in records if record[0] >= (header_line or 0) and any(map(str.strip, record[1])))


def _find_header(head: list[Record], name: str, *, is_given: bool) -> tuple[int, Header]:
    """The position of the header's first row, which may be above the first full one, and the header."""
    start = 0 if is_given else past_notes(head, _header_position([cells for _, cells in head]))
    if len(head) < start + 2:
        raise DataError(f"{name} has no rows under a header. Check the file, or pass --header-line or --delimiter.")
    (line, row), body = head[start], [cells for _, cells in head[start + 1 :]]
    check_width(len(row), name)
    # R's write.table leaves the column of row labels out of the header.
    if all(len(cells) == len(row) + 1 for cells in body) and any(cells[-1].strip() for cells in body):
        row = ["", *row] if len({cells[0] for cells in body}) == len(body) else row
    if not is_given and start and head[start - 1][0] == line - 1 and continues(head[start - 1][1], row):
        start, header = start - 1, joined(head[start - 1][1], row, body)
    else:
        header = read_header(row, body)
    if len(head) <= start + 1 + header.extra:
        raise DataError(f"{name} has no rows under its header. Check that it is the right file.")
    return start, header


def _header_position(rows: list[list[str]]) -> int:
    """The first row that is about as full as the table, unless a fuller row of names follows it."""
    sizes = [0 if cells[0].startswith("# ") else sum(map(bool, map(str.strip, cells))) for cells in rows]
    full = sorted(sizes)[int(0.9 * (len(sizes) - 1) + 0.5)] if sizes else 0
    position = next((at for at, size in enumerate(sizes) if 2 * size > full), 0)
    while position + 2 < len(rows) and sizes[position + 1] > sizes[position]:
        cells = [cell.strip() for cell in rows[position + 1] if cell.strip()]
        # A name that is merged over the rows of a header recurs as well, but starts in the row above.
        new = [
            "" if cell == above else cell for above, cell in zip_longest(*rows[position : position + 2], fillvalue="")
        ]
        below = (zip(new, other, strict=False) for other in rows[position + 2 :])
        recurs = any(one.strip() and one == other for pairs in below for one, other in pairs)
        if recurs or any(map(_NUMERIC.fullmatch, cells)):
            break
        position += 1
    return position


def _rows(records: Iterator[Record], header: list[list[str]], grid: Grid, name: str) -> Iterator[list[str]]:
    width, short, remarks, repeats = len(grid.names), [], [], 0
    needed = max(at for at, cell in enumerate(grid.names) if cell) + 1
    given = 0
    for line, cells in records:
        if cells in header:
            repeats += cells == header[0]
            continue
        alone = width > 2 and not any(islice(cells, 1, None))
        if alone and (cells[0].startswith("#") or cells[0].strip().count(" ") > 1):
            remarks.append((line, cells[0]))
            continue
        given += len(cells)
        if len(cells) != width:
            check_density(width * len(grid.lines), given, name)
            if any(map(str.strip, cells[width:])):
                raise DataError(
                    f"Line {line} of {name} has {len(cells)} cells, and the header has {width}. Quote any cell that "
                    "holds the delimiter, or pass --delimiter or --header-line."
                )
            short += [line] * (len(cells) < needed)
            cells = (cells + [""] * width)[:width]
        grid.lines.append(line)
        yield cells

    grid.notes += [f"header repeated {repeats} more time(s)"] * bool(repeats)
    if remarks:
        _warn(
            "remark_line",
            f"Line {remarks[0][0]}",
            len(remarks),
            f"{name} is a remark and not a row: {show(remarks[0][1])}.",
        )
    if short:
        _warn(
            "short_row",
            f"Line {short[0]}",
            len(short),
            f"{name} has fewer cells than the header. The last columns count as missing there. "
            "Check that the file is whole and that no cell was lost.",
        )


def _drop_totals(grid: Grid, name: str) -> None:
    """Take off the last rows if they start with a word such as "Total" that no other row has there."""
    while len(grid.lines) > 2:
        column = next((column for column in grid.columns if column[-1].as_py().strip()), grid.columns[0])
        word = column[-1].as_py()
        if fold(word).rstrip(":") not in _TOTALS or column.index(word).as_py() < len(column) - 1:
            return
        warn(
            Finding(
                "summary_row",
                f"Line {grid.lines.pop()} of {name} starts with {show(word)}, and is left out as a summary of the "
                "rows.",
            )
        )
        grid.columns = [column[:-1] for column in grid.columns]


def _warn(code: str, first: str, count: int, rest: str) -> None:
    others = f" (like {count - 1:,} more)" if count > 1 else ""
    warn(Finding(code, f"{first}{others} of {rest}", figures={"lines": count}))
