"""The least squares that a reader would ask about: on the arms or the dose, the proxies and the covariates."""

import torch

from torchbal._internal.regression import cluster_sums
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
    logged, policy = map(fit.embedded.basis.linear, (fit.embedded.logged(fit.arms), policy))
    design, shares = torch.cat([logged, others], 1), workings.policy.sum(1) / workings.policy.sum()
    weighted = design * (batch.sampling.relative(batch.outcome) * ~batch.outcome.isnan())[:, None]
    center = batch.outcome.nanmedian()
    outcome, inverse = (
        (batch.outcome - center).nan_to_num(),
        torch.linalg.pinv(weighted.T @ design, hermitian=True, rtol=1e-10),
    )
    slopes, wanted = inverse @ (weighted.T @ outcome), torch.cat([policy, shares[:, None] * others], 1)
    mean = wanted.sum(0) @ slopes
    influence = weighted @ (inverse @ wanted.sum(0)) * (outcome - design @ slopes)
    influence += wanted @ slopes - shares * mean
    influence = cluster_sums(influence[:, None], batch.sampling.clusters)[:, 0]
    unit, value = fit.embedding.unit, float(center + mean)
    trace = Trace(LEAST_SQUARES, LEAST_SQUARES, unit, (VariancePart.of_square(Cause.ROWS, None, influence / unit),))
    return baseline(name, value, trace)
