"""From a fit and some estimands to estimates, with their errors and diagnostics."""

import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from torchbal.balance.sums import PolicyMoments
from torchbal.errors import SolverError, collected_warnings
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.fitting.logs import Estimand
from torchbal.estimators.fitting.passes import SeriesPass, Solved
from torchbal.estimators.fitting.streaming import staged
from torchbal.estimators.fitting.weight_checks import RARE, WeightChecks
from torchbal.estimators.results.estimate import Estimate, Trace, VarianceTerms


def estimate(fit: Fit, estimands: Sequence[Estimand], folder: Path | None = None) -> list[Estimate]:
    """Two passes serve all the estimands. A streamed log's weights are written to `folder`, if there is one."""
    with staged(folder) as staging:
        with collected_warnings() as raised:
            solved = fit.solve(estimands)
        sums, rule = fit.weigh(solved, staging)
    checks, embedding, estimates = _weight_checks(fit), fit.embedding, []
    for each, rows in zip(solved, rule.terms(sums), strict=True):
        name, target, policy = each.estimand.name, each.target, each.estimand.on(fit.sample)
        own, parts = sums["sums", name], {"rows": rows, **_bias_error(fit, target), **_source_error(fit, each, policy)}
        variance = sum(part.variance for part in parts.values())
        if not (own.outcomes.isfinite().all() and math.isfinite(variance)):
            raise SolverError(f"The estimate of {name!r} is not finite. Look for extreme outcomes or proxies.")
        bias_matters = "bias" not in parts or parts["bias"].variance > 0.25 * variance
        diagnostics, found = checks(name, target, own, policy, each.rule(fit.sample, fit.embedded), bias_matters)
        estimates.append(
            Estimate(
                name,
                embedding.in_units(own.outcomes.sum() / fit.size),
                embedding.in_units(target.mass @ fit.ridge.moments.means[:, -1] / fit.size),
                list(dict.fromkeys([*fit.weighting.warnings, *raised, *found])),
                diagnostics,
                Trace(fit.identity, rule.pairing, embedding.unit, parts, target, policy),
                fit.log.series(sums, ("weights", name), SeriesPass(embedding, each.rule)),
            )
        )
    return estimates


def _weight_checks(fit: Fit) -> WeightChecks:
    moments, deviations = fit.ridge.moments, fit.sample.cached("deviations", fit.points.deviations)
    unsupported = (fit.propensities < RARE * moments.counts / fit.size).to(deviations.dtype).mean(1)
    deviations = torch.where(deviations > 1e-9, deviations, 1.0)
    return WeightChecks(fit.schema.treatments, fit.variables, deviations, moments, fit.embedded.treatment, unsupported)


def _bias_error(fit: Fit, target: PolicyMoments) -> dict[str, VarianceTerms]:
    """Bias from the remaining imbalance."""
    bias = fit.weighting.bias(target, fit.ridge)
    return {} if bias is None else {"bias": VarianceTerms(bias / fit.size, bias / fit.size)}


def _source_error(fit: Fit, solved: Solved, policy: Tensor) -> dict[str, VarianceTerms]:
    """The delta method on the source's parameters, through the draws' importance weights, on the sample."""
    rows, ridge, solution = fit.embedded, fit.ridge, fit.ridge.problem.solve(solved.target)
    weights, fitted = solution(rows.features, rows.treatment, rows.precision), ridge.predict(rows.features)

    def draw_slopes() -> Tensor:
        # The estimate's gradient in a row's features: through the imbalance, and through the row's own weight.
        own = torch.nn.functional.one_hot(rows.treatment, fit.arms)
        through_weight = rows.precision * (rows.outcome - (fitted * own).sum(-1))
        slopes = (policy - own * weights[:, None]) @ ridge.slopes
        slopes += through_weight[:, None] * solution.directions[rows.treatment]
        with torch.enable_grad():
            log_weights = fit.points.log_weights.clone().requires_grad_()
            features = fit.embedding.basis.features(fit.points._replace(log_weights=log_weights))
            return torch.autograd.grad(features, log_weights, slopes / len(policy))[0]

    influence = solved.influence(fit.sample, rows, ridge, weights, fitted)
    terms = fit.source.error(fit.sample.batch.rows, draw_slopes, (influence - influence.mean()) / len(policy))
    return {} if terms is None else {"source": VarianceTerms(*terms)}
