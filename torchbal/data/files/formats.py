"""JSON Lines as a table of text, Arrow's files as frames, and what the readers of other formats share."""

import json
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq

from torchbal._internal.memory import check_memory
from torchbal._internal.threads import exclusive
from torchbal.data.files.layout import Grid, check_width
from torchbal.data.files.parquet import STORED_INDEX
from torchbal.data.labels import plain, show
from torchbal.errors import DataError


def is_arrow(raw: bytes) -> bool:
    """Whether the bytes start as Feather, an Arrow stream or Parquet does."""
    return raw.startswith((b"ARROW1\0\0", b"FEA1\0", b"\xff\xff\xff\xff", b"PAR1\x15"))


def arrow_frame(raw: bytes, name: str) -> pd.DataFrame:
    """A table that `is_arrow`, with the types that it has."""
    with reading(name, "an Arrow table"):
        source, batches, size = pa.BufferReader(raw), [], 0
        parts: Iterable[pa.RecordBatch]
        if raw.startswith(b"ARROW1"):
            file = pa.ipc.open_file(source)
            parts = map(file.get_batch, range(file.num_record_batches))
        elif raw.startswith(b"FEA1"):
            parts = pyarrow.feather.read_table(source).to_batches()
        else:
            parts = pq.ParquetFile(source).iter_batches() if raw.startswith(b"PAR1") else pa.ipc.open_stream(source)
        for batch in parts:
            size += max(batch.nbytes, 8 * batch.num_rows * batch.num_columns)
            check_memory(3 * size, f"Reading {name}", "Save the log as Parquet, which is read in batches.")
            batch.validate(full=True)
            batches.append(batch)
        if not batches:
            return pd.DataFrame()
        table = pa.Table.from_batches(batches)
        check_width(table.num_columns, name)
        table = table.select([at for at, title in enumerate(table.column_names) if not STORED_INDEX.fullmatch(title)])
        return table.to_pandas(ignore_metadata=True, use_threads=False)


def is_json(text: str) -> bool:
    """Whether the text starts with a JSON object, or a list of them."""
    return re.match(r'(\s|//.*\n)*+(\[\s*)?\{\s*"', text) is not None


def json_grid(text: str, name: str) -> Grid:
    """A JSON object on each line, or one list of objects. The fields of a nested object become OUTER.INNER."""
    text = re.sub(r"(?m)^[ \t]*//.*", "", text)
    if text.lstrip().startswith("["):
        numbered = list(enumerate(_parse(text, 1, name), 1))
    else:
        lines = enumerate(re.split(r"\r*\n|\r", text), 1)
        numbered = [(number, _parse(line, number, name)) for number, line in lines if line.strip()]
    rows = []
    for number, content in numbered:
        if not isinstance(content, dict):
            raise DataError(f"Record {number} of {name} is not a JSON object. Write one object for each row.")
        rows.append(dict(fields := list(_flatten(content))))
        if len(rows[-1]) < len(fields):
            repeated = Counter(key for key, _ in fields).most_common(1)[0][0]
            raise DataError(f"Record {number} of {name} has two fields named {show(repeated)}. Rename one.")
    names = list(dict.fromkeys(key for row in rows for key in row))
    check_width(len(names), name)
    check_memory(16 * len(rows) * len(names), f"The table in {name}", "Save only the fields in use.")
    return _grid({key: [row.get(key) for row in rows] for key in names}, [number for number, _ in numbered])


def _parse(text: str, line: int, name: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_object)
    except (ValueError, RecursionError) as error:
        line += getattr(error, "lineno", 1) - 1
        reason = getattr(error, "msg", error)
        raise DataError(
            f"Line {line} of {name} is not valid JSON ({reason}). Write one object on each line."
        ) from error


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(content := dict(pairs)) < len(pairs):
        raise ValueError(f"two fields are named {show(Counter(key for key, _ in pairs).most_common(1)[0][0])}")
    return content


def _flatten(content: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in content.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _grid(columns: dict[str, Any], lines: list[int]) -> Grid:
    cells = [pa.chunked_array([list(map(cell_text, column))], pa.string()) for column in columns.values()]
    return Grid([" ".join(cell_text(name).split()) for name in columns], cells, lines)


def cell_text(cell: Any) -> str:
    """A cell as text, so that one set of rules types every format."""
    value = plain(cell)
    if isinstance(value, float):
        # With a fourth decimal, a true number such as 1.234 cannot be taken for one with a thousands separator.
        return re.sub(r"^(-?[1-9]\d{0,2}\.\d{3})$", r"\g<1>0", repr(value))
    return "" if value is None else str(value).replace("\0", "").encode(errors="replace").decode()


@contextmanager
def reading(name: str, kind: str) -> Iterator[None]:
    """Report a damaged file, for which these libraries raise errors of every class, and drop their remarks on style."""
    try:
        with exclusive(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"(openpyxl|xlrd|rdata|pyreadstat)\b")
            yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        reason = str(error) or type(error).__name__
        raise DataError(f"{name} cannot be read as {kind} ({reason}). Save it again, or as CSV.") from error
