"""Putting a command's questions to a fitted evaluator."""

from pathlib import Path
from typing import Any

import numpy as np

from torchbal.answers.answer import Answer
from torchbal.cli.options import Questions
from torchbal.data import Schema
from torchbal.data.labels import as_number
from torchbal.data.policies import Always
from torchbal.data.schema import settings_of
from torchbal.errors import DataError
from torchbal.estimators import PolicyEvaluator
from torchbal.estimators.results.comparisons import cause_text
from torchbal.estimators.results.curve import Curve


def check_questions(questions: Questions, policies: dict[str, Any]) -> None:
    depends_on_row = any(callable(policy) and not isinstance(policy, Always) for policy in policies.values())
    if questions.effects and (len(policies) != 2 or depends_on_row):
        raise DataError("--effects compares two treatments. Name them as --policy always:A --policy always:B.")
    if odd := [share for share in questions.quantiles if not 0 < share < 1]:
        raise DataError(f"A quantile's share must lie between 0 and 1, such as 0.5, not {odd[0]:g}.")


def ask(
    evaluator: PolicyEvaluator,
    policies: dict[str, Any],
    questions: Questions | None,
    *,
    among: Any = None,
    by: str | None = None,
    replicates: int | None = None,
    weights_folder: Path | None = None,
    placebo: bool = False,
    first_minus_others: bool = False,
) -> Answer:
    """Evaluate the policies, also in the groups of `by`, and answer any further `questions`.

    With `replicates`, the intervals come from the bootstrap.
    """
    if replicates:
        estimates = evaluator.bootstrap(policies, replicates, among=among)
    else:
        estimates = evaluator.evaluate_all(policies, among=among, weights_folder=weights_folder)
    groups = {} if by is None else evaluator.evaluate_all_by(policies, by, among=among, replicates=replicates)
    further = {} if questions is None else _further(evaluator, policies, questions, among)
    labels = _labels(evaluator.schema, policies)
    return Answer(
        evaluator, estimates, groups, **further, placebo=placebo, labels=labels, first_minus_others=first_minus_others
    )


def _labels(schema: Schema, policies: dict[str, Any]) -> dict[str, str]:
    """A reader sees always:LABEL as LABEL, or as COLUMN=LABEL if the label is a number."""
    labels = {name: name.removeprefix("always:") for name in policies if name.startswith("always:")}
    return {name: text if as_number(text) is None else f"{schema.treatment}={text}" for name, text in labels.items()}


def _further(evaluator: PolicyEvaluator, policies: dict[str, Any], questions: Questions, among: Any) -> dict[str, Any]:
    """The fields of an `Answer` beyond the policies' values: curves, a slope, and who benefits."""
    curves: dict[str, dict[str, Curve]] = {}
    further: dict[str, Any] = {"curves": curves}
    dosed = evaluator.schema.doses is not None
    if dosed:
        curves["Mean outcome by dose"] = {"curve": evaluator.dose_response(questions.at or None, among=among)}
    elif evaluator.schema.competing:
        risks = evaluator._risks(policies, questions.at or _times(evaluator.schema), among)
        curves[f"Risk of {cause_text(evaluator.schema)}, by time"] = _compared(policies, risks)
    elif times := questions.at or _times(evaluator.schema):
        title = "Share without the event, by time" if _times(evaluator.schema) else "Share above each value"
        curves[title] = _compared(policies, evaluator._survivals(policies, times, among))
    if questions.quantiles:
        curves["Quantiles"] = _compared(policies, evaluator._quantiles(policies, questions.quantiles, among))
    if dosed or questions.trend:
        further["slope"] = evaluator.slope(among=among)
    if questions.effects:
        reference, treatment = policies.values()
        test = evaluator.heterogeneity(treatment, reference)
        curves["Gain over a random pick, by the top share treated"] = {"gain": test.gains}
        further |= {"heterogeneity": test.p_value, "effects": evaluator.effects(treatment, reference)}
    return further


def _times(schema: Schema) -> list[float]:
    horizon = settings_of(schema).get("horizon")
    return [] if horizon is None else (horizon * np.arange(1, 5) / 4).tolist()


def _compared(policies: dict[str, Any], curves: list[Curve]) -> dict[str, Curve]:
    (first, reference), *later = named = list(zip(policies, curves, strict=True))
    return dict(named) | {f"{name} - {first}": curve - reference for name, curve in later}
