"""Several choices in one cell, as surveys export a question that allows more than one answer."""

import re
from collections.abc import Collection

from torchbal.data.labels import fold

# A choice may hold a later one of these, as in "Yes, at work;No".
SEPARATORS = (";", "|", ",", " ")
MOST_CHOICES = 100

_CODE = re.compile(r"0|[1-9]\d{0,3}")
_GROUPED = re.compile(r"\d{1,3}([, ]\d\d)*([, ]\d{3})+")


def split_choices(cell: object, separator: str) -> list[str]:
    """The choices of a cell, which may be bracketed and quoted as a program prints a list."""
    text = str(cell).strip()
    if text[:1] + text[-1:] in ("[]", "{}"):
        return [choice for part in text[1:-1].split(separator) if (choice := part.strip().strip("'\""))]
    return [choice for part in text.split(separator) if (choice := part.strip())]


def find_separator(cells: Collection[str]) -> str | None:
    """The character between choices, if a column's distinct cells combine the same few choices in several ways."""
    return next((separator for separator in SEPARATORS if _are_choices(cells, separator)), None)


def likeliest_separator(cells: Collection[str]) -> str:
    """For cells that are known to hold choices."""
    present = (separator for separator in SEPARATORS[:-1] if any(separator in cell for cell in cells))
    is_spaced = all(_CODE.fullmatch(part) for cell in cells for part in cell.split())
    return find_separator(cells) or next(present, " " if is_spaced else ",")


def _are_choices(cells: Collection[str], separator: str) -> bool:
    if not any(separator in cell for cell in cells):
        return False
    lists: list[list[str]] = []
    choices: set[str] = set()
    for cell in cells:
        lists.append(own := split_choices(fold(cell), separator))
        choices.update(own)
        if len(set(own)) < len(own) or len(choices) > MOST_CHOICES:
            return False
    several = [own for own in lists if len(own) > 1]
    combined, later = {choice for own in several for choice in own}, {choice for own in several for choice in own[1:]}
    are_codes = all(map(_CODE.fullmatch, combined))
    if not several or (separator == " " and not are_codes):
        return False
    # In "Paris, France" each part keeps its place. A choice also comes alone, or first as well as later.
    free = {own[0] for own in lists if len(own) == 1}
    if are_codes and separator == ",":
        if any(len(own) > 2 and not _GROUPED.fullmatch(",".join(own)) for own in several):
            return True
        # The cells may be decimals, as 1,5 and 2,0 are, whose digits also take either place.
        if later <= {"0", "5"}:
            return False
        if not all(int(own[0]) < int(own[1]) for own in several):
            return combined <= free
        if 2 * len(several) < 3 * len(combined):
            return 4 * len(combined & free) > 3 * len(combined)
    free |= later & {own[0] for own in several}
    return 4 * len(combined & free) >= (2 if len(several) > len(combined) else 3) * len(combined)
