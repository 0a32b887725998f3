"""What the estimates say, in the terms that the page's sentences use."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import pandas as pd

from torchbal.errors import DataError
from torchbal.estimators import Estimate, ModelDiagnostics, PolicyEvaluator, Robustness
from torchbal.estimators.results.comparisons import horizon_text, risk_ratios, tipping_point
from torchbal.estimators.results.curve import Curve
from torchbal.findings import Finding, folded, gravest_first, sentences
from torchbal.report.inputs import Estimates, check_evaluator, diagnostics_of, listed
from torchbal.report.measures import Examined
from torchbal.report.text import Precision

Verdict = Literal["higher", "lower", "unclear", "same"]


@dataclass(frozen=True, eq=False)
class Contrast:
    """A later policy against the first."""

    policy: Estimate
    difference: Examined
    verdict: Verdict

    def opposes(self, values: Iterable[float]) -> bool:
        """Whether any of some other figures for a clear difference lies on the other side of zero."""
        return any(value < 0 if self.verdict == "higher" else value > 0 for value in values)


class Findings:
    """Everything that a report is made from. Direction is stated and never judged: high outcomes may be bad."""

    def __init__(
        self,
        evaluator: PolicyEvaluator,
        estimates: Estimates,
        groups: Mapping[Any, Estimates] | None = None,
        curves: Mapping[str, Curve | Mapping[str, Curve]] | None = None,
        notes: Sequence[str] = (),
        placebo: bool = False,
    ) -> None:
        check_evaluator(evaluator)
        self.curves = {title: {title: own} if isinstance(own, Curve) else own for title, own in (curves or {}).items()}
        self.notes, self.placebo = notes, placebo
        self.evaluator, self.estimates = evaluator, listed(estimates)
        self.diagnostics = [diagnostics_of(estimate) for estimate in self.estimates]
        self.policies = [Examined(evaluator, estimate) for estimate in self.estimates]
        self.first = self.estimates[0]
        self.contrasts = [self._contrast(estimate) for estimate in self.estimates[1:]]
        self.differences = [contrast.difference for contrast in self.contrasts]
        self.ratios = risk_ratios((estimate, self.first) for estimate in self.estimates[1:])
        self.groups = self._checked(groups)
        every = [*self.estimates, *(each for group in self.groups.values() for each in group)]
        every += [each.estimate for each in self.differences]
        found = folded(each for estimate in every for each in estimate.findings)
        self.repairs, self.warnings = sentences(found, "repair"), sentences(gravest_first(_varied_first(found)))
        self.number = Precision.of(
            (estimate.value for estimate in self.estimates),
            (
                item.estimate.stderr
                for item in self.policies + self.differences
                if not self._is_noise(item.estimate.stderr)
            ),
        )

    def _checked(self, groups: Mapping[Any, Estimates] | None) -> dict[Any, list[Estimate]]:
        found = {label: listed(own) for label, own in groups.items()} if isinstance(groups, Mapping) else {}
        if groups is not None and {len(own) for own in found.values()} != {len(self.estimates)}:
            raise DataError("Give the groups the same policies as the page, as evaluator.evaluate_all_by returns them.")
        return found

    @cached_property
    def leading_position(self) -> int:
        """Of the policy whose difference from the first is clearest, or 0 if there is only one."""
        clarity = [abs(each.estimate.value) / (each.estimate.stderr or math.inf) for each in self.differences]
        return 1 + clarity.index(max(clarity)) if clarity else 0

    @property
    def leading(self) -> Estimate:
        """The figure that a reader would act on."""
        return self.differences[self.leading_position - 1].estimate if self.differences else self.first

    def compared(self, estimates: list[Estimate]) -> list[Estimate]:
        """The later estimates minus the first, or a single one as it is."""
        return [each - estimates[0] for each in estimates[1:]] or estimates

    @cached_property
    def robustness(self) -> Robustness:
        return self.evaluator.robustness(self.leading)

    @cached_property
    def reliabilities(self) -> pd.DataFrame | None:
        posterior = self.evaluator.posterior
        return self.evaluator.reliabilities(self.leading) if posterior is not None and posterior._scores else None

    @property
    def horizon(self) -> str:
        return horizon_text(self.evaluator.schema)

    @property
    def tipping_point(self) -> str:
        return "" if self.reliabilities is None else tipping_point(self.reliabilities)

    @property
    def has_second_reading(self) -> bool:
        return self.first.if_assigned_from_proxies is not self.first

    def uses(self, method: str) -> bool:
        return any(method in each.methods.index for each in self.differences or self.policies)

    def _is_noise(self, amount: float) -> bool:
        """Whether an amount is within the rounding error of the policies' values."""
        return abs(amount) <= 1e-14 * max(abs(estimate.value) for estimate in self.estimates)

    def _contrast(self, policy: Estimate) -> Contrast:
        difference = policy - self.first
        low, high = difference.interval()
        verdict: Verdict = "higher" if low > 0 else "lower" if high < 0 else "unclear"
        if self._is_noise(low) and self._is_noise(high):
            verdict = "same"
        return Contrast(policy, Examined(self.evaluator, difference), verdict)

    @cached_property
    def model(self) -> ModelDiagnostics:
        return self.evaluator.diagnostics

    @property
    def constant(self) -> bool:
        """Whether the outcome never varies. The errors confirm it where only a sample of the log is at hand."""
        outcome = self.evaluator.data.outcome
        outcome = outcome[~outcome.isnan()]
        return bool(outcome.min() == outcome.max()) and all(self._is_noise(each.stderr) for each in self.estimates)

    def having(self, verdict: Verdict) -> list[Contrast]:
        """The contrasts with a verdict, from the largest difference down."""
        found = [contrast for contrast in self.contrasts if contrast.verdict == verdict]
        return sorted(found, key=lambda contrast: -abs(contrast.difference.estimate.value))

    @property
    def clear(self) -> list[Contrast]:
        return [contrast for contrast in self.contrasts if contrast.verdict in ("higher", "lower")]

    @property
    def reversed_by_confounding(self) -> list[Contrast]:
        """The clear differences to which the arms' plain means give the opposite sign."""
        return [each for each in self.clear if each.opposes([each.difference.estimate.unadjusted])]

    @property
    def unstable(self) -> list[Contrast]:
        """The clear differences to which another proxy noise or γ gives the opposite sign."""
        return [each for each in self.clear if any(map(each.opposes, each.difference.sensitivity.values()))]


def _varied_first(findings: list[Finding]) -> list[Finding]:
    """One of every kind, ahead of the others. Without a code, the kind is the sentence less its names and numbers."""
    firsts: dict[str, Finding] = {}
    for each in findings:
        firsts.setdefault(re.sub(r"'[^']*'|[0-9]", "", each.message) if each.code == "other" else each.code, each)
    return list(dict.fromkeys([*firsts.values(), *findings]))
