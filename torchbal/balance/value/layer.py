"""The whole estimator as a differentiable layer."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn

from torchbal._internal.checks import check_counts, check_positive
from torchbal._internal.linalg import safe_sqrt
from torchbal._internal.regression import cluster_sums, standardize
from torchbal.balance.features import batched_features
from torchbal.balance.inputs import check_draws, check_module, check_shape
from torchbal.balance.kernels import RBF
from torchbal.balance.sums import PolicyMoments
from torchbal.balance.transforms import call_plain, transformed
from torchbal.balance.value import pilot, steps
from torchbal.balance.value.inputs import check_log, check_shares
from torchbal.balance.value.records import FeatureRows, KernelTuning

_TUNING = KernelTuning()


@dataclass(frozen=True)
class PolicyValue:
    """A policy's estimated value. Every field is differentiable.

    Attributes:
        weights: W, (..., n).
        value, stderr: mean(W·Y), and the root of var(mean influence) + bias², which takes the draws' model as known.
        influence: Each row's, (..., n), with the mean 0.
        bias: The root of the expected squared bias from the imbalance that is left. It is 0 under a given layer.
        shares: Of the settings in each arm, (..., m, kernels, linear variances, gammas).
    """

    weights: Tensor
    value: Tensor
    stderr: Tensor
    influence: Tensor
    bias: Tensor
    shares: Tensor


class PolicyValueLayer(nn.Module):
    """Estimates a policy's value and its standard error from posterior draws, as `PolicyEvaluator` does from a table.

    It standardizes the draws, and averages the weights of `KernelBalanceLayer` over kernels and values of γ in each
    arm, as `KernelClass` describes. Each member of a batch is tuned by itself. Gradients reach the draws, their log
    weights, the outcomes, the policy, the sampling weights and the parameters of a given kernel or layer.

    Args:
        balance: A layer whose weights are used as they stand, such as `KernelBalanceLayer(constraint="simplex")`. It
            gets the draws unchanged. The tuned regression then serves only the standard error and sampling weights.
        kernel: A kernel of the standardized draws, in place of the default ones.
        gamma: A fixed γ. None averages over 1e-5 to 1e3.
        unequal_noise: Whether rows with noisier outcomes pay more for their weight.
        max_rank: The most landmarks per kernel.

    Example:
        >>> z, treatment = torch.randn(4, 200, 8, 1), torch.arange(200) % 2  # 4 logs of 200 rows, 8 draws each
        >>> outcome = z.mean((-2, -1)) + treatment
        >>> effect = PolicyValueLayer()(z, treatment, outcome, torch.tensor([-1.0, 1.0]).expand(200, 2))
        >>> effect.value.round(decimals=1)
        tensor([1., 1., 1., 1.])
    """

    def __init__(
        self,
        balance: nn.Module | None = None,
        *,
        kernel: nn.Module | None = None,
        gamma: float | None = None,
        unequal_noise: bool = True,
        max_rank: int = pilot.MAX_RANK,
    ) -> None:
        super().__init__()
        check_module(balance=balance, kernel=kernel)
        check_positive(gamma=1 if gamma is None else gamma)
        check_counts(1, 4096, max_rank=max_rank)
        self.balance, self.kernel, self.gamma = balance, kernel, gamma
        self.unequal_noise, self.max_rank = unequal_noise, max_rank

    def forward(
        self,
        z: Tensor,
        treatment: Tensor,
        outcome: Tensor,
        policy: Tensor,
        log_weights: Tensor | None = None,
        sampling_weights: Tensor | None = None,
        clusters: Tensor | None = None,
        shares: Tensor | None = None,
        features: Tensor | None = None,
    ) -> PolicyValue:
        """Estimate the value in float64, and return it with the type and device of z. Batch dimensions broadcast.

        Args:
            z: Posterior draws (..., n, B, p). Append any covariates as further dimensions.
            treatment, outcome: The logged arms in 0..m-1 and their outcomes, each (..., n).
            policy: Probabilities (..., n, m), or a difference of two. Leading dimensions of its own share one fit.
            log_weights: Unnormalized log importance weights of the draws, (..., n, B).
            sampling_weights, clusters: Each (..., n): weights on any scale, and codes that dependent rows share.
            shares: Those of an earlier result, to hold fixed in place of the marginal likelihood's.
            features: Mean features (..., k, n, r) of your own, padded with zeros, in place of those of the k kernels.
        """
        if transformed():
            inputs = z, treatment, outcome, policy, log_weights, sampling_weights, clusters, shares, features
            ranks = 3, 1, 1, 2, 2, 1, 1, 4, 3
            return call_plain(partial(PolicyValueLayer.forward, self), self, list(zip(inputs, ranks, strict=True)), 1)
        return self._estimate(z, treatment, outcome, policy, log_weights, sampling_weights, clusters, shares, features)[
            0
        ]

    @torch.no_grad()
    def _with_draw_slopes(
        self,
        z: Tensor,
        treatment: Tensor,
        outcome: Tensor,
        policy: Tensor,
        log_weights: Tensor,
        sampling_weights: Tensor | None = None,
        clusters: Tensor | None = None,
    ) -> tuple[PolicyValue, Tensor]:
        """The estimate without a graph, and its value's gradient (..., n, B) in the log weights, at a fixed tuning."""
        inputs = z, treatment, outcome, policy, log_weights, sampling_weights, clusters
        found, slopes = self._estimate(*inputs, None, None, with_slopes=True)
        return found, slopes[0]

    def _estimate(
        self,
        z: Tensor,
        treatment: Tensor,
        outcome: Tensor,
        policy: Tensor,
        log_weights: Tensor | None,
        sampling_weights: Tensor | None,
        clusters: Tensor | None,
        shares: Tensor | None,
        features: Tensor | None,
        with_slopes: bool = False,
    ) -> tuple[PolicyValue, list[Tensor]]:
        z, log_weights = check_draws(z, log_weights)
        checked = check_log(z, treatment, outcome, policy, sampling_weights, clusters)
        treatment, outcome, policy, row_weights, clusters = checked
        shape, arms, plain = outcome.shape, policy.shape[-1], sampling_weights is None
        logs = (torch.zeros_like(z[..., 0]) if log_weights is None else log_weights).double().expand(*shape, -1)
        mass, draws = logs.softmax(-1), z.double().expand(*shape, -1, -1)
        draws = standardize(draws.flatten(-3, -2), (mass * row_weights[..., None]).flatten(-2))[0].view(draws.shape)
        outcome, origin, unit = standardize(outcome[..., None], row_weights)
        outcome, means = outcome[..., 0] * (row_weights > 0), (mass[..., None, :] @ draws)[..., 0, :]
        rows = FeatureRows(means, treatment, outcome, row_weights, row_weights, clusters)
        evidence = row_weights / pilot.design_effect(rows, arms, _TUNING)[..., None]
        rows = replace(rows, precision=evidence, evidence=evidence)
        if features is None:
            with torch.set_grad_enabled(with_slopes or torch.is_grad_enabled()):
                logs = logs.clone().requires_grad_() if with_slopes else logs
                blocks = self._mean_features(draws, logs, rows, arms)
        else:
            blocks = list(check_shape("features", features, shape[:-1], (-1, shape[-1], -1)).unbind(-3))
        rows, ridge = self._regression(rows, blocks, arms, shares)
        fitted = rows.features @ ridge.slopes.mT + ridge.intercepts[..., None, :]
        fitted, residuals = origin[..., None] + unit[..., None] * fitted, unit * steps.held_out_residuals(ridge, rows)

        def estimate(wanted: Tensor) -> tuple[Tensor, ...]:
            if self.balance is None:
                target, totals = PolicyMoments.of(rows.features, wanted), wanted.sum(-1)
                solution = steps.balancing_weights(ridge, target)
                weights = solution(rows.features, treatment, rows.precision)
                squares = ridge.settings.sum_by_arm(steps.bias_terms(ridge, target).square()).sum((-2, -1))
                bias = unit[..., 0] * safe_sqrt(squares) / shape[-1]
            else:
                weights = self.balance(z.double(), treatment, wanted, log_weights)
                weights = totals = weights if plain else steps.with_sampling_weights(ridge, rows, weights)
                bias = torch.zeros_like(weights[..., 0])
            baseline = row_weights * (wanted * fitted).sum(-1).mean(-1, keepdim=True)
            influence = steps.row_influence(wanted, fitted, baseline, weights, residuals)
            both = torch.stack([influence, torch.ones_like(influence)], -1)
            sums = (influence,) if clusters is None else cluster_sums(both, clusters).unbind(-1)
            stderr = safe_sqrt(steps.error_terms(*sums).square().sum(-1) + bias.square())
            value = (origin * totals + unit * weights * outcome).mean(-1)
            results = weights, value, stderr, influence - influence.mean(-1, keepdim=True), bias
            if not with_slopes:
                return results
            logged = torch.nn.functional.one_hot(treatment, arms).to(wanted)
            errors = rows.precision * (origin + unit * outcome - (fitted * logged).sum(-1))
            through_imbalance = unit[..., None] * (wanted - logged * weights[..., None]) @ ridge.slopes
            slopes = (through_imbalance + logged * errors[..., None] @ solution.directions) / shape[-1]
            linear, *parts = slopes.split([means.shape[-1], *ridge.grid.blocks], -1)
            direct = mass * ((draws - means[..., None, :]) @ linear[..., None])[..., 0]
            return *results, direct + torch.autograd.grad(blocks, logs, parts, retain_graph=True)[0]

        wanted = policy * row_weights[..., None]
        found = map(torch.stack, zip(*map(estimate, wanted.reshape(-1, *shape, arms)), strict=True))
        parts = [each.reshape(wanted.shape[: -len(shape) - 1] + each.shape[1:]).to(z.dtype) for each in found]
        return PolicyValue(*[*parts[:5], ridge.shares.to(z.dtype)]), parts[5:]

    def _mean_features(self, draws: Tensor, log_weights: Tensor, means: FeatureRows, arms: int) -> list[Tensor]:
        """Φ_i = E φ(Z_i) over a row's draws, for each kernel k(z, z′) ≈ φ(z)′φ(z′)."""
        kernels = pilot.standard_kernels(draws.shape[-1], pilot.LENGTHSCALES, _TUNING.degree)
        pairs = [(kernel, draws) for kernel in (kernels if self.kernel is None else [self.kernel])]
        if self.kernel is None and draws.shape[-1] > 1:
            stretched = draws * pilot.relevance(means, arms, _TUNING).sqrt()[..., None, None, :]
            pairs += [(RBF(scale), stretched) for scale in pilot.LENGTHSCALES[:2]]
        return [batched_features(*pair, log_weights, _TUNING.landmark_tolerance, self.max_rank) for pair in pairs]

    def _regression(
        self, means: FeatureRows, blocks: list[Tensor], arms: int, shares: Tensor | None
    ) -> tuple[FeatureRows, steps.RidgeFit]:
        """The rows with all features and their precisions, which a first regression finds, and the final regression."""
        grid = pilot.settings_grid(means, [block.shape[-1] for block in blocks], self.gamma, _TUNING)
        shares = None if shares is None else check_shares(shares, means.outcome.shape[:-1], arms, grid)
        rows = replace(means, features=torch.cat([means.features, *blocks], -1))
        if self.unequal_noise:
            first = steps.RidgeFit(steps.arm_moments(rows, arms, grid), grid, _TUNING)
            slopes = pilot.noise_slopes(rows, means.features, steps.held_out_residuals(first, rows), arms, _TUNING)
            quietness = pilot.quietness(slopes, means.features, rows.treatment, _TUNING)
            rows = replace(rows, precision=rows.evidence * quietness.where(~pilot.has_point_mass(rows)[..., None], 1))
        return rows, steps.RidgeFit(steps.arm_moments(rows, arms, grid), grid, _TUNING, shares)
