"""The method `Batched` against the evaluator, and against each log alone."""

import math
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import torch

import torchbal as tb
from tests.logs import confounded, logged, mixed
from torchbal.estimators.methods import Batched, Evaluator
from torchbal.latent import DeepVAE, FactorModel, LatentClasses, ProximalBridge, Training
from torchbal.latent.choosing import given
from torchbal.scenarios import load_scenario


def two_traits(rows, seed):
    first, second = confounded(rows, seed, proxies=3), confounded(rows, seed + 100, proxies=3)
    frame = first.assign(**{f"w{k}": second.filter(like="x").iloc[:, k] for k in range(3)})
    return logged(frame, proxies={"first": "x*", "second": "w*"})


def designed(rows, seed):
    frame = confounded(rows, seed)
    rng = np.random.default_rng(seed)
    return logged(
        frame.assign(w=rng.uniform(0.3, 2, rows), site=rng.integers(40, size=rows)), weights="w", cluster="site"
    )


def piled(rows, seed):
    """Only some logs have a skewed proxy, or one with a pile of zeros."""
    frame = confounded(rows, seed)
    change = [lambda x: x, np.exp, lambda x: x.clip(lower=0)][seed % 3]
    return logged(frame.assign(x1=change(frame["x1"])))


def steep(rows, seed):
    """Three yes/no items for each of two traits, which nearly cut their trait in two."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(rows, 2))
    items = 4 * z.repeat(3, 1) + np.tile([-2, 0, 2], 2) + rng.logistic(size=(rows, 6)) > 0
    t = (z[:, 0] + rng.logistic(size=rows) > 0) * 1
    frame = pd.DataFrame(items * 1, columns=["x1", "x2", "x3", "w1", "w2", "w3"])
    return logged(frame.assign(t=t, y=t + z[:, 0] + rng.normal(size=rows)), proxies={"first": "x*", "second": "w*"})


CASES = {
    "one trait": (FactorModel(1), lambda rows, seed: logged(confounded(rows, seed))),
    "mixed proxies, a covariate and three arms": (FactorModel(1), lambda *size: logged(mixed(*size), covariates="age")),
    "named traits": (FactorModel(), two_traits),
    "weights and clusters": (FactorModel(1), designed),
    "warps and ranges": (FactorModel(1), piled),
    "classes": (LatentClasses(3), lambda rows, seed: load_scenario("classes").sample(rows, seed).data),
    "a size that is left open": (FactorModel(), lambda rows, seed: logged(confounded(rows, seed))),
}


@pytest.mark.parametrize("name", CASES)
def test_it_is_close_to_the_evaluator_and_ignores_the_rest_of_its_batch(name):
    model, simulate = CASES[name]
    logs = [simulate(400, seed) for seed in range(3)]
    first, second = logs[0].treatments[:2]
    found = Batched(model).evaluate_batch(logs, second, reference=first)
    expected = Evaluator(model, repairs=False).evaluate_batch(logs, second, reference=first)
    for data, own, other in zip(logs, found, expected, strict=True):
        assert abs(own.value - other.value) < 0.25 * other.stderr
        assert own.stderr == pytest.approx(other.stderr, rel=0.1)
        assert own.interval[1] - own.value >= 1.959 * own.stderr
        assert own.value == pytest.approx(own.weights @ data.frame[data.schema.outcome] / len(data))
    (alone,) = Batched(model).evaluate_batch(logs[1:2], second, reference=first)
    tolerance = 1e-5 if "open" in name else 1e-8
    assert (alone.value, alone.stderr) == pytest.approx((found[1].value, found[1].stderr), abs=tolerance)


def test_the_interval_has_the_error_of_the_latent_model():
    data = logged(confounded(400, noise=2.0))
    posterior, (first, second) = FactorModel(1).fit(data), data.treatments
    known, learned = (
        Batched().evaluate_batch([data], second, reference=first, latent=latent)[0]
        for latent in (posterior.draws(data), posterior)
    )
    evaluator = tb.PolicyEvaluator(latent=posterior, repairs=False).fit(data)
    assert learned.value == pytest.approx(known.value)
    assert learned.stderr > 1.1 * known.stderr
    assert learned.stderr == pytest.approx((evaluator.evaluate(second) - evaluator.evaluate(first)).stderr, rel=0.02)


def test_the_ensemble_of_a_vae_widens_the_interval():
    data, training = logged(confounded(200)), Training(max_epochs=3, steps_per_epoch=4)
    bare, whole = (
        Batched(DeepVAE(1, hidden=4, ensemble=count), training).evaluate(data, data.treatments[1]) for count in (0, 3)
    )
    assert whole.stderr > bare.stderr
    assert [any("leaves its error out" in text for text in each.warnings) for each in (bare, whole)] == [True, False]


def test_float32_moves_an_estimate_by_a_trifle():
    logs = [logged(mixed(300, seed)) for seed in range(2)]
    exact, rounded = (
        Batched(FactorModel(1), precision=each).evaluate_batch(logs, "a") for each in ("float64", "float32")
    )
    assert all(0 < abs(own.value - other.value) < 0.01 * own.stderr for own, other in zip(exact, rounded, strict=True))


def test_a_log_that_fails_is_reported_alone():
    logs = [logged(confounded(200, seed)) for seed in range(4)]
    method, policy = Batched(FactorModel(1)), logs[0].treatments[1]
    sound = method.evaluate_batch(logs, policy)
    logs[2].proxies[5, 0] = torch.inf
    with pytest.warns(tb.TorchbalWarning, match="1 of 4 logs failed"):
        found = method.evaluate_batch(logs, policy)
    assert math.isnan(found[2].value)
    assert "latent model" in found[2].failure
    assert [found[k].value for k in (0, 1, 3)] == pytest.approx([sound[k].value for k in (0, 1, 3)], abs=1e-8)


def test_it_says_when_the_proxies_are_too_few():
    data = logged(confounded(200, proxies=2))
    assert "only 2 proxies" in Batched(FactorModel(1)).evaluate(data, data.treatments[1]).warnings[0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Batched(precision="half"), "Choose 'float64' or 'float32'"),
        (lambda: Batched("factor"), "must be a latent model"),
        (lambda: Batched(FactorModel(9)), "9 factors cannot be fitted to 6 proxies"),
        (lambda: Batched(ProximalBridge()), "not a bridge"),
    ],
)
def test_bad_settings_are_refused(make, message):
    data = logged(confounded(200))
    with pytest.raises(tb.DataError, match=message):
        make().evaluate(data, data.treatments[1])


def test_only_the_logs_that_a_rough_fit_leaves_off_their_maximum_are_fitted_again():
    logs, method = [steep(1000, seed) for seed in range(4)], Batched(FactorModel(2))
    with patch.object(given, "fit_given", side_effect=given.fit_given) as fit:
        results = method.evaluate_batch(logs, 1, reference=0)
    first, second = (len(call.args[1]) for call in fit.call_args_list)
    assert second < first
    for log, result in zip(logs, results, strict=True):
        assert not result.warnings
        assert abs(result.value - 1) < 3 * result.stderr
        assert method.evaluate_batch([log], 1, reference=0)[0].value == pytest.approx(result.value, abs=1e-7)
