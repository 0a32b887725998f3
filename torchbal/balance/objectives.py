"""Batches of quadratic objectives ½x'Gx − b'x, as the operations that the solvers need.

Vectors are rows: x is (k, n), and a stack of c vectors is (k, c, n).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from torchbal.balance.embeddings import row_tiles

Solve = Callable[[Tensor], Tensor]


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
        inner = torch.stack([self._moments(arm * inverse[:, 0]) for arm in self.arms.unbind(1)], 1)
        inner.diagonal(dim1=-2, dim2=-1).add_(1)
        solve_inner = _cholesky(inner)

        def solve(stack: Tensor) -> Tensor:
            scaled = stack * inverse
            return scaled - inverse * self._to_rows(solve_inner(self._to_arms(scaled)))

        return solve

    def matrix(self) -> Tensor:
        return (self.features @ self.features.mT) * (self.arms.mT @ self.arms) + self.gamma.diag_embed()

    def select(self, members: Tensor) -> "LowRankObjective":
        return LowRankObjective(self.features[members], self.arms[members], self.gamma[members], self.linear[members])

    def _moments(self, scale: Tensor) -> Tensor:
        """F'·diag(scale)·F, (k, r, r), from only the rows where `scale` is not zero."""
        members, _, rank = self.features.shape
        moments = self.features.new_zeros(members, rank, rank)
        for group, rows in row_tiles(self.features, rank):
            index = _positions(scale[group, rows] > 0)
            tile = _take_rows(self.features[group, rows], index)
            tile *= scale[group, rows].gather(1, index).sqrt()[..., None]
            moments[group].baddbmm_(tile.mT, tile)
        return moments

    def _to_arms(self, stack: Tensor) -> Tensor:
        """F_t'x_t for each arm: (k, c, n) to (k, m, c, r)."""
        spread = self.arms[:, :, None] * stack[:, None]
        return (spread.flatten(1, 2) @ self.features).unflatten(1, spread.shape[1:3])

    def _to_rows(self, coefficients: Tensor) -> Tensor:
        """F_i'u_{T_i} for each row: (k, m, c, r) to (k, c, n)."""
        values = (self.features @ coefficients.flatten(1, 2).mT).mT.unflatten(1, coefficients.shape[1:3])
        return (self.arms[:, :, None] * values).sum(1)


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
        index = _positions(mask)
        real = mask.gather(1, index)
        block = _take_rows(self.hessian, index).gather(2, index[:, None].expand(-1, index.shape[1], -1))
        if not real.all():
            block *= real[:, :, None] & real[:, None]
        block.diagonal(dim1=-2, dim2=-1).add_(torch.where(real, ridge.gather(1, index), 1.0))
        solve_block = _cholesky(block)

        def solve(stack: Tensor) -> Tensor:
            places = index[:, None].expand(-1, stack.shape[1], -1)
            return torch.zeros_like(stack).scatter_(2, places, solve_block(stack.gather(2, places) * real[:, None]))

        return solve


def _positions(mask: Tensor) -> Tensor:
    """Where each row of `mask` (k, n) is true, padded to one length with places where it is false."""
    if len(mask) == 1:
        return mask[0].nonzero().T
    return (~mask).argsort(dim=1, stable=True)[:, : int(mask.sum(1).max())]


def _take_rows(matrices: Tensor, index: Tensor) -> Tensor:
    """The rows `index` (k, s) of matrices (k, n, r), copied whole, which is faster than gathering their entries."""
    offsets = torch.arange(len(index), device=index.device)[:, None] * matrices.shape[1]
    return matrices.flatten(0, 1).index_select(0, (index + offsets).flatten()).view(*index.shape, matrices.shape[2])


def _cholesky(matrix: Tensor) -> Solve:
    """Factor symmetric matrices (..., n, n); the result solves stacks (..., c, n)."""
    # The transpose is the same matrix in LAPACK's memory order, and triangular solves do not copy the factor.
    lower, failed = torch.linalg.cholesky_ex(matrix.mT)

    def solve(stack: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(lower, stack.mT, upper=False)
        solved = torch.linalg.solve_triangular(lower.mT, half, upper=True).mT
        return solved.masked_fill(failed[..., None, None] > 0, torch.nan)

    return solve
