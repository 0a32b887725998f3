"""A log whose rows stand for counts, as one with a row for each unit."""

import numpy as np
import pandas as pd

from torchbal.data.frames import numbers
from torchbal.data.labels import show
from torchbal.data.schema import Schema
from torchbal.errors import DataError

MOST_COPIES = 200_000
"""Beyond about so many units, each copy of a row stands for several."""


def copies(counts: np.ndarray) -> np.ndarray:
    """The position of each copy's row. A row without units has none."""
    share = min(1.0, MOST_COPIES / max(counts.sum(), 1))
    return np.repeat(np.arange(len(counts)), np.ceil(counts * share).astype(np.int64))


def repeated(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """The frame as its units would fill it, from which to learn the columns' types and scales."""
    if (name := schema.design.get("counts")) is None:
        return frame
    # Bad counts are reported when the rows are encoded.
    positions = copies(np.nan_to_num(numbers(frame, name), nan=1.0).clip(min=0))
    if not len(positions):
        raise DataError(f"The counts column {show(name)} is 0 in every row. Correct it, or leave it out.")
    return frame.iloc[positions]
