"""A data frame in an .rds or .RData file, parsed by rdata, which runs no R code."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchbal.data.files.formats import cell_text, reading
from torchbal.data.files.layout import check_width
from torchbal.data.files.times import DAY, durations, moments
from torchbal.data.files.variables import Variable
from torchbal.data.labels import show, show_all
from torchbal.errors import DataError
from torchbal.findings import Finding, warn

_ORIGIN = "1970-01-01"
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
# A period of lubridate has its seconds as values, and the other units as attributes.
_PERIOD = {"minute": 60, "hour": 3600, "day": DAY, "month": 365.25 / 12 * DAY, "year": 365.25 * DAY}
_ATOMIC = ("LGL", "INT", "REAL", "CPLX", "STR")


@dataclass(frozen=True)
class _Object:
    """A parsed object. Only what is asked for is decoded, so functions and models beside the table do no harm."""

    parsed: Any
    encoding: str

    def _child(self, parsed: Any) -> "_Object":
        return _Object(parsed.referenced_object or parsed, self.encoding)

    @property
    def kind(self) -> str:
        return self.parsed.info.type.name

    @property
    def pairs(self) -> dict[str, "_Object"]:
        """The entries of a pairlist, as are a workspace and a list of attributes."""
        found, rest = {}, self.parsed
        while rest.info.type.name == "LIST":
            found[self._text(self._child(rest.tag).parsed.value) or ""] = self._child(rest.value[0])
            rest = rest.value[1]
        return found

    @cached_property
    def attributes(self) -> dict[str, "_Object"]:
        return self._child(self.parsed.attributes).pairs if self.parsed.attributes else {}

    @property
    def elements(self) -> list["_Object"]:
        """Those of a list."""
        return list(map(self._child, self.parsed.value))

    @property
    def values(self) -> pd.Series:
        """Those of an atomic vector, or none."""
        if self.kind == "STR" or self.kind not in _ATOMIC:
            return pd.Series(list(map(self._text, self.parsed.value if self.kind == "STR" else ())), dtype=object)
        data, absent = np.ma.getdata(self.parsed.value), np.ma.getmaskarray(self.parsed.value)
        if self.kind == "REAL":
            # R's NA may be a signalling NaN, at which NumPy warns in any arithmetic.
            with np.errstate(invalid="ignore"):
                return pd.Series(np.where(np.isnan(data), np.nan, data))
        values = pd.Series(data, dtype="boolean" if self.kind == "LGL" else None)
        return values.mask(absent) if absent.any() else values

    def listed(self, attribute: str) -> list[Any]:
        """The values of an attribute, or none if it is absent."""
        return self.attributes[attribute].values.tolist() if attribute in self.attributes else []

    def inherits(self, *classes: str) -> bool:
        return not set(classes).isdisjoint(self.listed("class"))

    def _text(self, characters: Any) -> str | None:
        from rdata.conversion import convert_char

        text = convert_char(characters, default_encoding=self.encoding)
        return text.decode(errors="replace") if isinstance(text, bytes) else text


def is_r(raw: bytes) -> bool:
    """Whether the bytes start as R's serialization does."""
    return re.match(rb"RD[XAB][23]\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n", raw) is not None


def r_variables(raw: bytes, name: str, encoding: str | None) -> list[Variable]:
    """The columns of the file's one data frame, with the labels and declared missing values that haven keeps."""
    with reading(name, "a file of R"):
        is_workspace = raw.startswith(b"RD")
        parsed = _parsed(raw, name, ".rda" if is_workspace else ".rds")
        content = _Object(parsed.object, encoding or parsed.extra.encoding or "utf-8")
        objects = content.pairs if is_workspace else {"": content}
        tables = {key: value for key, value in objects.items() if value.inherits("data.frame")}
        if len(tables) != 1:
            found = f"the data frames {show_all(tables)}" if tables else "no data frame"
            raise DataError(f"{name} holds {found}. Save the log alone, with saveRDS(as.data.frame(log), ...).")
        (table,) = tables.values()
        row_names = table.listed("row.names")
        # Rows that are only numbered are stored as NA and their count.
        rows = int(abs(row_names[1])) if len(row_names) == 2 and pd.isna(row_names[0]) else len(row_names)
        variables = list(_columns(table, "", rows))
    check_width(len(variables), name)
    if repeated := [title for title, count in Counter(each.name for each in variables).items() if count > 1]:
        raise DataError(f"{name} has two columns named {show(repeated[0])}. Rename one.")
    return variables


def _parsed(raw: bytes, name: str, extension: str) -> Any:
    import rdata

    try:
        return rdata.parser.parse_data(raw, extension=extension)
    except (NotImplementedError, ValueError) as error:
        # These are R's own types that rdata lacks: any that it names, and a package, its base, and an unbound value.
        if not re.match(r"Type \S+ not implemented|(247|248|250|252) is not a valid RObjectType", str(error)):
            raise
        raise DataError(
            f"{name} holds an object of R that cannot be read, such as raw bytes or a function of R itself. Save the "
            "log alone and without such columns, with saveRDS(as.data.frame(log), ...)."
        ) from error


def _columns(table: _Object, prefix: str, rows: int) -> Iterator[Variable]:
    """The columns of a matrix or of a nested data frame are named OUTER.INNER, as R prints them."""
    for title, column in zip(table.listed("names"), table.elements, strict=True):
        name, shape = f"{prefix}{title}", column.listed("dim")
        if column.inherits("data.frame"):
            yield from _columns(column, f"{name}.", rows)
            continue
        variable, width = _variable(column), int(np.prod(shape[1:]))
        if variable is None or not width or len(variable.values) != rows * width:
            text = f"Column {show(name)} is left out: its cells hold objects of R, and not numbers, text or dates."
            warn(Finding("unread_column", text, name))
            continue
        titles = list(column.attributes["dimnames"].elements[-1].values) if "dimnames" in column.attributes else []
        for at in range(width):
            inner = titles[at] if len(shape) == 2 and len(titles) and titles[at] else at + 1
            values = variable.values[at * rows : (at + 1) * rows].reset_index(drop=True)
            yield replace(variable, name=name if width == 1 else f"{name}.{inner}", values=values)


def _variable(column: _Object) -> Variable | None:
    """All of a column's values as its class means them, or None if they are no numbers, text or times."""
    if column.kind == "VEC":
        if column.inherits("POSIXlt"):
            return Variable("", _calendar_times(column))
        return None if column.inherits("data.frame", "vctrs_rcrd") else _list_cells(column)
    if column.kind not in _ATOMIC:
        return None
    values = column.values
    if column.inherits("factor"):
        labels = {code: level for code, level in enumerate(column.listed("levels"), 1) if level and level.strip()}
        measure = "ordinal" if column.inherits("ordered") else "nominal"
        return Variable("", values.where(values.isin(list(labels))), labels, measure, is_factor=True)
    if column.inherits("Date", "POSIXct"):
        return Variable("", moments(values, DAY if column.inherits("Date") else 1, _ORIGIN))
    if column.inherits("difftime"):
        return Variable("", durations(values, _SECONDS[column.listed("units")[0]]))
    if column.inherits("Period"):
        larger = sum(column.attributes[unit].values * seconds for unit, seconds in _PERIOD.items())
        return Variable("", durations(values + larger, 1))
    if column.inherits("integer64"):
        # The package bit64 keeps each integer in the bits of a double, with the lowest for NA.
        whole = np.ascontiguousarray(column.parsed.value, dtype=np.float64).view(np.int64)
        return Variable("", pd.Series(whole, dtype="Int64").mask(whole == np.iinfo(np.int64).min))
    return _labelled(column) if column.inherits("haven_labelled", "labelled") else Variable("", values)


def _labelled(column: _Object) -> Variable:
    values = column.values
    values = values.mask(values.isin(column.listed("na_values")))
    if span := column.listed("na_range"):
        values = values.mask(values.between(*span))
    names = column.attributes["labels"].listed("names") if "labels" in column.attributes else []
    return Variable("", values, dict(zip(column.listed("labels"), map(str, names), strict=False)))


def _calendar_times(column: _Object) -> pd.Series:
    """POSIXlt as UTC if every time has its offset, and otherwise as the clock showed it."""
    fields = {name: each.values for name, each in zip(column.listed("names"), column.elements, strict=True)}
    rows = max(map(len, fields.values()))

    def field(name: str) -> np.ndarray:
        return np.resize(fields.get(name, pd.Series([np.nan])).to_numpy(dtype=np.float64, na_value=np.nan), rows)

    months = 12 * (field("year") - 70) + field("mon")
    days = np.nan_to_num(months).astype(np.int64).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    seconds = DAY * (days + field("mday") - 1) + 3600 * field("hour") + 60 * field("min") + field("sec")
    seconds[np.isnan(months)] = np.nan
    if not np.isnan(field("gmtoff")[~np.isnan(seconds)]).any():
        seconds -= field("gmtoff")
    return moments(pd.Series(seconds), 1, _ORIGIN)


def _list_cells(column: _Object) -> Variable | None:
    """A list of vectors as text, with semicolons between the values of a cell."""
    cells = []
    for element in column.elements:
        if (own := Variable("", element.values) if element.kind.startswith("NIL") else _variable(element)) is None:
            return None
        cells.append(";".join(filter(None, (cell_text(own.labels.get(value, value)) for value in own.values))))
    return Variable("", pd.Series(cells, dtype=object))
