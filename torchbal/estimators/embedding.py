"""From rows of a log to the features that are balanced."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbal.data import LoggedData
from torchbal.errors import DataError
from torchbal.estimators.kernel_class import Basis, KernelClass
from torchbal.estimators.points import Points
from torchbal.estimators.ridge import Embedded
from torchbal.latent import Draws, Posterior, Rows
from torchbal.latent.rows import slices

_CHUNK_ROWS = 8192


class Batch(NamedTuple):
    """Rows with their outcomes, and with their draws if the user gave those."""

    rows: Rows
    outcome: Tensor
    draws: Draws | None = None

    @classmethod
    def of(cls, data: LoggedData, device: torch.device, draws: Draws | None = None) -> "Batch":
        checked = None if draws is None else _checked(draws, len(data), device)
        return cls(Rows.of(data, device), data.outcome.to(device), checked)

    def take(self, index: Tensor | slice) -> "Batch":
        draws = None if self.draws is None else Draws(self.draws.z[index], _logs(self.draws)[index])
        return Batch(self.rows.take(index), self.outcome[index], draws)

    def drawn(self, posterior: Posterior | None) -> Draws:
        if posterior is not None:
            return posterior.draws(self.rows)
        assert self.draws is not None
        return self.draws


def _logs(draws: Draws) -> Tensor:
    return draws.z.new_zeros(draws.z.shape[:2]) if draws.log_weights is None else draws.log_weights


def _checked(draws: Draws, rows: int, device: torch.device) -> Draws:
    z, logs = (None if part is None else torch.as_tensor(part, device=device).detach().double() for part in draws)
    assert z is not None
    if z.ndim != 3 or len(z) != rows or not z.numel():
        raise DataError(f"The draws have shape {tuple(z.shape)}. Give ({rows}, draws, dimensions), in the log's order.")
    logs = _logs(Draws(z, logs))
    if logs.shape != z.shape[:2]:
        raise DataError(f"The log weights have shape {tuple(logs.shape)}. Give one per draw: {tuple(z.shape[:2])}.")
    logs = logs.log_softmax(-1)
    if (bad := ~z.isfinite().flatten(1).all(-1) | logs.isnan().any(-1)).any():
        raise DataError(f"The draws of the row at position {int(bad.nonzero()[0])}, or their weights, are not finite.")
    return Draws(z, logs.clamp(min=-700))


class Scaling(NamedTuple):
    center: Tensor
    scale: Tensor

    def apply(self, draws: Draws, covariates: Tensor) -> Points:
        return Points((draws.z - self.center) / self.scale, _logs(draws), covariates)

    @classmethod
    def of(cls, draws: Draws, discrete: bool) -> "Scaling":
        """Class indicators keep their scale, since a rare class would otherwise dominate every distance."""
        points = Points(draws.z, _logs(draws), draws.z.new_zeros(len(draws.z), 0))
        means = points.mean()
        scale = (means.var(0, correction=0) + points.spread()).sqrt()
        varies = scale > 1e-12 * means.abs().amax(0)
        return cls(means.mean(0), torch.where(varies & (not discrete), scale, 1.0))


@dataclass(frozen=True, eq=False)
class Embedding:
    """All that is learned from a sample of a log and then applied to each chunk of it. It can be pickled."""

    posterior: Posterior | None
    scaling: Scaling
    basis: Basis
    origin: float
    unit: float
    """The regression sees (outcome − origin) / unit."""

    @classmethod
    def fit(
        cls, posterior: Posterior | None, settings: KernelClass, sample: Batch, arms: int, prune: bool
    ) -> tuple["Embedding", Points, Embedded]:
        """Also returns the sample's points and embedding."""
        draws = sample.drawn(posterior)
        scaling = Scaling.of(draws, posterior is not None and posterior.module.discrete)
        points = scaling.apply(draws, sample.rows.covariates)
        # Shifting first keeps a constant outcome exactly constant, and dividing first keeps huge ones from overflowing.
        shifted = sample.outcome - sample.outcome[0]
        size = float(shifted.abs().max()) or 1.0
        origin = float(sample.outcome[0] + (shifted / size).mean() * size)
        unit = float((shifted / size).std(correction=0)) * size or 1.0
        outcome = (sample.outcome - origin) / unit
        basis, embedded = Basis.fit(settings, points, sample.rows.treatment, outcome, arms, prune)
        return cls(posterior, scaling, basis, origin, unit), points, embedded

    def standardized(self, outcome: Tensor) -> Tensor:
        return (outcome - self.origin) / self.unit

    def points(self, batch: Batch) -> Points:
        return self.scaling.apply(batch.drawn(self.posterior), batch.rows.covariates)

    @torch.no_grad()
    def __call__(self, batch: Batch) -> Embedded:
        parts = [
            self.basis.embed(self.points(part), part.rows.treatment, self.standardized(part.outcome))
            for part in map(batch.take, slices(batch.rows.size, _CHUNK_ROWS))
        ]
        return Embedded(*map(torch.cat, zip(*parts, strict=True)))
