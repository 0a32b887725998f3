"""A log of counts is fitted as its units, and asked and answered in terms of its own rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from pandas.api.types import is_list_like
from torch import Tensor

from torchbal.data import LoggedData, ShardedLog
from torchbal.data.counted import copies
from torchbal.data.logged import subset
from torchbal.data.policies import aligned
from torchbal.errors import DataError


@dataclass(frozen=True, eq=False)
class Units:
    """The log that the user `counted`, and the position of each copy's row in it."""

    counted: LoggedData
    positions: np.ndarray

    @classmethod
    def of(cls, data: LoggedData | ShardedLog) -> "Units | None":
        if isinstance(data, ShardedLog) or "counts" not in data.further:
            return None
        return cls(data, copies(data.further["counts"].cpu().numpy()))

    def table(self) -> LoggedData:
        index = torch.from_numpy(self.positions)
        table = subset(self.counted, index)
        table = replace(table, frame=table.frame.reset_index(drop=True))
        units = table.further["counts"] / index.bincount()[index]
        if (units == 1).all():
            return table
        weights = units if table.weights is None else units * table.weights
        return replace(table, weights=weights, further={**table.further, "units": units})

    def expanded(self, given: Any) -> Any:
        """A policy or a group for the copies. A label, a condition and a function serve as they are."""
        frame = self.counted.frame
        if (
            callable(given)
            or not is_list_like(given)
            or all(isinstance(each, str) and set("=<>") & set(each) for each in given)
        ):
            return given
        if isinstance(given, pd.Series | pd.DataFrame):
            return aligned(given, frame).iloc[self.positions].reset_index(drop=True)
        values = np.asarray(given.detach().cpu() if isinstance(given, Tensor) else given)
        if len(values) != len(frame):
            raise DataError(f"{len(values):,} values were given for the log's {len(frame):,} rows. Give one for each.")
        return values[self.positions]

    def folded(self, weights: Callable[[], pd.Series]) -> pd.Series:
        """The copies' weights, as those whose mean times the counted rows' outcomes is the same."""
        size = len(self.counted)
        totals = np.bincount(self.positions, weights().to_numpy(), size)
        return pd.Series(totals * size / len(self.positions), self.counted.frame.index)
