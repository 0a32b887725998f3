"""Where the log has rows of each arm: a flexible model of the treatment given the confounders."""

import torch
from torch import Tensor

from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.fitting.logistic import logistic_slopes
from torchbal.estimators.weighting.points import Points

_DRAWS = 4
_MOST_ROWS, _ROWS_AT_ONCE = 4000, 2048


def _terms(points: Tensor) -> Tensor:
    points = points.clamp(-4, 4)
    return torch.cat([torch.ones_like(points[..., :1]), points, (points.square() - 1) / 2], -1)


def propensities(fit: Fit) -> Tensor:
    """P(T = t | Z, covariates), (n, draws, m), at a few posterior draws of each row.

    A draw given (X, T) and its T are a sample of (Z, T), whichever model made the draws. The posterior means would not
    do: they depend on T, and so overstate how far the arms are apart.
    """
    weights = fit.sample.batch.sampling.relative(fit.embedded.outcome)
    return fit.sample.cached(
        "propensities", lambda: _fitted(fit.points, fit.embedded.treatment, fit.arm_shares, weights)
    )


def _fitted(points: Points, treatment: Tensor, shares: Tensor, weights: Tensor) -> Tensor:
    # Indicators are standardized here, or the penalty would hide that a category never gets an arm.
    scaled = points._replace(covariates=points.covariates / points.covariates.square().mean(0).sqrt().clamp(min=0.1))
    count = _DRAWS if points.z.shape[1] > 1 else 1
    draws, stride = scaled.resampled(count), -(-len(treatment) // _MOST_ROWS)
    design, labels = _terms(draws[::stride]).flatten(0, 1), treatment[::stride].repeat_interleave(count)
    offset, counted = shares.clamp(min=1e-12).log(), weights[::stride].repeat_interleave(count)
    slopes = logistic_slopes(design, labels, offset, counted, 2.0 * count, steps=40)
    return torch.cat([(_terms(part) @ slopes + offset).softmax(-1) for part in draws.split(_ROWS_AT_ONCE)])
