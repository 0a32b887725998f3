"""From rows of a log to the features that are balanced."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.kernel_class import Basis, KernelClass
from torchbal.estimators.weighting.moments import Embedded
from torchbal.estimators.weighting.points import Points
from torchbal.estimators.weighting.sources import ConfounderSource
from torchbal.estimators.weighting.tuning import Tuning
from torchbal.latent import Draws
from torchbal.latent.rows import slices

_CHUNK_ROWS = 8192


class Scaling(NamedTuple):
    center: Tensor
    scale: Tensor

    def apply(self, draws: Draws, covariates: Tensor) -> Points:
        assert draws.log_weights is not None
        return Points((draws.z - self.center) / self.scale, draws.log_weights, covariates)

    @classmethod
    def of(cls, draws: Draws, discrete: bool) -> "Scaling":
        """Class indicators keep their scale, since a rare class would otherwise dominate every distance."""
        assert draws.log_weights is not None
        points = Points(draws.z, draws.log_weights, draws.z.new_zeros(len(draws.z), 0))
        means, scale = points.mean(), points.deviations()
        varies = scale > 1e-12 * means.abs().amax(0)
        return cls(means.mean(0), torch.where(varies & (not discrete), scale, 1.0))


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
        cls, source: ConfounderSource, settings: KernelClass, sample: Batch, arms: int, tuning: Tuning, prune: bool
    ) -> tuple["Embedding", Points, Embedded]:
        """Also returns the sample's points and embedding."""
        draws = source.draws(sample)
        scaling = Scaling.of(draws, source.discrete)
        points = scaling.apply(draws, sample.balanced)
        # Shifting first keeps a constant outcome exactly constant, and dividing first keeps huge ones from overflowing.
        shifted = sample.outcome - sample.outcome[0]
        size = float(shifted.abs().max()) or 1.0
        origin = float(sample.outcome[0] + (shifted / size).mean() * size)
        unit = float((shifted / size).std(correction=0)) * size or 1.0
        outcome = (sample.outcome - origin) / unit
        basis, embedded = Basis.fit(settings, points, sample.rows.treatment, outcome, arms, tuning, prune)
        return cls(source, scaling, basis, origin, unit), points, embedded

    def standardized(self, outcome: Tensor) -> Tensor:
        return (outcome - self.origin) / self.unit

    def points(self, batch: Batch) -> Points:
        return self.scaling.apply(self.source.draws(batch), batch.balanced)

    def in_units(self, mean: Tensor, mass: float = 1.0) -> float:
        """A mean of weights times standardized outcomes, in the user's units, if the weights' own mean is `mass`."""
        return mass * self.origin + self.unit * float(mean)

    @torch.no_grad()
    def __call__(self, batch: Batch) -> Embedded:
        parts = [
            self.basis.embed(self.points(part), part.rows.treatment, self.standardized(part.outcome))
            for part in map(batch.take, slices(batch.rows.size, _CHUNK_ROWS))
        ]
        return Embedded(*map(torch.cat, zip(*parts, strict=True)))
