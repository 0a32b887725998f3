"""The values that a user declares missing, in every column or in some."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchbal.data.assignment import select
from torchbal.data.frames import BLANKED, distinct, name_key
from torchbal.data.labels import TRUTHS, as_list, as_number, fold, loose, plain, show
from torchbal.data.schema import Schema
from torchbal.errors import DataError

Missing = Collection[Any] | Mapping[Any, Any] | str | float | None

_ROLE = "given missing values"
_DECLARED = "torchbal.missing"


class Typed(str):
    """A declaration as the command line takes it: VALUE, or COLUMNS=VALUES with commas between several."""


@dataclass(frozen=True)
class MissingValues:
    """What counts as missing in one table, beyond the usual spellings.

    Attributes:
        everywhere: The values that do in every column.
        by_column: Those that do in one, by the table's own names.
    """

    everywhere: tuple = ()
    by_column: Mapping[Hashable, tuple] = field(default_factory=dict)

    @classmethod
    def of(cls, missing: Missing, columns: Iterable[Hashable]) -> "MissingValues":
        """Resolve the `missing` argument: values, a mapping from names or patterns to values, or a list of both."""
        if missing is None or (isinstance(missing, tuple) and not missing):
            return cls()
        header, everywhere = pd.DataFrame(columns=list(columns)), []
        scoped: list[tuple[Iterable[Hashable], list[Any]]] = []
        for item in [missing] if isinstance(missing, Mapping) else as_list(missing):
            if isinstance(item, Mapping):
                scoped += [(select(header, key, _ROLE), as_list(values)) for key, values in item.items()]
            elif isinstance(item, Typed) and "=" in item[1:]:
                scoped.append(_parse(item, header))
            else:
                everywhere.append(item)
        by_column: dict[Hashable, tuple] = {}
        for names, values in scoped:
            by_column.update({name: (*by_column.get(name, ()), *map(plain, values)) for name in names})
        return cls(tuple(map(plain, everywhere)), by_column)

    def of_column(self, name: Hashable) -> tuple:
        return (*self.everywhere, *self.by_column.get(name, ()))

    def marks(self, name: Hashable, cells: Iterable[Any]) -> np.ndarray:
        """Which of a column's cells are declared missing."""
        keys = set(map(_key, self.of_column(name)))
        return np.array([_key(cell) in keys for cell in cells], dtype=bool)

    def emptied(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame with those cells emptied, whether it stores them as numbers, text, dates or categories."""
        if not self.everywhere and not self.by_column:
            return frame
        result = frame.copy(deep=False)
        for position, (name, column) in enumerate(frame.items()):
            if self.of_column(name) and (gaps := self._gaps(name, column)).any():
                # Past 2**53 a float would change the whole numbers that remain.
                exact = column.dtype.kind in "iu" and column.abs().max() >= 2**53
                result.isetitem(position, (column.convert_dtypes() if exact else column).mask(gaps).array)
        numbers = [key for key in map(_key, self.everywhere) if isinstance(key, int | float)]
        result.attrs = {**frame.attrs, BLANKED: sorted({*frame.attrs.get(BLANKED, ()), *numbers})}
        pairs = [(None, self.everywhere), *self.by_column.items()]
        result.attrs[_DECLARED] = [*frame.attrs.get(_DECLARED, ()), *([name, list(own)] for name, own in pairs if own)]
        return result

    def _gaps(self, name: Hashable, column: pd.Series) -> np.ndarray:
        if column.dtype.kind in "iuf":
            codes = np.array([key for key in map(_key, self.of_column(name)) if isinstance(key, int | float)])
            if column.dtype.kind == "f":
                with np.errstate(over="ignore"):
                    codes = codes.astype(column.iloc[:0].to_numpy().dtype)
            return column.isin(codes).to_numpy(dtype=bool)
        try:
            positions, cells = distinct(column)
        except DataError:  # Nested values have no role, and nothing in them to empty.
            return np.zeros(len(column), dtype=bool)
        return self.marks(name, cells)[positions]


def declared_in(frame: pd.DataFrame) -> tuple[tuple[Hashable, tuple], ...]:
    """All that was declared missing in reading a frame, as a schema keeps it."""
    found: dict[Hashable, dict[Any, None]] = {}
    for name, values in frame.attrs.get(_DECLARED, ()):
        kept = (value for value in values if value is not None and value not in (np.inf, -np.inf))
        found.setdefault(tuple(name) if isinstance(name, list) else name, {}).update(dict.fromkeys(kept))
    return tuple((name, tuple(values)) for name, values in found.items() if values)


def with_remembered(missing: Missing, schema: Schema, columns: Iterable[Hashable]) -> list[Any]:
    """The `missing` argument for a new table with these columns, plus what was declared for the schema's own."""
    given = [] if missing is None else [missing] if isinstance(missing, Mapping) else as_list(missing)
    names, declared = {name_key(name): name for name in columns}, dict(schema.missing)
    everywhere = declared.pop(None, ())
    return [
        *given,
        *everywhere,
        {names[name_key(name)]: own for name, own in declared.items() if name_key(name) in names},
    ]


def remembered_emptied(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """A new table without the values that were declared missing for the schema's own."""
    return (
        MissingValues.of(with_remembered((), schema, frame.columns), frame.columns).emptied(frame)
        if schema.missing
        else frame
    )


def _key(value: Any) -> Hashable:
    """Like `loose`, but yes is not the number 1, and a date is its own midnight."""
    label = plain(value)
    if isinstance(label, bool) or (isinstance(label, str) and fold(label) in TRUTHS):
        return fold(str(label))
    key = loose(label)
    return re.sub(r"[ t]00:00:00(\.0+)?(z|\+00:00)?$", "", key) if isinstance(key, str) else key


def _parse(text: str, header: pd.DataFrame) -> tuple[Iterable[Hashable], list[str]]:
    """Names and values may hold equals signs and commas themselves, so the header decides where the text splits."""
    for sign in re.finditer("=", text):
        names, values = text[: sign.start()], text[sign.end() :]
        for selection in ([names], [name.strip() for name in names.split(",")]):
            with suppress(DataError):
                return select(header, selection, _ROLE), _values(values)
    try:
        select(header, text.partition("=")[0].split(","), _ROLE)
    except DataError as error:
        raise DataError(f"--missing {show(text)}: {error} If all of it is one value, put *= before it.") from error
    raise DataError(f"--missing {show(text)} names no column. Write COLUMN=VALUE.")


def _values(text: str) -> list[str]:
    # Among words, a comma and a space are part of one label, as in "No, never asked".
    numeric = all(as_number(part) is not None for part in text.split(","))
    return [text, *re.split("," if numeric else ",(?! )", text)]
