"""A policy or a group as columns that can be adjusted for."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchbal._internal.regression import WeightedRegression
from torchbal.estimators.fitting.logistic import whitened_logistic
from torchbal.estimators.fitting.logs import Chunk, PerRow
from torchbal.estimators.specify.recorded import RecordedTerms
from torchbal.estimators.weighting.axes import Axes
from torchbal.estimators.weighting.tuning import QuestionTuning


@dataclass(frozen=True, eq=False)
class Levels:
    """Values (n,) or (n, m) that take a few `levels`, encoded as a categorical covariate is."""

    values: PerRow
    levels: Tensor
    shares: Tensor

    @classmethod
    def of(cls, values: PerRow, sample: Chunk, tuning: QuestionTuning, levels: Tensor | None = None) -> "Levels | None":
        """None if they take many. The levels come in the order of their rows, so a mask and its complement agree."""
        found = values(sample).reshape(sample.batch.rows.size, -1)
        if levels is None and len(found[:200].unique(dim=0)) > tuning.most_policy_levels:
            return None
        own, codes, counts = found.unique(dim=0, return_inverse=True, return_counts=True)
        if levels is None and len(own) > tuning.most_policy_levels:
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
    floor: float | None
    """The least probability in the log odds, or None if the probabilities are used as they are."""
    axes: Axes

    @classmethod
    def of(cls, policy: PerRow, sample: Chunk, tuning: QuestionTuning) -> "Scores":
        found = policy(sample)
        odds = bool((found[:, found.amax(0) > 0] == 0).double().mean() < 0.05)
        floor = tuning.least_probability if odds else None
        most = min(tuning.most_policy_axes, int((found.amax(0) > 0).sum()) - 1)
        return cls(policy, floor, Axes.of(_log_odds(found, floor), max(most, 1)))

    def __call__(self, chunk: Chunk) -> Tensor:
        return self.axes(_log_odds(self.policy(chunk), self.floor))


def _log_odds(probabilities: Tensor, floor: float | None) -> Tensor:
    if floor is None:
        return probabilities
    logs = probabilities.clamp(min=floor).log()
    return logs - logs.mean(1, keepdim=True)


@dataclass(frozen=True, eq=False)
class Residuals:
    """The residuals of some columns on the proxies, the covariates and the treatment."""

    columns: Levels | Scores
    terms: RecordedTerms
    slopes: Tensor

    @classmethod
    def of(cls, columns: Levels | Scores, terms: RecordedTerms, sample: Chunk) -> "Residuals":
        design = terms(sample.batch)
        if isinstance(columns, Scores):
            return cls(columns, terms, WeightedRegression(design).slopes(columns(sample)))
        slopes = whitened_logistic(design, columns.codes(sample), 0.01)
        return cls(columns, terms, torch.nn.functional.pad(slopes, (0, len(columns.levels) - slopes.shape[1])))

    def __call__(self, chunk: Chunk) -> Tensor:
        columns, fitted = self.columns, self.terms(chunk.batch) @ self.slopes
        if isinstance(columns, Levels):
            fitted = columns.encoded(fitted.softmax(1) - columns.shares)
        return columns(chunk) - fitted
