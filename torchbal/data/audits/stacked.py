"""Multiple imputations that are stacked in one table, as mice, SAS, SPSS and Stata write them."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from torchbal.data.assignment import Assignment
from torchbal.data.frames import find_column
from torchbal.data.labels import show, show_all
from torchbal.data.schema import Schema
from torchbal.errors import DataError

_NUMBERING = re.compile(r"(?i)[._ ]*(imp|imputations?|mi_m|mj|imp(utation)?[._ ]?(id|no|nr|num|number))[._ ]*")
_MOST_COPIES = 1000


def find_stack(frame: pd.DataFrame, assigned: Assignment) -> Hashable | None:
    """A column with such a name and no role, whose values mark equally long copies with much the same treatments."""
    used = {request.name for request in assigned.features if not request.by_pattern}
    for name in frame.columns:
        if _NUMBERING.fullmatch(str(name)) and name not in used and frame[name].ndim == 1:
            copies = frame[assigned.outline.treatment].groupby(frame[name].to_numpy())
            if 1 < copies.ngroups <= _MOST_COPIES and copies.size().nunique() == 1:
                values = np.array([own.astype(str).to_numpy() for _, own in copies])
                counts = pd.crosstab(frame[name].to_numpy(), frame[assigned.outline.treatment].astype(str).to_numpy())
                if (values == values[-1]).mean(1).min() > 0.9 or (counts == counts.iloc[-1]).all(axis=None):
                    return name
    return None


def completed_copies(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Without the incomplete original, which those programs number 0."""
    if (name := schema.design.get("imputation")) is None:
        return frame
    numbers = frame[find_column(frame, name, "imputation")]
    first, gaps = (pd.to_numeric(numbers, errors="coerce") == 0).to_numpy(), frame.isna().sum(axis=1).to_numpy()
    if first.any() and not first.all() and gaps[first].mean() > gaps[~first].mean():
        frame, numbers = frame[~first], numbers[~first]
    sizes = numbers.value_counts()
    if len(sizes := sizes[sizes > 0]) < 2 or sizes.max() > 1.5 * sizes.min():
        raise DataError(
            f"Column {show(name)} must number at least two copies of the table, and marks parts of "
            f"{show_all(sorted(set(sizes.tolist())))} rows. Name the column that numbers the imputations."
        )
    return frame
