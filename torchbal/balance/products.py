"""The matrix Q of an RBF kernel in three or four dimensions, from products of features of each dimension.

Landmarks would need thousands of kernel values per draw there. A product of two short vectors, averaged over a row's
draws, is one small matrix product per row. The features are an orthogonal projection, so what they miss of Q's diagonal
bounds what they miss of every entry.
"""

import torch
from torch import Tensor

from torchbal._internal.linalg import gram
from torchbal.balance.embeddings import gram_diagonal
from torchbal.balance.evaluation import BoundKernel
from torchbal.balance.kernels import RBF

_FEWEST_ROWS, _FEWEST_DRAWS = 500, 24
_MOST_POWERS = 100
_TILE_DRAWS = 1024
# Beyond so many features per pair of draws, the exact Q is about as fast.
_FEATURES_PER_PAIR = 8


def has_products(kernel: BoundKernel, z: Tensor) -> bool:
    """Whether the draws z (k, n, B, p) are so many that this route can be faster than the exact Q."""
    return (
        type(kernel.module) is RBF
        and z.shape[-1] in (3, 4)
        and z.shape[1] >= _FEWEST_ROWS
        and z.shape[2] >= _FEWEST_DRAWS
    )


@torch.no_grad()
def product_gram(
    kernel: BoundKernel, z: Tensor, log_weights: Tensor | None, tolerance: float
) -> tuple[Tensor, Tensor] | None:
    """Q (k, n, n) and the largest share (k,) of a Q_ii that it misses. None if `tolerance` would make it slow."""
    scaled = z.double() / kernel.module.lengthscale.to(z.device, torch.float64)  # type: ignore[operator]
    mass = torch.full_like(scaled[..., 0], 1 / z.shape[2]) if log_weights is None else log_weights.double().softmax(-1)
    exact, matrices, residuals = gram_diagonal(kernel, z, log_weights), [], []
    for points, own, diagonal in zip(scaled, mass, exact, strict=True):
        if (features := _features(points, own, tolerance * float(diagonal.min()))) is None:
            return None
        residuals.append((1 - torch.linalg.vector_norm(features, dim=-1).square() / diagonal).max().clamp(min=0))
        if not residuals[-1] <= tolerance:
            return None
        matrices.append(gram(features))
    return torch.stack(matrices), torch.stack(residuals)


def _features(points: Tensor, mass: Tensor, allowed: float) -> Tensor | None:
    """(n, r) for points (n, B, p) in length scales. No row should lose more than `allowed`."""
    rows, draws, _ = points.shape
    found = (_of_dimension(column.flatten(), mass.flatten(), allowed) for column in points.unbind(-1))
    if len(singles := [each for each in found if each is not None]) < points.shape[-1]:
        return None
    a, b, c, d = [*singles, points.new_ones(1, rows * draws)][:4]
    weights = mass.flatten().square()
    pairs = [_kept((u.square() * weights) @ v.square().T, allowed) for u, v in ((a, b), (c, d))]
    if len(pairs[0][0]) * len(pairs[1][0]) > 8 * _FEATURES_PER_PAIR * draws**2:
        return None
    step = max(1, _TILE_DRAWS // draws)

    def means(start: int) -> Tensor:
        part = slice(start * draws, (start + step) * draws)
        left = a[pairs[0][0], part] * (b[:, part] * mass.flatten()[part])[pairs[0][1]]
        right = c[pairs[1][0], part] * d[pairs[1][1], part]
        return (
            left.unflatten(1, (-1, draws)).transpose(0, 1) @ right.unflatten(1, (-1, draws)).permute(1, 2, 0)
        ).flatten(1)

    largest = torch.stack([means(start).square_().amax(0) for start in range(0, rows, step)]).amax(0)
    (columns,) = _kept(largest, allowed)
    if len(columns) > _FEATURES_PER_PAIR * draws**2:
        return None
    return torch.cat([means(start)[:, columns] for start in range(0, rows, step)])


def _of_dimension(values: Tensor, mass: Tensor, allowed: float) -> Tensor | None:
    """(r, N): exp(−u²/2) u^k / √k!, whose products add up to the kernel, turned to their principal axes."""
    from scipy.special import pdtrc  # The layer imports SciPy only on use.

    u = values - (values.max() + values.min()) / 2
    count = next((k for k in range(2, _MOST_POWERS) if pdtrc(k - 1, float(u.max()) ** 2) < allowed / 100), None)
    if count is None:
        return None
    powers = u.new_empty(count, len(u))
    powers[0] = (-u.square() / 2).exp()
    for k in range(1, count):
        torch.mul(powers[k - 1], u / k**0.5, out=powers[k])
    weighted = powers * mass
    spread, axes = torch.linalg.eigh(weighted @ weighted.T)
    return axes[:, spread > allowed / 100].T @ powers


def _kept(sizes: Tensor, allowed: float) -> tuple[Tensor, ...]:
    """The places of all but the smallest sizes, which together stay within a part of what is allowed."""
    values, order = sizes.flatten().sort()
    kept = torch.zeros_like(values, dtype=torch.bool).index_fill_(0, order[values.cumsum(0) > allowed / 4], True)
    return kept.view_as(sizes).nonzero().unbind(1)
