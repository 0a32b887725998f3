"""The rows around the names: notes and questions above them, and texts, import ids or units below."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from torchbal.data.files.delimited import Record
from torchbal.data.labels import MISSING_NUMBERS, fold

_MOST_ROWS = 4
_MOST_NOTES = 40
# How a note starts: with the mark of a comment, with a usual word and more, or as KEY: VALUE but not as Q1: TEXT.
_NOTE = re.compile(
    r"(#|//|\*|--|%)+ ?\w.* |(?!\w*\d:)[^\W\d][^:]*:( |$)|(table|figure) \w?\d"
    r"|(notes?|n\.b\.|source|this|these|all|(data )?(export|generat|download|creat|collect|extract|updat|prepar)ed)"
    r" \S+ \S",
    re.IGNORECASE,
)
# A number, an amount, a date or a time.
_FIGURE = re.compile(r"[-+−(]?[$€£¥]? ?[.,]?\d[\d.,' ]*([eE][-+]?\d+)? ?[%$€£¥)]?|\d+[-/.]\d+[-/.]\d+.*|\d+:\d\d.*")
_DATED = re.compile(r"\d+[-/.]\d+[-/.]\d+")
# What SurveyMonkey writes under a question without items.
_NO_ITEM = frozenset({"response", "open-ended response"})


@dataclass(frozen=True)
class Header:
    """The names of the columns, and the rows under the first that belong to the header.

    Attributes:
        names: One for each column.
        extra: How many such rows there are.
        guessed: Whether only their contrast with the rows below shows that.
    """

    names: list[str]
    extra: int = 0
    guessed: bool = False


def read_header(top: list[str], body: list[list[str]]) -> Header:
    """The header that starts with the row `top`, given some rows below it."""
    rows = [_fitted(cells, len(top)) for cells in body]
    top, marked = _fitted(top, len(top)), [at for at, row in enumerate(rows[:_MOST_ROWS]) if _has_import_ids(row)]
    if marked:
        return Header(top, marked[-1] + 1)
    extra = next((count for count in range(_MOST_ROWS, 0, -1) if _are_headings(rows[:count], rows[count:])), 0)
    if not extra:
        return Header(top)
    is_survey = any(fold(cell) in _NO_ITEM for cell in rows[0])
    names = _combined(top, rows[0])
    return Header(names, extra, guessed=not is_survey and names == top)


def past_notes(head: list[Record], start: int) -> int:
    """The position of the names, if the row at `start` and any others above them are notes that split into cells.

    Names have words where the rows below have figures. A note starts as one, starts with a date, reads as a
    sentence, is less full than the names, has another number of cells than they and the table, or has several words
    and is set off by an empty line.
    """
    rows = [_fitted(cells, len(cells)) for _, cells in head[: start + 2 * _MOST_NOTES]]
    width = Counter(len(cells) for _, cells in head[start:]).most_common(1)[0][0] if rows else 0
    found = start
    for at in range(start + 1, min(start + _MOST_NOTES, len(rows) - 3)):
        is_set_off = at <= found + _MOST_ROWS and head[at][0] - head[at - 1][0] > head[at + 1][0] - head[at][0]
        is_set_off &= any(" " in cell or _FIGURE.fullmatch(cell) for cell in rows[found])
        size = sum(map(bool, rows[at]))
        are_notes = all(
            len(row) != width == len(rows[at])
            or sum(map(bool, row)) < size
            or _NOTE.match(next(filter(None, row)))
            or any(_DATED.search(cell) for cell in row[:2])
            or (_is_sentence(row) and not any(" " in cell for cell in rows[at]))
            for row in rows[found:at]
        )
        if (is_set_off or are_notes) and _are_names(rows[at], rows[at + 1 :]):
            found = at
    return found


def continues(above: list[str], row: list[str]) -> bool:
    """Whether `row` needs the sparser row above it, which is then no title, to tell its columns apart."""
    above, row = _fitted(above, len(row)), _fitted(row, len(row))
    if any(above[at] and (not cell or fold(cell) in _NO_ITEM) for at, cell in enumerate(row) if at > 1):
        return True
    named = [cell for cell in row if cell]
    combined = [name for name, cell in zip(_combined(above, row), row, strict=True) if cell]
    return sum(map(bool, above)) > 1 and (len(set(combined)) > len(set(named)) or bool(_NO_ITEM & set(map(fold, row))))


def joined(above: list[str], row: list[str], body: list[list[str]]) -> Header:
    """The header of two rows of which the second `continues` the first."""
    rest = read_header(row, body)
    width = max(len(above), len(row))
    return Header(_combined(_fitted(above, width), _fitted(row, width)), rest.extra + 1, rest.guessed)


def _fitted(cells: list[str], width: int) -> list[str]:
    return [" ".join(cell.split()) if cell else "" for cell in cells[:width]] + [""] * (width - len(cells))


def _has_import_ids(row: list[str]) -> bool:
    return 2 * sum(bool(re.match(r"\{.?ImportId", cell)) for cell in row) > sum(map(bool, row))


def _is_sentence(row: list[str]) -> bool:
    """Whether the cells read as one sentence that was split at its commas."""
    first, *rest = filter(None, row)
    runs_on = 2 * sum(cell[0].islower() for cell in rest) > len(rest)
    return first[0].isupper() and " " in first and runs_on and " ".join(row).count(" ") > len(row)


def _are_names(row: list[str], body: list[list[str]]) -> bool:
    """Whether a row has a different cell for each column of the body, and words over two of its columns of figures."""
    names = [cell for cell in row if cell]
    if len(set(names)) < len(names) or 2 * sum(bool(_FIGURE.fullmatch(cell)) for cell in names) > len(names):
        return False
    contrasts = 0
    for at, (name, *cells) in enumerate(zip(row, *(_fitted(cells, len(row)) for cells in body[:30]), strict=True)):
        below = [cell for cell in cells if fold(cell) not in MISSING_NUMBERS]
        if at and not name and 2 * len(below) > len(cells):
            return False
        if fold(name) not in MISSING_NUMBERS and not _FIGURE.fullmatch(name) and name not in below:
            contrasts += sum(bool(_FIGURE.fullmatch(cell)) for cell in below) > 0.7 * len(below)
    return contrasts >= min(2, len(names) - 1) > 0 and not _has_import_ids(row)


def _are_headings(rows: list[list[str]], body: list[list[str]]) -> bool:
    """Whether each of some rows has words where the body has figures or a few labels, and no value like the body's."""
    if len(body) < 3 or not rows:
        return False
    evidence = [0.0] * len(rows)
    for at, cells in enumerate(zip(*rows, strict=True)):
        if not any(cells):
            continue
        below = Counter(row[at] for row in body if fold(row[at]) not in MISSING_NUMBERS)
        figures = sum(count for cell, count in below.items() if _FIGURE.fullmatch(cell))
        for position, cell in enumerate(cells):
            if fold(cell) in MISSING_NUMBERS:
                continue
            # The label of a checkbox stands in the header, and again in each row that ticks it.
            is_checkbox = set(below) == {cell} and below.total() < len(body)
            if _FIGURE.fullmatch(cell) or (cell in below and not is_checkbox):
                return False
            if figures > 0.9 * below.total() or fold(cell) in _NO_ITEM:
                evidence[position] += 1
            elif not is_checkbox and below and 4 * len(below) <= below.total():
                evidence[position] += 0.25
    for position, row in enumerate(rows):
        # A row of units may say only that there are none.
        evidence[position] += not "".join(row).strip("-–—")
    # One stray word in a row of other values is a fault to report, and not a heading.
    sizes = [sum(fold(cell) not in MISSING_NUMBERS for cell in row) for row in rows]
    return all(found >= min(max(size, 1), 1.25) for found, size in zip(evidence, sizes, strict=True))


def _combined(top: list[str], items: list[str]) -> list[str]:
    """A cell of `top` over several columns gives way to their items, and precedes those that occur twice."""
    starts = [at for at, cell in enumerate(top) if at == 0 or (cell and cell != top[at - 1])]
    names, questions, is_survey = list(top), {}, not _NO_ITEM.isdisjoint(map(fold, items))
    for start, stop in pairwise([*starts, len(top)]):
        own = [at for at in range(start, stop) if items[at] and fold(items[at]) not in _NO_ITEM]
        # Where other questions are marked as having no items, one with a single item is named after it too.
        if not top[start] or any(at > start for at in own) or (is_survey and " " in top[start]):
            for at in own:
                names[at], questions[at] = items[at], (top[start], start)
    counts = Counter(names)
    clashing = {start for at, (question, start) in questions.items() if question and counts[names[at]] > 1}
    return [
        f"{questions[at][0]} - {name}" if at in questions and questions[at][1] in clashing else name
        for at, name in enumerate(names)
    ]
