"""Labels that look like numbers, of which two would become one if they were read as numbers."""

import re
from collections.abc import Collection

_NUMERAL = re.compile(r"\d+(\.\d+)?", re.ASCII)
_OUTLINE = re.compile(r"\d+\.(0|[1-9]\d*)", re.ASCII)


def twins(cells: Collection[str]) -> tuple[str, str] | None:
    """Two cells that differ only by zeros that measurements lack: 7 and 07, or 1.1 and 1.10 in a numbered outline."""
    numerals = [cell for cell in cells if _NUMERAL.fullmatch(cell)]
    # Measurements with two decimals also have the likes of 1.05 and of 1.
    is_outline = all(map(_OUTLINE.fullmatch, numerals))
    first: dict[str, str] = {}
    for cell in numerals:
        key = cell.lstrip("0") if "." not in cell else cell.rstrip("0") if is_outline else cell
        if first.setdefault(key, cell) != cell:
            return first[key], cell
    return None
