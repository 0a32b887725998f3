"""The balancing weights as kernel ridge regression, from sums that add up over the chunks of a log.

With features Φ, row precisions u and an unpenalized constant, the weights of arm t are

    W_i = u_i (Π_t / U_t + (Φ_i − Φ̄_t)' M_t d_t),    M_t = (S_t + γ)⁻¹,    d_t = Σ_j π_t(X_j) (Φ_j − Φ̄_t),

where Π_t is the policy's total probability of t, and U_t, Φ̄_t and S_t are the arm's total precision, weighted mean and
weighted scatter. They minimize the paper's objective with Γ = γ / u, subject to Σ_{T_i = t} W_i = Π_t. Averaging M_t
over kernels and values of γ averages the weights.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import torch
from torch import Tensor

GAMMA_FACTORS = (0.1, 0.3, 1.0, 3.0, 10.0)
# The prior on the noise: one more row, with this share of the outcome's variance as its squared residual.
_PRIOR_NOISE = 0.01
_NEGLIGIBLE = 1e-9


class Embedded(NamedTuple):
    """Some rows, as the regression sees them."""

    features: Tensor
    treatment: Tensor
    outcome: Tensor
    precision: Tensor

    def arms(self, count: int) -> Iterator[tuple[int, Tensor]]:
        """Each arm that has rows here, with their positions."""
        groups = self.treatment.argsort(stable=True).split(self.treatment.bincount(minlength=count).tolist())
        return ((arm, rows) for arm, rows in enumerate(groups) if len(rows))


@dataclass(frozen=True, eq=False)
class Additive:
    """A record of tensors that add and subtract field by field."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))

    def __sub__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, field.name) - getattr(other, field.name) for field in fields(self)))


@dataclass(frozen=True, eq=False)
class Moments(Additive):
    """Per arm, the sums that the regression needs. No policy affects them."""

    weighted: Tensor
    """(m, R + 2, R + 2): Σ u v v' for v = (1, features, outcome)."""
    plain: Tensor
    """(m, R + 2): Σ v."""
    squares: Tensor
    """(m,): Σ outcome²."""

    @classmethod
    def of(cls, rows: Embedded, arms: int) -> "Moments":
        size = rows.features.shape[1] + 2
        result = cls(*(rows.features.new_zeros(arms, *shape) for shape in [(size, size), (size,), ()]))
        for arm, index in rows.arms(arms):
            outcome = rows.outcome[index, None]
            values = torch.cat([torch.ones_like(outcome), rows.features[index], outcome], -1)
            result.weighted[arm] = values.T @ (rows.precision[index, None] * values)
            result.plain[arm], result.squares[arm] = values.sum(0), outcome.square().sum()
        return result

    @property
    def counts(self) -> Tensor:
        return self.plain[:, 0]

    @property
    def means(self) -> Tensor:
        """(m, R + 1): the unweighted mean of the features and the outcome; zero for an arm without rows."""
        return self.plain[:, 1:] / self.counts.clamp(min=1)[:, None]

    @property
    def arm_variances(self) -> Tensor:
        """(m,): of the outcome within each arm."""
        return (self.squares / self.counts.clamp(min=1) - self.means[:, -1].square()).clamp(min=0)

    @property
    def variance(self) -> Tensor:
        """Of the outcome over all rows."""
        total = self.counts.sum()
        return (self.squares.sum() / total - (self.plain[:, -1].sum() / total).square()).clamp(min=0)


@dataclass(frozen=True, eq=False)
class Target(Additive):
    """Per arm, the sums that describe a policy's population."""

    mass: Tensor
    """(m,): Σ π_t."""
    features: Tensor
    """(m, R): Σ π_t Φ."""

    @classmethod
    def of(cls, rows: Embedded, policy: Tensor) -> "Target":
        return cls(policy.sum(0), policy.T @ rows.features)


class Ladder(NamedTuple):
    """The settings that are averaged. Each pairs the first `linear` features with one of the blocks after them."""

    linear: int
    blocks: Sequence[int]
    linear_variances: Sequence[float]
    gammas: Sequence[float]
    gamma_share: float = 1.0
    """The weights use this share of each γ. The prior, and so the marginal likelihood, use all of it."""
    confidence: float = 1.0
    """The power to which the marginal likelihood is raised."""


class Smoother:
    """Each arm's regression, averaged over the settings in proportion to their marginal likelihood.

    Attributes:
        inverse: (m, R, R), the averaged M_t.
        slopes: (m, R), the coefficients of the centred features.
        doubt: (m, R, R). For a policy's d_t, Σ_t d_t' doubt_t d_t / n² is the expected squared bias: from what
            the weights leave unbalanced, and from disagreement between the settings.
        posterior: (m, blocks, linear variances, gammas), the share of each setting.
    """

    def __init__(self, moments: Moments, ladder: Ladder) -> None:
        self.moments, self.ladder = moments, ladder
        sums = moments.weighted
        self.precision = sums[:, 0, 0].clamp(min=1e-300)
        means = sums[:, 0, 1:] / self.precision[:, None]
        self.center, self.level = means[:, :-1], means[:, -1]
        arms, size = self.center.shape
        self.inverse, self.doubt = sums.new_zeros(arms, size, size), sums.new_zeros(arms, size, size)
        self._slopes_by_factor = sums.new_zeros(len(GAMMA_FACTORS), arms, size)
        self.slopes = self._slopes_by_factor[GAMMA_FACTORS.index(1)]
        scatters = (sums[arm, 1:, 1:] - sums[arm, 1:, :1] * means[arm] for arm in range(arms))
        self.posterior = torch.stack([self._fit(arm, scatter) for arm, scatter in enumerate(scatters)])

    def _decompositions(self, scatter: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each block and linear variance: the columns in use, and the scatter's spectrum under that prior."""
        linear, start = self.ladder.linear, self.ladder.linear
        positions = torch.arange(len(scatter), device=scatter.device)
        for size in self.ladder.blocks:
            columns = torch.cat([positions[:linear], positions[start : start + size]])
            block, start = scatter[columns[:, None], columns], start + size
            for variance in self.ladder.linear_variances:
                scale = torch.ones_like(block[0]).masked_fill(columns < linear, variance**0.5)
                values, vectors = torch.linalg.eigh(scale[:, None] * block * scale)
                yield columns, values.clamp(min=0), scale[:, None] * vectors

    def _fit(self, arm: int, scatter: Tensor) -> Tensor:
        gammas, count = scatter.new_tensor(self.ladder.gammas)[:, None], self.moments.counts[arm].clamp(min=1)
        spectra, evidence, noises = list(self._decompositions(scatter)), [], []
        for columns, values, vectors in spectra:
            explained = ((scatter[columns, -1] @ vectors).square() / (values + gammas)).sum(-1)
            noise = ((scatter[-1, -1] - explained).clamp(min=0) + _PRIOR_NOISE * self.moments.variance) / count
            evidence.append(-0.5 * (count * noise.clamp(min=1e-300).log() + (values / gammas).log1p().sum(-1)))
            noises.append(noise)
        shares = (self.ladder.confidence * torch.stack(evidence)).flatten().softmax(0).view(len(spectra), -1)
        used, factors = gammas * self.ladder.gamma_share, scatter.new_tensor(GAMMA_FACTORS)[:, None, None]
        for (columns, values, vectors), share, noise in zip(spectra, shares, noises, strict=True):
            if share.sum() < _NEGLIGIBLE:
                continue
            inverse, block = 1 / (values + used), (columns[:, None], columns)
            slopes = (scatter[columns, -1] @ vectors * inverse) @ vectors.T
            self.inverse[arm][block] += (vectors * (share @ inverse)) @ vectors.T
            shrunk = scatter[columns, -1] @ vectors * (share @ (values + factors * used).reciprocal())
            self._slopes_by_factor[:, arm, columns] += shrunk @ vectors.T
            unbalanced = (vectors * ((share * noise) @ ((used * inverse).square() / gammas))) @ vectors.T
            self.doubt[arm][block] += unbalanced + slopes.T @ (share[:, None] * slopes)
        self.doubt[arm] -= self.slopes[arm].outer(self.slopes[arm])
        return shares.view(len(self.ladder.blocks), len(self.ladder.linear_variances), -1)

    def gaps(self, target: Target) -> Tensor:
        """d_t (m, R): how far each arm's rows are from the policy's population."""
        return target.features - target.mass[:, None] * self.center

    def directions(self, target: Target) -> Tensor:
        """M_t d_t (m, R)."""
        return (self.inverse @ self.gaps(target)[..., None])[..., 0]

    def total(self, target: Target, gamma_factor: float = 1.0) -> Tensor:
        """Σ W_i · outcome_i without a pass over the rows, with every γ times one of `GAMMA_FACTORS`."""
        slopes = self._slopes_by_factor[GAMMA_FACTORS.index(gamma_factor)]
        return target.mass @ self.level + (self.gaps(target) * slopes).sum()

    def weights(self, rows: Embedded, target: Target) -> Tensor:
        directions = self.directions(target)
        offsets = target.mass / self.precision - (self.center * directions).sum(-1)
        own = (rows.features @ directions.T + offsets).gather(1, rows.treatment[:, None])[:, 0]
        return rows.precision * own

    def predict(self, features: Tensor) -> Tensor:
        """The fitted outcome (n, m) of every row under every arm."""
        return features @ self.slopes.T + self.level - (self.center * self.slopes).sum(-1)

    def residuals(self, rows: Embedded) -> Tensor:
        """Leave-one-out residuals. The only row of an arm has none, and gets the outcome's standard deviation."""
        result = torch.empty_like(rows.outcome)
        for arm, index in rows.arms(len(self.level)):
            centered = rows.features[index] - self.center[arm]
            leverage = rows.precision[index] * (
                1 / self.precision[arm] + torch.linalg.vecdot(centered @ self.inverse[arm], centered)
            )
            residual = rows.outcome[index] - self.level[arm] - centered @ self.slopes[arm]
            alone = self.moments.counts[arm] == 1
            result[index] = torch.where(alone, self.moments.variance.sqrt(), residual / (1 - leverage).clamp(min=1e-6))
        return result
