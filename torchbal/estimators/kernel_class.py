"""The default function class: kernels and values of γ, averaged by their marginal likelihood."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import torch
from torch import Tensor, nn

from torchbal.balance import RBF, FeatureMap, FunctionClass, Polynomial, Scaled
from torchbal.data.limits import check_memory
from torchbal.errors import DataError
from torchbal.estimators.noise import fit_noise, precisions
from torchbal.estimators.points import Points
from torchbal.estimators.relevance import relevance
from torchbal.estimators.ridge import Embedded, Ladder, Moments, Smoother, Target

_GAMMAS = tuple(10 ** (power / 3) for power in range(-15, 10))
# The γ that predicts single rows best is too large for a mean over them, in which noise averages out and bias does not.
_GAMMA_SHARE = 1 / 3
# The marginal likelihood assumes normal noise, and is too sure of one setting where the outcome has heavy tails.
_CONFIDENCE = 0.5
_LINEAR_VARIANCES = (0.0, 0.3, 10.0)
_DEGREE = 3
_TOLERANCE = 1e-7
_LANDMARK_ROWS = 2000


@dataclass(frozen=True, kw_only=True)
class KernelClass(FunctionClass):
    """Per arm: a constant, plus a linear function, plus a function in the space of a kernel.

    Args:
        lengthscales: Of the RBF kernels that are averaged, in units of √dimensions of the standardized inputs.
        kernel: A kernel of your own, used in place of all others.
        gamma: A fixed γ. None averages over 1e-5 to 1e3.
        linear: Whether the settings include a linear component.
        polynomial: Whether they include a polynomial kernel, for outcomes that keep growing where an arm has few rows.
        relevance: Whether they include RBF kernels that are finer along the dimensions that move the outcome.
        unequal_noise: Whether rows with noisier outcomes pay more for their weight.
        max_rank: The most landmarks per kernel.
    """

    lengthscales: Sequence[float] = (0.5, 1.0, 2.0, 4.0)
    kernel: nn.Module | None = None
    gamma: float | None = None
    linear: bool = True
    polynomial: bool = True
    relevance: bool = True
    unequal_noise: bool = True
    max_rank: int = 160

    def __post_init__(self) -> None:
        scales = self.lengthscales
        object.__setattr__(self, "lengthscales", tuple(scales) if isinstance(scales, Sequence) else (scales,))
        for name, values in (("lengthscales", self.lengthscales), ("gamma", [1 if self.gamma is None else self.gamma])):
            if not values or not all(isinstance(value, int | float) and 0 < value < math.inf for value in values):
                raise DataError(f"{name} must be positive and finite, not {getattr(self, name)!r}.")
        if not isinstance(self.max_rank, int) or not 1 <= self.max_rank <= 4096:
            raise DataError(f"max_rank must be an integer from 1 to 4096, not {self.max_rank!r}.")
        for name in ("linear", "polynomial", "relevance", "unequal_noise"):
            if not isinstance(getattr(self, name), bool):
                raise DataError(f"{name} must be true or false, not {getattr(self, name)!r}.")

    @torch.no_grad()
    def fit(
        self, z: Tensor, treatment: Tensor, outcome: Tensor, log_weights: Tensor, *, seed: int
    ) -> Callable[[Tensor], Tensor]:
        points = Points(z.double(), log_weights.double().log_softmax(-1), z.new_zeros(len(z), 0).double())
        arms = int(treatment.max()) + 1
        basis, rows = Basis.fit(self, points, treatment, outcome.double(), arms)
        smoother = Smoother(Moments.of(rows, arms), basis.ladder)

        def weights(policy: Tensor) -> Tensor:
            target = Target.of(rows, policy.double())
            if target.mass[arms:].any() or target.mass[:arms][smoother.moments.counts == 0].any():
                raise DataError("The policy uses a treatment that no row received.")
            return smoother.weights(rows, Target(target.mass[:arms], target.features[:arms]))

        return weights


def _kernels(settings: KernelClass, points: Points, treatment: Tensor, outcome: Tensor, arms: int) -> list[nn.Module]:
    """Each has values near 1 on standardized inputs, so that one range of γ suits them all."""
    if settings.kernel is not None:
        return [settings.kernel]
    size = points.dimensions
    kernels: list[nn.Module] = [RBF(scale * math.sqrt(size)) for scale in settings.lengthscales]
    if settings.polynomial:
        kernels.append(Scaled(Polynomial(_DEGREE, offset=float(size)), (2.0 * size) ** -_DEGREE))
    if settings.relevance and size > 1:
        shares = relevance(points.mean(), treatment, outcome, arms)
        kernels += [RBF(scale / shares.sqrt()) for scale in sorted(settings.lengthscales)[:2]]
    return kernels


@dataclass(frozen=True, eq=False)
class Basis:
    """The feature maps and the noise model, as fitted to a sample. They apply to any rows."""

    maps: Sequence[FeatureMap]
    ladder: Ladder
    noise: Tensor | None = None

    @classmethod
    def fit(
        cls, settings: KernelClass, points: Points, treatment: Tensor, outcome: Tensor, arms: int, prune: bool = False
    ) -> tuple["Basis", Embedded]:
        """Also returns the sample's embedding. `prune` drops the kernels that the sample rules out in every arm."""
        size = points.dimensions
        width = size + (len(settings.lengthscales) + 3) * min(settings.max_rank, 40 * size)
        check_memory(
            8 * width * (4 * arms * width + len(outcome)),
            f"Balancing {size:,} traits and covariates in {arms:,} treatments",
            "Use fewer covariates or treatments, or a lower max_rank.",
        )
        kernels = _kernels(settings, points, treatment, outcome, arms)
        candidates = points.take(slice(None, None, -(-len(outcome) // _LANDMARK_ROWS))).resampled(2)
        maps = [
            FeatureMap.fit(kernel, candidates, tolerance=_TOLERANCE, max_rank=settings.max_rank) for kernel in kernels
        ]
        ladder = Ladder(
            size,
            [feature_map.rank for feature_map in maps],
            [variance / size for variance in _LINEAR_VARIANCES] if settings.linear else [0.0],
            _GAMMAS if settings.gamma is None else [float(settings.gamma)],
            _GAMMA_SHARE if settings.gamma is None else 1.0,
            _CONFIDENCE,
        )
        basis = cls(maps, ladder)
        rows = basis.embed(points, treatment, outcome)
        if settings.unequal_noise:
            noise = fit_noise(rows, Smoother(Moments.of(rows, arms), ladder).residuals(rows), size, arms)
            basis = replace(basis, noise=noise)
            rows = rows._replace(precision=precisions(noise, rows.features[:, :size], treatment))
        if prune:
            shares = Smoother(Moments.of(rows, arms), ladder).posterior.sum((2, 3)).amax(0)
            kept = (shares > 1e-4).tolist()
            means, *blocks = rows.features.split([size, *ladder.blocks], -1)
            rows = rows._replace(features=torch.cat([means, *compress(blocks, kept)], -1))
            ladder = ladder._replace(blocks=list(compress(ladder.blocks, kept)))
            basis = replace(basis, maps=list(compress(maps, kept)), ladder=ladder)
        return basis, rows

    def features(self, points: Points) -> Tensor:
        """(n, R): the posterior means, then each kernel's features."""
        chunks = ((part.mean(), part.joined(), part.log_weights) for part in points.chunks())
        return torch.cat([torch.cat([mean, *(each(z, logs) for each in self.maps)], -1) for mean, z, logs in chunks])

    def embed(self, points: Points, treatment: Tensor, outcome: Tensor) -> Embedded:
        features = self.features(points)
        if self.noise is None:
            return Embedded(features, treatment, outcome, torch.ones_like(outcome))
        precision = precisions(self.noise, features[:, : self.ladder.linear], treatment)
        return Embedded(features, treatment, outcome, precision)
