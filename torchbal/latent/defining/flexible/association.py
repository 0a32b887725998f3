"""Dependence of any kind between proxies, measured without a model, and the first guesses at traits that it gives."""

from collections.abc import Sequence
from functools import cached_property

import torch
from scipy.special import chdtrc
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchbal._internal.regression import WeightedRegression
from torchbal.data import Column
from torchbal.latent.defining import spectral
from torchbal.latent.defining.flexible.readings import Readings, as_normal
from torchbal.latent.rows import Part

_ORDERS = 3
_GROUPING_STEPS = 4
_SECOND_AXIS = 0.35
_LEAST_STRENGTH = 0.1


class Association:
    """The correlations between a few uncorrelated functions of each proxy: its level, its spread and its tails.

    Attributes:
        values, owner: The functions (n, k), which are 0 where a proxy is missing, and the proxy of each.
        correlations: (k, k), of what the covariates leave of them, and 0 within a proxy.
        design_effect: How many times the variance of their means exceeds that of independent, unweighted rows.
        cluster_effect: The part of that factor which is due to clusters.
    """

    def __init__(self, columns: Sequence[Column], part: Part) -> None:
        rows, self.sampling = part
        with torch.device("cpu"):
            readings = Readings(columns)
        readings.to(rows.proxies.device).start(rows.proxies)
        features, self.weights = readings(rows.proxies)[0], self.sampling.relative(rows.proxies)
        blocks = [
            self._whitened(features[:, j, : count if kind == "categorical" else min(count, _ORDERS)], present)
            for j, (kind, count, present) in enumerate(
                zip(readings.kinds, readings.counts, ~rows.proxies.isnan().T, strict=True)
            )
        ]
        self.values = torch.cat(blocks, 1)
        self.owner = rows.treatment.new_tensor([j for j, block in enumerate(blocks) for _ in block.T])
        self.members = (self.owner[:, None] == torch.arange(len(blocks), device=self.owner.device)).to(self.values)
        self._on_covariates = WeightedRegression(pad(rows.covariates, (1, 0), value=1.0), self.weights)
        left = self._on_covariates.residuals(self.values)
        self.correlations = (left.T * self.weights) @ left / rows.size * (self.owner[:, None] != self.owner)
        squares, spread = self.values.square().sum(1), float(self.sampling.totals(self.values).square().sum())
        self.design_effect, self.cluster_effect = (
            max(1.0, spread / max(float(own @ squares), 1e-12)) for own in (self.weights, self.weights.square())
        )

    def _whitened(self, values: Tensor, present: Tensor) -> Tensor:
        weights = self.weights * present
        values = (values - weights @ values / weights.sum().clamp(min=1e-12)) * present[:, None]
        variances, axes = torch.linalg.eigh((values.T * self.weights) @ values / len(values))
        return values @ (axes * variances.clamp(min=1e-12).rsqrt())[:, variances > 1e-6]

    def _p_value(self, correlations: Tensor, freedom: int) -> float:
        statistic = len(self.values) * float(correlations.square().sum()) / self.design_effect
        return float(chdtrc(max(1, freedom), statistic))

    def p_of_independence(self) -> float:
        """Of a χ² test that the proxies are independent of each other."""
        return self._p_value(self.correlations.triu(), int((self.owner[:, None] < self.owner).sum()))

    def p_of_no_bearing(self, targets: Tensor, axes: int) -> float:
        """Of a χ² test that what the proxies share, in its leading `axes`, predicts no target beyond the covariates."""
        leading = self.values @ torch.linalg.eigh(self.correlations).eigenvectors[:, -axes:]
        residuals = map(self._on_covariates.residuals, (leading, targets))
        first, second = (self._whitened(each, self.weights > 0) for each in residuals)
        return self._p_value((first.T * self.weights) @ second / len(first), first.shape[1] * second.shape[1])

    @cached_property
    def strengths(self) -> Tensor:
        """(J, J): the root of the sum of two proxies' squared correlations, less what chance would give."""
        counts, squares = self.members.sum(0), self.members.T @ self.correlations.square() @ self.members
        return (squares - counts.outer(counts) * self.design_effect / len(self.values)).clamp(min=0).sqrt()

    def groups(self, count: int) -> list[tuple[int, ...]]:
        """At most `count` sets of proxies that go together, the strongest first."""
        loadings = spectral.principal_axes(self.strengths, count)
        centers = loadings[spectral.anchors(loadings)]
        for _ in range(_GROUPING_STEPS):
            nearest = (loadings @ normalize(centers, dim=1).T).argmax(1)
            centers = (nearest == torch.arange(count, device=nearest.device)[:, None]).to(loadings) @ loadings
        found = (tuple((nearest == k).nonzero()[:, 0].tolist()) for k in centers.norm(dim=1).argsort(descending=True))
        return [group for group in found if group]

    def identifies_trait(self, group: Sequence[int]) -> bool:
        """Whether three of these proxies all depend on each other. What only two share may as well be noise."""
        linked = (self.strengths[list(group)][:, list(group)] > _LEAST_STRENGTH).to(self.values)
        return bool((linked @ linked * linked).any())

    def scores(self, group: Sequence[int]) -> list[Tensor]:
        """Rough values (n,) of the trait behind a `group` of proxies: their first axis, and any strong second one.

        The first may be the trait's square, as where several proxies are U-shaped, and a fit never recovers from that.
        A weak second axis is no candidate: from there the trait winds through the data, and can fit as well.
        """
        used = self.members[:, list(group)].any(1)
        if not used.any():
            return [torch.zeros_like(self.weights)]
        sizes, axes = torch.linalg.eigh(self.correlations[used][:, used])
        count = 1 + bool(len(sizes) > 1 and sizes[-2] > _SECOND_AXIS * sizes[-1])
        return list(map(as_normal, (self.values[:, used] @ axes[:, -count:]).T.flip(0)))
