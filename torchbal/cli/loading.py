"""From a file and the options that describe it to a checked log."""

from collections.abc import Collection, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from torchbal.cli.options import RoleOptions, TableOptions
from torchbal.data import LoggedData, Schema, ShardedLog, read_table
from torchbal.data.files.parquet import find_pieces
from torchbal.data.labels import show
from torchbal.errors import DataError


def read_log(path: Path, table: TableOptions, roles: RoleOptions, labels: Collection[str] = ()) -> LoggedData:
    """A log to fit on. `labels` are further columns that hold treatments."""
    frame = _read(path, table, [str(roles.treatment), *labels])
    arguments = role_arguments(roles, frame.columns.tolist())
    return LoggedData.from_frame(frame, **arguments, drop_incomplete=table.drop_incomplete)


def read_new_log(path: Path, table: TableOptions, schema: Schema, labels: Collection[str] = ()) -> LoggedData:
    """A log for a model that is already fitted."""
    frame = _read(path, table, [str(schema.treatment), *labels])
    return LoggedData.from_schema(frame, schema, drop_incomplete=table.drop_incomplete)


def open_shards(
    path: Path, table: TableOptions, roles: RoleOptions | Schema, sample_rows: int, seed: int
) -> ShardedLog:
    """A log to stream. A schema in place of the roles opens it for a model that is already fitted."""
    options: dict[str, Any] = {"drop_incomplete": table.drop_incomplete, "missing": table.missing}
    if isinstance(roles, Schema):
        return ShardedLog.from_schema(path, roles, **options, sample_rows=sample_rows, seed=seed)
    arguments = role_arguments(roles, find_pieces(path)[0].columns)
    return ShardedLog.open(path, **arguments, **options, sample_rows=sample_rows, seed=seed)


def role_arguments(roles: RoleOptions, columns: Collection[str] = ()) -> dict[str, Any]:
    """The role arguments of `LoggedData.from_frame` and `ShardedLog.open`.

    Text that is the exact name of one of `columns` is not split at its commas or equals signs.
    """
    return {
        "treatment": roles.treatment,
        "outcome": roles.outcome,
        "proxies": _proxies(roles.proxies, columns),
        "covariates": _patterns(roles.covariates, columns),
        "types": _types(roles.types, columns),
        "seen_by_logger": _patterns(roles.seen_by_logger, columns),
    }


def _read(path: Path, table: TableOptions, labels: list[str]) -> pd.DataFrame:
    arguments = asdict(table)
    del arguments["drop_incomplete"]
    return read_table(path, labels=labels, **arguments)


def _patterns(texts: Iterable[str], columns: Collection[str]) -> list[str]:
    parts = (part.strip() for text in texts for part in ([text] if text in columns else text.split(",")))
    return [part for part in parts if part]


def _proxies(texts: tuple[str, ...], columns: Collection[str]) -> list[str] | dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for text in texts:
        trait, patterns = text.split("=", 1) if "=" in text and text not in columns else ("", text)
        groups.setdefault(trait.strip(), []).extend(_patterns([patterns], columns))
    if "" in groups and len(groups) > 1:
        raise DataError("Some --proxies name a trait and some do not. Write TRAIT=PATTERN in all of them, or in none.")
    return groups.get("", groups)


def _types(texts: tuple[str, ...], columns: Collection[str]) -> dict[str, str | list[str]]:
    types: dict[str, str | list[str]] = {}
    for text in texts:
        patterns, _, kind = text.rpartition("=")
        if not patterns:
            raise DataError(f"--type {show(text)} names no column. Write PATTERN=TYPE, as in --type 'item_*=ordinal'.")
        for pattern in _patterns([patterns], columns):
            types[pattern] = [level.strip() for level in kind.split("<")] if "<" in kind else kind.strip().lower()
    return types
