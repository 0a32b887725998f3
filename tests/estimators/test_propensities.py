"""The logger saw u, which the table lacks, so only the propensities can remove its confounding. The effect is 1."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import torchbal as tb
from tests.released.questions import effect
from torchbal.estimators.specify.calibration import with_calibration

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")


def bandit(arms, n=3000, seed=0, third=0.0):
    rng = np.random.default_rng(seed)
    x, u = rng.normal(size=(2, n))
    chances = softmax(np.outer(0.5 * x + 0.7 * u, [-0.5, 0.5, 0][:arms]) + [0, 0, third][:arms], 1)
    t = (rng.random(n)[:, None] > chances.cumsum(1)).sum(1)
    y = t + x + 2 * u + rng.normal(size=n)
    return pd.DataFrame({"t": t, "x": x, "y": y, "p": chances[np.arange(n), t], "score": chances[:, 1]})


def logged(frame, **roles):
    return tb.LoggedData.from_frame(frame, treatment="t", outcome="y", covariates="x", **{"propensity": "p"} | roles)


def codes(estimate):
    return [each.code for each in estimate.findings if each.kind == "warning"]


FILTERED = {
    "an arm": lambda: bandit(3).query("t < 2"),
    "a rare arm": lambda: bandit(3, third=-1.5).query("t < 2"),
    "most of an arm's rows": lambda: bandit(2, 6000).query("t == 1 or index % 4 == 0"),
    "rows of one of three arms": lambda: bandit(3, 6000).query("t > 0 or index % 3 == 0"),
}


@pytest.mark.parametrize("removed", FILTERED)
def test_a_filtered_log_is_safe(removed):
    evaluator = tb.PolicyEvaluator().fit(logged(FILTERED[removed]()))
    found = effect(evaluator)
    assert abs(found.value - 1) < 2.5 * found.stderr < 0.4
    assert codes(found) == ["filtered_log"]
    assert "propensities_unused" in codes(effect(evaluator, among="t=1"))


@pytest.mark.parametrize("label", [0, 1])
def test_one_treatments_probability_is_taken_by_name_or_recognized(label, tmp_path):
    frame = bandit(2, 1000)
    frame["score"] = frame["score"] if label else 1 - frame["score"]
    named, recognized = (logged(frame, propensity="score", **more) for more in ({"propensity_of": str(label)}, {}))
    for data in (named, recognized, tb.LoggedData.from_schema(frame, tb.data.Schema.from_json(named.schema.to_json()))):
        np.testing.assert_allclose(data.propensities, frame["p"])
    assert [[each.code for each in data.findings] for data in (named, recognized)] == [[], ["propensity_form"]]
    with pytest.raises(tb.DataError, match="two treatments"):
        logged(bandit(3, 100), propensity_of=1)


def test_another_models_propensities_are_named():
    frame = bandit(2)
    found = effect(tb.PolicyEvaluator().fit(logged(frame.assign(p=1.0 - 0.9 * frame["p"] ** 2))))
    assert "miscalibrated_propensities" in codes(found)


@pytest.mark.parametrize("arms", [2, 3])
def test_sound_propensities_pass(arms):
    logs = [logged(bandit(arms, 500, seed).query("x > -1")) for seed in range(40)]
    passed = [with_calibration(tb.PolicyEvaluator()._specify(data.schema), data).calibrated for data in logs]
    assert sum(passed) >= 39
    assert not any(data.warnings for data in logs)
