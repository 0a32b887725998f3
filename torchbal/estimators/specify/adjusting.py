"""Decides what a policy or a group must be adjusted for, from its values alone.

One that is a function of the proxies and covariates needs nothing. Any other may know more of the confounder, or move
the outcome itself. If it is independent of the proxies given the traits, it is a covariate like any other. If it was
partly made from them, that would break their conditional independence, so only its residual is balanced.
"""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbal.data.labels import show, show_all
from torchbal.errors import DataError
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.fitting.logs import PerRow
from torchbal.estimators.fitting.specification import Extra
from torchbal.estimators.specify.columns import Levels, Residuals, Scores
from torchbal.estimators.specify.recorded import Recorded, separating
from torchbal.estimators.specify.rules import Rule, RuleSearch, is_cut
from torchbal.estimators.weighting.sources import LatentSource
from torchbal.findings import Finding, repair

BY_OUTCOME = (
    "is defined by the outcome {}, which the treatment may have changed, so no policy has a value in it. "
    "Define it by what was known before the treatment."
)
_MOST_KEPT = 64


class Subject(NamedTuple):
    """A policy or a group, as a sentence starts with it."""

    noun: str
    name: str

    def __str__(self) -> str:
        return f"{self.noun} {self.name!r}" if self.noun == "Policy" else f"{self.noun} {show(self.name)}"


@dataclass(frozen=True)
class Adjustment:
    """The columns to add, with the repair that says so, or a warning where nothing can be done."""

    extra: Extra | None = None
    finding: Finding | None = None


class Adjuster:
    def __init__(self, fit: Fit) -> None:
        assert fit.log.data is not None
        self.fit, self.sample, self.tuning = fit, fit.sample, fit.tuning.questions
        self.search = RuleSearch(fit.log.data, fit.positions, self.tuning)
        self.known: dict[str, Extra] = {}
        """Columns that are equal in the kept rows share an `Extra`, and so a fit."""

    @cached_property
    def recorded(self) -> Recorded:
        return Recorded(self.fit)

    def for_policy(self, name: str, policy: PerRow) -> Adjustment:
        values = policy(self.sample)
        if not self.tuning.adapts_to_question or not (values - values[0]).abs().max() > 1e-9:
            return Adjustment()
        subject = Subject("Policy", name)
        columns = Levels.of(policy, self.sample, self.tuning) or Scores.of(policy, self.sample, self.tuning)
        if not self._matters(columns(self.sample)) or self.recorded.explains(values):
            return Adjustment()
        if isinstance(columns, Scores):
            return self._adjusted(subject, columns)
        if self._is_recorded(codes := columns.codes(self.sample)):
            return Adjustment()
        if self._reads_outcome(codes):
            text = (
                f"{subject} is made from the outcome {show(self.fit.schema.outcome)}, which is not known when a "
                "treatment is chosen, so its estimate means nothing."
            )
            return Adjustment(finding=Finding("policy_from_outcome", text, name))
        return self._adjusted(subject, *self._outside_part(columns, codes))

    def for_groups(self, subject: Subject, values: PerRow, levels: Tensor | None = None) -> Adjustment:
        """For a mask, or for the codes of several groups. Unlike a policy's, their columns need not pass a test."""
        columns = Levels.of(values, self.sample, self.tuning, levels)
        assert columns is not None
        codes = columns.codes(self.sample)
        if levels is None and not columns.levels.any():
            text = (
                f"{subject} has none of the {len(codes):,} rows that tune the balancing, so it is not adjusted for. If "
                "it depends on a column without a role, name that as a covariate."
            )
            return Adjustment(finding=Finding("unsampled_group", text, subject.name))
        if self._is_recorded(codes):
            return Adjustment()
        if self._reads_outcome(codes):
            raise DataError(f"{subject} {BY_OUTCOME.format(show(self.fit.schema.outcome))}")
        outside, rule = self._outside_part(columns, codes)
        if rule is None and levels is None and self.confined(values):
            text = (
                f"{subject} lacks some treatments and depends on something that is not in the table, so it cannot be "
                "adjusted for. Put that in a column, and name it as a covariate."
            )
            finding = Finding("unadjusted_group", text, subject.name)
            return Adjustment(finding=finding if self._matters(columns(self.sample)) else None)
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
        chance, (clear, suspect) = self.recorded.outcome_p(columns), self.tuning.adjustment_levels
        return chance < clear or (chance < suspect and self.recorded.treatment_p(columns) < clear)

    def _masks(self, codes: Tensor) -> list[np.ndarray]:
        return [_array(codes == code) for code in range(1, int(codes.max()) + 1)]

    def _is_recorded(self, codes: Tensor) -> bool:
        """Whether a few conditions on the recorded columns give each level, or a linear score of them does."""
        if all(self.search.either(mask, self.search.recorded) for mask in self._masks(codes)):
            return True
        return separating(self.recorded.linear_terms, codes) is not None

    def _reads_outcome(self, codes: Tensor) -> bool:
        search, outcome, name = self.search, self.sample.batch.outcome, self.fit.schema.outcome
        seen = _array(~outcome.isnan())
        for mask in self._masks(codes):
            # Rows without an outcome say nothing of how a group goes with it.
            if min((mask & seen).sum(), (~mask & seen).sum()) < self.tuning.fewest_members:
                continue
            rule = search.either(mask, [name, *search.recorded])
            if rule is None and search.either(mask, [*search.recorded, *search.outside]) is None:
                rule = search.either(mask, [name, *search.recorded, *search.outside])
            if rule is not None and name in rule.columns:
                others = rule.only([column for column in rule.columns if column != name])
                within = np.ones_like(mask)
                if others.conditions:
                    within = _array(self.fit.log.per_row(others)(self.sample) > 0)
                if is_cut(_array(outcome)[within], mask[within], self.tuning):
                    return True
        if int(codes.max()) != 1:
            return False
        # A change from a baseline, or a threshold for each arm.
        scores = separating(torch.cat([self.recorded.design, self.fit.embedded.outcome[:, None]], -1), codes)
        return scores is not None and is_cut(_array(scores.diff()[:, 0]), _array(scores.argmax(1) == 1), self.tuning)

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
            columns = Levels.of(self.fit.log.per_row(outside), self.sample, self.tuning) or columns
        return columns, outside

    def _adjusted(self, subject: Subject, columns: Levels | Scores, rule: Rule | None = None) -> Adjustment:
        values = columns(self.fit.log.whole)
        key = hashlib.sha256(_array(values.round(decimals=9) + 0.0).tobytes()).hexdigest()
        if key not in self.known:
            if len(self.known) == _MOST_KEPT:
                del self.known[next(iter(self.known))]
            name = " and ".join(map(str, rule.columns)) if rule else str(subject)
            count = values.shape[1]
            self.known[key] = self._extra(
                (name,) if count == 1 else tuple(f"{name} {k + 1}" for k in range(count)), columns
            )
        extra = self.known[key]
        origin = "more than the proxies and covariates"
        if rule is not None:
            origin = f"{show_all(rule.columns)}, which {'has' if len(rule.columns) == 1 else 'have'} no role"
        if extra.residuals is not None:
            done = "the part of it that they do not explain was balanced too"
        else:
            done = "it was adjusted for as a covariate" + ", with the latent model fitted again" * extra.conditions
        done = done.replace("they", "the proxies and covariates") if rule else done
        return Adjustment(
            extra, repair("adjusted_question", f"{subject} depends on {origin}, so {done}.", subject.name)
        )

    def _extra(self, names: tuple[str, ...], columns: Levels | Scores) -> Extra:
        fit, recorded, values, plain = self.fit, self.recorded, columns(self.sample), Extra(names, columns)
        # A custom model may not read further covariates.
        refits = isinstance(fit.source, LatentSource) and fit.source.posterior.recipe.kind != "custom"
        if not fit.points.spread().sum() > 1e-12 and not refits:
            return plain
        path = recorded.direct_path(values)
        if path >= 0 and not recorded.leans_on_proxies(values):
            if refits:
                return replace(plain, conditions=True)
            if path > 0:
                return plain
        return replace(plain, residuals=Residuals.of(columns, recorded.terms, self.sample))


def _array(values: Tensor) -> np.ndarray:
    return values.cpu().numpy()
