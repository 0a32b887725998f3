"""What a neural class is trained on: a log's rows as a network sees them, dealt into folds."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbal._internal.regression import WeightedRegression
from torchbal.balance.landmarks import resampled
from torchbal.estimators.weighting.embedded import Embedded
from torchbal.estimators.weighting.folds import assign_folds
from torchbal.estimators.weighting.points import Points
from torchbal.estimators.weighting.tuning import NetworkTuning


class Minibatch(NamedTuple):
    """Some rows of a log, as a `NeuralClass`'s module gets them. Its loss should be a weighted mean over the rows.

    Attributes:
        z: (n, B, p) standardized posterior draws of equal weight, with the covariates as further dimensions.
        treatment: (n,) arms in 0..m-1. A dose is cut into a few ranges, which count as arms.
        outcome: (n,) standardized outcomes. A censored time is transformed to have the right mean.
        weights: (n,) sampling weights, with a mean of about 1. Use them in a loss of the treatment.
        outcome_weights: (n,) the same, but 0 where the outcome is missing. Use them in a loss of the outcome.
        rows: How many independent rows the whole training set is worth. Divide a penalty by it.
    """

    z: Tensor
    treatment: Tensor
    outcome: Tensor
    weights: Tensor
    outcome_weights: Tensor
    rows: Tensor


class TrainingRows(NamedTuple):
    """The rows of a log's sample in float32, with a pool of equally weighted draws (n, B, p) for each."""

    z: Tensor
    covariates: Tensor
    treatment: Tensor
    outcome: Tensor
    weights: Tensor
    observed: Tensor
    evidence: Tensor
    """How many independent rows each is worth."""
    units: Tensor
    """The code of each row, or of its cluster. Rows that share one are in one fold."""

    @classmethod
    def of(cls, points: Points, rows: Embedded, weights: Tensor, tuning: NetworkTuning) -> "TrainingRows":
        """`rows` have the arms, outcomes and evidence, and `weights` are their sampling weights of mean 1."""
        many = points.z.shape[1] > 1 and points.z.shape[2] > 0
        z = resampled(points.z, points.log_weights, tuning.pool_draws) if many else points.z[:, :1]
        outcome = rows.outcome if points.dose is None else rows.outcome - _within_ranges(rows, points.dose)
        z, covariates, outcome, weights, evidence = (
            each.float() for each in (z, points.covariates, outcome * (rows.evidence > 0), weights, rows.evidence)
        )
        units = torch.arange(len(z), device=z.device) if points.units is None else points.units
        return cls(z, covariates, rows.treatment, outcome, weights, evidence > 0, evidence, units)

    @property
    def inputs(self) -> int:
        return self.z.shape[-1] + self.covariates.shape[-1]

    def folds(self, count: int, seed: int) -> Tensor:
        """(n,): each row's fold. There are fewer than `count` if some would be empty."""
        dependent = len(self.units.unique()) < len(self.units)
        folds = assign_folds(self.treatment, self.units if dependent else None, count, seed)
        if not folds.any():  # Every treatment has one row or cluster.
            folds = self.units.unique(return_inverse=True)[1] % count
        return folds

    def minibatch(self, index: Tensor, draws: Tensor, rows: Tensor) -> Minibatch:
        """Of the rows at `index` (..., n), with their draws at the places `draws` (..., n, B) of the pool."""
        z, weights = self.z[index[..., None], draws], self.weights[index]
        z = torch.cat([z, self.covariates[index][..., None, :].expand(*z.shape[:-1], -1)], -1)
        return Minibatch(z, self.treatment[index], self.outcome[index], weights, weights * self.observed[index], rows)

    def some_draws(self, most: int) -> Tensor:
        """(N, p): one draw from each of up to so many rows."""
        index = torch.arange(0, len(self.z), -(-len(self.z) // most), device=self.z.device)
        return torch.cat([self.z[index, index * 13 % self.z.shape[1]], self.covariates[index]], -1)


def spread_draws(offsets: Tensor, pool: int, count: int) -> Tensor:
    """Places (..., count) that are evenly spread over a pool of draws, from random whole `offsets` (...)."""
    count = min(count, pool)
    return (offsets[..., None] + torch.arange(count, device=offsets.device) * (pool // count)) % pool


def minibatch_rows(rows: Tensor, steps: int, size: int, generator: torch.Generator) -> Tensor:
    """(steps, size) on the CPU: the `rows`, in a new random order for each pass through them."""
    orders = [
        torch.randperm(len(rows), generator=generator, device="cpu") for _ in range(-(-steps * size // len(rows)))
    ]
    return rows[torch.cat(orders)[: steps * size]].view(steps, size)


def _within_ranges(rows: Embedded, dose: Tensor) -> Tensor:
    """The outcome's trend within each range of the dose, which a network would otherwise ascribe to the confounders."""
    ranges = torch.nn.functional.one_hot(rows.treatment).to(dose)
    within = WeightedRegression(ranges, rows.evidence, 1e-9).residuals(dose / dose.std())
    design = ranges * within[:, None]
    return design @ WeightedRegression(design, rows.evidence, 1.0).slopes(rows.outcome)
