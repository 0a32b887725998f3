"""The linear systems behind the objectives."""

from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchbal._internal.cores import mapped
from torchbal.balance.embeddings import row_tiles

Solve = Callable[[Tensor], Tensor]


class ArmSystem:
    """(S + γ)x = d for sums S (..., r, r) of an arm's `weighted_products`. Every low-rank solve comes down to it."""

    def __init__(self, sums: Tensor) -> None:
        self.sums = sums

    @cached_property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        """The eigenvalues λ and eigenvectors V, without a gradient: that of V is infinite where values are equal."""
        sums = self.sums.detach()
        if sums.ndim == 2 or sums.shape[-1] <= 64:
            values, vectors = torch.linalg.eigh(sums)
            return values.clamp(min=0), vectors
        values, vectors = torch.empty_like(sums[..., 0]), torch.empty_like(sums)
        found = mapped(torch.linalg.eigh, sums.split(4), sums.device)
        for start, part in zip(range(0, len(values), 4), found, strict=True):
            values[start : start + 4], vectors[start : start + 4] = part
        return values.clamp(min=0), vectors

    @cached_property
    def _change(self) -> Tensor | None:
        """V'·dS·V, which is zero and carries the gradient of S. The methods below add their linear response to it."""
        vectors = self.spectrum[1]
        return vectors.mT @ (self.sums - self.sums.detach()) @ vectors if self.sums.requires_grad else None

    def rotated(self, vectors: Tensor) -> Tensor:
        """V'd as a row (..., 1, r), for vectors d (..., r)."""
        return vectors[..., None, :] @ self.spectrum[1]

    def solve_rotated(self, rotated: Tensor, gammas: Tensor) -> Tensor:
        """V'(S + γ)⁻¹d as (..., g, r), for `rotated` vectors and g values of γ."""
        shifted = self.spectrum[0][..., None, :] + gammas[:, None]
        solved = rotated / shifted
        return solved if self._change is None else solved - solved.detach() @ self._change / shifted

    def log_determinants(self, gammas: Tensor) -> Tensor:
        """log |I + S/γ| as (..., g)."""
        values = self.spectrum[0] + (0 if self._change is None else self._change.diagonal(dim1=-2, dim2=-1))
        return (values[..., None, :] / gammas[:, None]).log1p().sum(-1)

    def mean_inverse(self, shares: Tensor, gammas: Tensor, scales: Tensor) -> Tensor:
        """Σ share · (S + γ)⁻¹ for shares (..., g), with its rows and columns times `scales` (..., r)."""
        values, vectors = self.spectrum
        inverses, vectors = (values[..., None, :] + gammas[:, None]).reciprocal(), scales[..., None] * vectors
        left = vectors * (shares[..., None, :] @ inverses)
        if self._change is not None:
            left = left - vectors @ (inverses.mT * shares.detach()[..., None, :] @ inverses * self._change)
        return left @ vectors.mT

    def factor(self, gamma: float | Tensor) -> Solve:
        """A solver of stacks (..., c, r), with one γ for all vectors, or with one (..., c) for each."""
        if not isinstance(gamma, Tensor):
            return cholesky(self.sums + torch.full_like(self.sums[..., 0], gamma).diag_embed())
        values, vectors = self.spectrum
        return lambda stack: (stack @ vectors / (values[..., None, :] + gamma[..., None])) @ vectors.mT

    @classmethod
    def joined(cls, parts: Iterator["ArmSystem"], most: int) -> "ArmSystem":
        """The members of all parts, of which there are at `most` so many. Only one part is held beside the result."""
        wholes, count = list[Tensor](), 0
        for part in parts:
            tensors = part.sums, *part.spectrum
            wholes = wholes or [each.new_empty(most, *each.shape[1:]) for each in tensors]
            for whole, each in zip(wholes, tensors, strict=True):
                whole[count : count + len(each)] = each
            count += len(part.sums)
        sums, values, vectors = (whole[:count].clone() if 2 * count < most else whole[:count] for whole in wholes)
        result = cls(sums)
        result.spectrum = values, vectors
        return result

    def take(self, members: Tensor) -> "ArmSystem":
        if len(members) == len(self.sums) and torch.equal(members, torch.arange(len(members), device=members.device)):
            return self
        result = ArmSystem(self.sums[members])
        if "spectrum" in vars(self):
            result.spectrum = self.spectrum[0][members], self.spectrum[1][members]
        return result


def weighted_products(features: Tensor, scale: Tensor) -> Tensor:
    """F'·diag(scale)·F, (k, r, r), for features (k, n, r), from only the rows where `scale` (k, n) is not zero."""
    members, _, rank = features.shape
    sums = features.new_zeros(members, rank, rank)
    for group, rows in row_tiles(features, rank):
        index = positions(scale[group, rows] > 0)
        tile = take_rows(features[group, rows], index)
        tile *= scale[group, rows].gather(1, index).sqrt()[..., None]
        sums[group].baddbmm_(tile.mT, tile)
    return sums


def positions(mask: Tensor) -> Tensor:
    """Where each row of `mask` (k, n) is true, padded to one length with places where it is false."""
    if len(mask) == 1:
        return mask[0].nonzero().T
    return (~mask).argsort(dim=1, stable=True)[:, : int(mask.sum(1).max())]


def take_rows(matrices: Tensor, index: Tensor) -> Tensor:
    """The rows `index` (k, s) of matrices (k, n, r), copied whole, which is faster than gathering their entries."""
    offsets = torch.arange(len(index), device=index.device)[:, None] * matrices.shape[1]
    return matrices.flatten(0, 1).index_select(0, (index + offsets).flatten()).view(*index.shape, matrices.shape[2])


def cholesky(matrix: Tensor) -> Solve:
    """Factor symmetric matrices (..., n, n); the result solves stacks (..., c, n)."""
    # The transpose is the same matrix in LAPACK's memory order, and triangular solves do not copy the factor.
    lower, failed = torch.linalg.cholesky_ex(matrix.mT)

    def solve(stack: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(lower, stack.mT, upper=False)
        solved = torch.linalg.solve_triangular(lower.mT, half, upper=True).mT
        return solved.masked_fill(failed[..., None, None] > 0, torch.nan)

    return solve
