"""Linear algebra that torch lacks."""

import torch
from torch import Tensor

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
    if len(weights) == 1:
        return ((vectors * weights.T).T @ vectors)[None]
    size = vectors.shape[-1]
    return (weights @ (vectors[:, :, None] * vectors[:, None, :]).flatten(1)).unflatten(-1, (size, size))


def safe_sqrt(values: Tensor) -> Tensor:
    """The square root, with the value and the gradient 0 at or below zero, where the true gradient is infinite."""
    positive = values > 0
    return torch.where(positive, values, 1).sqrt() * positive
