import numpy as np
import pandas as pd
import pytest

import torchbal as tb
from tests.released.questions import effect
from torchbal.estimators import PolicyLearner

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
ROLES = {"treatment": "t", "outcome": "y", "covariates": "band"}


@pytest.fixture(scope="module")
def units():
    rng = np.random.default_rng(0)
    band, z = rng.integers(4, size=3000), rng.normal(size=3000)
    t = (rng.logistic(size=3000) < 0.4 * band + z - 0.6).astype(int)
    frame = pd.DataFrame({"band": band, "t": t, "y": (rng.logistic(size=3000) < t + z - 0.3 * band).astype(int)})
    return frame.assign(**{f"x{j}": (rng.logistic(size=3000) < 2 * z).astype(int) for j in range(4)})


def counted(frame):
    return frame.value_counts(sort=False).rename("n").reset_index()


@pytest.mark.parametrize("proxies", [None, {"z": "x?"}])
def test_counts_give_the_answer_of_the_repeated_rows(units, proxies, tmp_path):
    table = counted(units).set_axis(np.arange(len(counted(units)))[::-1])
    evaluator = tb.PolicyEvaluator().fit(tb.LoggedData.from_frame(table, **ROLES, proxies=proxies, counts="n"))
    plain = tb.PolicyEvaluator().fit(
        tb.LoggedData.from_frame(table.loc[table.index.repeat(table["n"])], **ROLES, proxies=proxies)
    )
    evaluator.save(tmp_path / "fit")
    for each in (evaluator, tb.PolicyEvaluator.load(tmp_path / "fit")):
        assert (effect(each).value, effect(each).stderr) == pytest.approx((effect(plain).value, effect(plain).stderr))
    rule = evaluator.evaluate((table["band"] > 1).astype(int), among=(table["band"] > 0).to_numpy())
    expected = plain.evaluate(lambda rows: (rows["band"] > 1).astype(int), among=lambda rows: rows["band"] > 0)
    assert rule.value == pytest.approx(expected.value) == (rule.weights * table["y"]).mean()
    assert (evaluator.rows, effect(evaluator).warnings) == (len(table), [])


def test_millions_of_units_have_the_error_of_a_stratified_mean(units, monkeypatch):
    monkeypatch.setattr("torchbal.data.counted.MOST_COPIES", 4000)
    table = counted(units[["band", "t", "y"]])
    found = effect(
        tb.PolicyEvaluator().fit(tb.LoggedData.from_frame(table.assign(n=10_000 * table["n"]), **ROLES, counts="n"))
    )
    cells, shares = units.groupby(["band", "t"])["y"], units["band"].value_counts(normalize=True)
    gaps, variances = cells.mean().unstack().diff(axis=1)[1], (cells.var() / cells.size()).unstack().sum(axis=1)
    assert found.value == pytest.approx(gaps @ shares, abs=1e-4)
    assert found.stderr == pytest.approx((variances @ shares**2 / 10_000) ** 0.5, rel=0.05)


def test_weights_that_look_like_counts_get_a_hint(units):
    def codes(frame):
        data = tb.LoggedData.from_frame(frame, **ROLES, weights="w")
        return [each.code for each in tb.PolicyEvaluator().fit(data).findings]

    assert codes(counted(units[["band", "t", "y"]]).rename(columns={"n": "w"})) == ["weights_as_counts"]
    assert codes(units.assign(w=1000 + 37 * (units.index % 50))) == []


def test_a_policy_is_learned_from_counts(units):
    data = tb.LoggedData.from_frame(counted(units[["band", "t", "y"]]), **ROLES, counts="n")
    assert PolicyLearner(steps=20).fit(data).estimate.stderr < 0.05


@pytest.mark.parametrize("bad", [1.5, -1, np.nan])
def test_counts_must_be_whole(units, bad):
    with pytest.raises(tb.DataError, match="whole number"):
        tb.LoggedData.from_frame(units.assign(n=[bad, *[1] * 2999]), **ROLES, counts="n")
