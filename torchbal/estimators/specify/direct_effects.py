"""The test for proxies and nuisance factors that move the outcome beyond the hidden traits."""

import math

import torch
from scipy.special import chdtri
from torch import Tensor

from torchbal._internal.linalg import gram
from torchbal.estimators.fitting.fit import draws_of
from torchbal.estimators.fitting.logs import Chunk
from torchbal.estimators.fitting.specification import Specification
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.doubt import DirectEffects, MomentRegression, standardized_proxies
from torchbal.estimators.weighting.tuning import MisfitTuning
from torchbal.latent import Draws, Posterior
from torchbal.latent.defining.sides import proxy_columns
from torchbal.latent.defining.spectral import root_mean_squares, standardized


def direct_effects(specification: Specification, sample: Chunk) -> DirectEffects:
    """Those that the roles declare, and under a model that is to be tested, those that the sample shows."""
    if not isinstance(posterior := specification.latent, Posterior):
        return DirectEffects()
    # A bridge draws the proxies that affect the outcome, unless the logger saw them too.
    columns, bridge = enumerate(posterior.schema.proxies), posterior.module.observes_z
    declared = DirectEffects(tuple(j for j, each in columns if each.affects_outcome and (each.seen or not bridge)))
    if not posterior.tested:
        return declared
    return _search(posterior, sample.batch, draws_of(posterior, sample), declared, specification.tuning.misfit)


def _search(
    posterior: Posterior, batch: Batch, everything: Draws, declared: DirectEffects, tuning: MisfitTuning
) -> DirectEffects:
    """Add, one at a time, the proxies and nuisance factors that predict the outcome beyond the posterior.

    Most of a trait's proxies must remain, since it is against them that the others stand out. `everything` has the
    batch's draws with all nuisance factors.
    """
    schema, effects, (z, log_weights) = posterior.schema, declared, everything
    assert log_weights is not None
    values, owners = standardized_proxies(posterior, batch)
    traits, count = z.shape[-1] - posterior.module.nuisance, len(owners)
    values = torch.cat([values, standardized((log_weights.exp()[:, None] @ z[..., traits:])[:, 0])], -1)

    def is_open(place: int) -> bool:
        if place >= count:
            return True
        group = {j for j, column in enumerate(schema.proxies) if column.trait == schema.proxies[owners[place]].trait}
        return 2 * (len(group.intersection(effects.proxies)) + 1) < len(group) - (len(group) == 3)

    for _ in range(tuning.most_effects):
        draws = Draws(z[..., [*range(traits), *effects.nuisance]], log_weights)
        fit = MomentRegression(
            posterior, batch, draws, proxy_columns(schema, list(effects.proxies), batch.rows), tuning
        )
        left = fit.residuals(values)
        # A column that the regression already holds leaves only rounding, and the effect of the penalty.
        left *= root_mean_squares(left).square() > 1e-3
        apart = fit.arms.T if len(fit.arms.T) <= tuning.most_arms_apart else fit.arms.T[:0]
        subsets = torch.cat([torch.ones_like(fit.weights)[None], apart * (apart.sum(1, keepdim=True) >= 100)])
        scores = left * fit.residuals(fit.outcome)
        statistics = torch.stack([batch.sampling.z_scores(scores * own[:, None]) for own in subsets]).square()
        threshold, tested = float(chdtri(1, tuning.effect_level / statistics.numel())), left[:, :count].any(0)
        chance = 1 + 2 * math.sqrt(2 / max(1, int(tested.sum()) - traits))
        typical = float(statistics[0, :count][tested].mean()) if tested.any() else 0.0
        if statistics.max() < threshold and typical < chance:
            return effects
        allowed = statistics * statistics.new_tensor([is_open(place) for place in range(values.shape[1])])
        subset, place = divmod(int((allowed if allowed.any() else statistics).argmax()), values.shape[1])
        inflation = _inflation(fit, everything, left[:, place] * subsets[subset], scores[:, place] * subsets[subset])
        if allowed[subset, place] < threshold * inflation:
            break
        if place < count:
            effects = effects._replace(proxies=(*effects.proxies, owners[place]))
        else:
            effects = effects._replace(nuisance=(*effects.nuisance, place - count + traits))
    # As in a random-effects meta-analysis: the variance of effects that would explain the statistics' excess.
    noise = batch.sampling.totals(scores[:, :count]).square_().sum(0)
    sensitivity = (gram(left[:, :count].T.mul_(fit.weights.sqrt()))[tested].square().sum(0) / noise)[tested].mean()
    excess = max(0.0, typical - chance * inflation) if tested.any() else 0.0
    return effects._replace(spread=excess and math.sqrt(excess / float(sensitivity)), misfit=excess / len(left))


def _inflation(fit: MomentRegression, everything: Draws, column: Tensor, scores: Tensor) -> float:
    """How many times the latent model's own error multiplies the variance of a test."""
    posterior, rows, sampling = fit.posterior, fit.batch.rows, fit.batch.sampling
    slopes = fit.draw_slopes(-(fit.weights * column)[:, None] * fit.arms)
    whitened = posterior.pull_back(rows, slopes, None, everything)[0]
    plain = (fit.weights * (scores - sampling.mean(scores)).square()).sum()
    return 1 + float(whitened.square().sum() / plain.clamp(min=1e-300))
