"""Every form of policy as a checked matrix of treatment probabilities."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchbal._internal.memory import check_memory
from torchbal.data.frames import as_frame, distinct, find_column, name_key, numbers, where, where_first
from torchbal.data.labels import MISSING, Lookup, as_number, show, show_all, spells, suggest
from torchbal.data.measures.doses import Shift, dose_of, doses_of
from torchbal.errors import DataError
from torchbal.findings import Finding, warn

# Probabilities rounded to three decimals, such as 0.333 three times, pass and are rescaled.
SUM_TOLERANCE = 2.001e-3

_FORMS = (
    "A policy is a treatment label, a Series of labels, a DataFrame or (n, m) array of probabilities, "
    "or a function from the frame to one of these."
)


def policy_matrix(policy: Any, frame: pd.DataFrame, treatments: tuple) -> np.ndarray:
    """The (n, m) probabilities that a policy gives each treatment in each row of the frame."""
    shape = (len(frame), len(treatments))
    check_memory(
        8 * shape[0] * shape[1],
        f"A policy over {shape[0]:,} rows and {shape[1]:,} treatments",
        "Save the log as Parquet, which is read in batches.",
    )
    policy = _as_pandas(on_frame(policy, frame, "policy"), frame, treatments)
    if isinstance(policy, pd.DataFrame):
        return _from_probabilities(aligned(policy, frame), frame, treatments)
    matrix = np.zeros(shape)
    if isinstance(policy, pd.Series):
        matrix[np.arange(len(frame)), _from_labels(aligned(policy, frame), frame, treatments)] = 1.0
    elif (position := Lookup(treatments)(policy)) >= 0:
        matrix[:, position] = 1.0
    else:
        raise _never_logged(policy, "", treatments)
    return matrix


def dose_values(
    policy: Any, frame: pd.DataFrame, treatments: tuple, logged: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """A dose (n,) for each row. A policy that draws among j doses gives those, and their probabilities (n, j)."""
    given = on_frame(policy, frame, "policy")
    given = given if isinstance(given, Shift) else _as_pandas(given, frame, treatments)
    if isinstance(given, pd.DataFrame):
        doses = np.unique([dose_of(name) for name in given.columns])
        return doses, policy_matrix(given, frame, tuple(doses.tolist()))
    return doses_of(aligned(given, frame) if isinstance(given, pd.Series) else given, frame, logged), None


def on_frame(given: Any, frame: pd.DataFrame, noun: str) -> Any:
    """What a function returns for the frame, or the values as given.

    A result with the index 0, 1, 2, ... may number the frame's rows, or come from the table before it was sorted. A
    second call, on the rows in reverse, tells which.
    """
    # A function gets a copy, so that it cannot change the log.
    result = given(frame.copy()) if callable(given) else given
    if not isinstance(result, pd.Series | pd.DataFrame) or result.index.equals(frame.index):
        return result
    if not result.index.equals(pd.RangeIndex(len(frame))):
        return result
    remedy = "Give it the index of data.frame, or pass an array in the order of its rows."
    if not callable(given):
        if isinstance(result, pd.Series) and result.name is None and frame.index.isin(result.index).all():
            text = (
                f"The {noun} has the index 0, 1, 2, ... and the log is in another order, so its rows were matched by "
            )
            warn(
                Finding(
                    "matched_by_index", f"{text}label. If it was made from the sorted rows, that is wrong. {remedy}"
                )
            )
        return result
    again = given(frame.iloc[::-1].copy())
    if isinstance(again, type(result)) and again.shape == result.shape:
        if _same(again.iloc[::-1], result):
            return result.set_axis(frame.index)
        if _same(again, result):
            return result
    raise DataError(f"The {noun} returns the index 0, 1, 2, ..., which is not the log's. {remedy}")


def _same(first: Any, second: Any) -> bool:
    try:
        return bool(np.allclose(first.to_numpy(dtype=float), second.to_numpy(dtype=float), atol=1e-6, equal_nan=True))
    except (TypeError, ValueError):
        return first.reset_index(drop=True).equals(second.reset_index(drop=True))


def _as_pandas(policy: Any, frame: pd.DataFrame, treatments: tuple) -> Any:
    """Give the frame's index to a policy that has none of its own. A single label stays as it is."""
    if isinstance(policy, pd.Series | pd.DataFrame):
        return policy
    if isinstance(policy, Shift):
        raise DataError("Only a dose can be shifted. If the treatment is one, pass --dose (dose=True in Python).")
    if policy is None or callable(policy) or isinstance(policy, Mapping | set):
        raise DataError(f"The policy is, or returned, a {type(policy).__name__}. {_FORMS}")
    if isinstance(policy, torch.Tensor):
        policy = policy.detach().cpu().numpy()
    if hasattr(policy, "columns"):
        result: pd.Series | pd.DataFrame = as_frame(policy)
    else:
        array = np.asarray(policy, dtype=object if isinstance(policy, list | tuple) else None)
        if array.ndim == 0:
            return array[()] if isinstance(policy, np.ndarray) else policy
        if array.ndim > 1 and array.shape[1:] != (len(treatments),):
            raise DataError(
                f"The policy has the shape {array.shape}, and should have ({len(frame)}, {len(treatments)}): a row for "
                f"each row of the log, and a column for each of {show_all(treatments)}."
            )
        result = pd.Series(array) if array.ndim == 1 else pd.DataFrame(array, columns=list(treatments))
    if len(result) != len(frame):
        raise DataError(
            f"The policy has {len(result):,} rows and the log has {len(frame):,}. Give one for each row of data.frame."
        )
    return result.set_axis(frame.index)


def aligned(policy: Any, frame: pd.DataFrame) -> Any:
    """The policy's rows in the order of the frame's."""
    if policy.index.equals(frame.index):
        return policy
    remedy = "Give the policy the index of data.frame, or pass an array in the order of its rows."
    unique = policy[~policy.index.duplicated()]
    if policy.index.nlevels != frame.index.nlevels:
        raise DataError(f"The index of the policy and that of the log have different numbers of levels. {remedy}")
    positions = unique.index.get_indexer(frame.index)
    if (absent := positions < 0).any():
        raise DataError(f"The policy's index lacks {where_first(frame, absent)} of the log. {remedy}")
    # A repeated label can be matched only if the policy says one thing about it, and numbers rows as the log does.
    disagrees = not unique.iloc[unique.index.get_indexer(policy.index)].equals(policy)
    if disagrees or (not frame.index.is_unique and len(unique) != len(np.unique(positions))):
        raise DataError(
            f"The index has duplicate labels, so the policy's rows cannot be matched to the log's. {remedy}"
        )
    return unique.iloc[positions]


def _from_labels(labels: pd.Series, frame: pd.DataFrame, treatments: tuple) -> np.ndarray:
    codes, values = distinct(labels)
    positions = np.array(list(map(Lookup(treatments), values)))[codes]
    if (unknown := positions < 0).any():
        value = values[codes[unknown.argmax()]]
        source = "" if labels.name is None else f" (column {show(labels.name)})"
        place = f"{source} in {where_first(frame, unknown)}"
        if spells(value, MISSING):
            raise DataError(f"The policy has no treatment{place}. Give every row one of {show_all(treatments)}.")
        raise _never_logged(value, place, treatments)
    return positions


def _from_probabilities(table: pd.DataFrame, frame: pd.DataFrame, treatments: tuple) -> np.ndarray:
    lookup, matrix = Lookup(treatments), np.zeros((len(frame), len(treatments)))
    filled = set()
    for index, name in enumerate(table.columns):
        single = table.iloc[:, [index]].set_axis(frame.index)
        single.attrs = frame.attrs
        values, position = numbers(single, name), lookup(name)
        if (bad := ~((values >= -1e-9) & (values <= 1 + SUM_TOLERANCE))).any() and position >= 0:
            value = values[bad.argmax()]
            raise DataError(
                f"The policy's probability of {show(name)} is {'missing' if np.isnan(value) else f'{value:g}'} in "
                f"{where_first(frame, bad)}. Give every row a probability from 0 to 1."
            )
        if position in filled:
            raise DataError(f"The policy has two columns for the treatment {show(treatments[position])}. Keep one.")
        if position >= 0:
            matrix[:, position] = values.clip(min=0)
            filled.add(position)
        elif (used := values != 0).any():
            raise _never_logged(name, f" in {where_first(frame, used)}", treatments)
    totals = matrix.sum(axis=1)
    if (bad := np.abs(totals - 1) > SUM_TOLERANCE).any():
        absent = [label for position, label in enumerate(treatments) if position not in filled]
        remedy = f"Add a column for {show_all(absent)}" if absent else "Divide each row by its sum"
        raise DataError(
            f"The policy's probabilities of {show_all(table.columns)} do not sum to 1 in {where_first(frame, bad)}: "
            f"in {where(frame, int(bad.argmax()))} they sum to {totals[bad.argmax()]:.6g}. {remedy}."
        )
    return matrix / totals[:, None]


def _never_logged(label: Any, place: str, treatments: tuple) -> DataError:
    return DataError(
        f"The policy uses the treatment {show(label)}{place}, which was never logged.{suggest(label, treatments)} "
        f"A log can only judge policies over its own treatments: {show_all(treatments, 20)}."
    )


@dataclass(frozen=True)
class Always:
    """The policy that gives every row one treatment."""

    label: str

    def __call__(self, frame: pd.DataFrame) -> str:
        return self.label


@dataclass(frozen=True)
class FromColumn:
    """The policy that gives each row the treatment that a column names."""

    name: Hashable

    def __call__(self, frame: pd.DataFrame) -> pd.Series:
        return frame[find_column(frame, self.name, "policy")]


@dataclass(frozen=True)
class FromProbabilities:
    """The policy whose probability of each treatment is in the column named by a prefix and the label."""

    prefix: str
    treatments: tuple | None = None

    def __call__(self, frame: pd.DataFrame) -> pd.DataFrame:
        prefix = name_key(f"{self.prefix}x")[:-1]
        names = [name for name in frame.columns if name_key(name).startswith(prefix)]
        labels = [str(name).strip()[len(prefix) :] for name in names]
        if self.treatments is not None:
            # Another column, such as p_value, may share the prefix. If it holds probability, the rows fall short of 1.
            lookup = Lookup(self.treatments)
            known = [(name, label) for name, label in zip(names, labels, strict=True) if lookup(label) >= 0]
            if known and np.allclose(sum(numbers(frame, name) for name, _ in known), 1, rtol=0, atol=SUM_TOLERANCE):
                names, labels = [name for name, _ in known], [label for _, label in known]
        if not names:
            raise DataError(
                f"No column starts with {show(self.prefix)}.{suggest(self.prefix, frame.columns)} The policy needs a "
                f"column of probabilities for each treatment, named {show(self.prefix)} and then its label."
            )
        columns = [numbers(frame, find_column(frame, name, "policy")) for name in names]
        return pd.DataFrame(np.column_stack(columns), index=frame.index, columns=labels)


def parse_policy(text: str, treatments: tuple | None = None) -> Callable[[pd.DataFrame], Any]:
    """A picklable policy from `always:LABEL`, `column:NAME`, `probabilities:PREFIX` or `shift:AMOUNT`.

    Args:
        text: The policy, as the command line takes it.
        treatments: The log's labels. With them, other columns that happen to start with PREFIX are passed over.
    """
    form, _, argument = text.partition(":")
    forms: dict[str, Callable[[str], Any]] = {
        "always": Always,
        "column": FromColumn,
        "probabilities": lambda prefix: FromProbabilities(prefix, treatments),
    }
    if form == "shift" and (amount := as_number(argument)) is not None:
        return Shift(float(amount))
    if form not in forms or not argument:
        raise DataError(
            f"{show(text)} is not a policy. Write always:LABEL, column:NAME, probabilities:PREFIX or shift:AMOUNT."
        )
    return forms[form](argument)
