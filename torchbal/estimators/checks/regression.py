"""The least squares that a reader would ask about: on the arms or the dose, the proxies and the covariates."""

import torch
from torch import Tensor

from torchbal._internal.regression import WeightedRegression, cluster_sums
from torchbal.data import Schema
from torchbal.estimators.fitting.estimation import Workings, baseline
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.results.trace import Cause, Trace, VariancePart
from torchbal.latent import Rows
from torchbal.latent.defining.sides import proxy_columns

LEAST_SQUARES = "least squares"
_COLLINEAR = 1e-10


def recorded_proxies(schema: Schema, rows: Rows) -> Tensor:
    """The proxies as regressors. A verified confounder is left out, since most rows lack it."""
    return proxy_columns(schema, [j for j, column in enumerate(schema.proxies) if not column.verified], rows)


class LinearOutcome:
    """A regression of the outcome on the treatment's columns (n, t), whose span has the constant, and on others (n, k).

    Rows have sampling `weights`, and count for nothing if their outcome is NaN. With `instruments` for the others, it
    is two-stage least squares.
    """

    def __init__(
        self, logged: Tensor, others: Tensor, outcome: Tensor, weights: Tensor, instruments: Tensor | None = None
    ) -> None:
        self.others, self.center, weights = others, outcome.nanmedian(), weights * ~outcome.isnan()
        regressors = design = torch.cat([logged, others], 1)
        if instruments is not None:
            regressors = WeightedRegression(torch.cat([logged, instruments], 1), weights, rtol=_COLLINEAR).fitted(
                design
            )
        self.regression = WeightedRegression(regressors, weights, rtol=_COLLINEAR)
        centered = (outcome - self.center).nan_to_num()
        self.slopes = self.regression.slopes(centered)
        self.residuals = centered - design @ self.slopes

    def value(self, chosen: Tensor, shares: Tensor) -> tuple[float, Tensor]:
        """A policy's mean prediction, and each row's part in its error (n,), as in White's standard errors.

        Args:
            chosen: The treatment's columns under the policy (n, t), times the `shares`.
            shares: Of each row in the population (n,), with the sum 1.
        """
        wanted = torch.cat([chosen, shares[:, None] * self.others], 1)
        mean = wanted.sum(0) @ self.slopes
        of_slopes = self.regression.row_weights(wanted.sum(0)) * self.residuals
        return float(self.center + mean), of_slopes + wanted @ self.slopes - shares * mean


def least_squares(fit: Fit, name: str, workings: Workings) -> Estimate:
    """On the fit's sample, with White's errors, by cluster if there are clusters."""
    batch, policy, linear = fit.sample.batch, workings.policy / workings.policy.sum(), fit.embedded.basis.linear
    others = torch.cat([recorded_proxies(fit.schema, batch.rows), batch.balanced], 1)
    weights, unit = batch.sampling.relative(batch.outcome), fit.embedding.unit
    model = LinearOutcome(linear(fit.embedded.logged(fit.arms)), others, batch.outcome, weights)
    value, influence = model.value(linear(policy), policy.sum(1))
    influence = cluster_sums(influence[:, None], batch.sampling.clusters)[:, 0]
    trace = Trace(LEAST_SQUARES, LEAST_SQUARES, unit, (VariancePart.of_square(Cause.ROWS, None, influence / unit),))
    return baseline(name, value, trace)
