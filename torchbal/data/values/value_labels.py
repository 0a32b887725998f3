"""The labels that Stata, SPSS, SAS and R give to numeric codes, which travel with a frame read from their files."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from torchbal.data.frames import holds_numbers
from torchbal.data.labels import MISSING, Label, spells

_ATTRIBUTE = "torchbal.value_labels"


@dataclass(frozen=True)
class ValueLabels:
    """Those of one column, whose cells are either the labels or the codes.

    Attributes:
        codes: The code of each label, in the order of the codes.
        nominal: Whether the file says that this order means nothing.
    """

    codes: dict[Label, float] = field(default_factory=dict)
    nominal: bool = False

    @classmethod
    def of(cls, frame: pd.DataFrame, name: Hashable) -> "ValueLabels":
        """Empty if the column has none."""
        pairs, nominal = frame.attrs.get(_ATTRIBUTE, {}).get(name, ((), False))
        return cls(dict(pairs), nominal)

    def cover(self, dtype: Any) -> bool:
        """Whether a column of this dtype holds the labels, as it does until someone recodes it."""
        return bool(self.codes) and isinstance(dtype, pd.CategoricalDtype) and set(dtype.categories) <= set(self.codes)


class _Shared(dict):
    """pandas copies a frame's attributes at every step, and writes them to Parquet as JSON."""

    def __deepcopy__(self, memo: Any) -> "_Shared":
        return self


def attach(frame: pd.DataFrame, labels: dict[str, ValueLabels]) -> None:
    """Keep the labels of some columns with the frame."""
    if labels:
        frame.attrs[_ATTRIBUTE] = _Shared(
            {name: (list(own.codes.items()), own.nominal) for name, own in labels.items()}
        )


def with_codes(frame: pd.DataFrame, names: Iterable[Hashable]) -> tuple[pd.DataFrame, list[Hashable]]:
    """The frame with codes in place of labels in these columns, which must be numbers, and the names of those changed.

    Labels that are numbers themselves, or yes and no, stay.
    """
    if _ATTRIBUTE not in frame.attrs:
        return frame, []
    changed = [
        name
        for name in names
        if name in frame.attrs[_ATTRIBUTE]
        and ValueLabels.of(frame, name).cover(frame[name].dtype)
        and not holds_numbers(frame[name])
    ]
    result = frame.copy(deep=False) if changed else frame
    for name in changed:
        codes = {label: code for label, code in ValueLabels.of(frame, name).codes.items() if not spells(label, MISSING)}
        result[name] = frame[name].astype(object).map(codes).astype(float)
    return result, changed
