"""The information matrix of a latent model: whole, or by blocks where the model has too many parameters for that."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchbal._internal.linalg import gram, without_tiny


@dataclass(frozen=True, eq=False)
class Information:
    """A block-diagonal matrix. Each of `blocks` is a stack (g, k, k) of equal size, at its `places` (g, k)."""

    places: tuple[Tensor, ...]
    blocks: tuple[Tensor, ...]

    @classmethod
    def of(cls, matrix: "Tensor | Information") -> "Information":
        """Of a whole matrix (P, P), or of those of a stack (R, P, P), whose parameters then follow one another."""
        if isinstance(matrix, Information):
            return matrix
        blocks = matrix.reshape(-1, *matrix.shape[-2:])
        return cls((torch.arange(blocks.shape[:2].numel(), device=matrix.device).view(blocks.shape[:2]),), (blocks,))

    @classmethod
    def of_prior(cls, groups: Tensor, prior_scale: float) -> "Information":
        """The prior's precision, with a block for the parameters that have one number in `groups`."""
        members = groups.argsort(stable=True).split(groups.unique(return_counts=True)[1].tolist())
        places = tuple(
            torch.stack([own for own in members if len(own) == size]) for size in sorted({*map(len, members)})
        )
        return cls(
            places, tuple(torch.full_like(own, prior_scale**-2, dtype=torch.float64).diag_embed() for own in places)
        )

    def squares(self, scores: Tensor, rough: bool = False) -> list[Tensor]:
        """The blocks of S'S for scores S (n, P). `rough` ones are in float32."""
        columns = without_tiny(scores.float() if rough else scores).T
        return [squared(columns[own] if own.shape[1] < len(self) else columns[None]) for own in self.places]

    def plus(self, squares: Iterable[list[Tensor]]) -> "Information":
        blocks = tuple(block.clone() for block in self.blocks)
        for parts in squares:
            for block, part in zip(blocks, parts, strict=True):
                block += part
        return Information(self.places, blocks)

    @property
    def plain(self) -> "Tensor | Information":
        """The matrix itself if it is whole."""
        return self.blocks[0][0] if len(self.blocks) == len(self.blocks[0]) == 1 else self

    def __len__(self) -> int:
        return sum(own.numel() for own in self.places)

    def to(self, device: torch.device) -> "Information":
        return Information(*(tuple(part.to(device) for part in parts) for parts in (self.places, self.blocks)))

    def grown(self, factor: float, prior_scale: float) -> "Information":
        """Of a log that is `factor` times as long, under the same prior."""
        priors = (torch.full_like(block[..., 0], prior_scale**-2).diag_embed() for block in self.blocks)
        blocks = (factor * block - (factor - 1) * prior for block, prior in zip(self.blocks, priors, strict=True))
        return Information(self.places, tuple(blocks))

    def scaled(self, factor: float) -> "Information":
        return Information(self.places, tuple(factor * block for block in self.blocks))

    @cached_property
    def _roots(self) -> list[Tensor]:
        return [torch.linalg.cholesky(block) for block in self.blocks]

    def whiten(self, vectors: Tensor, *, back: bool = False) -> Tensor:
        """L⁻¹v for vectors (P, ...) and the Cholesky factor L, or with `back` L⁻ᵀv."""
        columns = vectors.reshape(len(vectors), -1)
        if isinstance(self.plain, Tensor):
            root = self._roots[0][0]
            return torch.linalg.solve_triangular(root.T if back else root, columns, upper=back).reshape(vectors.shape)
        result = torch.empty_like(columns)
        for own, root in zip(self.places, self._roots, strict=True):
            result[own] = torch.linalg.solve_triangular(root.mT if back else root, columns[own], upper=back)
        return result.view_as(vectors)

    def solve(self, vectors: Tensor) -> Tensor:
        return self.whiten(self.whiten(vectors), back=True)


def squared(columns: Tensor) -> Tensor:
    """S'S from the scores' columns (..., k, n). In float32 it has a margin for the rounding."""
    square = gram(columns)
    if square.dtype == torch.float32:
        square.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-4)
    return square
