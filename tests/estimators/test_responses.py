import numpy as np
import pandas as pd
import pytest

import torchbal as tb
from torchbal.data import ShardedLog
from torchbal.experiments.studies.responses import ResponseScenario

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.errors.TorchbalWarning")

ROLES = {"treatment": "t", "outcome": "y", "proxies": {"skill": "x*"}, "covariates": "c"}


def table(design, n=1000):
    return ResponseScenario(design).sample(n, 0).data.frame


def fitted(frame, **roles):
    return tb.PolicyEvaluator(latent=tb.latent.FactorModel()).fit(tb.LoggedData.from_frame(frame, **ROLES | roles))


def holds(estimate, truth, widest):
    return abs(estimate.value - truth) < 3 * estimate.stderr < 3 * widest


@pytest.fixture(scope="module")
def varied():
    return fitted(table("row_effects", 1500))


@pytest.mark.parametrize(
    ("design", "roles"), [("smooth", {"dose": True}), ("frailty", {"event": "event", "horizon": 2})]
)
def test_doses_and_times_are_saved_and_streamed(design, roles, tmp_path):
    frame = table(design).assign(w=np.arange(1000) % 3 + 1, team=np.arange(1000) // 4)
    roles = roles | {"weights": "w", "cluster": "team"}
    evaluator = fitted(frame, **roles)
    found = evaluator.evaluate(1, among="c>0")
    evaluator.save(tmp_path / "fit")
    loaded = tb.PolicyEvaluator.load(tmp_path / "fit").evaluate(1, among="c>0")
    assert (loaded.value, loaded.stderr) == pytest.approx((found.value, found.stderr))
    frame.attrs = {}
    frame.to_parquet(tmp_path / "log.parquet", row_group_size=300)
    streamed = evaluator.apply(ShardedLog.open(tmp_path / "log.parquet", **ROLES, **roles)).evaluate(1, among="c>0")
    assert streamed.value == pytest.approx(found.value, abs=0.3 * found.stderr)


def kaplan_meier(rows, at):
    times = np.unique(rows["y"][(rows["event"] == 1) & (rows["y"] <= at)])
    return np.prod([1 - rows["event"][rows["y"] == time].sum() / (rows["y"] >= time).sum() for time in times])


def test_without_columns_survival_is_kaplan_and_meiers_even_with_ties():
    frame = table("frailty", 400).round(1)
    data = tb.LoggedData.from_frame(frame, treatment="t", outcome="y", event="event", horizon=2)
    evaluator, rows = tb.PolicyEvaluator().fit(data), frame[frame["t"] == 1]
    for at, found in evaluator.survival(1, [0.3, 1.05, 2]).items():
        assert found.value == pytest.approx(kaplan_meier(rows, at), abs=1e-7)
    area = sum(0.1 * kaplan_meier(rows, at + 0.05) for at in np.arange(20) / 10)
    assert evaluator.evaluate(1).value == pytest.approx(area, abs=1e-7)


def test_a_frailty_is_balanced_and_censoring_by_it_is_noticed():
    evaluator = fitted(frame := table("frailty", 2000), event="event", horizon=2)
    gain = evaluator.evaluate(1) - evaluator.evaluate(0)
    assert holds(gain, ResponseScenario("frailty").value, 0.05)
    assert gain.unadjusted < 0.1
    assert not gain.warnings
    lost = np.random.default_rng(0).exponential(3 * np.exp(-frame["z"]))
    frame = frame.assign(y=np.minimum(frame["y"], lost), event=frame["event"] * (frame["y"] <= lost))
    assert "informative_censoring" in {each.code for each in fitted(frame, event="event", horizon=1).findings}


def test_the_guards():
    with pytest.raises(tb.DataError, match="--dose"):
        tb.LoggedData.from_frame(table("smooth"), **ROLES)
    frame = table("frailty").rename(columns={"y": "days"})
    assert any("--event event" in text for text in fitted(frame, outcome="days").evaluate(1).warnings)
    ended = frame.assign(days=frame["days"].clip(upper=2), event=frame["event"] * (frame["days"] < 2))
    with pytest.raises(tb.DataError, match="follow-up ends at 2"):
        fitted(ended, outcome="days", event="event", horizon=3)
    with pytest.raises(tb.DataError, match="competing events"):
        fitted(frame.assign(event=2 * frame["event"]), outcome="days", event="event", horizon=1)


def test_effects_are_found_for_new_rows_and_by_thirds_of_the_trait(varied):
    fresh = ResponseScenario("row_effects").sample(500, 1).data.frame
    found = varied.effects(1, 0, fresh.drop(columns=["t", "y"]))
    assert (found["effect"] - fresh["effect"]).pow(2).mean() < 0.5 * fresh["effect"].var()
    test = varied.heterogeneity(1, 0)
    assert test.p_value < 0.001
    assert test.gains[0.5].interval()[0] > 0
    treated, control = (varied.evaluate_by(arm, "skill") for arm in (1, 0))
    assert (treated["high"] - control["high"]).value > (treated["low"] - control["low"]).value + 0.6
    assert len(varied.evaluate_by(1, "c")) == 3


def test_quantiles_are_those_of_the_potential_outcomes(varied):
    frame = varied.data.frame
    outcomes = frame["y"] + (1 - frame["t"]) * frame["effect"]
    for share, found in varied.quantile(1, [0.25, 0.5, 0.75]).items():
        assert holds(found, outcomes.quantile(share), 0.25)
    assert varied.survival(1, np.linspace(-8, -5, 4)).table()["value"].is_monotonic_decreasing


def test_ordered_arms_get_a_trend():
    rng = np.random.default_rng(0)
    level = rng.integers(3, size=600)
    frame = pd.DataFrame({"t": np.array(["low", "medium", "high"])[level], "y": 2 * level + rng.normal(size=600)})
    assert holds(tb.PolicyEvaluator().fit(tb.LoggedData.from_frame(frame, treatment="t", outcome="y")).slope(), 2, 0.1)
