"""Checks on what the report and the plots are given."""

from collections.abc import Iterable

from torchbal.errors import DataError
from torchbal.estimators import Diagnostics, Estimate, PolicyEvaluator

Estimates = Estimate | Iterable[Estimate]


def check_evaluator(evaluator: PolicyEvaluator) -> None:
    if not isinstance(evaluator, PolicyEvaluator):
        raise DataError(f"Give the fitted PolicyEvaluator here, not a {type(evaluator).__name__}.")


def listed(estimates: Estimates) -> list[Estimate]:
    items = list(estimates) if isinstance(estimates, Iterable) else [estimates]
    if not items or not all(isinstance(item, Estimate) for item in items):
        raise DataError("Give one estimate or a list of them, as evaluator.evaluate and evaluate_all return them.")
    return items


def diagnostics_of(estimate: Estimate) -> Diagnostics:
    if estimate.diagnostics is None:
        raise DataError(
            f"{estimate.name!r} is a difference, which has no diagnostics of its own. Give the policies' estimates."
        )
    return estimate.diagnostics
