"""What a latent model's misfit and its rivals do to an estimate.

A small regression of the outcome on the posterior's moments measures it, in place of the kernels.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchbal._internal.regression import WeightedRegression
from torchbal.estimators.results.trace import Cause
from torchbal.estimators.weighting.batch import Batch, taken
from torchbal.estimators.weighting.tuning import MisfitTuning
from torchbal.latent import Draws, Posterior
from torchbal.latent.defining.features import ProxyFeatures
from torchbal.latent.defining.spectral import standardized
from torchbal.latent.defining.treatment import dose_score


class DirectEffects(NamedTuple):
    """What moves the outcome apart from the traits and the covariates, and so is balanced beside them."""

    proxies: tuple[int, ...] = ()
    nuisance: tuple[int, ...] = ()
    """Nuisance factors, by their dimension of the model's Z."""
    spread: float = 0.0
    """The typical effect of one standard deviation of any other proxy, in those of the outcome."""
    misfit: float = 0.0
    """The overdispersion of the outcome's tests against those proxies, per row."""


def drawn(posterior: Posterior, draws: Draws, effects: DirectEffects) -> Draws:
    """The dimensions to balance, of `draws` with all nuisance factors."""
    z, log_weights = draws
    traits = z.shape[-1] - posterior.module.nuisance
    return Draws(z[..., [*range(traits), *effects.nuisance]] if effects.nuisance else z[..., :traits], log_weights)


class MomentRegression:
    """Per arm, least squares on the posterior means of Z, Z² and Z³, and on some columns."""

    def __init__(self, posterior: Posterior, batch: Batch, draws: Draws, columns: Tensor, tuning: MisfitTuning) -> None:
        assert draws.log_weights is not None
        self.posterior, self.batch, self.mass, module = posterior, batch, draws.log_weights.exp(), posterior.module
        self.straight, self.penalty = module.discrete or module.linear, tuning.moment_penalty
        self.terms = self.powers(draws.z)
        self.moments = (self.mass[:, None] @ self.terms)[:, 0]
        self.design = torch.cat([self.moments, torch.ones_like(self.moments[:, :1]), batch.balanced, columns], -1)
        self.arms = one_hot(batch.rows.treatment, len(posterior.schema.treatments)).to(self.design.dtype)
        if posterior.schema.doses is not None:
            # The arms are its ranges, and the confounders must not get the credit for what it does within each.
            score = dose_score(posterior.schema, batch.rows)
            within = score - self.arms @ (self.arms.T @ score / self.arms.sum(0).clamp(min=1)[:, None])
            self.design = torch.cat([self.design, within], -1)
        self.known = ~batch.outcome.isnan()
        self.weights = batch.sampling.relative(self.design) * self.known
        self._members = [arm.nonzero()[:, 0] for arm in self.arms.T]
        self._fits = [
            WeightedRegression(self.design[index], self.weights[index], tuning.moment_penalty)
            for index in self._members
        ]
        outcome = (batch.outcome - batch.outcome.nanmedian()).nan_to_num()
        size = float(outcome.abs().max()) or 1.0
        spread = float((outcome / size)[self.known].std(correction=0)) or 1.0
        self.unit, self.outcome = size * spread, (outcome / size / spread)[:, None]
        self.slopes = torch.stack([fit.slopes(self.outcome[index, 0]) for index, fit in self._by_arm()])
        self.fitted = self.design @ self.slopes.T

    def powers(self, z: Tensor) -> Tensor:
        if self.straight:
            return z
        if (module := cast(Any, self.posterior.module)).on_lattice:
            # Its traits may have any scale, and its outcome is seldom a sum of their powers.
            sizes = [1 if own.degree == 1 else own.size * self.penalty**0.5 for own in module.basis.columns]
            slopes = z.new_tensor(sizes).diag_embed()[:, [own.is_coarse for own in module.basis.columns]]
            return module.basis.combined(z, torch.cat([slopes, module.treatment.curves().detach().T], 1))
        bounded = z.clamp(-4, 4)
        return torch.cat([z, bounded.square() / 2, bounded**3 / 6], -1)

    def _by_arm(self) -> Iterator[tuple[Tensor, WeightedRegression]]:
        return zip(self._members, self._fits, strict=True)

    def residuals(self, values: Tensor) -> Tensor:
        result = torch.empty_like(values)
        for index, fit in self._by_arm():
            result[index] = fit.residuals(values[index])
        return result.mul_(self.known[:, None])

    def draw_slopes(self, factors: Tensor) -> Tensor:
        """The gradient (n, B) in the log weights of Σ factors · fitted, for factors (n, m)."""
        slopes = factors @ self.slopes[:, : self.terms.shape[-1]]
        return self.mass * ((self.terms - self.moments[:, None]) @ slopes[..., None])[..., 0]

    def balancing_weights(self, policy: Tensor) -> Tensor:
        """(n, m): each row's weight in this regression's estimate, in the column of its arm."""
        directions = torch.stack(list(map(WeightedRegression.solve, self._fits, policy.T @ self.design)))
        return self.weights[:, None] * self.arms * (self.design @ directions.T)


def standardized_proxies(posterior: Posterior, batch: Batch) -> tuple[Tensor, list[int]]:
    features = ProxyFeatures.of(posterior.schema, batch.outcome.device)
    return standardized(features(batch.rows.proxies)), features.owner.tolist()


@dataclass(eq=False)
class ModelError:
    """Vectors that are linear in a policy, and whose squared lengths are the variance due to doubt about the model."""

    posterior: Posterior
    batch: Batch
    draws: Draws
    """With all nuisance factors."""
    effects: DirectEffects
    columns: Tensor
    tuning: MisfitTuning
    stride: int

    @cached_property
    def _fit(self) -> MomentRegression:
        draws = drawn(self.posterior, self.draws, self.effects)
        return MomentRegression(self.posterior, self.batch, draws, self.columns, self.tuning)

    @cached_property
    def _proxies(self) -> Tensor:
        return standardized_proxies(self.posterior, self.batch)[0]

    def _fitted_by(self, other: Posterior) -> Tensor:
        return MomentRegression(other, self.batch, other.draws(self.batch.rows), self.columns, self.tuning).fitted

    @cached_property
    def _ensemble_fits(self) -> Tensor:
        """(members, n, m): deviations of the fitted outcomes, whose squares add up to their variance."""
        fits = torch.stack(list(map(self._fitted_by, self.posterior.ensemble)))
        return (fits - fits.mean(0)) / (len(fits) - 1) ** 0.5

    @cached_property
    def _other_fits(self) -> list[Tensor]:
        """How the fitted outcomes (n, m) of each other model differ, times the root of its share."""
        posterior, rows = self.posterior, self.batch.rows
        total = 1 + sum(odds for odds, _ in posterior.rivals)
        changes = [
            (odds / total) ** 0.5 * (self._fitted_by(rival) - self._fit.fitted) for odds, rival in posterior.rivals
        ]
        if posterior.module.observes_z:
            # A bridge cannot follow a policy that looks at W. Its value at the row's own W shows by how much.
            observed = self._fit.powers(posterior.module.likelihood_nodes(rows).z[0])
            change = (observed - self._fit.moments) @ self._fit.slopes[:, : observed.shape[1]].T
            changes.append(change - self.batch.sampling.mean(change))
        return changes

    def __call__(self, policy: Tensor) -> dict[Cause, Tensor]:
        """By their cause, in the outcome's units, for a policy (n, m) times population weights of mean 1."""
        posterior, parts, share = self.posterior, {}, policy / len(policy)
        if posterior.ensemble:
            parts[Cause.ENSEMBLE] = (share * self._ensemble_fits).sum((1, 2))
        if self._other_fits:
            parts[Cause.RIVALS] = torch.stack([(share * change).sum() for change in self._other_fits])
        spread, misfit = self.effects.spread, posterior.misfit
        if posterior.confounding is not None:
            # A few tests are a noisy guide to the dependence that none can see, so the allowance levels off.
            misfit += self.tuning.outcome_misfit * self.effects.misfit
            misfit *= posterior.confounding * self.tuning.most_misfit / (misfit + self.tuning.most_misfit)
            spread *= posterior.confounding**0.5
        if spread or misfit:
            weights = self._fit.balancing_weights(share)
            imbalance = share - weights
            if spread:
                parts[Cause.DIRECT_EFFECTS] = spread * imbalance.sum(1) @ self._proxies
            if misfit and posterior.information is not None:
                # Misfit acts like noise in the data that no number of rows averages out.
                some = slice(None, None, self.stride)
                slopes = self.stride * self._fit.draw_slopes(imbalance)[some]
                whitened = posterior.pull_back(self.batch.rows.take(some), slopes, None, taken(self.draws, some))[0]
                # The treatment and the outcome may share as much beyond the traits as the proxies are seen to.
                link = weights.sum(1) * self._fit.residuals(self._fit.outcome)[:, 0]
                parts[Cause.MISFIT] = math.sqrt(misfit) * torch.cat(
                    [posterior.rows**0.5 * whitened, len(link) ** 0.5 * link]
                )
        return {name: self._fit.unit * part for name, part in parts.items()}
