"""What a repair is worth to an estimate, judged without the outcome.

An outcome that follows the traits is adjusted in proportion to its slope, and the model's error reaches it in the same
proportion. So whether a repair moves an estimate by more than it adds to its error can be read off a stand-in outcome:
the combination of traits that the treatment follows, as the model before the repair has it.
"""

from typing import NamedTuple, cast

import torch
from scipy.special import chdtrc
from torch import Tensor
from torch.nn.functional import pad

from torchbal._internal.regression import WeightedRegression
from torchbal.latent.defining.spectral import standardized
from torchbal.latent.repairs.evidence import Evidence


class StandInEffect(NamedTuple):
    """A model's estimate of the treatment's effect on the stand-in, which is zero under the earlier model."""

    value: float
    variance: float


class StandIn:
    def __init__(self, evidence: Evidence) -> None:
        module, rows = evidence.module, evidence.rows
        arms, _, traits = torch.linalg.svd(module.treatment.slopes.detach(), full_matrices=False)
        z = evidence.z[..., : len(module.traits)] @ traits[0]
        self.contrast, self.outcome = module.treatment.features(rows) @ arms[:, 0], (evidence.mass * z).sum(0)
        self.noise = float((evidence.mass * (z - self.outcome).square()).sum(0).mean())

    def adjusted(self, evidence: Evidence) -> StandInEffect:
        """By least squares on the posterior means, with the variance from the traits' noise and the model's fit."""
        z, weights = evidence.z[..., : len(evidence.module.traits)], evidence.sampling.relative(self.outcome)
        means, count = evidence.expected(z), z.shape[-1]
        design = torch.cat([means, self.contrast[:, None], pad(evidence.rows.covariates, (1, 0), value=1.0)], 1)
        fit = WeightedRegression(design, weights)
        slopes, direction = fit.slopes(self.outcome), fit.inverse[count]
        balancing, residuals = fit.weighted @ direction, self.outcome - design @ slopes
        pulls = (weights * residuals).outer(direction[:count]) - balancing.outer(slopes[:count])
        of_fit = evidence.fit_variance((evidence.mass * ((z - means) * pulls).sum(-1)).T)
        return StandInEffect(float(slopes[count]), of_fit + self.noise * float(balancing.square().sum()))


def predicts_treatment(evidence: Evidence) -> tuple[float, float]:
    """Given the covariates: the p-value of the traits' scores as predictors of the treatment, and its χ² per row."""
    module, rows, sampling = evidence.module, evidence.rows, evidence.sampling
    scores = (
        standardized(module.measurement.features(module.prepared(rows).proxies))
        @ cast(Tensor, module.loadings).detach()
    )
    known = pad(rows.covariates, (1, 0), value=1.0)
    arms = module.treatment.features(rows)
    first, second = map(WeightedRegression(known, sampling.relative(known)).residuals, (scores, arms[:, 1:]))
    totals = sampling.totals((first[:, :, None] * second[:, None]).flatten(1))
    spread = (totals - totals.mean(0)).T @ (totals - totals.mean(0))
    statistic = float(totals.sum(0) @ torch.linalg.pinv(spread, hermitian=True, rtol=1e-8) @ totals.sum(0))
    return float(chdtrc(totals.shape[1], statistic)), max(0.0, statistic - totals.shape[1]) / rows.size
