"""What a command gives beyond the policies' values: curves, a slope, quantiles and who benefits."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchbal.cli.options import Questions
from torchbal.data import Schema
from torchbal.data.policies import Always
from torchbal.data.schema import settings_of
from torchbal.errors import DataError
from torchbal.estimators import Estimate, PolicyEvaluator
from torchbal.estimators.results.curve import Curve


@dataclass
class Further:
    curves: dict[str, dict[str, Curve]] = field(default_factory=dict)
    """By their titles, and then by their names."""
    slope: Estimate | None = None
    heterogeneity: float | None = None
    """The p-value of its test."""
    effects: pd.DataFrame | None = None


def check_questions(asked: Questions, policies: dict[str, Any]) -> None:
    if asked.effects and (
        len(policies) != 2 or any(callable(own) and not isinstance(own, Always) for own in policies.values())
    ):
        raise DataError("--effects compares two treatments. Name them as --policy always:A --policy always:B.")
    if odd := [share for share in asked.quantiles if not 0 < share < 1]:
        raise DataError(f"A quantile's share must lie between 0 and 1, such as 0.5, not {odd[0]:g}.")


def answered(evaluator: PolicyEvaluator, policies: dict[str, Any], asked: Questions, among: Any) -> Further:
    found, dosed = Further(), evaluator.schema.doses is not None
    if dosed:
        found.curves["Mean outcome by dose"] = {"curve": evaluator.dose_response(asked.at or None, among=among)}
    elif times := asked.at or _times(evaluator.schema):
        title = "Share without the event, by time" if _times(evaluator.schema) else "Share above each value"
        found.curves[title] = _compared(policies, evaluator._survivals(policies, times, among))
    if asked.quantiles:
        found.curves["Quantiles"] = _compared(policies, evaluator._quantiles(policies, asked.quantiles, among))
    if dosed or asked.trend:
        found.slope = evaluator.slope(among=among)
    if asked.effects:
        reference, treatment = policies.values()
        test = evaluator.heterogeneity(treatment, reference)
        found.curves["Gain over a random pick, by the top share treated"] = {"gain": test.gains}
        found.heterogeneity, found.effects = test.p_value, evaluator.effects(treatment, reference)
    return found


def _times(schema: Schema) -> list[float]:
    horizon = settings_of(schema).get("horizon")
    return [] if horizon is None else (horizon * np.arange(1, 5) / 4).tolist()


def _compared(policies: dict[str, Any], curves: list[Curve]) -> dict[str, Curve]:
    (first, reference), *later = named = list(zip(policies, curves, strict=True))
    return dict(named) | {f"{name} - {first}": each - reference for name, each in later}
