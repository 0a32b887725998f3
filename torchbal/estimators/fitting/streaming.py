"""A log that is read shard by shard, and keeps nothing per row."""

import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from pandas.api.types import is_list_like
from torch import Tensor

from torchbal.data import LoggedData
from torchbal.data.files.parquet import Piece
from torchbal.data.files.writing import check_writable
from torchbal.data.logged import subset
from torchbal.data.shards import ShardedLog, ShardReader
from torchbal.errors import DataError
from torchbal.estimators.fitting.engines import Engine
from torchbal.estimators.fitting.logs import Chunk, Estimand, Log, Pass, Sums, add_to
from torchbal.estimators.weighting.batch import Batch
from torchbal.progress import Progress

_SHARDS = "weights-*.parquet"


@dataclass(frozen=True, eq=False)
class _Chunks:
    """Reads the chunks of a piece. It is small, to be sent to workers."""

    reader: ShardReader
    device: torch.device

    def of(self, data: LoggedData) -> Chunk:
        return Chunk(Batch.of(data, self.device), data=data)

    @torch.no_grad()
    def sum(self, work: Pass, piece: Piece) -> Sums:
        total: Sums = {"rows": 0}
        for data in self.reader(piece):
            add_to(total, {"rows": len(data), **work.accumulate(self.of(data))})
        return total


class StreamedLog(Log):
    streamed = True

    def __init__(self, shards: ShardedLog, engine: Engine, device: torch.device, progress: Progress) -> None:
        self.shards, self.engine, self.progress, self.size = shards, engine, progress, len(shards)
        self._chunks = _Chunks(shards.reader, device)
        self.kept = self._chunks.of(shards.sample).batch

    def sum(self, stage: str, work: Pass) -> Sums:
        total: Sums = {"rows": 0}
        for part in self.engine.map(partial(self._chunks.sum, work), self.shards.pieces):
            self.progress(stage, add_to(total, part)["rows"], self.size)
        if total["rows"] != self.size:
            raise DataError(
                f"The log had {self.size:,} rows when it was opened and has {total['rows']:,} now. "
                "Run again on files that do not change."
            )
        return total

    def sample(self, positions: Tensor) -> Chunk:
        return self._chunks.of(subset(self.shards.sample, positions))

    def estimands(self, policies: Mapping[str, Any]) -> Iterator[list[Estimand]]:
        """All together, since a pass reads every shard."""
        for name, policy in policies.items():
            _check_rowwise(name, policy, self.shards.sample)
        yield [Estimand(name, partial(_policy_on, policy)) for name, policy in policies.items()]

    def series(self, sums: Sums, key: Any, work: Pass) -> Callable[[], pd.Series]:
        return partial(_series, self._chunks, self.shards.pieces, work)


def _series(chunks: _Chunks, pieces: tuple[Piece, ...], work: Pass) -> pd.Series:
    """One more pass, in this process, for a caller who wants a value per row in memory."""
    return pd.concat([part for piece in pieces for part in chunks.sum(work, piece).get("series", [])])


def _policy_on(policy: Any, chunk: Chunk) -> Tensor:
    assert chunk.data is not None
    return chunk.data.policy_matrix(policy).to(chunk.batch.outcome.device)


def _check_rowwise(name: str, policy: Any, sample: LoggedData) -> None:
    """Refuse a policy that cannot be applied to each batch apart."""
    if is_list_like(policy):
        raise DataError(
            f"Policy {name!r} lists its rows, which cannot be sharded. Give a treatment label or a function of the "
            "frame, or store the policy in a column."
        )
    matrix = sample.policy_matrix(policy)
    if callable(policy) and len(sample) > 1:
        half = LoggedData.from_schema(sample.frame.iloc[1::2], sample.schema)
        if not torch.allclose(half.policy_matrix(policy), matrix[1::2], atol=1e-5):
            raise DataError(
                f"Policy {name!r} is random, or depends on which other rows it sees (through a median, for example), "
                "so it cannot be applied shard by shard. Make it a fixed function of one row."
            )


@contextmanager
def staged(folder: Path | None) -> Iterator[Path | None]:
    """A hidden folder, whose shards replace the earlier ones only when all are written."""
    if folder is None:
        yield None
        return
    check_writable(folder / "weights.parquet")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder, ignore_cleanup_errors=True) as staging:
        yield Path(staging).resolve()
        for earlier in folder.glob(_SHARDS):
            earlier.unlink()
        for shard in Path(staging).glob(_SHARDS):
            os.replace(shard, folder / shard.name)
