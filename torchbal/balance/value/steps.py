"""The estimator, one function per step. `PolicyValueLayer` and `PolicyEvaluator` both call them, in this order:

    mean features -> arm_moments -> setting_shares -> balancing_weights -> row_influence -> error_terms

Row i has the mean features Φ_i, the precision u_i and the outcome Y_i. Moments are sums, so a long log adds them up
over its chunks. `RidgeFit` holds what follows from them before a policy is named.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchbal._internal.cores import mapped
from torchbal._internal.linalg import between_identities, constant, safe_sqrt
from torchbal._internal.regression import WeightedRegression, times, without_own_cluster
from torchbal._internal.status import fixed_shapes, refuse
from torchbal.balance.blocks import scaled_systems, times_blocks, write_block_products
from torchbal.balance.layer import KernelBalanceLayer
from torchbal.balance.solvers.systems import ArmSystem
from torchbal.balance.sums import KernelSettings, LinearWeights, Moments, PolicyMoments, Settings
from torchbal.balance.value.records import FeatureRows, KernelTuning, SettingsGrid

_NEGLIGIBLE = 1e-9
_VALUES_AT_ONCE, _TILE_VALUES = 2**21, 2**19


def arm_moments(rows: FeatureRows, arms: int, grid: SettingsGrid, mixing: Tensor | None = None) -> Moments:
    """Σ u v v′ over the rows of each arm, for v = (1, Y, Φ) and the features Φ of each kernel.

    With a `mixing` matrix (..., q, R), the features are the rows' own q times that, which is less work for each row.
    """
    mixing = None if mixing is None else between_identities(mixing, 2, 0)
    widths, batch = [2 + grid.shared, *grid.blocks], rows.outcome.shape[:-1]
    weighted = rows.features.new_zeros(*batch, arms, len(grid.blocks), *[widths[0] + max(grid.blocks)] * 2)
    plain = rows.features.new_zeros(*batch, arms, sum(widths) + 2)

    def add_arm(place: tuple[int, Tensor]) -> None:
        arm, inside = place[0], rows.of_arm(*place)
        outcome = inside.outcome[..., None]
        values = torch.cat([torch.ones_like(outcome), outcome, inside.features], -1)
        totals, count = times(values.mT, inside.evidence), (inside.evidence > 0).sum(-1, keepdim=True)
        totals = totals if mixing is None else times(mixing.mT, totals)
        squares = times(outcome.square().mT, inside.evidence)
        plain[..., arm, :] = torch.cat([totals[..., :1], totals[..., 2:], totals[..., 1:2], squares, count], -1)
        write_block_products(
            values * safe_sqrt(inside.precision)[..., None], widths, weighted[..., arm, :, :, :], mixing
        )

    list(mapped(add_arm, list(rows.arms(arms)), rows.features.device))
    return Moments(weighted, plain[..., :-2], plain[..., -2], plain[..., -1])


def setting_shares(
    systems: Sequence[ArmSystem], products: Sequence[Tensor], facts: Tensor, grid: SettingsGrid, tuning: KernelTuning
) -> tuple[Tensor, Tensor]:
    """Each setting's share in its arm, and its noise variance σ², as (arms, kernels, linear variances, gammas).

    It is proportional to a power of the marginal likelihood σ⁻ⁿ·|I + S/γ|^(−1/2), where nσ² = Σ u Y² − b′(S + γ)⁻¹b
    for each kernel's systems S = Σ u ΦΦ′ and products b = Σ u ΦY, all centred. `facts` has each arm's Σ u Y², its count
    n, and the variance and kurtosis of all outcomes.
    """
    gammas, shape = constant(grid.gammas, facts), (len(facts), len(grid.linear_variances), -1)
    squares, counts, variance, kurtosis = facts.T[..., None, None, None]
    counts, prior = counts.clamp(min=1), tuning.prior_noise * variance
    explained = [system.quadratic(own, gammas).view(shape) for system, own in zip(systems, products, strict=True)]
    noises = ((squares - torch.stack(explained, 1)).clamp(min=0) + prior) / counts
    determinants = torch.stack([system.log_determinants(gammas).view(shape) for system in systems], 1)
    deviance = counts * noises.clamp(min=1e-300).log() + determinants
    if tuning.most_signal is not None and len(gammas) > 1:
        # A smooth kernel fits a jump ever better as its variance σ²/γ grows, and swings ever wider where rows are few.
        too_wild = noises / gammas > tuning.most_signal * kurtosis * (squares.clamp(min=0) + prior) / counts
        deviance = deviance.masked_fill(too_wild, torch.inf)
    shares = (-0.5 * tuning.likelihood_power * deviance).flatten(1).softmax(1).view_as(noises)
    if tuning.mean_penalty is None or len(gammas) == 1 or not grid.linear:
        return shares, noises
    # A setting that would leave the means out of balance gives its share to the next linear variance that does not.
    variances = constant(grid.linear_variances, shares)[:, None] + tuning.kernel_slope_variance / grid.linear
    too_weak = gammas * grid.gamma_share / variances > tuning.mean_penalty + grid.linear * grid.gamma_share
    places = torch.arange(len(variances), device=shares.device)[:, None]
    moved = places.maximum(too_weak.sum(0)).clamp(max=len(variances) - 1)
    return (shares[:, :, None] * (moved == places[..., None])).sum(3), noises


class RidgeFit:
    """Kernel ridge regression of the outcome in each arm, averaged over the settings by their shares or by given ones.

    It is the dual of the balancing problem, and the outcome model of the standard error.

    Attributes:
        precision, center, level: U_t = Σ u (..., m), and the weighted means of Φ (..., m, R) and of Y (..., m).
        slopes: (..., m, R), the average of (S + γ)⁻¹b.
        shares, noises: Of `setting_shares`, (..., m, kernels, linear variances, gammas).
    """

    def __init__(
        self, moments: Moments, grid: SettingsGrid, tuning: KernelTuning, shares: Tensor | None = None
    ) -> None:
        sums, self.moments, self.grid = moments.weighted, moments, grid
        message = "The sums over the rows overflowed. Look for extreme outcomes, proxies or covariates."
        refuse(~sums.diagonal(dim1=-2, dim2=-1).isfinite(), message, of_solver=True)
        self.precision = torch.where(sums[..., 0, 0, 0] > 0, sums[..., 0, 0, 0], 1)
        means, first = sums[..., 0, 1:] / self.precision[..., None, None], 1 + grid.shared
        blocks = (means[..., kernel, first : first + rank] for kernel, rank in enumerate(grid.blocks))
        self.level, self.center = means[..., 0, 0], torch.cat([means[..., 0, 1:first], *blocks], -1)
        self.shares, self.noises, kernels = self._weigh_settings(means, tuning, shares)
        self.settings = Settings(self.level.shape, [grid.shared, *grid.blocks], kernels)
        self.gammas = constant(grid.gammas, sums) * grid.gamma_share
        self._inverses: list[Tensor] = []
        self._slopes = self.setting_slopes()
        self.slopes = self.settings.to_arms(self._slopes)

    def _weigh_settings(
        self, means: Tensor, tuning: KernelTuning, given: Tensor | None
    ) -> tuple[Tensor, Tensor, list[KernelSettings]]:
        """All settings of many arms could take a gigabyte, so each group of arms drops those that have no share."""
        moments, scales, kurtosis = self.moments, self.grid.scales(means), self.grid.kurtosis
        kurtosis = (kurtosis if isinstance(kurtosis, Tensor) else constant(kurtosis, means))[..., None]
        facts = torch.stack(torch.broadcast_tensors(moments.effective, moments.variance[..., None], kurtosis), -1)
        sums, means, facts = moments.weighted.flatten(0, -4), means.flatten(0, -3), facts.flatten(0, -2)
        facts = torch.cat([sums[:, 0, 1:2, 1] - sums[:, 0, 1:2, 0] * means[:, 0, :1], facts], 1)
        step = len(sums) if fixed_shapes() else max(1, _VALUES_AT_ONCE // (sums[0].numel() * len(scales)))
        ranks, parts = [self.grid.shared + rank for rank in self.grid.blocks], []
        kernels: list[list[KernelSettings]] = [[] for _ in ranks]
        for start in range(0, len(sums), step):
            arms = slice(start, start + step)
            systems, products = scaled_systems(sums[arms], means[arms], scales, ranks)
            shares, noises = setting_shares(systems, products, facts[arms], self.grid, tuning)
            parts.append((shares := shares if given is None else given.flatten(0, -4)[arms], noises))
            for kernel, found in enumerate(kernels):
                own = scales, products[kernel], shares[:, kernel], noises[:, kernel], systems[kernel]
                found.append(KernelSettings.of(start, *own).without_negligible(_NEGLIGIBLE))
        shares, noises = (torch.cat(each).unflatten(0, self.level.shape) for each in zip(*parts, strict=True))
        return shares, noises, [KernelSettings.joined(found) for found in kernels]

    def setting_slopes(self, gamma_factor: float = 1.0) -> list[Tensor]:
        """For each kernel, (settings, gammas, r): (S + γ)⁻¹b."""
        return [each.system.solve(each.products, gamma_factor * self.gammas) for each in self.settings.kernels]

    def gaps(self, target: PolicyMoments) -> Tensor:
        """d_t = Σ_i π_t(i) (Φ_i − Φ̄_t), (..., m, R): how far each arm's rows are from the policy's population."""
        return target.features - target.mass[..., None] * self.center

    @property
    def intercepts(self) -> Tensor:
        """(..., m): the fitted outcome is the arm's intercept plus Φ′·slopes."""
        return self.level - (self.center * self.slopes).sum(-1)

    def inverses(self) -> list[Tensor]:
        """Those of the `settings`, computed once."""
        self._inverses = self._inverses or self.settings.inverses(self.gammas)
        return self._inverses

    def times_inverse(self, centered: Tensor, arm: int) -> Tensor:
        """Centred features (..., n, R) times an arm's average of (S + γ)⁻¹."""
        return times_blocks(centered, [each[..., arm, :, :] for each in self.inverses()], self.settings.widths)


def balancing_weights(ridge: RidgeFit, target: PolicyMoments) -> LinearWeights:
    """W_i = u_i (Π_t / U_t + (Φ_i − Φ̄_t)′ x_t) in arm t, where Π_t = Σ_i π_t(i) and x_t averages (S + γ)⁻¹ d_t.

    For one setting this solves the QP of the paper's Algorithm 1, with each arm's weights held to the sum Π_t.
    """
    settings, layer = ridge.settings, KernelBalanceLayer(gamma=ridge.gammas[:, None, None], constraint="arm_sums")
    pairs = zip(settings.kernels, settings.from_arms(ridge.gaps(target)), strict=True)
    # A setting whose share is lost in rounding is not worth a solve, or a failure.
    solved = [
        layer.solve_moments(each.system, gaps[:, None] * (each.shares[..., None] > 1e-16)) for each, gaps in pairs
    ]
    directions = settings.to_arms(solved)
    return LinearWeights(directions, target.mass / ridge.precision - (ridge.center * directions).sum(-1))


def with_sampling_weights(ridge: RidgeFit, rows: FeatureRows, weights: Tensor) -> Tensor:
    """W·s/ŝ − V, for weights W that were found without the sampling weights s, which may depend on the outcome.

    log ŝ is linear in the arm and the posterior means. V has the `balancing_weights` of the change, so balance is kept.
    """
    arms, counted = one_hot(rows.treatment, ridge.level.shape[-1]).to(weights), rows.evidence > 0
    fit = WeightedRegression(torch.cat([arms, rows.features[..., : ridge.grid.linear]], -1), counted, rtol=1e-10)
    change = weights * (fit.residuals(rows.evidence.where(counted, 1).log()).exp() * counted - 1)
    undone = balancing_weights(ridge, PolicyMoments.of(rows.features, arms * change[..., None]))
    return weights + change - undone(rows.features, rows.treatment, rows.precision)


def held_out_residuals(ridge: RidgeFit, rows: FeatureRows, mixing: Tensor | None = None) -> Tensor:
    """r_i = (Y_i − ν_i) / (1 − H_ii) for the fit ν and the hat matrix H, or the same for a whole cluster left out.

    It is 0 without evidence. The only row or cluster of an arm has none, and gets the outcome's standard deviation.
    """

    def of_tile(place: tuple[int, Tensor]) -> Tensor:
        arm, inside = place[0], rows.of_arm(*place)
        center, slopes, counted = ridge.center[..., arm, None, :], ridge.slopes[..., arm, :], inside.evidence > 0
        if mixing is None:
            solved = ridge.times_inverse(centered := inside.features - center, arm)
        else:  # The centred features are (1, those of the rows) times one small matrix.
            centered, turn = pad(inside.features, (1, 0), value=1.0), torch.cat([-center, mixing], -2)
            solved, slopes = centered @ (ridge.times_inverse(turn, arm) @ turn.mT), times(turn, slopes)
        residuals = inside.outcome - ridge.level[..., arm, None] - times(centered, slopes)
        of_mean = 1 / ridge.precision[..., arm, None]
        if inside.clusters is None:
            together = torch.ones_like(counted)
            leverages = inside.precision * (of_mean + torch.linalg.vecdot(solved, centered))
            residuals = residuals / (1 - leverages).clamp(min=1e-6)
        else:
            together = (counted & (inside.clusters == inside.clusters[..., :1])).sum(-1, keepdim=True)
            used = slice(None) if fixed_shapes() else solved.flatten(0, -2).any(0)
            left = torch.cat([of_mean.expand_as(residuals)[..., None], solved[..., used]], -1)
            right = pad(centered[..., used], (1, 0), value=1.0) * inside.precision[..., None]
            residuals = without_own_cluster(residuals, left, right, inside.clusters)
        alone = ridge.moments.counts[..., arm, None] == together
        return torch.where(alone, safe_sqrt(ridge.moments.variance)[..., None], residuals) * counted

    # A cluster's rows must be taken together.
    whole = rows.clusters is not None or fixed_shapes()
    size = rows.outcome.shape[-1] if whole else max(1, _TILE_VALUES // max(1, rows.features.shape[-1]))
    tiles = [(arm, part) for arm, index in rows.arms(ridge.level.shape[-1]) for part in index.split(size, -1)]
    result, _ = rows.outcome.new_zeros(rows.outcome.numel()), ridge.inverses()
    for (_, index), residuals in zip(tiles, mapped(of_tile, tiles, result.device), strict=True):
        result.index_put_((index.flatten(),), residuals.flatten(), accumulate=True)
    return result.view_as(rows.outcome)


def row_influence(wanted: Tensor, fitted: Tensor, baseline: Tensor, weights: Tensor, residuals: Tensor) -> Tensor:
    """ψ_i = Σ_t π_t(i) ν_t(i) − baseline_i + W_i r_i, with π times the sampling weight as what is `wanted` of a row.

    The baseline is the mean of the first term, times the row's sampling weight.
    """
    return torch.linalg.vecdot(wanted, fitted) - baseline + weights * residuals


def error_terms(totals: Tensor, sizes: Tensor | None = None) -> Tensor:
    """Terms whose squares add up to the variance of the mean influence: (ψ_i − ψ̄) / n for independent rows.

    For C clusters, `totals` has their sums of ψ and `sizes` their rows, and the terms gain the factor √(C / (C − 1)).
    """
    if sizes is None:
        return (totals - totals.mean(-1, keepdim=True)) / totals.shape[-1]
    rows, count = sizes.sum(-1, keepdim=True), sizes.sign().sum(-1, keepdim=True)
    return (totals - totals.sum(-1, keepdim=True) * sizes / rows) / rows * (count / (count - 1).clamp(min=1)).sqrt()


def bias_terms(ridge: RidgeFit, target: PolicyMoments) -> Tensor:
    """Terms, linear in the policy, whose squares add up to the expected squared bias of Σ W_i Y_i in one log."""
    return torch.cat([terms.flatten() for terms in setting_biases(ridge, target)])


def setting_biases(ridge: RidgeFit, target: PolicyMoments) -> list[Tensor]:
    """The `bias_terms` (settings, k) of each kernel.

    A setting leaves the imbalance γ(S + γ)⁻¹d, whose slopes have the prior variance σ²/γ. The rest is the settings'
    disagreement, in which those that were dropped count as estimating zero.
    """
    settings, gaps, terms = ridge.settings, ridge.gaps(target), []
    dropped = 1 - settings.total_by_arm([each.shares.sum(-1) for each in settings.kernels]).view(-1, 1)
    means = (gaps * ridge.slopes).sum(-1).view(-1, 1)
    for each, own_gaps, slopes in zip(settings.kernels, settings.from_arms(gaps), ridge._slopes, strict=True):
        rotated, mean = each.system.rotated(own_gaps), means[each.arms]
        variances = (each.shares * each.noises * ridge.grid.gamma_share * ridge.gammas)[:, None]
        imbalance = safe_sqrt(variances @ each.system.solve_rotated(rotated, ridge.gammas).square()) * rotated.sign()
        disagreement = safe_sqrt(each.shares) * (times(slopes, own_gaps) - mean)
        rest = safe_sqrt(dropped[each.arms] * each.shares.sum(-1, keepdim=True)) * mean
        terms.append(torch.cat([imbalance[:, 0], disagreement, rest], -1))
    return terms
