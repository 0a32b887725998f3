"""How the error of the latent model's own fit reaches an estimate: the delta method, through the draws' weights.

With g the estimate's gradient in the model's parameters and I their information, row i has the influence s_i′ I⁻¹ g.
On independent rows these have the variance g′ I⁻¹ g, which costs no pass over the log. Weighted or clustered rows, and
a second latent model, need them row by row.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbal._internal.regression import WeightedRegression
from torchbal.balance.value.steps import balancing_weights
from torchbal.estimators.fitting.fit import Family, Fit
from torchbal.estimators.fitting.solved import Solved, fitted_of
from torchbal.estimators.results.trace import Cause, VariancePart, VarianceTerms
from torchbal.estimators.weighting.batch import taken
from torchbal.estimators.weighting.sources import LatentSource
from torchbal.latent import Posterior, Rows


@dataclass(frozen=True, eq=False)
class _Influence:
    """s_i′ I⁻¹ g of any rows. It can be pickled."""

    posterior: Posterior
    direction: Tensor | None
    """I⁻¹g, or None if the model was fitted to other rows."""

    def __call__(self, rows: Rows) -> Tensor:
        if self.direction is None:
            return rows.proxies.new_zeros(rows.size)
        return self.posterior.likelihood(rows).slopes_along(self.direction)


def split_model_error(
    posterior: Posterior, rows: Rows, slopes: Tensor, *, trained_here: bool
) -> tuple[_Influence, Tensor]:
    """The model's error in an estimate: the rows' influence, and terms whose squares add up to the remaining variance.

    `slopes` (n, B) is the estimate's gradient in the log weights of the `rows`' draws. If the model was trained on this
    log, only its prior's share remains. One that was fitted to other rows errs independently, so all of it remains.
    """
    whitened = posterior.pull_back(rows, slopes, None)[0]
    if not trained_here:
        return _Influence(posterior, None), whitened
    direction = posterior.factored.whiten(whitened, back=True)
    return _Influence(posterior, direction), direction / posterior.recipe.tuning.prior_scale


def _identified(fit: Fit) -> LatentSource | None:
    source = fit.source
    return source if isinstance(source, LatentSource) and source.posterior.information is not None else None


def _some(fit: Fit) -> slice:
    return slice(None, None, fit.error_stride)


def _draw_slopes(fit: Fit, solved: Solved) -> Tensor:
    """The estimate's gradient in some sampled rows' log weights: through the imbalance, and each row's own weight."""
    rows, ridge = fit.embedded, fit.ridge
    solution, logged = balancing_weights(ridge, solved.balanced), rows.logged(fit.arms)
    plain = solved.balanced is solved.target
    weights = solution(rows.features, rows.treatment, rows.precision) if plain else solved.rule(fit.sample, rows)
    through_weight = rows.precision * (rows.outcome - (fitted_of(fit.sample, rows, ridge) * logged).sum(-1))
    imbalance, some = solved.estimand.on(fit.sample) - logged * weights[:, None], _some(fit)
    factors = torch.cat([imbalance, logged * through_weight[:, None]], -1)[some]
    slopes = torch.cat([rows.basis.by_level(each)[:, 1:] for each in (ridge.slopes, solution.directions)]) / len(
        factors
    )
    return fit.embedding.basis.draw_slopes(fit.points.take(some), factors, slopes)


def with_row_influence(family: Family, fit: Fit, solved: Solved) -> tuple[Solved, list[VariancePart]]:
    """Add the first stage's influence term to each row's, where that is needed. The part is what no row carries."""
    independent = fit.log.kept.sampling.is_plain and family.shares_source(fit)
    if solved.observed or independent or (source := _identified(fit)) is None:
        return solved, []
    rows, slopes = fit.sample.batch.rows.take(_some(fit)), _draw_slopes(fit, solved)
    influence, rest = split_model_error(source.posterior, rows, slopes, trained_here=source.trained_here)
    scale = fit.size / float(solved.estimand.sampled(fit.log.whole).mean())
    solved = replace(solved, first_stage=influence, first_stage_scale=scale)
    return solved, [VariancePart.of_square(Cause.PRIOR, family.owner(fit), rest)]


def first_stage_parts(family: Family, fit: Fit, solved: Solved, weights: Tensor) -> list[VariancePart]:
    """On independent rows: g′ I⁻¹ g, and twice its covariance with the rows' own influence, from the sample.

    An estimate that the family's first model does not move has g = 0. It keeps the covariance, which a difference
    needs.
    """
    first, rows = family.first, fit.embedded
    moved = not solved.observed and solved.first_stage is None and family.shares_source(fit)
    of = fit if moved else first
    if (source := _identified(of)) is None or not fit.log.kept.sampling.is_plain:
        return []
    if not torch.equal(fit.positions, of.positions):
        return []
    influence = solved.influence(fit.sample, rows, fit.ridge, weights, fitted_of(fit.sample, rows, fit.ridge))[
        _some(of)
    ]
    slopes = _draw_slopes(fit, solved) if moved else torch.zeros_like(of.points.log_weights[_some(of)])
    scores = (influence - influence.mean()) / len(influence) * source.trained_here
    draws = taken(source.all_draws(of.sample.batch), _some(of))
    gradient, shared = source.posterior.pull_back(of.sample.batch.rows.take(_some(of)), slopes, scores, draws)
    return [VariancePart(Cause.FIRST_STAGE, None, VarianceTerms(gradient, gradient + 2 * shared))]


def imputation_parts(fit: Fit, policy: Tensor, weights: Tensor) -> list[VariancePart]:
    """An error in an imputed value is a bias of the outcome's slope in it, times the row's imbalance."""
    if (imputation := fit.specification.imputation) is None:
        return []
    rows, batch, design = fit.embedded, fit.sample.batch, pad(fit.points.mean(), (0, 1), value=1.0)
    slopes = design.new_zeros(fit.arms, design.shape[1])
    for arm, index in replace(rows, treatment=batch.rows.treatment).arms(fit.arms):
        slopes[arm] = WeightedRegression(design[index], rows.evidence[index], 1.0).slopes(rows.outcome[index])
    imbalance = rows.basis.by_arm(policy - rows.logged(fit.arms) * weights[:, None]) / len(weights)
    influence = imputation.influence(batch, imbalance @ slopes[:, len(fit.source.traits) :])
    return [VariancePart.of_square(Cause.IMPUTATION, None, influence)]
