"""Two regressions on learned features, with and without the networks that saw each row, and what their gap shows.

A cross-fitted feature is the true one plus the network's error. Like any noisy covariate it removes too little of the
confounding, and the bias is about that error's variance. A fit to the row itself cancels most of this, as it does in
least squares, but a network that can memorize rows then hides the effect. The gap between the two estimates has the
size of either bias, so it joins the standard error.
"""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torchbal._internal.regression import row_mean
from torchbal.balance.value.steps import held_out_residuals
from torchbal.estimators.weighting.deep.waves import missed_wave, unexplained_arms
from torchbal.estimators.weighting.embedded import Embedded
from torchbal.estimators.weighting.kernel_class import Basis
from torchbal.estimators.weighting.learned_features import LearnedFeatures
from torchbal.estimators.weighting.points import Points
from torchbal.latent.rows import Sampling

FitBasis = Callable[[Points, LearnedFeatures], tuple[Basis, Embedded]]


def checked_basis(
    fit: FitBasis, points: Points, learned: LearnedFeatures, treatment: Tensor, sampling: Sampling, arms: int
) -> tuple[Basis, Embedded, Points]:
    """The basis with its `optimism` and its `other_fit`, the sample's rows, and its points with their features."""

    def again(changed: LearnedFeatures) -> tuple[Basis, Embedded, Points]:
        return checked_basis(fit, points, changed, treatment, sampling, arms)

    basis, rows = fit(points := learned.attached(points), learned)
    other = replace(basis, learned=replace(learned, pooled=not learned.pooled))
    other_rows = replace(rows, features=other.features(points._replace(learned=None)), confounders=None)
    (fitted, residuals), (other_fitted, other_residuals) = (
        _regression(basis, each, arms) for each in (rows, other_rows.in_basis(rows.basis, points.dose))
    )
    error, other_error = (float(row_mean(each.square(), rows.evidence).sqrt()) for each in (residuals, other_residuals))
    cross_fitted, pooled = (other_error, error) if learned.pooled else (error, other_error)
    optimism, tuning = max(1.0, cross_fitted / max(pooled, 1e-12)), basis.tuning.networks
    if learned.pooled and optimism > tuning.most_optimism:
        return again(replace(learned, pooled=False))
    if len(learned.waves) < learned.most_waves and points.units is not None:
        unexplained = unexplained_arms(treatment, arms, rows.confounder_features[:, : basis.grid.shared], sampling)
        held_out = learned.folds_of(points.units) == 0
        if (wave := missed_wave(points.mean(), residuals, unexplained, held_out, sampling, tuning)) is not None:
            return again(learned.with_wave(wave))
    if learned.pooled:
        basis = replace(basis, optimism=optimism, other_fit=tuning.pooled_gap * (other_fitted - fitted))
        return basis, replace(rows, optimism=optimism), points
    # Beyond the limit, the gap is ever more the pooled estimate's own bias, which says nothing of the cross-fitted one.
    share = min(1.0, (1 - 1 / tuning.most_optimism) / max(1 - 1 / optimism, 1e-12)) ** 2
    return replace(basis, other_fit=share * (other_fitted - fitted)), rows, points


def _regression(basis: Basis, rows: Embedded, arms: int) -> tuple[Tensor, Tensor]:
    """The fitted outcomes (n, levels), and the residuals with each row left out."""
    ridge = basis.regress(rows, arms)
    return rows.fitted(ridge), held_out_residuals(ridge, rows)
