"""The default under views, proxies with roles and verified rows, on data that a linear model does not generate."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

import torchbal as tb
from torchbal.latent import ProximalBridge

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
SIDES = {"proxies": {"health": "[vw]?"}, "seen_by_logger": "v?", "affects_outcome": "w?"}


def fitted(frame, latent=None, **roles):
    return tb.PolicyEvaluator(latent=latent).fit(tb.LoggedData.from_frame(frame, treatment="t", outcome="y", **roles))


def effect(evaluator):
    return evaluator.evaluate(1) - evaluator.evaluate(0)


def with_sides(n):
    rng = np.random.default_rng(0)
    z = rng.normal(size=n)
    frame = pd.DataFrame(z[:, None] + rng.normal(size=(n, 4)), columns=["v0", "v1", "w0", "w1"])
    t = (rng.random(n) < expit(0.8 * z + 0.3 * frame["v0"])).astype(int)
    return frame.assign(z=z, t=t, y=t + 1.5 * z + rng.normal(size=n), u=rng.random(n))


def test_the_default_bridge_is_right_for_a_yes_no_outcome_where_the_linear_one_is_not():
    frame = with_sides(12_000)
    frame["y"] = (frame["u"] < expit(2.2 * frame["z"] + 1.1 * frame["t"] - 0.5)).astype(int)
    truth = (expit(2.2 * frame["z"] + 0.6) - expit(2.2 * frame["z"] - 0.5)).mean()
    found, linear = (effect(fitted(frame, latent, **SIDES)) for latent in (None, ProximalBridge()))
    assert abs(found.value - truth) < 2.5 * found.stderr < abs(linear.value - truth)


def test_the_default_bridge_is_right_in_the_tails_and_finds_a_named_trait():
    evaluator = fitted(frame := with_sides(4000), **SIDES)
    for share, found in evaluator.quantile(1, [0.1, 0.9]).items():
        assert abs(found.value - norm.ppf(share, 1, 3.25**0.5)) < 2.5 * found.stderr < 0.6
    groups = evaluator.evaluate_all_by({"treated": 1}, "health")
    assert groups["low"][0].value + 0.5 < groups["middle"][0].value < groups["high"][0].value - 0.5
    turned = frame.assign(v0=-frame["v0"], w1=-3 * frame["w1"]).iloc[::-1]
    other = effect(fitted(turned, **SIDES | {"proxies": {"health": ["w1", "v1", "w0", "v0"]}}))
    assert other.value == pytest.approx(effect(evaluator).value, abs=0.1 * other.stderr)


def test_the_default_bridge_follows_a_dose_on_a_skewed_outcome():
    frame, rng = with_sides(6000), np.random.default_rng(1)
    frame["t"] = 0.5 * frame["z"] + 0.2 * frame["v0"] + rng.normal(size=6000)
    frame["y"] = np.exp(0.6 * frame["z"] + 0.3 * frame["t"] + 0.5 * rng.normal(size=6000))
    truth = np.exp((0.6**2 + 0.5**2) / 2) * (np.exp(0.3) - 1)
    found, linear = (effect(fitted(frame, latent, **SIDES, dose=True)) for latent in (None, ProximalBridge()))
    assert abs(found.value - truth) < min(2.5 * found.stderr, abs(linear.value - truth))


def with_views(n, names):
    """In each view, 17 axes of its own noise are stronger than the one that carries the confounder."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=n)
    t = (rng.random(n) < expit(1.1 * z)).astype(int)
    frame = pd.DataFrame({"t": t, "y": t + 1.5 * z + rng.normal(size=n)})
    for name in names:
        sources = np.c_[rng.normal(size=(n, 17)) * np.linspace(6, 3, 17), z + 0.7 * rng.normal(size=n)]
        frame[name] = list(sources @ np.linalg.qr(rng.normal(size=(64, 18)))[0].T + 0.3 * rng.normal(size=(n, 64)))
    return frame


@pytest.mark.parametrize("names", ["ab", "abc"])
def test_views_keep_a_faint_axis_that_they_share(names, tmp_path):
    frame = with_views(1500, names)
    frame.loc[:20, "a"] = None
    found = effect(evaluator := fitted(frame, views={name: name for name in names}))
    assert abs(found.value - 1) < 2.5 * found.stderr < 0.35
    evaluator.save(tmp_path / "fit", rows=False)
    assert effect(tb.PolicyEvaluator.load(tmp_path / "fit").apply(frame)).value == pytest.approx(found.value, abs=1e-6)


def test_views_that_share_nothing_do_not_seem_to_agree():
    rng = np.random.default_rng(0)
    views = dict(zip("ab", rng.normal(size=(2, 1000, 80)), strict=True))
    data = tb.LoggedData.from_arrays(treatment=np.arange(1000) % 2, outcome=rng.normal(size=1000), views=views)
    first, second = np.split(data.proxies.numpy(), 2, axis=1)
    assert np.abs(first.T @ second / 1000).max() < 4 / 1000**0.5


@pytest.mark.parametrize("as_view", [False, True])
def test_verified_rows_are_right_where_the_proxies_predict_the_outcome_beyond_the_confounder(as_view):
    rng = np.random.default_rng(0)
    z, severity = rng.random(4000) < 0.4, rng.normal(size=4000)
    frame = pd.DataFrame((z + severity)[:, None] + 0.5 * rng.normal(size=(4000, 4))).add_prefix("x")
    t = (rng.random(4000) < np.where(z, 0.8, 0.3)).astype(int)
    frame = frame.assign(t=t, y=z + 2 * severity + 0.5 * rng.normal(size=4000))
    frame["known"] = pd.Series(np.where(z, "ill", "well")).where(rng.random(4000) < 0.15)
    found = effect(fitted(frame, verified="known", **{"views": {"scan": "x*"}} if as_view else {"proxies": "x*"}))
    assert abs(found.value) < 2.5 * found.stderr < 0.25


def test_more_traits_than_a_model_takes_are_refused():
    traits = {f"trait{number}_": np.random.default_rng(number).normal(size=(30, 1)) for number in range(65)}
    data = tb.LoggedData.from_arrays(treatment=np.arange(30) % 2, outcome=np.arange(30.0), proxies=traits)
    with pytest.raises(tb.DataError, match="65 traits"):
        tb.PolicyEvaluator().fit(data)
