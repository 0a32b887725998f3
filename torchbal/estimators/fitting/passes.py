"""The work on one chunk of a log. Each pass returns sums, and is safe to run twice."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor

from torchbal.balance.sums import Additive
from torchbal.balance.value.steps import RidgeFit
from torchbal.data import LoggedData
from torchbal.data.files.writing import atomic_path
from torchbal.estimators.fitting.influence import InfluenceRule
from torchbal.estimators.fitting.logs import Chunk, Estimand, Sums
from torchbal.estimators.fitting.solved import KnownWeights, LoggedSums, Score, Solved, WeightRule, fitted_of
from torchbal.estimators.weighting.embedded import Embedded
from torchbal.estimators.weighting.embedding import Embedding
from torchbal.latent import Posterior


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
    ones: Tensor
    """How many of the arm's outcomes are 1, whatever their weight."""
    means: Tensor
    """Σ W · the posterior means and the balanced columns."""

    @classmethod
    def of(cls, chunk: Chunk, rows: Embedded, weights: Tensor, ridge: RidgeFit) -> "WeightSums":
        plain = [weights, weights.square(), (weights < -1e-9).to(weights), (-weights).relu(), weights * rows.outcome]
        plain.append(((chunk.batch.outcome == 1) & (rows.evidence > 0)).to(weights))
        terms = torch.cat([torch.stack(plain, -1), weights[:, None] * rows.features[:, : ridge.grid.linear]], -1)
        sums = terms.new_zeros(len(ridge.level), terms.shape[1]).index_add_(0, rows.treatment, terms)
        return cls(*sums[:, :6].T, sums[:, 6:])  # type: ignore[call-arg]


@dataclass(frozen=True, eq=False)
class ScorePass:
    """The latent model's log-likelihood, its gradient, and the total of the sampling weights in them."""

    posterior: Posterior

    def accumulate(self, chunk: Chunk) -> Sums:
        rows, weights = chunk.batch.rows, chunk.batch.sampling.weights
        value, score = self.posterior.likelihood(rows, weights).unpenalized()
        return {"value": value, "score": score, "weight": rows.size if weights is None else weights.sum()}


@dataclass(frozen=True, eq=False)
class MomentsPass:
    """Each estimand's moments, and the regression's own for so many `arms` if they are still needed.

    With `most_inverse`, also the moments of each estimand's inverse propensity weights, cut off there.
    """

    embedding: Embedding
    estimands: Sequence[Estimand]
    arms: int | None
    most_inverse: float | None = None

    def accumulate(self, chunk: Chunk) -> Sums:
        rows, sums = chunk.embedded(self.embedding), Sums()
        for key, each in enumerate(self.estimands):
            wanted = each.on(chunk)
            sums["target", key] = rows.moments(wanted)
            sums["logged", key] = LoggedSums.of(each, chunk, rows, wanted)
            if self.most_inverse and each.inverse:
                sums["known", key] = rows.moments(KnownWeights(each, self.most_inverse).on(chunk))
        if self.arms is not None:
            sums["moments"] = self.embedding.basis.moments(rows, self.arms)
        return sums


@dataclass(frozen=True, eq=False)
class Weighing:
    """The estimands that one fit has solved, by their keys in a pass. `reread` gives that fit's view of a shard."""

    embedding: Embedding
    ridge: RidgeFit
    solved: dict[int, Solved]
    reread: Callable[[LoggedData], Chunk] | None = None

    def __call__(self, chunk: Chunk) -> Iterator[tuple[int, WeightSums, Tensor, Tensor, dict[str, Score]]]:
        if self.reread is not None and chunk.data is not None:
            chunk = self.reread(chunk.data)
        rows, ridge = chunk.embedded(self.embedding), self.ridge
        fitted, zero = fitted_of(chunk, rows, ridge), -self.embedding.origin / self.embedding.unit
        for key, each in self.solved.items():
            weights = each.rule(chunk, rows)
            scores = (
                each.influence(chunk, rows, ridge, weights, fitted),
                each.baselines(chunk, rows, ridge, fitted, zero),
            )
            yield key, WeightSums.of(chunk, rows, weights, ridge), weights, *scores


@dataclass(frozen=True)
class Same:
    """A value that every chunk reports alike."""

    value: object

    def __add__(self, other: "Same") -> "Same":
        return self


@dataclass(frozen=True, eq=False)
class WeightsPass:
    """The sums of each estimand's weights and influence. A shard's weights go to a file in `folder`, if given.

    The influences are in the `order` of their pairs of a key and a baseline's name, which is None for the estimate.
    """

    parts: Sequence[Weighing]
    rule: InfluenceRule
    folder: Path | None

    def accumulate(self, chunk: Chunk) -> Sums:
        sums, weights = Sums(), dict[int, Tensor]()
        influences: dict[tuple[int, str | None], Tensor] = {}
        for part in self.parts:
            for key, weight_sums, weights[key], influences[key, None], baselines in part(chunk):
                sums["sums", key] = weight_sums
                for name, score in baselines.items():
                    sums["baseline", key, name] = score.influence.sum() + len(score.influence) * score.anchor
                    influences[key, name] = score.influence
        sums["order"] = Same(list(influences))
        stacks = torch.stack(list(influences.values())), torch.stack([weights[key] for key, _ in influences])
        sums |= self.rule.accumulate(chunk, *stacks)
        if chunk.data is None:
            sums |= {("weights", key): [each] for key, each in weights.items()}
        elif self.folder is not None:
            names = {key: each.estimand.name for part in self.parts for key, each in part.solved.items()}
            index = chunk.data.frame.index
            table = pd.DataFrame({"row": index} | {names[key]: weights[key].cpu().numpy() for key in sorted(weights)})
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
