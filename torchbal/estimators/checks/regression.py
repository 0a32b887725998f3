"""The least squares that a reader would ask about: on the arms, the proxies and the covariates."""

import torch
from torch.nn.functional import one_hot

from torchbal.estimators.fitting.estimation import Workings, baseline
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.results.trace import Cause, Trace, VariancePart
from torchbal.latent.defining.sides import proxy_columns

LEAST_SQUARES = "least squares"


def least_squares(fit: Fit, name: str, workings: Workings) -> Estimate:
    """On the fit's sample, with White's errors, by cluster if there are clusters."""
    batch, schema, policy = fit.sample.batch, fit.schema, workings.policy / workings.policy.sum()
    proxies = proxy_columns(schema, [j for j, each in enumerate(schema.proxies) if not each.verified], batch.rows)
    others = torch.cat([proxies, batch.balanced], 1)
    design = torch.cat([one_hot(batch.rows.treatment, fit.arms), others], 1)
    weighted = design * (batch.sampling.relative(batch.outcome) * ~batch.outcome.isnan())[:, None]
    center = batch.outcome.nanmedian()
    outcome, inverse = (
        (batch.outcome - center).nan_to_num(),
        torch.linalg.pinv(weighted.T @ design, hermitian=True, rtol=1e-10),
    )
    slopes, wanted = inverse @ (weighted.T @ outcome), torch.cat([policy, policy.sum(1, keepdim=True) * others], 1)
    mean = wanted.sum(0) @ slopes
    influence = weighted @ (inverse @ wanted.sum(0)) * (outcome - design @ slopes)
    influence += wanted @ slopes - policy.sum(1) * mean
    if (clusters := batch.sampling.clusters) is not None:
        influence = torch.zeros_like(influence).index_add_(0, clusters.unique(return_inverse=True)[1], influence)
    unit, value = fit.embedding.unit, float(center + mean)
    trace = Trace(LEAST_SQUARES, LEAST_SQUARES, unit, (VariancePart.of_square(Cause.ROWS, None, influence / unit),))
    return baseline(name, value, trace)
