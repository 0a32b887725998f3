"""Read a column of text as numbers, with either decimal mark, digit groups, currency signs and percentages."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_UNITS = "$€£¥%"
_PLAIN = r"^-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_ONE_GROUP = r"^-?[1-9]\d{0,2}\.\d{3}([eE][-+]?\d+)?$"


def _pattern(decimal: str, group: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+|[1-9]\d?(,\d\d)+[{group}]\d{{3}})"
    return rf"^-?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?$"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells match a regular expression."""
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


@dataclass(frozen=True)
class Numerals:
    """The ways in which some cells can be read as numbers.

    Attributes:
        cells: The cells, with signs in their usual form and without the unit.
        point: Which are numbers if the decimal mark is a point.
        comma: Which are numbers if it is a comma.
        unit: The currency or percent sign that was taken off, or "".
        is_plain: Whether all that are not empty are written as Python writes numbers.
    """

    cells: pa.Array
    point: np.ndarray
    comma: np.ndarray
    unit: str
    is_plain: bool = False

    @classmethod
    def plain(cls, cells: pa.Array) -> "Numerals | None":
        """None unless every cell is empty or a number as Python writes it, which is quick to read."""
        if not matches(cells, _PLAIN + "|^$").all():
            return None
        filled, dotted = np.asarray(pc.binary_length(cells)) > 0, np.asarray(pc.match_substring(cells, "."))
        return cls(cells, filled, (filled & ~dotted) | matches(cells, _ONE_GROUP), "", is_plain=True)

    @classmethod
    def of(cls, cells: pa.Array, *, with_units: bool) -> "Numerals":
        """Try both decimal marks on every cell."""
        if (plain := cls.plain(cells)) is not None:
            return plain
        cells, unit = pc.replace_substring_regex(cells, "[\u00a0\u202f\u2009]", " "), ""
        cells = pc.replace_substring(cells, "’", "'")
        digits = cells.filter(matches(cells, r"\d")) if with_units else cells[:0]
        # The class of all letters takes long to compile, and most columns of labels have no digit.
        numeric = digits.filter(~matches(digits, r"\pL")) if len(digits) else digits
        found = [sign for sign in _UNITS if matches(numeric, f"[{sign}]").any()]
        # Among percentages a bare 5 could be 5% or 500%, so there the sign must be on every number.
        if len(found) == 1 and (found != ["%"] or matches(numeric, "%|^0$").all()):
            unit = found[0]
            cells = pc.replace_substring_regex(cells, f" ?[{unit}] ?", "")
        for pattern, replacement in ((r"^\+", ""), (r"^[−–]", "-"), (r"^\((.*)\)$", r"-\1"), (r"^(.*\d)-$", r"-\1")):
            cells = pc.replace_substring_regex(cells, pattern, replacement)
        return cls(cells, matches(cells, _PATTERNS["."]), matches(cells, _PATTERNS[","]), unit)

    @property
    def votes(self) -> dict[str, int]:
        """For each decimal mark, how many cells are numbers only with it."""
        return {".": int((self.point & ~self.comma).sum()), ",": int((self.comma & ~self.point).sum())}

    @property
    def ambiguous(self) -> np.ndarray:
        """Which cells are different numbers under the two marks, as 1,234 is."""
        both = self.point & self.comma
        return both & matches(self.cells, "[.,]") if both.any() else both

    def standard(self, by_comma: np.ndarray) -> pa.Array:
        """The cells as Python spells numbers, reading a decimal comma in those marked."""
        cells = self.cells
        if by_comma.any():
            swapped = pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", ".")
            cells = pc.if_else(by_comma, swapped, cells)
        grouped = not self.is_plain and matches(cells, "[, ']").any()
        return pc.replace_substring_regex(cells, "[, ']", "") if grouped else cells
