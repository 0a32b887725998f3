import numpy as np
import pandas as pd
import pytest

import torchbal as tb

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")


@pytest.fixture(scope="module")
def evaluator():
    """Two equal, independent confounders, of which one is withheld. The effect is 1."""
    rng = np.random.default_rng(0)
    seen, withheld, noise = rng.normal(size=(3, 8000))
    t = (0.4 * (seen + withheld) + rng.normal(size=8000) > 0).astype(int)
    frame = pd.DataFrame({"t": t, "x": seen, "y": 3 + t + seen + withheld + noise})
    return tb.PolicyEvaluator().fit(tb.LoggedData.from_frame(frame, treatment="t", outcome="y", covariates="x"))


def test_the_benchmark_gives_the_bias_of_an_equal_confounder(evaluator):
    effect = evaluator.evaluate(1) - evaluator.evaluate(0)
    found = evaluator.robustness(effect)
    row = found.benchmarks.loc["x"]
    assert found.measured.loc["x", "bias"] == row["bias"] == pytest.approx(effect.value - 1, rel=0.12)
    assert row["bias"] == pytest.approx(found.bias(row["treatment"], row["outcome"]))
    assert f"{row['outcome']:.1%}" in found.summary()


def test_one_hypothesis_has_one_robustness(evaluator):
    first, second = evaluator.evaluate(0), evaluator.evaluate(1)
    found = [evaluator.robustness(each) for each in (second - first, first / second, second / first)]
    assert [(each.value, each.interval) for each in found[1:]] == [
        pytest.approx((found[0].value, found[0].interval))
    ] * 2
    assert [each.null for each in found] == [0, 1, 1]
