"""Logs with sampling weights, clusters, logged propensities, missing outcomes, or no proxies."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax
from scipy.stats import t as student

import torchbal as tb
from tests.estimators.test_questions import QUICK, effect, figures, people
from tests.logs import fitted, logged
from torchbal.data import ShardedLog
from torchbal.estimators import PolicyLearner
from torchbal.estimators.checks.sampling import sampling_findings
from torchbal.latent import FactorModel

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
FRAME = people(500)[0]


def fit(frame, **roles):
    return fitted(frame, roles=roles, training=QUICK)


def plain(frame, **roles):
    return tb.PolicyEvaluator().fit(logged(frame, proxies=None, **roles))


def test_whole_number_weights_are_repeated_rows_on_any_scale():
    counts = np.random.default_rng(0).integers(1, 4, 500) + (FRAME["y"] > 1)
    weighted = fit(FRAME.assign(w=counts), weights="w")
    repeated = fit(FRAME.loc[FRAME.index.repeat(counts)])
    for ask in (effect, lambda own: own.evaluate(0, among="t=1")):
        found = ask(weighted)
        assert found.value == pytest.approx(ask(repeated).value, abs=0.25 * found.stderr)
        assert found.unadjusted == pytest.approx(ask(repeated).unadjusted)
    scaled = fit(FRAME.assign(w=1e6 * counts), weights="w")
    np.testing.assert_allclose(figures(effect(scaled)), figures(effect(weighted)), rtol=1e-5)


def test_copies_in_a_cluster_count_once():
    copies = FRAME.assign(user=range(500)).loc[FRAME.index.repeat(4)]
    expected = effect(fit(FRAME))
    np.testing.assert_allclose(
        figures(effect(fit(copies, cluster="user"))), figures(expected), atol=0.25 * expected.stderr
    )


def test_a_clustered_mean_has_the_textbook_error_and_few_clusters_warn():
    frame = FRAME.assign(site=np.arange(500) % 10)
    frame["y"] += frame["site"] % 3
    evaluator = plain(frame, cluster="site")
    found, means = evaluator.evaluate(frame["t"]), frame.groupby("site")["y"].mean()
    assert found.interval() == pytest.approx(student.interval(0.95, 9, means.mean(), means.sem()))
    assert any("only 10 clusters" in text for text in found.warnings)
    assert evaluator.bootstrap({"logged": frame["t"]}, 40)[0].stderr == pytest.approx(means.sem(), rel=0.3)
    with pytest.raises(tb.DataError, match="has one value"):
        plain(frame.assign(site=1), cluster="site")


def test_clusters_and_weights_span_shards(tmp_path):
    frame = people(1200)[0].assign(site=np.arange(1200) % 60, w=1 + np.arange(1200) % 7)
    frame["y"] += (frame["site"] % 4) * frame["t"]
    for number in range(3):
        frame.iloc[400 * number : 400 * (number + 1)].to_parquet(tmp_path / f"{number}.parquet", index=False)
    roles = {"cluster": "site", "weights": "w"}
    log = ShardedLog.open(tmp_path, treatment="t", outcome="y", proxies="x*", sample_rows=900, **roles)
    streamed, expected = tb.PolicyEvaluator(latent=FactorModel(1), training=QUICK).fit(log), effect(fit(frame, **roles))
    np.testing.assert_allclose(figures(effect(streamed)), figures(expected), atol=0.1 * expected.stderr)


@pytest.mark.parametrize("coarse", [False, True])
def test_rows_that_repeat_are_noticed_and_chance_repeats_are_not(coarse):
    frame = FRAME.copy()
    if coarse:
        frame.iloc[:, :5] = (frame.iloc[:, :5] / 2).round()
    frame["total"] = frame.iloc[:, :5].sum(axis=1)
    assert not list(sampling_findings(logged(frame)))
    repeated = frame.assign(user=range(500)).iloc[np.arange(600) // 3][["t", "y", "total", "user", *frame.columns[:5]]]
    (warning,) = map(str, sampling_findings(logged(repeated)))
    assert "--cluster user" in warning


@pytest.mark.parametrize("arms", [2, 3])
def test_logged_propensities_are_used_and_compared(arms):
    """The logger reads a column that has no role."""
    rng = np.random.default_rng(0)
    age, secret = rng.normal(size=(2, 3000))
    chances = softmax(np.outer(secret, np.linspace(-0.6, 0.6, arms)), 1)
    treatment = (rng.random(3000)[:, None] > chances.cumsum(1)).sum(1)
    frame = pd.DataFrame({"t": treatment, "age": age, "p": chances[np.arange(3000), treatment]})
    frame["y"] = 3 + (treatment == 0) + age + 2 * secret + rng.normal(size=3000)
    evaluator = plain(frame, covariates="age", propensity="p")
    found = evaluator.evaluate(0)
    table, weights = evaluator.baselines(found), (frame["t"] == 0) / frame["p"]
    assert abs(found.value - 4) < 2.5 * found.stderr < abs(found.unadjusted - 4)
    np.testing.assert_allclose(table.loc["IPS"], [(weights * frame["y"]).mean(), (weights * frame["y"]).sem(ddof=0)])
    assert table.loc["self-normalized IPS", "value"] == pytest.approx(np.average(frame["y"], weights=weights))
    assert abs(table.loc["doubly robust", "value"] - 4) < 2.5 * table.loc["doubly robust", "stderr"]
    wrong = plain(frame.assign(p=frame["p"] / 2), covariates="age", propensity="p").evaluate(0)
    assert any("should average 1" in text for text in wrong.warnings)


def test_missing_outcomes_are_balanced_and_saved(tmp_path):
    frame, potential = people()
    frame["y"] = frame["y"].mask(np.random.default_rng(0).random(1500) < expit(frame["x0"] - 0.5))
    evaluator = fit(
        frame.assign(w=1 + frame.index % 2, site=frame.index // 3),
        missing_outcomes="balance",
        weights="w",
        cluster="site",
    )
    found = evaluator.evaluate(1)
    assert found.value == pytest.approx(potential[1].mean(), abs=2 * found.stderr)
    assert potential[1][frame["y"].notna()].mean() < found.interval()[0]
    assert (found.weights[frame["y"].isna()] == 0).all()
    evaluator.save(tmp_path / "fit")
    np.testing.assert_allclose(figures(tb.PolicyEvaluator.load(tmp_path / "fit").evaluate(1)), figures(found))


def test_covariates_alone_import_neither_pyro_nor_lightning(tmp_path):
    FRAME.to_csv(tmp_path / "log.csv")
    script = (
        "import sys; from torchbal.cli import main\n"
        "main('evaluate log.csv --treatment t --outcome y --covariates x* --by region --out out --save model'.split(),"
        " standalone_mode=False)\n"
        "main('evaluate --model model --among t=1'.split(), standalone_mode=False)\n"
        "sys.exit(', '.join({'pyro', 'lightning'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "no proxies" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_a_policy_is_learned_for_the_weighted_population_on_whole_clusters():
    """The treatment helps the rows that carry the weight, and harms the others, which look the same."""
    rng = np.random.default_rng(0)
    heavy, treated = rng.random(600) < 0.3, rng.integers(0, 2, 600)
    frame = pd.DataFrame({"t": treated, "age": rng.normal(size=600), "w": 1 + 19 * heavy, "site": np.arange(600) // 10})
    frame["y"] = pd.Series(treated * (2 * heavy - 1) + 0.3 * rng.normal(size=600)).mask(rng.random(600) < 0.2)
    roles = {"proxies": None, "covariates": "age", "cluster": "site", "missing_outcomes": "balance"}
    learner = PolicyLearner(steps=30)
    for options, among, best in (({}, None, 0), ({"weights": "w"}, None, 1), ({}, "w=20", 1)):
        result = learner.fit(logged(frame, **roles, **options), among=among)
        assert (result.policy.recommend(frame) == best).mean() > 0.9
    assert set(result.evaluator.data.frame["site"].value_counts()) == {10}
