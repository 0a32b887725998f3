"""What the estimates say, in the terms that the page's sentences use."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from torchbal.estimators import Estimate, ModelDiagnostics, PolicyEvaluator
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

    def __init__(self, evaluator: PolicyEvaluator, estimates: Estimates) -> None:
        check_evaluator(evaluator)
        self.evaluator, self.estimates = evaluator, listed(estimates)
        self.diagnostics = [diagnostics_of(estimate) for estimate in self.estimates]
        self.policies = [Examined(evaluator, estimate) for estimate in self.estimates]
        self.first = self.estimates[0]
        self.contrasts = [self._contrast(estimate) for estimate in self.estimates[1:]]
        self.differences = [contrast.difference for contrast in self.contrasts]
        self.warnings = _varied_first(text for estimate in self.estimates for text in estimate.warnings)
        self.number = Precision.of(
            (estimate.value for estimate in self.estimates),
            (
                item.estimate.stderr
                for item in self.policies + self.differences
                if not self._is_noise(item.estimate.stderr)
            ),
        )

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


def _varied_first(warnings: Iterable[str]) -> list[str]:
    """Each warning once, with one of every kind ahead of those that differ from it only in names and numbers."""
    unique, firsts = dict.fromkeys(warnings), dict[str, str]()
    for text in unique:
        firsts.setdefault(re.sub(r"'[^']*'|[0-9]", "", text), text)
    return list(dict.fromkeys([*firsts.values(), *unique]))
