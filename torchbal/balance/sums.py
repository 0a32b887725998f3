"""The layer's low-rank problem under `ArmSums`, solved from sums per arm, which add up over the chunks of a log.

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

from torchbal.balance.solvers.constraints import FeasibleSet
from torchbal.balance.solvers.objectives import ArmObjective
from torchbal.balance.solvers.solve import solve_program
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
class PolicyMoments(Additive):
    """Per arm, the sums that describe a policy's population."""

    mass: Tensor  # (m,): Σ π_t
    features: Tensor  # (m, R): Σ π_t Φ

    @classmethod
    def of(cls, features: Tensor, policy: Tensor) -> "PolicyMoments":
        used = policy.any(0)
        if 4 * used.sum() > len(used):
            return cls(policy.sum(0), policy.T @ features)
        sums = features.new_zeros(len(used), features.shape[1])
        return cls(policy.sum(0), sums.index_put_((used,), policy[:, used].T @ features))


class LinearWeights(NamedTuple):
    """A solution, from which any row's weight follows."""

    directions: Tensor  # x_t, (m, R)
    offsets: Tensor  # (m,)

    def __call__(self, features: Tensor, treatment: Tensor, precision: Tensor) -> Tensor:
        used = self.directions.any(1)
        if 4 * used.sum() > len(used):
            return precision * (features @ self.directions.T + self.offsets).gather(1, treatment[:, None])[:, 0]
        # A policy that uses few of many arms needs only their rows.
        rows, result = used[treatment].nonzero()[:, 0], self.offsets[treatment]
        return precision * result.index_add(
            0, rows, torch.linalg.vecdot(features[rows], self.directions[treatment[rows]])
        )


@dataclass(frozen=True, eq=False)
class SumsProblem:
    """An average of balancing problems. Each of s members is an arm with a kernel: r of the R features, scaled."""

    precision: Tensor  # U_t, (m,)
    center: Tensor  # Φ̄_t, (m, R)
    arms: Tensor  # (s,)
    columns: Tensor  # (s, r), padded with R
    scales: Tensor  # (s, r)
    system: ArmSystem  # the scatter of the scaled features, (s, r, r)
    gammas: Tensor  # (g,)
    shares: Tensor  # (s, g), which sum to 1 in each arm

    def gaps(self, target: PolicyMoments) -> Tensor:
        """d_t (m, R): how far each arm's rows are from the policy's population."""
        return target.features - target.mass[:, None] * self.center

    def to_members(self, vectors: Tensor) -> Tensor:
        """From a vector per arm (m, R) to its products with each member's features (s, r)."""
        return pad(vectors, (0, 1))[self.arms[:, None], self.columns] * self.scales

    def to_arms(self, coefficients: Tensor) -> Tensor:
        """From the members' coefficients (s, g, r) to their average in each arm (m, R)."""
        averaged = (self.shares[:, None] @ coefficients)[:, 0] * self.scales
        total = pad(torch.zeros_like(self.center), (0, 1))
        return total.index_put_((self.arms[:, None], self.columns), averaged, accumulate=True)[:, :-1]

    def solve(self, target: PolicyMoments, gamma_factor: float = 1.0) -> LinearWeights:
        """The average of the members' solutions. Raises `SolverError` unless each meets its optimality conditions."""
        # A setting whose share is lost in rounding is not worth a solve, or a failure.
        gaps = self.to_members(self.gaps(target))[:, None] * (self.shares[..., None] > 1e-16)
        used = gaps.flatten(1).any(1).nonzero()[:, 0]
        if len(used):
            linear, gammas = gaps[used].flatten(0, 1), gamma_factor * self.gammas.repeat(len(used), 1)
            objective = ArmObjective(self.system.take(used), gammas, linear)
            program = FeasibleSet.of((), (len(linear),), linear.shape[1], linear).program(objective)
            gaps[used] = solve_program(program, use_qpth=False).x.unflatten(0, gammas.shape)
        directions = self.to_arms(gaps)
        return LinearWeights(directions, target.mass / self.precision - (self.center * directions).sum(-1))
