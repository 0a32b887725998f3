import os
import pickle
import random
import subprocess
import sys
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
import pyro
import pytest
import torch

import torchbal as tb
from scripts.benchmarks._standin import stand_in
from tests.logs import confounded, fitted, logged, mixed
from torchbal.estimators import KernelClass
from torchbal.estimators.fitting import logs
from torchbal.estimators.results.trace import Cause
from torchbal.estimators.weighting.tuning import CURRENT
from torchbal.latent import AutoModel, DeepVAE, Draws, FactorModel, GaussianMixture, Rows, Training
from torchbal.scenarios import PaperScenario, load_wsc

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")


@pytest.fixture(scope="module")
def frame():
    return confounded(1000, noise=1.5).set_axis([f"id{i}" for i in range(1000)])


@pytest.fixture(scope="module")
def evaluator(frame):
    return fitted(frame)


def test_it_removes_the_confounding_that_the_proxies_leave(evaluator, frame):
    gain = evaluator.evaluate("b") - evaluator.evaluate("a")
    low, high = gain.interval()
    assert low < 1 < high < 1.25
    baselines = evaluator.baselines(gain)["value"]
    assert baselines["unadjusted"] == pytest.approx(frame.groupby("t")["y"].mean().diff().iloc[1])
    assert baselines["unadjusted"] > baselines["proxies as confounders"] > high
    assert not gain.warnings


def test_the_value_is_the_weighted_mean(evaluator, frame):
    estimate, gain = evaluator.evaluate("b"), evaluator.evaluate("b") - evaluator.evaluate("a")
    assert estimate.weights.index.equals(frame.index)
    assert (estimate.weights[frame["t"] == "a"] == 0).all()
    assert estimate.weights.mean() == pytest.approx(1)
    for each in (estimate, gain):
        assert (each.weights * frame["y"]).mean() == pytest.approx(each.value)


def test_every_form_of_a_policy_gives_the_same_estimate(evaluator, frame):
    labels = pd.Series(np.where(frame["x0"] > 0, "b", "a"), frame.index)
    table = pd.get_dummies(labels).astype(float)
    forms = [labels[::-1], table.iloc[::-1, ::-1], table.to_numpy(), torch.tensor(table.to_numpy()), lambda _: labels]
    expected = evaluator.evaluate(labels)
    for form in forms:
        estimate = evaluator.evaluate(form)
        assert (estimate.name, estimate.value, estimate.stderr) == pytest.approx(
            ("policy", expected.value, expected.stderr)
        )


def test_differences_are_paired(evaluator):
    always, mostly = evaluator.evaluate("b"), evaluator.evaluate(np.tile([0.1, 0.9], (1000, 1)))
    assert (always - always).stderr == 0
    assert (always - mostly).stderr == pytest.approx(0.1 * (always - evaluator.evaluate("a")).stderr)
    with pytest.raises(tb.DataError, match="different fits"):
        always - fitted(confounded(100)).evaluate("b")


@pytest.mark.parametrize(("scale", "shift"), [(-3.0, 100.0), (1e-9, 0.0), (1e200, 1e201), (0.0, 0.1)])
def test_the_estimate_follows_the_outcomes_units(evaluator, frame, scale, shift):
    before = evaluator.evaluate("b")
    after = fitted(frame.assign(y=scale * frame["y"] + shift), latent=evaluator.posterior).evaluate("b")
    assert after.value == pytest.approx(scale * before.value + shift, rel=1e-7, abs=0)
    assert after.stderr == pytest.approx(abs(scale) * before.stderr, rel=1e-6, abs=0)


def test_renaming_treatments_and_shuffling_rows_change_little(evaluator, frame):
    other = fitted(frame.assign(t=frame["t"].map({"a": 20, "b": 10})).sample(frac=1, random_state=0)).evaluate(10)
    assert other.value == pytest.approx(evaluator.evaluate("b").value, abs=0.05 * other.stderr)


def test_a_fit_is_repeatable_and_touches_nothing_else(evaluator, frame):
    before = evaluator.evaluate("b")
    states = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    tb.PolicyEvaluator(seed=5).fit(logged(mixed(200), covariates="age")).evaluate("a")
    with torch.inference_mode():
        again = fitted(frame).evaluate("b")
    assert (again.value, again.stderr) == (before.value, before.stderr)
    assert evaluator.evaluate("b").value == before.value
    assert torch.equal(states[0], torch.get_rng_state())
    assert (states[1] == np.random.get_state()[1]).all()
    assert states[2] == random.getstate()
    assert not list(pyro.get_param_store().keys())


def test_it_prints_nothing_and_writes_nothing(tmp_path):
    script = "from tests.logs import *; fitted(confounded(300)).evaluate('a')"
    environment = os.environ | {"PYTHONPATH": os.getcwd(), "SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job"}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert not list(tmp_path.iterdir())


def test_chunks_without_a_cache_give_the_same_answer(evaluator, frame, monkeypatch):
    expected = evaluator.evaluate("b")
    monkeypatch.setattr("torchbal.estimators.evaluator.CURRENT", CURRENT.changed(sample_rows=700))
    monkeypatch.setattr(logs, "_CHUNK_ROWS", 300)
    monkeypatch.setattr(logs, "_CACHE_BYTES", 200_000)
    estimate = fitted(frame, latent=evaluator.posterior).evaluate("b")
    assert estimate.value == pytest.approx(expected.value, abs=0.2 * expected.stderr)
    assert estimate.stderr == pytest.approx(expected.stderr, rel=0.1)
    assert (estimate.weights * frame["y"]).mean() == pytest.approx(estimate.value)


def test_the_latent_term_is_the_estimates_gradient_in_the_parameters(frame):
    settings = KernelClass(kernel=tb.RBF(2.0), gamma=0.2, linear=False, unequal_noise=False)
    own = fitted(frame, balance=settings)
    posterior, trace = own.posterior, own.evaluate("b")._trace
    (part,) = (each for each in trace.parts if each.kind is Cause.FIRST_STAGE)
    gradient = trace.unit * torch.linalg.cholesky(posterior.information) @ part.terms.left

    def value(step):
        moved = replace(posterior, module=deepcopy(posterior.module))
        likelihood = moved.likelihood(Rows.of(own.data, "cpu"))
        likelihood.move(likelihood.point + step)
        return fitted(frame, latent=moved, balance=settings).evaluate("b").value

    step = 1e-3 * gradient / gradient.norm()
    assert (value(step) - value(-step)) / 2 == pytest.approx((gradient @ step).item(), rel=0.02)


def test_the_bootstrap_agrees_with_the_formula(evaluator):
    first, second = evaluator.bootstrap({"a": "a", "b": "b"}, replicates=40)
    formula = evaluator.evaluate("b") - evaluator.evaluate("a")
    assert (second - first).value == pytest.approx(formula.value)
    assert (second - first).stderr == pytest.approx(formula.stderr, rel=0.3)


def test_the_bootstrap_lifts_the_warning_of_an_unidentified_model():
    evaluator = fitted(confounded(200), latent=DeepVAE(1, ensemble=0), training=Training(patience=1, steps_per_epoch=4))
    assert any("bootstrap" in doubt for doubt in evaluator.evaluate("b").warnings)
    (estimate,) = evaluator.bootstrap({"b": "b"}, replicates=3)
    assert not any("bootstrap" in doubt for doubt in estimate.warnings)
    assert estimate.stderr > 0


def test_intervals_cover_in_a_small_study():
    scenario, errors = PaperScenario("step"), []
    for seed in range(20):
        sample = scenario.sample(800, seed)
        estimate = tb.PolicyEvaluator(latent=FactorModel(1)).fit(sample.data).evaluate(sample.policy)
        errors.append((estimate.value - scenario.value, estimate.stderr))
    error, stderr = np.transpose(errors)
    assert (np.abs(error) < 1.96 * stderr).sum() >= 17
    assert 0.6 < np.sqrt(np.mean(error**2)) / stderr.mean() < 1.4
    assert np.sqrt(np.mean(error**2)) < 0.18


def test_sensitivity_moves_the_right_way(evaluator):
    gain = evaluator.evaluate("b") - evaluator.evaluate("a")
    table = evaluator.sensitivity(gain).set_index(["setting", "factor"])["value"]
    assert table["proxy noise", 1.0] == table["gamma", 1.0] == gain.value
    # Noisier proxies hide more confounding, which inflates this gain. A large γ balances less of it.
    assert table["proxy noise"].is_monotonic_decreasing
    assert table["proxy noise", 1.5] < gain.value - 0.03
    assert table["gamma", 10.0] > gain.value


def test_own_draws_and_a_layer(frame):
    draws = Draws(torch.tensor(frame["z"].to_numpy(), dtype=torch.float32)[:, None, None])
    estimate = fitted(frame, latent=draws, balance=tb.KernelBalanceLayer(constraint="simplex")).evaluate("b")
    assert estimate.weights.min() >= -1e-9
    assert estimate.weights[frame["t"] == "b"].sum() == pytest.approx(1000)
    assert estimate.value == pytest.approx(1 + frame["z"].mean(), abs=0.08)


def test_a_new_log_needs_no_training(evaluator):
    new = confounded(800, seed=1, noise=1.5)
    estimate = evaluator.apply(new[new.columns[::-1]]).evaluate("b")
    assert estimate.value == pytest.approx(1, abs=2.5 * estimate.stderr)
    assert not estimate.warnings
    with pytest.raises(tb.DataError, match="'b', which no row"):
        evaluator.apply(new[new["t"] == "a"]).evaluate("b")


def test_an_estimate_shows_labels_as_text_and_pickles(evaluator):
    estimate = evaluator.evaluate("b", name="<script>")
    assert "<script>" not in estimate._repr_html_()
    assert f"{estimate.value:.3f}" in estimate.summary()
    assert pickle.loads(pickle.dumps(estimate - estimate)).weights.eq(0).all()


@pytest.mark.parametrize("latent", [AutoModel(), GaussianMixture(2), DeepVAE(2)])
def test_nothing_is_made_on_the_default_device(latent):
    data, training = logged(mixed(200), covariates="age"), Training(max_epochs=2)
    expected = tb.PolicyEvaluator(latent=latent, training=training).fit(data).evaluate("a")
    with stand_in() as gpu, gpu.device:
        evaluator = tb.PolicyEvaluator(latent=latent, training=training).fit(data)
        estimate = evaluator.evaluate("a")
        assert len(evaluator.sensitivity(estimate)) == 10
    assert not gpu.operations["cuda"]
    assert (estimate.value, estimate.stderr) == (expected.value, expected.stderr)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_agrees_with_the_cpu(evaluator, frame):
    estimate = fitted(frame, device="cuda").evaluate("b")
    assert estimate.value == pytest.approx(evaluator.evaluate("b").value, abs=0.1 * estimate.stderr)


@pytest.mark.skipif(
    not os.environ.get("TORCHBAL_WSC"), reason="set TORCHBAL_WSC to the folder of the WSC study's files"
)
def test_the_wsc_study_agrees_with_its_randomized_arm():
    data = tb.LoggedData.from_frame(
        load_wsc(os.environ["TORCHBAL_WSC"]),
        treatment="training",
        outcome="score",
        proxies={trait: f"{trait}_*" for trait in ("math", "vocab", "anxiety", "confidence")},
        covariates=["age", "female", "calculus", "likes_math"],
    )
    math, vocab = tb.PolicyEvaluator().fit(data).evaluate_all({"math": "math", "vocab": "vocab"})
    assert (math.value, vocab.value, (math - vocab).value) == pytest.approx((9.33, 8.57, 0.76), abs=0.25)
    low, high = (math - vocab).interval()
    assert low < 0.76 < high


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda frame: tb.PolicyEvaluator().fit(frame), "LoggedData.from_frame"),
        (lambda frame: tb.PolicyEvaluator().evaluate("a"), "fit"),
        (lambda frame: tb.PolicyEvaluator(seed=-1), "seed"),
        (lambda frame: tb.PolicyEvaluator(latent="factor"), "latent must be"),
        (lambda frame: tb.PolicyEvaluator(device="abacus"), "abacus"),
        (lambda frame: KernelClass(gamma=0), "gamma"),
        (
            lambda frame: fitted(
                frame,
                latent=Draws(torch.ones(1000, 1, 100)),
                balance=KernelClass(lengthscales=[1] * 999, max_rank=4000),
            ),
            "lower max_rank",
        ),
        (lambda frame: fitted(frame, latent=Draws(torch.zeros(3, 2, 1))), r"shape \(3, 2, 1\)"),
        (lambda frame: fitted(frame, latent=Draws(torch.full((1000, 2, 1), torch.nan))), "not finite"),
    ],
)
def test_misuse_is_named(frame, call, message):
    with pytest.raises(tb.DataError, match=message):
        call(frame)
