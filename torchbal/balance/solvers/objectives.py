"""Batches of quadratic objectives ½x'Gx − b'x, as the operations that the solvers need.

Vectors are rows: x is (k, n), and a stack of c vectors is (k, c, n).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from torchbal.balance.solvers.systems import ArmSystem, Solve, cholesky, positions, take_rows, weighted_products


class Objective(Protocol):
    """½x'Gx − b'x with G positive definite."""

    @property
    def linear(self) -> Tensor:
        """b, (k, n)."""

    @property
    def diagonal(self) -> Tensor:
        """The diagonal of G, (k, n), without a gradient."""

    def multiply(self, x: Tensor) -> Tensor:
        """Gx."""

    def factor(self, free: Tensor, extra: Tensor | float = 0.0) -> Solve:
        """Factor G + diag(extra) on the `free` (k, n) entries.

        The result solves a stack (k, c, n) and gives 0 off the free entries, or NaN if the factorization failed.
        """

    def matrix(self) -> Tensor:
        """G, (k, n, n)."""

    def select(self, members: Tensor) -> "Objective":
        """Some members of the batch."""


@dataclass(frozen=True)
class LowRankObjective:
    """G_ij = F_i'F_j·[T_i = T_j] + γ_i·[i = j], solved per arm in r unknowns by the Woodbury identity."""

    features: Tensor  # F, (k, n, r)
    arms: Tensor  # [T_i = t] as floats, (k, m, n)
    gamma: Tensor  # (k, n)
    linear: Tensor

    @cached_property
    def diagonal(self) -> Tensor:
        return torch.linalg.vector_norm(self.features.detach(), dim=-1).square() + self.gamma.detach()

    def multiply(self, x: Tensor) -> Tensor:
        return self._to_rows(self._to_arms(x[:, None]))[:, 0] + self.gamma * x

    def factor(self, free: Tensor, extra: Tensor | float = 0.0) -> Solve:
        inverse = (free / (self.gamma + extra))[:, None]
        sums = [weighted_products(self.features, arm * inverse[:, 0]) for arm in self.arms.unbind(1)]
        solve_inner = ArmSystem(torch.stack(sums, 1)).factor(1.0)

        def solve(stack: Tensor) -> Tensor:
            scaled = stack * inverse
            return scaled - inverse * self._to_rows(solve_inner(self._to_arms(scaled)))

        return solve

    def matrix(self) -> Tensor:
        return (self.features @ self.features.mT) * (self.arms.mT @ self.arms) + self.gamma.diag_embed()

    def select(self, members: Tensor) -> "LowRankObjective":
        return LowRankObjective(self.features[members], self.arms[members], self.gamma[members], self.linear[members])

    def _to_arms(self, stack: Tensor) -> Tensor:
        """F_t'x_t for each arm: (k, c, n) to (k, m, c, r)."""
        spread = self.arms[:, :, None] * stack[:, None]
        return (spread.flatten(1, 2) @ self.features).unflatten(1, spread.shape[1:3])

    def _to_rows(self, coefficients: Tensor) -> Tensor:
        """F_i'u_{T_i} for each row: (k, m, c, r) to (k, c, n)."""
        values = (self.features @ coefficients.flatten(1, 2).mT).mT.unflatten(1, coefficients.shape[1:3])
        return (self.arms[:, :, None] * values).sum(1)


@dataclass(frozen=True)
class ArmObjective:
    """The dual of a low-rank objective without bounds: G = S + γ. A member is one of s sums with one of g γs."""

    system: ArmSystem  # (s, r, r)
    gamma: Tensor  # (s, g)
    linear: Tensor  # (s·g, r)

    @cached_property
    def diagonal(self) -> Tensor:
        return (self.system.sums.diagonal(dim1=1, dim2=2).clamp(min=0)[:, None] + self.gamma[..., None]).flatten(0, 1)

    def multiply(self, x: Tensor) -> Tensor:
        stack = x.unflatten(0, self.gamma.shape)
        return (stack @ self.system.sums + self.gamma[..., None] * stack).flatten(0, 1)

    def factor(self, free: Tensor, extra: Tensor | float = 0.0) -> Solve:
        solve = self.system.factor(self.gamma)
        return lambda stack: solve(stack.view(*self.gamma.shape, -1)).view_as(stack)

    def matrix(self) -> Tensor:
        ridges = self.gamma.reshape(-1, 1).expand_as(self.linear).diag_embed()
        return self.system.sums.repeat_interleave(self.gamma.shape[1], 0) + ridges

    def select(self, members: Tensor) -> "DenseObjective":
        system = self.system.take(members // self.gamma.shape[1])
        own = ArmObjective(system, self.gamma.reshape(-1, 1)[members], self.linear[members])
        return DenseObjective.whole(own.matrix(), own.linear)


@dataclass(frozen=True)
class DenseObjective:
    """G_ij = H_ij·[i and j are in one block] + γ_i·[i = j], solved by a Cholesky factor per block."""

    hessian: Tensor  # H, (k, n, n)
    blocks: Tensor  # [i is in block t] as floats, (k, m, n)
    gamma: Tensor  # (k, n)
    linear: Tensor

    @classmethod
    def whole(cls, hessian: Tensor, linear: Tensor) -> "DenseObjective":
        """The objective with G = `hessian`."""
        return cls(hessian, torch.ones_like(linear[:, None]), torch.zeros_like(linear), linear)

    @cached_property
    def diagonal(self) -> Tensor:
        return (self.hessian.diagonal(dim1=-2, dim2=-1) + self.gamma).detach()

    def multiply(self, x: Tensor) -> Tensor:
        return (((self.blocks * x[:, None]) @ self.hessian) * self.blocks).sum(1) + self.gamma * x

    def factor(self, free: Tensor, extra: Tensor | float = 0.0) -> Solve:
        masks = (free & (block > 0) for block in self.blocks.unbind(1))
        solvers = [self._factor_block(mask, self.gamma + extra) for mask in masks if mask.any()]
        return lambda stack: sum((solve(stack) for solve in solvers), torch.zeros_like(stack))

    def matrix(self) -> Tensor:
        return self.hessian * (self.blocks.mT @ self.blocks) + self.gamma.diag_embed()

    def select(self, members: Tensor) -> "DenseObjective":
        return DenseObjective(self.hessian[members], self.blocks[members], self.gamma[members], self.linear[members])

    def _factor_block(self, mask: Tensor, ridge: Tensor) -> Solve:
        # Members with fewer entries in the block are padded with the identity.
        index = positions(mask)
        real = mask.gather(1, index)
        block = take_rows(self.hessian, index).gather(2, index[:, None].expand(-1, index.shape[1], -1))
        if not real.all():
            block *= real[:, :, None] & real[:, None]
        block.diagonal(dim1=-2, dim2=-1).add_(torch.where(real, ridge.gather(1, index), 1.0))
        solve_block = cholesky(block)

        def solve(stack: Tensor) -> Tensor:
            places = index[:, None].expand(-1, stack.shape[1], -1)
            return torch.zeros_like(stack).scatter_(2, places, solve_block(stack.gather(2, places) * real[:, None]))

        return solve
