"""What is settled before the kernel regression: its grid, each row's evidence, and each row's noise."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchbal._internal.regression import WeightedRegression, cluster_sums, row_mean, times
from torchbal._internal.status import fixed_shapes
from torchbal.balance.value.records import FeatureRows, KernelTuning, SettingsGrid

MAX_RANK = 160


def settings_grid(means: FeatureRows, ranks: Sequence[int], gamma: float | None, tuning: KernelTuning) -> SettingsGrid:
    """For kernels of these `ranks` beside the posterior `means`. A given γ is used as it is."""
    size = means.features.shape[-1]
    squares = (means.outcome - row_mean(means.outcome, means.evidence)[..., None]).square().detach()
    kurtosis = (row_mean(squares.square(), means.evidence) / row_mean(squares, means.evidence) ** 2).nan_to_num(1.0)
    gammas, share = (tuning.gammas, tuning.gamma_share) if gamma is None else ([float(gamma)], 1.0)
    variances = [variance / max(size, 1) for variance in tuning.linear_variances]
    return SettingsGrid(size, ranks, variances, gammas, share, kurtosis=kurtosis)


def design_effect(means: FeatureRows, arms: int, tuning: KernelTuning) -> Tensor:
    """(...): how many rows tell the regression as much as one independent row, if their evidence has the mean 1.

    It is Kish's factor Σe² / Σe times that by which clusters raise a slope's variance: k for k copies of each row.
    """
    kish = means.evidence.square().sum(-1) / means.evidence.sum(-1)
    if means.clusters is None:
        return kish
    together = apart = torch.zeros_like(kish)
    for inside, fit in _quadratic_fits(means, arms, tuning):
        residuals = fit.residuals(inside.outcome)
        scores = fit.weighted * (residuals - row_mean(residuals, inside.evidence)[..., None])[..., None]
        together = together + cluster_sums(scores, inside.clusters).square().sum((-2, -1))
        apart = apart + scores.square().sum((-2, -1))
    return kish * (together / torch.where(apart > 0, apart, 1)).clamp(min=1)


def relevance(means: FeatureRows, arms: int, tuning: KernelTuning) -> Tensor:
    """(..., p): each dimension's share of the outcome's mean squared slope. A kernel is finer where it is large."""
    total = torch.full_like(means.features[..., 0, :], 1e-12)
    for inside, fit in _quadratic_fits(means, arms, tuning):
        linear, square = fit.slopes(inside.outcome)[..., None, :].chunk(2, -1)
        total = total + times((linear + 2 * square * inside.features).square().mT, inside.evidence)
    return total / total.sum(-1, keepdim=True) + tuning.relevance_floor


def noise_slopes(rows: FeatureRows, inputs: Tensor, residuals: Tensor, arms: int, tuning: KernelTuning) -> Tensor:
    """(..., m, 1 + 2p): each arm's log variance as a quadratic in the inputs, by a gamma regression of r²."""
    terms = _quadratic_terms(inputs, tuning).flatten(0, -2)
    result = terms.new_zeros(*residuals.shape[:-1], arms, terms.shape[-1])
    penalty = torch.full_like(terms[0], tuning.noise_penalty * inputs.shape[-1])
    penalty[:1].fill_(1e-200)
    for arm, index in rows.arms(arms):
        squares, evidence = residuals.flatten()[index].square(), rows.evidence.flatten()[index]
        evidence = evidence * (rows.treatment.flatten()[index] == arm)
        mean = row_mean(squares, evidence)[..., None]
        squares = torch.where(mean > 0, squares / torch.where(mean > 0, mean, 1), 1) + tuning.noise_floor
        fit, slopes = WeightedRegression(terms[index], evidence, penalty), torch.zeros_like(result[..., arm, :])
        design, weighted = (fit.design * (evidence > 0)[..., None]).mT.contiguous().mT, fit.weighted.mT.contiguous()
        for _ in range(25):
            step = fit.solve(times(weighted, squares / times(design, slopes).exp() - 1) - penalty * slopes)
            slopes = slopes + step / times(design, step).abs().amax(-1, True).clamp(min=1)
            if not fixed_shapes() and step.abs().max() < 1e-11:
                break
        result[..., arm, :] = slopes
    return result


def quietness(slopes: Tensor, inputs: Tensor, treatment: Tensor, tuning: KernelTuning) -> Tensor:
    """(..., n): the inverse standard deviation of each row's outcome, under the `noise_slopes`."""
    log_variance = torch.linalg.vecdot(
        _quadratic_terms(inputs, tuning), slopes.take_along_dim(treatment[..., None], -2)
    )
    return (-0.5 * log_variance).clamp(-tuning.most_log_precision, tuning.most_log_precision).exp()


def has_point_mass(rows: FeatureRows) -> Tensor:
    """(...): whether the outcome takes two values, or mostly its least. Leaning on quiet rows then hides an effect."""
    counted, outcome = rows.evidence > 0, rows.outcome
    least = counted & (outcome == outcome.masked_fill(~counted, torch.inf).amin(-1, keepdim=True))
    most = outcome == outcome.masked_fill(~counted, -torch.inf).amax(-1, keepdim=True)
    return (least | most | ~counted).all(-1) | (2 * least.sum(-1) > counted.sum(-1))


def _quadratic_terms(inputs: Tensor, tuning: KernelTuning) -> Tensor:
    inputs = inputs.clamp(-tuning.reach, tuning.reach)
    return torch.cat([inputs.new_ones(*inputs.shape[:-1], 1), inputs, inputs.square()], -1)


def _quadratic_fits(
    means: FeatureRows, arms: int, tuning: KernelTuning
) -> Iterator[tuple[FeatureRows, WeightedRegression]]:
    for place in means.arms(arms):
        inside = means.of_arm(*place)
        terms = _quadratic_terms(inside.features, tuning)[..., 1:]
        design = terms - row_mean(terms, inside.evidence)[..., None, :]
        yield inside, WeightedRegression(design, inside.evidence, tuning.relevance_penalty)
