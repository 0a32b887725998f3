import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from scipy.special import expit

import torchbal as tb
from torchbal.data import ShardedLog
from torchbal.estimators.results.comparisons import tipping_point
from torchbal.lightning import ConvEncoder, LogDataModule, ViewModule

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.errors.TorchbalWarning")


def simulate(n=1500, seed=0):
    """The effect is 1. Adjusting for any one measure as it stands leaves a bias of over 0.3."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    frame = pd.DataFrame({"t": (rng.random(n) < expit(z)).astype(int), "sem": rng.uniform(0.3, 1, n), "z": z})
    frame["y"] = frame["t"] + 2 * z + rng.normal(size=n)
    frame["score"], frame["again"] = z + (3 / 7) ** 0.5 * rng.normal(size=(2, n))
    frame["graded"] = z + frame["sem"] * rng.normal(size=n)
    for name in "ab":
        seen = np.c_[z + 0.8 * rng.normal(size=n), rng.normal(size=(n, 7))]
        frame[name] = list(seen @ rng.normal(size=(8, 64)) + rng.normal(size=(n, 64)))
    return frame.assign(checked=np.where(rng.random(n) < 0.2, z, np.nan), team=np.arange(n) // 3)


FRAME = simulate()
ROUTES = {
    "reliability": {"proxies": "score", "reliability": {"score": 0.7}},
    "error by row": {"proxies": "graded", "error_sd": {"graded": "sem"}},
    "parallel scores": {"proxies": ["score", "again"]},
    "two views": {"views": {"first": "a", "second": "b"}},
    "verified": {"views": {"first": "a"}, "verified": "checked"},
}


def fitted(frame=FRAME, **roles):
    return tb.PolicyEvaluator().fit(tb.LoggedData.from_frame(frame, treatment="t", outcome="y", **roles))


def effect(evaluator):
    first, second = evaluator.evaluate_all({"0": 0, "1": 1})
    return second - first


def codes(estimate):
    return {each.code for each in estimate.findings if each.kind == "warning"}


@pytest.mark.parametrize("route", ROUTES)
def test_each_route_removes_the_bias_of_least_squares_also_saved_and_streamed(route, tmp_path):
    evaluator = fitted(**ROUTES[route], cluster="team")
    found = effect(evaluator)
    assert abs(found.value - 1) < 2.5 * found.stderr < 0.4
    assert evaluator.baselines(found).loc["least squares", "value"] > found.value + 0.2
    assert not codes(found)
    evaluator.save(tmp_path / "fit")
    loaded = effect(tb.PolicyEvaluator.load(tmp_path / "fit"))
    assert (loaded.value, loaded.stderr) == pytest.approx((found.value, found.stderr))
    FRAME.to_parquet(tmp_path / "log.parquet", row_group_size=400)
    shards = ShardedLog.open(tmp_path / "log.parquet", treatment="t", outcome="y", **ROUTES[route], cluster="team")
    assert effect(tb.PolicyEvaluator().fit(shards)).value == pytest.approx(found.value, abs=0.3 * found.stderr)


def test_a_lone_score_says_what_is_missing_and_its_range_has_the_classical_corrections():
    evaluator = fitted(proxies="score")
    found = effect(evaluator)
    assert "unidentified_trait" in codes(found)
    table, moments = evaluator.reliabilities(found, [0.7, 1.0]), FRAME[["t", "score", "y"]].cov().to_numpy()
    for reliability, value in table["value"].items():
        corrected = moments[:2, :2] - np.diag([0, (1 - reliability) * moments[1, 1]])
        assert value == pytest.approx(np.linalg.solve(corrected, moments[:2, 2])[0], abs=0.06)


def test_the_tipping_point_is_where_the_interval_reaches_zero():
    table = pd.DataFrame({"low": [-1, 1], "high": [2, 4]}, [0.5, 0.9])
    assert tipping_point(table) == "The interval lies around 0 at a reliability of 0.5, and above it from 0.70."


def test_vectors_are_never_taken_in_silence():
    assert "single_view" in codes(effect(fitted(views={"first": "a"})))
    wide = pd.DataFrame(np.stack(FRAME["a"][:400])).add_prefix("e").join(FRAME[["t", "y"]])
    data = tb.LoggedData.from_frame(wide, treatment="t", outcome="y", proxies="e*")
    assert "vector_proxies" in codes(effect(tb.PolicyEvaluator(latent=tb.latent.FactorModel(1)).fit(data)))


def test_verified_rows_that_the_outcome_picked_are_noticed():
    frame = FRAME.assign(checked=FRAME["z"].where(FRAME["y"] > 2))
    assert "verified_not_random" in codes(effect(fitted(frame, proxies="score", verified="checked")))


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"proxies": "score", "reliability": {"score": 82}}, "above 0, up to 1"),
        ({"proxies": "score", "reliability": {"again": 0.8}}, "not a proxy"),
        ({"proxies": "score", "error_sd": {"score": 5}}, "leaves no signal"),
        ({"views": {"first": "text"}}, "Embed it first"),
        ({"proxies": ["score", "text"]}, "Embed it first"),
        ({"views": {"first": "ragged"}}, "but not in"),
        ({"covariates": "score", "verified": "checked"}, "has neither"),
    ],
)
def test_bad_measures_are_refused(roles, message):
    text = [f"this is the whole sentence of row {row}" for row in FRAME.index]
    frame = FRAME.assign(text=text, ragged=[*FRAME["a"][:-1], np.zeros(3)])
    with pytest.raises(tb.DataError, match=message):
        tb.LoggedData.from_frame(frame, treatment="t", outcome="y", **roles)


def test_images_pass_through_an_encoder_that_lightning_trains():
    frame = FRAME.assign(a=[torch.tensor(each).view(1, 8, 8) for each in FRAME["a"]])
    data = tb.LoggedData.from_frame(frame, treatment="t", outcome="y", **ROUTES["two views"])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = ViewModule(data, "first", ConvEncoder(), shape=(1, 8, 8))
    trainer = Trainer(max_epochs=8, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(module, LogDataModule(data, batch_size=64))
    assert trainer.callback_metrics["held_out_loss"] < 0.3
    found = effect(fitted(frame.assign(a=module.encode(frame)), **ROUTES["two views"]))
    assert abs(found.value - 1) < 2.5 * found.stderr < 0.4
