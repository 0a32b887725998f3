"""The omitted-variable bound of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, for balancing weights.

With residuals r and weights W, a confounder that explains the shares a of the treatment (that is, of the weights) and b
of the outcome biases the estimate by at most √(E r² · E W²) · √(b · a / (1 − a)).
"""

import math

import pandas as pd
import torch
from torch import Tensor

from torchbal._internal.regression import WeightedRegression, row_mean
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.results.robustness import Robustness, as_strong
from torchbal.latent.defining.treatment import dose_score, treatment_columns


def robustness(fit: Fit, estimate: Estimate, weights: Tensor, level: float) -> Robustness:
    """Against a null of zero, on the fit's sample, whose rows have these `weights` in the estimate."""
    evidence, sampled = fit.embedded.evidence, fit.sample.batch.sampling.relative(weights)
    noise = fit.embedding.unit * math.sqrt(float(evidence @ fit.residuals.square() / evidence.sum()))
    scale = noise * math.sqrt(float(torch.where(sampled > 0, weights.square() / sampled, 0).mean()))
    low, high = estimate.interval(level)
    shares = (_equal_shares(gap, scale) for gap in (abs(estimate.value), max(low, -high, 0.0)))
    measured = fit.sample.cached("strengths", lambda: _strengths(fit))
    treatment, outcome = (as_strong(measured)[name] for name in measured)
    bias = (scale * (outcome * treatment / (1 - treatment)) ** 0.5).fillna(0.0)
    return Robustness(estimate.title, next(shares), next(shares), measured.assign(bias=bias), 0.0, level, scale)


def _equal_shares(gap: float, scale: float) -> float:
    """The a = b at which the bound is `gap`: Cinelli and Hazlett's robustness value."""
    return 2 / (1 + math.hypot(1, 2 * scale / gap)) if gap else 0.0


def _strengths(fit: Fit) -> pd.DataFrame:
    """Each measured confounder's partial R², in linear models. The treatment's is at posterior draws, as overlap is."""
    owners = {name: str(column.name) for column in fit.schema.covariates for name in column.feature_names}
    owners |= dict.fromkeys(fit.source.traits, "the hidden class") if fit.source.discrete else {}
    groups: dict[str, list[int]] = {}
    for position, name in enumerate(fit.variables):
        groups.setdefault(owners.get(name, name), []).append(position)
    rows, sampled = fit.embedded, fit.sample.batch.sampling.relative(fit.embedded.outcome)
    count = fit.tuning.checks.robustness_draws
    arms, draws = treatment_columns(fit.schema, fit.sample.batch.rows), fit.points.resampled(count).flatten(0, 1)
    # A dose counts by its normal score, since the other features would dilute the share.
    targets = arms if fit.schema.doses is None else dose_score(fit.schema, fit.sample.batch.rows)
    repeated = (each.repeat_interleave(count, 0) for each in (targets, sampled))
    columns = {
        "treatment": _partial_shares(draws, *repeated, list(groups.values())),  # type: ignore[call-arg, arg-type]
        "outcome": _partial_shares(
            torch.cat([fit.points.mean(), arms], -1), rows.outcome[:, None], rows.evidence, list(groups.values())
        ),
    }
    return pd.DataFrame(columns, pd.Index(list(groups), name="confounder"), dtype=float).clip(0, 1 - 1e-9)


def _partial_shares(columns: Tensor, targets: Tensor, weights: Tensor, groups: list[list[int]]) -> list[float]:
    columns, targets = (each - row_mean(each, weights) for each in (columns, targets))
    # The indicators of one category add up to a constant, so the regression needs a little ridge.
    fit = WeightedRegression(columns, weights / weights.sum(), 1e-8)
    slopes, inverse, left = (
        fit.slopes(targets),
        fit.inverse,
        float(row_mean(fit.residuals(targets).square(), weights).sum()),
    )
    gains = (float((slopes[at] * torch.linalg.solve(inverse[at][:, at], slopes[at])).sum()) for at in groups)
    return [gain / max(gain + left, 1e-300) for gain in gains]
