"""The choice of landmarks by pivoted Cholesky, and the Nyström basis that they span.

The residual of a point x is the share of k(x, x) that the landmarks leave unexplained. Pivoting on all n·B draws would
cost r times as much as the features themselves. So it runs on a small pool of draws, and the result is tried on the
two outermost draws of every row and on all draws of the most isolated rows. Draws that fail join the pool.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbal._internal.status import fixed_shapes, refuse
from torchbal.balance.embeddings import row_tiles, tile_size
from torchbal.balance.evaluation import INDEFINITE, BoundKernel, check_kernel_values
from torchbal.errors import DataError

# Most problems in one or two dimensions are done within this rank, and a small pool makes each pivot cheap.
_SMALL_RANK = 64
_SMALL_POOL = 96
_POOL_PER_LANDMARK = 4
_SHELLS = 96
_TAIL_ROWS = 4
_ROWS_PER_SUSPECT = 128
_ROUNDS = 6
# The pool is fitted more tightly than asked, which leaves room for the draws that lie between its points.
_MARGIN = 0.1
_ROUNDING = 1e-14
_POOL_FOR_MATRIX = 8
_MATRIX_TOLERANCE = 1e-9
_GOLDEN_RATIO = (5**0.5 - 1) / 2
FEW_POINTS = 16


class Selection(NamedTuple):
    """Landmarks (k, r, p), and the largest residual (k,) that was seen with them.

    A member of the batch that needs fewer than r landmarks is padded with copies of its first.
    """

    landmarks: Tensor
    residual: Tensor


def whitening(kernel: BoundKernel, landmarks: Tensor) -> Tensor:
    """The matrix (k, r, r) that turns kernel values at the landmarks (k, r, p) into orthonormal features.

    It is the transposed inverse of the Cholesky factor of their kernel matrix, and zero at padding.
    """
    matrix = kernel(landmarks, landmarks)
    check_kernel_values(matrix)
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    used = (landmarks != landmarks[:, :1]).any(-1)
    used[:, 0] = True
    used &= diagonal != 0
    matrix = matrix * (used[:, :, None] & used[:, None]) + (~used).diag_embed()
    # Landmarks chosen for this kernel need no jitter. Those chosen for other parameters may.
    jitter = torch.zeros_like(diagonal[:, :1])
    for next_jitter in (1e-14, 1e-12, 1e-10, 1e-8, 0.0):
        factor, failed = torch.linalg.cholesky_ex(matrix + (jitter * diagonal).diag_embed())
        if fixed_shapes():
            refuse(failed > 0, INDEFINITE)
        if fixed_shapes() or not failed.any():
            return torch.linalg.solve_triangular(factor.mT, used.to(factor).diag_embed(), upper=True)
        jitter = jitter.masked_fill(failed[:, None] > 0, next_jitter)
    raise DataError(INDEFINITE)


@torch.no_grad()
def select_landmarks(kernel: BoundKernel, z: Tensor, tolerance: float, max_rank: int) -> Selection:
    """Choose landmarks among the draws z (k, n, B, p) until the residual is within `tolerance`, or up to `max_rank`."""
    probes = _outermost_draws(z)
    target = max(_MARGIN * tolerance, _ROUNDING)
    rank, size = min(max_rank, _SMALL_RANK), _SMALL_POOL
    extras = _tail_draws(z, probes)
    for _ in range(_ROUNDS):
        pool = torch.cat([_spread_draws(z, size), extras], 1)
        places, residual = _pivot_in_groups(kernel, pool, target, rank)
        landmarks = pool.double().take_along_dim(places[..., None], 1)
        if landmarks.shape[1] == rank < max_rank:
            rank, size = max_rank, max(size, _POOL_PER_LANDMARK * max_rank)
            continue
        if landmarks.shape[1] == max_rank and (residual > tolerance).all():
            break
        tried, residuals = _try_landmarks(kernel, landmarks, z, probes)
        residual = torch.maximum(residual, residuals.amax(1))
        if (residual <= max(tolerance, _ROUNDING / _MARGIN)).all() or landmarks.shape[1] == max_rank:
            break
        # The worst failures crowd in one place, so a sample of all failures joins them.
        sample = (residuals > tolerance) * _evenly_spread(tried.shape[1], z.device)
        extras = torch.cat([extras, _largest(tried, residuals, size // 2), _largest(tried, sample, size // 2)], 1)
        size *= 2
    return Selection(landmarks, residual)


def landmark_pool(z: Tensor, mass: Tensor, count: int) -> Tensor:
    """Candidates (k, c, p) among draws (k, n, B, p) with probabilities (k, n, B), which keep their gradient.

    They are about `count` typical draws, those in the tails, and some of the first row's, which all rows may share.
    """
    # Whole numbers add up to the same on every device.
    z_twice = _systematic(z, (mass.detach() * 2.0**50).long().cumsum(-1).to(mass) / 2.0**50, 2)
    tails = _tail_draws(z_twice, _outermost_draws(z_twice))
    return torch.cat([z[:, 0, :FEW_POINTS], _spread_draws(z_twice, count), tails], 1)


@torch.no_grad()
def pivots(kernel: BoundKernel, pool: Tensor, tolerance: float, max_rank: int) -> Tensor:
    """The places (k, r) of landmarks in a pool (k, c, p). A member's do not depend on the rest of its batch."""
    places = _pivot_in_groups(kernel, pool, tolerance, max_rank)[0]
    # On an accelerator one wait is well spent, if it makes all later work smaller.
    return places[:, : 1 + int((places != places[:, :1]).any(0).sum())] if fixed_shapes() else places


def padded(places: Tensor, rank: int) -> Tensor:
    """Places (k, r) of landmarks, filled up to the `rank` with copies of the first."""
    return torch.cat([places, places[:, :1].expand(-1, rank - places.shape[1])], 1)


def resampled(z: Tensor, log_weights: Tensor, count: int) -> Tensor:
    """`count` equally weighted draws per row, by systematic resampling without randomness.

    The draws are (..., n, B, p), and their log weights (..., n, B) are normalized.
    """
    return _systematic(z, log_weights.exp().cumsum(-1), count)


def _systematic(z: Tensor, cumulative: Tensor, count: int) -> Tensor:
    steps = torch.arange(max(count, z.shape[-3]), dtype=z.dtype, device=z.device)
    levels = ((steps[: z.shape[-3], None] * _GOLDEN_RATIO + 0.5) % 1 + steps[:count]) / count
    picks = torch.searchsorted(cumulative.contiguous(), levels.expand(*z.shape[:-2], -1).contiguous())
    return z.take_along_dim(picks.clamp(max=z.shape[-2] - 1)[..., None], -2)


def _pivot_in_groups(kernel: BoundKernel, pool: Tensor, tolerance: float, max_rank: int) -> tuple[Tensor, Tensor]:
    """The landmarks' places (k, r) and residuals (k,), from as many members at once as keeps their factors small."""
    step = max(1, 8 * tile_size(pool.device) // (pool.shape[1] * max_rank))
    groups = [_pivoted_cholesky(kernel, group, tolerance, max_rank) for group in pool.split(step)]
    rank = max(places.shape[1] for places, _ in groups)
    return torch.cat([padded(places, rank) for places, _ in groups]), torch.cat([residual for _, residual in groups])


def _pivoted_cholesky(kernel: BoundKernel, pool: Tensor, tolerance: float, max_rank: int) -> tuple[Tensor, Tensor]:
    members, size, _ = pool.shape
    pool = pool.double()
    diagonal = kernel.diagonal(pool)
    check_kernel_values(diagonal)
    scale = diagonal.abs().clamp(min=torch.finfo(diagonal.dtype).tiny)
    residuals = diagonal / scale
    factor = pool.new_empty(members, min(max_rank, size), size)
    # One call for a small pool's whole matrix costs less than one per pivot, and loses a few digits.
    small = size <= _POOL_FOR_MATRIX * max_rank and members * size**2 <= 4 * tile_size(pool.device)
    small = small and (members == 1 or size <= _SMALL_POOL)  # A batch shares the cost of each call.
    matrix = kernel(pool, pool) if small and tolerance >= _MATRIX_TOLERANCE else None
    places: list[Tensor] = []
    for step in range(factor.shape[1]):
        largest, pivot = residuals.max(1, keepdim=True)
        going = largest > tolerance
        if places and not fixed_shapes() and not going.any():
            break
        places.append(torch.where(going, pivot, places[0]) if places else pivot)
        if matrix is None:
            column = kernel(pool, pool.take_along_dim(pivot[..., None], 1)).mT
        else:
            column = matrix.gather(1, pivot[..., None].expand(-1, -1, size))
        done = factor[:, :step]
        column = torch.baddbmm(column, done.gather(2, pivot[..., None].expand(-1, step, -1)).mT, done, alpha=-1)[:, 0]
        column *= torch.where(going, (largest * scale.gather(1, pivot)).rsqrt(), 0.0)
        factor[:, step] = column
        residuals.addcdiv_(column.square(), scale, value=-1)
    check_kernel_values(residuals)
    refuse(residuals.min() < -1e-6, INDEFINITE)
    return torch.cat(places, 1), residuals.amax(1).clamp(min=0)


def _try_landmarks(kernel: BoundKernel, landmarks: Tensor, z: Tensor, probes: Tensor) -> tuple[Tensor, Tensor]:
    """The draws (k, c, p) that the landmarks are most likely to miss, and their residuals (k, c)."""
    _, n, draws, _ = z.shape
    basis = whitening(kernel, landmarks)
    residuals, leverages = _residuals(kernel, landmarks, basis, probes)
    if draws <= 2:
        return probes, residuals
    count = min(n, max(2 * landmarks.shape[1], n // _ROWS_PER_SUSPECT))
    rows = leverages.unflatten(1, (2, n)).amax(1).topk(count, 1).indices
    suspects = z.take_along_dim(rows[..., None, None], 1).flatten(1, 2)
    suspect_residuals, _ = _residuals(kernel, landmarks, basis, suspects)
    return torch.cat([probes, suspects], 1), torch.cat([residuals, suspect_residuals], 1)


def _residuals(kernel: BoundKernel, landmarks: Tensor, basis: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """Each point's residual, and its leverage: the sum of its shares in each feature, high where points are sparse."""
    residuals, leverages = landmarks.new_empty(2, *points.shape[:2])
    for members, rows in row_tiles(points, max(landmarks.shape[1:])):
        tile = points[members, rows]
        squares = (basis[members].mT @ kernel(landmarks[members], tile)).square_()
        diagonal = kernel.diagonal(tile)
        residuals[members, rows] = torch.where(diagonal == 0, 0.0, 1 - squares.sum(1) / diagonal)
        leverages[members, rows] = (squares.sum(2).reciprocal().nan_to_num(posinf=0)[:, None] @ squares)[:, 0]
    return residuals, leverages


def _spread_draws(z: Tensor, count: int) -> Tensor:
    """All draws if there are few, or else `count` of them in an order that no sorting or period of the rows shares."""
    _, n, draws, _ = z.shape
    if n * draws <= count:
        return z.flatten(1, 2)
    chosen = (_evenly_spread(count, z.device) * (n * draws)).long()
    return z[:, chosen // draws, chosen % draws]


def _evenly_spread(count: int, device: torch.device) -> Tensor:
    """Numbers in [0, 1) that serve as a random sample, but are the same in every call."""
    return (torch.arange(count, device=device, dtype=torch.float64) * _GOLDEN_RATIO).frac()


def _outermost_draws(z: Tensor) -> Tensor:
    """For each row, the draw farthest from the centre of all rows and the draw farthest from that one: (k, 2n, p)."""
    members, n, draws, dimensions = z.shape
    if draws <= 2:
        return z.transpose(1, 2).flatten(1, 2)
    if dimensions == 1:
        return torch.cat([z[..., 0].amin(2), z[..., 0].amax(2)], 1)[..., None]
    centre = z[:, :, :1].mean(1, keepdim=True)
    ends = z.new_empty(members, 2, n, dimensions)
    for group, rows in row_tiles(z, draws * dimensions):
        tile, end = z[group, rows], centre[group]
        for side in range(2):
            farthest = (tile - end).square_().sum(-1, keepdim=True).argmax(2, keepdim=True)
            end = tile.take_along_dim(farthest, 2)
            ends[group, side, rows] = end[:, :, 0]
    return ends.flatten(1, 2)


def _tail_draws(z: Tensor, probes: Tensor) -> Tensor:
    """Draws at evenly spaced distances on two sides of the centre, out to the farthest: a plain sample has no tails."""
    centre = probes.mean(1, keepdim=True)

    def signed_distances(points: Tensor) -> Tensor:
        offsets = points - centre
        return torch.linalg.vector_norm(offsets, dim=-1).copysign(offsets[..., 0])

    distances = signed_distances(probes)
    count = min(_TAIL_ROWS, probes.shape[1])
    ends = torch.cat([distances.topk(count, 1, largest).indices for largest in (True, False)], 1)
    outer_rows = z.take_along_dim((ends % z.shape[1])[..., None, None], 1).flatten(1, 2)
    points, distances = torch.cat([probes, outer_rows], 1), torch.cat([distances, signed_distances(outer_rows)], 1)
    low, high = distances.aminmax(dim=1, keepdim=True)
    shells = (((distances - low) / (high - low)).nan_to_num(0) * (_SHELLS - 1)).long()
    places = torch.arange(points.shape[1], device=z.device).expand_as(shells)
    chosen = shells.new_zeros(len(z), _SHELLS).scatter_reduce_(1, shells, places, "amax")
    return points.take_along_dim(torch.cat([ends, chosen], 1)[..., None], 1)


def _largest(points: Tensor, scores: Tensor, count: int) -> Tensor:
    chosen = scores.topk(min(count, scores.shape[1]), 1).indices
    return points.take_along_dim(chosen[..., None], 1)
