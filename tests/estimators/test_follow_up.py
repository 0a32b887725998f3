"""Delayed entry and competing events: against other implementations, under a frailty, and with every other question."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

import torchbal as tb
from tests.logs import TIMES, cohort
from torchbal.cli import main
from torchbal.data import ShardedLog
from torchbal.experiments.studies.responses import ResponseScenario

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.errors.TorchbalWarning")

ADJUSTED = {"proxies": "x*", "covariates": "age"}
BOTH = {"entry": "entry", "cause": 1}
AT = [100, 365, 730]


def fitted(frame, **roles):
    data = tb.LoggedData.from_frame(frame, **TIMES | roles)
    return tb.PolicyEvaluator(latent=tb.latent.FactorModel(1) if "proxies" in roles else None).fit(data)


def codes(evaluator):
    return {each.code for each in evaluator.findings}


def aalen_johansen(rows, at, weights=None):
    """A row is at risk after its entry and up to its time."""
    free, risk, weights = 1.0, 0.0, pd.Series(1.0, rows.index) if weights is None else rows[weights]
    for time in np.unique(rows["days"][(rows["status"] > 0) & (rows["days"] <= at)]):
        at_risk = ((rows["entry"] < time) | (rows["entry"] == 0)) & (rows["days"] >= time)
        now = weights[at_risk & (rows["days"] == time)] / weights[at_risk].sum()
        risk += free * now[rows["status"] == 1].sum()
        free *= 1 - now[rows["status"] > 0].sum()
    return risk


def test_delayed_entry_gives_the_curve_and_the_error_of_statsmodels():
    frame = cohort(late=True)
    evaluator, rows = fitted(frame, entry="entry"), frame[frame["t"] == 1]
    other = SurvfuncRight(rows["days"], rows["status"], entry=rows["entry"])
    for at, found in evaluator.survival(1, AT).items():
        place = np.searchsorted(other.surv_times, at, side="right") - 1
        assert found.value == pytest.approx(other.surv_prob[place], abs=1e-9)
        assert found.stderr == pytest.approx(other.surv_prob_se[place], rel=0.1)
        assert evaluator.risk(1, at).value == pytest.approx(1 - found.value)
    edges = np.r_[0, other.surv_times, 730].clip(max=730)
    assert evaluator.evaluate(1).value == pytest.approx(np.diff(edges) @ np.r_[1, other.surv_prob], abs=1e-6)
    assert evaluator.quantile(1, 0.3).value == pytest.approx(other.quantile(0.3))


@pytest.mark.parametrize("cause", [1, 2])
def test_competing_events_give_the_incidence_and_the_error_of_statsmodels(cause):
    frame = cohort(competing=True)
    evaluator, rows = fitted(frame, cause=cause), frame[frame["t"] == 0]
    other = CumIncidenceRight(rows["days"], rows["status"])
    risks, errors = other.cinc[cause - 1], other.cinc_se[cause - 1]
    for at, found in evaluator.risk(0, AT).items():
        place = np.searchsorted(other.times, at, side="right") - 1
        assert found.value == pytest.approx(risks[place], abs=1e-9)
        assert found.stderr == pytest.approx(errors[place], rel=0.1)
    lost = np.diff(np.r_[other.times, 730].clip(max=730)) @ risks
    assert evaluator.evaluate(0).value == pytest.approx(lost, abs=1e-6)
    assert evaluator.quantile(0, 0.15).value == pytest.approx(other.times[np.argmax(risks >= 0.15)])
    with pytest.raises(tb.DataError, match="ask for its `risk`"):
        evaluator.survival(0, 365)


@pytest.mark.parametrize("role", ["weights", "counts"])
def test_both_together_with_ties_and_weights_give_aalen_and_johansens_curve(role):
    frame = cohort(late=True, competing=True)
    frame = frame.assign(days=frame["days"] // 30 * 30, entry=frame["entry"] // 30 * 30, w=frame.index % 3 + 1)
    assert ((frame["days"] == frame["entry"]) & (frame["entry"] > 0)).any()
    for at, found in fitted(frame, **BOTH, **{role: "w"}).risk(1, [0, 90, 365, 730]).items():
        assert found.value == pytest.approx(aalen_johansen(frame[frame["t"] == 1], at, "w"), abs=1e-9)


@pytest.mark.parametrize("design", ["late_entry", "competing"])
def test_a_frailty_is_removed(design):
    scenario = ResponseScenario(design)
    evaluator = tb.PolicyEvaluator(latent=tb.latent.FactorModel(1)).fit(scenario.sample(4000, 0).data)
    gain = evaluator.evaluate(1) - evaluator.evaluate(0)
    assert abs(gain.value - scenario.value) < 3 * gain.stderr < 0.11 < abs(gain.unadjusted - scenario.value) / 2
    assert not gain.warnings


def test_the_answer_describes_those_who_never_entered_too():
    """Most of the old die before they can enter, so the rows that are seen would give too long a time."""
    rng = np.random.default_rng(0)
    old, t = rng.integers(2, size=(2, 8000))
    days, entry = rng.exponential(np.where(old, 200, 2000)), rng.uniform(-100, 600, 8000).clip(0)
    frame = pd.DataFrame({"old": old, "t": t, "days": days, "entry": entry, "status": 1})[days > entry]
    truth = np.minimum(days, 730).mean()
    assert frame["old"].mean() < 0.35
    found = fitted(frame, entry="entry", covariates="old").evaluate(1)
    assert abs(found.value - truth) < 3 * found.stderr < 40
    # A group that is no covariate also decides who is seen.
    found = fitted(frame, entry="entry").evaluate(1, among="old=1")
    assert abs(found.value - np.minimum(days, 730)[old == 1].mean()) < 3 * found.stderr < 40


@pytest.fixture(scope="module")
def frame():
    frame = cohort(late=True, competing=True)
    return frame.assign(w=frame.index % 3 + 1, team=frame.index // 3, site=frame.index % 2)


@pytest.fixture(scope="module")
def full(frame):
    return fitted(frame, **ADJUSTED, **BOTH, weights="w", cluster="team")


def test_a_saved_fit_and_a_new_table_give_the_same_risks(full, frame, tmp_path):
    found = full.risk(1, 365, among="site=1")
    full.save(tmp_path / "fit")
    for other in (tb.PolicyEvaluator.load(tmp_path / "fit"), full.apply(frame)):
        assert other.risk(1, 365, among="site=1").value == pytest.approx(found.value)
    with pytest.raises(tb.DataError, match="holds 3, which the model has not seen"):
        full.apply(frame.assign(status=frame["status"].replace(2, 3)))


def test_the_bootstrap_agrees(full):
    (found,), plain = full.bootstrap({"all": 1}, 12), full.evaluate(1)
    assert found.value == plain.value
    assert 0.5 < found.stderr / plain.stderr < 2


def test_further_outcomes_have_their_own_events(full, frame):
    other = full.for_outcome("days", cause=2)
    alone = fitted(frame, **ADJUSTED, entry="entry", cause=2, weights="w", cluster="team")
    assert other.evaluate(1).value == pytest.approx(alone.evaluate(1).value, rel=1e-6)
    assert (other.evaluate(1) + full.evaluate(1)).stderr > 0
    with pytest.raises(tb.DataError, match="Ask the evaluator of that outcome"):
        full.baselines(other.evaluate(1))
    with pytest.raises(tb.DataError, match="without the role entry"):
        full.for_outcome("z")


def test_a_second_time_is_noticed_and_can_be_given_its_event(tmp_path):
    frame = cohort()
    relapse = np.random.default_rng(0).exponential(700, len(frame))
    frame = frame.assign(
        free=np.minimum(frame["days"], relapse), relapsed=frame["status"].mask(relapse < frame["days"], 1)
    )
    evaluator = fitted(frame)
    assert any("--also-outcome free=relapsed" in text for text in evaluator.for_outcome("free").evaluate(1).warnings)
    expected = fitted(frame, outcome="free", event="relapsed").evaluate(1).value
    assert evaluator.for_outcome("free", event="relapsed").evaluate(1).value == pytest.approx(expected)
    frame.to_parquet(tmp_path / "log.parquet")
    for engine in ("memory", "local"):
        flags = (
            f"--treatment t --outcome days --event status --horizon 730 --also-outcome free=relapsed --engine {engine}"
        )
        printed = CliRunner().invoke(main, ["evaluate", str(tmp_path / "log.parquet"), *flags.split(), "--json"]).stdout
        (second,) = json.loads(printed)["outcomes"]
        assert second["policies"][1]["value"] == pytest.approx(expected)
        assert sum(arm["events"] for arm in second["understood"]["arms"]) == frame["relapsed"].sum()


def test_competing_events_are_streamed_and_delayed_entry_is_refused(frame, tmp_path):
    frame.assign(status=frame["status"].map({0: "alive", 1: "died", 2: "moved"})).to_parquet(tmp_path / "log.parquet")
    log = ShardedLog.open(tmp_path / "log.parquet", **TIMES, cause="died")
    assert tb.PolicyEvaluator().fit(log).risk(0, 365).value == pytest.approx(
        aalen_johansen(frame[frame["t"] == 0], 365)
    )
    with pytest.raises(tb.DataError, match="delayed entry cannot be sharded"):
        ShardedLog.open(tmp_path / "log.parquet", **TIMES, cause="died", entry="entry")


def test_a_dose_and_missing_times_are_taken(frame):
    rng = np.random.default_rng(0)
    dosed = frame[frame["t"] == 1].assign(t=lambda rows: rng.uniform(size=len(rows)))
    found = fitted(dosed, **BOTH, dose=True).risk(0.5, 365)
    assert abs(found.value - aalen_johansen(dosed, 365)) < found.stderr * 1.5 < 0.12
    gaps = frame.assign(days=frame["days"].mask(rng.random(len(frame)) < 0.2))
    found = fitted(gaps, **BOTH, missing_outcomes="balance").risk(1, 365)
    assert found.value == pytest.approx(aalen_johansen(gaps[gaps["t"] == 1].dropna(), 365))


def test_a_learned_policy_lowers_the_time_lost_only_if_told_to(frame, tmp_path):
    data = tb.LoggedData.from_frame(frame, **TIMES, **BOTH, covariates=["z", "age"])
    with pytest.warns(tb.TorchbalWarning, match="--minimize"):
        tb.estimators.PolicyLearner(steps=1).fit(data)
    result = tb.estimators.PolicyLearner(steps=30, minimize=True).fit(data)
    assert result.policy.recommend(frame).mean() > 0.7
    result.evaluator.save(tmp_path / "fit")
    assert tb.PolicyEvaluator.load(tmp_path / "fit").evaluate(1).value == pytest.approx(
        result.evaluator.evaluate(1).value
    )


def test_the_commands_open_with_the_counts_and_report_the_risk(frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.assign(status=frame["status"].map({0: "<lost>", 1: "<b>", 2: "other"})).to_csv("log.csv", index=False)
    roles = TIMES | {"entry": "entry", "cause": "<b>", "censored": "<lost>"}
    flags = [part for role, value in roles.items() for part in (f"--{role}", str(value))]
    printed = CliRunner().invoke(main, ["evaluate", "log.csv", *flags, "--by", "site", "--out", "out"]).stdout
    sizes, events = frame.groupby("t").size(), (frame["status"] == 1).groupby(frame["t"]).sum()
    at_risk = (frame["days"] >= 730).groupby(frame["t"]).sum()
    first = printed.splitlines()[0]
    assert first.startswith(f"600 rows by 't': {sizes[0]} with 0, {sizes[1]} with 1. Events, where 'status' is '<b>': ")
    assert f"{events.sum()} ({events[0]} + {events[1]}). Competing events ('other')" in first
    assert f"Entered late: {(frame['entry'] > 0).sum()} (0 + " in first
    assert f"At risk at 730: {at_risk.sum()} ({at_risk[0]} + {at_risk[1]})." in first
    page = (tmp_path / "out/report.html").read_text()
    assert "days lost to status=&lt;b&gt;" in page
    assert "<b> up to" not in page
    assert "Competing events (&#39;other&#39;)" in page
    assert "cumulative incidence" in (tmp_path / "out/methods.txt").read_text()
    keys = [
        f"data.{role}='{value}'" if isinstance(value, str) else f"data.{role}={value}" for role, value in roles.items()
    ]
    assert CliRunner().invoke(main, ["train", "data.path=log.csv", *keys, "output_dir=run"]).stdout.startswith(first)
    for folder in ("out", "run"):
        curve = json.loads((tmp_path / folder / "results.json").read_text())["curves"][1]
        assert curve["title"] == "Risk of status=<b>, by time"
        assert curve["points"][1]["value"] == pytest.approx(aalen_johansen(frame[frame["t"] == 1], 365))


def test_too_few_at_risk_are_named():
    frame = cohort()
    assert not codes(fitted(frame)) - {"no_adjustment"}
    frame.loc[frame.groupby("t").head(1).index, ["days", "status"]] = 2000, 0
    (found,) = {each.figures["rows"] for each in fitted(frame, horizon=1826).findings if each.code == "few_at_risk"}
    assert found == 1


def test_time_in_which_nobody_is_observed_is_refused_or_named():
    frame = cohort(late=True)
    with pytest.raises(tb.DataError, match="Under the treatment 1, nobody is at risk for 2"):
        fitted(frame[(frame["t"] == 0) | (frame["entry"] > 200)], entry="entry")
    early = frame[frame["t"] == 1].query("entry == 0 and days > 300").index[:2]
    thin = frame[(frame["t"] == 0) | (frame["entry"] > 200) | frame.index.isin(early)]
    assert "few_at_risk" in codes(fitted(thin, entry="entry"))
    older = frame.assign(days=frame["days"] + 100, entry=frame["entry"] + 100)
    shifted = fitted(older, entry="entry", horizon=830)
    assert "late_start" in codes(shifted)
    assert shifted.evaluate(1).value == pytest.approx(fitted(frame, entry="entry").evaluate(1).value + 100)


def test_a_treatment_that_some_rows_never_get_is_named():
    """As in a cohort where only patients with affected lymph nodes got the drug."""
    rng = np.random.default_rng(0)
    nodes = (rng.random(1500) < 0.5) * rng.geometric(0.2, 1500)
    frame = cohort(1500).assign(nodes=nodes, t=((nodes > 0) & (rng.random(1500) < 0.2)).astype(int))
    evaluator = fitted(frame, covariates="nodes")
    assert [each.code for each in evaluator.evaluate(1).findings if each.kind == "warning"] == ["poor_overlap"]
    assert not evaluator.evaluate(1, among="nodes>0").warnings


def test_a_mistyped_treatment_is_blamed_and_not_the_horizon():
    frame = cohort().assign(t=lambda rows: rows["t"].map({0: "usual", 1: "drug"}))
    frame.loc[0, ["t", "days", "status"]] = "usual.", 100, 0
    with pytest.raises(tb.DataError, match=r"treatment 'usual\.', too few .* Did you mean 'usual'"):
        fitted(frame)
