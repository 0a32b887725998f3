"""The linear systems behind the objectives."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchbal._internal.cores import mapped
from torchbal._internal.status import fixed_shapes
from torchbal.balance.embeddings import row_tiles

Solve = Callable[[Tensor], Tensor]


class ArmSystem:
    """(S + γ)x = d for sums S (..., r, r) of an arm's `weighted_products`. Every low-rank solve comes down to it."""

    def __init__(self, sums: Tensor, spectrum: tuple[Tensor, Tensor] | None = None) -> None:
        self.sums, self._spectrum = sums, spectrum
        self._rotated_change: Tensor | None = None

    @classmethod
    def decomposed(cls, stacks: Sequence[Tensor]) -> list["ArmSystem"]:
        """A system for each stack of sums (s, r, r). Large matrices are decomposed on all cores."""
        large = stacks[0].is_cpu and not fixed_shapes() and max(sums.shape[-1] for sums in stacks) > 64
        pieces = [sums.detach().split(4) if large else [sums.detach()] for sums in stacks]
        flat = [piece for own in pieces for piece in own]
        found = iter(list(mapped(_eigen, flat, flat[0].device)) if large else [_eigen(piece) for piece in flat])
        return [
            cls.joined([cls(piece, next(found)) for piece in own], sums)
            for own, sums in zip(pieces, stacks, strict=True)
        ]

    @property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        """The eigenvalues λ and eigenvectors V, without a gradient: that of V is infinite where values are equal."""
        if self._spectrum is None:
            self._spectrum = _eigen(self.sums.detach())
        return self._spectrum

    @property
    def _change(self) -> Tensor | None:
        """V'·dS·V, which is zero and carries the gradient of S. The methods below add their linear response to it."""
        if self._rotated_change is None and self.sums.requires_grad:
            self._rotated_change = self.spectrum[1].mT @ (self.sums - self.sums.detach()) @ self.spectrum[1]
        return self._rotated_change

    def rotated(self, vectors: Tensor) -> Tensor:
        """V'd as a row (..., 1, r), for vectors d (..., r)."""
        return vectors[..., None, :] @ self.spectrum[1]

    def solve_rotated(self, rotated: Tensor, gammas: Tensor) -> Tensor:
        """V'(S + γ)⁻¹d as (..., g, r), for `rotated` vectors and g values of γ."""
        shifted = self.spectrum[0][..., None, :] + gammas[:, None]
        solved = rotated / shifted
        return solved if self._change is None else solved - solved.detach() @ self._change / shifted

    def solve(self, vectors: Tensor, gammas: Tensor) -> Tensor:
        """(S + γ)⁻¹d as (..., g, r)."""
        return self.solve_rotated(self.rotated(vectors), gammas) @ self.spectrum[1].mT

    def quadratic(self, vectors: Tensor, gammas: Tensor) -> Tensor:
        """d'(S + γ)⁻¹d as (..., g)."""
        rotated = self.rotated(vectors)
        return (rotated @ self.solve_rotated(rotated, gammas).mT)[..., 0, :]

    def log_determinants(self, gammas: Tensor) -> Tensor:
        """log |I + S/γ| as (..., g)."""
        values = self.spectrum[0] + (0 if self._change is None else self._change.diagonal(dim1=-2, dim2=-1))
        return (values[..., None, :] + gammas[:, None]).log().sum(-1) - values.shape[-1] * gammas.log()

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
        shifted = values[..., None, :] + gamma[..., None]
        return lambda stack: (stack @ vectors / shifted) @ vectors.mT

    @classmethod
    def joined(cls, parts: Sequence["ArmSystem"], sums: Tensor | None = None) -> "ArmSystem":
        """The members of all parts, whose `sums` may be at hand in one tensor."""
        values, vectors = (_joined([part.spectrum[place] for part in parts]) for place in range(2))
        return cls(_joined([part.sums for part in parts]) if sums is None else sums, (values, vectors))

    def take(self, members: Tensor | slice) -> "ArmSystem":
        spectrum = None if self._spectrum is None else (self._spectrum[0][members], self._spectrum[1][members])
        return ArmSystem(self.sums[members], spectrum)


def _eigen(sums: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(sums)
    return values.clamp(min=0), vectors


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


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
    before, places = mask.cumsum(1), torch.arange(mask.shape[1], device=mask.device).expand_as(mask)
    order = torch.where(mask, before - 1, before[:, -1:] + places - before)
    return torch.empty_like(order).scatter_(1, order, places)[:, : int(before[:, -1].max())]


def take_rows(matrices: Tensor, index: Tensor) -> Tensor:
    """The rows `index` (k, s) of matrices (k, n, r), copied whole, which is faster than gathering their entries."""
    offsets = torch.arange(len(index), device=index.device)[:, None] * matrices.shape[1]
    return rows_at(matrices, index + offsets)


def rows_at(values: Tensor, places: Tensor) -> Tensor:
    """A copy of the rows of values (..., n) or (..., n, r) at these places (..., s) of the flattened batch."""
    return values.flatten(0, places.ndim - 1).index_select(0, places.flatten()).unflatten(0, places.shape)


def cholesky(matrix: Tensor) -> Solve:
    """Factor symmetric matrices (..., n, n); the result solves stacks (..., c, n)."""
    # The transpose is the same matrix in LAPACK's memory order, and triangular solves do not copy the factor.
    lower, failed = torch.linalg.cholesky_ex(matrix.mT)

    def solve(stack: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(lower, stack.mT, upper=False)
        solved = torch.linalg.solve_triangular(lower.mT, half, upper=True).mT
        return solved.masked_fill(failed[..., None, None] > 0, torch.nan)

    return solve
