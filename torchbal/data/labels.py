"""Single values: what counts as a number, as missing and as the same label."""

import difflib
import math
import re
import unicodedata
from collections.abc import Hashable, Iterable
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

Label = bool | int | float | str

# Programs write these for an empty cell, and nobody names a treatment so.
BLANKS = frozenset({"", "nan", "<na>", "nat", "#n/a", "#na", "#null!", "\\n"})
SHEET_ERRORS = frozenset({"#null!", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#n/a", "#spill!", "#calc!"})
MISSING = BLANKS | SHEET_ERRORS | {"na", "n/a", "n.a.", "null", "missing", ".", "..", "-", "--", "–", "—", "?"}
# "None" is an answer among words (none, mild, severe) and a gap among numbers.
MISSING_NUMBERS = MISSING | {"none"}
TRUTHS = {"true": True, "false": False, "yes": True, "no": False}

_NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)")
_SHOWN_LENGTH = 60
# Readers of SAS's transport format turn its zero into 16**-65, which other programs then round.
_SAS_ZERO = (5.39e-79, 5.41e-79)
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
# A spreadsheet that splits at semicolons or tabs ignores the quotes of a comma-separated file, so for it a cell may
# also start after one of those or after a line break. Apostrophes that are there already get one more, to read back.
_CELL_START, _FORMULA = r"(?:^|(?<=[;\t\r\n]))", r"""(?='*(?:[^\S\t\r\n]|")*[-=+@＝＋－＠])"""
_UNGUARDED = re.compile(rf"{_CELL_START}{_FORMULA}|^(?='*[\t\r])")
_GUARD = re.compile(rf"{_CELL_START}'{_FORMULA}|^'(?='*[\t\r])")


def fold(text: str) -> str:
    """Text without differences of letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().replace("−", "-").split())


def plain(value: Any) -> Label | None:
    """A cell as a plain Python value that JSON can hold, or None if it is empty. Whole numbers become integers."""
    if isinstance(value, str):
        return str.__str__(value) if type(value) is not np.str_ else str(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real | Decimal):
        # Through its shortest spelling, a float32 0.1 becomes 0.1 and not 0.10000000149.
        number = float(str(value)) if isinstance(value, np.float32 | np.float16) else snapped(float(value))
        if math.isnan(number):
            return None
        return int(number) if number.is_integer() and abs(number) < 2**53 else number
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def snapped(numbers: Any) -> Any:
    """A float or an array of them, with SAS's zero as zero."""
    if isinstance(numbers, float):
        return 0.0 if _SAS_ZERO[0] < numbers < _SAS_ZERO[1] else numbers
    return np.where((numbers > _SAS_ZERO[0]) & (numbers < _SAS_ZERO[1]), 0.0, numbers)


def as_number(value: Label) -> float | None:
    """The number that a value spells, with yes and true as 1, or None if it is a word."""
    if not isinstance(value, str):
        return value
    text = fold(value)
    if _NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdigit() and len(text) < 20 else snapped(float(text))
    return TRUTHS.get(text)


def spells(value: Label | None, spellings: frozenset[str]) -> bool:
    """Whether a value is empty or one of some spellings of a missing value."""
    return value is None or (isinstance(value, str) and fold(value) in spellings)


def loose(value: Any) -> Hashable:
    """A key shared by the spellings of one label: 1, 1.0, "1" and True, or "Math" and " math"."""
    label = plain(value)
    if not isinstance(label, str):
        return label
    label = unguarded(label)
    number = as_number(label)
    return fold(label) if number is None else number


def guarded(text: str) -> str:
    """Text with an apostrophe wherever a spreadsheet would see the start of a formula."""
    return _UNGUARDED.sub("'", text)


def unguarded(text: str) -> str:
    """The inverse of `guarded`."""
    return _GUARD.sub("", text) if "'" in text else text


def escaped(text: str) -> str:
    """One line of text with its control characters spelt out, so that a terminal does not obey them."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def sort_labels(labels: Iterable[Label]) -> tuple[Label, ...]:
    """Numbers in order, then words in the order of `sorted`."""
    return tuple(sorted(labels, key=lambda v: (isinstance(v, str), v)))


class Lookup:
    """Finds the position of a label: by its exact spelling, or by a loose one that fits only one label."""

    def __init__(self, labels: Iterable[Any]) -> None:
        self._exact: dict[Hashable, int] = {}
        self._loose: dict[Hashable, int] = {}
        for position, label in enumerate(labels):
            self._exact.setdefault(plain(label), position)
            key = loose(label)
            self._loose[key] = -1 if key in self._loose else position

    def __call__(self, value: Any) -> int:
        """The position, or -1 if there is none."""
        position = self._exact.get(plain(value))
        return self._loose.get(loose(value), -1) if position is None else position


def show(value: Any) -> str:
    """A value as a message quotes it: short, and with control characters escaped."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= _SHOWN_LENGTH else text[:_SHOWN_LENGTH] + "…"


def show_all(values: Iterable[Any], most: int = 8) -> str:
    """The first few of some values, for a message."""
    items = list(values)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(show, items[:most])) + rest


def suggest(value: Any, choices: Iterable[Any]) -> str:
    """A sentence that offers the choice nearest to a misspelt value, or nothing."""
    spellings = {fold(str(choice)): choice for choice in choices}
    nearest = difflib.get_close_matches(fold(str(value)), spellings, n=1)
    return f" Did you mean {show(spellings[nearest[0]])}?" if nearest else ""


def as_list(values: Any) -> list[Any]:
    """Several values as a list, and one value as a list of one."""
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
