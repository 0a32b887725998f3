"""Stata, SPSS and SAS files, read by pyreadstat."""

import io
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from torchbal._internal.memory import check_memory
from torchbal.data.files.decoding import read_bytes
from torchbal.data.files.formats import reading
from torchbal.data.files.layout import check_width
from torchbal.data.files.places import Place
from torchbal.data.files.times import in_format
from torchbal.data.files.variables import Variable
from torchbal.errors import DataError
from torchbal.findings import Finding, warn

# How each format starts, what messages call it, and pyreadstat's function for it.
_FORMATS = (
    (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", "Stata", "read_dta"),
    (rb"\$FL[23]@\(#\)", "SPSS", "read_sav"),
    (rb"(?s).{40,200}SPSS PORT FILE.{300,500}SPSSPORT", "SPSS", "read_por"),
    (rb"\x00{12}\xc2\xea\x81\x60", "SAS", "read_sas7bdat"),
    (rb"HEADER RECORD\*{7}LIB", "SAS", "read_xport"),
)


def statistical_format(raw: bytes) -> tuple[str, str] | None:
    """The program that wrote the bytes and the name of its reader, or None."""
    return next(((program, reader) for start, program, reader in _FORMATS if re.match(start, raw)), None)


def statistical_variables(raw: bytes, file: Place, encoding: str | None) -> list[Variable]:
    """The variables of a file in a `statistical_format`, without the values that it declares missing."""
    import pyreadstat

    program, reader = statistical_format(raw) or ("", "")
    options = {"encoding": encoding} if encoding and reader != "read_por" else {}

    def read(**more: Any) -> Any:
        return getattr(pyreadstat, reader)(io.BytesIO(raw), **options, **more)

    with reading(file.name, f"a file of {program}"):
        if reader == "read_xport" and len(raw) % 80:
            raise ValueError("it is cut short")
        header = read(metadataonly=True)[1]
        check_width(header.number_columns, file.name)
        rows = header.number_rows or 0
        check_memory(48 * rows * header.number_columns, f"The {rows:,} rows of {file}", "Save the log as Parquet.")
        # pyreadstat's own conversion wraps durations at 24 hours, and fails on a file for one impossible date.
        frame, notes = read(disable_datetime_conversion=True)
        labels = notes.variable_value_labels
        if program == "SAS":
            labels = _catalog_labels(file, notes.original_variable_types, pyreadstat.read_sas7bcat)
    variables = []
    for name, values in frame.items():
        # Whole numbers with gaps arrive as objects.
        if pd.api.types.infer_dtype(values) in ("integer", "floating", "mixed-integer-float"):
            values = (
                pd.to_numeric(values).astype(np.float32)
                if notes.readstat_variable_types[name] == "float"
                else pd.to_numeric(values)
            )
            values = in_format(values, program, notes.original_variable_types.get(name) or "")
        variables.append(Variable(name, values, labels.get(name, {}), notes.variable_measure.get(name, "unknown")))
    return variables


def _catalog_labels(file: Place, formats: dict[str, str | None], read: Callable[..., Any]) -> dict[str, dict]:
    """SAS keeps value labels in a catalog beside the data, which is named after them or else formats.sas7bcat."""
    neighbours: dict[str, str] = {}
    with suppress(DataError):
        neighbours = {name.lower(): name for name in file.parent.children()[1]}
    wanted = (f"{file.base.lower().partition('.')[0]}.sas7bcat", "formats.sas7bcat")
    if (found := next((neighbours[name] for name in wanted if name in neighbours), None)) is None:
        return {}
    catalog = file.parent / found
    try:
        with catalog.open() as stream, reading(catalog.name, "a SAS catalog"):
            sets = read(io.BytesIO(read_bytes(stream, catalog.name)))[1].value_labels
    except (DataError, OSError):
        warn(Finding("unread_catalog", f"{catalog} cannot be read, so the codes of {file} have no labels."))
        return {}
    sets = {_format_name(name): labels for name, labels in sets.items()}
    return {name: sets.get(_format_name(own), {}) for name, own in formats.items() if own}


def _format_name(text: str) -> str:
    """Without the width and the full stop that may follow it, as in `AGREE8.`."""
    return text.upper().rstrip("0123456789.")
