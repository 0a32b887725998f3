"""The choice of a dose's features and of their prior variances, by the marginal likelihood of a sample.

The outcome is a curve of the dose, plus a function of the confounders, plus their interaction. Each has a variance of
its own. Variances are in units of the noise's, and a feature's scale is the root of its variance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbal._internal.cores import mapped
from torchbal._internal.regression import WeightedRegression, cluster_codes, cluster_sums, row_mean
from torchbal.balance.value.records import SettingsGrid
from torchbal.estimators.weighting.dose_axis import DoseAxis
from torchbal.estimators.weighting.doses.curve import averaged_prior
from torchbal.estimators.weighting.embedded import Embedded
from torchbal.estimators.weighting.treatment_basis import Products
from torchbal.estimators.weighting.tuning import Tuning


class _Group(NamedTuple):
    """Features that share a variance, as in `Products`, of the confounders' means and terms and one kernel."""

    of_rows: Tensor
    of_knots: Tensor

    @classmethod
    def joined(cls, groups: Sequence["_Group"]) -> "_Group":
        return cls(*(torch.cat(each, 1) for each in zip(*groups, strict=True)))

    def scaled(self, variance: Tensor | float) -> "_Group":
        return _Group(self.of_rows, self.of_knots * variance**0.5)


class _Setting(NamedTuple):
    """A kernel of the confounders with its groups, scaled by their fitted variances."""

    deviance: float
    kernel: int
    groups: list[_Group]
    noise: float


class _Pilot:
    """Regressions on `rows` that have the confounders' features, and whose doses have these `shares` of the knots.

    The confounders' means and terms are not penalized, and nor are the functions (knots, k) of the dose in `free`.
    """

    def __init__(
        self, rows: Embedded, shares: Tensor, axis: DoseAxis, free: Tensor, grid: SettingsGrid, tuning: Tuning
    ) -> None:
        self.rows, self.shares, self.axis, self.free, self.grid = rows, shares, axis, free, grid
        self.tuning, self.kernel_tuning, self.most_settings = tuning.dose, tuning.kernel, tuning.work.fewest_kernels
        self.shared, *self.blocks = rows.features.split([grid.shared, *grid.blocks], -1)
        self.count, self.correlation = float(rows.evidence.sum()), 0.0
        self.gamma = grid.gammas[0] if len(grid.gammas) == 1 else None
        design = torch.cat([pad(self.shared, (1, 0), value=1.0), shares @ free], 1)
        if rows.clusters is not None:
            # Where a cluster's rows share their dose, its effect would pass for sharp detail in the curve.
            bends = axis.features(axis.matern(1, self.tuning.interaction_lengthscales[0]))
            found = _cluster_correlation(
                rows, torch.cat([design, shares @ bends[:, : self.tuning.cluster_curve_rank]], 1)
            )
            self.correlation = min(max(found, 0.0), tuning.dose.most_cluster_correlation)
        design = _decorrelated(design, rows, self.correlation)
        values, vectors = torch.linalg.eigh(design.T @ design)
        self._basis = design @ (vectors * (values + tuning.dose.dose_free_penalty).rsqrt())

    def _gram(self, kernel: int, groups: Sequence[_Group], *others: Tensor) -> Tensor:
        """Of the groups' features, any others and the outcome, beyond all that is not penalized."""
        values = Products(self.axis, *_Group.joined(groups))(
            torch.cat([self.shared, self.blocks[kernel]], 1), self.shares
        )
        values = _decorrelated(torch.cat([values, *others, self.rows.outcome[:, None]], 1), self.rows, self.correlation)
        fitted = self._basis.T @ values
        return values.T @ values - fitted.T @ fitted

    def of_dose(self, kernel: int, functions: Tensor) -> _Group:
        width = self.shared.shape[1] + self.blocks[kernel].shape[1]
        return _Group(pad(torch.ones_like(functions[:1]), (0, 0, 0, width)), functions)

    def _groups(self, kernel: int, lengthscale: float) -> list[_Group]:
        """The kernel's features, the means times the trend, the two kernels' main products, and a rough curve."""
        axis, tuning, size, block = self.axis, self.tuning, self.grid.linear, self.blocks[kernel]
        center = row_mean(torch.cat([self.shared, block], 1), self.rows.evidence)
        centering = torch.cat([-center[None], torch.ones_like(center).diag_embed()])
        centered = self.rows.evidence.sqrt()[:, None] * (block - center[self.grid.shared :])
        spread, vectors = torch.linalg.eigh(centered.T @ centered / self.count)
        kept = spread > self.kernel_tuning.landmark_tolerance * spread[-1].clamp(min=1e-6)
        spread, main = spread[kept], centering[:, self.grid.shared :] @ vectors[:, kept]
        trend, bends = axis.trend - axis.masses @ axis.trend, axis.features(axis.matern(1, lengthscale))
        sizes = spread.outer(axis.masses @ bends.square()).flatten()
        pairs = sizes.topk(min(tuning.most_dose_products, len(sizes))).indices
        return [
            _Group(main, torch.ones_like(trend[:, :1]).expand(-1, main.shape[1])),
            _Group(
                centering[:, :size].repeat(1, trend.shape[1]), trend.repeat_interleave(size, 1) / max(size, 1) ** 0.5
            ),
            _Group(main[:, pairs // bends.shape[1]], bends[:, pairs % bends.shape[1]]),
            self.of_dose(kernel, bends[:, : tuning.pilot_curve_rank]),
        ]

    def setting(self, kernel: int, lengthscale: float, additive: bool = False) -> _Setting:
        """The variances come from MacKay's fixed-point steps. If `additive`, the interactions keep their least."""
        groups, tuning = self._groups(kernel, lengthscale), self.tuning
        gram = self._gram(kernel, groups)
        owner = torch.repeat_interleave(torch.tensor([own.of_rows.shape[1] for own in groups], device=gram.device))
        least = gram.new_tensor(tuning.least_dose_variances)
        variances = torch.ones_like(least)
        for step in range(tuning.dose_steps + 1):
            if self.gamma is not None:
                variances[0] = 1 / self.gamma
            if additive:
                variances[1:3] = least[1:3]
            scales = variances[owner].sqrt()
            root = torch.linalg.cholesky(
                scales[:, None] * gram[:-1, :-1] * scales + torch.ones_like(scales).diag_embed()
            )
            slopes = torch.cholesky_solve((scales * gram[-1, :-1])[:, None], root)[:, 0]
            left = (gram[-1, -1] - slopes @ (scales * gram[-1, :-1])).clamp(min=0)
            noise = (left + self.kernel_tuning.prior_noise) / self.count
            if step < tuning.dose_steps:
                parts = torch.stack([slopes.square(), 1 - torch.cholesky_inverse(root).diagonal()], 1)
                squares, freedom = least.new_zeros(len(least), 2).index_add_(0, owner, parts).T
                variances = (variances * squares / (noise * freedom.clamp(min=1e-9))).maximum(least)
                variances = variances.minimum(
                    (self.kernel_tuning.most_signal or torch.inf) * self.grid.kurtosis / noise
                )
        deviance = float(self.count * noise.log() + 2 * root.diagonal().log().sum())
        return _Setting(deviance, kernel, list(map(_Group.scaled, groups[:-1], variances)), float(noise))

    def ranked(self, pairs: Sequence[tuple[int, float]]) -> list[_Setting]:
        """Of some kernels and length scales, the few likeliest settings, with the best first."""
        found = sorted(
            mapped(lambda pair: self.setting(*pair), pairs, self.shares.device), key=lambda each: each.deviance
        )
        close = [each for each in found if each.deviance <= found[0].deviance + self.tuning.most_dose_deviance]
        return close[: self.most_settings]

    def curve(self, setting: _Setting) -> Tensor:
        """The features (knots, q) of the curve, given the rest of a setting."""
        gram = self._gram(setting.kernel, setting.groups, self.shares)
        size = len(gram) - self.shares.shape[1] - 1
        own = gram[:size, :size] + torch.ones_like(gram[0, :size]).diag_embed()
        gram = gram[size:, size:] - gram[size:, :size] @ torch.linalg.solve(own, gram[:size, size:])
        free = self.free * (self.tuning.trend_variance / setting.noise) ** 0.5
        prior = averaged_prior(gram, self.count, self.axis, self.tuning, self.kernel_tuning.prior_noise)
        return torch.cat([free, self.axis.features(prior)], 1)


class DoseFeatures(NamedTuple):
    """The products, whose `blocks` follow the means and the terms, and which of the confounders' kernels they use."""

    products: Products
    blocks: list[int]
    kept: list[bool]


def dose_features(rows: Embedded, shares: Tensor, axis: DoseAxis, grid: SettingsGrid, tuning: Tuning) -> DoseFeatures:
    """Each of the few likeliest settings becomes a block, at the scale that suits a γ of 1 or the grid's only one."""
    pilot, (usual, *others) = _Pilot(rows, shares, axis, axis.trend, grid, tuning), tuning.dose.interaction_lengthscales
    settings = pilot.ranked([(kernel, usual) for kernel in range(len(grid.blocks))])
    best = settings[0].kernel
    if pilot.setting(best, usual, additive=True).deviance > settings[0].deviance + tuning.dose.interaction_deviance:
        # Where the effect differs between rows, the slope that some show says little about those that never got such
        # doses. A straight trend would carry it over to them with a narrow interval, so the curve does without one.
        pilot = _Pilot(rows, shares, axis, axis.trend[:, 1:], grid, tuning)
        settings = pilot.ranked([*((each.kernel, usual) for each in settings), *((best, each) for each in others)])

    curve = pilot.curve(settings[0]) if axis.curve is None else axis.curve
    kept = [any(each.kernel == k for each in settings) for k in range(len(grid.blocks))]
    widths = [width * used for width, used in zip(grid.blocks, kept, strict=True)]
    identity = pad(torch.ones_like(rows.features[0, : grid.shared]).diag_embed(), (0, 0, 1, sum(widths)))
    parts = [_Group(identity, torch.ones_like(curve[:, :1]).expand(-1, grid.shared))]
    for each in settings:
        block = _Group.joined([*each.groups, pilot.of_dose(each.kernel, curve)]).scaled(pilot.gamma or 1.0)
        first, last = block.of_rows.tensor_split([1 + grid.shared])
        last = pad(last, (0, 0, sum(widths[: each.kernel]), sum(widths[each.kernel + 1 :])))
        parts.append(block._replace(of_rows=torch.cat([first, last])))
    return DoseFeatures(
        Products(axis._replace(curve=curve), *_Group.joined(parts)), [part.of_rows.shape[1] for part in parts[1:]], kept
    )


def _cluster_correlation(rows: Embedded, design: Tensor) -> float:
    """Between the residuals of two rows of one cluster, after a regression on a design (n, k)."""
    evidence, residuals = rows.evidence, WeightedRegression(design, rows.evidence).residuals(rows.outcome)
    both = torch.stack([evidence * residuals, evidence], 1)
    products, pairs = cluster_sums(both, rows.clusters).square().sum(0) - both.square().sum(0)
    variance = row_mean(residuals.square(), evidence)
    return float(products / pairs / variance) if pairs > 1e-9 and variance > 0 else 0.0


def _decorrelated(values: Tensor, rows: Embedded, correlation: float) -> Tensor:
    """Values (n, k) whose plain sums of products are those of generalized least squares."""
    if rows.clusters is not None and correlation:
        members = cluster_codes(rows.clusters)
        sizes = cluster_sums(rows.evidence[:, None], members).clamp(min=1e-300)
        shares = 1 - (1 + sizes * correlation / (1 - correlation)).rsqrt()
        means = cluster_sums(rows.evidence[:, None] * values, members) / sizes
        values = (values - (shares * means)[members]) / (1 - correlation) ** 0.5
    return rows.evidence.sqrt()[:, None] * values
