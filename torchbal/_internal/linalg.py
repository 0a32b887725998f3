"""Linear algebra that torch lacks."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbal._internal.transfers import cast_like

_FEWEST_TO_HALVE = 256


def without_tiny(values: Tensor) -> Tensor:
    """With zeros for the values whose products would be denormal in float32, and a hundred times as slow."""
    return torch.nn.functional.hardshrink(values, 1e-12)


def gram(rows: Tensor) -> Tensor:
    """A·A' for matrices A (..., k, n). Of a large one, only about half is computed."""
    if rows.shape[-2] < _FEWEST_TO_HALVE:
        return rows @ rows.mT
    top, bottom = rows.chunk(2, -2)
    corner = bottom @ top.mT
    return torch.cat([torch.cat([gram(top), corner.mT], -1), torch.cat([corner, gram(bottom)], -1)], -2)


def weighted_outer(weights: Tensor, vectors: Tensor) -> Tensor:
    """Σ_j weights[i, j] · vectors[j] vectors[j]' for each row i."""
    if len(weights) == 1 == vectors.shape[-1]:
        return (weights * vectors.T.square()).sum().view(1, 1, 1)
    if len(weights) == 1:
        return ((vectors * weights.T).T @ vectors)[None]
    size = vectors.shape[-1]
    return (weights @ (vectors[:, :, None] * vectors[:, None, :]).flatten(1)).unflatten(-1, (size, size))


def main_directions(sums: Tensor, least: float, most: int | None = None) -> Tensor:
    """The eigenvectors (k, r, ·) of matrices (k, r, r) whose eigenvalues exceed `least`, padded with zeros.

    Only the first `most` are kept. The gradient is that of the space that they span, which stays finite where
    eigenvalues within it are equal.
    """
    values, vectors = (each.flip(-1) for each in torch.linalg.eigh(sums.detach()))
    kept = ((values > least) & (torch.arange(len(values.T), device=sums.device) < (most or len(values.T))))[:, None]
    directions = vectors * kept
    if sums.requires_grad:
        gaps = torch.where(kept & ~kept.mT, values[:, None] - values[..., None], torch.inf)
        directions = directions + vectors @ (vectors.mT @ (sums - sums.detach()) @ vectors / gaps)
    return directions[..., : most if torch.compiler.is_compiling() else max(1, int(kept.sum(-1).max()))]


def between_identities(matrices: Tensor, before: int, after: int) -> Tensor:
    """Block-diagonal matrices: an identity of the size `before`, these (..., a, b), and one of the size `after`."""
    result = torch.nn.functional.pad(matrices, (before, after, before, after))
    rows, columns = result.shape[-2:]
    result[..., :before, :before] = torch.eye(before, dtype=result.dtype, device=result.device)
    result[..., rows - after :, columns - after :] = torch.eye(after, dtype=result.dtype, device=result.device)
    return result


def constant(values: float | Sequence[float], like: Tensor) -> Tensor:
    """`like.new_tensor(values)`, for which the host does not wait."""
    return cast_like(torch.tensor(values, dtype=like.dtype, device="cpu"), like)


def added_by_index(values: Tensor, index: Tensor, count: int) -> Tensor:
    """(count, ...): the sums of the values (s, ...) that share an index (s,), the same in every run on any device."""
    totals = values.new_zeros(count, *values.shape[1:])
    # CUDA's `index_add_` adds in whatever order its threads arrive, whereas its `index_put_` sorts first.
    return totals.index_add_(0, index, values) if values.is_cpu else totals.index_put_((index,), values, True)


def entries_at(values: Tensor, places: Tensor) -> Tensor:
    """values[places] for a vector, with a gradient that is the same in every run on any device."""
    # The gradient of `index_select` is an `index_add_`, and that of indexing an `index_put_`: see `added_by_index`.
    return values.index_select(0, places.flatten()).view_as(places) if values.is_cpu else values[places]


def running_sums(values: Tensor) -> Tensor:
    """`values.cumsum(-1)`. CUDA does not repeat that exactly, so there the terms are added in a fixed order."""
    if values.is_cpu:
        return values.cumsum(-1)
    for power in range((values.shape[-1] - 1).bit_length()):
        values = values + torch.nn.functional.pad(values[..., : -(2**power)], (2**power, 0))
    return values


def safe_sqrt(values: Tensor) -> Tensor:
    """The square root, with the value and the gradient 0 at or below zero, where the true gradient is infinite."""
    positive = values > 0
    return torch.where(positive, values, 1).sqrt() * positive
