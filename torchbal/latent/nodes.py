"""Quasi-random draws from a guide.

A row's draws are a function of the row alone, so the order of the rows and their division into chunks do not matter.
Their mean and covariance are exactly the guide's, so the features have little sampling noise to attenuate a fit.
"""

from functools import lru_cache

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from torchbal.latent.rows import Rows

_ROTATIONS = 509
_GRID_POINTS = 17
_GRID_REACH = 4.5


# What is cached may later serve a fit, and a tensor that was made in inference mode cannot.
@lru_cache(maxsize=32)
@torch.inference_mode(False)
def standard_nodes(dimensions: int, count: int | None, seed: int) -> tuple[Tensor, Tensor]:
    """Points (B, p) and normalized log masses (B,) that stand for a standard normal. `count=None` chooses B."""
    with torch.device("cpu"):
        if dimensions == 1:
            # The trapezoid rule converges geometrically on smooth integrands with normal tails.
            points = torch.linspace(-_GRID_REACH, _GRID_REACH, count or _GRID_POINTS, dtype=torch.float64)
            return points[:, None], (-0.5 * points.square()).log_softmax(0)
        pairs = max((count or (64 if dimensions <= 4 else 128)) // 2, 2 * dimensions)
        uniform = SobolEngine(dimensions, scramble=True, seed=seed).draw(pairs, dtype=torch.float64)
        # Ranks put one point in each of the equally likely slices of every axis.
        half = torch.special.ndtri((uniform.argsort(0).argsort(0).double() + 0.5) / pairs)
        # Mirroring and whitening make every moment up to the third exact.
        values, vectors = torch.linalg.eigh(half.T @ half / pairs)
        half = half @ (vectors * values.rsqrt()) @ vectors.T
        return torch.cat([half, -half]), half.new_zeros(2 * pairs).log_softmax(0)


@lru_cache(maxsize=32)
@torch.inference_mode(False)
def _rotations(dimensions: int, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    normal = torch.randn(_ROTATIONS, dimensions, dimensions, generator=generator, dtype=torch.float64, device="cpu")
    orthogonal, triangular = torch.linalg.qr(normal)
    return orthogonal * triangular.diagonal(dim1=-2, dim2=-1).sign()[:, None]


def row_rotations(rows: Rows, dimensions: int, seed: int) -> Tensor:
    """A random rotation (n, p, p) of the points for each row, picked by a hash of its proxies and covariates.

    If all rows shared one set of points, their errors would add up, and a fit would bend the model to exploit them.
    """
    values = (torch.cat([rows.proxies.nan_to_num(-9), rows.covariates], -1).clamp(-1e3, 1e3) * 64).round().long()
    multipliers = torch.arange(1, values.shape[1] + 1, device=values.device).square() % _ROTATIONS
    return _rotations(dimensions, seed).to(rows.proxies)[(values * multipliers).sum(-1) % _ROTATIONS]
