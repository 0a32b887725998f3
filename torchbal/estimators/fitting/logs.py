"""A log as a sequence of chunks, and the one pass over them that serves memory, streaming and Ray."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import pandas as pd
import torch
from torch import Tensor

from torchbal._internal.progress import Progress, no_progress
from torchbal.data import LoggedData
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.embedded import Embedded
from torchbal.estimators.weighting.embedding import Embedding
from torchbal.latent.rows import slices

_CHUNK_ROWS = 32_768
_CACHE_BYTES = 2**30

Value = TypeVar("Value")
Sums = dict[Any, Any]
"""Named values that add up over chunks. Lists are joined. "rows" counts the rows."""


def add_to(total: Sums, part: Sums) -> Sums:
    total.update({key: total[key] + value if key in total else value for key, value in part.items()})
    return total


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some rows: those at `part` of a log in memory, or the `data` that was read from a shard."""

    batch: Batch
    part: Tensor | slice | None = None
    data: LoggedData | None = None
    cache: dict[Any, Any] = field(default_factory=dict)

    def cached(self, name: Any, compute: Callable[[], Value]) -> Value:
        if name not in self.cache:
            self.cache[name] = compute()
        return self.cache[name]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "cache": {}}

    def embedded(self, embedding: Embedding) -> Embedded:
        """A log in memory keeps its features while they fit in a gigabyte, and computes the rest on each pass."""
        rows = self.cached("embedded", lambda: embedding(self.batch))
        if isinstance(self.part, slice) and self.part.stop * rows.features[0].nbytes > _CACHE_BYTES:
            del self.cache["embedded"]
        return rows

    def with_outcome(self, view: "View", embedding: Embedding) -> "Chunk":
        """Through a view that changes only the outcomes, so that any features that are at hand stay."""
        other = Chunk(view(self), self.part, self.data)
        if (rows := self.cache.get("embedded")) is not None:
            known = ~other.batch.outcome.isnan() & (rows.evidence > 0)
            outcome, evidence = embedding.standardized(other.batch.outcome).where(known, 0), rows.evidence * known
            other.cache["embedded"] = replace(
                rows, outcome=outcome, evidence=evidence, precision=rows.precision * known
            )
        return other


class Pass(Protocol):
    def accumulate(self, chunk: Chunk) -> Sums:
        """A chunk's part of the sums. It may be asked for twice, and in another process."""


PerRow = Callable[[Chunk], Tensor]
"""Values for the rows of any chunk."""
FromTable = Callable[[LoggedData], Tensor]
"""Values for the rows of a table, or of one batch of a sharded log."""
View = Callable[[Chunk], Batch]
"""The same rows, with other columns or draws."""


@dataclass(frozen=True, eq=False)
class Listed:
    """Values that are known for every row of a log in memory."""

    values: Tensor

    def __call__(self, chunk: Chunk) -> Tensor:
        return self.values[chunk.part]


@dataclass(frozen=True, eq=False)
class Estimand:
    """The mean outcome under a policy (n, m), in the population that gives each row a weight (n,), or in all rows."""

    name: str
    policy: PerRow
    population: PerRow | None = None
    among: str | None = None
    """The population's name."""
    inverse: PerRow | None = None
    """From logged propensities (n,): a row's chance to be in the population, over that of the outcome it shows."""
    scale: float = 1.0
    """Gives the rows' shares a mean of 1, once a pass has added them up."""

    @property
    def title(self) -> str:
        return repr(self.name) if self.among is None else f"{self.name!r} among {self.among}"

    def sampled(self, chunk: Chunk) -> Tensor:
        """(n,): the sampling weights, on the scale of the shares."""
        weights = chunk.batch.sampling.weights
        return torch.full_like(chunk.batch.outcome, self.scale) if weights is None else self.scale * weights

    def share(self, chunk: Chunk) -> Tensor:
        """(n,): how much each row counts in the mean."""
        return self.sampled(chunk) if self.population is None else self.sampled(chunk) * self.population(chunk)

    def on(self, chunk: Chunk) -> Tensor:
        """(n, m): how much of each row the estimand wants in each arm."""
        return self.policy(chunk) * self.share(chunk)[:, None]

    def inverse_weights(self, chunk: Chunk) -> Tensor:
        """(n,): the weights of inverse propensity scoring."""
        assert self.inverse is not None
        logged = self.policy(chunk).gather(1, chunk.batch.rows.treatment[:, None])[:, 0]
        return self.sampled(chunk) * logged * self.inverse(chunk)


class Log(ABC):
    """`size` rows, of which `kept` are in memory: all of them, unless the log is `streamed`."""

    size: int
    kept: Batch
    streamed: bool
    data: LoggedData | None
    """The table of the kept rows, unless they are resampled."""
    progress: Progress

    @property
    def whole(self) -> Chunk:
        """All the kept rows."""
        return Chunk(self.kept, data=self.data) if self.streamed else Chunk(self.kept, slice(0, self.size))

    @abstractmethod
    def sum(self, stage: str, work: Pass) -> Sums:
        """Add up `work` over the chunks, and report the progress under the name `stage`."""

    @abstractmethod
    def sample(self, positions: Tensor) -> Chunk:
        """Some of the kept rows."""

    @abstractmethod
    def per_row(self, values: FromTable) -> PerRow:
        """A function of the table, ready for any chunk."""

    @abstractmethod
    def viewed(self, view: View | None = None) -> "Log":
        """The same rows through one more view, with nothing cached."""

    def with_outcome(self, view: View, embedding: Embedding) -> "Log":
        """As `Chunk.with_outcome`."""
        return self.viewed(view)

    def reuse(self, sample: Chunk, embedding: Embedding) -> None:  # noqa: B027
        """Let the chunks take the features of the `sample`'s rows from it, if the log keeps any."""

    def reread(self) -> Callable[[LoggedData], Chunk] | None:
        """Makes this log's chunk from that of another view, so that several views share one reading of the shards."""
        return None

    @abstractmethod
    def series(self, sums: Sums, key: Any, work: Pass) -> Callable[[], pd.Series]:
        """A maker of a value per row: from the list `sums[key]` if the log keeps its rows, and else by `work`."""


class MemoryLog(Log):
    """The rows of a batch. Those of a table, `data`, can be asked about the user's policies."""

    streamed = False

    def __init__(self, batch: Batch, data: LoggedData | None = None, progress: Progress = no_progress) -> None:
        self.size, self.kept, self.data, self.progress = batch.rows.size, batch, data, progress
        self._chunks = [Chunk(batch.take(part), part) for part in slices(self.size, _CHUNK_ROWS)]

    def sum(self, stage: str, work: Pass) -> Sums:
        total: Sums = {}
        for chunk in self._chunks:
            add_to(total, {"rows": chunk.batch.rows.size, **work.accumulate(chunk)})
            self.progress(stage, total["rows"], self.size)
        return total

    def sample(self, positions: Tensor) -> Chunk:
        whole = len(positions) == self.size and len(self._chunks) == 1
        return self._chunks[0] if whole else Chunk(self.kept.take(positions), positions)

    def reuse(self, sample: Chunk, embedding: Embedding) -> None:
        if not isinstance(sample.part, Tensor):
            return
        known, places = sample.embedded(embedding), sample.part.new_full((self.size,), -1)
        places[sample.part] = torch.arange(len(sample.part), device=places.device)
        # Where the sample is a small part of the log, putting the two together would cost more than it saves.
        for chunk in self._chunks if 4 * len(sample.part) > self.size else ():
            own = places[chunk.part]
            new = (own < 0).nonzero()[:, 0]
            rows = known.take(own[own >= 0])
            rows = Embedded.joined([rows, embedding(chunk.batch.take(new))]) if len(new) else rows
            chunk.cache["embedded"] = rows.take((own < 0).argsort(stable=True).argsort())
            chunk.embedded(embedding)  # drops them again if they do not fit

    def per_row(self, values: FromTable) -> PerRow:
        assert self.data is not None
        listed = values(self.data).to(self.kept.outcome.device)
        # Every estimate keeps its policy, and most policies are the same in every row.
        return Listed(listed[:1].clone().expand_as(listed) if (listed == listed[0]).all() else listed)

    def viewed(self, view: View | None = None) -> "MemoryLog":
        return MemoryLog(self.kept if view is None else view(self.whole), self.data, self.progress)

    def with_outcome(self, view: View, embedding: Embedding) -> "MemoryLog":
        other = copy(self)
        other._chunks = [chunk.with_outcome(view, embedding) for chunk in self._chunks]
        other.kept = self.kept._replace(outcome=torch.cat([chunk.batch.outcome for chunk in other._chunks]))
        return other

    def series(self, sums: Sums, key: Any, work: Pass) -> Callable[[], pd.Series]:
        return pd.Series(torch.cat(sums[key]).cpu().numpy(), None if self.data is None else self.data.frame.index).copy


class RowsOf(MemoryLog):
    """The kept rows of another log, or those at `index`. A view applies to that log, where a row can be looked up."""

    def __init__(self, parent: Log, index: Tensor | None = None) -> None:
        super().__init__(parent.kept if index is None else parent.kept.take(index))
        self.parent, self.index = parent, index

    def viewed(self, view: View | None = None) -> "RowsOf":
        return RowsOf(self.parent.viewed(view), self.index)
