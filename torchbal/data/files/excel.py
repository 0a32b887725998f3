"""The sheets of a workbook as records of text, at a cost that follows the cells in use and not the sheet's extent."""

import datetime
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import compress, count, islice, pairwise, repeat
from operator import is_not
from typing import Any, NamedTuple

from torchbal.data.files.decoding import check_size
from torchbal.data.files.delimited import Record
from torchbal.data.files.formats import cell_text, reading
from torchbal.data.files.layout import check_density, first_row_line
from torchbal.data.files.merged import Span, SparseRow, fill_across, fill_down
from torchbal.data.labels import SHEET_ERRORS, Lookup, show, show_all, suggest
from torchbal.errors import DataError
from torchbal.findings import Finding, warn

Rows = Iterable[Sequence[Any]]

_LAST_ROW = 1_048_576
_WIDEST_GAP = 26
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^<>]*?\bref=["']([A-Z]+\d+:[A-Z]+\d+)""")


class _Sheet(NamedTuple):
    rows: Callable[[], Rows]
    spans: Callable[[], list[Span]]


def is_excel(raw: bytes) -> bool:
    """Whether the bytes start as an .xlsx or an .xls workbook does."""
    return raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def excel_records(
    raw: bytes, name: str, sheet: str | None, header_line: int | None
) -> tuple[Iterator[Record], list[str]]:
    """The rows of the named sheet, or of the only one that holds a table, and notes on how they were read."""
    with reading(name, "an Excel workbook"), (_xlsx if raw.startswith(b"PK") else _xls)(raw) as sheets:
        titles = list(sheets)
        if sheet is None and len(titles) > 1:
            titles = [title for title in titles if _holds_table(_sparse(sheets[title].rows(), name))] or titles[:1]
            if len(titles) > 1:
                raise DataError(f"{name} has the sheets {show_all(titles)}. Choose one with --sheet.")
        position = 0 if sheet is None else Lookup(titles)(sheet)
        if position < 0:
            raise DataError(
                f"{name} has no sheet {show(sheet)}.{suggest(sheet, titles)} Give --sheet one of {show_all(titles)}."
            )
        chosen = sheets[titles[position]]
        rows, spans = list(_sparse(chosen.rows(), name)), chosen.spans()
    columns = _table_columns(rows, name)
    check_density(len(rows) * len(columns), sum(len(cells) for _, cells in rows), name)

    def records() -> Iterator[Record]:
        return ((line, [cells.get(at, "") for at in columns]) for line, cells in rows)

    if spans := [span for span in spans if columns and span.left <= columns[-1]]:
        fill_down(rows, spans, name)
        fill_across(rows, spans, first_row_line(records(), name, header_line), name)
    return records(), [f"sheet {show(titles[position])}", *["with merged cells"] * bool(spans)]


@contextmanager
def _xlsx(raw: bytes) -> Iterator[dict[str, _Sheet]]:
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.utils import range_boundaries

    def rows(sheet: Any) -> Rows:
        # Otherwise every row is as wide as the widest.
        sheet.reset_dimensions()
        return sheet.iter_rows(values_only=True)

    def spans(title: str) -> list[Span]:
        # A sheet that openpyxl streams does not list them.
        part = next(link.target for sheet, link in reader.parser.find_sheets() if sheet.name == title)
        bounds = (range_boundaries(cells.decode()) for cells in _MERGED.findall(reader.archive.read(part)))
        return [Span(top, bottom, left - 1, right - 1) for left, top, right, bottom in bounds]

    reader = ExcelReader(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
    with reader.archive:
        reader.read()
        yield {each.title: _Sheet(partial(rows, each), partial(spans, each.title)) for each in reader.wb.worksheets}


@contextmanager
def _xls(raw: bytes) -> Iterator[dict[str, _Sheet]]:
    import xlrd

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            if re.search(r"(?i)\[(h+|m+|s+)\]", book.format_map[book.xf_list[cell.xf_index].format_key].format_str):
                return datetime.timedelta(seconds=round(86_400 * cell.value, 3))
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        return {xlrd.XL_CELL_BOOLEAN: bool(cell.value), xlrd.XL_CELL_ERROR: None}.get(cell.ctype, cell.value)

    def rows(title: str) -> Rows:
        return ([value(cell) if cell.ctype else None for cell in row] for row in book.sheet_by_name(title).get_rows())

    def spans(title: str) -> list[Span]:
        merged = book.sheet_by_name(title).merged_cells
        return [Span(top + 1, bottom, left, right - 1) for top, bottom, left, right in merged]

    options = {"on_demand": True, "ragged_rows": True, "formatting_info": True, "logfile": io.StringIO()}
    with xlrd.open_workbook(file_contents=raw, **options) as book:
        yield {title: _Sheet(partial(rows, title), partial(spans, title)) for title in book.sheet_names()}


def _sparse(rows: Rows, name: str) -> Iterator[SparseRow]:
    extent = filled = size = 0
    for line, row in enumerate(rows, 1):
        if line > _LAST_ROW:
            raise DataError(f"{name} has rows past {_LAST_ROW:,}, the last of a sheet. Save it again, or as CSV.")
        if not row:
            continue
        texts = ((at, cell_text(row[at])) for at in compress(count(), map(is_not, row, repeat(None))))
        cells = {at: text for at, text in texts if text.strip() and text.lower() not in SHEET_ERRORS}
        # A workbook stores a text once, however many cells show it.
        extent, filled, size = extent + len(row), filled + len(cells), size + sum(map(len, cells.values()))
        if line % 16 == 0:
            # Passing over an empty cell costs less than keeping one.
            check_density(extent // 4, filled, name)
            check_size(size + 16 * filled, name)
        if cells:
            yield line, cells


def _holds_table(rows: Iterator[SparseRow]) -> bool:
    """Whether a sheet has a header and a row of at least a treatment, an outcome and one more, as notes do not."""
    return sum(len(cells) >= 3 for _, cells in islice(rows, 200)) >= 2


def _table_columns(rows: list[SparseRow], name: str) -> list[int]:
    """The columns to keep: not long runs of empty ones, nor those far to the right that hold a stray cell or two."""
    from openpyxl.utils import get_column_letter

    filled = Counter(at for _, cells in rows for at in cells)
    used = sorted(filled)
    for before, after in pairwise(used):
        if after - before > _WIDEST_GAP and all(filled[at] <= min(2, len(rows) / 4) for at in used if at >= after):
            line = next(line for line, cells in rows if after in cells)
            warn(
                Finding(
                    "stray_cell",
                    f"Cell {get_column_letter(after + 1)}{line} of {name} lies far from the table, and is left out.",
                )
            )
            used = used[: used.index(after)]
            break
    return sorted({*used, *range(min(_WIDEST_GAP, max(used, default=0)))})
