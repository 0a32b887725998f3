"""Everything that was estimated for one outcome."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from torchbal.answers.comparison import Comparison, Quantity
from torchbal.data.labels import show
from torchbal.estimators import Estimate, PolicyEvaluator
from torchbal.estimators.results.comparisons import horizon_text, outcome_text, p_text, tipping_point
from torchbal.estimators.results.curve import Curve
from torchbal.estimators.results.doubt import is_widened
from torchbal.findings import Finding, folded, sentences


@dataclass(frozen=True, eq=False)
class Answer:
    """The estimates for one outcome, and all that follows from them.

    Attributes:
        estimates: The policies' values. Each later policy is compared with the first.
        group_estimates: The same policies' values in each group, by the group's label.
        curves: By their titles, and then by their names.
        heterogeneity: The p-value of the test that the effect is the same in all rows.
        effects: Each row's effect.
        placebo: Whether the treatment cannot have changed this outcome.
        labels: What a reader sees in place of some policies' names.
        first_minus_others: Turns the comparisons around, to give the gain of the first policy over each later one.
    """

    evaluator: PolicyEvaluator
    estimates: Sequence[Estimate]
    group_estimates: Mapping[Any, Sequence[Estimate]] = field(default_factory=dict)
    curves: Mapping[str, Mapping[str, Curve]] = field(default_factory=dict)
    slope: Estimate | None = None
    heterogeneity: float | None = None
    effects: pd.DataFrame | None = None
    placebo: bool = False
    labels: Mapping[str, str] = field(default_factory=dict)
    first_minus_others: bool = False

    @property
    def outcome(self) -> Any:
        return self.evaluator.schema.outcome

    @property
    def title(self) -> str:
        return f"{outcome_text(self.evaluator.schema)}{' (placebo)' * self.placebo}"

    @property
    def understood(self) -> dict[str, Any]:
        """The rows in each arm and the log's other counts, with the `sentences` that say them."""
        return self.evaluator._fitted.understood

    @property
    def horizon(self) -> str:
        """The words that follow the name of a censored time, such as " up to 365". Empty for other outcomes."""
        return horizon_text(self.evaluator.schema)

    def labelled(self, text: str) -> str:
        """A name or a sentence from the evaluator, with the `labels` in place of the policies' names."""
        names = "|".join(map(re.escape, sorted(self.labels, key=len, reverse=True)))
        return re.sub(rf"(?:{names})(?!\w|\.\d)", lambda name: self.labels[name[0]], text) if names else text

    def _quantity(self, estimate: Estimate) -> Quantity:
        return Quantity(self.evaluator, estimate, self.labelled(estimate.name))

    def _comparison(self, estimates: Sequence[Estimate]) -> Comparison:
        first, *later = estimates
        pairs = [(first, other) if self.first_minus_others else (other, first) for other in later]
        return Comparison(estimates, pairs, self._quantity)

    @cached_property
    def overall(self) -> Comparison:
        return self._comparison(self.estimates)

    @cached_property
    def groups(self) -> dict[Any, Comparison]:
        return {label: self._comparison(estimates) for label, estimates in self.group_estimates.items()}

    @property
    def first_group(self) -> Any:
        """The label of the group that the others are compared with."""
        return next(iter(self.groups))

    @cached_property
    def gaps(self) -> dict[Any, Comparison]:
        """Each later group minus the first."""
        return {label: self.groups[label] - self.groups[self.first_group] for label in list(self.groups)[1:]}

    def between_groups(self) -> Iterator[tuple[str, Quantity, Quantity]]:
        """For each later group and contrast: words such as "east minus north", the contrast, and the groups' gap."""
        for label, gaps in self.gaps.items():
            for contrast, gap in zip(self.groups[label].contrasts, gaps.contrasts, strict=True):
                yield f"{label} minus {self.first_group}", contrast, gap

    @cached_property
    def quantities(self) -> list[Quantity]:
        """Of all rows, then of the groups, then between the groups, and last any slope."""
        comparisons = self.overall, *self.groups.values(), *self.gaps.values()
        slopes = [] if self.slope is None else [self._quantity(self.slope)]
        return [quantity for comparison in comparisons for quantity in comparison] + slopes

    @cached_property
    def main(self) -> Quantity:
        """The contrast that lies the most standard errors from zero. An output with room for one shows this."""
        return max(
            self.overall.contrasts, key=lambda each: abs(each.estimate.value) / (each.estimate.stderr or math.inf)
        )

    @property
    def has_second_reading(self) -> bool:
        return self.main.second_reading is not self.main.estimate

    @cached_property
    def reliabilities(self) -> pd.DataFrame | None:
        """The main contrast at several reliabilities. None for a placebo, or if no proxy is a score."""
        posterior = self.evaluator.posterior
        if self.placebo or posterior is None or not posterior._scores:
            return None
        return self.evaluator.reliabilities(self.main.estimate)

    @property
    def tipping_point(self) -> str:
        """A sentence on the reliability at which the conclusion changes."""
        return "" if self.reliabilities is None else tipping_point(self.reliabilities)

    @cached_property
    def _placebo_differs(self) -> bool:
        """At a level of 5%, with Bonferroni's correction."""
        differences = self.overall.differences
        return self.placebo and any(each.estimate.p_value * len(differences) < 0.05 for each in differences)

    @property
    def notes(self) -> list[str]:
        """A sentence for each check that found nothing wrong, or that has no row in a table."""
        name, notes = show(self.outcome), []
        if self.placebo and not self._placebo_differs:
            notes.append(f"The placebo {name} shows no clear difference, as it should.")
        if is_widened((main := self.main.estimate)._trace):
            figures = main._figures()
            notes.append(
                f"Model uncertainty widens the interval of {self.main.label} for {name}: its standard error is "
                f"{figures['standard error']}, and sampling alone gives {figures['sampling alone']}."
            )
        if self.slope is not None:
            figures = self.slope._figures()
            notes.append(f"The slope of {name} is {figures['value']} per unit ({figures['95% interval']}).")
        if self.heterogeneity is not None:
            verdict = "differs" if self.heterogeneity < 0.05 else "does not clearly differ"
            notes.append(f"The effect on {name} {verdict} between rows (p {p_text(self.heterogeneity)}).")
        return notes

    @cached_property
    def findings(self) -> list[Finding]:
        """The warnings and repairs of all the quantities, each once."""
        by_message = {finding.message: finding for each in self.quantities for finding in each.estimate.findings}
        if not self._placebo_differs:
            return list(by_message.values())
        message = (
            f"The placebo {show(self.outcome)} differs between the policies, which cannot have changed it. "
            "Confounding may remain in the other answers too."
        )
        return [Finding("placebo_differs", message, self.outcome), *by_message.values()]

    @property
    def repairs(self) -> list[str]:
        return sentences(folded(self.findings), "repair")
