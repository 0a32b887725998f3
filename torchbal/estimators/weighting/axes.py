"""A few standardized directions of many columns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbal._internal.linalg import gram
from torchbal.latent.defining.spectral import centered, root_mean_squares


@dataclass(frozen=True, eq=False)
class Axes:
    """Standardizes the columns that vary, and keeps their leading principal components if they are too many."""

    center: Tensor
    matrix: Tensor

    @classmethod
    def of(cls, values: Tensor, most: int) -> "Axes":
        values, center = centered(values)
        scale = root_mean_squares(values)
        matrix = scale.clamp(min=1e-9).reciprocal().diag_embed()[:, scale > 1e-9]
        if matrix.shape[1] > most:
            spread, vectors = torch.linalg.eigh(matrix.T @ gram(values.T) @ matrix / len(values))
            spread, vectors = spread[-most:], vectors[:, -most:]
            matrix = matrix @ (vectors / spread.clamp(min=1e-9).sqrt())[:, spread > 1e-9]
        return cls(center, matrix)

    def __call__(self, values: Tensor) -> Tensor:
        return (values - self.center).nan_to_num_() @ self.matrix
