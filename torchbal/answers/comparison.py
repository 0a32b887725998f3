"""Estimates with the checks on them, and the comparison of some policies in one population."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from torchbal.estimators import Estimate, PolicyEvaluator, Robustness
from torchbal.estimators.fitting.solved import UNADJUSTED
from torchbal.estimators.questions.review import ON_PROXIES
from torchbal.estimators.results.comparisons import risk_ratios


@dataclass(frozen=True, eq=False)
class Quantity:
    """An estimate, its name for a reader, and the checks on it. Each check is computed at most once."""

    evaluator: PolicyEvaluator
    estimate: Estimate
    label: str

    @property
    def labelled(self) -> Estimate:
        """The estimate with the label as its name, for functions that take plain estimates."""
        return replace(self.estimate, name=self.label)

    @property
    def is_policy_value(self) -> bool:
        """False for a difference or a ratio. A policy's value has weights to diagnose, and no p-value."""
        return self.estimate.diagnostics is not None

    @cached_property
    def second_reading(self) -> Estimate:
        """The estimate if the treatment was assigned from the recorded proxies."""
        return self.estimate.if_assigned_from_proxies

    @cached_property
    def baselines(self) -> pd.DataFrame:
        """The `value` and `stderr` by every other method that the log allows."""
        return self.evaluator.baselines(self.estimate)

    @property
    def naive_baselines(self) -> pd.DataFrame:
        """The two that ignore hidden confounding: proxies as confounders, then unadjusted. A missing one is NaN."""
        return self.baselines.reindex([ON_PROXIES, UNADJUSTED])

    @property
    def other_baselines(self) -> pd.DataFrame:
        """All but the naive ones."""
        return self.baselines.drop([ON_PROXIES, UNADJUSTED], errors="ignore")

    @cached_property
    def robustness(self) -> Robustness:
        return self.evaluator.robustness(self.estimate)

    @cached_property
    def sensitivity(self) -> dict[str, pd.Series]:
        """For each setting, the estimate's value at several multiples of that setting."""
        table = self.evaluator.sensitivity(self.estimate)
        return {str(key): part.set_index("factor")["value"] for key, part in table.groupby("setting", sort=False)}


@dataclass(frozen=True, eq=False)
class Comparison:
    """The values of some policies in one population, their differences and, for a yes/no outcome, their ratios.

    Attributes:
        pairs: The estimates to compare. The second of each pair is the reference.
        quantity: Gives an estimate its evaluator and its label.
    """

    estimates: Sequence[Estimate]
    pairs: Sequence[tuple[Estimate, Estimate]]
    quantity: Callable[[Estimate], Quantity]

    @cached_property
    def policies(self) -> list[Quantity]:
        return [self.quantity(estimate) for estimate in self.estimates]

    @cached_property
    def differences(self) -> list[Quantity]:
        return [self.quantity(estimate - reference) for estimate, reference in self.pairs]

    @cached_property
    def ratios(self) -> list[Quantity]:
        return [self.quantity(ratio) for ratio in risk_ratios(self.pairs)]

    @property
    def contrasts(self) -> list[Quantity]:
        """What was asked: the differences, or the value of a single policy."""
        return self.differences or self.policies

    def __iter__(self) -> Iterator[Quantity]:
        return iter([*self.policies, *self.differences, *self.ratios])

    def __sub__(self, other: "Comparison") -> "Comparison":
        """Each value and difference in this population, minus the same in another."""
        values = [first - second for first, second in zip(self.estimates, other.estimates, strict=True)]
        differences = zip(self.differences, other.differences, strict=True)
        # Differences are no risks, so these pairs have no ratios.
        return Comparison(values, [(first.estimate, second.estimate) for first, second in differences], self.quantity)
