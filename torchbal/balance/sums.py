"""The layer's low-rank problem under `ArmSums`, in terms of sums per arm, which add up over the chunks of a log.

With features Φ and Γ = γ / u for row precisions u, the weights of arm t are

    W_i = u_i (Π_t / U_t + (Φ_i − Φ̄_t)' x_t),    (S_t + γ) x_t = d_t,    d_t = Σ_j π_t(X_j) (Φ_j − Φ̄_t),

where Π_t is the policy's total probability of t, and U_t, Φ̄_t and S_t are the arm's total precision, weighted mean and
weighted scatter. Row i's optimality condition is (Φ_i − Φ̄_t)' times the residual of that system, so verifying the
system verifies the weights. Averaging x_t over kernels and values of γ averages the weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchbal._internal.linalg import added_by_index
from torchbal._internal.status import fixed_shapes
from torchbal.balance.embeddings import tile_size
from torchbal.balance.solvers.systems import ArmSystem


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
class Moments(Additive):
    """Per arm, the sums that the regression needs, for precisions u and evidence e. No policy affects them."""

    weighted: Tensor
    """(..., m, kernels, r + 2, r + 2): Σ u v v′ for v = (1, outcome, the kernel's features), padded with zeros."""
    plain: Tensor
    """(..., m, R + 2): Σ e (1, features, outcome)."""
    squares: Tensor
    """(..., m): Σ e outcome²."""
    rows: Tensor | None = None
    """(..., m): how many rows give evidence. None if each is worth one row."""

    @property
    def counts(self) -> Tensor:
        return self.effective if self.rows is None else self.rows

    @property
    def effective(self) -> Tensor:
        """(..., m): how many independent rows each arm is worth."""
        return self.plain[..., 0]

    @property
    def variance(self) -> Tensor:
        """(...): of the outcome over all rows."""
        total = self.effective.sum(-1)
        return (self.squares.sum(-1) / total - (self.plain[..., -1].sum(-1) / total).square()).clamp(min=0)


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


class KernelSettings(NamedTuple):
    """One kernel's s balancing problems. Each has r features, scaled: those that all kernels share, and its own."""

    arms: Tensor  # (s,), among the arms of the whole batch
    scales: Tensor  # (s, r)
    products: Tensor  # (s, r), of the scaled features with the outcome
    shares: Tensor  # (s, g) for g values of γ. Over all kernels they sum to 1 in each arm.
    noises: Tensor  # (s, g)
    system: ArmSystem  # the scatter of the scaled features, (s, r, r)

    @staticmethod
    def of(
        first: int, scales: Tensor, products: Tensor, shares: Tensor, noises: Tensor, system: ArmSystem
    ) -> "KernelSettings":
        """From `scaled_systems`, and shares and noises (a, v, g), for a arms that are numbered from the `first`."""
        arms = first + torch.arange(len(products), device=products.device) // len(scales)
        scales = scales[:, : products.shape[1]].repeat(len(shares), 1)
        return KernelSettings(arms, scales, products, shares.flatten(0, 1), noises.flatten(0, 1), system)

    def without_negligible(self, least: float) -> "KernelSettings":
        """With no share for the problems whose share is below `least`. If they are many, they are left out."""
        kept = self.shares.sum(-1) >= least
        if fixed_shapes() or 8 * kept.sum() > 7 * len(kept):
            return self._replace(shares=self.shares * kept[:, None])
        index = kept.nonzero()[:, 0]
        return KernelSettings._make([*(each[index] for each in self[:-1]), self.system.take(index)])

    @staticmethod
    def joined(parts: list["KernelSettings"]) -> "KernelSettings":
        """The problems of all parts. It empties the list, so that they are not held twice."""
        *tensors, systems = zip(*parts, strict=True)
        parts.clear()
        return KernelSettings._make([*map(torch.cat, tensors), ArmSystem.joined(systems)])


@dataclass(frozen=True, eq=False)
class Settings:
    """The balancing problems of each kernel, at that kernel's own rank, and how they are averaged in each arm."""

    shape: torch.Size  # (..., m), of the arms
    widths: list[int]  # of the features that all kernels share, and then of each kernel's own
    kernels: list[KernelSettings]

    def from_arms(self, vectors: Tensor) -> list[Tensor]:
        """From a vector per arm (..., m, R) to its products with each kernel's problems' features (s, r)."""
        shared, *blocks = vectors.flatten(0, -2).split(self.widths, -1)
        pairs = zip(self.kernels, blocks, strict=True)
        return [torch.cat([shared, block], -1)[kernel.arms] * kernel.scales for kernel, block in pairs]

    def to_arms(self, coefficients: Sequence[Tensor]) -> Tensor:
        """From each kernel's problems' coefficients (s, g, r) to their average in each arm (..., m, R)."""
        pairs, first = zip(self.kernels, coefficients, strict=True), self.widths[0]
        parts = self.sum_by_arm([(kernel.shares[:, None] @ own)[:, 0] * kernel.scales for kernel, own in pairs])
        shared = torch.stack([part[..., :first] for part in parts]).sum(0)
        return torch.cat([shared, *(part[..., first:] for part in parts)], -1)

    def sum_by_arm(self, values: Sequence[Tensor]) -> list[Tensor]:
        """From each kernel's values (s, k) to their sums (..., m, k)."""
        pairs = zip(self.kernels, values, strict=True)
        return [added_by_index(own, kernel.arms, self.shape.numel()).unflatten(0, self.shape) for kernel, own in pairs]

    def total_by_arm(self, values: Sequence[Tensor]) -> Tensor:
        """From each kernel's values (s,) to their sum over all kernels (..., m)."""
        arms = torch.cat([kernel.arms for kernel in self.kernels])
        return added_by_index(torch.cat(list(values)), arms, self.shape.numel()).view(self.shape)

    def inverses(self, gammas: Tensor) -> list[Tensor]:
        """Each kernel's part (..., m, r, r) of the average of (S_t + γ)⁻¹, for the unscaled features."""
        parts = []
        for kernel in self.kernels:
            inverses = torch.empty_like(kernel.system.sums)
            step = max(1, tile_size(gammas.device) // kernel.scales.shape[1] ** 2)
            for start in range(0, len(inverses), step):
                part = slice(start, start + step)
                inverses[part] = kernel.system.take(part).mean_inverse(kernel.shares[part], gammas, kernel.scales[part])
            parts.append(added_by_index(inverses, kernel.arms, self.shape.numel()).unflatten(0, self.shape))
        return parts
