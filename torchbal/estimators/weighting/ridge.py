"""Kernel ridge regression of the outcome in each arm, which is the dual of the balancing problem.

Its marginal likelihood weighs the settings of that problem, and its fit is the outcome model of the standard error.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbal._internal.cores import mapped
from torchbal.balance.solvers.systems import ArmSystem
from torchbal.balance.sums import PolicyMoments, SumsProblem
from torchbal.errors import SolverError
from torchbal.estimators.weighting.folds import without_own_cluster
from torchbal.estimators.weighting.moments import Embedded, HyperparameterGrid, Moments
from torchbal.estimators.weighting.tuning import Tuning
from torchbal.latent.rows import slices

_NEGLIGIBLE = 1e-9
_MEMBERS_AT_ONCE, _VALUES_AT_ONCE = 32, 2**21
_TILE_VALUES = 2**19


class SettingsPosterior(NamedTuple):
    """Each setting's share in its arm, and its noise variance: (m, kernels, linear variances, gammas)."""

    shares: Tensor
    noises: Tensor


class _Settings(NamedTuple):
    """Some arms' settings, with the features' sums of squares and products with the outcome in those with a share."""

    posterior: SettingsPosterior
    system: ArmSystem
    products: Tensor


class RidgeFit:
    """Each arm's regression, averaged over the grid: as the marginal likelihood says under a tuning, or as given.

    Attributes:
        problem: The balancing problem with the same settings.
        level, slopes: (m,) and (m, R), the fit at the arm's centre and the coefficients of the centred features.
    """

    def __init__(self, moments: Moments, grid: HyperparameterGrid, averaging: Tuning | SettingsPosterior) -> None:
        if not moments.weighted.isfinite().all():
            raise SolverError("The sums over the rows overflowed. Look for extreme outcomes, proxies or covariates.")
        self.moments, self.grid, sums = moments, grid, moments.weighted
        precision, columns = sums[:, 0, 0, 0].clamp(min=1e-300), grid.columns(sums.device)
        means = sums[:, :, 0, 1:] / precision[:, None, None]
        center = torch.zeros_like(moments.plain[:, 1:])
        center[:, columns] = means[..., 1:]
        scales, self._gammas = grid.scales(sums), sums.new_tensor(grid.gammas)
        averaging, system, self._products = self._settings(means, averaging)
        kept = averaging.shares.sum(-1) >= _NEGLIGIBLE
        (arms, kernels, variances), used = kept.nonzero().T, self._gammas * grid.gamma_share
        self.problem = SumsProblem(
            precision, center[:, :-1], arms, columns[kernels], scales[variances], system, used, averaging.shares[kept]
        )
        self.posterior, self._kernels, self._noises = averaging, kernels, averaging.noises[kept]
        self._slopes = system.factor(used)(self._products[:, None])
        self.level, self.slopes = means[:, 0, 0], self.problem.to_arms(self._slopes)

    def _settings(self, means: Tensor, averaging: Tuning | SettingsPosterior) -> _Settings:
        """All settings of many arms could take a gigabyte, so each group of arms drops those that it does not need."""
        sums, variances = self.moments.weighted, len(self.grid.linear_variances)
        posteriors, products = [], []

        def systems() -> Iterator[ArmSystem]:
            for arms in slices(len(sums), max(1, _VALUES_AT_ONCE // (sums[0].numel() * variances))):
                own = self._settings_of(arms, means[arms], averaging)
                posteriors.append(own.posterior)
                products.append(own.products)
                yield own.system

        system = ArmSystem.joined(systems(), sums.shape[:2].numel() * variances)
        return _Settings(SettingsPosterior(*map(torch.cat, zip(*posteriors, strict=True))), system, torch.cat(products))

    def _settings_of(self, arms: slice, means: Tensor, averaging: Tuning | SettingsPosterior) -> _Settings:
        sums, rows, scales = self.moments.weighted[arms], self.moments.effective[arms], self.grid.scales(means)
        scatter = (sums[..., 1:, 1:] - sums[..., 1:, :1] * means[..., None, :])[:, :, None]
        system = ArmSystem((scales[:, :, None] * scatter[..., 1:, 1:]).mul_(scales[:, None]).flatten(0, 2))
        products = (scatter[..., 0, 1:] * scales).flatten(0, 2)
        if isinstance(averaging, Tuning):
            own = self._weigh_settings(system, products, scatter[:, 0, 0, 0, 0], rows, averaging)
        else:
            own = SettingsPosterior(averaging.shares[arms], averaging.noises[arms])
        members = (own.shares.sum(-1) >= _NEGLIGIBLE).flatten().nonzero()[:, 0]
        return _Settings(own, system.take(members), products[members])

    def _weigh_settings(
        self, system: ArmSystem, products: Tensor, squares: Tensor, rows: Tensor, tuning: Tuning
    ) -> SettingsPosterior:
        (values, vectors), gammas = system.spectrum, self._gammas[:, None]
        counts, shape = rows.clamp(min=1)[:, None], (len(squares), -1)
        explained = ((products[:, None] @ vectors).square() / (values[:, None] + gammas)).sum(-1).view(shape)
        noises = ((squares[:, None] - explained).clamp(min=0) + tuning.prior_noise * self.moments.variance) / counts
        deviance = counts * noises.clamp(min=1e-300).log() + (values[:, None] / gammas).log1p().sum(-1).view(shape)
        if tuning.most_signal is not None and len(gammas) > 1:
            # A smooth kernel fits a jump ever better as its variance grows, and swings ever wider where rows are few.
            signal = noises / self._gammas.repeat(noises.shape[1] // len(gammas))
            variance = (squares[:, None].clamp(min=0) + tuning.prior_noise * self.moments.variance) / counts
            deviance = deviance.masked_fill(signal > tuning.most_signal * self.grid.kurtosis * variance, torch.inf)
        shares = (-0.5 * tuning.likelihood_power * deviance).softmax(1)
        shares, noises = (part.view(len(squares), len(self.grid.blocks), -1, len(gammas)) for part in (shares, noises))
        return SettingsPosterior(self._balancing_means(shares, tuning), noises)

    def _balancing_means(self, shares: Tensor, tuning: Tuning) -> Tensor:
        """Move the share of each setting that leaves the means out of balance to the next linear variance that doesn't.

        The likelihood drops a slope that a noisy outcome cannot show. Times the gap between the arms, such a slope is
        still a bias of several standard errors.
        """
        grid = self.grid
        if tuning.mean_penalty is None or len(grid.gammas) == 1 or not grid.linear:
            return shares
        variances = shares.new_tensor(grid.linear_variances)[:, None] + tuning.kernel_slope_variance / grid.linear
        too_weak = self._gammas * grid.gamma_share / variances > tuning.mean_penalty + grid.linear * grid.gamma_share
        levels = torch.arange(len(variances), device=shares.device)[:, None]
        moved = levels.maximum(too_weak.sum(0)).clamp(max=len(variances) - 1)
        return torch.zeros_like(shares).scatter_add_(2, moved.expand_as(shares), shares)

    def total(self, target: PolicyMoments, gamma_factor: float = 1.0) -> Tensor:
        """The sum of fitted outcomes over a policy's population, which is Σ W_i · outcome_i by duality."""
        problem, slopes = self.problem, self.slopes
        if gamma_factor != 1:
            slopes = problem.to_arms(problem.system.factor(gamma_factor * problem.gammas)(self._products[:, None]))
        return target.mass @ self.level + (problem.gaps(target) * slopes).sum()

    def bias(self, target: PolicyMoments) -> Tensor:
        """A vector, linear in the policy, whose squared length is the expected squared bias of Σ W_i · outcome_i.

        One part is the imbalance that the weights leave, under the prior. The rest is the settings' disagreement.
        """
        problem, gaps = self.problem, self.problem.gaps(target)
        (values, vectors), own = problem.system.spectrum, problem.to_members(gaps)
        left = (problem.gammas[:, None] / (values[:, None] + problem.gammas[:, None])).square()
        spread = ((problem.shares * self._noises / self._gammas)[:, None] @ left).sqrt() * (own[:, None] @ vectors)
        mean = (gaps * self.slopes).sum(-1)
        disagreement = problem.shares.sqrt() * ((self._slopes @ own[..., None])[..., 0] - mean[problem.arms, None])
        left_out = torch.ones_like(mean).index_add_(0, problem.arms, -problem.shares.sum(-1)).clamp(min=0)
        return torch.cat([spread.flatten(), disagreement.flatten(), left_out.sqrt() * mean])

    def predict(self, rows: Embedded) -> Tensor:
        """The fitted outcome (n, levels) of every row under every treatment."""
        return rows.at_levels(self.slopes) + self.level - (self.problem.center * self.slopes).sum(-1)

    @cached_property
    def _inverses(self) -> Tensor:
        """(m, kernels, r, r): each kernel's part of the averaged (S_t + γ)⁻¹."""
        problem = self.problem
        values, vectors = problem.system.spectrum
        factors = problem.shares[:, None] @ (values[:, None] + problem.gammas[:, None]).reciprocal()
        total = vectors.new_zeros(len(self.level), len(self.grid.blocks), *vectors.shape[1:])
        for part in slices(len(vectors), _MEMBERS_AT_ONCE):
            own = problem.scales[part, :, None] * vectors[part]
            total.index_put_((problem.arms[part], self._kernels[part]), own * factors[part] @ own.mT, accumulate=True)
        return total

    def leverages(self, centered: Tensor, arm: int) -> Tensor:
        """(n,): the variance of an arm's slopes times some centred features, in units of its noise."""
        return torch.linalg.vecdot(self._times_inverse(centered, self._inverses[arm]), centered)

    def residuals(self, rows: Embedded) -> Tensor:
        """Residuals from leaving out the row, with those of its cluster that are among `rows`. 0 without evidence.

        The only row or cluster of an arm has none, and gets the outcome's standard deviation.
        """
        result, inverses = torch.zeros_like(rows.outcome), self._inverses

        def of_tile(own_rows: tuple[int, Tensor]) -> None:
            arm, index = own_rows
            centered, precision = rows.features[index].sub_(self.problem.center[arm]), rows.precision[index]
            residual = rows.outcome[index] - self.level[arm] - centered @ self.slopes[arm]
            solved, total = self._times_inverse(centered, inverses[arm]), self.problem.precision[arm]
            if rows.clusters is None:
                alone = self.moments.counts[arm] == 1
                residual /= (1 - precision * (1 / total + torch.linalg.vecdot(solved, centered))).clamp(min=1e-6)
            else:
                clusters = rows.clusters[index]
                alone = (self.moments.counts[arm] == len(index)) & (clusters == clusters[0]).all()
                used = solved.any(0)
                left, right = pad(solved[:, used], (1, 0), value=1 / float(total)), centered[:, used]
                right = pad(right, (1, 0), value=1.0) * precision[:, None]
                residual = without_own_cluster(residual, left, right, clusters)
            result[index] = torch.where(alone, self.moments.variance.sqrt(), residual)

        # A cluster's rows must be taken together.
        size = max(1, _TILE_VALUES // max(1, rows.features.shape[1])) if rows.clusters is None else len(result)
        tiles = [(arm, part) for arm, index in rows.arms(len(self.level)) for part in index.split(size)]
        list(mapped(of_tile, tiles, result.device))
        return result

    def _times_inverse(self, centered: Tensor, inverses: Tensor) -> Tensor:
        """Centred features (n, R) times an arm's averaged (S_t + γ)⁻¹, from each kernel's part of it."""
        first, result = self.grid.shared, torch.zeros_like(centered)
        (shared, *blocks), (total, *parts) = (each.split([first, *self.grid.blocks], -1) for each in (centered, result))
        total.addmm_(shared, inverses[:, :first, :first].sum(0))
        for block, part, inverse in zip(blocks, parts, inverses, strict=True):
            if inverse.any():
                own = slice(first, first + block.shape[1])
                total.addmm_(block, inverse[own, :first])
                part.addmm_(shared, inverse[:first, own]).addmm_(block, inverse[own, own])
        return result
