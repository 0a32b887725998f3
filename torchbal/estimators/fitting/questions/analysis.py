"""A fitted log, and the way from a user's policies and groups to their estimates."""

import weakref
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchbal.data import LoggedData
from torchbal.data.labels import show
from torchbal.errors import DataError, SolverError
from torchbal.estimators.fitting.bootstrap import bootstrap
from torchbal.estimators.fitting.confounders import with_covariates
from torchbal.estimators.fitting.estimation import Family, estimate_together
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.fitting.logs import Chunk, Estimand, FromTable, PerRow
from torchbal.estimators.fitting.model_checks import ModelChecks
from torchbal.estimators.fitting.questions.adjusting import Adjuster, Adjustment
from torchbal.estimators.fitting.questions.bridge_check import bridge_fit, by_bridge
from torchbal.estimators.fitting.questions.columns import WithColumns
from torchbal.estimators.fitting.questions.groups import BY_OUTCOME, AllOf, Grouping, Mask, parse_among
from torchbal.estimators.fitting.questions.propensities import Inverse
from torchbal.estimators.fitting.questions.readings import Asked, Extras, FitCache, OnProxies, SecondReading
from torchbal.estimators.fitting.questions.robustness import robustness
from torchbal.estimators.fitting.questions.sensitivity import sensitivity
from torchbal.estimators.fitting.sampling_checks import sampling_warnings
from torchbal.estimators.fitting.solved import UNADJUSTED
from torchbal.estimators.fitting.streaming import check_not_listed, check_rowwise
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.results.robustness import Robustness
from torchbal.estimators.weighting.batch import Batch
from torchbal.progress import Progress

ON_PROXIES, BRIDGE = "proxies as confounders", "proximal bridge"
_FEWEST_MEMBERS = 20


@dataclass(frozen=True, eq=False)
class Population:
    """The rows that an estimate describes, with what they must be adjusted for."""

    name: str | None = None
    mask: PerRow | None = None
    adjustments: tuple[Adjustment, ...] = ()
    label: Hashable = None


@dataclass(frozen=True, eq=False)
class _Question:
    estimand: Estimand
    adjustments: tuple[Adjustment, ...]

    @property
    def extras(self) -> Extras:
        return _extras(self.adjustments)


def _extras(adjustments: Sequence[Adjustment]) -> Extras:
    return tuple(dict.fromkeys(each.extra for each in adjustments if each.extra is not None))


@dataclass(frozen=True, eq=False)
class _Within:
    """The rows of one of a grouping's groups, inside a mask."""

    codes: PerRow
    code: int
    mask: PerRow | None

    def __call__(self, chunk: Chunk) -> Tensor:
        inside = (self.codes(chunk) == self.code).double()
        return inside if self.mask is None else inside * self.mask(chunk)


@dataclass(frozen=True, eq=False)
class _Product:
    first: PerRow
    second: PerRow

    def __call__(self, chunk: Chunk) -> Tensor:
        return self.first(chunk) * self.second(chunk)


class Analysis:
    """Answers questions about the log of a fit, whose kept rows are `data`.

    Attributes:
        repairs: Every sentence that an estimate so far has had.
        other_rows: The rest of the rows that the latent model was fitted to, if this is a learner's held-out log.
    """

    def __init__(self, data: LoggedData, fit: Fit, progress: Progress, inherited: str | None = None) -> None:
        self.data, self.fit, self.progress = data, fit, progress
        self.family, self.checks, self.adjuster = Family(fit, inherited), ModelChecks(fit), Adjuster(fit)
        self.repairs: dict[str, None] = {}
        self.other_rows: Batch | None = None
        self._fits, self._proxy_fits = FitCache(), FitCache()

    @cached_property
    def warnings(self) -> list[str]:
        """Those that every estimate carries."""
        return [*self.data.warnings, *sampling_warnings(self.data), *self.checks.warnings]

    @property
    def bootstrap_obstacle(self) -> str | None:
        if self.fit.log.streamed:
            return "The bootstrap cannot be sharded: it refits on all rows. Load the log into memory."
        if (source := self.checks.source) is not None and not source.trained_here and self.other_rows is None:
            return "The bootstrap refits the latent model, which came from another log. Fit it to this one."
        return None

    def populations(self, among: Any = None, by: Any = None) -> list[Population]:
        """One, or one for each group of `by`."""
        if self.fit.log.streamed:
            # A function is not frozen by its values, so it serves one call only.
            self.adjuster.known.clear()
        whole = Population() if among is None else self._among(parse_among(among, self.data, self._is_whole))
        return [whole] if by is None else list(self._by(Grouping.of(by, self.data), whole))

    @property
    def _is_whole(self) -> bool:
        return len(self.data) == self.fit.size

    def _checked(self, subject: str, given: Any, values: FromTable) -> PerRow:
        if self.fit.log.streamed:
            check_rowwise(subject, given, values, self.data)
        return self.fit.log.per_row(values)

    def _refuse_outcome(self, subject: str, given: Any, values: FromTable) -> None:
        """A function shows what it reads when the outcomes change places."""
        if callable(given) and not isinstance(given, AllOf) and (name := self.data.schema.outcome) in self.data.frame:
            frame = self.data.frame.copy()
            frame[name] = frame[name].array[::-1]
            first, again = values(self.data), values(self.data)
            if torch.equal(first, again) and not torch.equal(first, values(replace(self.data, frame=frame))):
                raise DataError(f"{subject} {BY_OUTCOME.format(show(name))}")

    def _among(self, among: Any) -> Population:
        self._refuse_outcome("The group", among, Mask(among))
        mask = self._checked("The group", among, Mask(among))
        if not (members := int(mask(self.fit.log.whole).sum())) and self._is_whole:
            raise DataError("The group has no rows. Choose a group that the log has.")
        name = among.name if isinstance(among, AllOf) else str(self.adjuster.describe(mask) or "")
        if not name:
            name = f"{members:,} chosen rows" if self._is_whole else f"{members / len(self.data):.1%} of the rows"
        return Population(name, mask, (self.adjuster.for_groups(f"The group {show(name)}", mask),))

    def _by(self, grouping: Grouping, whole: Population) -> Iterator[Population]:
        subject = f"Each group of {show(grouping.name)}"
        if self.fit.log.streamed:
            check_not_listed(subject, grouping.given)
        grouping, gaps = grouping.labelled(self.fit.log)
        self._refuse_outcome(subject, grouping.given, grouping)
        codes = self._checked(subject, grouping.given, grouping)
        levels = torch.arange(-gaps, len(grouping.labels), dtype=torch.float64, device=self.fit.positions.device)
        adjustments = [*whole.adjustments, self.adjuster.for_groups(subject, codes, levels)]
        if gaps:
            adjustments.append(
                Adjustment(warning=f"The rows that lack {show(grouping.name)} are in none of its groups.")
            )
        kept = self.fit.log.whole
        counted = kept.batch.sampling.relative(kept.batch.outcome)
        for code, label in enumerate(grouping.labels):
            mask, name = _Within(codes, code, whole.mask), f"{grouping.name}={label}"
            # The sample of a streamed log may miss a rare group, which then still has rows unless `among` took them.
            if (mask(kept) * counted).any() or not (self._is_whole or whole.mask):
                yield Population(
                    name if whole.name is None else f"{whole.name} and {name}", mask, (*adjustments,), label
                )

    def _questions(self, policies: Mapping[str, Any], populations: Sequence[Population]) -> Iterator[_Question]:
        inverses = [self._inverse(each) for each in populations]
        for name, policy in policies.items():
            values = self._checked(f"Policy {name!r}", policy, partial(_matrix, policy))
            adjustment = self.adjuster.for_policy(name, values)
            for own, inverse in zip(populations, inverses, strict=True):
                estimand = Estimand(name, values, own.mask, own.name, inverse)
                yield _Question(estimand, (*own.adjustments, adjustment, self._size_check(own)))

    def _size_check(self, population: Population) -> Adjustment:
        if population.mask is None or not self._is_whole:
            return Adjustment()
        if (members := int(population.mask(self.fit.log.whole).sum())) >= _FEWEST_MEMBERS:
            return Adjustment()
        rows = "1 row" if members == 1 else f"{members} rows"
        return Adjustment(warning=f"The group {show(population.name)} has only {rows}, too few to trust its interval.")

    def _inverse(self, population: Population) -> PerRow | None:
        """None without logged propensities, or if they do not give a row's chance to be in the population."""
        if self.data.propensities is None:
            return None
        log, mask = self.fit.log, population.mask
        if mask is None or not self.adjuster.confined(mask):
            inverse = log.per_row(Inverse.of(self.data))
            return inverse if mask is None else _Product(inverse, mask)
        for arm in (0, 1) if self.fit.arms == 2 else ():
            if torch.equal(mask(log.whole) > 0, log.kept.rows.treatment == arm):
                return log.per_row(Inverse.of(self.data, arm))
        return None

    def fit_for(self, population: Population) -> Fit:
        """The fit that has the columns which a population needs."""
        return self._fit_with(_extras(population.adjustments))

    def _fit_with(self, extras: Extras) -> Fit:
        return self._fits.get(extras, self._new_fit) if extras else self.fit

    def _new_fit(self, extras: Extras) -> Fit:
        first, view = self.fit, WithColumns(extras)
        log, source = first.log.viewed(view), first.source
        if any(each.conditions for each in extras):
            source = with_covariates(source, view.table(self.data, log.kept), log, self.progress)
        return Fit(first.schema, log, source, first.balance, first.tuning, first.seed)

    @cached_property
    def _on_proxies(self) -> OnProxies | None:
        """None if the estimates already take the treatment to be assigned from what is recorded."""
        fit = self.fit
        if fit.schema.propensity is not None or all(column.seen for column in fit.schema.proxies):
            return None
        posterior = self.checks.posterior
        classes = posterior if posterior and posterior.recipe.kind in ("classes", "mixture") else None
        return OnProxies(fit.schema, fit.log.viewed(), fit.tuning, fit.seed, self.family.identity, classes)

    def estimates(
        self,
        policies: Mapping[str, Any],
        populations: Sequence[Population],
        folder: Path | None = None,
        replicates: int | None = None,
    ) -> list[list[Estimate]]:
        """For each population, those of the policies. They share a streamed log's passes, or a bootstrap's draws."""
        questions = list(self._questions(policies, populations))
        groups = [questions] if self.fit.log.streamed else [[each] for each in questions]
        found = [each for group in groups for each in self._answered(group, folder)]
        if replicates is not None:
            fits = {extras: self._fit_with(extras) for extras in dict.fromkeys(each.extras for each in questions)}
            others = None if self.other_rows is None else (self.family, self.other_rows)
            found = bootstrap(
                [(fits[each.extras], each.estimand) for each in questions], found, replicates, self.progress, others
            )
        return [found[start :: len(populations)] for start in range(len(populations))]

    def _answered(self, questions: Sequence[_Question], folder: Path | None) -> Iterator[Estimate]:
        fits = {extras: self._fit_with(extras) for extras in dict.fromkeys(each.extras for each in questions)}
        results = estimate_together(self.family, [(fits[each.extras], each.estimand) for each in questions], folder)
        reading, shared = None, self.warnings
        if self._on_proxies is not None:
            asked = [(each.extras, each.estimand, own) for each, (_, own) in zip(questions, results, strict=True)]
            sample = replace(self.fit.sample, cache={}) if self.fit.log.streamed else None
            reading = SecondReading(self._on_proxies, weakref.ref(self._proxy_fits), asked, sample)
        if obstacle := self.bootstrap_obstacle:
            shared = [text.replace("Use the bootstrap to include it.", obstacle) for text in shared]
        for position, (question, (estimate, workings)) in enumerate(zip(questions, results, strict=True)):
            repairs = [each.repair for each in question.adjustments if each.repair]
            self.repairs |= dict.fromkeys(repairs)
            yield replace(
                estimate,
                warnings=[
                    *shared,
                    *(each.warning for each in question.adjustments if each.warning),
                    *estimate.warnings,
                ],
                repairs=repairs,
                _origin=Asked(self.data.schema.outcome, question.extras, workings, reading, position),
            )

    def _asked(self, estimate: Estimate) -> Asked:
        own = estimate._origin
        if not isinstance(own, Asked) or estimate._trace.fit != self.family.identity:
            raise DataError(f"{estimate.title!r} comes from another fit. Ask the evaluator that made it.")
        if own.outcome != self.data.schema.outcome:
            raise DataError(f"{estimate.title!r} is about {show(own.outcome)}. Ask the evaluator of that outcome.")
        return own

    def _fit_of(self, estimate: Estimate) -> Fit:
        if (extras := self._asked(estimate).extras) is None:
            raise DataError(
                f"{estimate.title!r} lost the columns that it was adjusted for in a copy. Evaluate it again."
            )
        return self._fit_with(extras)

    def sensitivity(self, estimate: Estimate) -> pd.DataFrame:
        values = estimate._replay(lambda each: sensitivity(self._fit_of(each), self._asked(each).workings, each.value))
        return values.reset_index()

    def baselines(self, estimate: Estimate) -> pd.DataFrame:
        methods = {each: self._baselines(each) for _, each in estimate._terms()}
        table = {}
        for name in next(iter(methods.values())):
            # A method may lack one of the parts, or give a ratio a denominator of zero.
            with suppress(KeyError, DataError):
                found = estimate._replay({each: own[name] for each, own in methods.items()}.__getitem__)
                table[name] = found.value, found.stderr
        return pd.DataFrame.from_dict(table, orient="index", columns=["value", "stderr"]).rename_axis("method")

    def _baselines(self, estimate: Estimate) -> dict[str, Estimate]:
        asked = self._asked(estimate)
        known = asked.workings.baselines
        if asked.extras == () and BRIDGE not in known and self._bridge is not None:
            with suppress(DataError, SolverError):
                known[BRIDGE] = by_bridge(self._bridge, estimate.name, asked.workings)
        second = {} if asked.reading is None else {ON_PROXIES: estimate.if_assigned_from_proxies}
        return {UNADJUSTED: known[UNADJUSTED], **second, **known}

    @cached_property
    def _bridge(self) -> Fit | None:
        return bridge_fit(self.fit, self.data)

    def robustness(self, estimate: Estimate, level: float) -> Robustness:
        terms = [(slope, self._asked(each).workings, each) for slope, each in estimate._terms()]
        weights = torch.stack([slope * own.weights for slope, own, _ in terms]).sum(0)
        # No confounder can move a mean of outcomes that were all observed.
        weights = weights * (not all(own.observed for _, own, _ in terms))
        return robustness(self._fit_of(terms[0][2]), estimate, weights, level)


def _matrix(policy: Any, data: LoggedData) -> Tensor:
    return data.policy_matrix(policy)
