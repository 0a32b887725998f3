"""A log in Parquet shards, which may be larger than memory."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, compress
from typing import Any, Unpack

import numpy as np
import pandas as pd

from torchbal._internal.memory import check_memory
from torchbal.data.assignment import Assignment, assign_roles
from torchbal.data.census import Census
from torchbal.data.design import check_informative
from torchbal.data.files.parquet import Piece, find_pieces, join, read_piece
from torchbal.data.files.places import Location
from torchbal.data.logged import (
    LoggedData,
    complete_rows,
    encode_rows,
    informed_treatments,
    learned_schema,
    noting,
    replace_outcome,
    with_findings,
)
from torchbal.data.missing import Missing, MissingValues, with_remembered
from torchbal.data.schema import Schema, settings_of
from torchbal.data.times.events import with_event_labels
from torchbal.data.times.spells import one_row_per_unit
from torchbal.data.treatments import find_treatments, with_treatments
from torchbal.data.values.tally import Tally
from torchbal.data.values.value_labels import ValueLabels
from torchbal.errors import DataError
from torchbal.findings import Finding
from torchbal.roles import MissingOutcomes, Roles, takes_roles

IN_MEMORY_ONLY = {
    "counts": "A table of counts",
    "imputation": "A stack of imputations",
    "entry": "A log with delayed entry",
}
"""The roles that need all rows at once, each with the words for such a log."""

_SEVERAL_ROWS = (
    "The units of this log have a row for each period, and shards cannot be joined into one row for each unit. Load "
    "the log into memory, as with --engine memory."
)


@dataclass(frozen=True)
class ShardReader:
    """Encodes the rows of a piece in batches. It is small and picklable, to be sent to workers.

    Attributes:
        schema: How to encode them.
        drop_incomplete: Whether to drop the rows that lack a treatment or an outcome.
        missing: Further values that mean "missing".
        original: The schema that decides which rows are incomplete, if the outcome was replaced since.
    """

    schema: Schema
    drop_incomplete: bool = False
    missing: MissingValues = field(default_factory=MissingValues)
    original: Schema | None = None

    def __call__(self, piece: Piece) -> Iterator[LoggedData]:
        """Batches of at most 65,536 rows, whose frames hold every column and are indexed by position in the log."""
        schema = self.original or self.schema
        for frame in _batches(piece, self.missing):
            if self.drop_incomplete:
                frame = complete_rows(frame, schema, drop=True)[0]
            if len(frame):
                batch = encode_rows(frame, schema)
                yield batch if self.original is None else replace_outcome(batch, self.schema)


@dataclass(frozen=True, eq=False, repr=False)
class ShardedLog:
    """A log that is read in batches, with a sample in memory to fit on.

    Attributes:
        sample: A uniform sample of the rows, indexed by position in the log. Its warnings are those of the whole log.
        pieces: The parts of the log in order, each small and picklable.
        reader: Turns a piece into batches of `LoggedData`.
        counts: How many rows have each of `schema.treatments`.
        dropped: How many rows are dropped for lack of a treatment or an outcome. `len` does not count them.

    Example:
        >>> pd.DataFrame({"arm": ["a", "b"] * 50, "reward": range(100)}).to_parquet("log.parquet")
        >>> log = ShardedLog.open("log.parquet", treatment="arm", outcome="reward")
        >>> sum(float(batch.outcome.sum()) for piece in log.pieces for batch in log.reader(piece))
        4950.0
    """

    sample: LoggedData
    pieces: tuple[Piece, ...]
    reader: ShardReader
    counts: tuple[int, ...]
    dropped: int

    @classmethod
    @takes_roles
    def open(
        cls,
        path: Location,
        *,
        drop_incomplete: bool = False,
        missing: Missing = (),
        sample_rows: int = 50_000,
        seed: int = 0,
        **roles: Unpack[Roles],
    ) -> "ShardedLog":
        """Pass once over a Parquet file or folder, to learn its schema and draw the sample.

        Treatments and categories come from all rows, and the scales of continuous columns from the sample. Files are
        read in the order of their paths, `part-2` before `part-10`. Empty shards, files that are not Parquet, and names
        that start with `_` or `.` are passed over. An error names the shard that is unreadable, has other columns or
        holds a bad value.

        Args:
            path: The path or fsspec URL of a file, or of a folder whose sub-folders may name columns, as in `day=3/`.
            ROLES: As in `LoggedData.from_frame`.
            drop_incomplete: Likewise.
            missing: Further values that mean "missing", in every column or by column, as in `read_table`.
            sample_rows: The size of the sample, before incomplete rows are dropped. A shorter log is taken whole.
            seed: Picks the sample, which depends on the order of the rows but not on how they are sharded.
        """
        pieces = find_pieces(path)
        declared = MissingValues.of(missing, _header(pieces))
        rows = sum(piece.rows for piece in pieces)
        assigned = assign_roles(_header(pieces), roles)
        _check_roles(assigned.outline)
        census, sample = _survey(pieces, assigned, declared, _positions(pieces, sample_rows, seed))
        guesses: list[Finding] = []
        if (event := assigned.outline.design.get("event")) is not None:
            outline, guesses = with_event_labels(assigned.outline, census.events, ValueLabels.of(sample, event))
            assigned = replace(assigned, outline=outline)
            _check_one_row_per_unit(sample, outline, assigned.columns)
        if dose := settings_of(assigned.outline).get("dose"):
            outline = with_treatments(assigned.outline, sample)[0]
            sample = complete_rows(sample, outline, drop=True)[0]
            schema, more = learned_schema(
                replace(assigned, outline=outline), lambda name: census.tally(name, sample), sample
            )
            log = cls.from_schema(
                path, schema, drop_incomplete=drop_incomplete, missing=missing, sample_rows=sample_rows, seed=seed
            )
            return replace(log, sample=with_findings(log.sample, [*guesses, *more, *log.sample.findings]))
        treatments, warnings = find_treatments(assigned.outline.treatment, census.treatments, dose is False)
        outline = replace(assigned.outline, treatments=treatments)
        counts = tuple(census.treatments[label] for label in treatments)
        if sum(counts) < rows and not drop_incomplete:
            _find_fault(pieces, ShardReader(outline, False, declared))
        check_informative(outline, treatments, census.informed)

        sample = complete_rows(sample, outline, drop=True)[0]
        if not len(sample):
            raise DataError("No sampled row has both a treatment and an outcome. Raise sample_rows.")

        def tally_of(name: Hashable) -> Tally:
            return Tally.of(sample[name]) if rows <= sample_rows else census.tally(name, sample)

        schema, more = learned_schema(replace(assigned, outline=outline), tally_of, sample)
        reader = ShardReader(schema, drop_incomplete, declared)
        columns = [column for column in schema.proxies + schema.covariates if column.name in sample]
        if any(column.kind == "continuous" and sample[column.name].dtype.kind not in "biufmM" for column in columns):
            _find_fault(pieces, reader)
        data = noting(encode_rows(sample, schema), [*guesses, *warnings, *more], rows - sum(counts))
        return cls(data, pieces, reader, counts, rows - sum(counts))

    @classmethod
    def from_schema(
        cls,
        path: Location,
        schema: Schema,
        *,
        drop_incomplete: bool = False,
        missing: Missing = (),
        sample_rows: int = 50_000,
        seed: int = 0,
    ) -> "ShardedLog":
        """Open new shards for a fitted model, encoding them as its own log was.

        Args:
            schema: The `schema` of that log, or of an evaluator.
            path, drop_incomplete, missing, sample_rows, seed: As in `open`.
        """
        pieces = find_pieces(path)
        _check_roles(schema)
        missing = with_remembered(missing, schema, _header(pieces))
        reader = ShardReader(schema, drop_incomplete, MissingValues.of(missing, _header(pieces)))
        positions, parts = _positions(pieces, sample_rows, seed), []
        counts = np.zeros(len(schema.treatments), dtype=np.int64)
        informed: set[Any] = set()
        for batch in chain.from_iterable(map(reader, pieces)):
            informed |= informed_treatments(batch)
            counts += np.bincount(batch.treatment.numpy(), minlength=len(counts))
            if (sampled := batch.frame.index.isin(positions)).any():
                parts.append(batch.frame[sampled])
        check_informative(schema, list(compress(schema.treatments, counts)), informed)
        dropped = sum(piece.rows for piece in pieces) - int(counts.sum())
        sample = LoggedData.from_schema(join(parts) if parts else pd.DataFrame(), schema)
        if len(sample) < sum(map(len, parts)):
            raise DataError(_SEVERAL_ROWS)
        return cls(noting(sample, (), dropped), pieces, reader, tuple(counts.tolist()), dropped)

    def with_outcome(
        self, outcome: Hashable, *, missing_outcomes: MissingOutcomes | None = None, **times: Any
    ) -> "ShardedLog":
        """The same rows and sample with another outcome, as in `LoggedData.with_outcome`. One pass checks it.

        Args:
            outcome: A column that has no other role.
            missing_outcomes: As in `LoggedData.from_frame`. By default, as in this log.
            times: Its event, horizon, cause and censored, as in `LoggedData.with_outcome`.
        """
        sample = self.sample.with_outcome(outcome, missing_outcomes=missing_outcomes, **times)
        schema = sample.schema
        reader = replace(self.reader, schema=schema, original=self.reader.original or self.schema)
        informed = set().union(*map(informed_treatments, chain.from_iterable(map(reader, self.pieces))))
        check_informative(schema, list(compress(schema.treatments, self.counts)), informed)
        return replace(self, sample=sample, reader=reader)

    @property
    def schema(self) -> Schema:
        """The roles, types and scales of the columns."""
        return self.reader.schema

    def __len__(self) -> int:
        return sum(self.counts)

    def __repr__(self) -> str:
        return f"ShardedLog({len(self):,} rows in {len(self.pieces):,} pieces, {len(self.sample):,} sampled)"


def rows_in_memory(log: LoggedData | ShardedLog) -> LoggedData:
    """The whole log, or the sample of a streamed one."""
    return log.sample if isinstance(log, ShardedLog) else log


def _check_roles(schema: Schema) -> None:
    for role, table in IN_MEMORY_ONLY.items():
        if role in schema.design:
            raise DataError(f"{table} cannot be sharded. Load it into memory, as with --engine memory.")


def _check_one_row_per_unit(sample: pd.DataFrame, schema: Schema, features: list[Hashable]) -> None:
    if len(one_row_per_unit(sample, schema, features)[0]) < len(sample):
        raise DataError(_SEVERAL_ROWS)


def _batches(piece: Piece, missing: MissingValues) -> Iterator[pd.DataFrame]:
    return map(missing.emptied, read_piece(piece))


def _header(pieces: tuple[Piece, ...]) -> pd.DataFrame:
    return pd.DataFrame(columns=[*pieces[0].columns, *dict(pieces[0].partition)])


def _positions(pieces: tuple[Piece, ...], sample_rows: int, seed: int) -> np.ndarray:
    rows, width = sum(piece.rows for piece in pieces), len(pieces[0].columns)
    if sample_rows < 1:
        raise DataError(f"sample_rows is {sample_rows}. It must be at least 1.")
    size = min(rows, sample_rows)
    check_memory(16 * size * width, f"A sample of {size:,} rows", "Lower sample_rows.")
    return np.sort(np.random.default_rng(seed).choice(rows, size, replace=False, shuffle=False))


def _survey(
    pieces: tuple[Piece, ...], roles: Assignment, missing: MissingValues, positions: np.ndarray
) -> tuple[Census, pd.DataFrame]:
    census, parts = Census(roles), []
    for batch in chain.from_iterable(_batches(piece, missing) for piece in pieces):
        census.add(batch)
        low, high = np.searchsorted(positions, [batch.index[0], batch.index[-1] + 1])
        if high > low:
            parts.append(batch.take(positions[low:high] - batch.index[0]))
    return census, missing.emptied(join(parts))


def _find_fault(pieces: tuple[Piece, ...], reader: ShardReader) -> None:
    """Encode every row, so that a bad value is reported now, with its shard, and not after the fit."""
    for piece in pieces:
        for _ in reader(piece):
            pass
