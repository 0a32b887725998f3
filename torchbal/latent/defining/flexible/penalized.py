"""Coefficients in groups, each of which has a normal prior with a scale of its own."""

from collections.abc import Callable, Hashable
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbal._internal.linalg import entries_at
from torchbal.latent.settings import LatentTuning

_LARGEST_SCALE = 10.0


class Prior(NamedTuple):
    """Of one coefficient, whose standard deviation is its group's scale times its `size`."""

    group: Hashable
    start: float
    """The group's scale before the data have chosen one."""
    least: float
    """Below this the data cannot take it."""
    size: float = 1.0

    @classmethod
    def fixed(cls, scale: float) -> "Prior":
        """One that the data can only widen."""
        return cls(("fixed", scale), scale, scale)


class Penalized(nn.Module):
    """A matrix whose entries are zero, or else free under the `Prior` that `prior(row, column)` gives.

    Every parameter of a latent model has the same normal prior, so each free entry is a `raw` parameter times a factor.
    The information matrix then holds the penalties, and so does the standard error of an estimate.
    """

    index: Tensor
    """The free entries' places in the flattened matrix."""
    position: Tensor
    groups: Tensor
    sizes: Tensor
    least: Tensor
    scales: Tensor

    def __init__(self, rows: int, columns: int, prior: Callable[[int, int], Prior | None]) -> None:
        super().__init__()
        priors = [prior(*place) for place in product(range(rows), range(columns))]
        free, kept = torch.tensor([each is not None for each in priors], dtype=torch.bool), [*filter(None, priors)]
        groups = {each.group: each for each in kept}
        numbers = {group: number for number, group in enumerate(groups)}
        buffers = {
            "index": free.nonzero()[:, 0],
            "position": (free.cumsum(0) * free).view(rows, columns),
            "groups": torch.tensor([numbers[each.group] for each in kept], dtype=torch.long),
            "sizes": torch.tensor([each.size / LatentTuning.prior_scale for each in kept], dtype=torch.float64),
            "least": torch.tensor([each.least for each in groups.values()], dtype=torch.float64),
        }
        for name, values in buffers.items():
            self.register_buffer(name, values, persistent=False)
        self.register_buffer("scales", torch.tensor([each.start for each in groups.values()], dtype=torch.float64))
        self.raw = nn.Parameter(torch.zeros(len(kept), dtype=torch.float64))

    @property
    def factors(self) -> Tensor:
        return self.scales[self.groups] * self.sizes

    @property
    def places(self) -> tuple[Tensor, Tensor]:
        """The row and the column of each free entry."""
        return self.index // self.position.shape[1], self.index % self.position.shape[1]

    def forward(self) -> Tensor:
        return entries_at(pad(self.raw * self.factors, (1, 0)), self.position)

    @torch.no_grad()
    def assign(self, matrix: Tensor) -> None:
        self.raw.copy_(matrix.flatten()[self.index] / self.factors)

    def totals(self, values: Tensor) -> Tensor:
        """For each group, the sum of a value of each free entry."""
        return values @ (self.groups[:, None] == torch.arange(len(self.scales), device=values.device)).to(values)

    @torch.no_grad()
    def rescale(self, scales: Tensor, design_effect: float = 1.0) -> Tensor:
        """Give the groups these scales, within their limits. The matrix stays. Returns how each factor has grown.

        A likelihood that overstates its evidence by a `design_effect` needs priors that are as much more precise.
        """
        before = self.factors
        self.scales.copy_(scales.clamp(max=_LARGEST_SCALE).maximum(self.least / design_effect**0.5))
        self.raw.div_(growth := self.factors / before)
        return growth
