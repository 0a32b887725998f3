"""Finds what a mask was made from, since an array does not say: a few columns' ranges or levels that give it."""

import math
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbal.data import LoggedData
from torchbal.data.frames import distinct, is_numeric
from torchbal.errors import DataError
from torchbal.estimators.weighting.tuning import QuestionTuning


@dataclass(frozen=True)
class Condition:
    """A column's value is one of `levels`, or if there are none, lies from `low` to `high`."""

    column: Hashable
    levels: frozenset | None = None
    low: float = -math.inf
    high: float = math.inf
    or_missing: bool = False

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        if self.levels is None:
            return self.within(_floats(frame[self.column]))
        codes, values = distinct(frame[self.column])
        return np.array([value in self.levels for value in values])[codes]

    def within(self, values: np.ndarray) -> np.ndarray:
        return ((values >= self.low) & (values <= self.high)) | (self.or_missing & np.isnan(values))

    def __str__(self) -> str:
        if self.levels is not None:
            return f"{self.column}={'|'.join(sorted(map(str, self.levels)))}"
        if math.isinf(self.low) or math.isinf(self.high):
            return f"{self.column}<={self.high:.4g}" if math.isinf(self.low) else f"{self.column}>={self.low:.4g}"
        return f"{self.low:.4g}<={self.column}<={self.high:.4g}"


@dataclass(frozen=True)
class Rule:
    """The rows that meet every condition."""

    conditions: tuple[Condition, ...]

    @property
    def columns(self) -> list[Hashable]:
        return [each.column for each in self.conditions]

    def only(self, columns: Collection[Hashable]) -> "Rule":
        return Rule(tuple(each for each in self.conditions if each.column in columns))

    def __call__(self, data: LoggedData) -> Tensor:
        return torch.from_numpy(np.logical_and.reduce([each(data.frame) for each in self.conditions])).double()

    def __str__(self) -> str:
        return " and ".join(map(str, self.conditions))


class RuleSearch:
    """Over the columns of a table.

    Attributes:
        recorded: The treatment, the proxies and the covariates.
        outside: The columns that are none of those, nor the outcome.
    """

    def __init__(self, table: LoggedData, positions: Tensor, tuning: QuestionTuning) -> None:
        self.tuning = tuning
        self.table, self.positions, schema = table, positions.cpu().numpy(), table.schema
        names = table.frame.columns[~table.frame.columns.duplicated(keep=False)]
        recorded = [schema.treatment, *(column.name for column in schema.proxies + schema.covariates)]
        self.recorded = [name for name in recorded if name in names]
        used = {*recorded, schema.outcome, *(name for view in schema.blocks for name in view.columns)}
        self.outside = [name for name in names if name not in used]

    @cached_property
    def _columns(self) -> dict[Hashable, tuple[np.ndarray, list | None]]:
        """Codes with their levels, or numbers with None. Other columns, such as identifiers, are left out."""
        frame, result = self.table.frame.iloc[self.positions], dict[Hashable, tuple[np.ndarray, list | None]]()
        for name in (*self.recorded, *self.outside, self.table.schema.outcome):
            if name not in frame:
                continue
            if is_numeric(column := frame[name]) and column.nunique() > self.tuning.most_rule_levels:
                result[name] = _floats(column), None
                continue
            try:
                codes, levels = distinct(column)
            except DataError:
                continue
            if len(levels) <= max(self.tuning.most_rule_levels + 1, len(codes) // 10):
                result[name] = codes, levels
        return result

    def find(self, mask: np.ndarray, columns: Sequence[Hashable]) -> Rule | None:
        """The tightest condition on each column holds every member. Take those that shut out most of the rest."""
        if not mask.any() or mask.all():
            return None
        tightest = dict(self._tightest(name, mask) for name in columns if name in self._columns)
        left, chosen = ~mask, list[Condition]()
        while left.any():
            counts = {condition: int((allowed & left).sum()) for condition, allowed in tightest.items()}
            # A column that names the rows is a likelier origin than a threshold that gives the same ones.
            best = min(counts, key=lambda each: (counts[each], each.levels is None), default=None)
            if best is None or counts[best] == left.sum() or len(chosen) == 2 * self.tuning.most_conditions:
                return None
            left, chosen = left & tightest[best], [*chosen, best]

        def let_in(without: Condition) -> np.ndarray:
            return np.logical_and.reduce([~mask, *(tightest[each] for each in chosen if each is not without)])

        for condition in list(chosen):
            if not let_in(condition).any():
                chosen.remove(condition)
        certain = len(chosen) == 1 and chosen[0].levels is not None
        if len(chosen) > self.tuning.most_conditions or (mask.sum() < self.tuning.fewest_members and not certain):
            return None
        return Rule(tuple(self._opened(each, let_in(each)) for each in chosen))

    def either(self, mask: np.ndarray, columns: Sequence[Hashable]) -> Rule | None:
        """A rule for the mask, or for its complement."""
        return self.find(mask, columns) or self.find(~mask, columns)

    def _tightest(self, name: Hashable, mask: np.ndarray) -> tuple[Condition, np.ndarray]:
        values, levels = self._columns[name]
        if levels is not None:
            held = np.unique(values[mask])
            return Condition(name, frozenset(levels[code] for code in held)), np.isin(values, held)
        own = values[mask & ~np.isnan(values)]
        condition = Condition(name, None, own.min(initial=math.inf), own.max(initial=-math.inf), len(own) < mask.sum())
        return condition, condition.within(values)

    def _opened(self, condition: Condition, others: np.ndarray) -> Condition:
        """Without an end that shuts out none of the `others`."""
        if condition.levels is not None:
            return condition
        values = self._columns[condition.column][0][others]
        low, high = (values < condition.low).any(), (values > condition.high).any()
        return replace(condition, low=condition.low if low else -math.inf, high=condition.high if high else math.inf)


def _floats(column: pd.Series) -> np.ndarray:
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def is_cut(index: np.ndarray, mask: np.ndarray, tuning: QuestionTuning) -> bool:
    """Whether a mask that an index separates is a cut through it, and not a group that lies apart from the rest."""
    order = np.argsort(index, kind="stable")[: int((~np.isnan(index)).sum())]
    ordered, edges = index[order], np.flatnonzero(np.diff(mask[order].astype(int)))
    if len(np.unique(ordered)) <= tuning.most_rule_levels or not len(edges):
        return True
    edge = int(edges[0])
    window = max(1, min(edge, len(order) - edge - 2, 50))
    near, far = (ordered[min(edge + 1 + k, len(order) - 1)] - ordered[max(edge - k, 0)] for k in (window // 12, window))
    # At a cut the rows lie as densely as they do around it. Ties there count as dense.
    tied = ordered[max(edge - 1, 0)] == ordered[edge] or ordered[edge + 1] == ordered[min(edge + 2, len(order) - 1)]
    return bool(tied or window < 12 or near < 0.35 * far)
