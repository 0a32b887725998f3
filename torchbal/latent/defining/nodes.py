"""Quasi-random draws from a guide.

A row's draws are a function of the row alone, so the order of the rows and their division into chunks do not matter.
Their mean and covariance are exactly the guide's, so the features have little sampling noise to attenuate a fit.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtr, gammaincinv
from torch import Tensor
from torch.quasirandom import SobolEngine

from torchbal._internal.symmetry import hashed, row_keys
from torchbal.latent.rows import Rows
from torchbal.latent.settings import LatentTuning

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


class Nodes(NamedTuple):
    """Points at which an integral over Z is taken: ∫ f ≈ Σ_b f(z[b]) · exp(log_volume[b])."""

    z: Tensor
    """(B, n, p)."""
    log_volume: Tensor
    """(B, n)."""
    log_mass: Tensor
    """(B, n) or (B, 1): the share of the guide that each point stands for."""


class Spread(NamedTuple):
    """Each row's map u ↦ loc + matrix · u, from a standard normal to its guide, with the log of its determinant."""

    loc: Tensor
    matrix: Tensor
    log_determinant: Tensor

    @classmethod
    def of(cls, loc: Tensor, root: Tensor, turns: Tensor) -> "Spread":
        """For means (n, p), lower-triangular roots (n, p, p) of the covariance, and the points' orthogonal `turns`."""
        return cls(loc, root @ turns, _log_determinant(root))

    def within(self, loc: Tensor, root: Tensor) -> "Spread":
        """This map, followed by the one with these means and lower-triangular roots."""
        moved = loc + (root * self.loc[:, None]).sum(-1)
        return Spread(moved, root @ self.matrix, self.log_determinant + _log_determinant(root))

    def nodes(self, standard: tuple[Tensor, Tensor]) -> Nodes:
        """The images of `standard_nodes`."""
        points, log_mass = (part.to(self.loc) for part in standard)
        # In memory the rows come last, as the analytic likelihood wants them.
        z = (points @ self.matrix.permute(1, 2, 0).contiguous()).add_(self.loc.T.contiguous()[:, None])
        log_density = -(0.5 * points.square() + LOG_ROOT_2PI).sum(-1)
        return Nodes(z.permute(1, 2, 0), (log_mass - log_density)[:, None] + self.log_determinant, log_mass[:, None])

    def linearized(self, pulls: Tensor, volume_factors: Tensor, standard: tuple[Tensor, Tensor]) -> Tensor:
        """A number with the gradient of Σ pulls (p, B, n) · z + Σ volume_factors (n,) · log volume of the `nodes`."""
        moments = standard[0].T.to(pulls) @ pulls
        total = (pulls.sum(1).T * self.loc).sum() + (moments.permute(2, 0, 1) * self.matrix).sum()
        return total + volume_factors @ self.log_determinant


def _log_determinant(root: Tensor) -> Tensor:
    return root.diagonal(dim1=-2, dim2=-1).log().sum(-1)


# What is cached may later serve a fit, and a tensor that was made in inference mode cannot.
@lru_cache(maxsize=32)
@torch.inference_mode(False)
def standard_nodes(
    dimensions: int, count: int | None, seed: int, tuning: LatentTuning, stratified: bool = False
) -> tuple[Tensor, Tensor]:
    """Points (B, p) and normalized log masses (B,) that stand for a standard normal. `count=None` chooses B."""
    with torch.device("cpu"):
        if not dimensions:
            return torch.zeros(1, 0, dtype=torch.float64), torch.zeros(1, dtype=torch.float64)
        if dimensions == 1:
            # The trapezoid rule converges geometrically on smooth integrands with normal tails.
            radius = tuning.grid_radius
            points = torch.linspace(-radius, radius, count or tuning.grid_points, dtype=torch.float64)
            return points[:, None], (-0.5 * points.square()).log_softmax(0)
        pairs = max((count or (64 if dimensions <= 4 else 128)) // 2, 2 * dimensions)
        uniform = SobolEngine(dimensions, scramble=True, seed=seed).draw(pairs, dtype=torch.float64)
        # Ranks put one point in each of the equally likely slices of every axis.
        half = torch.special.ndtri((uniform.argsort(0).argsort(0).double() + 0.5) / pairs)
        # Mirroring and whitening make every moment up to the third exact.
        half = _stratified(_whitened(half), tuning.stratifying_steps) if stratified else _whitened(half)
        return torch.cat([half, -half]), half.new_zeros(2 * pairs).log_softmax(0)


def _whitened(points: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(points.T @ points / len(points))
    return points @ (vectors * values.rsqrt()) @ vectors.T


def _stratified(points: Tensor, steps: int) -> Tensor:
    """The points, moved to one in each of the equally likely shells, at that shell's root mean square radius.

    Rotations leave all rows with the same radii. Under heavy tails the outermost decide the likelihood, and if they
    were left to chance, their error would add up over the rows to more than the evidence for a repair.
    """
    count, dimensions = points.shape
    edges = 2 * gammaincinv(dimensions / 2, np.arange(count + 1) / count)
    squares = np.diff(chdtr(dimensions + 2, edges)) * dimensions * count
    radii = points.new_tensor(squares).sqrt()[points.norm(dim=1).argsort().argsort(), None]
    for _ in range(steps):
        points = _whitened(radii * torch.nn.functional.normalize(points, dim=1))
    return points


@lru_cache(maxsize=32)
@torch.inference_mode(False)
def _rotations(dimensions: int, seed: int, count: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    normal = torch.randn(count, dimensions, dimensions, generator=generator, dtype=torch.float64, device="cpu")
    orthogonal, triangular = torch.linalg.qr(normal)
    return orthogonal * triangular.diagonal(dim1=-2, dim2=-1).sign()[:, None]


def row_rotations(rows: Rows, dimensions: int, seed: int, count: int, key: Tensor) -> Tensor:
    """A random rotation (n, p, p) of the points for each row, picked by a hash of its proxies and covariates.

    If all rows shared one set of points, their errors would add up, and a fit would bend the model to exploit them.
    One dimension has a grid, which needs no rotation. Models that were saved without a `key` hash columns by position.
    """
    if dimensions == 1:
        return rows.proxies.new_ones(1, 1)
    rotations = _rotations(dimensions, seed, count).to(rows.proxies)
    if key.numel():
        return rotations[hashed(row_keys(rows.proxies, key) + rows.covariates.abs().sum(-1), count)]
    values = (torch.cat([rows.proxies.nan_to_num(-9), rows.covariates], -1).clamp(-1e3, 1e3) * 64).round().long()
    multipliers = torch.arange(1, values.shape[1] + 1, device=values.device).square() % count
    return rotations[(values * multipliers).sum(-1) % count]
