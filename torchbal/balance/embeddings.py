"""Kernel averages over each row's draws, computed in tiles that fit the cache.

The backward pass computes each tile again, so neither pass holds more than one tile of kernel values.
Draws are z (k, n, B, p), with log weights (k, n, B) or None, and every result is float64.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbal._internal.status import fixed_shapes
from torchbal.balance.evaluation import BoundKernel

Index = tuple[slice, ...]

_MEMBER_VALUES = 2**21


def tile_size(device: torch.device) -> int:
    """How many values to work on at once: a CPU wants them in its cache, and a GPU wants few launches."""
    if torch.compiler.is_compiling():
        return 2**27  # Each tile adds its operations to the graph.
    return 2**19 if device.type == "cpu" else 2**25


def row_tiles(rows: Tensor, values_per_row: int) -> Iterator[tuple[slice, slice]]:
    """Cover the first two dimensions of `rows`, members and rows, with tiles."""
    members, n = rows.shape[:2]
    row_step = max(1, tile_size(rows.device) // values_per_row)
    member_step = max(1, row_step // n)
    for member in range(0, members, member_step):
        for row in range(0, n, row_step):
            yield slice(member, member + member_step), slice(row, row + row_step)


def in_tiles(
    work: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor | None], batch: tuple[int, ...], values: int
) -> list[Tensor]:
    """The results (k, ...) of `work` on the inputs with their `batch` flattened, if each member holds so many `values`.

    A CPU takes a few members at a time, so that their work stays in its cache.
    """
    members = math.prod(batch)
    flat = [None if each is None else each.reshape(members, *each.shape[len(batch) :]) for each in inputs]
    tiles = 1 if fixed_shapes() else min(members, math.ceil(members * values / _MEMBER_VALUES))
    if tiles == 1:
        return list(work(*flat))
    parts = [[None] * tiles if each is None else each.tensor_split(tiles) for each in flat]
    return [torch.cat(each) for each in zip(*(work(*tile) for tile in zip(*parts, strict=True)), strict=True)]


def landmark_means(kernel: BoundKernel, z: Tensor, log_weights: Tensor | None, landmarks: Tensor) -> Tensor:
    """E k(Z_i, l_j) for landmarks (k, r, p), as (k, n, r)."""
    members, n, draws, dimensions = z.shape
    rank = landmarks.shape[1]
    tiles = [_Tile(index, (index, index, index[:1])) for index in row_tiles(z, draws * max(rank, dimensions))]
    return _Tiling(_means, tiles, (members, n, rank)).run(kernel, z, log_weights, landmarks)


def in_row_tiles(
    function: Callable[..., Tensor], kernel: BoundKernel, z: Tensor, mass: Tensor, width: int, per_draw: int
) -> Tensor:
    """`function(kernel, z, mass)` (k, n, width), which holds so many values `per_draw`. No tile keeps a graph."""
    tiles = [_Tile(index, (index, index)) for index in row_tiles(z, per_draw * z.shape[2])]
    return _Tiling(function, tiles, (*z.shape[:2], width)).run(kernel, z, mass)


class DrawSums(NamedTuple):
    """Sums of m_ib·k(l_j, z_ib) for draws with probabilities m (k, n, B), or None if the kernel includes those.

    It is `landmark_means` for many small problems: with the rows adjacent in memory, each pass runs along them.
    """

    kernel: BoundKernel
    z: Tensor
    mass: Tensor | None
    landmarks: Tensor

    def means(self) -> Tensor:
        """Over each row's draws, as (k, n, r)."""
        tiles = [_Tile(index, (index, index, index[:1])) for index in self._tiles()]
        return _Tiling(_sums_by_draw, tiles, (*self.z.shape[:2], self.landmarks.shape[1])).run(*self)

    def terms(self, coefficients: Tensor) -> Tensor:
        """Over the landmarks with each row's coefficients (k, r, n), as (k, n, B). It has no gradient."""
        result, coefficients = torch.empty_like(self.z[..., 0]).mT, coefficients[:, :, None].to(self.kernel.dtype)
        for members, rows in self._tiles():
            values = _by_draw(self.kernel, self.z[members, rows], self.landmarks[members])
            result[members, :, rows] = values.mul_(coefficients[members, ..., rows]).sum(1)
        return result.mT if self.mass is None else result.mT * self.mass

    def _tiles(self) -> Iterator[tuple[slice, slice]]:
        rows, per_row = self.z.shape[1], self.z.shape[2] * max(self.landmarks.shape[1:])
        # Several passes go over each tile, so on a CPU the rows are cut into even parts of about half the usual size.
        parts = round(rows * per_row * 2 / tile_size(self.z.device)) if self.z.is_cpu else 0
        return row_tiles(self.z, max(1, tile_size(self.z.device) // math.ceil(rows / parts)) if parts else per_row)


def gram_matrix(kernel: BoundKernel, z: Tensor, log_weights: Tensor | None, known: Tensor | None = None) -> Tensor:
    """Q_ij = E k(Z_i, Z_j'), as (k, n, n). If its values are `known`, they only get their gradient."""
    members, n, draws, _ = z.shape
    side = min(n, max(1, math.isqrt(tile_size(z.device)) // draws))
    member_step = max(1, tile_size(z.device) // (side * draws) ** 2)
    blocks = [slice(start, start + side) for start in range(0, n, side)]
    tiles = []
    for start in range(0, members, member_step):
        group = slice(start, start + member_step)
        for position, rows in enumerate(blocks):
            for columns in blocks[position:]:
                left, right = (group, rows), (group, columns)
                mirror = None if rows == columns else (group, columns, rows)
                tiles.append(_Tile((group, rows, columns), (left, left, right, right), mirror))
    return _Tiling(_pair_means, tiles, (members, n, n), [] if known is None else [known]).run(
        kernel, z, log_weights, z, log_weights
    )


@torch.no_grad()
def gram_diagonal(kernel: BoundKernel, z: Tensor, log_weights: Tensor | None) -> Tensor:
    """Q_ii, as (k, n), without a gradient."""
    rows = z.flatten(0, 1)[:, None]
    row_weights = None if log_weights is None else log_weights.flatten(0, 1)[:, None]
    tiles = [_Tile(index, (index,) * 4) for index in row_tiles(rows, z.shape[2] ** 2)]
    tiling = _Tiling(_pair_means, tiles, (len(rows), 1, 1))
    return tiling.run(kernel, rows, row_weights, rows, row_weights).view(z.shape[:2])


def _average(values: Tensor, draws: int, log_weights: Tensor | None) -> Tensor:
    """Average (k, n·B, c) over each row's draws."""
    if log_weights is None:
        return values if draws == 1 else values.unflatten(1, (-1, draws)).sum(2).div_(draws)
    return (log_weights.double().softmax(-1).unsqueeze(2) @ values.unflatten(1, (-1, draws))).squeeze(2)


def _means(kernel: BoundKernel, z: Tensor, log_weights: Tensor | None, points: Tensor) -> Tensor:
    return _average(kernel(z.flatten(1, 2), points), z.shape[2], log_weights)


def _by_draw(kernel: BoundKernel, z: Tensor, landmarks: Tensor) -> Tensor:
    """k(l_j, z_ib) as (k, r, B, n)."""
    return kernel(landmarks, z.transpose(1, 2).flatten(1, 2)).unflatten(2, (z.shape[2], -1))


def _sums_by_draw(kernel: BoundKernel, z: Tensor, mass: Tensor | None, landmarks: Tensor) -> Tensor:
    values = _by_draw(kernel, z, landmarks)
    return (values if mass is None else values * mass.mT[:, None].to(values)).sum(2).mT


def _pair_means(
    kernel: BoundKernel, left: Tensor, left_weights: Tensor | None, right: Tensor, right_weights: Tensor | None
) -> Tensor:
    means = _means(kernel, left, left_weights, right.flatten(1, 2))
    return _average(means.mT, right.shape[2], right_weights).mT


class _Tile(NamedTuple):
    target: Index
    sources: tuple[Index, ...]  # one per input
    mirror: Index | None = None  # where the transposed tile goes

    def cut(self, inputs: Any) -> list[Any]:
        return [None if whole is None else whole[index] for whole, index in zip(inputs, self.sources, strict=True)]


@dataclass(frozen=True)
class _Tiling:
    function: Callable[..., Tensor]
    tiles: list[_Tile]
    shape: tuple[int, ...]
    known: list[Tensor] = field(default_factory=list)
    """The result, if it is at hand. It is taken out, since the graph keeps the tiling and must not keep its output."""

    def run(self, kernel: BoundKernel, z: Tensor, *others: Tensor | None) -> Tensor:
        if not torch.is_grad_enabled() or torch.compiler.is_compiling():
            return self.fill(kernel, (z, *others))
        if len(self.tiles) == 1 or kernel.has_hidden_inputs(z[:1, 0, :1]):
            self.known.clear()
            return self.fill(kernel, (z, *others))
        return _Recomputed.apply(self, kernel, z, *others, *kernel.state.values())

    def fill(self, kernel: BoundKernel, inputs: Any) -> Tensor:
        if self.known:
            return self.known.pop()
        result = inputs[0].new_empty(self.shape, dtype=torch.float64)
        for tile in self.tiles:
            result[tile.target] = values = self.function(kernel, *tile.cut(inputs))
            if tile.mirror:
                result[tile.mirror] = values.mT
        return result


class _Recomputed(torch.autograd.Function):
    """A tiling as one node of the graph. Its tensors are the tiling's inputs, then the kernel's state."""

    @staticmethod
    def forward(ctx: Any, tiling: _Tiling, kernel: BoundKernel, *tensors: Any) -> Tensor:
        ctx.tiling, ctx.kernel = tiling, kernel
        ctx.save_for_backward(*tensors)
        return tiling.fill(kernel, tensors[: len(tensors) - len(kernel.state)])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives()
        needed = ctx.needs_input_grad[2:]
        tensors = [None if tensor is None else tensor.detach() for tensor in ctx.saved_tensors]
        totals = [torch.zeros_like(t) if need else None for t, need in zip(ctx.saved_tensors, needed, strict=True)]
        count = len(tensors) - len(ctx.kernel.state)
        for tile in ctx.tiling.tiles:
            pieces = tile.cut(tensors[:count]) + tensors[count:]
            leaves = [piece.requires_grad_() for piece, need in zip(pieces, needed, strict=True) if need]
            state = dict(zip(ctx.kernel.state, pieces[count:], strict=True))
            kernel = BoundKernel(ctx.kernel.module, state, dtype=ctx.kernel.dtype)
            with torch.enable_grad():
                values = ctx.tiling.function(kernel, *pieces[:count])
            if not values.requires_grad:
                break
            slope = upstream[tile.target] + upstream[tile.mirror].mT if tile.mirror else upstream[tile.target]
            gradients = torch.autograd.grad(values, leaves, slope, materialize_grads=True)
            targets = [total for total in tile.cut(totals[:count]) + totals[count:] if total is not None]
            for target, gradient in zip(targets, gradients, strict=True):
                target += gradient
        return None, None, *totals


def refuse_second_derivatives() -> None:
    """Call at the start of a backward pass that records no graph, where a second derivative would be wrong."""
    if torch.is_grad_enabled():
        raise NotImplementedError("torchbal's layers have first derivatives only. Leave create_graph=False.")
