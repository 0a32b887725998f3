"""Table formats whose folders keep replaced Parquet files beside the live ones."""

import json
import tempfile
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from torchbal.data.files.places import Place
from torchbal.data.labels import show_all
from torchbal.errors import DataError

DELTA = "Delta Lake"
_EXPORT = "Export its current rows as plain Parquet, and name that."
# With any other feature, such as deletion vectors, the files alone do not give the table's rows.
_PLAIN_FEATURES = frozenset({"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "typeWidening"})


def lake_format(folder: Place, folders: Collection[str], files: Collection[str]) -> str | None:
    """The format of the table that a folder with these children is, or None if it is a plain folder."""
    if "_delta_log" in folders:
        return DELTA
    if ".hoodie" in folders or any(name.startswith(".hoodie_partition_metadata") for name in files):
        return "Hudi"
    if "metadata" in folders and any(".metadata.json" in name for name in (folder / "metadata").children()[1]):
        return "Iceberg"
    return None


def refusal(table: Place, kind: str, named: Place) -> DataError:
    """The error for a table that is, holds or lies in the folder `named`."""
    subject = f"{named} is" if table.path == named.path else f"{named} would be read from {table}, which is"
    return DataError(
        f"{subject} a table in the {kind} format. Its folders keep replaced files, so rows would count twice. "
        + ("Name the table's own folder." if kind == DELTA else _EXPORT)
    )


def check_outside_tables(root: Place) -> None:
    """Refuse a folder that is a partition of a table, or its data folder."""
    folder = root
    while "=" in folder.base or folder.base == "data":
        folder = folder.parent
        try:
            kind = lake_format(folder, *folder.children())
        except DataError:  # The right to read a folder does not extend to the one above.
            return
        if kind and (kind != DELTA or root.base != "data"):
            raise refusal(folder, kind, root)


class Snapshot(NamedTuple):
    """A Delta Lake table's current version: its files, as paths below its folder, and its columns' types by name."""

    paths: list[str]
    types: dict[str, Any]


def snapshot(root: Place) -> Snapshot:
    """What the table's log says, unless the files alone do not give its rows."""
    try:
        from deltalake import DeltaTable
    except ImportError as error:
        raise DataError(
            f"{root} is a {DELTA} table, which needs the extra: pip install '.[delta]' in torchbal's folder."
        ) from error
    try:
        with tempfile.TemporaryDirectory() as scratch:
            table = DeltaTable(root.path if root.filesystem is None else _copy_log(root, scratch))
            features, settings = table.protocol().reader_features or (), table.metadata()
            paths = [unquote(path) for path in pa.table(table.get_add_actions())["path"].to_pylist()]
            types = {each["name"]: each["type"] for each in json.loads(table.schema().to_json())["fields"]}
    except DataError:
        raise
    except Exception as error:
        raise DataError(f"{root} cannot be read as a {DELTA} table ({error}). {_EXPORT}") from error
    unread = set(features) - _PLAIN_FEATURES - {"columnMapping"}
    if settings.configuration.get("delta.columnMapping.mode", "none") != "none":
        unread.add("columnMapping")
    if any(f"{key}=" not in unquote(path) for path in paths for key in settings.partition_columns):
        unread.add("partitions without folders")
    if any("://" in path or path.startswith(("/", "file:")) or ".." in path.split("/") for path in paths):
        unread.add("files outside its folder")
    if unread:
        raise DataError(f"{root} is a {DELTA} table with {show_all(sorted(unread))}, which cannot be read. {_EXPORT}")
    return Snapshot(paths, types)


def _copy_log(root: Place, scratch: str) -> str:
    """With a local copy of the table's log, deltalake needs no client or credentials of its own."""
    root.filesystem.get((root / "_delta_log").path, str(Path(scratch, "_delta_log")), recursive=True)
    return scratch
