"""What the estimates say, in the terms that the page's sentences use."""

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
        self.warnings = list(dict.fromkeys(text for estimate in self.estimates for text in estimate.warnings))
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
        return [contrast for contrast in self.contrasts if contrast.verdict == verdict]

    @property
    def reversed_by_confounding(self) -> list[Contrast]:
        """The clear differences to which the arms' plain means give the opposite sign."""
        signs = {"higher": 1, "lower": -1}
        return [each for each in self.contrasts if signs.get(each.verdict, 0) * each.difference.estimate.unadjusted < 0]

    def fragile(self, setting: str) -> list[Estimate]:
        """The estimates and differences that some factor of a setting moves out of their own interval."""
        found = []
        for item in self.policies + self.differences:
            low, high = item.estimate.interval()
            if (values := item.sensitivity.get(setting)) is not None:
                excess = max(low - values.min(), values.max() - high)
                found += [item.estimate] if excess > 0 and not self._is_noise(excess) else []
        return found
