"""Columns that are adjusted for beyond the covariates, and the view of a log that has them."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchbal.data import Column, LoggedData
from torchbal.estimators.fitting.logs import Chunk, PerRow
from torchbal.estimators.fitting.questions.recorded import Axes, Terms, logistic
from torchbal.estimators.weighting.batch import Batch

_MOST_LEVELS = 12
_MOST_AXES = 8
_LEAST_PROBABILITY = 1e-4


@dataclass(frozen=True, eq=False)
class Levels:
    """Values (n,) or (n, m) that take a few `levels`, encoded as a categorical covariate is."""

    values: PerRow
    levels: Tensor
    shares: Tensor

    @classmethod
    def of(cls, values: PerRow, sample: Chunk, levels: Tensor | None = None) -> "Levels | None":
        """None if they take many. The levels come in the order of their rows, so a mask and its complement agree."""
        found = values(sample).reshape(sample.batch.rows.size, -1)
        if levels is None and len(found[:200].unique(dim=0)) > _MOST_LEVELS:
            return None
        own, codes, counts = found.unique(dim=0, return_inverse=True, return_counts=True)
        if levels is None and len(own) > _MOST_LEVELS:
            return None
        order = torch.stack([(codes == code).nonzero()[0, 0] for code in range(len(own))]).argsort()
        own, shares = own[order], counts[order].to(found) / len(found)
        if levels is not None:
            unseen = levels[~torch.isin(levels, own)][:, None]
            own, shares = torch.cat([own, unseen]), torch.cat([shares, shares.new_zeros(len(unseen))])
        return cls(values, own, shares)

    def codes(self, chunk: Chunk) -> Tensor:
        return torch.cdist(self.values(chunk).reshape(chunk.batch.rows.size, -1), self.levels).argmin(1)

    def encoded(self, indicators: Tensor) -> Tensor:
        return indicators[:, int(len(self.levels) == 2) :]

    def __call__(self, chunk: Chunk) -> Tensor:
        return self.encoded(one_hot(self.codes(chunk), len(self.levels)) - self.shares)


@dataclass(frozen=True, eq=False)
class Scores:
    """A policy's probabilities as a few standardized columns: of their log odds, unless many are zero."""

    policy: PerRow
    odds: bool
    axes: Axes

    @classmethod
    def of(cls, policy: PerRow, sample: Chunk) -> "Scores":
        found = policy(sample)
        odds = bool((found[:, found.amax(0) > 0] == 0).double().mean() < 0.05)
        most = min(_MOST_AXES, int((found.amax(0) > 0).sum()) - 1)
        return cls(policy, odds, Axes.of(_log_odds(found) if odds else found, max(most, 1)))

    def __call__(self, chunk: Chunk) -> Tensor:
        return self.axes(_log_odds(self.policy(chunk)) if self.odds else self.policy(chunk))


def _log_odds(probabilities: Tensor) -> Tensor:
    logs = probabilities.clamp(min=_LEAST_PROBABILITY).log()
    return logs - logs.mean(1, keepdim=True)


@dataclass(frozen=True, eq=False)
class Rest:
    """Some columns, less their regression on the proxies, the covariates and the treatment."""

    columns: Levels | Scores
    terms: Terms
    slopes: Tensor

    @classmethod
    def of(cls, columns: Levels | Scores, terms: Terms, sample: Chunk) -> "Rest":
        design = terms(sample.batch)
        if isinstance(columns, Scores):
            return cls(
                columns, terms, torch.linalg.pinv(design.T @ design, hermitian=True) @ design.T @ columns(sample)
            )
        slopes = logistic(design, columns.codes(sample), 0.01)
        return cls(columns, terms, torch.nn.functional.pad(slopes, (0, len(columns.levels) - slopes.shape[1])))

    def __call__(self, chunk: Chunk) -> Tensor:
        columns, fitted = self.columns, self.terms(chunk.batch) @ self.slopes
        if isinstance(columns, Levels):
            fitted = columns.encoded(fitted.softmax(1) - columns.shares)
        return columns(chunk) - fitted


@dataclass(frozen=True, eq=False)
class Extra:
    """Further columns (n, k). They are balanced, or else their `rest` is, and they may also condition the draws."""

    names: tuple[str, ...]
    columns: PerRow
    conditions: bool = False
    rest: PerRow | None = None


@dataclass(frozen=True, eq=False)
class WithColumns:
    """The view of a log that has some extra columns."""

    extras: tuple[Extra, ...]

    def __call__(self, chunk: Chunk) -> Batch:
        batch, conditioning = chunk.batch, [each.columns(chunk) for each in self.extras if each.conditions]
        return batch._replace(
            rows=batch.rows._replace(covariates=torch.cat([batch.rows.covariates, *conditioning], -1)),
            balanced=torch.cat([batch.balanced, *((each.rest or each.columns)(chunk) for each in self.extras)], -1),
            balanced_names=(*batch.balanced_names, *(name for each in self.extras for name in each.names)),
        )

    def table(self, table: LoggedData, kept: Batch) -> LoggedData:
        """The table, with the conditioning columns of the `kept` rows of this view as its last covariates."""
        added = (Column(name, "continuous") for each in self.extras if each.conditions for name in each.names)
        schema = replace(table.schema, covariates=(*table.schema.covariates, *added))
        return replace(table, schema=schema, covariates=kept.rows.covariates)
