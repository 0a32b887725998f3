"""Rows as the regression sees them, and their sums per arm."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbal.balance.solvers.systems import weighted_products
from torchbal.balance.sums import Additive


class Embedded(NamedTuple):
    """Some rows' features (n, R), treatments, standardized outcomes and precisions."""

    features: Tensor
    treatment: Tensor
    outcome: Tensor
    precision: Tensor

    def arms(self, count: int) -> Iterator[tuple[int, Tensor]]:
        """Each arm that has rows here, with their positions."""
        groups = self.treatment.argsort(stable=True).split(self.treatment.bincount(minlength=count).tolist())
        return ((arm, rows) for arm, rows in enumerate(groups) if len(rows))


class HyperparameterGrid(NamedTuple):
    """The settings that are averaged. Each pairs the first `linear` features with one kernel's block after them."""

    linear: int
    blocks: Sequence[int]
    linear_variances: Sequence[float]
    gammas: Sequence[float]
    gamma_share: float = 1.0
    """The weights use this share of each γ. The prior, and so the marginal likelihood, use all of it."""

    def columns(self, device: torch.device) -> Tensor:
        """The features (kernels, r) that each kernel uses, padded with their count R."""
        count = self.linear + sum(self.blocks)
        linear, *blocks = torch.arange(count, device=device).split([self.linear, *self.blocks])
        return torch.stack(
            [pad(torch.cat([linear, own]), (0, max(self.blocks) - len(own)), value=count) for own in blocks]
        )

    def by_kernel(self, features: Tensor, linear: int) -> Iterator[Tensor]:
        """Each kernel's block of `features`, after the `linear` columns that they all share."""
        shared, *blocks = features.split([linear, *self.blocks], -1)
        return (torch.cat([shared, block], -1) for block in blocks)


@dataclass(frozen=True, eq=False)
class Moments(Additive):
    """Per arm, the sums that the regression needs. No policy affects them."""

    weighted: Tensor
    """(m, kernels, r + 2, r + 2): Σ u v v' for v = (1, outcome, the kernel's features), padded with zeros."""
    plain: Tensor
    """(m, R + 2): Σ (1, features, outcome)."""
    squares: Tensor
    """(m,): Σ outcome²."""

    @classmethod
    def of(cls, rows: Embedded, arms: int, grid: HyperparameterGrid) -> "Moments":
        size = 2 + grid.linear + max(grid.blocks)
        shapes = [(len(grid.blocks), size, size), (rows.features.shape[1] + 2,), ()]
        result = cls(*(rows.features.new_zeros(arms, *shape) for shape in shapes))
        for arm, index in rows.arms(arms):
            outcome = rows.outcome[index, None]
            values = torch.cat([torch.ones_like(outcome), outcome, rows.features[index]], -1)
            for sums, own in zip(result.weighted[arm], grid.by_kernel(values, 2 + grid.linear), strict=True):
                sums[: own.shape[1], : own.shape[1]] = weighted_products(own[None], rows.precision[None, index])[0]
            totals = values.sum(0)
            result.plain[arm], result.squares[arm] = (
                torch.cat([totals[:1], totals[2:], totals[1:2]]),
                outcome.square().sum(),
            )
        return result

    @property
    def counts(self) -> Tensor:
        return self.plain[:, 0]

    @property
    def means(self) -> Tensor:
        """(m, R + 1): the unweighted mean of the features and the outcome; zero for an arm without rows."""
        return self.plain[:, 1:] / self.counts.clamp(min=1)[:, None]

    @property
    def arm_variances(self) -> Tensor:
        """(m,): of the outcome within each arm."""
        return (self.squares / self.counts.clamp(min=1) - self.means[:, -1].square()).clamp(min=0)

    @property
    def variance(self) -> Tensor:
        """Of the outcome over all rows."""
        total = self.counts.sum()
        return (self.squares.sum() / total - (self.plain[:, -1].sum() / total).square()).clamp(min=0)
