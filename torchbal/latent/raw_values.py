"""The proxies of some rows in the table's own units."""

from collections.abc import Hashable
from fnmatch import fnmatchcase

import numpy as np
import torch
from torch import Tensor

from torchbal.data.labels import show, show_all
from torchbal.data.schema import Column, Schema
from torchbal.errors import DataError
from torchbal.latent.rows import Rows

_KEPT_BITS = 40


class RawValues:
    """Undoes the encoding of a schema's proxies."""

    def __init__(self, schema: Schema) -> None:
        self.columns = schema.proxies
        self.vectors = {each.name: set(each.axis_names) for each in schema.vectors}
        self._tables: dict[Hashable, tuple[Tensor, Tensor, Tensor]] = {}

    def __deepcopy__(self, memo: dict) -> "RawValues":
        """A fit copies its module many times, and the copies can share this."""
        return self

    def __call__(self, rows: Rows, name: Hashable = None) -> Tensor:
        if name not in self._tables:
            self._tables[name] = self._table(name)
        places, scaling, levels = (each.to(rows.proxies.device) for each in self._tables[name])
        values, (center, scale, step) = rows.proxies[..., places], scaling
        # Rounding gives whole numbers back exactly, and with them the ends of a range such as 0 to 1.
        numbers = ((values * scale + center) / step).round() * step
        if not levels.shape[1]:
            return numbers
        codes = values.nan_to_num().long().clamp(0, levels.shape[1] - 1)
        found = levels[torch.arange(len(levels), device=levels.device), codes]
        return numbers.where(found.isnan() | values.isnan(), found)

    def _has_name(self, column: Column, name: Hashable) -> bool:
        if name is None or name in (column.name, column.trait) or column.name in self.vectors.get(str(name), ()):
            return True
        return isinstance(name, str) and fnmatchcase(str(column.name), name)

    @torch.inference_mode(False)
    def _table(self, name: Hashable) -> tuple[Tensor, Tensor, Tensor]:
        """The columns' places (q,), their centres, scales and steps (3, q), and the values (q, k) of any levels."""
        if not (places := [place for place, column in enumerate(self.columns) if self._has_name(column, name)]):
            known = show_all(column.name for column in self.columns)
            raise DataError(f"The model asks for the raw values of {show(name)}, and the proxies are {known}.")
        columns = [self.columns[place] for place in places]
        levels = np.full((len(columns), max(len(column.levels) for column in columns)), np.nan)
        for row, column in zip(levels, columns, strict=True):
            labelled = any(isinstance(level, str) for level in column.levels)
            row[: len(column.levels)] = range(len(column.levels)) if labelled else column.levels
        center, scale = np.array([(column.center, column.scale) for column in columns]).T
        step = 2 ** (np.floor(np.log2(np.maximum(np.abs(center), scale))) - _KEPT_BITS)
        return tuple(map(torch.from_numpy, (np.array(places), np.stack([center, scale, step]), levels)))  # type: ignore[return-value]
