"""The shortcuts that long, wide and many-armed tables take, forced on small ones."""

import numpy as np
import pandas as pd
import pytest

import torchbal as tb
from tests.logs import confounded, fitted, logged
from torchbal.data import ShardedLog
from torchbal.estimators.weighting.tuning import CURRENT
from torchbal.latent import FactorModel, LatentClasses

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")


def effect(evaluator, **options):
    first, second = evaluator.evaluate_all({"a": "a", "b": "b"}, **options)
    return second - first


def test_the_models_error_from_every_third_row_is_about_the_same(monkeypatch):
    frame = confounded(3000, proxies=3, noise=1.6)
    whole = fitted(frame)
    monkeypatch.setattr("torchbal.estimators.evaluator.CURRENT", CURRENT.changed(error_work=1))
    strided = fitted(frame)
    assert (whole._fitted.fit.error_stride, strided._fitted.fit.error_stride) == (1, 3)
    known = effect(tb.PolicyEvaluator(latent=whole.posterior.draws(whole.data)).fit(whole.data))
    assert effect(strided).stderr == pytest.approx(effect(whole).stderr, rel=0.1)
    assert effect(strided).stderr != pytest.approx(known.stderr, rel=0.1)


def test_a_long_logs_second_reading_comes_from_its_sample_unless_a_group_is_small(tmp_path, monkeypatch):
    confounded(6000).to_parquet(tmp_path / "log.parquet")
    log = ShardedLog.open(tmp_path / "log.parquet", treatment="t", outcome="y", proxies="x*", sample_rows=1500)
    evaluator = tb.PolicyEvaluator(latent=FactorModel(1)).fit(log)
    whole = effect(evaluator).if_assigned_from_proxies
    monkeypatch.setattr("torchbal.estimators.evaluator.CURRENT", CURRENT.changed(most_read=5000))
    evaluator = tb.PolicyEvaluator(latent=evaluator.posterior).fit(log)
    sampled = effect(evaluator).if_assigned_from_proxies
    assert sampled.stderr == pytest.approx(2 * whole.stderr, rel=0.2)
    assert "sample of 1,500" in evaluator.evaluate("a").if_assigned_from_proxies.repairs[0]
    assert abs(sampled.value - whole.value) < 3 * sampled.stderr
    assert len(evaluator.evaluate("a", among=lambda rows: rows["x0"] > 1).if_assigned_from_proxies.weights) == 6000


def test_many_arms_and_covariates_give_no_false_interactions():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(2400, 12))).add_prefix("c").assign(t=rng.integers(12, size=2400))
    data = logged(frame.assign(y=frame["c0"] + rng.normal(size=2400)), proxies=None, covariates="c*")
    assert tb.PolicyEvaluator(balance=tb.estimators.KernelClass(max_rank=8)).fit(data).repairs == []


@pytest.mark.parametrize("seed", range(3))
def test_ten_classes_are_all_found_from_one_start(seed):
    rng = np.random.default_rng(seed)
    hidden = rng.integers(10, size=2000)
    codes = np.where(rng.random((2000, 8)) < 0.65, hidden[:, None], rng.integers(10, size=(2000, 8)))
    frame = pd.DataFrame(np.array(list("abcdefghij"))[codes]).add_prefix("x")
    data = logged(frame.assign(t=rng.integers(2, size=2000), y=hidden + 0.5))
    found = LatentClasses(10).fit(data, seed=seed).draws(data).log_weights.argmax(1).numpy()
    assert pd.crosstab(hidden, found).max(axis=0).sum() > 0.95 * 2000


def test_a_rough_pilot_and_the_best_three_kernels_give_about_the_same_answer(monkeypatch):
    frame = confounded(1500).assign(age=lambda frame: frame["e"].to_numpy()[::-1])
    frame["y"] += frame["z"] ** 2 + frame["age"]
    whole = fitted(frame, roles={"covariates": "age"})
    monkeypatch.setattr("torchbal.estimators.evaluator.CURRENT", CURRENT.changed(pilot_work=1, most_sums=1))
    rough = fitted(frame, roles={"covariates": "age"})
    assert [len(each._fitted.fit.ridge.grid.blocks) for each in (whole, rough)] == [7, 3]
    assert abs(effect(rough).value - effect(whole).value) < 0.2 * effect(whole).stderr
    assert effect(rough).stderr == pytest.approx(effect(whole).stderr, rel=0.05)
