"""RBF features in one dimension, where evenly spaced landmarks serve every log and nothing has to be searched.

The landmarks are numbered outwards from 0, and the features are orthonormalized in that order. So a log that reaches
less far uses only the first few of each, and the matrices are computed once. The kernel's values at successive
landmarks differ by one factor, exp(z·spacing/ℓ²), and a constant, so each takes a product and no exponential.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbal._internal.transfers import cast_like
from torchbal.balance.embeddings import in_row_tiles, row_tiles
from torchbal.balance.evaluation import BoundKernel

# In lengthscales. Between landmarks so far apart, the features miss about exp(−π²/(2·spacing²)) of the kernel's value.
_SPACING = 0.6
# On each side: the finest RBF's most landmarks, and how many of a smoother one's lie beyond the draws.
_MOST, _SPARE = 56, 3
# In lengthscales. No landmark is near a draw so far out, and beyond it the products would leave the range of float64.
_FURTHEST = 37.5
_TEMPORARIES = 8


class LineFeatures(NamedTuple):
    """The features of an RBF at standardized draws z (k, n, B, 1), which have the probabilities `mass` (k, n, B)."""

    kernel: BoundKernel
    lengthscale: float
    z: Tensor
    mass: Tensor
    basis: Tensor
    """(k, r, ·): from the `_products` to the features. A log that needs fewer than r has zeros for the rest."""

    def means(self) -> Tensor:
        """Over each row's draws, (k, n, ·)."""
        sums = partial(_sums, lengthscale=self.lengthscale, count=self.basis.shape[1])
        found = in_row_tiles(sums, self.kernel, self.z, self.mass, self.basis.shape[1], _TEMPORARIES)
        return (self.basis.mT @ found.mT).mT

    def terms(self, factors: Tensor, slopes: Tensor) -> Tensor:
        """Each draw's part (k, n, B) in Σ factors (k, n, c) · slopes (k, c, ·) · means. It has no gradient."""
        coefficients, total = (self.basis @ slopes.mT @ factors.mT)[:, :, None], torch.zeros_like(self.mass.mT)
        for members, rows in row_tiles(self.z, _TEMPORARIES * self.z.shape[2]):
            own, tile = coefficients[members, ..., rows].unbind(1), total[members, :, rows]
            products = _products(self.kernel, self.z[members, rows], self.mass[members, rows], self.lengthscale)
            for coefficient, values in zip(own, products, strict=False):
                tile.addcmul_(values, coefficient)
        return total.mT


def line_features(
    kernel: BoundKernel, lengthscales: tuple[float, ...], tables: Sequence[Tensor], z: Tensor, mass: Tensor
) -> tuple[LineFeatures, list[Tensor]]:
    """Those of the RBF `kernel` with the first lengthscale, and the matrices (k, r, ·) that turn them into the others'.

    A smoother RBF's functions are among the finest one's, so they are interpolated from its landmarks. Those reach as
    far as any draw that is not among its row's least likely. The `tables` are the lengthscales' `line_tables`.
    """
    reach = (z.detach()[..., 0].abs() * (mass * mass.shape[-1] >= 0.25)).amax((1, 2))
    tables = [cast_like(each, z) for each in tables]
    masks: list[Tensor] = []
    for lengthscale, table in zip(lengthscales, tables, strict=True):
        each_side = (reach / (_SPACING * lengthscale)).ceil() + (_SPARE if masks else 0)
        masks.append(torch.arange(table.shape[1], device=z.device) <= 2 * each_side[:, None])
    if not torch.compiler.is_compiling():
        sizes = torch.stack([each.sum(-1).max() for each in masks]).tolist()
        masks = [each[:, :size] for each, size in zip(masks, sizes, strict=True)]
    basis, *smoother = (
        table[: masks[0].shape[1], : mask.shape[1]] * (masks[0][..., None] & mask[:, None])
        for table, mask in zip(tables, masks, strict=True)
    )
    furthest = _FURTHEST * lengthscales[0]
    return LineFeatures(kernel, lengthscales[0], z.clamp(-furthest, furthest), mass, basis), smoother


def _products(kernel: BoundKernel, z: Tensor, mass: Tensor, lengthscale: float) -> Iterator[Tensor]:
    """probability · k(z, l) / k(0, l) as (k, B, n), for each landmark l in turn. A later one may overwrite it."""
    z = z[..., 0].mT.contiguous()
    at_zero = kernel(torch.zeros_like(z[:, :1, :1]), z.flatten(1)[..., None]).view_as(z)
    yield (right := at_zero * mass.mT)
    left, outwards = right.clone(), (z * (_SPACING / lengthscale)).exp()
    inwards, times = outwards.reciprocal(), Tensor.mul if torch.is_grad_enabled() else Tensor.mul_
    for _ in range(_MOST):
        yield (right := times(right, outwards))
        yield (left := times(left, inwards))


def _sums(kernel: BoundKernel, z: Tensor, mass: Tensor, lengthscale: float, count: int) -> Tensor:
    products = _products(kernel, z, mass, lengthscale)
    return torch.stack([next(products).sum(1) for _ in range(count)], 1).mT


@torch.inference_mode(False)
def line_tables(lengthscales: tuple[float, ...]) -> tuple[Tensor, ...]:
    """With the most landmarks: the finest RBF's basis, and the matrix from its features to each smoother one's."""

    def rbf(x: Tensor, y: Tensor, lengthscale: float) -> Tensor:
        return (-0.5 * ((x[:, None] - y) / lengthscale).square()).exp()

    def whitened(lengthscale: float, each_side: int) -> tuple[Tensor, Tensor]:
        numbers = torch.arange(1, 2 * each_side + 2, dtype=torch.float64, device="cpu")
        points = (numbers / 2).floor() * (-1) ** numbers * _SPACING * lengthscale
        root = torch.linalg.cholesky(rbf(points, points, lengthscale))
        return points, torch.linalg.solve_triangular(root.T, torch.ones_like(points).diag(), upper=True)

    finest = lengthscales[0]
    (landmarks, basis), smoother = whitened(finest, _MOST), []
    for scale in lengthscales[1:]:
        own, own_basis = whitened(scale, round(_MOST * finest / scale) + _SPARE)
        smoother.append(basis.T @ rbf(landmarks, own, scale) @ own_basis)
    return rbf(landmarks, landmarks[:1], finest) * basis, *smoother
