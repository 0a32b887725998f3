"""Decides what a policy or a group must be adjusted for, from its values alone.

One that is a function of the proxies and covariates needs nothing. Any other may know more of the confounder, or move
the outcome itself. If it is independent of the proxies given the traits, it is a covariate like any other. If it was
partly made from them, that would break their conditional independence, so only the rest of it is balanced.
"""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchbal.data.labels import show, show_all
from torchbal.errors import DataError
from torchbal.estimators.fitting.confounders import takes_covariates
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.fitting.logs import PerRow
from torchbal.estimators.fitting.questions.columns import Extra, Levels, Rest, Scores
from torchbal.estimators.fitting.questions.groups import BY_OUTCOME
from torchbal.estimators.fitting.questions.recorded import Recorded, separating
from torchbal.estimators.fitting.questions.rules import FEWEST_MEMBERS, Rule, RuleSearch, is_cut

# A policy is adjusted for below the first p-value, or below the second if it also predicts the treatment that clearly.
_CLEAR, _SUSPECT = 0.002, 0.1
_MOST_KEPT = 64


@dataclass(frozen=True)
class Adjustment:
    """The columns to add, with the sentence that says so, or a warning where nothing can be done."""

    extra: Extra | None = None
    repair: str | None = None
    warning: str | None = None


class Adjuster:
    def __init__(self, fit: Fit) -> None:
        assert fit.log.data is not None
        self.fit, self.sample, self.search = fit, fit.sample, RuleSearch(fit.log.data, fit.positions)
        self.known: dict[str, Extra] = {}
        """Columns that are equal in the kept rows share an `Extra`, and so a fit."""

    @cached_property
    def recorded(self) -> Recorded:
        return Recorded(self.fit)

    def for_policy(self, name: str, policy: PerRow) -> Adjustment:
        values = policy(self.sample)
        if not self.fit.tuning.adapts_to_question or not (values - values[0]).abs().max() > 1e-9:
            return Adjustment()
        columns, subject = Levels.of(policy, self.sample) or Scores.of(policy, self.sample), f"Policy {name!r}"
        if not self._matters(columns(self.sample)) or self.recorded.gives(values):
            return Adjustment()
        if isinstance(columns, Scores):
            return self._adjusted(subject, columns)
        if self._is_recorded(codes := columns.codes(self.sample)):
            return Adjustment()
        if self._reads_outcome(codes):
            return Adjustment(
                warning=f"{subject} is made from the outcome {show(self.fit.schema.outcome)}, which is not known when "
                "a treatment is chosen, so its estimate means nothing."
            )
        return self._adjusted(subject, *self._outside_part(columns, codes))

    def for_groups(self, subject: str, values: PerRow, levels: Tensor | None = None) -> Adjustment:
        """For a mask, or for the codes of several groups. Unlike a policy's, their columns need not pass a test."""
        columns = Levels.of(values, self.sample, levels)
        assert columns is not None
        codes = columns.codes(self.sample)
        if levels is None and not columns.levels.any():
            return Adjustment(
                warning=f"{subject} has none of the {len(codes):,} rows that tune the balancing, so it is not adjusted "
                "for. If it depends on a column without a role, name that as a covariate."
            )
        if self._is_recorded(codes):
            return Adjustment()
        if self._reads_outcome(codes):
            raise DataError(f"{subject} {BY_OUTCOME.format(show(self.fit.schema.outcome))}")
        outside, rule = self._outside_part(columns, codes)
        if rule is None and levels is None and self.confined(values):
            warning = (
                f"{subject} lacks some treatments and depends on something that is not in the table, so it cannot be "
                "adjusted for. Put that in a column, and name it as a covariate."
            )
            return Adjustment(warning=warning if self._matters(columns(self.sample)) else None)
        return self._adjusted(subject, outside, rule)

    def describe(self, mask: PerRow) -> Rule | None:
        """The conditions that a mask stands for."""
        inside, search = _array(mask(self.sample) > 0), self.search
        return search.find(inside, search.recorded) or search.find(inside, [*search.recorded, *search.outside])

    def confined(self, mask: PerRow) -> bool:
        """Whether the mask leaves out all of an arm, in which it would by chance have many rows."""
        inside, arms = mask(self.sample), self.recorded.arms
        return bool(((inside @ arms == 0) & (inside.mean() * arms.sum(0) > 10)).any())

    def _matters(self, columns: Tensor) -> bool:
        chance = self.recorded.outcome_p(columns)
        return chance < _CLEAR or (chance < _SUSPECT and self.recorded.treatment_p(columns) < _CLEAR)

    def _masks(self, codes: Tensor) -> list[np.ndarray]:
        return [_array(codes == code) for code in range(1, int(codes.max()) + 1)]

    def _is_recorded(self, codes: Tensor) -> bool:
        """Whether a few conditions on the recorded columns give each level, or a linear score of them does."""
        if all(self.search.either(mask, self.search.recorded) for mask in self._masks(codes)):
            return True
        return separating(self.recorded.linear_terms, codes) is not None

    def _reads_outcome(self, codes: Tensor) -> bool:
        search, outcome, name = self.search, self.sample.batch.outcome, self.fit.schema.outcome
        for mask in self._masks(codes):
            if min(mask.sum(), (~mask).sum()) < FEWEST_MEMBERS:
                continue
            rule = search.either(mask, [name, *search.recorded])
            if rule is None and search.either(mask, [*search.recorded, *search.outside]) is None:
                rule = search.either(mask, [name, *search.recorded, *search.outside])
            if rule is not None and name in rule.columns:
                others = rule.only([column for column in rule.columns if column != name])
                within = np.ones_like(mask)
                if others.conditions:
                    within = _array(self.fit.log.per_row(others)(self.sample) > 0)
                if is_cut(_array(outcome)[within], mask[within]):
                    return True
        if int(codes.max()) != 1:
            return False
        # A change from a baseline, or a threshold for each arm.
        scores = separating(torch.cat([self.recorded.design, self.fit.embedded.outcome[:, None]], -1), codes)
        return scores is not None and is_cut(_array(scores[:, 1] - scores[:, 0]), _array(scores.argmax(1) == 1))

    def _outside_part(self, columns: Levels, codes: Tensor) -> tuple[Levels, Rule | None]:
        """If the table's columns give a mask, only its conditions on those without a role."""
        search = self.search
        if len(masks := self._masks(codes)) != 1:
            rules = [search.find(mask, search.outside) for mask in masks]
            return columns, rules[0] if len({own and tuple(own.columns) for own in rules}) == 1 else None
        rule = search.either(masks[0], [*search.recorded, *search.outside])
        if rule is None or not (outside := rule.only(search.outside)).conditions:
            return columns, None
        if outside != rule:
            columns = Levels.of(self.fit.log.per_row(outside), self.sample) or columns
        return columns, outside

    def _adjusted(self, subject: str, columns: Levels | Scores, rule: Rule | None = None) -> Adjustment:
        values = columns(self.fit.log.whole)
        key = hashlib.sha256(_array(values.round(decimals=9) + 0.0).tobytes()).hexdigest()
        if key not in self.known:
            if len(self.known) == _MOST_KEPT:
                del self.known[next(iter(self.known))]
            name = " and ".join(map(str, rule.columns)) if rule else subject
            count = values.shape[1]
            self.known[key] = self._extra(
                (name,) if count == 1 else tuple(f"{name} {k + 1}" for k in range(count)), columns
            )
        extra = self.known[key]
        origin = "more than the proxies and covariates"
        if rule is not None:
            origin = f"{show_all(rule.columns)}, which {'has' if len(rule.columns) == 1 else 'have'} no role"
        if extra.rest is not None:
            done = "the part of it that they do not explain was balanced too"
        else:
            done = "it was adjusted for as a covariate" + ", with the latent model fitted again" * extra.conditions
        done = done.replace("they", "the proxies and covariates") if rule else done
        return Adjustment(extra, f"{subject} depends on {origin}, so {done}.")

    def _extra(self, names: tuple[str, ...], columns: Levels | Scores) -> Extra:
        fit, recorded, values, plain = self.fit, self.recorded, columns(self.sample), Extra(names, columns)
        if not fit.points.spread().sum() > 1e-12 and not takes_covariates(fit.source):
            return plain
        path = recorded.direct_path(values)
        if path >= 0 and not recorded.leans_on_proxies(values):
            if takes_covariates(fit.source):
                return replace(plain, conditions=True)
            if path > 0:
                return plain
        return replace(plain, rest=Rest.of(columns, recorded.terms, self.sample))


def _array(values: Tensor) -> np.ndarray:
    return values.cpu().numpy()
