"""Quantiles of the outcome, by inverting its distribution function where each one lies.

One fit, to whether the outcome exceeds its logged median, gives each policy weights, and with them a first distribution
function. At the quantile of that, the regression is tuned again on the same features, which gives the share below that
value and its error. The first function then serves only to step from there to the share that was asked for. Its
standard error is that of the share, over the density nearby (Woodruff, 1952).
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchbal.data.schema import settings_of
from torchbal.data.times.events import CENSORED, EVENT
from torchbal.data.times.risk_sets import RiskSets
from torchbal.errors import DataError
from torchbal.estimators.checks.weights import checked
from torchbal.estimators.fitting.estimation import Estimated, estimated
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.fitting.logs import Estimand
from torchbal.estimators.pipeline import Refits
from torchbal.estimators.questions.analysis import Analysis
from torchbal.estimators.questions.posing import Question
from torchbal.estimators.results.curve import Curve
from torchbal.estimators.results.doubt import doubt_findings
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.results.trace import Trace
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.deep.auto_class import AutoClass
from torchbal.estimators.weighting.kernel_class import KernelClass
from torchbal.findings import Finding

_FEWEST_VALUES, _FEWEST_BEYOND = 20, 5
_MOST_KEPT = 64
_CRITICAL = 1.96
_OF_A_SHARE = ("few_events", "clipped_risk", "model_doubt")
"""Findings about the share below one value, which say nothing of a quantile."""


class Distribution(NamedTuple):
    """A step function that never decreases: the share of outcomes up to each of some sorted values."""

    values: np.ndarray
    shares: np.ndarray
    horizon: float

    @classmethod
    def of(cls, batch: Batch, weights: Tensor, horizon: float) -> "Distribution":
        """Under weights (n,), which may be negative. With equal ones it is the sample's, or Aalen and Johansen's."""
        assert batch.logged is not None
        known = ~batch.logged[:, 0].isnan() & (weights != 0)
        times, codes, entries, entry_weights = batch.logged[known].T.cpu().numpy()
        arms, mass = batch.rows.treatment[known].cpu().numpy(), (weights[known] / weights[known].sum()).cpu().numpy()
        for arm in np.unique(arms[(codes == CENSORED) | (entries > 0)]):
            own = arms == arm
            total, mass[own] = np.abs(mass[own]).sum(), mass[own] / entry_weights[own]
            rows = RiskSets.of(entries[own], times[own], codes[own] != CENSORED, np.abs(mass[own]))
            # An event stands for as many as there are units without an event for each one at risk.
            mass[own] *= total * rows.survival_before(times[own]) / rows.at_risk(times[own]).clip(1e-300)
        seen = (codes == EVENT) & (times <= horizon) & ((entries == 0) | (times > entries))
        values, places = np.unique(times[seen], return_inverse=True)
        shares = np.bincount(places, mass[seen], len(values)).cumsum()
        return cls(values, (np.maximum.accumulate(shares) + np.minimum.accumulate(shares[::-1])[::-1]) / 2, horizon)

    def at(self, value: float) -> float:
        return float(np.r_[0, self.shares][np.searchsorted(self.values, value, side="right")])

    def reaches(self, share: float) -> bool:
        return len(self.shares) > 0 and self.shares[-1] >= share - 1e-9

    def inverse(self, share: float) -> float:
        """The least value that has this share up to it, or else the last."""
        return float(self.values[min(np.searchsorted(self.shares, share - 1e-9), len(self.values) - 1)])


class _Policy(NamedTuple):
    """A policy's estimate under the first fit, and the distributions that its weights and no adjustment give."""

    question: Question
    first: Estimated
    weighted: Distribution
    unadjusted: Distribution
    effective_rows: float
    findings: list[Finding]
    key: tuple[str, bytes]
    """Equal when a question is asked again."""


@dataclass
class _Search:
    """For one quantile: the value at which the share below is estimated, and that estimate."""

    policy: _Policy
    share: float
    at: float
    beyond: Estimate | None = None

    @property
    def target(self) -> float:
        """The share of the first distribution function that stands for the wanted one."""
        assert self.beyond is not None
        return self.share - (1 - self.beyond.value - self.policy.weighted.at(self.at))

    def asked(self) -> tuple[Fit, Estimand]:
        first = self.policy.first
        return first.fit.beyond(self.at, first.solved.target), self.policy.question.estimand

    def spacing(self) -> float:
        """The outcome's change per share, over the values that the share's interval spans in the rows at hand."""
        assert self.beyond is not None
        fit, weighted = self.policy.first.fit, self.policy.weighted
        margin = max(_CRITICAL * self.beyond.stderr * (fit.size / fit.log.kept.rows.size) ** 0.5, 1e-12)
        low, high = (weighted.inverse(self.target + sign * margin) for sign in (-1, 1))
        # An interval that the events do not reach ends at the horizon.
        high = high if weighted.reaches(self.target + margin) or weighted.horizon == math.inf else weighted.horizon
        return (high - low) / (2 * margin)

    def quantile(self) -> float:
        """The steps of a sample's distribution are not those of a longer log, so that is followed along a line."""
        fit, weighted = self.policy.first.fit, self.policy.weighted
        if fit.size == fit.log.kept.rows.size:
            return weighted.inverse(self.target)
        return min(self.at + self.spacing() * (self.target - weighted.at(self.at)), weighted.horizon)

    def advance(self) -> bool:
        """Move to the quantile as it now appears, unless the value that was tried is within chance of it."""
        assert self.beyond is not None
        if abs(self.share - (1 - self.beyond.value)) <= _CRITICAL * self.beyond.stderr or self.quantile() == self.at:
            return False
        self.at = self.quantile()
        return True


class Quantiles:
    """The quantiles of one analysis. It keeps the first fit, and in memory the shares that it has estimated."""

    def __init__(self, analysis: Analysis) -> None:
        self.horizon = float(settings_of(analysis.data.schema).get("horizon", math.inf))
        outcomes = analysis.data.outcome[~analysis.data.outcome.isnan()]
        if len(values := outcomes.unique()) < _FEWEST_VALUES:
            raise DataError(
                f"The outcome has under {_FEWEST_VALUES} values, so its quantiles jump. Ask for shares, by `survival`."
            )
        balance = analysis.fit.specification.balance
        if (
            isinstance(balance, KernelClass)
            and type(balance) in (KernelClass, AutoClass)
            and balance.max_rank == KernelClass.max_rank
        ):
            balance = replace(balance, max_rank=analysis.fit.tuning.questions.quantile_rank, unequal_noise=False)
        self.analysis = analysis.beyond(min(float(outcomes.median()), float(values[-2]), self.horizon), balance)
        self._known = Refits(_MOST_KEPT)

    def __call__(self, policies: Mapping[str, Any], shares: Sequence[float], among: Any) -> list[Curve]:
        for share in shares:
            if not isinstance(share, Real) or not 0 < share < 1:
                raise DataError(f"A quantile's share must lie between 0 and 1, such as 0.5, not {share!r}.")
        questions = list(self.analysis.poser.questions(policies, self.analysis.poser.populations(among)))
        asked = list(map(self._policy, questions, self.analysis.unchecked(questions)))
        searches = [[self._search(policy, share) for share in shares] for policy in asked]
        every = [search for row in searches for search in row]
        self._estimate(every)
        for _ in range(self.analysis.fit.tuning.questions.most_quantile_moves):
            if not sum(search.advance() for search in every):
                break
            self._estimate(every)
        curves = [Curve({search.share: self._quantile(search) for search in row}) for row in searches]
        self.analysis.errors.add(found for curve in curves for found in curve.values())
        return curves

    def _policy(self, question: Question, first: Estimated) -> _Policy:
        fit, estimand, whole = first.fit, first.solved.estimand, first.fit.log.whole
        batch, arms = whole.batch, whole.batch.rows.treatment
        if fit.log.streamed:
            weights = first.solved.rule(whole, fit.embedding(batch))
        else:
            weights = batch.outcome.new_tensor(first.estimate.weights.to_numpy())
        plain = torch.where(first.solved.logged.inside[arms, 0] > 0, estimand.share(whole), estimand.sampled(whole))
        plain = plain * (first.solved.arm_mass / first.solved.logged.plain[:, 0].clamp(min=1e-300))[arms]
        units = 1 if batch.sampling.units is None else batch.sampling.units
        effective_rows = float(weights.sum() ** 2 / (weights.square() / units).sum())
        weighted, unadjusted = (Distribution.of(batch, each, self.horizon) for each in (weights, plain))
        key = estimand.title, hashlib.sha256(weights.cpu().numpy().tobytes()).digest()
        return _Policy(question, first, weighted, unadjusted, effective_rows, checked(first).findings, key)

    def _search(self, policy: _Policy, share: float) -> _Search:
        if not len(policy.weighted.values):
            self._refuse_beyond_horizon(policy, 0.0)
        if (beyond := policy.effective_rows * min(share, 1 - share)) < _FEWEST_BEYOND - 1e-6:
            raise DataError(
                f"The log cannot show the quantile {share:g} under {policy.question.estimand.title}: its weights are "
                f"worth {policy.effective_rows:,.0f} rows, of which {beyond:.1f} would lie beyond it, and it takes "
                f"{_FEWEST_BEYOND}. Ask for a share nearer 0.5, or add rows."
            )
        return _Search(policy, share, policy.weighted.inverse(share))

    def _estimate(self, searches: list[_Search]) -> None:
        """The share beyond each search's value. On a streamed log they must come from one pass, or they do not pair."""
        if self.analysis.fit.log.streamed:
            asked = [search.asked() for search in searches]
            for search, found in zip(searches, estimated(self.analysis.family, asked), strict=True):
                search.beyond = found.estimate
            return
        for search in searches:
            search.beyond = self._known.get((search.policy.key, search.at), partial(self._beyond, search))

    def _beyond(self, search: _Search) -> Estimate:
        return estimated(self.analysis.family, [search.asked()])[0].estimate

    def _quantile(self, search: _Search) -> Estimate:
        policy, beyond, target = search.policy, search.beyond, search.target
        assert beyond is not None
        if self.horizon < math.inf and not policy.weighted.reaches(target):
            self._refuse_beyond_horizon(policy, policy.weighted.shares[-1] + search.share - target)
        trace = Trace.combined([(search.spacing(), beyond._trace)])
        unadjusted = policy.unadjusted.inverse(search.share) if policy.unadjusted.reaches(search.share) else math.nan
        name, value = f"quantile {search.share:g} of {policy.question.estimand.name}", search.quantile()
        limits = -math.inf if self.horizon == math.inf else 0.0, math.inf
        found = Estimate(name, value, unadjusted, [], None, trace, _no_weights, beyond.among, _limits=limits)
        found = replace(found, _understood=" ".join(self.analysis.understood["sentences"]))
        adjusted = [each.finding for each in policy.question.adjustments if each.finding]
        findings = [
            each for each in (*self.analysis.findings, *adjusted, *policy.findings) if each.code not in _OF_A_SHARE
        ]
        return found._with_findings([*findings, *doubt_findings(found.title, trace)])

    def _refuse_beyond_horizon(self, policy: _Policy, reached: float) -> NoReturn:
        raise DataError(
            f"Under {policy.question.estimand.title} only {reached:.0%} have the event by the horizon. Ask for a lower "
            "quantile."
        )


def _no_weights() -> NoReturn:
    raise DataError("A quantile is no weighted mean, so it has no weights.")
