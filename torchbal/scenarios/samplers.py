"""Points to integrate over, and exact posterior samplers."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchbal._internal.linalg import running_sums
from torchbal._internal.transfers import on_device
from torchbal.errors import SolverError

_MODE_STEPS = 10
_MOST_PROPOSALS = 5_000


def sobol_chunks(dimensions: int, bits: int, chunk_bits: int, device: torch.device | str) -> Iterator[Tensor]:
    """Yield the first 2^bits points of a scrambled `SobolEngine` with the seed 0, made on `device` in chunks.

    Point i is the engine's shift, combined by exclusive or with the direction of each bit of i's Gray code.
    """
    engine = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=0)
    shift, directions = (on_device(part.int(), device) for part in (engine.shift, engine.sobolstate.T))
    # The Gray code of 2^b has the bits b and b − 1, and that of a sum of such powers combines theirs.
    steps = torch.cat([directions[:1], directions[1:bits] ^ directions[: bits - 1]])

    def combinations(start: Tensor, steps: Tensor) -> Tensor:
        points = start[None]
        for step in steps:
            points = torch.cat([points, points ^ step])
        return points

    first_chunk = combinations(shift, steps[:chunk_bits])
    for offset in combinations(torch.zeros_like(shift), steps[chunk_bits:]):
        yield (first_chunk ^ offset).double().mul_(0.5**engine.MAXBIT)


class Streams:
    """The random streams of several logs, whose rows lie one after another. Each log draws as it would alone."""

    def __init__(self, generators: Sequence[np.random.Generator], device: torch.device) -> None:
        self.generators, self.device = generators, device

    def draw(self, law: str, counts: Sequence[int] | int, *shape: int) -> Tensor:
        """(Σ counts, *shape) numbers of a generator's method `law`. A single count is shared out equally."""
        if isinstance(counts, int):
            counts = [counts // len(self.generators)] * len(self.generators)
        numbers, start = np.empty((sum(counts), *shape)), 0
        for generator, count in zip(self.generators, counts, strict=True):
            getattr(generator, law)(out=numbers[start : start + count])
            start += count
        return on_device(torch.from_numpy(numbers), self.device)


def draw_indices(log_masses: Tensor, draws: int, streams: Streams) -> Tensor:
    """Draw (n, draws) indices from each row of the unnormalized `log_masses` (n, K)."""
    cumulative, chance = running_sums(log_masses.softmax(-1)), streams.draw("random", len(log_masses), draws)
    return torch.searchsorted(cumulative, chance).clamp(max=log_masses.shape[-1] - 1)


def draw_tilted_gaussian(
    precision: Tensor,
    shift: Tensor,
    concave: Callable[[Tensor, Tensor], Tensor],
    curvature: Tensor,
    draws: int,
    streams: Streams,
) -> Tensor:
    """Draw (n, draws, p) from the densities ∝ exp(−z'Λz/2 + h'z + f(z)) by rejection.

    A concave f lies below its tangent plane at any point, so putting the plane in its place gives a Gaussian
    envelope. The draws are exact wherever the plane touches; touching near the mode only makes them quick.
    The host waits once in each round, to learn how many draws each log still lacks.

    Args:
        precision: Λ, (n, p, p).
        shift: h, (n, p).
        concave: f, from points (k, p) and their row numbers (k,) to (k,).
        curvature: (p, p), a bound on minus the Hessian of f.
    """
    n, p = shift.shape
    rows = torch.arange(n, device=shift.device)

    def tangent(point: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            height = concave(point, rows)
            return height.detach(), torch.autograd.grad(height.sum(), point)[0]

    mode, step = torch.zeros_like(shift), torch.linalg.inv_ex(precision + curvature).inverse
    for _ in range(_MODE_STEPS):
        mode = mode + _times(step, shift - _times(precision, mode) + tangent(mode)[1])
    height, slope = tangent(mode)
    covariance = torch.linalg.inv_ex(precision).inverse
    center, root = _times(covariance, shift + slope), torch.linalg.cholesky_ex(covariance).L

    logs = len(streams.generators)
    result, pending = shift.new_empty(n * draws, p), torch.arange(n * draws, device=shift.device)
    each, proposals = n * draws // logs, np.zeros(logs)
    counts, starts = [each] * logs, each * torch.arange(logs + 1, device=shift.device)
    while len(pending):
        proposals += counts
        if proposals.max() > _MOST_PROPOSALS * each:
            raise SolverError(
                "The exact posterior sampler accepts almost no proposals. Use continuous proxies, fewer latent "
                "dimensions, or a learned posterior."
            )
        row = pending // draws
        result[pending] = z = center[row] + _times(root[row], streams.draw("standard_normal", counts, p))
        gap = concave(z, row) - height[row] - ((z - mode[row]) * slope[row]).sum(-1)
        rejected = ~(streams.draw("random", counts) < gap.exp())
        earlier = torch.nn.functional.pad(rejected.cumsum(0), (1, 0))
        counts = earlier[torch.searchsorted(pending, starts)].diff().tolist()
        pending = pending[rejected.nonzero_static(size=sum(counts))[:, 0]]
    return result.view(n, draws, p)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors.unsqueeze(-2)).sum(-1)
