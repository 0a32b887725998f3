"""A log that is read shard by shard, and keeps nothing per row."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from pandas.api.types import is_list_like
from torch import Tensor

from torchbal._internal.progress import Progress
from torchbal.data import LoggedData
from torchbal.data.files.parquet import Piece
from torchbal.data.files.writing import staged_files
from torchbal.data.logged import subset
from torchbal.data.shards import ShardedLog, ShardReader
from torchbal.errors import DataError
from torchbal.estimators.fitting.engines import Engine, engine_on
from torchbal.estimators.fitting.logs import Chunk, FromTable, Log, Pass, PerRow, Sums, View, add_to
from torchbal.estimators.weighting.batch import Batch

_SHARDS = "weights-*.parquet"


@dataclass(frozen=True, eq=False)
class _Chunks:
    """Reads the chunks of a piece. It is small, to be sent to workers."""

    reader: ShardReader
    device: torch.device
    views: tuple[View, ...] = ()

    def of(self, data: LoggedData) -> Chunk:
        codes = torch.tensor(data.frame.index.to_numpy(), device=self.device)
        chunk = Chunk(Batch.of(data, self.device)._replace(codes=codes), data=data)
        for view in self.views:
            chunk = Chunk(view(chunk), data=data)
        return chunk

    @torch.no_grad()
    def sum(self, work: Pass, piece: Piece) -> Sums:
        total: Sums = {"rows": 0}
        for data in self.reader(piece):
            add_to(total, {"rows": len(data), **work.accumulate(self.of(data))})
        return total


class StreamedLog(Log):
    streamed = True

    def __init__(self, shards: ShardedLog, engine: Engine, device: torch.device, progress: Progress) -> None:
        self.shards, self.engine, self.progress, self.size = shards, engine_on(engine, device), progress, len(shards)
        self._chunks = _Chunks(shards.reader, device)
        self.kept, self.data = self._chunks.of(shards.sample).batch, shards.sample

    def sum(self, stage: str, work: Pass) -> Sums:
        total: Sums = {"rows": 0}
        self.progress(stage, 0, self.size)
        for part in self.engine.map(partial(self._chunks.sum, work), self.shards.pieces):
            self.progress(stage, add_to(total, part)["rows"], self.size)
        if total["rows"] != self.size:
            raise DataError(
                f"The log had {self.size:,} rows when it was opened and has {total['rows']:,} now. "
                "Run again on files that do not change."
            )
        return total

    def sample(self, positions: Tensor) -> Chunk:
        return replace(self._chunks.of(subset(self.shards.sample, positions)), part=positions)

    def per_row(self, values: FromTable) -> PerRow:
        return _OnShard(values)

    def viewed(self, view: View | None = None) -> "StreamedLog":
        other = copy(self)
        if view is not None:
            other._chunks, other.kept = replace(self._chunks, views=(*self._chunks.views, view)), view(self.whole)
        return other

    def reread(self) -> Callable[[LoggedData], Chunk]:
        return self._chunks.of

    def series(self, sums: Sums, key: Any, work: Pass) -> Callable[[], pd.Series]:
        return partial(_series, self._chunks, self.shards.pieces, work)


def _series(chunks: _Chunks, pieces: tuple[Piece, ...], work: Pass) -> pd.Series:
    """One more pass, in this process, for a caller who wants a value per row in memory."""
    return pd.concat([part for piece in pieces for part in chunks.sum(work, piece).get("series", [])])


@dataclass(frozen=True, eq=False)
class _OnShard:
    values: FromTable

    def __call__(self, chunk: Chunk) -> Tensor:
        data = chunk.data
        assert data is not None
        # The sample outlives the question, so only a passing chunk keeps the values.
        keeper = chunk if chunk.part is None else replace(chunk, cache={})
        return keeper.cached(self, lambda: self.values(data).to(chunk.batch.outcome.device))


def check_not_listed(subject: str, given: Any) -> None:
    if is_list_like(given):
        raise DataError(
            f"{subject} lists its rows, which cannot be sharded. Give a function of the frame, or store it in a column."
        )


def check_rowwise(subject: str, given: Any, values: FromTable, sample: LoggedData) -> None:
    """Refuse a policy or a group that cannot be applied to each batch apart."""
    check_not_listed(subject, given)
    whole = values(sample)
    if callable(given) and len(sample) > 1:
        half = subset(sample, torch.arange(1, len(sample), 2))
        if not torch.allclose(values(half), whole[1::2], atol=1e-5):
            raise DataError(
                f"{subject} is random, or depends on which other rows it sees (through a median, for example), "
                "so it cannot be applied shard by shard. Make it a fixed function of one row."
            )


def staged(folder: Path | None) -> AbstractContextManager[Path | None]:
    """A hidden folder, whose shards replace the earlier ones only when all are written."""
    return nullcontext() if folder is None else staged_files(folder, _SHARDS)
