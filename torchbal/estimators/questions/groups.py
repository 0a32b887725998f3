"""Every form of a target population as a checked mask, and a column's groups."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbal.data import LoggedData
from torchbal.data.frames import distinct, find_column, name_key, where_first
from torchbal.data.labels import BLANKS, Label, Lookup, loose, plain, show, show_all, sort_labels, spells, suggest
from torchbal.data.policies import aligned, on_frame
from torchbal.errors import DataError
from torchbal.estimators.fitting.logs import Chunk, Log, Sums
from torchbal.estimators.specify.adjusting import BY_OUTCOME

MOST_GROUPS = 50


def _per_row(given: Any, frame: pd.DataFrame, forms: str) -> pd.Series:
    """A value for each of the frame's rows, in their order."""
    values = on_frame(given, frame, "group")
    if isinstance(values, pd.Series):
        try:
            return aligned(values, frame)
        except DataError as error:
            raise DataError(str(error).replace("policy", "group")) from None
    array = np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values)
    if array.shape != (len(frame),):
        found = f"has the shape {array.shape}" if array.ndim else f"is, or returned, {show(values)}"
        raise DataError(f"The group {found}, and the log has {len(frame):,} rows. Give {forms}.")
    return pd.Series(array, frame.index)


@dataclass(frozen=True, eq=False)
class Mask:
    """The rows (n,) that are true in a Series, an array, or a function of the frame."""

    given: Any

    def __call__(self, data: LoggedData) -> Tensor:
        forms = "a Boolean Series or array, a function from the frame to one, or 'COLUMN=VALUE'"
        codes, values = distinct(_per_row(self.given, data.frame, forms))
        truths = np.array([float(value) if value in (0, 1) else np.nan for value in values])[codes]
        if (bad := np.isnan(truths)).any():
            value = values[codes[bad.argmax()]]
            raise DataError(
                f"The group is {'missing' if value is None else show(value)} in {where_first(data.frame, bad)}. "
                "Give every row True or False, as in frame.age > 50."
            )
        return torch.from_numpy(truths)


@dataclass(frozen=True)
class Equals:
    """The rows in which a column has a value. Unless it must be `exact`, 1 is "1.0" and "North" is "north"."""

    column: Hashable
    label: Label
    exact: bool = False

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        codes, values = distinct(frame[find_column(frame, self.column, "group")])
        key: Callable[[Any], Any] = (lambda value: value) if self.exact else loose
        return np.array([key(value) == key(self.label) for value in values])[codes]

    @classmethod
    def parse(cls, text: str, table: LoggedData, whole: bool) -> "Equals":
        """From COLUMN=VALUE. If the table is the `whole` log, it must have the value."""
        frame, cuts = table.frame, [at for at, character in enumerate(text) if character == "="]
        if not cuts:
            raise DataError(f"{show(text)} is not a group. Write COLUMN=VALUE, as in region=north.")
        keys = set(map(name_key, frame.columns))
        cut = next((at for at in cuts if name_key(text[:at]) in keys), cuts[0])
        column, value = find_column(frame, text[:cut], "group"), text[cut + 1 :]
        if column == table.schema.outcome:
            raise DataError(f"The group {show(text)} {BY_OUTCOME.format(show(column))}")
        labels = [label for label in distinct(frame[column])[1] if label is not None]
        if (position := Lookup(labels)(value)) >= 0:
            return cls(column, labels[position], sum(loose(label) == loose(value) for label in labels) > 1)
        if whole:
            raise DataError(
                f"No row has {show(value)} in column {show(column)}.{suggest(value, labels[:1000])} "
                f"It holds {show_all(sort_labels(labels))}."
            )
        return cls(column, value)


@dataclass(frozen=True)
class AllOf:
    """The rows that meet every one of some conditions."""

    conditions: Sequence[Equals]

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        return np.logical_and.reduce([condition(frame) for condition in self.conditions])

    @property
    def name(self) -> str:
        return " and ".join(f"{each.column}={each.label}" for each in self.conditions)


def parse_among(among: Any, table: LoggedData, whole: bool) -> Any:
    """Turn COLUMN=VALUE, or a list of such conditions, into a function of the frame. Other forms stay as they are."""
    texts = [among] if isinstance(among, str) else among
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        return AllOf([Equals.parse(text, table, whole) for text in texts])
    return among


@dataclass(frozen=True, eq=False)
class Grouping:
    """Each row's position (n,) among the `labels` of a column, a Series, an array or a function. −1 is missing."""

    given: Any
    name: str
    labels: tuple = ()

    @classmethod
    def of(cls, by: Any, table: LoggedData) -> "Grouping":
        if callable(by) or not isinstance(by, Hashable) or isinstance(by, Tensor):
            name = getattr(by, "name", None)
            return cls(by, name if isinstance(name, str) else "group")
        if (column := find_column(table.frame, by, "groups")) == table.schema.outcome:
            raise DataError(f"Each group of {show(by)} {BY_OUTCOME.format(show(column))}")
        return cls(_Column(column), str(column))

    def _values(self, data: LoggedData) -> pd.Series:
        return _per_row(self.given, data.frame, "a column's name, or a label for each row")

    def cells(self, data: LoggedData) -> tuple[np.ndarray, list[Label | None]]:
        if isinstance(self.given, _Column) and self.given.name == data.schema.treatment:
            return data.treatment.cpu().numpy(), list(data.treatments)
        codes, values = distinct(self._values(data))
        return codes, [None if spells(value, BLANKS) else value for value in values]

    def found_in(self, data: LoggedData) -> list[Label | None]:
        codes, values = self.cells(data)
        if len(present := np.unique(codes)) > MOST_GROUPS + 1:
            raise self._too_many()
        return [values[code] for code in present]

    def accumulate(self, chunk: Chunk) -> Sums:
        assert chunk.data is not None
        return {"labels": self.found_in(chunk.data)}

    def labelled(self, log: Log) -> tuple["Grouping", bool]:
        """With the labels of the whole log, and whether some rows have none."""
        assert log.data is not None
        found = set(self.found_in(log.data) if len(log.data) == log.size else log.sum("Grouping", self)["labels"])
        labels = sort_labels(label for label in found if label is not None)
        if isinstance(dtype := self._values(log.data).dtype, pd.CategoricalDtype) and dtype.ordered:
            ranks = {plain(label): rank for rank, label in enumerate(dtype.categories)}
            labels = tuple(sorted(labels, key=lambda label: ranks.get(label, len(ranks))))
        if len(labels) > MOST_GROUPS:
            raise self._too_many()
        if not labels:
            raise DataError(f"{show(self.name)} is missing in every row, so it makes no groups.")
        return Grouping(self.given, self.name, labels), None in found

    def _too_many(self) -> DataError:
        return DataError(
            f"{show(self.name)} makes more than {MOST_GROUPS} groups. Merge its values, or cut it in bands."
        )

    def __call__(self, data: LoggedData) -> Tensor:
        (codes, values), positions = self.cells(data), {label: at for at, label in enumerate(self.labels)}
        return torch.from_numpy(np.array([positions.get(value, -1) for value in values], dtype=float)[codes])


@dataclass(frozen=True)
class _Column:
    name: Hashable

    def __call__(self, frame: pd.DataFrame) -> pd.Series:
        return frame[find_column(frame, self.name, "groups")]
