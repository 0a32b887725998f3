"""Rows as the regression sees them, and their sums per arm."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchbal._internal.cores import mapped
from torchbal.balance.sums import Additive, PolicyMoments
from torchbal.data.measures.doses import knot_shares
from torchbal.estimators.weighting.doses.products import Products
from torchbal.latent.rows import Sampling


class Embedded(NamedTuple):
    """Some rows' features (n, R), treatments and standardized outcomes. An outcome without evidence is 0.

    A policy is a matrix over the treatment's levels: the arms, or the knots of a dose. All rows of a dose are in one
    arm, and their features are the `products` of their `confounders`' features and their `shares` of the knots.
    """

    features: Tensor
    treatment: Tensor
    outcome: Tensor
    precision: Tensor
    """The evidence over the outcome's relative noise. A row's balancing weight is proportional to it."""
    evidence: Tensor
    """How many independent rows each is worth: its sampling weight over the design effect, or 0 with no outcome."""
    clusters: Tensor | None = None
    confounders: Tensor | None = None
    shares: Tensor | None = None
    products: Products | None = None

    @classmethod
    def of(cls, features: Tensor, treatment: Tensor, outcome: Tensor, sampling: Sampling, unit: float) -> "Embedded":
        """Rows of equal noise, in which a sampling weight of `unit` is worth one row. A NaN outcome is missing."""
        weights = torch.ones_like(outcome) if sampling.weights is None else sampling.weights.to(outcome)
        evidence = (weights / unit).masked_fill(outcome.isnan(), 0)
        return cls(features, treatment, outcome.masked_fill(evidence == 0, 0), evidence, evidence, sampling.clusters)

    @classmethod
    def joined(cls, parts: Sequence["Embedded"]) -> "Embedded":
        return cls._make(
            torch.cat(each) if isinstance(each[0], Tensor) else each[0] for each in zip(*parts, strict=True)
        )

    def take(self, index: Tensor | slice) -> "Embedded":
        return Embedded._make(part[index] if isinstance(part, Tensor) else part for part in self)

    def dosed(self, products: Products, dose: Tensor) -> "Embedded":
        """These rows, whose features so far are the confounders'."""
        shares, arm = knot_shares(dose, products.axis.knots), torch.zeros_like(self.treatment)
        own: dict[str, Any] = {"confounders": self.features, "shares": shares, "products": products}
        return self._replace(features=products(self.features, shares), treatment=arm, **own)

    def logged(self, arms: int) -> Tensor:
        """(n, levels): the policy that gives each row what it got."""
        return one_hot(self.treatment, arms).to(self.outcome) if self.shares is None else self.shares

    def by_arm(self, policy: Tensor) -> Tensor:
        """(n, m): a policy over the arms, which for a dose are its ranges."""
        return policy if self.products is None else policy @ self.products.axis.ranges

    def moments(self, policy: Tensor) -> PolicyMoments:
        if self.products is None or self.confounders is None:
            return PolicyMoments.of(self.features, policy)
        return self.products.moments(self.confounders, policy)

    def by_level(self, slopes: Tensor) -> Tensor:
        """From each arm's slopes to those (levels, R) of the confounders' features."""
        return slopes if self.products is None else self.products.by_knot(slopes)[:, 1:]

    def at_levels(self, slopes: Tensor) -> Tensor:
        """(n, levels): the features that each row would have, times each arm's slopes."""
        if self.products is None or self.confounders is None:
            return self.features @ slopes.T
        coefficients = self.products.by_knot(slopes)
        return self.confounders @ coefficients[:, 1:].T + coefficients[:, 0]

    def arms(self, count: int) -> Iterator[tuple[int, Tensor]]:
        """Each arm that has evidence here, with the positions of the rows that give it."""
        treatment = self.treatment.masked_fill(self.evidence == 0, count)
        groups = treatment.argsort(stable=True).split(treatment.bincount(minlength=count).tolist())
        return ((arm, rows) for arm, rows in enumerate(groups[:count]) if len(rows))


class HyperparameterGrid(NamedTuple):
    """The settings that are averaged. Each pairs the `linear` features and the `terms` with one kernel's block."""

    linear: int
    blocks: Sequence[int]
    linear_variances: Sequence[float]
    gammas: Sequence[float]
    gamma_share: float = 1.0
    """The weights use this share of each γ. The prior, and so the marginal likelihood, use all of it."""
    terms: int = 0
    term_variance: float = 0.0
    kurtosis: float = 1.0
    """Of the outcome. One with a steep tail needs a prior variance far above its own."""

    @property
    def shared(self) -> int:
        """How many features come before the kernels' blocks."""
        return self.linear + self.terms

    def scales(self, like: Tensor) -> Tensor:
        """(linear variances, r): the prior standard deviation of the slope of each of a kernel's features."""
        variances = like.new_ones(len(self.linear_variances), self.shared + max(self.blocks))
        variances[:, : self.shared] = like.new_tensor(self.linear_variances)[:, None]
        variances[:, self.linear : self.shared] += self.term_variance
        return variances.sqrt()

    def columns(self, device: torch.device) -> Tensor:
        """The features (kernels, r) that each kernel uses, padded with their count R."""
        count = self.shared + sum(self.blocks)
        linear, *blocks = torch.arange(count, device=device).split([self.shared, *self.blocks])
        return torch.stack(
            [pad(torch.cat([linear, own]), (0, max(self.blocks) - len(own)), value=count) for own in blocks]
        )

    def setting(self, features: Tensor, kernel: int, variance: int) -> Tensor:
        """The features (n, r) whose inner products are the kernel of one setting."""
        shared, *blocks = features.split([self.shared, *self.blocks], -1)
        return torch.cat([self.scales(features)[variance, : self.shared] * shared, blocks[kernel]], -1)


@dataclass(frozen=True, eq=False)
class Moments(Additive):
    """Per arm, the sums that the regression needs. No policy affects them."""

    weighted: Tensor
    """(m, kernels, r + 2, r + 2): Σ u v v' for v = (1, outcome, the kernel's features), padded with zeros."""
    plain: Tensor
    """(m, R + 2): Σ e (1, features, outcome), for the rows' evidence e."""
    squares: Tensor
    """(m,): Σ e outcome²."""
    rows: Tensor | None = None
    """(m,): how many rows give evidence. None if each is worth one row."""

    @classmethod
    def of(cls, rows: Embedded, arms: int, grid: HyperparameterGrid) -> "Moments":
        first, arms = 2 + grid.shared, arms if rows.products is None else 1
        size = first + max(grid.blocks)
        shapes = [(len(grid.blocks), size, size), (rows.features.shape[1] + 2,), (), ()]
        weighted, plain, squares, counts = (rows.features.new_zeros(arms, *shape) for shape in shapes)

        def add_arm(own_rows: tuple[int, Tensor]) -> None:
            arm, index = own_rows
            outcome = rows.outcome[index, None]
            values = torch.cat([torch.ones_like(outcome), outcome, rows.features[index]], -1)
            totals = rows.evidence[index] @ values
            shared, *blocks = values.mul_(rows.precision[index, None].sqrt()).split([first, *grid.blocks], -1)
            weighted[arm, :, :first, :first] = shared.T @ shared
            for sums, block in zip(weighted[arm], blocks, strict=True):
                own = slice(first, first + block.shape[1])
                sums[own, own], sums[own, :first] = block.T @ block, block.T @ shared
                sums[:first, own] = sums[own, :first].T
            plain[arm] = torch.cat([totals[:1], totals[2:], totals[1:2]])
            squares[arm], counts[arm] = rows.evidence[index] @ outcome[:, 0].square(), len(index)

        list(mapped(add_arm, list(rows.arms(arms)), rows.features.device))
        return cls(weighted, plain, squares, counts)

    @property
    def counts(self) -> Tensor:
        """(m,): the rows that have an outcome and a positive sampling weight."""
        return self.effective if self.rows is None else self.rows

    @property
    def effective(self) -> Tensor:
        """(m,): how many independent rows those are worth. It is proportional to their total sampling weight."""
        return self.plain[:, 0]

    @property
    def means(self) -> Tensor:
        """(m, R + 1): the mean of the features and the outcome before balancing; zero for an arm without rows."""
        return self.plain[:, 1:] / self.effective.clamp(min=1e-300)[:, None]

    @property
    def arm_variances(self) -> Tensor:
        """(m,): of the outcome within each arm."""
        return (self.squares / self.effective.clamp(min=1e-300) - self.means[:, -1].square()).clamp(min=0)

    @property
    def variance(self) -> Tensor:
        """Of the outcome over all rows."""
        total = self.effective.sum()
        return (self.squares.sum() / total - (self.plain[:, -1].sum() / total).square()).clamp(min=0)
