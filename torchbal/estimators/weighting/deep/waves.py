"""Projection pursuit for confounding that rises and falls along one direction, as cos(ω′z) and sin(ω′z) do.

Such a function has hardly any slope or curvature on average, so a few networks seldom find its direction by gradients.
One wave is so cheap that a thousand starts can be tried.
"""

import torch
from scipy.special import chdtrc
from torch import Tensor
from torch.nn.functional import normalize, one_hot, pad

from torchbal._internal.regression import WeightedRegression, row_mean
from torchbal.estimators.weighting.tuning import NetworkTuning
from torchbal.latent.rows import Sampling


def missed_wave(
    means: Tensor,
    residuals: Tensor,
    unexplained: Tensor,
    held_out: Tensor,
    sampling: Sampling,
    tuning: NetworkTuning,
) -> Tensor | None:
    """The frequency ω (p,) of a wave in the posterior `means` that predicts both the outcome and the treatment.

    It is sought in their `residuals` (n,) and in what is `unexplained` of the arms (n, m), on the rows that are not
    `held_out`. The others test it, and if it passes, all rows refine it.
    """
    weights = sampling.relative(residuals)
    scales = row_mean((means - row_mean(means, weights)).square(), weights).sqrt().clamp(min=0.1)
    parts = (
        each / row_mean(each.square().sum(1), weights).sqrt().clamp(min=1e-9)
        for each in (residuals[:, None], unexplained)
    )
    points, targets = means / scales, weights[:, None] * torch.cat(list(parts), 1)
    train = (~held_out).nonzero()[:, 0]
    if len(train) < tuning.fewest_probed // 2 or not (weights * held_out).any():
        return None
    train = train[:: -(-len(train) // tuning.wave_rows)]
    starts = torch.randn(tuning.wave_starts, len(scales), generator=torch.Generator().manual_seed(0), device="cpu")
    starts = tuning.wave_frequency * normalize(starts, dim=1).to(means.device)
    frequency = _ascended(starts, points[train], targets[train], tuning.wave_step, tuning.wave_steps)

    angles = points @ frequency
    waves = torch.stack([angles.cos(), angles.sin()], 1)
    predicted, judged = waves[held_out] @ (waves[train].T @ targets[train, 0]), sampling.take(held_out)
    predicted = (predicted - judged.mean(predicted))[:, None]
    if not judged.z_scores(predicted[:, 0] * residuals[held_out]) > tuning.missed_thresholds[1]:
        return None
    if not arms_p_value(predicted * unexplained[held_out], judged) < tuning.confounding_level:
        return None
    return _ascended(frequency[None], points, targets, tuning.wave_step / 4, 2 * tuning.wave_steps) / scales


def unexplained_arms(treatment: Tensor, arms: int, terms: Tensor, sampling: Sampling) -> Tensor:
    """(n, m): the arms' indicators, less their linear regression on some `terms`."""
    fit = WeightedRegression(pad(terms, (1, 0), value=1.0), sampling.relative(terms), 1.0)
    return fit.residuals(one_hot(treatment, arms).to(terms))


def arms_p_value(products: Tensor, sampling: Sampling) -> float:
    """Bonferroni's, for a mean other than zero among a column's `products` (n, m) with the `unexplained_arms`."""
    return max(1, products.shape[1] - 1) * float(chdtrc(1, float(sampling.z_scores(products).square().max())))


def _ascended(frequencies: Tensor, points: Tensor, targets: Tensor, length: float, steps: int) -> Tensor:
    """The best of some frequencies (k, p), after ever shorter steps up Σ_j |Σ_i targets_ij exp(iω′z_i)|²."""
    frequencies, points, targets = frequencies.float(), points.float(), targets.float()
    for step in range(steps):
        angles = frequencies @ points.T
        cosines, sines = angles.cos(), angles.sin_()
        real, imaginary = cosines @ targets, sines @ targets
        slopes = (cosines.mul_(imaginary @ targets.T) - sines.mul_(real @ targets.T)) @ points
        frequencies = frequencies + length * (1 - step / steps) * normalize(slopes, dim=1)
    return frequencies[(real.square() + imaginary.square()).sum(1).argmax()].double()
