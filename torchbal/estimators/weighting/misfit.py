"""What a latent model's misfit and its rivals do to an estimate, and the test for proxies that move the outcome.

A small regression of the outcome on the posterior's moments measures all of it, in place of the kernels.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from scipy.special import chdtri
from torch import Tensor
from torch.nn.functional import one_hot

from torchbal.estimators.weighting.batch import Batch
from torchbal.latent import Draws, Posterior
from torchbal.latent.features import ProxyFeatures
from torchbal.latent.sides import proxy_columns
from torchbal.latent.spectral import root_mean_squares, standardized
from torchbal.linalg import gram

_LEVEL = 0.004
_PENALTY = 0.1
_MOST_ARMS_APART = 4
_MOST_ROUNDS = 8


class DirectEffects(NamedTuple):
    """What moves the outcome apart from the traits and the covariates, and so is balanced beside them."""

    proxies: tuple[int, ...] = ()
    nuisance: tuple[int, ...] = ()
    """Nuisance factors, by their dimension of the model's Z."""
    spread: float = 0.0
    """The typical effect of one standard deviation of any other proxy, in those of the outcome."""


def drawn(posterior: Posterior, draws: Draws, effects: DirectEffects) -> Draws:
    """The dimensions to balance, of `draws` with all nuisance factors."""
    z, log_weights = draws
    traits = z.shape[-1] - posterior.module.nuisance
    return Draws(z[..., [*range(traits), *effects.nuisance]] if effects.nuisance else z[..., :traits], log_weights)


class MomentRegression:
    """Per arm, least squares on the posterior means of Z, Z² and Z³, and on some columns."""

    def __init__(self, posterior: Posterior, batch: Batch, draws: Draws, columns: Tensor) -> None:
        assert draws.log_weights is not None
        self.posterior, self.batch, self.mass, module = posterior, batch, draws.log_weights.exp(), posterior.module
        self.straight = module.discrete or module.linear
        self.terms = self.powers(draws.z)
        self.moments = (self.mass[:, None] @ self.terms)[:, 0]
        self.design = torch.cat([self.moments, torch.ones_like(self.moments[:, :1]), batch.balanced, columns], -1)
        self.arms = one_hot(batch.rows.treatment, len(posterior.schema.treatments)).to(self.design.dtype)
        self.known = ~batch.outcome.isnan()
        self.weights = batch.sampling.relative(self.design) * self.known
        self._members = [arm.nonzero()[:, 0] for arm in self.arms.T]
        grams = self._sums(self.design)
        self._roots = torch.linalg.cholesky(grams + torch.full_like(self.design[0], _PENALTY).diag_embed())
        outcome = (batch.outcome - batch.outcome.nanmedian()).nan_to_num()
        size = float(outcome.abs().max()) or 1.0
        spread = float((outcome / size)[self.known].std(correction=0)) or 1.0
        self.unit, self.outcome = size * spread, (outcome / size / spread)[:, None]
        self.slopes = self.regress(self.outcome)[..., 0]
        self.fitted = self.design @ self.slopes.T

    def powers(self, z: Tensor) -> Tensor:
        if self.straight:
            return z
        bounded = z.clamp(-4, 4)
        return torch.cat([z, bounded.square() / 2, bounded**3 / 6], -1)

    def regress(self, values: Tensor) -> Tensor:
        """The coefficients (m, k, c) of values (n, c)."""
        return torch.cholesky_solve(self._sums(values), self._roots)

    def _sums(self, values: Tensor) -> Tensor:
        return torch.stack([(self.design[own] * self.weights[own, None]).T @ values[own] for own in self._members])

    def residuals(self, values: Tensor) -> Tensor:
        fitted = torch.empty_like(values)
        for own, slopes in zip(self._members, self.regress(values), strict=True):
            fitted[own] = self.design[own] @ slopes
        return torch.sub(values, fitted, out=fitted).mul_(self.known[:, None])

    def draw_slopes(self, factors: Tensor) -> Tensor:
        """The gradient (n, B) in the log weights of Σ factors · fitted, for factors (n, m)."""
        slopes = factors @ self.slopes[:, : self.terms.shape[-1]]
        return self.mass * ((self.terms - self.moments[:, None]) @ slopes[..., None])[..., 0]

    def balancing_weights(self, policy: Tensor) -> Tensor:
        """(n, m): each row's weight in this regression's estimate, in the column of its arm."""
        directions = torch.cholesky_solve((policy.T @ self.design)[..., None], self._roots)[..., 0]
        return self.weights[:, None] * self.arms * (self.design @ directions.T)


def _standardized_proxies(posterior: Posterior, batch: Batch) -> tuple[Tensor, list[int]]:
    features = ProxyFeatures.of(posterior.schema, batch.outcome.device)
    return standardized(features(batch.rows.proxies)), features.owner.tolist()


def find_direct_effects(
    posterior: Posterior, batch: Batch, everything: Draws, declared: DirectEffects
) -> DirectEffects:
    """Add, one at a time, the proxies and nuisance factors that predict the outcome beyond the posterior.

    Most of a trait's proxies must remain, since it is against them that the others stand out. `everything` has the
    batch's draws with all nuisance factors.
    """
    schema, effects, (z, log_weights) = posterior.schema, declared, everything
    assert log_weights is not None
    values, owners = _standardized_proxies(posterior, batch)
    traits, count = z.shape[-1] - posterior.module.nuisance, len(owners)
    values = torch.cat([values, standardized((log_weights.exp()[:, None] @ z[..., traits:])[:, 0])], -1)

    def is_open(place: int) -> bool:
        if place >= count:
            return True
        group = {j for j, column in enumerate(schema.proxies) if column.trait == schema.proxies[owners[place]].trait}
        return 2 * (len(group.intersection(effects.proxies)) + 1) < len(group) - (len(group) == 3)

    for _ in range(_MOST_ROUNDS):
        draws = Draws(z[..., [*range(traits), *effects.nuisance]], log_weights)
        fit = MomentRegression(posterior, batch, draws, proxy_columns(schema, list(effects.proxies), batch.rows))
        left = fit.residuals(values)
        # A column that the regression already holds leaves only rounding, and the effect of the penalty.
        left *= root_mean_squares(left).square() > 1e-3
        apart = fit.arms.T if len(fit.arms.T) <= _MOST_ARMS_APART else fit.arms.T[:0]
        subsets = torch.cat([torch.ones_like(fit.weights)[None], apart * (apart.sum(1, keepdim=True) >= 100)])
        scores = left * fit.residuals(fit.outcome)
        statistics = torch.stack([batch.sampling.z_scores(scores * own[:, None]) for own in subsets]).square()
        threshold, tested = float(chdtri(1, _LEVEL / statistics.numel())), left[:, :count].any(0)
        chance = 1 + 2 * math.sqrt(2 / max(1, int(tested.sum()) - traits))
        typical = float(statistics[0, :count][tested].mean()) if tested.any() else 0.0
        if statistics.max() < threshold and typical < chance:
            return effects
        allowed = statistics * statistics.new_tensor([is_open(place) for place in range(values.shape[1])])
        subset, place = divmod(int((allowed if allowed.any() else statistics).argmax()), values.shape[1])
        inflation = _inflation(fit, left[:, place] * subsets[subset], scores[:, place] * subsets[subset])
        if allowed[subset, place] < threshold * inflation:
            break
        if place < count:
            effects = effects._replace(proxies=(*effects.proxies, owners[place]))
        else:
            effects = effects._replace(nuisance=(*effects.nuisance, place - count + traits))
    # As in a random-effects meta-analysis: the variance of effects that would explain the statistics' excess.
    noise = batch.sampling.totals(scores[:, :count]).square_().sum(0)
    reach = (gram(left[:, :count].T.mul_(fit.weights.sqrt()))[tested].square().sum(0) / noise)[tested].mean()
    return effects._replace(
        spread=math.sqrt(max(0.0, typical - chance * inflation) / float(reach)) if tested.any() else 0.0
    )


def _inflation(fit: MomentRegression, column: Tensor, scores: Tensor) -> float:
    """How many times the latent model's own error multiplies the variance of a test."""
    posterior, rows, sampling = fit.posterior, fit.batch.rows, fit.batch.sampling
    whitened = posterior.pull_back(rows, fit.draw_slopes(-(fit.weights * column)[:, None] * fit.arms), None)[0]
    plain = (fit.weights * (scores - sampling.mean(scores)).square()).sum()
    return 1 + float(whitened.square().sum() / plain.clamp(min=1e-300))


class ModelError:
    """Vectors that are linear in a policy, and whose squared lengths are the variance due to doubt about the model."""

    def __init__(
        self, posterior: Posterior, batch: Batch, draws: Draws, effects: DirectEffects, columns: Tensor, stride: int
    ) -> None:
        self.posterior, self.batch, self.effects, self.columns = posterior, batch, effects, columns
        self.draws, self.stride = draws, stride

    @cached_property
    def _fit(self) -> MomentRegression:
        return MomentRegression(self.posterior, self.batch, self.draws, self.columns)

    @cached_property
    def _proxies(self) -> Tensor:
        return _standardized_proxies(self.posterior, self.batch)[0]

    @cached_property
    def _other_fits(self) -> list[Tensor]:
        """How the fitted outcomes (n, m) of each other model differ, times the root of its share."""
        posterior, rows = self.posterior, self.batch.rows
        total = 1 + sum(odds for odds, _ in posterior.rivals)
        changes = [
            (odds / total) ** 0.5
            * (MomentRegression(rival, self.batch, rival.draws(rows), self.columns).fitted - self._fit.fitted)
            for odds, rival in posterior.rivals
        ]
        if posterior.module.observes_z:
            # A bridge cannot follow a policy that looks at W. Its value at the row's own W shows by how much.
            observed = self._fit.powers(posterior.module.likelihood_nodes(rows).z[0])
            change = (observed - self._fit.moments) @ self._fit.slopes[:, : observed.shape[1]].T
            changes.append(change - self.batch.sampling.mean(change))
        return changes

    def __call__(self, policy: Tensor) -> dict[str, Tensor]:
        """By their cause, in the outcome's units, for a policy (n, m) times population weights of mean 1."""
        posterior, parts, share = self.posterior, {}, policy / len(policy)
        if self._other_fits:
            parts["rivals"] = torch.stack([(share * change).sum() for change in self._other_fits])
        if self.effects.spread or posterior.misfit:
            weights = self._fit.balancing_weights(share)
            imbalance = share - weights
            if self.effects.spread:
                parts["direct effects"] = self.effects.spread * imbalance.sum(1) @ self._proxies
            if posterior.misfit and posterior.information is not None:
                # Misfit acts like noise in the data that no number of rows averages out.
                some = slice(None, None, self.stride)
                slopes = self.stride * self._fit.draw_slopes(imbalance)[some]
                whitened = posterior.pull_back(self.batch.rows.take(some), slopes, None)[0]
                # The treatment and the outcome may share as much beyond the traits as the proxies are seen to.
                link = weights.sum(1) * self._fit.residuals(self._fit.outcome)[:, 0]
                parts["misfit"] = math.sqrt(posterior.misfit) * torch.cat(
                    [posterior.rows**0.5 * whitened, len(link) ** 0.5 * link]
                )
        return {name: self._fit.unit * part for name, part in parts.items()}
