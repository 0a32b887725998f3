"""The benchmarks, their peers, and runs that ask for a curve or for each row's effect."""

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy.special import expit
from sklearn.linear_model import LinearRegression

import torchbal as tb
from tests.cli.test_train import call
from torchbal.estimators.methods import LeastSquares, Problem
from torchbal.experiments.benchmarks.networks import Cevae, MomentMatching
from torchbal.experiments.benchmarks.regressions import DoubleML, Regressor
from torchbal.experiments.benchmarks.simulated import CevaeToy, Demand
from torchbal.experiments.benchmarks.tables import Twins
from torchbal.experiments.plots import save_plots
from torchbal.experiments.tables import markdown_tables


@pytest.fixture(autouse=True)
def tables(tmp_path, monkeypatch):
    """Made-up tables in the layouts of IHDP and Twins. In realization k, a row's effect is k + x1."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TORCHBAL_IHDP", raising=False)
    monkeypatch.delenv("TORCHBAL_TWINS", raising=False)
    rng = np.random.default_rng(0)
    (tmp_path / "ihdp").mkdir()
    x, treated = rng.normal(size=(200, 25)), rng.integers(2, size=200)
    for k in (1, 2):
        first, second = x[:, 1], x[:, 1] + k + x[:, 0]
        outcome = np.where(treated, second, first) + 0.01 * rng.normal(size=200)
        np.savetxt(f"ihdp/ihdp_npci_{k}.csv", np.c_[treated, outcome, 0 * first, first, second, x], delimiter=",")
    names = ["gestatcat1", "gestatcat2", "gestatcat1", "bord", "T", "y0", "y1", "yf", "y_cf"]
    pd.DataFrame(rng.integers(2, size=(300, 9)), columns=names).assign(Propensity=0.8).to_csv("twins.csv")
    return x


def run(*settings, **options):
    printed = call("run", "experiment=benchmarks", *settings, "output_dir=run", **options)
    return printed, pd.read_csv("run/results.csv"), pd.read_csv("run/summary.csv").set_index(["scenario", "method"])


LINEAR = "+method.peer.sklearn.estimator._target_=sklearn.linear_model.LinearRegression"


def test_each_question_has_its_metric_and_the_other_methods_are_not_applicable(tables, tmp_path):
    scenarios = "scenarios=[benchmarks/ihdp,benchmarks/ihdp_effects,benchmarks/demand]"
    methods = "methods=[evaluator,peer/sklearn,peer/least_squares]"
    printed, results, summary = run(scenarios, methods, LINEAR, "replicates=3", "sizes=[300]")
    mean = results[(results["scenario"] == "benchmarks/ihdp") & (results["method"] == "evaluator")]
    assert list(mean["n"]) == [200, 200]
    assert list(mean["truth"]) == pytest.approx([1 + tables[:, 0].mean(), 2 + tables[:, 0].mean()])
    effects, curve = summary.loc["benchmarks/ihdp_effects"], summary.loc["benchmarks/demand"]
    assert (set(effects["metric"]), set(curve["metric"])) == ({"PEHE"}, {"squared error of the curve"})
    assert effects.loc["peer/sklearn", "error"] < 0.02 < 0.3 > effects.loc["evaluator", "error"]
    assert (list(effects["applicable"]), summary["failures"].sum()) == ([True, False, True], 0)
    assert "2 of 21 results are not applicable" in printed
    line = results[(results["scenario"] == "benchmarks/demand") & (results["method"] == "peer/least_squares")]
    errors = []
    for sample in (Demand().sample(300, seed) for seed in line["seed"]):
        columns = sample.data.frame[["t", "v1", "v2", "w"]]
        fit = LinearRegression().fit(columns, sample.data.frame["y"])
        values = [fit.predict(columns.assign(t=dose)).mean() for dose in sample.question.doses]
        errors.append(np.mean((values - sample.truth.numpy()) ** 2))
    assert list(line["estimate"]) == pytest.approx(errors, rel=1e-4)
    assert curve.loc["peer/least_squares", "error"] == pytest.approx(np.mean(errors), rel=1e-4)
    assert "| peer/least_squares | " in (text := (tmp_path / "run/tables.md").read_text())
    assert "| not applicable |" in text
    assert (tmp_path / "run/plots/overview.png").stat().st_size


def test_every_benchmark_runs_with_every_peer():
    quick = ["+method.peer.cevae.epochs=1", "+method.peer.moment_matching.epochs=2", "+method.peer.doubleml.trees=3"]
    summary = run(*quick, LINEAR, "replicates=1", "sizes=[1000]")[2]
    assert len(summary) == 6 * 7
    assert summary["failures"].sum() == 0
    assert summary["error"].notna().equals(summary["applicable"])
    assert summary["applicable"].groupby("method").sum().min() == 2


def test_a_missing_table_says_where_to_get_it():
    assert "github.com/AMLab-Amsterdam/CEVAE" in call("run", "scenario=benchmarks/ihdp", "scenario.path=no", code=2)
    assert "no column 'T'" in call("run", "scenario=benchmarks/twins", "scenario.path=ihdp/ihdp_npci_1.csv", code=2)


def test_twins_hides_the_other_twin_and_draws_the_treatment_afresh():
    table, (first, second) = pd.read_csv("twins.csv"), (Twins("twins.csv").sample(0, seed).data for seed in (0, 1))
    assert [each.name for each in first.schema.covariates] == ["bord"]
    assert len(first.schema.proxies) == 3
    assert first.outcome.tolist() == table["y1"].where(first.treatment.numpy() == 1, table["y0"]).tolist()
    assert 0.7 < first.treatment.double().mean() < 0.9 > (first.treatment == second.treatment).double().mean()


def test_the_toys_truth_is_what_adjusting_for_its_confounder_gives():
    sample = CevaeToy().sample(100_000, 0)
    means = sample.data.frame.groupby(["treatment", sample.z[:, 0].numpy()])["outcome"].mean()
    assert (means[1] - means[0]).mean() == pytest.approx(CevaeToy.value, abs=0.003)


@pytest.fixture(scope="module")
def measured():
    """The confounder is recorded, and the effect is 2."""
    rng = np.random.default_rng(0)
    c = rng.normal(size=600)
    frame = pd.DataFrame({"c": c, "t": rng.binomial(1, expit(c))})
    frame["y"] = 10 + 2 * frame["t"] + 2 * c + 0.5 * rng.normal(size=600)
    return tb.LoggedData.from_frame(frame, treatment="t", outcome="y", covariates="c")


def effect(method, data):
    return method.evaluate_batch([data], 1, reference=0)[0]


@pytest.mark.filterwarnings("ignore")
def test_doubleml_gives_the_packages_own_estimate_and_error(measured):
    method = DoubleML(trees=10)
    own, ours = method.fitted(Problem.of(measured, 1, 0, None)), effect(method, measured)
    assert (ours.value, ours.stderr) == pytest.approx((own.coef[0], own.se[0]))
    assert method.evaluate(measured, 1).value == pytest.approx(12, abs=0.3)


def test_the_adapter_takes_any_regressor_and_repeats(measured):
    assert effect(Regressor(LinearRegression()), measured).value == pytest.approx(2, abs=0.15)
    assert effect(Regressor(folds=2), measured).value == effect(Regressor(folds=2), measured).value


def test_cevae_learns_the_effect_and_leaves_pyros_store_alone(measured):
    with pyro.get_param_store().scope():
        pyro.param("mine", torch.ones(()))
        found = effect(Cevae(dimensions=2, hidden=32, layers=2, epochs=60, learning_rate=0.01), measured)
        assert list(pyro.get_param_store()) == ["mine"]
    # The plain difference in means is 3.7.
    assert found.value == pytest.approx(2, abs=0.7)


def test_moment_matching_removes_the_bias_that_least_squares_keeps():
    rng = np.random.default_rng(0)
    u, v, w, noise = rng.normal(size=(4, 1000))
    frame = pd.DataFrame({"v": u + v, "w": u + w, "t": rng.binomial(1, expit(2 * u))})
    frame["y"] = frame["t"] + 2 * u + 0.3 * noise
    roles = {"proxies": ["v", "w"], "seen_by_logger": "v", "affects_outcome": "w"}
    data = tb.LoggedData.from_frame(frame, treatment="t", outcome="y", **roles)
    assert effect(LeastSquares(), data).value > 1.8
    assert effect(MomentMatching(depth=1, width=16, epochs=500), data).value == pytest.approx(1, abs=0.4)


def test_a_summary_without_the_columns_of_a_metric_still_makes_tables_and_plots(tmp_path):
    call(
        "run",
        "scenarios=[step,linear]",
        "methods=[optx,peer/least_squares]",
        "sizes=[60]",
        "replicates=2",
        "output_dir=run",
    )
    summary = pd.read_csv("run/summary.csv").drop(columns=["metric", "error", "error_se", "applicable"])
    assert markdown_tables(summary) == (tmp_path / "run/tables.md").read_text()
    save_plots(tmp_path, summary)
    assert (tmp_path / "overview.png").exists()
