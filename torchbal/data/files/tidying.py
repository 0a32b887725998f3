"""Give each column of text its type, without guessing where the text is ambiguous."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchbal.data.files.numerals import Numerals, matches
from torchbal.data.labels import BLANKS, MISSING, MISSING_NUMBERS, fold, show, show_all
from torchbal.data.limits import MAX_CATEGORIES
from torchbal.data.values.choices import find_separator
from torchbal.data.values.identifiers import twins
from torchbal.errors import DataError
from torchbal.findings import Finding, warn

_TRUE_AND_FALSE = (("true", "false"), ("wahr", "falsch"), ("vrai", "faux"), ("verdadero", "falso"))


@dataclass(frozen=True)
class TextColumn:
    """A column of trimmed text, as its distinct cells and each row's position among them."""

    name: str
    cells: pa.Array
    codes: np.ndarray
    numerals: Numerals
    holds_labels: bool
    keep_case: bool
    as_written: bool = False

    @classmethod
    def of(
        cls,
        name: str,
        column: pa.ChunkedArray,
        missing: Collection[str],
        *,
        holds_labels: bool,
        keep_case: bool,
        as_written: bool = False,
    ) -> "TextColumn":
        """Trim a column, and empty the cells that are blank or listed in `missing`."""
        cells, codes = _distinct(column.fill_null("").cast(pa.large_string()).combine_chunks())
        if missing or (numerals := Numerals.plain(cells)) is None:
            text = pc.utf8_trim_whitespace(pc.utf8_trim(cells, "\u200b"))
            cells, merged = _distinct(pc.if_else(_among(text, BLANKS | set(map(fold, missing))), "", text))
            codes, numerals = merged[codes], Numerals.of(cells, with_units=not holds_labels)
        return cls(name, cells, codes, numerals, holds_labels, keep_case, as_written)


def _distinct(cells: pa.Array) -> tuple[pa.Array, np.ndarray]:
    encoded = cells.dictionary_encode()
    return encoded.dictionary, encoded.indices.to_numpy()


def type_columns(
    columns: list[TextColumn], *, decimal: str | None, delimiter: str, where: Callable[[int], str]
) -> list[pd.Series]:
    """Each column as numbers, booleans or text. A column with any word among its numbers stays text."""
    are_codes = [_holds_codes(column, decimal) for column in columns]
    leads = {_lead(own.numerals.votes) for own, codes in zip(columns, are_codes, strict=True) if not codes} - {None}
    typed = []
    for column, codes in zip(columns, are_codes, strict=True):
        if codes:
            typed.append(_as_codes(column))
            continue
        numerals = column.numerals
        # In a file of commas and decimal points, "1,2" is more likely a list than a number.
        commas_count = decimal == "," or (decimal is None and not (delimiter == "," and "." in leads))
        by_comma = numerals.comma & ~numerals.point & commas_count
        if (ambiguous := numerals.ambiguous).any():
            mark = decimal or (_lead(numerals.votes) if commas_count else ".")
            by_comma |= ambiguous & ((mark or _settle(column, leads, delimiter, where)) == ",")
        typed.append(_typed(column, by_comma))
    return typed


def _holds_codes(column: TextColumn, decimal: str | None) -> bool:
    """Whether cells that look like numbers are identifiers or lists of choices, which numbers would garble."""
    numerals, cells = column.numerals, column.cells
    is_number = numerals.point | numerals.comma
    if column.holds_labels or not is_number.any():
        return False
    if column.as_written:
        values = numerals.standard(~numerals.point & numerals.comma).filter(is_number).cast(pa.float64())
        is_plain = Numerals.plain(cells.filter(is_number)) is not None
        return len(values.unique()) < len(values) or not (is_plain or decimal == ",")
    if not numerals.is_plain and decimal != "," and len(cells) <= 10 * MAX_CATEGORIES:
        answers = cells.filter(~_among(cells, MISSING_NUMBERS)).to_pylist()
        if find_separator(answers):
            return True
    # Nearly every column of measurements is settled without a look at each cell in Python.
    padded = matches(cells, r"^0\d+$").any()
    if not padded and (not matches(cells[:1000], r"^\d+\.\d+$").any() or matches(cells[:1000], r"^-\d|\.0\d").any()):
        return False
    return bool(padded or matches(cells, r"\.\d+0$").any()) and twins(cells.to_pylist()) is not None


def _as_codes(column: TextColumn) -> pd.Series:
    """The cells as they are written. Among numerals alone, "NA" is a gap and no code."""
    is_gap = _among(column.cells, MISSING_NUMBERS)
    is_gap = is_gap & (is_gap | matches(column.cells, r"^[-\d., ]*$")).all()
    return _texts(column, pc.if_else(is_gap, "", column.cells).to_pylist())


def _lead(votes: dict[str, int]) -> str | None:
    return None if votes["."] == votes[","] else max(votes, key=votes.__getitem__)


def _settle(column: TextColumn, leads: set[str | None], delimiter: str, where: Callable[[int], str]) -> str | None:
    """The decimal mark of a column that does not show it, from the rest of the file."""
    if len(leads) == 1:
        return next(iter(leads))
    ambiguous = column.numerals.ambiguous
    if delimiter != ";" and not leads and not matches(column.cells.filter(ambiguous), ",").any():
        return "."
    row = int(ambiguous[column.codes].argmax())
    raise DataError(
        f"Column {show(column.name)} has {show(column.cells[column.codes[row]].as_py())} in {where(row)}, where the "
        "mark could separate decimals or thousands. Name the decimal mark with --decimal '.' or --decimal ',' "
        "(decimal= in read_table)."
    )


def _typed(column: TextColumn, by_comma: np.ndarray) -> pd.Series:
    numerals = column.numerals
    is_number = numerals.point | by_comma
    standard = numerals.standard(by_comma)
    # "NA" beside one number, or "None" beside a few, may be a label. That depends on the role, so it stays text.
    count = int(is_number.sum())
    if count == 1 or (column.holds_labels and not count):
        gaps = BLANKS
    else:
        gaps = MISSING if column.holds_labels or count <= 20 else MISSING_NUMBERS
    is_gap = ~is_number if count == len(is_number) else _among(column.cells, gaps)
    if count and (is_number | is_gap).all():
        values = _numbers(standard, is_number, numerals.unit)
        if values is not None:
            _check_labels_differ(column, values[is_number])
            return pd.Series(values[column.codes])
    if 2 * is_number[column.codes].sum() > (~is_gap)[column.codes].sum() and not column.holds_labels:
        cells = pc.if_else(is_number & (numerals.unit != "%"), standard, column.cells).to_pylist()
    else:
        cells = column.cells.to_pylist()
    if len(cells) <= 10 * MAX_CATEGORIES:
        if (truths := _truths(cells, is_gap, column.holds_labels)) is not None:
            return pd.Series(truths[column.codes])
        cells = _unify_spellings(column, cells)
    return _texts(column, cells)


def _texts(column: TextColumn, cells: list[str]) -> pd.Series:
    return pd.Series(np.array([cell or None for cell in cells], dtype=object)[column.codes])


def _numbers(standard: pa.Array, is_number: np.ndarray, unit: str) -> np.ndarray | None:
    """The cells as an array, or None if they are long codes whose digits a float would lose."""
    cells = pc.if_else(is_number, standard, None)
    # The first few cells settle it for most columns that are not whole numbers.
    numbers = standard.filter(is_number)
    if unit != "%" and all(matches(part, r"^-?\d+$").all() for part in (numbers[:20], numbers[20:])):
        if matches(standard, r"\d{19}" if is_number.all() else r"\d{16}").any():
            return None
        return cells.cast(pa.int64()).to_numpy(zero_copy_only=False)
    return cells.cast(pa.float64()).to_numpy(zero_copy_only=False) / (100 if unit == "%" else 1)


def _check_labels_differ(column: TextColumn, values: np.ndarray) -> None:
    if column.holds_labels and len(np.unique(values)) < len(values):
        repeated = Counter(values.tolist()).most_common(1)[0][0]
        warn(
            Finding(
                "merged_numbers",
                f"Column {show(column.name)} spells the number {repeated:g} in several ways, which are read as one "
                "label. If they are different labels, rename them.",
                column.name,
            )
        )


def _truths(cells: list[str], is_gap: np.ndarray, holds_labels: bool) -> pd.api.extensions.ExtensionArray | None:
    words = [fold(cell) for cell in cells]
    present = {word for word, gap in zip(words, is_gap, strict=True) if not gap}
    for true, false in _TRUE_AND_FALSE + (() if holds_labels else (("yes", "no"),)):
        if present == {true, false}:
            return pd.array([{true: True, false: False}.get(word) for word in words], dtype="boolean")
    return None


def _unify_spellings(column: TextColumn, cells: list[str]) -> list[str]:
    """Replace labels that differ only in case or spacing by their most common spelling."""
    counts = np.bincount(column.codes, minlength=len(cells))
    cells = [" ".join(unicodedata.normalize("NFC", cell).split()) for cell in cells]
    keys = cells if column.keep_case else list(map(fold, cells))
    spellings: dict[str, list[str]] = {}
    for position in np.argsort(-counts, kind="stable"):
        spellings.setdefault(keys[position], []).append(cells[position])
    # If case is all that tells the labels apart, as in AA, Aa and aa, it is meant, unless it is a slip in a checkbox.
    filled = counts[np.array(list(map(bool, cells)))]
    is_checkbox = "" in spellings and len(filled) > 0 and filled.max() >= 0.8 * filled.sum()
    if len(spellings.keys() - {""}) < 2 and not is_checkbox:
        return cells
    merged = [group for key, group in spellings.items() if len(set(group)) > 1 and key not in MISSING]
    if merged:
        warn(
            Finding(
                "merged_case",
                f"In column {show(column.name)}, {show_all(dict.fromkeys(merged[0]))} are read as one label. "
                "To keep such spellings apart, pass --keep-case (keep_case=True in read_table).",
                column.name,
            )
        )
    return [spellings[key][0] for key in keys]


def _among(cells: pa.Array, spellings: Collection[str]) -> np.ndarray:
    return np.asarray(pc.is_in(pc.utf8_lower(cells), pa.array(list(spellings), cells.type)))
