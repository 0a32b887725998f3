"""Split delimited text into records, finding the delimiter."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from torchbal.data.labels import show, unguarded
from torchbal.errors import DataError

Record = tuple[int, list[str]]

# On a tie the earlier one wins: commas also occur in numbers and in prose.
_DELIMITERS = "\t;|,"
_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
_LINE = re.compile(r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+")
_HINT = re.compile(r'"?sep=(.)"?[,;\t]*[\r\n]', re.IGNORECASE)


def find_delimiter(text: str, given: str | None) -> str:
    """The delimiter that was given, that the file declares, or that splits the most lines alike."""
    if given is not None:
        if len(delimiter := _NAMES.get(given.lower(), given)) != 1 or delimiter in '"\r\n':
            raise DataError(f"{show(given)} cannot be a delimiter. Give --delimiter one character, or the word tab.")
        return delimiter
    if hint := _HINT.match(text):
        return find_delimiter("", hint[1])
    best = max(_DELIMITERS, key=lambda delimiter: _agreement(text, delimiter))
    return " " if not _agreement(text, best) and _agreement(text, " ") else best


def records(text: str, delimiter: str, name: str) -> Iterator[Record]:
    """Each record's cells, with the number of the line that it starts on."""
    lines = (match[0] for match in _LINE.finditer(text))
    closed, has_guards = True, "'" in text

    def watched() -> Iterator[str]:
        nonlocal closed
        yield from lines
        closed = False

    reader, line = csv.reader(watched(), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            # The reader asks for a line past the last one in mid-record only if a quote is still open.
            if not closed or (reader.line_num > line + 1 and _swallows_rows(cells, delimiter)):
                raise csv.Error("a quote is not closed")
            yield line, list(map(unguarded, cells)) if has_guards else cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"Line {line} of {name} cannot be read: {error}. Look there for a stray quotation mark."
        ) from error


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines holds what look like whole rows, as it does between two stray quotes."""
    inner = (line for cell in cells for line in cell.splitlines()[1:-1])
    return len(cells) > 2 and any(line.count(delimiter) == len(cells) - 1 for line in inner) and delimiter != " "


def _agreement(text: str, delimiter: str) -> int:
    widths: Counter[int] = Counter()
    with suppress(DataError):
        for _, cells in islice(records(text, delimiter, ""), 200):
            widths[len(cells)] += len(cells) > 1
    return max(widths.values(), default=0)
