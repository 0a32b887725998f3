"""The work on one chunk of a log. Each pass returns sums, and is safe to run twice."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor

from torchbal.balance.sums import Additive, PolicyMoments
from torchbal.data.files.writing import atomic_path
from torchbal.estimators.fitting.influence import InfluenceRule, influence
from torchbal.estimators.fitting.logs import Chunk, Estimand, Sums
from torchbal.estimators.weighting.embedding import Embedding
from torchbal.estimators.weighting.moments import Embedded, Moments
from torchbal.estimators.weighting.ridge import RidgeFit
from torchbal.latent import Posterior

WeightRule = Callable[[Chunk, Embedded], Tensor]
"""One estimand's weights, for the rows of any chunk."""


@dataclass(frozen=True, eq=False)
class WeightSums(Additive):
    """Sums of one estimand's weights over each arm's rows: (m,) each, and (m, d) for `means`."""

    total: Tensor
    squares: Tensor
    negatives: Tensor
    """How many weights are below zero."""
    negative_mass: Tensor
    outcomes: Tensor
    """Σ W · outcome."""
    means: Tensor
    """Σ W · the posterior means and the balanced columns."""

    @classmethod
    def of(cls, rows: Embedded, weights: Tensor, ridge: RidgeFit) -> "WeightSums":
        plain = [weights, weights.square(), (weights < -1e-9).to(weights), (-weights).relu(), weights * rows.outcome]
        terms = torch.cat([torch.stack(plain, -1), weights[:, None] * rows.features[:, : ridge.grid.linear]], -1)
        sums = terms.new_zeros(len(ridge.level), terms.shape[1]).index_add_(0, rows.treatment, terms)
        return cls(sums[:, 0], sums[:, 1], sums[:, 2], sums[:, 3], sums[:, 4], sums[:, 5:])


@dataclass(frozen=True, eq=False)
class ScorePass:
    """The gradient of the latent model's likelihood."""

    posterior: Posterior

    def accumulate(self, chunk: Chunk) -> Sums:
        return {"score": self.posterior.score(chunk.batch.rows)}


@dataclass(frozen=True, eq=False)
class MomentsPass:
    """Each estimand's moments, and the regression's own for so many `arms` if they are still needed."""

    embedding: Embedding
    estimands: Sequence[Estimand]
    arms: int | None

    def accumulate(self, chunk: Chunk) -> Sums:
        rows = chunk.embedded(self.embedding)
        sums: Sums = {("target", each.name): PolicyMoments.of(rows.features, each.on(chunk)) for each in self.estimands}
        if self.arms is not None:
            sums["moments"] = Moments.of(rows, self.arms, self.embedding.basis.grid)
        return sums


@dataclass(frozen=True, eq=False)
class Solved:
    """An estimand with its moments, its weights, and the outcome model's `mean` for it."""

    estimand: Estimand
    target: PolicyMoments
    rule: WeightRule
    mean: Tensor

    def influence(self, chunk: Chunk, rows: Embedded, ridge: RidgeFit, weights: Tensor, fitted: Tensor) -> Tensor:
        residuals = chunk.cached("residuals", lambda: ridge.residuals(rows))
        return influence(fitted, residuals, self.estimand.on(chunk), weights, self.mean)


@dataclass(frozen=True, eq=False)
class WeightsPass:
    """The sums of each estimand's weights and influence. A shard's weights go to a file in `folder`, if given."""

    embedding: Embedding
    ridge: RidgeFit
    solved: Sequence[Solved]
    rule: InfluenceRule
    folder: Path | None

    def accumulate(self, chunk: Chunk) -> Sums:
        rows = chunk.embedded(self.embedding)
        fitted, weights = (
            self.ridge.predict(rows.features),
            {each.estimand.name: each.rule(chunk, rows) for each in self.solved},
        )
        influences = [
            each.influence(chunk, rows, self.ridge, weights[each.estimand.name], fitted) for each in self.solved
        ]
        sums = self.rule.accumulate(chunk, torch.stack(influences))
        sums |= {("sums", name): WeightSums.of(rows, each, self.ridge) for name, each in weights.items()}
        if chunk.data is None:
            sums |= {("weights", name): [each] for name, each in weights.items()}
        elif self.folder is not None:
            index = chunk.data.frame.index
            table = pd.DataFrame({"row": index} | {name: each.cpu().numpy() for name, each in weights.items()})
            with atomic_path(self.folder / f"weights-{index[0]:013d}.parquet") as temporary:
                table.to_parquet(temporary, index=False)
        return sums


@dataclass(frozen=True, eq=False)
class SeriesPass:
    """One estimand's weights on the index of a shard."""

    embedding: Embedding
    rule: WeightRule

    def accumulate(self, chunk: Chunk) -> Sums:
        assert chunk.data is not None
        weights = self.rule(chunk, chunk.embedded(self.embedding))
        return {"series": [pd.Series(weights.cpu().numpy(), chunk.data.frame.index)]}
