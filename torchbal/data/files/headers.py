"""Headers of several rows: questions over their items, and texts, import ids or units under the names."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from torchbal.data.labels import MISSING_NUMBERS, fold

_MOST_ROWS = 4
# A number, an amount, a date or a time.
_FIGURE = re.compile(r"[-+−(]?[$€£¥]? ?[.,]?\d[\d.,' ]*([eE][-+]?\d+)? ?[%$€£¥)]?|\d+[-/.]\d+[-/.]\d+.*|\d+:\d\d.*")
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
