"""Quantiles against the sample's, Kaplan and Meier's, and those of simulated potential outcomes."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import CensoredData, ecdf, norm

import torchbal as tb
from torchbal.data import ShardedLog
from torchbal.estimators import pipeline
from torchbal.estimators.fitting.fit import Fit

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
SHARES = [0.1, 0.25, 0.5, 0.75, 0.9]
ROLES = {"treatment": "t", "outcome": "y"}


def fitted(frame, **roles):
    return tb.PolicyEvaluator().fit(tb.LoggedData.from_frame(frame, **ROLES, **roles))


def confounded(n=2000):
    """Under treatment t the outcome is normal, with the mean t and the variance 2."""
    rng = np.random.default_rng(1)
    z = rng.normal(size=n)
    frame = pd.DataFrame(z[:, None] + rng.normal(size=(n, 5))).add_prefix("x")
    t = (rng.random(n) < expit(z)).astype(int)
    return frame.assign(t=t, y=t + z + rng.normal(size=n), half=np.arange(n) % 2)


def test_under_a_coin_they_are_the_samples_with_the_textbook_error():
    rng = np.random.default_rng(0)
    t = (rng.random(20_000) < 0.1).astype(int)
    frame = pd.DataFrame({"t": t, "y": np.exp(t + rng.normal(size=len(t)))})
    for share, found in fitted(frame).quantile(1, [0.01, 0.5, 0.99]).items():
        assert found.value == found.unadjusted == np.quantile(frame["y"][t == 1], share, method="inverted_cdf")
        density = norm.pdf(norm.ppf(share)) / np.exp(1 + norm.ppf(share))
        assert found.stderr == pytest.approx((share * (1 - share) / t.sum()) ** 0.5 / density, rel=0.4)


def test_censored_times_give_kaplan_and_meiers_and_are_refused_beyond_the_horizon():
    rng = np.random.default_rng(0)
    time, lost = np.where(rng.random(3000) < 0.8, rng.exponential(30, 3000), 4000), rng.exponential(300, 3000)
    frame = pd.DataFrame({"t": np.arange(3000) % 2, "y": np.minimum(time, lost).round(1), "event": time <= lost})
    evaluator, treated = fitted(frame, event="event", horizon=500), frame[frame["t"] == 1]
    curve = ecdf(CensoredData.right_censored(treated["y"], ~treated["event"])).cdf
    for share, found in evaluator.quantile(1, [0.25, 0.5, 0.7]).items():
        assert found.value == curve.quantiles[np.searchsorted(curve.probabilities, share)]
    with pytest.raises(tb.DataError, match=r"only (7[89]|8[012])% have the event by the horizon"):
        evaluator.quantile(1, 0.9)


def test_one_that_the_rows_cannot_show_is_refused():
    evaluator = fitted(confounded(400), proxies="x*")
    with pytest.raises(tb.DataError, match=r"cannot show the quantile 0\.99"):
        evaluator.quantile(1, 0.99)
    with pytest.raises(tb.DataError, match="between 0 and 1"):
        evaluator.quantile(1, 50)


def test_many_quantiles_take_one_fit_and_a_repeated_call_none(monkeypatch):
    evaluator, calls = fitted(confounded(), proxies="x*"), []
    for owner, name in ((pipeline, "fit"), (Fit, "beyond")):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given, f=original, name=name: calls.append(name) or f(*given))
    treated, untreated = (evaluator.quantile(arm, SHARES) for arm in (1, 0))
    assert calls.count("fit") == 1
    calls.clear()
    assert evaluator.quantile(1, 0.5).value == treated[0.5].value
    assert not calls
    for share, gain in (treated - untreated).items():
        assert abs(treated[share].value - norm.ppf(share, 1, 2**0.5)) < 3 * treated[share].stderr < 0.5
        assert abs(gain.value - 1) < 3 * gain.stderr < gain.unadjusted - 1 + 0.2


def test_shards_groups_and_counts_agree_with_plain_rows(tmp_path):
    frame = confounded()
    for number in range(2):
        frame.iloc[number::2].to_parquet(tmp_path / f"part-{number}.parquet")
    plain = fitted(frame, proxies="x*")
    sharded = tb.PolicyEvaluator().fit(ShardedLog.open(tmp_path, **ROLES, proxies="x*"))
    treated, untreated = sharded._quantiles({"1": 1, "0": 0}, [0.25], None)
    expected, found = plain.quantile(1, 0.25) - plain.quantile(0, 0.25), (treated - untreated)[0.25]
    assert found.value == pytest.approx(expected.value, abs=0.1 * expected.stderr)
    assert found.stderr == pytest.approx(expected.stderr, rel=0.05)
    group = plain.quantile(1, 0.5, among="half=1")
    assert group.among == "half=1"
    assert abs(group.value - 1) < 3 * group.stderr
    counted = fitted(frame[["t", "y"]].assign(count=1 + frame["half"]), counts="count").quantile(1, 0.5)
    repeated = frame.loc[frame.index.repeat(1 + frame["half"])].query("t == 1")["y"]
    assert counted.value == np.quantile(repeated, 0.5, method="inverted_cdf")


def test_a_log_that_is_longer_than_its_sample_has_the_precision_of_all_its_rows(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": rng.integers(2, size=40_000), "y": rng.lognormal(size=40_000)})
    frame.to_parquet(tmp_path / "log.parquet")
    sharded = tb.PolicyEvaluator().fit(ShardedLog.open(tmp_path, **ROLES, sample_rows=3000))
    for found, expected in zip(*(each.quantile(1, SHARES).values() for each in (sharded, fitted(frame))), strict=True):
        assert found.value == pytest.approx(expected.value, abs=0.5 * expected.stderr)
        assert found.stderr == pytest.approx(expected.stderr, rel=0.35)
