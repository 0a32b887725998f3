"""The prior of a dose's curve: Matérn kernels of many sizes and scales, each with or without one kink or jump."""

from itertools import product

import torch
from torch import Tensor

from torchbal.estimators.weighting.dose_axis import DoseAxis
from torchbal.estimators.weighting.tuning import DoseTuning


def averaged_prior(gram: Tensor, rows: float, axis: DoseAxis, tuning: DoseTuning, prior_noise: float) -> Tensor:
    """Their covariances (knots, knots), averaged by their likelihood, in units of the noise's variance.

    `gram` has the sums of products of the knots' shares and then the outcome, beyond the rest of the regression.
    """
    scatter, products, squares = gram[:-1, :-1], gram[-1, :-1], gram[-1, -1]
    variances, (breaks, chances) = gram.new_tensor(tuning.curve_variances), axis.breaks(tuning.break_lengthscale)
    sizes = variances[::2, None, None]
    kernels, plain, broken, moments = [], [], [], []

    def likelihood(left: Tensor, log_determinant: Tensor) -> Tensor:
        return -(rows * (left.clamp(min=0) + prior_noise).log() + log_determinant) / 2

    for order, lengthscale in product(tuning.curve_orders, tuning.curve_lengthscales):
        kernels.append(axis.matern(order, lengthscale))
        features = axis.features(kernels[-1])
        spread, vectors = torch.linalg.eigh(features.T @ scatter @ features)
        features, spread = features @ vectors, spread.clamp(min=0)
        inverses, own, cross = 1 / (spread + 1 / variances[:, None]), products @ features, features.T @ scatter @ breaks
        left, log_determinant = squares - inverses @ own.square(), (spread * variances[:, None]).log1p().sum(1)
        plain.append(likelihood(left, log_determinant))
        # A break is one more regressor, with (sizes, variances, breaks) settings.
        information = ((scatter @ breaks * breaks).sum(0) - inverses @ cross.square()).clamp(min=0)
        score, doubt = products @ breaks - inverses * own @ cross, 1 / (information + 1 / sizes)
        left = left[:, None] - score.square() * doubt
        broken.append(likelihood(left, log_determinant[:, None] + (information * sizes).log1p()))
        moments.append((score * doubt).square() * rows / (left.clamp(min=0) + prior_noise) + doubt)

    smooth, others = torch.stack(plain), torch.stack(broken) + (tuning.break_odds * chances / len(sizes)).log()
    total = torch.logaddexp(smooth.logsumexp((0, 1)), others.logsumexp((0, 1, 2, 3)))
    smooth, others = (smooth - total).exp(), (others - total).exp()
    # The mean of a break's prior variance would be that of the largest size, so it gets the mean of its own square.
    of_kernels, of_breaks = (smooth + others.sum((1, 3))) @ variances, (others * torch.stack(moments)).sum((0, 1, 2))
    smooth_prior = (of_kernels[:, None, None] * torch.stack(kernels)).sum(0)
    return smooth_prior + tuning.break_inflation * breaks * of_breaks @ breaks.T
