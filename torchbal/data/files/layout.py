"""Find the table among the records of a text file or a sheet: its header, its rows, and what is neither."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice

import pyarrow as pa

from torchbal.data.files.delimited import Record
from torchbal.data.labels import fold, show, warn
from torchbal.data.limits import MAX_FILE_COLUMNS
from torchbal.errors import DataError

_LOOK_AHEAD = 200
_CELLS_PER_CHUNK = 500_000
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
    filled = (record for record in records if record[0] >= (header_line or 0) and any(map(str.strip, record[1])))
    head = list(islice(filled, _LOOK_AHEAD))
    start = 0 if header_line else _header_position([cells for _, cells in head])
    if len(head) < start + 2:
        raise DataError(f"{name} has no rows under a header. Check the file, or pass --header-line or --delimiter.")
    line, header = head[start]
    check_width(len(header), name)
    body = [cells for _, cells in head[start + 1 :]]
    # R's write.table leaves the column of row labels out of the header.
    if all(len(cells) == len(header) + 1 for cells in body) and any(cells[-1].strip() for cells in body):
        header = ["", *header] if len({cells[0] for cells in body}) == len(body) else header
    grid = Grid([" ".join(cell.split()) for cell in header], notes=[f"header on line {line}"] if line > 1 else [])

    rows = _rows(chain(head[start + 1 :], filled), header, grid, name)
    chunks = []
    while chunk := list(islice(rows, max(_CELLS_PER_CHUNK // len(header), 1))):
        chunks.append([pa.array(cells, pa.string()) for cells in zip(*chunk, strict=True)])
    grid.columns = [pa.chunked_array([chunk[at] for chunk in chunks], pa.string()) for at in range(len(header))]
    _drop_totals(grid, name)
    return grid


def check_width(columns: int, name: str) -> None:
    """Refuse a file with more columns than any log has."""
    if columns > MAX_FILE_COLUMNS:
        raise DataError(
            f"{name} has {columns:,} columns, and the limit is {MAX_FILE_COLUMNS:,}. Save only the columns in use."
        )


def _header_position(rows: list[list[str]]) -> int:
    """The first row that is about as full as the table, unless a fuller row of names follows it."""
    sizes = [0 if cells[0].startswith("# ") else sum(bool(cell.strip()) for cell in cells) for cells in rows]
    full = sorted(sizes)[int(0.9 * (len(sizes) - 1) + 0.5)] if sizes else 0
    position = next((at for at, size in enumerate(sizes) if 2 * size > full), 0)
    while position + 2 < len(rows) and sizes[position + 1] > sizes[position]:
        cells = [cell.strip() for cell in rows[position + 1] if cell.strip()]
        below = (zip(rows[position + 1], other, strict=False) for other in rows[position + 2 :])
        recurs = any(one.strip() and one == other for pairs in below for one, other in pairs)
        if recurs or any(map(_NUMERIC.fullmatch, cells)):
            break
        position += 1
    return position


def _rows(records: Iterator[Record], header: list[str], grid: Grid, name: str) -> Iterator[list[str]]:
    width, short, remarks, repeats = len(header), [], [], 0
    needed = max(at for at, cell in enumerate(header) if cell.strip()) + 1
    for line, cells in records:
        if cells == header:
            repeats += 1
            continue
        if width > 2 and not any(cells[1:]) and (cells[0].startswith("#") or cells[0].strip().count(" ") > 1):
            remarks.append((line, cells[0]))
            continue
        if len(cells) != width:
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
        _warn(f"Line {remarks[0][0]}", len(remarks), f"{name} is a remark and not a row: {show(remarks[0][1])}.")
    if short:
        _warn(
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
        warn(f"Line {grid.lines.pop()} of {name} starts with {show(word)}, and is left out as a summary of the rows.")
        grid.columns = [column[:-1] for column in grid.columns]


def _warn(first: str, count: int, rest: str) -> None:
    others = f" (like {count - 1:,} more)" if count > 1 else ""
    warn(f"{first}{others} of {rest}")
