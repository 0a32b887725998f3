"""From rows of a log to the features that are balanced."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbal._internal.cores import mapped
from torchbal._internal.regression import row_mean, standardize
from torchbal.errors import DataError
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.deep.cross_check import checked_basis
from torchbal.estimators.weighting.dose_axis import DoseAxis
from torchbal.estimators.weighting.embedded import Embedded
from torchbal.estimators.weighting.kernel_class import Basis, KernelClass
from torchbal.estimators.weighting.learned_features import LearnedFeatures
from torchbal.estimators.weighting.points import Points
from torchbal.estimators.weighting.sources import ConfounderSource
from torchbal.estimators.weighting.terms import ChosenTerms
from torchbal.estimators.weighting.tuning import Tuning
from torchbal.latent import Draws
from torchbal.latent.rows import slices

_CHUNK_ROWS = 8192


class Scaling(NamedTuple):
    center: Tensor
    scale: Tensor

    def apply(self, draws: Draws, source: ConfounderSource, batch: Batch) -> Points:
        assert draws.log_weights is not None
        z, columns = (draws.z - self.center) / self.scale, torch.cat([batch.balanced, source.observed(batch)], -1)
        units = batch.codes if batch.sampling.clusters is None else batch.sampling.clusters
        return Points(z, draws.log_weights, columns, batch.spread, getattr(batch.rows, "dose", None), units)

    @classmethod
    def of(cls, draws: Draws, discrete: bool, weights: Tensor | None = None) -> "Scaling":
        """Class indicators keep their scale, since a rare class would otherwise dominate every distance."""
        assert draws.log_weights is not None
        points = Points(draws.z, draws.log_weights, draws.z.new_zeros(len(draws.z), 0))
        means, scale = points.mean(), points.deviations(weights)
        varies = scale > 1e-12 * means.abs().amax(0)
        return cls(row_mean(means, weights), torch.where(varies & (not discrete), scale, 1.0))


class Standardized(NamedTuple):
    """The sample that tunes a fit, with its draws and its outcome standardized."""

    source: ConfounderSource
    batch: Batch
    scaling: Scaling
    origin: float
    unit: float
    points: Points
    outcome: Tensor

    @classmethod
    def of(cls, source: ConfounderSource, batch: Batch) -> "Standardized":
        draws, (origin, unit) = source.draws(batch), _outcome_scale(batch)
        scaling = Scaling.of(draws, source.discrete, batch.sampling.weights)
        points = scaling.apply(draws, source, batch)
        return cls(source, batch, scaling, origin, unit, points, (batch.outcome - origin) / unit)


def variable_names(source: ConfounderSource, batch: Batch) -> tuple[str, ...]:
    """A name for each dimension of the points."""
    return *source.traits, *batch.balanced_names, *source.observed_names


@dataclass(frozen=True, eq=False)
class Embedding:
    """All that is learned from a sample of a log and then applied to each chunk of it. It can be pickled."""

    source: ConfounderSource
    scaling: Scaling
    basis: Basis
    origin: float
    unit: float
    """The regression sees (outcome − origin) / unit."""

    @classmethod
    def fit(
        cls,
        sample: Standardized,
        settings: KernelClass,
        terms: ChosenTerms,
        arms: int,
        tuning: Tuning,
        prune: bool,
        axis: DoseAxis | None = None,
        learned: LearnedFeatures | None = None,
    ) -> tuple["Embedding", Embedded, Points]:
        """Also returns the sample's embedding, and its points with any `learned` features."""
        logged, sampling = (sample.batch.rows.treatment, sample.outcome), sample.batch.sampling

        def fit(points: Points, learned: LearnedFeatures | None) -> tuple[Basis, Embedded]:
            return Basis.fit(settings, points, *logged, arms, tuning, prune, sampling, terms, axis, learned)

        if learned is None:
            (basis, rows), points = fit(sample.points, None), sample.points
        else:
            basis, rows, points = checked_basis(fit, sample.points, learned, logged[0], sampling, arms)
        return cls(sample.source, sample.scaling, basis, sample.origin, sample.unit), rows, points

    def standardized(self, outcome: Tensor) -> Tensor:
        return (outcome - self.origin) / self.unit

    def points(self, batch: Batch) -> Points:
        return self.scaling.apply(self.source.draws(batch), self.source, batch)

    def embed(self, points: Points, batch: Batch) -> Embedded:
        """The rows of a batch whose points are at hand."""
        return self.basis.embed(points, batch.rows.treatment, self.standardized(batch.outcome), batch.sampling)

    def in_units(self, mean: Tensor, mass: float = 1.0) -> float:
        """A mean of weights times standardized outcomes, in the user's units, if the weights' own mean is `mass`."""
        return mass * self.origin + self.unit * float(mean)

    @torch.no_grad()
    def __call__(self, batch: Batch) -> Embedded:
        parts = [batch.take(part) for part in slices(batch.rows.size, _CHUNK_ROWS)]
        device = batch.outcome.device
        return Embedded.joined(list(mapped(lambda part: self.embed(self.points(part), part), parts, device)))


def _outcome_scale(sample: Batch) -> tuple[float, float]:
    """The mean and standard deviation of the outcomes that count."""
    weights = sample.sampling.weights
    counted = ~sample.outcome.isnan() if weights is None else ~sample.outcome.isnan() & (weights > 0)
    if not counted.any():
        raise DataError(
            f"None of the {len(counted):,} rows that tune the balancing has an outcome and a positive sampling weight. "
            "Leave out the rows that have none."
        )
    outcome = sample.outcome[counted, None]
    _, origin, unit = standardize(outcome, torch.ones_like(outcome[:, 0]) if weights is None else weights[counted])
    return float(origin), float(unit)
