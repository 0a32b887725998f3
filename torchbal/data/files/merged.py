"""Merged cells, whose value a workbook stores in the first of them only."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from torchbal.errors import DataError

# The number of a row, and the text of its filled cells by their columns.
SparseRow = tuple[int, dict[int, str]]


class Span(NamedTuple):
    """The first and last of its rows, counted from 1, and of its columns, counted from 0."""

    top: int
    bottom: int
    left: int
    right: int


def fill_down(rows: list[SparseRow], spans: Iterable[Span], name: str) -> None:
    """Give a span's value to its first column in each of its rows. A row with no cell of its own stays out."""
    for span, text, covered in _covered(rows, spans, name):
        for _, cells in covered:
            cells.setdefault(span.left, text)


def fill_across(rows: list[SparseRow], spans: Iterable[Span], first_line: int, name: str) -> None:
    """Give a span's value to its other columns, in the table that starts at `first_line`. `fill_down` comes first.

    A title or a remark, which is alone in its row, is not spread, nor is a value into a column that has none of its
    own and only widens its neighbour. A name over several columns, without names below it, is numbered: NAME_1, NAME_2.
    """
    used = sorted({at for line, cells in rows if line >= first_line for at in cells})
    names_line = max((line for line, _ in rows if line < first_line), default=0)
    alone = {line for line, cells in rows if len(cells) == 1}
    for span, text, covered in _covered(rows, spans, name):
        columns = used[bisect_left(used, span.left) : bisect_right(used, span.right)]
        for line, cells in covered if columns and span.right > span.left else ():
            if line >= first_line and line not in alone:
                cells |= {at: cells.get(at, text) for at in columns}
            elif line == names_line:
                del cells[span.left]
                cells |= {at: f"{text}_{number}" if len(columns) > 1 else text for number, at in enumerate(columns, 1)}


def _covered(rows: list[SparseRow], spans: Iterable[Span], name: str) -> Iterator[tuple[Span, str, list[SparseRow]]]:
    """Each span that holds a value, with that value and its rows."""
    lines, ends = [line for line, _ in rows], dict[int, int]()
    for span in sorted(spans):
        start, stop = bisect_left(lines, span.top), bisect_right(lines, span.bottom)
        if start < stop and lines[start] == span.top and (text := rows[start][1].get(span.left)):
            if span.top <= ends.get(span.left, 0):
                raise DataError(f"{name} has merged cells that overlap in row {span.top}. Save it again, or as CSV.")
            ends[span.left] = span.bottom
            yield span, text, rows[start:stop]
