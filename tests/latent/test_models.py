import signal

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize, special, stats
from torch import nn

import torchbal as tb
from tests.logs import confounded, logged, mixed
from torchbal.latent import (
    AutoModel,
    DeepVAE,
    FactorModel,
    GaussianMixture,
    LatentClasses,
    LatentModule,
    PyroModel,
    Rows,
    Training,
)


def means(posterior, data):
    draws = posterior.draws(data)
    return (draws.log_weights.exp()[..., None] * draws.z).sum(1).numpy()


def two_traits(n=800):
    first, second = confounded(n, 1, proxies=4, noise=0.8), confounded(n, 2, proxies=4, noise=0.8)
    return first.assign(**{f"x{j + 4}": second[f"x{j}"] for j in range(4)}, z2=second["z"])


def three_classes(n=900, shared_noise=0.0):
    rng = np.random.default_rng(0)
    group = rng.integers(3, size=n)
    values = 2.5 * np.tile(np.eye(3), 2)[group] + rng.normal(size=(n, 6)) + shared_noise * rng.normal(size=(n, 1))
    frame = pd.DataFrame(values).add_prefix("x")
    return frame.assign(t=rng.random(n) < 0.25 + 0.25 * group, y=group + rng.normal(size=n), group=group)


def agreement(posterior, data):
    return pd.crosstab(means(posterior, data).argmax(1), data.frame["group"]).max(axis=1).sum() / len(data)


def test_the_fit_is_the_maximum_likelihood_of_a_plain_implementation():
    data = logged(confounded(500, proxies=4))
    x, treated = data.proxies.numpy(), data.treatment.numpy()
    grid = np.linspace(-6, 6, 61)

    def log_joint(theta):
        loadings, intercepts, log_noise, (offset, slope) = np.split(theta, [4, 8, 12])
        proxies = stats.norm.logpdf(x[:, None], intercepts + grid[:, None] * loadings, np.exp(log_noise)).sum(-1)
        return proxies + special.log_expit((2 * treated[:, None] - 1) * (offset + slope * grid)) - grid**2 / 2

    start = np.r_[np.full(4, 0.6), np.zeros(10)]
    best = optimize.minimize(lambda theta: -special.logsumexp(log_joint(theta), 1).sum(), start, method="L-BFGS-B").x
    posterior = FactorModel(1).fit(data)
    assert posterior.converged
    np.testing.assert_allclose(means(posterior, data)[:, 0], special.softmax(log_joint(best), 1) @ grid, atol=0.02)


def test_named_groups_give_one_trait_each():
    frame = two_traits()
    data = logged(frame, proxies={"first": ["x0", "x1", "x2", "x3"], "second": ["x4", "x5", "x6", "x7"]})
    posterior = AutoModel().fit(data)
    assert posterior.traits == ("first", "second")
    correlation = np.corrcoef(means(posterior, data).T, frame[["z", "z2"]].T)[:2, 2:]
    assert correlation.diagonal().min() > 0.9
    assert np.abs(np.fliplr(correlation).diagonal()).max() < 0.15


@pytest.mark.parametrize(
    ("frame", "expected"),
    [
        (confounded(), "factor model, 1 trait"),
        (two_traits(), "factor model, 2 traits"),
        (three_classes(), "latent class model, 3 classes"),
    ],
)
def test_the_default_finds_the_structure(frame, expected):
    posterior = AutoModel().fit(logged(frame))
    assert posterior.description == expected
    assert [entry["model"] for entry in posterior.comparison if entry["chosen"]] == [expected]


def test_a_floor_in_the_proxies_is_not_taken_for_classes():
    frame = confounded(1500)
    frame[frame.filter(like="x").columns] = frame.filter(like="x").clip(lower=0)
    assert AutoModel().fit(logged(frame)).recipe.kind == "factor"


def test_a_mixture_finds_classes_under_shared_noise():
    data = logged(three_classes(shared_noise=1.5))
    mixture, classes = GaussianMixture(3).fit(data), LatentClasses(3).fit(data)
    assert agreement(mixture, data) > 0.95
    assert mixture.comparison[0]["held_out_likelihood"] > classes.comparison[0]["held_out_likelihood"] + 0.5


def test_the_class_guide_is_the_exact_posterior():
    data = logged(three_classes(300))
    posterior = LatentClasses(3).fit(data)
    guide = posterior.module.proposal(Rows.of(data, "cpu"))
    np.testing.assert_allclose(guide.probs.detach(), means(posterior, data), atol=1e-12)


def test_the_vae_uses_proxies_that_are_not_monotone():
    frame = confounded(1000, proxies=3)
    frame = frame.assign(**{f"x{j + 3}": frame["z"] ** 2 + 0.5 * confounded(1000, j + 1)["z"] for j in range(2)})
    data = logged(frame)
    deep, linear = DeepVAE(1).fit(data), FactorModel(1, warp=False).fit(data)
    assert deep.information is None
    assert deep.comparison[0]["held_out_likelihood"] > linear.comparison[0]["held_out_likelihood"] + 0.1
    assert abs(np.corrcoef(means(deep, data)[:, 0], frame["z"])[0, 1]) > 0.8


def test_every_type_of_proxy_is_used_and_a_row_without_any_is_kept():
    frame = mixed()
    frame.loc[0, frame.filter(like="x_").columns] = np.nan
    data = logged(frame, covariates="age")
    estimate = means(FactorModel(1).fit(data), data)[:, 0]
    assert np.isfinite(estimate).all()
    assert abs(np.corrcoef(estimate, frame["z"])[0, 1]) > 0.87


def test_the_outcome_is_never_seen():
    frame = confounded(200)
    first, second = logged(frame), logged(frame.assign(y=-(frame["y"] ** 2)))
    assert torch.equal(FactorModel(1).fit(first).draws(first).z, FactorModel(1).fit(second).draws(second).z)


def test_a_sample_and_one_newton_step_reach_the_full_fit():
    data = logged(confounded(12_000))
    full, sampled = (FactorModel(1).fit(data, training=Training(sample_rows=rows)) for rows in (12_000, 3000))
    rows = Rows.of(data, "cpu")
    gap = full.likelihood(rows).point - sampled.likelihood(rows).point
    # The sample alone would be about 3 · 20 away on this scale: three times the variance, in 20 parameters.
    assert gap @ full.information @ gap < 1.5
    assert sampled.information.trace().item() == pytest.approx(full.information.trace().item(), rel=0.1)


def test_marking_a_proxy_as_seen_recovers_the_logging_policy():
    frame = confounded(4000)
    frame["t"] = np.random.default_rng(1).random(4000) < special.expit(frame["x0"])
    module = FactorModel(1).fit(logged(frame, seen_by_logger="x0")).module.treatment
    assert module.slopes.diff(dim=0).item() == pytest.approx(0, abs=0.15)
    assert module.observed_slopes.diff(dim=0)[0, 0].item() == pytest.approx(frame["x0"].std(), abs=0.2)


class OneTrait(LatentModule):
    def __init__(self, schema):
        super().__init__(schema, dimensions=1)
        self.loadings = nn.Parameter(torch.full((len(schema.proxies),), 0.5))
        self.log_noise = nn.Parameter(torch.zeros(len(schema.proxies)))
        self.treatment = nn.Linear(1, len(schema.treatments))

    def model(self, rows):
        with self.plate(rows):
            z = pyro.sample("z", dist.Normal(rows.proxies.new_zeros(1), 1).to_event(1))
            pyro.sample("proxies", dist.Normal(z * self.loadings, self.log_noise.exp()).to_event(1), obs=rows.proxies)
            pyro.sample("treatment", dist.Categorical(logits=self.treatment(z)), obs=rows.treatment)


def test_a_custom_model_agrees_with_the_built_in_one():
    data = logged(confounded())
    own, built_in = (tb.PolicyEvaluator(latent=model).fit(data) for model in (PyroModel(OneTrait), FactorModel(1)))
    assert own.evaluate("b").value == pytest.approx(built_in.evaluate("b").value, abs=0.005)
    assert own.evaluate("b").stderr == pytest.approx(built_in.evaluate("b").stderr, rel=0.05)


def test_a_custom_model_may_branch_on_its_data():
    class Branching(OneTrait):
        def model(self, rows):
            if not rows.proxies.isnan().any():
                super().model(rows)

    data, training = logged(confounded(60)), Training(max_epochs=2)
    plain, branching = (PyroModel(module).fit(data, training=training) for module in (OneTrait, Branching))
    torch.testing.assert_close(branching.information, plain.information, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("sent", "raised"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)])
def test_a_signal_during_training_is_no_success(sent, raised):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(raised) as stop:
            FactorModel(1).fit(
                logged(confounded(60)),
                training=Training(method="variational"),
                progress=lambda stage, *_: "Training" in stage and signal.raise_signal(sent),
            )
        assert getattr(stop.value, "code", 143) == 143
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)


def test_a_custom_model_cannot_use_the_global_store():
    class Global(OneTrait):
        def model(self, rows):
            pyro.param("shared", torch.zeros(1))

    with pytest.raises(tb.DataError, match=r"nn\.Parameter"):
        PyroModel(Global).fit(logged(confounded(100)))
    assert not list(pyro.get_param_store().keys())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FactorModel(0), "factors must be"),
        (lambda: LatentClasses(1), "classes must be"),
        (lambda: Training(batch_size=0), "batch_size"),
        (lambda: Training(holdout=0.9), "holdout"),
        (lambda: FactorModel(9).fit(logged(confounded(50))), "9 factors cannot be fitted to 6 proxies"),
        (lambda: FactorModel(2).fit(logged(confounded(50), proxies={"one": "x*"})), "1 named groups"),
        (lambda: AutoModel().fit(logged(confounded(8))), "at least 10 rows"),
    ],
)
def test_bad_settings_are_named(call, message):
    with pytest.raises(tb.DataError, match=message):
        call()
