"""A whole frame as bytes and back, in Arrow's format and without pickle."""

import json
from typing import Any

import pandas as pd
import pyarrow as pa

from torchbal.data.labels import plain
from torchbal.data.schema import jsonable
from torchbal.errors import DataError

_KEY = b"torchbal"


def frame_to_bytes(frame: pd.DataFrame, notes: Any) -> bytes:
    """Store every column, the index and some JSON notes. Cells that Arrow cannot hold become numbers and text."""
    levels = [frame.index.get_level_values(level).to_series() for level in range(frame.index.nlevels)]
    columns = [*levels, *(frame.iloc[:, position] for position in range(frame.shape[1]))]
    stored, mixed = {}, []
    for position, column in enumerate(columns):
        column = column.reset_index(drop=True)
        if not _fits_arrow(column):
            column = pd.Series([json.dumps(plain(cell)) for cell in column], dtype=object)
            mixed.append(position)
        stored[str(position)] = column
    table = pa.Table.from_pandas(pd.DataFrame(stored), preserve_index=False, nthreads=1)
    layout = {"index": list(frame.index.names), "columns": frame.columns.tolist(), "mixed": mixed, "notes": notes}
    table = table.replace_schema_metadata({**table.schema.metadata, _KEY: json.dumps(jsonable(layout))})
    sink = pa.BufferOutputStream()
    with pa.ipc.new_file(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def frame_from_bytes(raw: bytes) -> tuple[pd.DataFrame, Any]:
    """Read what `frame_to_bytes` wrote."""
    try:
        table = pa.ipc.open_file(pa.py_buffer(raw)).read_all()
        table.validate(full=True)
        layout = json.loads(table.schema.metadata[_KEY])
        stored = table.to_pandas(use_threads=False)
        for position in layout["mixed"]:
            stored[str(position)] = pd.Series(list(map(json.loads, stored[str(position)])), dtype=object)
        frame = stored.set_index(stored.columns[: len(layout["index"])].tolist())
        frame.index.names = _names(layout["index"])
        frame.columns = pd.Index(_names(layout["columns"]))
        return frame, layout["notes"]
    except (pa.ArrowException, OSError, ValueError, TypeError, LookupError, AssertionError, SyntaxError) as error:
        raise DataError(f"The saved rows are damaged ({error}). Fit the model again.") from error


def _fits_arrow(column: pd.Series) -> bool:
    try:
        back = pa.Table.from_pandas(column.to_frame("cells"), nthreads=1).to_pandas(use_threads=False)["cells"]
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        return False
    return isinstance(back.dtype, pd.CategoricalDtype) == isinstance(column.dtype, pd.CategoricalDtype)


def _names(names: list[Any]) -> list[Any]:
    return [tuple(name) if isinstance(name, list) else name for name in names]
