"""The estimator, one function per step. `PolicyValueLayer` and `PolicyEvaluator` both call them, in this order:

    mean features -> arm_moments -> setting_shares -> balancing_weights -> row_influence -> error_terms

Row i has the mean features Φ_i, the precision u_i and the outcome Y_i. Moments are sums, so a long log adds them up
over its chunks. `RidgeFit` holds what follows from them before a policy is named.
"""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchbal._internal.cores import mapped
from torchbal._internal.linalg import safe_sqrt
from torchbal._internal.regression import WeightedRegression, times, without_own_cluster
from torchbal.balance.layer import KernelBalanceLayer
from torchbal.balance.solvers.systems import ArmSystem
from torchbal.balance.sums import LinearWeights, PolicyMoments, Settings, times_blocks
from torchbal.balance.value.records import FeatureRows, KernelTuning, Moments, SettingsGrid
from torchbal.errors import SolverError

_NEGLIGIBLE = 1e-9
_VALUES_AT_ONCE, _TILE_VALUES = 2**21, 2**19


def arm_moments(rows: FeatureRows, arms: int, grid: SettingsGrid) -> Moments:
    """Σ u v v′ over the rows of each arm, for v = (1, Y, Φ) and the features Φ of each kernel."""
    first, batch = 2 + grid.shared, rows.outcome.shape[:-1]
    weighted = rows.features.new_zeros(*batch, arms, len(grid.blocks), *[first + max(grid.blocks)] * 2)
    plain = rows.features.new_zeros(*batch, arms, rows.features.shape[-1] + 4)

    def add_arm(place: tuple[int, Tensor]) -> None:
        arm, inside = place[0], rows.of_arm(*place)
        outcome = inside.outcome[..., None]
        values = torch.cat([torch.ones_like(outcome), outcome, inside.features], -1)
        totals, count = times(values.mT, inside.evidence), (inside.evidence > 0).sum(-1, keepdim=True)
        squares = times(outcome.square().mT, inside.evidence)
        plain[..., arm, :] = torch.cat([totals[..., :1], totals[..., 2:], totals[..., 1:2], squares, count], -1)
        shared, *blocks = (values * safe_sqrt(inside.precision)[..., None]).split([first, *grid.blocks], -1)
        weighted[..., arm, :, :first, :first] = (shared.mT @ shared)[..., None, :, :]
        for kernel, block in enumerate(blocks):
            span, cross = slice(first, first + block.shape[-1]), block.mT @ shared
            weighted[..., arm, kernel, span, span] = block.mT @ block
            weighted[..., arm, kernel, span, :first], weighted[..., arm, kernel, :first, span] = cross, cross.mT

    list(mapped(add_arm, list(rows.arms(arms)), rows.features.device))
    return Moments(weighted, plain[..., :-2], plain[..., -2], plain[..., -1])


def setting_shares(
    system: ArmSystem, products: Tensor, facts: Tensor, grid: SettingsGrid, tuning: KernelTuning
) -> tuple[Tensor, Tensor]:
    """Each setting's share in its arm, and its noise variance σ², as (arms, kernels, linear variances, gammas).

    It is proportional to a power of the marginal likelihood σ⁻ⁿ·|I + S/γ|^(−1/2), where nσ² = Σ u Y² − b′(S + γ)⁻¹b
    for the `system` S = Σ u ΦΦ′ and the `products` b = Σ u ΦY, all centred. `facts` has each arm's Σ u Y², its count n,
    and the variance and kurtosis of all outcomes.
    """
    gammas, shape = products.new_tensor(grid.gammas), (len(facts), len(grid.blocks), -1, len(grid.gammas))
    squares, counts, variance, kurtosis = facts.T[..., None, None, None]
    rotated, counts, prior = system.rotated(products), counts.clamp(min=1), tuning.prior_noise * variance
    explained = (system.solve_rotated(rotated, gammas) * rotated).sum(-1).view(shape)
    noises = ((squares - explained).clamp(min=0) + prior) / counts
    deviance = counts * noises.clamp(min=1e-300).log() + system.log_determinants(gammas).view(shape)
    if tuning.most_signal is not None and len(gammas) > 1:
        # A smooth kernel fits a jump ever better as its variance σ²/γ grows, and swings ever wider where rows are few.
        too_wild = noises / gammas > tuning.most_signal * kurtosis * (squares.clamp(min=0) + prior) / counts
        deviance = deviance.masked_fill(too_wild, torch.inf)
    shares = (-0.5 * tuning.likelihood_power * deviance).flatten(1).softmax(1).view_as(noises)
    if tuning.mean_penalty is None or len(gammas) == 1 or not grid.linear:
        return shares, noises
    # A setting that would leave the means out of balance gives its share to the next linear variance that does not.
    variances = shares.new_tensor(grid.linear_variances)[:, None] + tuning.kernel_slope_variance / grid.linear
    too_weak = gammas * grid.gamma_share / variances > tuning.mean_penalty + grid.linear * grid.gamma_share
    moved = torch.arange(len(variances), device=shares.device)[:, None].maximum(too_weak.sum(0))
    moved = moved.clamp(max=len(variances) - 1).expand_as(shares)
    return torch.zeros_like(shares).scatter_add(2, moved, shares), noises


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
        if not (sums := moments.weighted).isfinite().all():
            raise SolverError("The sums over the rows overflowed. Look for extreme outcomes, proxies or covariates.")
        self.moments, self.grid = moments, grid
        self.precision = torch.where(sums[..., 0, 0, 0] > 0, sums[..., 0, 0, 0], 1)
        means, first = sums[..., 0, 1:] / self.precision[..., None, None], 1 + grid.shared
        blocks = (means[..., kernel, first : first + rank] for kernel, rank in enumerate(grid.blocks))
        self.level, self.center = means[..., 0, 0], torch.cat([means[..., 0, 1:first], *blocks], -1)
        parts: list[tuple[Tensor, Tensor, Tensor]] = []
        most = sums.shape[:-2].numel() * len(grid.linear_variances)
        system = ArmSystem.joined(self._systems(means, tuning, shares, parts), most)
        shares, noises, self._products = map(torch.cat, zip(*parts, strict=True))
        self.shares, self.noises = (part.view(*self.level.shape, *part.shape[1:]) for part in (shares, noises))
        kept = shares.sum(-1) >= _NEGLIGIBLE
        (arms, kernels, variances), self._noises = kept.nonzero().T, noises[kept]
        columns, scales = grid.columns(sums.device)[kernels], grid.scales(sums)[variances]
        self.settings = Settings(self.center.shape, arms, kernels, columns, scales, system, shares[kept])
        self.gammas = sums.new_tensor(grid.gammas) * grid.gamma_share
        self.layer = KernelBalanceLayer(gamma=self.gammas[:, None, None], constraint="arm_sums")
        self._slopes = self.setting_slopes()
        self.slopes = self.settings.to_arms(self._slopes)

    def _systems(self, means: Tensor, tuning: KernelTuning, given: Tensor | None, parts: list) -> Iterator[ArmSystem]:
        """All settings of many arms could take a gigabyte, so each group of arms drops those that have no share."""
        moments, scales = self.moments, self.grid.scales(means)
        kurtosis = torch.as_tensor(self.grid.kurtosis, dtype=means.dtype, device=means.device)[..., None]
        facts = torch.stack(torch.broadcast_tensors(moments.effective, moments.variance[..., None], kurtosis), -1)
        sums, means, facts = moments.weighted.flatten(0, -4), means.flatten(0, -3), facts.flatten(0, -2)
        step = max(1, _VALUES_AT_ONCE // (sums[0].numel() * len(scales)))
        for arms in (slice(start, start + step) for start in range(0, len(sums), step)):
            scatter = (sums[arms, :, 1:, 1:] - sums[arms, :, 1:, :1] * means[arms, :, None])[:, :, None]
            system = ArmSystem((scales[:, :, None] * scatter[..., 1:, 1:]).mul_(scales[:, None]).flatten(0, 2))
            products = (scatter[..., 0, 1:] * scales).flatten(0, 2)
            known = torch.cat([scatter[:, 0, 0, 0, :1], facts[arms]], 1)
            shares, noises = setting_shares(system, products, known, self.grid, tuning)
            shares = shares if given is None else given.flatten(0, -4)[arms]
            kept = (shares.sum(-1) >= _NEGLIGIBLE).flatten().nonzero()[:, 0]
            parts.append((shares, noises, products[kept]))
            yield system.take(kept)

    def setting_slopes(self, gamma_factor: float = 1.0) -> Tensor:
        """(settings, gammas, r): (S + γ)⁻¹b."""
        system = self.settings.system
        return system.solve_rotated(system.rotated(self._products), gamma_factor * self.gammas) @ system.spectrum[1].mT

    def gaps(self, target: PolicyMoments) -> Tensor:
        """d_t = Σ_i π_t(i) (Φ_i − Φ̄_t), (..., m, R): how far each arm's rows are from the policy's population."""
        return target.features - target.mass[..., None] * self.center

    @property
    def intercepts(self) -> Tensor:
        """(..., m): the fitted outcome is the arm's intercept plus Φ′·slopes."""
        return self.level - (self.center * self.slopes).sum(-1)

    @cached_property
    def _inverses(self) -> Tensor:
        return self.settings.inverses(self.gammas, len(self.grid.blocks))

    def times_inverse(self, centered: Tensor, arm: int) -> Tensor:
        """Centred features (..., n, R) times an arm's average of (S + γ)⁻¹."""
        return times_blocks(centered, self._inverses[..., arm, :, :, :], [self.grid.shared, *self.grid.blocks])


def balancing_weights(ridge: RidgeFit, target: PolicyMoments) -> LinearWeights:
    """W_i = u_i (Π_t / U_t + (Φ_i − Φ̄_t)′ x_t) in arm t, where Π_t = Σ_i π_t(i) and x_t averages (S + γ)⁻¹ d_t.

    For one setting this solves the QP of the paper's Algorithm 1, with each arm's weights held to the sum Π_t.
    """
    settings = ridge.settings
    # A setting whose share is lost in rounding is not worth a solve, or a failure.
    gaps = settings.from_arms(ridge.gaps(target))[:, None] * (settings.shares[..., None] > 1e-16)
    directions = settings.to_arms(ridge.layer.solve_moments(settings.system, gaps))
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


def held_out_residuals(ridge: RidgeFit, rows: FeatureRows) -> Tensor:
    """r_i = (Y_i − ν_i) / (1 − H_ii) for the fit ν and the hat matrix H, or the same for a whole cluster left out.

    It is 0 without evidence. The only row or cluster of an arm has none, and gets the outcome's standard deviation.
    """

    def of_tile(place: tuple[int, Tensor]) -> Tensor:
        arm, inside = place[0], rows.of_arm(*place)
        centered, counted = inside.features - ridge.center[..., arm, None, :], inside.evidence > 0
        residuals = inside.outcome - ridge.level[..., arm, None] - times(centered, ridge.slopes[..., arm, :])
        solved, of_mean = ridge.times_inverse(centered, arm), 1 / ridge.precision[..., arm, None]
        if inside.clusters is None:
            together = torch.ones_like(counted)
            leverages = inside.precision * (of_mean + torch.linalg.vecdot(solved, centered))
            residuals = residuals / (1 - leverages).clamp(min=1e-6)
        else:
            together = (counted & (inside.clusters == inside.clusters[..., :1])).sum(-1, keepdim=True)
            used = solved.flatten(0, -2).any(0)
            left = torch.cat([of_mean.expand_as(residuals)[..., None], solved[..., used]], -1)
            right = pad(centered[..., used], (1, 0), value=1.0) * inside.precision[..., None]
            residuals = without_own_cluster(residuals, left, right, inside.clusters)
        alone = ridge.moments.counts[..., arm, None] == together
        return torch.where(alone, safe_sqrt(ridge.moments.variance)[..., None], residuals) * counted

    # A cluster's rows must be taken together.
    size = max(1, _TILE_VALUES // max(1, rows.features.shape[-1])) if rows.clusters is None else rows.outcome.shape[-1]
    tiles = [(arm, part) for arm, index in rows.arms(ridge.level.shape[-1]) for part in index.split(size, -1)]
    result = rows.outcome.new_zeros(rows.outcome.numel())
    for (_, index), residuals in zip(tiles, mapped(of_tile, tiles, result.device), strict=True):
        result.index_add_(0, index.flatten(), residuals.flatten())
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
    """(settings, k): terms, linear in the policy, whose squares add up to the expected squared bias of Σ W_i Y_i.

    A setting leaves the imbalance γ(S + γ)⁻¹d, whose slopes have the prior variance σ²/γ. The rest is the settings'
    disagreement, in which those that were dropped count as estimating zero.
    """
    settings, gaps = ridge.settings, ridge.gaps(target)
    setting_gaps, means = settings.from_arms(gaps), (gaps * ridge.slopes).sum(-1).flatten()[settings.arms, None]
    rotated = settings.system.rotated(setting_gaps)
    spreads = safe_sqrt(settings.shares * ridge._noises * ridge.grid.gamma_share * ridge.gammas)[..., None]
    imbalance = (spreads * settings.system.solve_rotated(rotated, ridge.gammas)).norm(dim=1) * rotated[:, 0].sign()
    disagreement = safe_sqrt(settings.shares) * (times(ridge._slopes, setting_gaps) - means)
    kept = settings.shares.sum(-1, keepdim=True)
    dropped = 1 - settings.sum_by_arm(kept).flatten()[settings.arms, None]
    return torch.cat([imbalance, disagreement, safe_sqrt(dropped * kept) * means], -1)
