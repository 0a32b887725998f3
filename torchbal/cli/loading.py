"""From a file and the options that describe it to a checked log."""

from collections.abc import Collection, Hashable
from dataclasses import asdict
from typing import Any

import pandas as pd

from torchbal.cli.options import RoleOptions
from torchbal.cli.roles import role_arguments
from torchbal.cli.table_options import TableOptions
from torchbal.data import LoggedData, Schema, ShardedLog, read_table
from torchbal.data.files.parquet import find_pieces
from torchbal.data.files.places import Location
from torchbal.data.missing import Typed


def read_log(
    path: Location, table: TableOptions, roles: RoleOptions, labels: Collection[str] = (), spared: Collection[str] = ()
) -> LoggedData:
    """A log to fit on. `labels` are further columns that hold treatments, and no pattern catches the `spared`."""
    frame = read_rows(path, table, [roles["treatment"], *labels], roles["cluster"])
    arguments = role_arguments(roles, frame.columns.tolist(), spared)
    return LoggedData.from_frame(frame, **arguments, drop_incomplete=table.drop_incomplete)


def read_new_log(path: Location, table: TableOptions, schema: Schema, labels: Collection[str] = ()) -> LoggedData:
    """A log for a model that is already fitted."""
    frame = read_rows(path, table, [str(schema.treatment), *labels], schema.cluster, schema)
    return LoggedData.from_schema(frame, schema, drop_incomplete=table.drop_incomplete)


def open_shards(
    path: Location,
    table: TableOptions,
    roles: RoleOptions | Schema,
    sample_rows: int,
    seed: int,
    spared: Collection[str] = (),
) -> ShardedLog:
    """A log to stream. A schema in place of the roles opens it for a model that is already fitted."""
    options: dict[str, Any] = {"drop_incomplete": table.drop_incomplete, "missing": list(map(Typed, table.missing))}
    if isinstance(roles, Schema):
        return ShardedLog.from_schema(path, roles, **options, sample_rows=sample_rows, seed=seed)
    arguments = role_arguments(roles, find_pieces(path)[0].columns, spared)
    return ShardedLog.open(path, **arguments, **options, sample_rows=sample_rows, seed=seed)


def read_rows(
    path: Location,
    table: TableOptions,
    labels: Collection[str] = (),
    cluster: Hashable | None = None,
    schema: Schema | None = None,
) -> pd.DataFrame:
    """The table without roles. The identifiers in a `cluster` column keep their spelling.

    So do the columns in which a `schema` has choices, of which a new table may hold too few to show that.
    """
    arguments: dict[str, Any] = asdict(table) | {"missing": list(map(Typed, table.missing))}
    del arguments["drop_incomplete"]
    if cluster is not None and not table.keep_case:
        arguments["keep_case"] = [str(cluster)]
    codes = [cluster, *(column.name for column in (schema.covariates if schema else ()) if column.separator)]
    return read_table(path, labels=labels, identifiers=[str(name) for name in codes if name is not None], **arguments)
