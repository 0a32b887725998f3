"""The questions whose answers are pinned for the files in saved/format-2-roles.json. Add to them, and change none."""

import numpy as np
import pandas as pd


def by_score(frame):
    """A policy from a column without a role."""
    return (frame["score"] > 0).astype(int)


def by_chance(frame):
    chance = 1 / (1 + np.exp(-frame["score"]))
    return pd.DataFrame({0: 1 - chance, 1: chance})


def effect(evaluator, **group):
    return evaluator.evaluate(1, **group) - evaluator.evaluate(0, **group)


def answers(evaluator):
    frame, overall = evaluator.data.frame, effect(evaluator)
    found = {
        "effect": overall,
        "treated": effect(evaluator, among="treatment=1"),
        "north": effect(evaluator, among="region=north"),
        "half": effect(evaluator, among="half=1"),
        "by region": evaluator.evaluate_by(1, "region")["south"],
        "by score": evaluator.evaluate(by_score),
        "by chance": evaluator.evaluate(by_chance),
        "second reading": overall.if_assigned_from_proxies,
        "other outcome": effect(evaluator.for_outcome("cost")),
        "new log": effect(evaluator.apply(frame.iloc[len(frame) // 4 :])),
    }
    return {name: [each.value, each.stderr] for name, each in found.items()}


def further_answers(evaluator):
    """Those of the files in saved/format-2-measures.json: `answers`, and the questions that a18b05c added."""
    gain = effect(evaluator)
    found = {"median": evaluator.quantile(1, 0.5), "beyond": evaluator.survival(1, 0.8)}
    if evaluator.schema.doses is not None:
        found |= {"slope": evaluator.slope(), "shift": evaluator.evaluate(lambda frame: frame["treatment"] + 0.3)}
    figures = {name: [each.value, each.stderr] for name, each in found.items()}
    figures |= {
        f"baseline {name}": list(row) for name, row in evaluator.baselines(gain)[["value", "stderr"]].iterrows()
    }
    figures["effect of a row"] = list(evaluator.effects(1, 0).iloc[3])
    return answers(evaluator) | figures
