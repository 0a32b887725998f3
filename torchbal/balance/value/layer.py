"""The whole estimator as a differentiable layer."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from torchbal._internal.checks import check_counts, check_positive
from torchbal._internal.linalg import safe_sqrt
from torchbal._internal.regression import standardize, totals_and_sizes
from torchbal._internal.status import checked_at_end
from torchbal.balance.embeddings import in_tiles
from torchbal.balance.inputs import Log, check_log, check_module
from torchbal.balance.means import MeanFeatures, kernel_count, typical_values
from torchbal.balance.sums import PolicyMoments
from torchbal.balance.transforms import call_plain, transformed
from torchbal.balance.value import pilot, steps
from torchbal.balance.value.records import FeatureRows, KernelTuning
from torchbal.errors import DataError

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
        precision: The type of the default kernels' values at the draws. All sums over rows and solves are in float64.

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
        precision: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        check_module(balance=balance, kernel=kernel)
        check_positive(gamma=1 if gamma is None else gamma)
        check_counts(1, 4096, max_rank=max_rank)
        if precision not in (torch.float32, torch.float64):
            raise DataError(f"precision must be torch.float32 or torch.float64, not {precision!r}.")
        self.balance, self.kernel, self.gamma, self.precision = balance, kernel, gamma, precision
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
        inputs = z, treatment, outcome, policy, log_weights, sampling_weights, clusters, shares, features
        if transformed():
            ranks = 3, 1, 1, 2, 2, 1, 1, 4, 3
            return call_plain(partial(PolicyValueLayer.forward, self), self, list(zip(inputs, ranks, strict=True)), 1)
        estimate = self._estimate
        if torch.compiler.is_compiling() and (clusters is not None or (self.kernel is not None and features is None)):
            estimate = torch.compiler.disable(estimate)  # Their shapes depend on the data.
        return PolicyValue(*estimate(inputs, with_slopes=False))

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
        """The estimate without a graph, and its value's gradient (..., n, B) in the log weights, at a fixed tuning.

        Like the evaluator's, it comes from the averages of the regressions and of the weights over the settings.
        """
        inputs = z, treatment, outcome, policy, log_weights, sampling_weights, clusters, None, None
        if self.balance is not None:
            raise DataError("The gradient in closed form is that of the layer's own weights. Leave out `balance`.")
        *found, slopes = self._estimate(inputs, with_slopes=True)
        return PolicyValue(*found), slopes

    def _estimate(self, inputs: tuple, with_slopes: bool) -> list[Tensor]:
        """The fields of a `PolicyValue`, and perhaps the slopes."""
        z, plain = inputs[0], inputs[5] is None
        device = z.device if isinstance(z, Tensor) else torch.device("cpu")
        log = Log(*checked_at_end(lambda: check_log(inputs, self._settings), device))
        batch, own = log.outcome.shape[:-1], log.wanted.shape[: -log.outcome.ndim - 1]
        policies, given = log.wanted.reshape(-1, *log.wanted.shape[len(own) :]), None
        if self.balance is not None:
            given = torch.stack([self.balance(z.double(), log.treatment, each, inputs[4]) for each in policies], -2)
        work = partial(self._estimate_members, plain=plain, with_slopes=with_slopes)
        tensors = given, *log._replace(wanted=policies.movedim(0, -3))
        size = typical_values(z.shape[-3:], self.max_rank)
        shares, *found = checked_at_end(lambda: in_tiles(work, tensors, batch, size), device)
        found = [each.transpose(0, 1).reshape(own + batch + each.shape[2:]) for each in found]
        return [each.to(z.dtype) for each in (*found[:5], shares.view(batch + shares.shape[1:]), *found[5:])]

    def _settings(self, dimensions: int) -> tuple[int, int, int]:
        kernels = kernel_count(dimensions) if self.kernel is None else 1
        return kernels, len(_TUNING.linear_variances), len(_TUNING.gammas) if self.gamma is None else 1

    def _estimate_members(self, given: Tensor | None, *tensors: Tensor, plain: bool, with_slopes: bool) -> list[Tensor]:
        """For k members: their shares, and then the other results as (k, policies, ...)."""
        log = Log(*tensors)
        (n, arms), treatment = log.wanted.shape[-2:], log.treatment
        embedding = MeanFeatures(log.z, log.log_weights, log.weights, _TUNING.landmark_tolerance, self.max_rank)
        outcome, origin, unit = standardize(log.outcome[..., None], log.weights)
        outcome = outcome[..., 0] * (log.weights > 0)
        rows = FeatureRows(embedding.blocks[0], treatment, outcome, log.weights, log.weights, log.clusters)
        evidence = log.weights / pilot.design_effect(rows, arms, _TUNING)[..., None]
        rows, ridge, residuals = self._regression(replace(rows, precision=evidence, evidence=evidence), embedding, log)
        slopes = embedding.on_blocks(ridge.slopes)
        fitted = (slopes @ rows.features.mT + ridge.intercepts[..., None]).mT
        fitted, residuals = origin[..., None] + unit[..., None] * fitted, unit * residuals

        def estimate(wanted: Tensor, weights: Tensor | None) -> list[Tensor]:
            if weights is None:
                target, totals = PolicyMoments.of(rows.features, wanted), wanted.sum(-1)
                target = replace(target, features=embedding.from_blocks(target.features))
                solution = steps.balancing_weights(ridge, target)
                solution = solution._replace(directions=embedding.on_blocks(solution.directions))
                weights = solution(rows.features, treatment, rows.precision)
                squares = [terms.square().sum(-1) for terms in steps.setting_biases(ridge, target)]
                bias = unit[..., 0] * safe_sqrt(ridge.settings.total_by_arm(squares).sum(-1)) / n
            else:
                whole = replace(rows, features=embedding.from_blocks(rows.features))
                weights = totals = weights if plain else steps.with_sampling_weights(ridge, whole, weights)
                bias = torch.zeros_like(weights[..., 0])
            baseline = log.weights * (wanted * fitted).sum(-1).mean(-1, keepdim=True)
            influence = steps.row_influence(wanted, fitted, baseline, weights, residuals)
            sums = totals_and_sizes(influence, log.clusters)
            stderr = safe_sqrt(steps.error_terms(*sums).square().sum(-1) + bias.square())
            value = (origin * totals + unit * weights * outcome).mean(-1)
            results = [weights, value, stderr, influence - influence.mean(-1, keepdim=True), bias]
            if with_slopes:  # A row's features reach the value through its imbalance, and through its own weight.
                logged = one_hot(treatment, arms)
                errors = rows.precision * (origin + unit * outcome - (fitted * logged).sum(-1))
                factors = [unit[..., None] * (wanted - logged * weights[..., None]), logged * errors[..., None]]
                both = torch.cat([slopes, solution.directions], -2) / n
                results.append(embedding.draw_slopes(torch.cat(factors, -1), both))
            return results

        places = range(log.wanted.shape[1])
        found = [estimate(log.wanted[:, place], None if given is None else given[:, place]) for place in places]
        return [ridge.shares, *(torch.stack(each, 1) for each in zip(*found, strict=True))]

    def _regression(
        self, means: FeatureRows, embedding: MeanFeatures, log: Log
    ) -> tuple[FeatureRows, steps.RidgeFit, Tensor]:
        """The rows with their features and a first regression's precisions, the final one, and its residuals."""
        arms, several = log.wanted.shape[-1], log.z.shape[-1] > 1
        if log.features is not None:
            embedding.add_given(log.features)
        elif self.kernel is not None:
            embedding.add_kernel(self.kernel)
        else:
            embedding.add_standard(pilot.relevance(means, arms, _TUNING) if several else None, self.precision)
        grid = pilot.settings_grid(means, embedding.ranks, self.gamma, _TUNING)
        rows, mixing = replace(means, features=torch.cat(embedding.blocks, -1)), embedding.mixing
        if self.unequal_noise:
            # Each linear variance costs a decomposition and hardly moves the residuals, so raw draws try only one.
            fewer = grid._replace(linear_variances=grid.linear_variances[2:3])
            rough = fewer if log.features is None else grid
            first = steps.RidgeFit(steps.arm_moments(rows, arms, rough, mixing), rough, _TUNING)
            residuals = steps.held_out_residuals(first, rows, mixing)
            slopes = pilot.noise_slopes(rows, means.features, residuals, arms, _TUNING)
            quietness = pilot.quietness(slopes, means.features, rows.treatment, _TUNING)
            rows = replace(rows, precision=rows.evidence * quietness.where(~pilot.has_point_mass(rows)[..., None], 1))
        ridge = steps.RidgeFit(steps.arm_moments(rows, arms, grid, mixing), grid, _TUNING, log.shares)
        return rows, ridge, steps.held_out_residuals(ridge, rows, mixing)
