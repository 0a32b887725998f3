"""The estimates of one outcome, arranged as they are shown."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from torchbal.cli.further import Further
from torchbal.data.labels import show
from torchbal.estimators import Estimate, PolicyEvaluator, Robustness
from torchbal.estimators.results.comparisons import p_text, risk_ratios
from torchbal.findings import Finding


@dataclass(frozen=True)
class Comparison:
    """Some policies in one population, with how they differ. A yes/no outcome also has `ratios`."""

    estimates: list[Estimate]
    differences: list[Estimate]
    ratios: Sequence[Estimate] = ()

    @classmethod
    def with_first(cls, estimates: list[Estimate]) -> "Comparison":
        return cls.of(estimates, [(each, estimates[0]) for each in estimates[1:]])

    @classmethod
    def of(cls, estimates: list[Estimate], pairs: Sequence[tuple[Estimate, Estimate]]) -> "Comparison":
        return cls(estimates, [first - second for first, second in pairs], risk_ratios(pairs))

    def __sub__(self, other: "Comparison") -> "Comparison":
        """The same figures in this population, less those in another."""
        pairs = zip(self.estimates, other.estimates, strict=True), zip(self.differences, other.differences, strict=True)
        return Comparison([one - two for one, two in pairs[0]], [one - two for one, two in pairs[1]])

    def __iter__(self) -> Iterator[Estimate]:
        return iter([*self.estimates, *self.differences, *self.ratios])


@dataclass(frozen=True)
class Answer:
    """For one outcome: the comparison in all rows or `among` some, and in each of the `groups`, by its label."""

    evaluator: PolicyEvaluator
    overall: Comparison
    groups: dict[Any, Comparison]
    further: Further = field(default_factory=Further)
    placebo: bool = False

    @property
    def leading(self) -> list[Estimate]:
        return self.overall.differences or self.overall.estimates

    @cached_property
    def reliabilities(self) -> pd.DataFrame | None:
        """Of the last of the leading estimates, if any proxy is a score."""
        posterior = self.evaluator.posterior
        scored = posterior is not None and posterior._scores and not self.placebo
        return self.evaluator.reliabilities(self.leading[-1]) if scored else None

    @property
    def notes(self) -> list[str]:
        """A sentence for each check that found nothing wrong, or that has no row in a table."""
        name, notes = show(self.evaluator.schema.outcome), []
        if self.placebo and not self._placebo_findings():
            notes.append(f"The placebo {name} shows no clear difference, as it should.")
        if (slope := self.further.slope) is not None:
            figures = slope._figures()
            notes.append(f"The slope of {name} is {figures['value']} per unit ({figures['95% interval']}).")
        if (p_value := self.further.heterogeneity) is not None:
            verdict = "differs" if p_value < 0.05 else "does not clearly differ"
            notes.append(f"The effect on {name} {verdict} between rows (p {p_text(p_value)}).")
        return notes

    def _placebo_findings(self) -> list[Finding]:
        name, differences = self.evaluator.schema.outcome, self.overall.differences if self.placebo else []
        if not any(each.p_value * len(differences) < 0.05 for each in differences):
            return []
        text = (
            f"The placebo {show(name)} differs between the policies, which cannot have changed it. Confounding may "
            "remain in the other answers too."
        )
        return [Finding("placebo_differs", text, name)]

    @cached_property
    def gaps(self) -> dict[Any, Comparison]:
        """Each later group minus the first."""
        first = next(iter(self.groups.values()), None)
        return {label: each - first for label, each in self.groups.items() if first is not None and each is not first}

    @cached_property
    def baselines(self) -> dict[Estimate, pd.DataFrame]:
        return {each: self.evaluator.baselines(each) for each in self.overall}

    @cached_property
    def robustness(self) -> dict[Estimate, Robustness]:
        """Of the differences, or of a single policy."""
        return {each: self.evaluator.robustness(each) for each in self.leading}

    @cached_property
    def second_readings(self) -> dict[Estimate, Estimate]:
        return {each: each.if_assigned_from_proxies for each in self}

    def completed(self) -> "Answer":
        """With every figure computed, so that printing takes no time and cannot fail."""
        _ = self.baselines, self.robustness, self.second_readings, self.reliabilities
        return self

    @property
    def findings(self) -> list[Finding]:
        estimates = [*self, *filter(None, [self.further.slope])]
        return self._placebo_findings() + list(
            {own.message: own for each in estimates for own in each.findings}.values()
        )

    def __iter__(self) -> Iterator[Estimate]:
        return (each for own in (self.overall, *self.groups.values(), *self.gaps.values()) for each in own)
