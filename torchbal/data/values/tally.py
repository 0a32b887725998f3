"""A column's distinct values with their counts, which is all that type inference looks at."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torchbal.data.frames import distinct, is_numeric
from torchbal.data.labels import MISSING, MISSING_NUMBERS, TRUTHS, Label, as_number, fold, plain, snapped, spells
from torchbal.data.values.identifiers import twins


@dataclass(frozen=True)
class Tally:
    """The values present in a column.

    Attributes:
        numbers: The distinct finite numbers, sorted, however they were spelt.
        counts: How many rows hold each of `numbers`.
        words: How many rows hold each other value.
        missing_share: The share of rows without a value.
        rows: The length of the table, which is more than the counts add up to if they come from a sample.
        dtype: The column's dtype.
        extremes: The lowest and highest few numbers of all rows, if the counts come from a sample.
        spelt: How many rows hold each text, if some are `twins` that differ as labels and not as numbers.
    """

    numbers: np.ndarray
    counts: np.ndarray
    words: Mapping[str, int]
    missing_share: float
    rows: int
    dtype: object
    extremes: tuple[float, ...] = ()
    spelt: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, column: pd.Series) -> "Tally":
        """Count a column's values."""
        if not is_numeric(column):
            return cls.from_counts(count_labels(column), column.dtype)
        values = snapped(column.to_numpy(dtype=np.float64, na_value=np.nan))
        numbers, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        return cls(numbers, counts, {}, float(np.isnan(values).mean()), len(column), column.dtype)

    @classmethod
    def from_counts(cls, cells: Mapping[Label | None, int], dtype: object) -> "Tally":
        """Sort counted cells into numbers, words and missing values."""
        present = {cell: count for cell, count in cells.items() if cell is not None and not spells(cell, MISSING)}
        answers = {cell: as_number(cell) for cell in present if not spells(cell, MISSING_NUMBERS)}
        if None not in answers.values() and len(answers) > 1:
            present = {cell: present[cell] for cell in answers}
        # Beside other words, yes and no are words too: "yes, no, maybe" is not a numeric column with a stray word.
        wordy = TRUTHS if any(answers.get(cell) is None for cell in present) else {}
        numbers: Counter[float] = Counter()
        words: dict[str, int] = {}
        for cell, count in present.items():
            if (number := answers.get(cell)) is None or (isinstance(cell, str) and fold(cell) in wordy):
                words[str(cell)] = count
            else:
                numbers[float(number)] += count
        values, rows = sorted(filter(math.isfinite, numbers)), sum(cells.values())
        counts = np.array([numbers[value] for value in values], dtype=np.int64)
        texts = (
            {str(cell): count for cell, count in present.items()} if len(present) > len(numbers) + len(words) else {}
        )
        missing_share = 1 - sum(present.values()) / rows
        return cls(np.array(values), counts, words, missing_share, rows, dtype, spelt=texts if twins(texts) else {})

    def as_spelt(self) -> "Tally":
        """With every value as a word, if numbers would merge some."""
        return replace(self, numbers=np.empty(0), counts=self.counts[:0], words=self.spelt) if self.spelt else self

    @property
    def present(self) -> int:
        """How many values were counted."""
        return int(self.counts.sum()) + sum(self.words.values())

    @property
    def distinct(self) -> int:
        """How many different values there are."""
        return len(self.numbers) + len(self.words)

    @property
    def whole(self) -> bool:
        """Whether every value is a whole number."""
        return not self.words and bool((self.numbers == np.round(self.numbers)).all())

    def items(self) -> dict[Any, int]:
        """Every value, as a plain label, with its count."""
        return {**dict(zip(map(plain, self.numbers), self.counts.tolist(), strict=True)), **self.words}


def count_labels(column: pd.Series) -> Counter[Label | None]:
    """How many rows hold each plain value, with None for empty cells."""
    codes, values = distinct(column)
    counted: Counter[Label | None] = Counter()
    for value, count in zip(values, np.bincount(codes % len(values), minlength=len(values)).tolist(), strict=True):
        counted[value] += count
    return +counted
