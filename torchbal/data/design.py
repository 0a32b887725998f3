"""The columns that say how a log came about: sampling weights, counts, clusters and logged propensities."""

import re
from collections.abc import Collection, Hashable
from functools import partial

import numpy as np
import pandas as pd

from torchbal.data.frames import distinct, find_column, numbers, require, where_first
from torchbal.data.labels import MISSING, Label, show, show_all, spells
from torchbal.data.schema import Schema, settings_of
from torchbal.data.times.events import entry_times, event_codes
from torchbal.errors import DataError

# NA is also Namibia and North America.
_NO_CLUSTER = MISSING - {"na"}


def design_columns(frame: pd.DataFrame, schema: Schema) -> dict[str, np.ndarray]:
    """The checked values of those that the schema names, by their roles."""
    readers = {"weights": _weights, "counts": _counts, "cluster": _clusters, "propensity": _propensities}
    readers |= {"imputation": partial(_clusters, role="imputation")}
    readers |= {"event": partial(event_codes, schema=schema), "entry": partial(entry_times, schema=schema)}
    readers |= {"propensity": _probabilities} if "propensity_of" in settings_of(schema) else {}
    return {role: readers[role](frame, find_column(frame, name, role)) for role, name in schema.design.items()}


def informative(outcomes: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Which rows have an outcome and a weight above zero."""
    return ~np.isnan(outcomes) & (True if weights is None else weights > 0)


def check_informative(schema: Schema, logged: Collection[Label], informed: Collection[Label | None]) -> None:
    """Refuse a log with a treatment that is `logged` but not `informed`, which is to have an `informative` row."""
    if lacking := [label for label in logged if label not in informed]:
        needs = [f"an outcome in column {show(schema.outcome)}"] * (schema.missing_outcomes == "balance")
        needs += [f"a weight above zero in column {show(schema.weights)}"] * (schema.weights is not None)
        needs += ["a count above zero"] * ("counts" in schema.design)
        whose = f" with the treatment {show_all(lacking)}" if len(lacking) < len(logged) else ""
        raise DataError(f"No row{whose} has {' and '.join(needs)}. Correct the column, or remove those rows.")


def _weights(frame: pd.DataFrame, name: Hashable) -> np.ndarray:
    values = numbers(frame, name)
    require(frame, name, "sampling weight", values, values >= 0, "a weight of 0 or more")
    return values


def _counts(frame: pd.DataFrame, name: Hashable) -> np.ndarray:
    values = numbers(frame, name)
    require(frame, name, "counts", values, (values >= 0) & (values % 1 == 0), "a whole number of 0 or more")
    return values


def _probabilities(frame: pd.DataFrame, name: Hashable) -> np.ndarray:
    values = numbers(frame, name)
    # A probability of 1 that was computed in single precision may come out just above it.
    require(frame, name, "propensity", values, (values >= 0) & (values <= 1 + 1e-6), "a probability from 0 to 1")
    return values.clip(max=1.0)


def _propensities(frame: pd.DataFrame, name: Hashable) -> np.ndarray:
    wanted = "the probability of its logged treatment, above 0 and at most 1, or name the one treatment whose "
    wanted += "probability the column holds with --propensity-of (propensity_of= in Python)"
    require(frame, name, "propensity", values := numbers(frame, name), values > 0, wanted)
    return _probabilities(frame, name)


def logged_propensities(frame: pd.DataFrame, schema: Schema, values: np.ndarray, treatment: np.ndarray) -> np.ndarray:
    """Each row's probability of its own treatment, from the propensity column's `values`."""
    if (label := settings_of(schema).get("propensity_of")) is None:
        return values
    own = np.where(treatment == schema.treatments.index(label), values, 1 - values)
    require(frame, schema.propensity, "propensity", values, own > 0, "a chance of the treatment that it got")
    return own


def _clusters(frame: pd.DataFrame, name: Hashable, role: str = "cluster") -> np.ndarray:
    codes, labels = distinct(frame[name])
    if (absent := np.array([spells(label, _NO_CLUSTER) for label in labels])[codes]).any():
        raise DataError(
            f"The {role} column {show(name)} is missing in {where_first(frame, absent)}. "
            f"Give every row its {role}." + " A row that stands alone takes a label of its own." * (role == "cluster")
        )
    # 7, 7.0 and "7" are one cluster. Letter case and leading zeros count, as they do in generated identifiers.
    texts = [re.sub(r"^(-?\d+)\.0$", r"\1", str(label).strip()).encode(errors="replace") for label in labels]
    return pd.util.hash_array(np.array(texts, dtype=object), categorize=False).view(np.int64)[codes]
