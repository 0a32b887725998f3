"""Points to integrate over, and exact posterior samplers."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchbal.errors import SolverError

_MODE_STEPS = 10
_MOST_PROPOSALS = 5_000


def sobol_chunks(dimensions: int, bits: int, chunk_bits: int, device: torch.device | str) -> Iterator[Tensor]:
    """Yield the first 2^bits points of a scrambled `SobolEngine` with the seed 0, made on `device` in chunks.

    Point i is the engine's shift, combined by exclusive or with the direction of each bit of i's Gray code.
    """
    engine = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=0)
    shift, directions = (part.to(device, non_blocking=True) for part in (engine.shift, engine.sobolstate.T))
    # The Gray code of 2^b has the bits b and b − 1, and that of a sum of such powers combines theirs.
    steps = torch.cat([directions[:1], directions[1:bits] ^ directions[: bits - 1]])

    def combinations(start: Tensor, steps: Tensor) -> Tensor:
        points = start[None]
        for step in steps:
            points = torch.cat([points, points ^ step])
        return points

    first_chunk = combinations(shift, steps[:chunk_bits])
    for offset in combinations(torch.zeros_like(shift), steps[chunk_bits:]):
        yield (first_chunk ^ offset).double().div_(2**engine.MAXBIT)


def running_sums(values: Tensor) -> Tensor:
    """`values.cumsum(-1)`. CUDA does not repeat that exactly, so there the terms are added in a fixed order."""
    if values.is_cpu:
        return values.cumsum(-1)
    for power in range((values.shape[-1] - 1).bit_length()):
        values = values + torch.nn.functional.pad(values[..., : -(2**power)], (2**power, 0))
    return values


def draw_indices(log_masses: Tensor, draws: int, rng: np.random.Generator) -> Tensor:
    """Draw (n, draws) indices from each row of the unnormalized `log_masses` (n, K)."""
    cumulative = log_masses.softmax(-1).cumsum(-1)
    chance = torch.from_numpy(rng.random((len(log_masses), draws)))
    return torch.searchsorted(cumulative, chance).clamp(max=log_masses.shape[-1] - 1)


def draw_tilted_gaussian(
    precision: Tensor,
    shift: Tensor,
    concave: Callable[[Tensor, Tensor], Tensor],
    curvature: Tensor,
    draws: int,
    rng: np.random.Generator,
) -> Tensor:
    """Draw (n, draws, p) from the densities ∝ exp(−z'Λz/2 + h'z + f(z)) by rejection.

    A concave f lies below its tangent plane at any point, so putting the plane in its place gives a Gaussian
    envelope. The draws are exact wherever the plane touches; touching near the mode only makes them quick.

    Args:
        precision: Λ, (n, p, p).
        shift: h, (n, p).
        concave: f, from points (k, p) and their row numbers (k,) to (k,).
        curvature: (p, p), a bound on minus the Hessian of f.
    """
    n, p = shift.shape
    rows = torch.arange(n)

    def tangent(point: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            height = concave(point, rows)
            return height.detach(), torch.autograd.grad(height.sum(), point)[0]

    mode, step = torch.zeros_like(shift), torch.linalg.inv(precision + curvature)
    for _ in range(_MODE_STEPS):
        mode = mode + _times(step, shift - _times(precision, mode) + tangent(mode)[1])
    height, slope = tangent(mode)
    covariance = torch.linalg.inv(precision)
    center, root = _times(covariance, shift + slope), torch.linalg.cholesky(covariance)

    result, pending, proposals = shift.new_empty(n * draws, p), torch.arange(n * draws), 0
    while len(pending):
        proposals += len(pending)
        if proposals > _MOST_PROPOSALS * n * draws:
            raise SolverError(
                "The exact posterior sampler accepts almost no proposals. Use continuous proxies, fewer latent "
                "dimensions, or a learned posterior."
            )
        row = pending // draws
        z = center[row] + _times(root[row], torch.from_numpy(rng.standard_normal((len(row), p))))
        gap = concave(z, row) - height[row] - ((z - mode[row]) * slope[row]).sum(-1)
        accepted = torch.from_numpy(rng.random(len(row))) < gap.exp()
        result[pending[accepted]] = z[accepted]
        pending = pending[~accepted]
    return result.view(n, draws, p)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors.unsqueeze(-2)).sum(-1)
