"""The log odds of treatment as a function of the traits, which the weights balance exactly.

The bias of an estimate is the inner product of what the outcome's fit misses with what the weights miss. A kernel
smooths both, and the part that matters lies along the direction in which the arms differ.
"""

from typing import Any

import torch
from scipy.special import chdtrc
from torch import Tensor
from torch.nn.functional import pad

from torchbal._internal.regression import WeightedRegression
from torchbal._internal.symmetry import canonical_order
from torchbal.data import Schema
from torchbal.estimators.fitting.logistic import logistic_slopes
from torchbal.estimators.weighting.embedding import Standardized
from torchbal.estimators.weighting.sources import LatentSource
from torchbal.estimators.weighting.terms import LogOdds
from torchbal.estimators.weighting.tuning import TermTuning
from torchbal.latent.defining.flexible.basis import MOST_TRAITS, smooth_basis
from torchbal.latent.defining.treatment import TreatmentFeatures


def log_odds(sample: Standardized, schema: Schema, tuning: TermTuning) -> LogOdds | None:
    """The flexible model's own, or else those that the draws show, if they are not linear in the traits.

    None where the means, and a factor model's repairs, already span them.
    """
    source, (center, scale), traits = sample.source, sample.scaling, sample.points.z.shape[-1]
    if not (tuning.odds_scale and 0 < traits <= MOST_TRAITS) or source.discrete or source.linear:
        return None
    model: Any = source.posterior if isinstance(source, LatentSource) else None
    unknown = model is None or model.recipe.kind in ("vae", "custom")
    if model is not None and model.module.on_lattice:
        found = LogOdds(center, scale, model.module.treatment.curves().T)
    elif unknown and (slopes := _from_draws(sample, schema, tuning)) is not None:
        found = LogOdds(torch.zeros_like(center), torch.ones_like(scale), slopes)
    else:
        return None
    # Of many arms' log odds, the leading combinations are kept, and the first sets the scale of all.
    means = (sample.points.log_weights.exp()[:, None] @ found(sample.points.z))[:, 0]
    _, sizes, axes = torch.linalg.svd(means - means.mean(0), full_matrices=False)
    if not (spread := float(sizes[0]) / len(means) ** 0.5) > tuning.least_odds:
        return None
    axes = axes[sizes > tuning.least_odds * sizes[0]][: tuning.most_odds]
    return found._replace(slopes=found.slopes @ axes.T * (tuning.odds_scale / spread))


def _from_draws(sample: Standardized, schema: Schema, tuning: TermTuning) -> Tensor | None:
    """The slopes (M, levels) on the basis in a penalized logistic regression, if a score test finds a curve.

    A row's draw and its treatment are a sample of their joint law, whichever model made the draws.
    """
    if not tuning.odds_level:
        return None
    order = canonical_order(sample.points.mean(), symmetric=True)
    index = order[:: -(-len(order) // tuning.odds_rows)]
    points, batch, traits = sample.points.take(index), sample.batch.take(index), sample.points.z.shape[-1]
    count, features = min(tuning.odds_draws, points.z.shape[1]), TreatmentFeatures.of(schema, index.device)
    basis, draws, chosen = smooth_basis(traits, index.device), points.resampled(count), features.chosen(batch.rows)
    curves = basis(draws[..., :traits]) * draws.new_tensor([column.size for column in basis.columns])
    linear, offset = pad(draws, (1, 0), value=1.0), batch.sampling.mean(chosen).clamp(min=1e-12).log()
    weights = batch.sampling.relative(chosen).repeat_interleave(count) / count

    def slopes_on(design: Tensor) -> Tensor:
        codes, table = chosen.argmax(1).repeat_interleave(count), features.table if features.dosed else None
        return logistic_slopes(design.flatten(0, 1), codes, offset, weights, 1.0, tuning.odds_steps, table)

    residuals = features.means(chosen[:, None] - (linear @ slopes_on(linear) + offset).softmax(-1))[..., 1:]
    tested = curves[..., [column.degree != 1 and column.is_coarse for column in basis.columns]].flatten(0, 1)
    tested = WeightedRegression(linear.flatten(0, 1), weights).residuals(tested).unflatten(0, curves.shape[:2])
    totals = batch.sampling.totals((tested.mT @ residuals).flatten(1))
    # n R² of a regression of 1 on the scores.
    statistic = float(WeightedRegression(totals, rtol=1e-8).fitted(torch.ones_like(totals[:, 0])).sum())
    if chdtrc(totals.shape[1], max(statistic, 0.0)) > tuning.odds_level:
        return None
    slopes = slopes_on(torch.cat([curves, linear[..., :1], linear[..., 1 + traits :]], -1))[: curves.shape[-1]]
    return slopes * draws.new_tensor([column.size for column in basis.columns])[:, None]
