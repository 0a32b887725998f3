"""A forward search over repairs: score tests propose them, and the likelihood ratio decides."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from scipy.special import ndtr
from torch import Tensor

from torchbal._internal.progress import Progress
from torchbal.latent.choosing.worth import StandIn, predicts_treatment
from torchbal.latent.defining.factor import FactorModule
from torchbal.latent.defining.measured import MeasuredModule
from torchbal.latent.fitting.analytic import AnalyticLikelihood
from torchbal.latent.fitting.careless import analytic_likelihood
from torchbal.latent.fitting.likelihood import few_draws
from torchbal.latent.repairs.catalog import OF_THE_LOGGER, TESTS
from torchbal.latent.repairs.curvature import shows_curves
from torchbal.latent.repairs.dependence import pair_tests
from torchbal.latent.repairs.evidence import Evidence, Proposal
from torchbal.latent.repairs.logger import seen_tests
from torchbal.latent.repairs.proxies import propose_missingness
from torchbal.latent.rows import Rows, Sampling

# The budget counts work and not seconds, so that a seed gives the same repairs on any machine.
_BUDGET = 600_000_000
_EVALUATIONS_PER_FIT = 20
_MOST_ROWS = 4000
_MOST_ROUNDS = 8
_RIVAL_PROPOSALS = 3
_MOST_AT_ONCE = 8
# A score test has less power than the likelihood ratio, so a proposal is fitted from this share of its threshold.
_WORTH_FITTING = 0.75
# Of a proposal's strength: its share of the strongest one's to be fitted beside it, and the least to join a batch.
_NEAR_THE_BEST, _CLEAR = 0.3, 2
_TOLERANCE, _ROUNDS = 0.2, 2
_MOST_SKEW = {"tails": 0.15, "shape": 0.35}
LEAST_ODDS = 0.1
# Where the proxies do not predict the treatment at this level, no model of them changes the bias.
_CONFOUNDING_LEVEL = 0.01
_FULL_CONFOUNDING = 0.03
# A repair may add this share of the variance, whatever it does to the estimate.
_SLIGHT_COST = 1.0
_MOST_RIVALS = 3


class Repaired(NamedTuple):
    module: MeasuredModule
    rivals: list[tuple[float, MeasuredModule]]
    """Models that fit about as well, each with its odds against the chosen one."""
    misfit: float
    """Overdispersion of the residual score tests, per row: n times this is their excess mean square."""
    confounding: float
    """From 0 to 1: how much of that can become bias, by how well the proxies predict the treatment."""
    curved: bool = False
    """Whether the proxies or the traits show signs of curves, if that was asked."""


@dataclass(frozen=True, eq=False)
class _Fit:
    module: MeasuredModule
    likelihood: AnalyticLikelihood
    penalty: float = 0.0
    """Half the sum of its repairs' thresholds."""

    @cached_property
    def by_row(self) -> Tensor:
        return self.likelihood.by_row()


def odds(lead: float) -> float:
    """The odds of a model that leads another by so many standard errors."""
    return float(ndtr(lead) / ndtr(-lead)) if lead < 0 else 1.0


def search_rows(module: MeasuredModule) -> int:
    """How many rows the search can afford."""
    return min(_MOST_ROWS, max(500, _BUDGET // (150 * module._tuning.few_draws * module.width)))


def retried(found: Repaired, rows: Rows, sampling: Sampling, seed: int) -> Repaired:
    """With the rivals' odds from rows that the search did not see, which need no penalties."""

    def by_row(module: MeasuredModule) -> Tensor:
        return analytic_likelihood(module, rows, few_draws(module), seed).by_row()

    chosen = by_row(found.module)
    rivals = [(odds(float(sampling.z_scores(by_row(rival) - chosen))), rival) for _, rival in found.rivals]
    return found._replace(rivals=[each for each in rivals if each[0] > LEAST_ODDS])


class Search:
    """Grows a fitted model on some rows."""

    def __init__(self, rows: Rows, sampling: Sampling, seed: int, progress: Progress) -> None:
        self.rows, self.sampling, self.seed, self.progress = rows, sampling, seed, progress
        self.weights, self.work, self._fits, self._rounds = sampling.relative(rows.proxies), 0, 0, 0
        # Likelihood ratios grow by about this factor when rows are weighted or dependent.
        self._design_effect = 1.0

    def run(self, module: MeasuredModule, *, at_maximum: bool = False, seeks_curves: bool = False) -> Repaired:
        """`module` stays as it is. It needs no first fit if it is `at_maximum` on these rows."""
        best = self._as_it_stands(module) if at_maximum else self._fit(module, [])
        evidence = self._evidence(best)
        if missing := [each for each in propose_missingness(evidence) if each.strength > 1]:
            evidence = self._evidence(best := self._fit(best.module, missing))
        confounded = bool(missing) or predicts_treatment(evidence)[0] < _CONFOUNDING_LEVEL
        tried, refused = [best], set()
        for _ in range(_MOST_ROUNDS):
            with torch.no_grad():
                proposals = [
                    each
                    for test in (TESTS if confounded else OF_THE_LOGGER)
                    for each in test(evidence)
                    if _key(each) not in refused
                ]
            if not (batches := self._batches(best, proposals)):
                break
            fits = [self._fit(best.module, batch, best.penalty) for batch in batches]
            tried, self._rounds = tried + fits, self._rounds + 1
            refused |= {
                _key(each)
                for fit, batch in zip(fits, batches, strict=True)
                for each in batch
                if self._gain(fit, best) <= 0
            }
            for fit, batch in sorted(zip(fits, batches, strict=True), key=lambda each: -self._gain(each[0], best)):
                if self._gain(fit, best) <= 0:
                    break
                if self._pays(evidence, new := self._evidence(fit)):
                    best, evidence = fit, new
                    confounded |= any(each.repair.kind != "covariate_curve" for each in batch)
                    break
                tried.remove(fit)
                refused |= set(map(_key, batch))
        rivals = [(odds(self._lead(fit, best)), fit.module) for fit in tried if fit is not best]
        rivals = sorted((each for each in rivals if each[0] > LEAST_ODDS), key=lambda each: -each[0])
        # A repair may be imitating a curve.
        suspect = any(each.kind != "covariate_curve" for each in best.module.repairs)
        curved = seeks_curves and (suspect or shows_curves(evidence))
        if not confounded:
            return Repaired(best.module, [], 0.0, 0.0, curved)
        # A repair of the logger shows a dependence that no straight line does.
        bent = any(each.kind in ("seen", "trait_curve", "missingness") for each in best.module.repairs)
        confounding = 1.0 if bent else min(1.0, predicts_treatment(evidence)[1] / _FULL_CONFOUNDING)
        return Repaired(best.module, rivals[:_MOST_RIVALS], self._misfit(evidence), confounding, curved)

    @torch.no_grad()
    def _pays(self, before: Evidence, after: Evidence) -> bool:
        """Whether a repair adds little variance to an estimate, or less than the square of how far it moves it."""
        stand_in = StandIn(before)
        old, new = stand_in.adjusted(before), stand_in.adjusted(after)
        return new.variance - old.variance <= max(_SLIGHT_COST * old.variance, (new.value - old.value) ** 2)

    def _likelihood(self, module: MeasuredModule) -> AnalyticLikelihood:
        return analytic_likelihood(module, self.rows, few_draws(module), self.seed, weights=self.weights)

    def _evidence(self, fit: _Fit) -> Evidence:
        before = fit.likelihood.work
        evidence = Evidence(fit.module, self.rows, self.sampling, fit.likelihood)
        # The tests cost about as much again as the scores.
        self.work += 2 * (fit.likelihood.work - before)
        self._design_effect = evidence.design_effect
        return evidence

    def _batches(self, best: _Fit, proposals: list[Proposal]) -> list[list[Proposal]]:
        """The sets of proposals to fit next: rival explanations one by one, or on a small budget all that agree."""
        ranked = sorted(proposals, key=lambda each: -each.strength)
        unwarping = [each for each in ranked if self._unwarps(best.module, each)]
        ranked = [each for each in ranked if each.strength > _WORTH_FITTING or each in unwarping]
        affordable = (_BUDGET - self.work) // (_EVALUATIONS_PER_FIT * self.rows.size * best.likelihood.row_work)
        if not ranked or (affordable < 1 and self._rounds):
            return []
        if affordable > _RIVAL_PROPOSALS + 2:
            leaders: dict[tuple, Proposal] = {}
            for each in ranked:
                if each.strength > _NEAR_THE_BEST * ranked[0].strength or each in unwarping:
                    leaders.setdefault((each.repair.kind, each.freedom, each.repair.settings.get("joint")), each)
            return [[each] for each in leaders.values()][:_RIVAL_PROPOSALS]
        batch = ranked[:1]
        for each in ranked[1:]:
            if each.strength > _CLEAR and not any(each.subjects & other.subjects for other in batch):
                batch.append(each)
        return [batch[:_MOST_AT_ONCE]]

    def _unwarps(self, module: MeasuredModule, proposal: Proposal) -> bool:
        """A transform hides heavy tails and a skewed trait from their tests, so they are tried in its place.

        Proxies that are more skewed than those could make them keep their transforms.
        """
        if proposal.repair.kind not in _MOST_SKEW or not isinstance(module, FactorModule) or not module.warp.bent.any():
            return False
        values = self.rows.proxies[:, module.warp.bent]
        low, middle, high = values.nanquantile(values.new_tensor([0.05, 0.5, 0.95]), 0)
        return bool(((low + high - 2 * middle).abs() <= _MOST_SKEW[proposal.repair.kind] * (high - low)).all())

    def _as_it_stands(self, start: MeasuredModule) -> _Fit:
        """The budget is charged for a fit that takes no step, so that the search is as long either way."""
        likelihood = self._likelihood(module := deepcopy(start).eval())
        likelihood.count_work(1, 1)
        self.work += likelihood.work
        return _Fit(module, likelihood)

    def _fit(self, start: MeasuredModule, proposals: Sequence[Proposal], penalty: float = 0.0) -> _Fit:
        self.progress("Repairing the latent model", self._fits, None)
        module = deepcopy(start)
        for each in proposals:
            module.add(deepcopy(each.repair))
            if self._unwarps(module, each):
                module.warp.bent.zero_()  # type: ignore[union-attr,operator]
        likelihood = self._likelihood(module.eval())
        likelihood.maximize(tolerance=_TOLERANCE + 10 * likelihood.tolerance, rounds=_ROUNDS)
        self.work, self._fits = self.work + likelihood.work, self._fits + 1
        return _Fit(module, likelihood, penalty + sum(each.threshold for each in proposals) / 2)

    def _gain(self, fit: _Fit, other: _Fit) -> float:
        """In penalized log-likelihood."""
        # A large model stops well short of its maximum, and the rest of that way is no gain of a later repair.
        rest = (
            min(other.likelihood.remaining, _TOLERANCE + 10 * other.likelihood.tolerance)
            if fit.penalty > other.penalty
            else 0
        )
        gain = (float(self.weights @ (fit.by_row - other.by_row)) - rest / 2) / self._design_effect
        gain += other.penalty - fit.penalty
        return gain if math.isfinite(gain) else -math.inf

    def _lead(self, fit: _Fit, other: _Fit) -> float:
        """Vuong's statistic, with the penalties."""
        gains = fit.by_row - other.by_row
        spread = float(self.sampling.totals(gains - self.sampling.mean(gains)).norm()) / self._design_effect
        return self._gain(fit, other) / spread if spread > 0 else -math.inf

    @torch.no_grad()
    def _misfit(self, evidence: Evidence) -> float:
        """The proxies' excess among themselves, plus the treatment's own with them."""
        return overdispersion(pair_tests(evidence, worst=False)[1], seen_tests(evidence).flatten()) / self.rows.size


def overdispersion(*families: Tensor, margin: float = 2) -> float:
    """How far the mean square of score statistics exceeds 1 plus `margin` standard errors, summed over families."""
    tests = (each[each != 0] for each in families)
    # The tests overlap, so their mean square varies about as much as that of half as many.
    excess = (float(each.square().mean()) - 1 - margin * math.sqrt(4 / len(each)) for each in tests if len(each))
    return sum(max(0.0, each) for each in excess)


def _key(proposal: Proposal) -> str:
    return repr((proposal.repair.kind, proposal.repair.settings))
