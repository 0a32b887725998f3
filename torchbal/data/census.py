"""What one pass over all the rows of a large log learns about its columns, in bounded memory."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchbal.data.assignment import Assignment
from torchbal.data.design import design_columns, informative
from torchbal.data.files.parquet import widest
from torchbal.data.frames import distinct, is_numeric, numbers
from torchbal.data.labels import MISSING, Label, spells
from torchbal.data.limits import MAX_CATEGORIES, MAX_TREATMENTS
from torchbal.data.schema import settings_of, with_settings
from torchbal.data.times.events import check_times_given
from torchbal.data.treatments import check_count
from torchbal.data.values.dates import look_like_dates
from torchbal.data.values.tally import Tally, count_labels

_EXTREMES = 4


class Census:
    """Counts the values of the treatment, and of each other column until it has too many to be discrete.

    Attributes:
        treatments: How many of the rows that are kept hold each treatment cell.
        events: How many hold each cell of any event column.
        informed: The treatment cells of the rows that have an outcome and a weight above zero.
    """

    def __init__(self, roles: Assignment) -> None:
        self.treatments: Counter[Label | None] = Counter()
        self.events: Counter[Label | None] = Counter()
        self.informed: set[Label | None] = set()
        self._outline = roles.outline
        # The events can be read only once all of their labels are known.
        settings = settings_of(roles.outline)
        self._design = with_settings(roles.outline, {role: own for role, own in settings.items() if role != "event"})
        names = [roles.outline.outcome, *(request.name for request in roles.features)]
        names += [roles.outline.treatment] * bool(settings.get("dose"))
        self._columns = {name: _ColumnCensus() for name in names}

    def add(self, batch: pd.DataFrame) -> None:
        """Count the rows of a batch, but for those that are left out for lack of an outcome."""
        outline = self._outline
        outcomes = numbers(batch, outline.outcome)
        if "event" in outline.design:
            self.events += count_labels(batch[outline.design["event"]])
            if np.isnan(outcomes).any():
                check_times_given(batch, outline, np.isnan(outcomes))
        if outline.missing_outcomes == "refuse" and (lacking := np.isnan(outcomes)).any():
            batch, outcomes = batch[~lacking], outcomes[~lacking]
        for name, column in self._columns.items():
            column.add(batch, name)
        if settings_of(outline).get("dose"):  # Its ranges come from the sample, and are counted afterwards.
            batch = batch.assign(**{str(outline.treatment): np.sign(numbers(batch, outline.treatment))})
        self.treatments += count_labels(batch[outline.treatment])
        if len(self.treatments) > 2 * MAX_TREATMENTS:
            check_count(outline.treatment, len(self.treatments), self.treatments.total(), False)
        codes, cells = distinct(batch[outline.treatment])
        weights = np.ones(len(batch))
        if outline.design:
            # A row that is dropped for lack of a treatment needs no weight, cluster or propensity.
            named = ~np.array([spells(cell, MISSING) for cell in cells])[codes]
            weights[named] = design_columns(batch[named], self._design).get("weights", 1.0)
        self.informed |= {cells[code] for code in np.unique(codes[informative(outcomes, weights)])}

    def tally(self, name: Hashable, sample: pd.DataFrame) -> Tally:
        """A column's tally: of all rows if it has few values, and otherwise of the sample."""
        return self._columns[name].tally(sample[name]) if name in self._columns else Tally.of(sample[name])


class _ColumnCensus:
    def __init__(self) -> None:
        self.counts: Counter[Label | None] = Counter()
        self.dtypes: list[Any] = []
        self.complete = True
        self.rows = self.empty = 0
        self.extremes = np.empty(0)

    def add(self, batch: pd.DataFrame, name: Hashable) -> None:
        column = pd.Series(numbers(batch, name)) if is_numeric(batch[name]) else batch[name]
        self.rows += len(column)
        self.empty += int(column.isna().sum())
        if is_numeric(column):
            self._note_extremes(column.to_numpy())
        if self.complete and is_numeric(column) and column.nunique() > MAX_CATEGORIES:
            self.complete = False
        if self.complete:
            self.counts += count_labels(column)
            self.complete = len(self.counts) <= 2 * MAX_CATEGORIES
            self.dtypes += [column.dtype] * (column.dtype not in self.dtypes)

    def _note_extremes(self, values: np.ndarray) -> None:
        """A rare code for a missing value, such as 99999, may lie outside the sample and still move the mean."""
        if len(self.extremes) == 2 * _EXTREMES:
            values = values[(values < self.extremes[_EXTREMES - 1]) | (values > self.extremes[_EXTREMES])]
        found = np.union1d(self.extremes, values[~np.isnan(values)])
        self.extremes = np.union1d(found[:_EXTREMES], found[-_EXTREMES:])

    def tally(self, sample: pd.Series) -> Tally:
        categorical = self.dtypes and all(isinstance(dtype, pd.CategoricalDtype) for dtype in self.dtypes)
        dtype = widest(self.dtypes) if categorical else sample.dtype
        counted = Tally.from_counts(self.counts, dtype) if self.counts else None
        # Too many words are refused whole, so that rare ones do not turn into missing values.
        if counted and len(counted.words) > MAX_CATEGORIES and not look_like_dates(counted.words):
            return counted
        if counted and self.complete and counted.distinct <= MAX_CATEGORIES:
            return counted
        tally = Tally.of(sample)
        return replace(
            tally, missing_share=self.empty / self.rows or tally.missing_share, extremes=tuple(self.extremes.tolist())
        )
