"""Every form of a target population as a checked mask, and a column's groups."""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbal.data import LoggedData
from torchbal.data.frames import distinct, find_column, is_numeric, name_key, numbers, where_first
from torchbal.data.labels import (
    BLANKS,
    Label,
    Lookup,
    as_number,
    loose,
    plain,
    show,
    show_all,
    sort_labels,
    spells,
    suggest,
)
from torchbal.data.policies import aligned, on_frame
from torchbal.errors import DataError
from torchbal.estimators.fitting.logs import Chunk, Log, Sums
from torchbal.estimators.specify.adjusting import BY_OUTCOME

MOST_GROUPS = 50
_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "!=": np.not_equal,
}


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

    def __str__(self) -> str:
        return f"{self.column}={self.label}"

    @classmethod
    def parse(cls, text: str, table: LoggedData, whole: bool) -> "Equals":
        """From COLUMN=VALUE. If the table is the `whole` log, it must have the value."""
        frame, cuts = table.frame, [at for at, character in enumerate(text) if character == "="]
        if not cuts:
            raise DataError(
                f"{show(text)} is not a group. Write COLUMN=VALUE, as in region=north, or a comparison such as age>50."
            )
        keys = set(map(name_key, frame.columns))
        cut = next((at for at in cuts if name_key(text[:at]) in keys), cuts[0])
        column, value = find_column(frame, text[:cut], "group"), text[cut + 1 :]
        if column in _outcomes(table):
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
class Compares:
    """The rows whose number in a column compares so with a bound. Those that lack one are left out."""

    column: Hashable
    symbol: str
    bound: float

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        values = numbers(frame, find_column(frame, self.column, "group"))
        return _COMPARISONS[self.symbol](values, self.bound) & ~np.isnan(values)

    def __str__(self) -> str:
        return f"{self.column}{self.symbol}{self.bound:.12g}"


def _condition(text: str, table: LoggedData, whole: bool) -> Equals | Compares:
    """A label may itself look like a comparison, as in size=<=20, so a column before an equals sign comes first."""
    keys, found = set(map(name_key, table.frame.columns)), re.fullmatch(r"(.+?)\s*([<>!]=|[<>])\s*([^<>=]+)", text)
    if found is None or any(
        text[at] == "=" and text[at - 1] not in "<>!" and name_key(text[:at]) in keys for at in range(len(text))
    ):
        return Equals.parse(text, table, whole)
    if (column := find_column(table.frame, found[1], "group")) in _outcomes(table):
        raise DataError(f"The group {show(text)} {BY_OUTCOME.format(show(column))}")
    if (bound := as_number(found[3])) is None:
        raise DataError(f"The group {show(text)} compares with {show(found[3])}, which is no number.")
    return Compares(column, found[2], float(bound))


def _outcomes(table: LoggedData) -> list[Hashable]:
    return [table.schema.outcome, *(name for role, name in table.schema.design.items() if role == "event")]


@dataclass(frozen=True)
class AllOf:
    """The rows that meet every one of some conditions."""

    conditions: Sequence[Equals | Compares]

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        return np.logical_and.reduce([condition(frame) for condition in self.conditions])

    @property
    def name(self) -> str:
        return " and ".join(map(str, self.conditions))


def parse_among(among: Any, table: LoggedData, whole: bool) -> Any:
    """Turn COLUMN=VALUE or COLUMN>NUMBER, or a list of them, into a function of the frame. Other forms stay."""
    texts = [among] if isinstance(among, str) else among
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        return AllOf([_condition(text, table, whole) for text in texts])
    return among


@dataclass(frozen=True, eq=False)
class Grouping:
    """Each row's position (n,) among the `labels` of a column, a Series, an array or a function. −1 is missing."""

    given: Any
    name: str
    labels: tuple = ()
    recorded: bool = False
    """Whether it is known to follow from the proxies and covariates."""

    @classmethod
    def of(cls, by: Any, table: LoggedData) -> "Grouping":
        if callable(by) or not isinstance(by, Hashable) or isinstance(by, Tensor):
            name = getattr(by, "name", None)
            return cls(by, name if isinstance(name, str) else "group")
        if (column := find_column(table.frame, by, "groups")) in _outcomes(table):
            raise DataError(f"Each group of {show(by)} {BY_OUTCOME.format(show(column))}")
        return cls(
            Ranges.of(_Column(column), table.frame) if _is_quantity(column, table) else _Column(column), str(column)
        )

    def _values(self, data: LoggedData) -> pd.Series:
        return _per_row(self.given, data.frame, "a column's name, or a label for each row")

    def cells(self, data: LoggedData) -> tuple[np.ndarray, list[Label | None]]:
        if isinstance(self.given, _Column) and self.given.name == data.schema.treatment and not data.schema.doses:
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
        return replace(self, labels=labels), None in found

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


def _is_quantity(name: Hashable, table: LoggedData) -> bool:
    """Many numbers that are measured, or of which some are rare. Whole numbers with many rows each are codes."""
    if not is_numeric(column := table.frame[name]) or len(counts := column.value_counts()) <= 12:
        return False
    kinds = {each.name: each.kind for each in table.schema.proxies + table.schema.covariates}
    if (
        kinds.get(name) == "categorical"
        or name == table.schema.cluster
        or (name == table.schema.treatment and not table.schema.doses)
    ):
        return False
    return (
        name in kinds
        or len(counts) > MOST_GROUPS
        or counts.min() < 10
        or bool((counts.index.to_numpy(float) % 1).any())
    )


@dataclass(frozen=True, eq=False)
class Ranges:
    """Thirds of a quantity, as ordered labels."""

    values: Callable[[pd.DataFrame], Any]
    cuts: tuple[float, ...]
    labels: tuple[str, ...]

    @classmethod
    def of(cls, values: Callable[[pd.DataFrame], Any], frame: pd.DataFrame, names: Sequence[str] = ()) -> "Ranges":
        own = pd.Series(values(frame)).dropna().to_numpy(dtype=float)
        cuts = np.unique(np.quantile(own, [1 / 3, 2 / 3], method="lower")).tolist()
        shown = [np.format_float_positional(cut, 6, fractional=False, trim="-") for cut in cuts]
        labels = [f"up to {shown[0]}", *(f"over {low} to {high}" for low, high in pairwise(shown)), f"over {shown[-1]}"]
        return cls(values, tuple(cuts), tuple(names if len(names) == len(labels) else labels))

    def __call__(self, frame: pd.DataFrame) -> pd.Series:
        own = pd.Series(self.values(frame)).to_numpy(dtype=float, na_value=np.nan)
        # The margin keeps a row that lies on a cut in its range, however a batch rounds it.
        codes = np.searchsorted(np.array(self.cuts) + 1e-9 * np.abs(self.cuts), own)
        return pd.Series(
            pd.Categorical.from_codes(np.where(np.isnan(own), -1, codes), pd.Index(self.labels), ordered=True),
            frame.index,
        )
