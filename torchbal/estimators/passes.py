"""The work on one piece of a sharded log. Each pass returns small sums, and is safe to run twice."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchbal.data import LoggedData
from torchbal.data.parquet import Piece
from torchbal.data.shards import ShardReader
from torchbal.data.writing import atomic_path
from torchbal.estimators.embedding import Batch, Embedding
from torchbal.estimators.ridge import Embedded, Moments, Smoother, Target
from torchbal.estimators.tally import Tally, row_scores
from torchbal.latent import Posterior, Rows

Sums = dict[Any, Any]
"""Named values that add up over pieces. "rows" counts the rows."""


def accumulate(total: Sums, part: Sums) -> Sums:
    total.update({key: total[key] + value if key in total else value for key, value in part.items()})
    return total


@dataclass(frozen=True, eq=False)
class Pass:
    reader: ShardReader
    device: torch.device

    def on_batch(self, data: LoggedData) -> Sums:
        raise NotImplementedError

    @torch.no_grad()
    def __call__(self, piece: Piece) -> Sums:
        total: Sums = {"rows": 0}
        for data in self.reader(piece):
            accumulate(total, {"rows": len(data), **self.on_batch(data)})
        return total


@dataclass(frozen=True, eq=False)
class ScorePass(Pass):
    """The gradient of the latent model's likelihood."""

    posterior: Posterior

    def on_batch(self, data: LoggedData) -> Sums:
        return {"score": self.posterior.score(Rows.of(data, self.device))}


@dataclass(frozen=True, eq=False)
class PolicyPass(Pass):
    embedding: Embedding
    policies: Mapping[str, Any]

    def embed(self, data: LoggedData) -> Embedded:
        return self.embedding(Batch.of(data, self.device))

    def matrices(self, data: LoggedData) -> Iterator[tuple[str, Tensor]]:
        return ((name, data.policy_matrix(policy).to(self.device)) for name, policy in self.policies.items())


@dataclass(frozen=True, eq=False)
class SumsPass(PolicyPass):
    """Each policy's target, and the regression's moments if they are still needed."""

    with_moments: bool

    def on_batch(self, data: LoggedData) -> Sums:
        rows = self.embed(data)
        sums: Sums = {("target", name): Target.of(rows, policy) for name, policy in self.matrices(data)}
        if self.with_moments:
            sums["moments"] = Moments.of(rows, len(data.treatments))
        return sums


@dataclass(frozen=True, eq=False)
class WeightsPass(PolicyPass):
    """Each policy's tally and the scores' sums and products. The weights go to a file in `folder`, if there is one."""

    smoother: Smoother
    targets: Mapping[str, Target]
    folder: Path | None

    def on_batch(self, data: LoggedData) -> Sums:
        rows, smoother = self.embed(data), self.smoother
        fitted, residuals = smoother.predict(rows.features), smoother.residuals(rows)
        weights = {name: smoother.weights(rows, target) for name, target in self.targets.items()}
        scores = torch.stack([row_scores(fitted, residuals, each, weights[name]) for name, each in self.matrices(data)])
        if self.folder is not None:
            table = pd.DataFrame(
                {"row": data.frame.index} | {name: each.cpu().numpy() for name, each in weights.items()}
            )
            with atomic_path(self.folder / f"weights-{data.frame.index[0]:013d}.parquet") as temporary:
                table.to_parquet(temporary, index=False)
        tallies = {("tally", name): Tally.of(rows, each, smoother) for name, each in weights.items()}
        return {"scores": scores.sum(-1), "products": scores @ scores.T, **tallies}
