"""A fitted log, and the way from posed questions to their estimates."""

import math
import weakref
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from pathlib import Path
from typing import Any

from torchbal.balance import FunctionClass
from torchbal.data import LoggedData
from torchbal.data.audits.gaps import gap_findings
from torchbal.data.labels import show
from torchbal.data.schema import settings_of
from torchbal.errors import DataError
from torchbal.estimators import pipeline
from torchbal.estimators.checks.follow_up import follow_up_findings
from torchbal.estimators.checks.model import ModelChecks
from torchbal.estimators.checks.propensities import propensity_findings
from torchbal.estimators.checks.sampling import sampling_findings
from torchbal.estimators.checks.second_reading import Asked, Extras, OnProxies, SecondReading
from torchbal.estimators.checks.weights import checked
from torchbal.estimators.fitting.estimation import Estimated, estimated
from torchbal.estimators.fitting.fit import Family, Fit
from torchbal.estimators.fitting.logs import Estimand
from torchbal.estimators.fitting.streaming import StreamedLog
from torchbal.estimators.pipeline import Refits
from torchbal.estimators.questions.bootstrap import bootstrap
from torchbal.estimators.questions.posing import Population, Poser, Question
from torchbal.estimators.questions.understood import understood
from torchbal.estimators.questions.units import Units
from torchbal.estimators.results.comparisons import cause_text
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.results.sources import ErrorSources
from torchbal.estimators.weighting.batch import Batch
from torchbal.findings import Finding, sentences

_CENSORING_LEVEL = 1e-3


class Analysis:
    """Answers questions about the log of a fit, whose kept rows are `data`.

    Attributes:
        other_rows: The rest of the rows that the latent model was fitted to, if this is a learner's held-out log.
        units: For a log of counts, the way between its rows and the copies that `data` has.
        adjustments: The sentence of each repair that a question has called for so far.
        errors: How the errors of the estimates so far were found.
    """

    def __init__(self, data: LoggedData, family: Family, other_rows: Batch | None, units: Units | None) -> None:
        self.data, self.family, self.fit, self.other_rows = data, family, family.first, other_rows
        self.poser, self.checks, self.refits = Poser(data, self.fit), ModelChecks(self.fit), Refits()
        self.units, self.adjustments, beyond = units, set[str](), self.fit.specification.beyond
        self.errors = ErrorSources()
        subject = (
            f"{data.schema.outcome} with {cause_text(data.schema)}" if data.schema.competing else data.schema.outcome
        )
        self.subject = subject if beyond is None else f"{subject} > {beyond:g}"

    @cached_property
    def findings(self) -> list[Finding]:
        """Those of the table and the model, which every estimate carries."""
        found, posterior = (
            [
                *self.data.findings,
                *gap_findings(self.data.frame, self.data.schema),
                *sampling_findings(self.data),
                *follow_up_findings(self.data),
                *self.checks.findings,
            ],
            self.checks.posterior,
        )
        found += propensity_findings(self.data, self.fit.specification)
        if posterior is not None and posterior.information is None and not posterior.ensemble:
            text = (
                "The interval leaves out the error of the latent model itself, which has no usable information matrix."
            )
            found.append(
                Finding("unidentified", f"{text} {self.bootstrap_obstacle or 'Use the bootstrap to include it.'}")
            )
        if (censoring := self.fit.specification.censoring) is not None and censoring.proxies_p < _CENSORING_LEVEL:
            text = (
                "The proxies predict who is censored. That is allowed for, but if it is the hidden trait itself that "
                "drives censoring, some bias remains."
            )
            found.append(Finding("informative_censoring", text, figures={"p": censoring.proxies_p}))
        if self.fit.specification.missed and self.fit.specification.learned is None:
            text = (
                "On held-out rows a neural network found confounding that the kernels miss, but the deep kernel "
                "predicted the outcome no better than they do. Some bias may remain. To see how much the answer "
                "depends on this, compare it with that of --set balance=deep_kernel (DeepKernelClass in Python)."
            )
            found.append(Finding("missed_confounding", text))
        return found + self.fit.repairs

    @cached_property
    def understood(self) -> dict[str, Any]:
        """The counts that every answer opens with."""
        sizes = self.fit.log.shards.counts if isinstance(self.fit.log, StreamedLog) else None
        return understood(self.data if self.units is None else self.units.counted, sizes)

    def beyond(self, value: float, balance: FunctionClass | None = None) -> "Analysis":
        """Of whether the outcome exceeds a value. It keeps this one's model, terms and findings, and pairs with it."""
        horizon = settings_of(self.data.schema).get("horizon", math.inf)
        if not isinstance(value, Real) or not -math.inf < value <= horizon:
            raise DataError(
                f"{show(value)} must be a number{f' up to the horizon, {horizon:g}' * (horizon < math.inf)}."
            )

        def made() -> Analysis:
            specification = self.fit.specification
            specification = replace(specification, beyond=float(value), balance=balance or specification.balance)
            fit = pipeline.fit(specification, self.fit.log)
            other = Analysis(self.data, Family(fit, self.family.identity), self.other_rows, self.units)
            other.findings, other.errors, other.understood = self.findings, self.errors, self.understood
            return other

        return made() if balance else self.refits.get(("beyond", value), made)

    @property
    def bootstrap_obstacle(self) -> str | None:
        if self.fit.log.streamed:
            return "The bootstrap cannot be sharded: it refits on all rows. Load the log into memory."
        if self.fit.log.kept.sampling.units is not None:
            return "The bootstrap cannot resample so many counted units. Leave it out."
        if self.fit.log.kept.sampling.imputations is not None:
            return (
                "The bootstrap would leave out the error of the imputations, which it cannot make anew. Leave it out."
            )
        if (source := self.checks.source) is not None and not source.trained_here and self.other_rows is None:
            return "The bootstrap refits the latent model, which came from another log. Fit it to this one."
        return None

    def fit_with(self, extras: Extras) -> Fit:
        """The fit that also adjusts for these columns."""
        if not extras:
            return self.fit
        return self.refits.get(
            extras, lambda: pipeline.fit(self.fit.specification.changed(columns=extras), self.fit.log)
        )

    @cached_property
    def _on_proxies(self) -> OnProxies | None:
        """None if the estimates already take the treatment to be assigned from what is recorded."""
        fit = self.fit
        if fit.schema.propensity is not None or all(column.seen for column in fit.schema.proxies):
            return None
        return OnProxies(fit.specification, fit.log.viewed(), self.family.identity)

    def estimates(
        self,
        policies: Mapping[str, Any],
        populations: Sequence[Population],
        folder: Path | None = None,
        replicates: int | None = None,
    ) -> list[list[Estimate]]:
        """For each population, those of the policies. They share a streamed log's passes, or a bootstrap's draws."""
        questions = list(self.poser.questions(policies, populations))
        found = [each for group in self._passes(questions) for each in self._answered(group, folder)]
        if replicates is not None:
            found = bootstrap(self.family, self._with_fits(questions), found, replicates, self.other_rows)
        self.adjustments.update(text for each in found for text in each.repairs)
        self.errors.add(found)
        return [found[start :: len(populations)] for start in range(len(populations))]

    def unchecked(self, questions: Sequence[Question]) -> list[Estimated]:
        """The questions' estimates with their fits and solutions, before any check."""
        return [found for group in self._passes(questions) for found in estimated(self.family, self._with_fits(group))]

    def _passes(self, questions: Sequence[Question]) -> Sequence[Sequence[Question]]:
        """The questions that are answered together: all of them on a streamed log, and else one at a time."""
        return [questions] if self.fit.log.streamed else [[each] for each in questions]

    def _with_fits(self, questions: Sequence[Question]) -> list[tuple[Fit, Estimand]]:
        fits = {extras: self.fit_with(extras) for extras in dict.fromkeys(each.extras for each in questions)}
        return [(fits[each.extras], each.estimand) for each in questions]

    def _answered(self, questions: Sequence[Question], folder: Path | None) -> Iterator[Estimate]:
        pairs = list(zip(questions, estimated(self.family, self._with_fits(questions), folder), strict=True))
        reading = None
        if self._on_proxies is not None:
            asked = [(each.extras, each.estimand, found.workings) for each, found in pairs]
            sample = replace(self.fit.sample, cache={}) if self.fit.log.streamed else None
            reading = SecondReading(self._on_proxies, weakref.ref(self.refits), asked, sample)
        for position, (question, found) in enumerate(pairs):
            own = [each.finding for each in question.adjustments if each.finding]
            origin = Asked(self.subject, question.extras, found.workings, reading, position)
            estimate = replace(checked(found), _origin=origin, _understood=" ".join(self.understood["sentences"]))
            if self.units is not None:
                estimate = replace(estimate, _weights=partial(self.units.folded, estimate._weights))
            yield estimate._with_findings([*self.findings, *own, *estimate.findings], sentences(own, "repair"))
