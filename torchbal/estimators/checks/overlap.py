"""Where the log has rows of each treatment: a flexible model of the treatment given the confounders."""

import numpy as np
import torch
from torch import Tensor

from torchbal.data.measures.doses import knot_shares
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.fitting.logistic import logistic_slopes
from torchbal.latent.defining.treatment import TreatmentFeatures
from torchbal.latent.rows import Rows

RARE = 0.04
"""A treatment is as good as absent where its propensity is below this fraction of its overall share."""
_DRAWS = 4
_MOST_ROWS, _ROWS_AT_ONCE = 4000, 2048


def _terms(points: Tensor) -> Tensor:
    points = points.clamp(-4, 4)
    return torch.cat([torch.ones_like(points[..., :1]), points, (points.square() - 1) / 2], -1)


def propensities(fit: Fit) -> Tensor:
    """P(T = t | Z, covariates), (n, draws, levels), at a few posterior draws of each row. A dose has its logged knots.

    A draw given (X, T) and its T are a sample of (Z, T), whichever model made the draws. The posterior means would not
    do: they depend on T, and so overstate how far the arms are apart.
    """
    return fit.sample.cached("propensities", lambda: _fitted(fit))


def _shares(fit: Fit, features: TreatmentFeatures) -> Tensor:
    """Of the levels, under the sampling weights."""
    batch = fit.sample.batch
    return batch.sampling.mean(features.chosen(batch.rows)) if features.dosed else fit.arm_shares


def unsupported(fit: Fit) -> Tensor:
    """(n, levels of a policy): the posterior probability that a treatment is as good as absent for the row."""
    features = TreatmentFeatures.of(fit.schema, fit.positions.device)
    rare = (propensities(fit) < RARE * _shares(fit, features)).double().mean(1)
    if fit.axis is not None:
        return rare @ knot_shares(fit.axis.knots, features.knots).T
    return rare.maximum(fit.sample.cached("beyond the arms", lambda: _beyond_the_arms(fit.sample.batch.rows, fit.arms)))


def _beyond_the_arms(rows: Rows, arms: int) -> Tensor:
    """(n, m): 1 where a covariate lies beyond all of an arm's rows, along with too many others for chance.

    A rule such as "only if a lymph node is affected" is too sharp an edge for the smooth model of the treatment.
    """
    beyond = rows.covariates.new_zeros(rows.size, arms)
    for arm in rows.treatment.unique().tolist():
        own = rows.covariates[rows.treatment == arm]
        for outside in (rows.covariates < own.amin(0), rows.covariates > own.amax(0)):
            clear = RARE * outside.sum(0) * len(own) / rows.size > 1
            beyond[:, arm] = beyond[:, arm].maximum((outside & clear).any(1).to(beyond))
    return beyond


def arm_propensities(fit: Fit) -> Tensor:
    """(n, m): the `propensities` at one draw of each row. A dose's are those of its ranges."""
    draws, doses = propensities(fit), fit.schema.doses
    rows = torch.arange(len(draws), device=draws.device)
    own = draws[rows, rows % draws.shape[1]]
    return own if doses is None else own @ own.new_tensor(np.eye(fit.arms)[doses.codes(np.array(doses.knots))])


def _fitted(fit: Fit) -> Tensor:
    points, batch, features = fit.points, fit.sample.batch, TreatmentFeatures.of(fit.schema, fit.positions.device)
    treatment, weights = features.chosen(batch.rows).argmax(1), batch.sampling.relative(batch.outcome)
    # Indicators are standardized here, or the penalty would hide that a category never gets an arm.
    scaled = points._replace(covariates=points.covariates / points.covariates.square().mean(0).sqrt().clamp(min=0.1))
    count = _DRAWS if points.z.shape[1] > 1 else 1
    draws, stride = scaled.resampled(count), -(-len(treatment) // _MOST_ROWS)
    design, labels = _terms(draws[::stride]).flatten(0, 1), treatment[::stride].repeat_interleave(count)
    offset, counted = _shares(fit, features).clamp(min=1e-12).log(), weights[::stride].repeat_interleave(count)
    slopes = logistic_slopes(
        design, labels, offset, counted, 2.0 * count, 40, features.table if features.dosed else None
    )
    return torch.cat([(_terms(part) @ slopes + offset).softmax(-1) for part in draws.split(_ROWS_AT_ONCE)])
