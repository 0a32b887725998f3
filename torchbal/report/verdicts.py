"""What the estimates say, in the terms that the page's sentences use."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from torchbal.answers.answer import Answer
from torchbal.answers.comparison import Quantity
from torchbal.report.text import Precision

Direction = Literal["higher", "lower", "unclear", "same"]


@dataclass(frozen=True, eq=False)
class Verdict:
    """How a later policy compares with the first."""

    policy: Quantity
    difference: Quantity
    direction: Direction

    def opposes(self, values: Iterable[float]) -> bool:
        """Whether any of some other figures for a clear difference lies on the other side of zero."""
        return any(value < 0 if self.direction == "higher" else value > 0 for value in values)


class Wording:
    """The verdicts on one outcome, and how its numbers are rounded.

    A direction is stated and never judged, since high outcomes may be bad.
    """

    def __init__(self, answer: Answer) -> None:
        self._answer, policies, differences = answer, answer.overall.policies, answer.overall.differences
        self.verdicts = [self._verdict(*pair) for pair in zip(policies[1:], differences, strict=True)]
        errors = (quantity.estimate.stderr for quantity in policies + differences)
        self.number = Precision.of(
            (estimate.value for estimate in answer.estimates), (error for error in errors if not self._is_noise(error))
        )

    def _is_noise(self, amount: float) -> bool:
        """Whether an amount is within the rounding error of the policies' values."""
        return abs(amount) <= 1e-14 * max(abs(estimate.value) for estimate in self._answer.estimates)

    def _verdict(self, policy: Quantity, difference: Quantity) -> Verdict:
        low, high = difference.estimate.interval()
        if self._is_noise(low) and self._is_noise(high):
            return Verdict(policy, difference, "same")
        return Verdict(policy, difference, "higher" if low > 0 else "lower" if high < 0 else "unclear")

    @property
    def constant(self) -> bool:
        """Whether the outcome never varies. The errors confirm it where only a sample of the log is at hand."""
        outcome = self._answer.evaluator.data.outcome
        outcome = outcome[~outcome.isnan()]
        errors = (estimate.stderr for estimate in self._answer.estimates)
        return bool(outcome.min() == outcome.max()) and all(map(self._is_noise, errors))

    def having(self, direction: Direction) -> list[Verdict]:
        """The verdicts with a direction, from the largest difference down."""
        found = [verdict for verdict in self.verdicts if verdict.direction == direction]
        return sorted(found, key=lambda verdict: -abs(verdict.difference.estimate.value))

    @property
    def clear(self) -> list[Verdict]:
        return [verdict for verdict in self.verdicts if verdict.direction in ("higher", "lower")]

    @property
    def reversed_by_confounding(self) -> list[Verdict]:
        """The clear differences to which the arms' plain means give the opposite sign."""
        return [each for each in self.clear if each.opposes([each.difference.estimate.unadjusted])]

    @property
    def unstable(self) -> list[Verdict]:
        """The clear differences to which another proxy noise or γ gives the opposite sign."""
        return [each for each in self.clear if any(map(each.opposes, each.difference.sensitivity.values()))]
