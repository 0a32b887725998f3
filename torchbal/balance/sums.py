"""The layer's low-rank problem under `ArmSums`, in terms of sums per arm, which add up over the chunks of a log.

With features Φ and Γ = γ / u for row precisions u, the weights of arm t are

    W_i = u_i (Π_t / U_t + (Φ_i − Φ̄_t)' x_t),    (S_t + γ) x_t = d_t,    d_t = Σ_j π_t(X_j) (Φ_j − Φ̄_t),

where Π_t is the policy's total probability of t, and U_t, Φ̄_t and S_t are the arm's total precision, weighted mean and
weighted scatter. Row i's optimality condition is (Φ_i − Φ̄_t)' times the residual of that system, so verifying the
system verifies the weights. Averaging x_t over kernels and values of γ averages the weights.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbal.balance.solvers.systems import ArmSystem

_SETTINGS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Additive:
    """A record of tensors that add and subtract field by field."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))

    def __sub__(self, other: Self) -> Self:
        return self + other * -1.0

    def __mul__(self, factor: float) -> Self:
        return type(self)(*(getattr(self, field.name) * factor for field in fields(self)))


@dataclass(frozen=True, eq=False)
class PolicyMoments(Additive):
    """Per arm, the sums that describe a policy's population."""

    mass: Tensor  # (..., m): Σ π_t
    features: Tensor  # (..., m, R): Σ π_t Φ

    @classmethod
    def of(cls, features: Tensor, policy: Tensor) -> "PolicyMoments":
        if (used := _few_arms(policy.mT)) is None:
            return cls(policy.sum(-2), policy.mT @ features)
        sums = features.new_zeros(len(used), features.shape[1])
        return cls(policy.sum(0), sums.index_put_((used,), policy[:, used].T @ features))


class LinearWeights(NamedTuple):
    """A solution, from which any row's weight follows."""

    directions: Tensor  # x_t, (..., m, R)
    offsets: Tensor  # (..., m)

    def __call__(self, features: Tensor, treatment: Tensor, precision: Tensor) -> Tensor:
        if (used := _few_arms(self.directions)) is None:
            by_arm = features @ self.directions.mT + self.offsets[..., None, :]
            return precision * by_arm.gather(-1, treatment[..., None])[..., 0]
        rows = used[treatment].nonzero()[:, 0]
        products = torch.linalg.vecdot(features[rows], self.directions[treatment[rows]])
        return precision * self.offsets[treatment].index_add(0, rows, products)


def _few_arms(values: Tensor) -> Tensor | None:
    """Which arms have values (m, k), if they are so few that it pays to skip the rest, and no gradient needs them."""
    if values.ndim > 2 or values.requires_grad:
        return None
    used = values.any(1)
    return used if 4 * used.sum() <= len(used) else None


@dataclass(frozen=True, eq=False)
class Settings:
    """A list of s balancing problems, and how they are averaged in each arm. Each has r of the R features, scaled."""

    shape: torch.Size  # (..., m, R), of a vector per arm
    arms: Tensor  # (s,), among the arms of the whole batch
    kernels: Tensor  # (s,)
    columns: Tensor  # (s, r), padded with R
    scales: Tensor  # (s, r)
    system: ArmSystem  # the scatter of the scaled features, (s, r, r)
    shares: Tensor  # (s, g) for g values of γ. They sum to 1 in each arm.

    def from_arms(self, vectors: Tensor) -> Tensor:
        """From a vector per arm (..., m, R) to its products with each problem's features (s, r)."""
        return pad(vectors.flatten(0, -2), (0, 1))[self.arms[:, None], self.columns] * self.scales

    def to_arms(self, coefficients: Tensor) -> Tensor:
        """From the problems' coefficients (s, g, r) to their average in each arm (..., m, R)."""
        averaged = (self.shares[:, None] @ coefficients)[:, 0] * self.scales
        total = averaged.new_zeros(self.shape[:-1].numel(), self.shape[-1] + 1)
        total.index_put_((self.arms[:, None], self.columns), averaged, accumulate=True)
        return total[:, :-1].unflatten(0, self.shape[:-1])

    def sum_by_arm(self, values: Tensor) -> Tensor:
        """From values (s, k) to their sums (..., m, k)."""
        total = values.new_zeros(self.shape[:-1].numel(), values.shape[1])
        return total.index_add_(0, self.arms, values).unflatten(0, self.shape[:-1])

    def inverses(self, gammas: Tensor, kernels: int) -> Tensor:
        """(..., m, kernels, r, r): each kernel's part of the average of (S_t + γ)⁻¹, for the unscaled features."""
        total = self.scales.new_zeros(self.shape[:-1].numel(), kernels, *self.system.sums.shape[1:])
        for part in torch.arange(len(self.arms), device=total.device).split(_SETTINGS_AT_ONCE):
            inverse = self.system.take(part).mean_inverse(self.shares[part], gammas, self.scales[part])
            total.index_put_((self.arms[part], self.kernels[part]), inverse, accumulate=True)
        return total.unflatten(0, self.shape[:-1])


def times_blocks(features: Tensor, inverses: Tensor, widths: list[int]) -> Tensor:
    """Features (..., n, R) times the sum of an arm's `Settings.inverses`, without forming that matrix.

    The `widths` are those of the features that all kernels share, and then of each kernel's own.
    """
    (shared, *blocks), first = features.split(widths, -1), widths[0]
    parts = [shared @ inverses[..., :first, :first].sum(-3)]
    for block, inverse in zip(blocks, inverses.unbind(-3), strict=True):
        span = slice(first, first + block.shape[-1])
        if inverse.any():
            parts[0] = parts[0] + block @ inverse[..., span, :first]
            parts.append(shared @ inverse[..., :first, span] + block @ inverse[..., span, span])
        else:
            parts.append(torch.zeros_like(block))
    return torch.cat(parts, -1)
