"""Ordinary Pyro models: constrained, several and discrete sites, guides of one's own, and raw values."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from scipy.special import expit, logsumexp
from torch import nn

import torchbal as tb
from tests.test_docs import ROOT, blocks
from torchbal.latent import LatentModule, PyroModel, Rows, Training
from torchbal.latent.defining.quantiles import from_normal
from torchbal.latent.posteriors.recipe import Recipe
from torchbal.latent.settings import CURRENT_LATENT
from torchbal.scenarios import load_scenario

CPU = torch.device("cpu")
pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")


def from_the_manual(name):
    exec(next(code for _, code in blocks(ROOT / "docs" / "pyro.md") if f"class {name}" in code), names := {})
    return names[name]


def built(kind, data):
    return Recipe("custom", factory=kind, tuning=CURRENT_LATENT).build(data.schema, CPU)


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.multinomial(6, [0.5, 0.3, 0.2], 60)).add_prefix("n_")
    frame = frame.assign(t=rng.integers(2, size=60), y=rng.normal(size=60))
    return tb.LoggedData.from_frame(frame, treatment="t", outcome="y", proxies="n_*", types={"n_*": "raw"})


def module_of(hidden, guide=None, **members):
    """A class whose `hidden(self, rows)` samples and observes all but the treatment, which a coin decides."""

    class Mine(LatentModule):
        def __init__(self, schema):
            super().__init__(schema)
            self.coin = nn.Parameter(torch.zeros(()))

        def model(self, rows):
            with self.plate(rows):
                hidden(self, rows)
                pyro.sample("treatment", dist.Bernoulli(logits=self.coin), obs=rows.treatment.double())

    def own_guide(self, rows):
        with self.plate(rows):
            guide(self, rows)

    return type("Mine", (Mine,), members | ({"guide": own_guide} if guide else {}))


def shares(self, rows):
    value = pyro.sample("shares", dist.Dirichlet(torch.tensor([2.0, 1.0, 3.0]).double()))
    pyro.sample("counts", dist.Multinomial(6, value, validate_args=False), obs=self.raw(rows))


def exact_shares(self, rows):
    pyro.sample("shares", dist.Dirichlet(torch.tensor([2.0, 1.0, 3.0]) + self.raw(rows)))


def mixed_rate(self, rows):
    busy = pyro.sample("busy", dist.Bernoulli(0.3))
    rate = pyro.sample("rate", dist.Gamma(2 + 3 * busy.double(), 1.0))
    pyro.sample("count", dist.Poisson(rate), obs=self.raw(rows, "n_0")[:, 0])


def integrals(module, data, draws):
    rows = Rows.of(data, CPU)
    nodes = module.nodes(rows, draws)
    joint = (module(rows, nodes.z) + nodes.log_volume).detach()
    return joint.logsumexp(0).numpy() - np.log(0.5), (joint.softmax(0)[..., None] * nodes.z).sum(0).numpy()


@pytest.mark.parametrize(("guide", "draws", "error"), [(None, 4096, 0.02), (exact_shares, 256, 0.003)])
def test_a_dirichlet_site_has_its_conjugate_likelihood_and_posterior(guide, draws, error, counts):
    module, seen = built(module_of(shares, guide), counts), counts.frame.filter(like="n_").to_numpy()
    if guide is None:  # It is untrained, so it is made wide enough for every row.
        module.encoder.network[-1].bias.data[[2, 5]] = 0.7
    likelihood, means = integrals(module, counts, draws)
    assert module.traits == ("shares 1", "shares 2", "shares 3")
    assert likelihood == pytest.approx(stats.dirichlet_multinomial([2, 1, 3], 6).logpmf(seen), abs=3 * error)
    assert means == pytest.approx((seen + np.array([2, 1, 3])) / 12, abs=error)


@pytest.mark.parametrize("balanced", [None, "rate", ["busy"]])
def test_a_discrete_site_is_summed_out_beside_a_positive_one(balanced, counts):
    module, seen = built(module_of(mixed_rate, balanced=balanced), counts), counts.frame[["n_0"]].to_numpy()
    joint = stats.nbinom([2, 5], 0.5).logpmf(seen) + np.log([0.7, 0.3])
    chances = np.exp(joint - logsumexp(joint, 1, keepdims=True))
    expected = {
        "busy = 0": chances[:, 0],
        "busy = 1": chances[:, 1],
        "rate": (chances * (seen + np.r_[2, 5])).sum(1) / 2,
    }
    likelihood, means = integrals(module, counts, 101)
    assert likelihood == pytest.approx(logsumexp(joint, 1), abs=1e-3)
    assert module.traits == tuple(name for name in expected if balanced is None or name[:4] in balanced)
    assert len(module.traits) + module.nuisance == 3
    assert (
        pytest.approx(np.array([expected[name] for name in module.traits]), abs=2e-3)
        == means[:, : len(module.traits)].T
    )


@pytest.mark.parametrize("sites", [1, 2])
def test_a_model_with_only_discrete_sites_is_exact(sites, counts):
    def hidden(self, rows):
        rate = 1.0 + sum(pyro.sample(f"kind {k}", dist.Categorical(torch.ones(3))).double() for k in range(sites))
        pyro.sample("count", dist.Poisson(rate), obs=self.raw(rows, "n_0")[:, 0])

    rates = 1 + (np.arange(3) if sites == 1 else np.add.outer(range(3), range(3)).ravel())
    expected = np.log(stats.poisson(rates).pmf(counts.frame[["n_0"]].to_numpy()).mean(1))
    assert integrals(built(module_of(hidden), counts), counts, None)[0] == pytest.approx(expected, abs=1e-6)
    evaluator = tb.PolicyEvaluator(latent=PyroModel(module_of(hidden))).fit(counts)
    assert len(evaluator.posterior.traits) == 3 * sites
    assert abs(evaluator.evaluate(1).value) < 0.6


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (dist.Gamma(0.5, 2.0), stats.gamma(0.5, scale=0.5)),
        (dist.Beta(0.7, 3.0), stats.beta(0.7, 3)),
        (dist.LogNormal(1.0, 0.5), stats.lognorm(0.5, scale=np.e)),
        (dist.StudentT(4.0, 1.0, 2.0), stats.t(4, 1, 2)),
        (dist.Laplace(0.0, 2.0).expand([7]).to_event(1), stats.laplace(0, 2)),
    ],
)
def test_noise_becomes_the_quantiles_of_a_guide(law, reference):
    noise = torch.linspace(-3, 3, 7).double()
    assert from_normal(law, noise).numpy() == pytest.approx(reference.ppf(stats.norm.cdf(noise)), rel=1e-5, abs=1e-7)


def test_draws_of_a_guide_of_ones_own_depend_on_the_row_alone(counts):
    module, rows = built(module_of(shares, exact_shares), counts), Rows.of(counts, CPU)
    torch.testing.assert_close(module.nodes(rows).z[:, ::3], module.nodes(rows.take(slice(None, None, 3))).z)


def outside_the_plate(self, rows):
    pyro.sample("shares", dist.Normal(torch.zeros(3, 1), 1.0))


def no_proxy(self, rows):
    pyro.sample("rate", dist.Gamma(2.0, 1.0))


def stray_parameter(self, rows):
    pyro.sample("shares", dist.Dirichlet(self.spare.exp() + self.raw(rows)))


def with_spare(kind):
    return lambda schema: (module := kind(schema), setattr(module, "spare", nn.Parameter(torch.zeros(3))))[0]


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (module_of(shares, balanced=["share"]), "hidden sites are 'shares'"),
        (module_of(outside_the_plate), "one value for each row"),
        (module_of(no_proxy), "does not observe any proxy"),
        (module_of(lambda self, rows: pyro.sample("count", dist.Poisson(2.0))), "neither continuous nor a single"),
        (module_of(lambda self, rows: pyro.sample("u", dist.Uniform(0, self.coin + 1))), "depends on a parameter"),
        (module_of(lambda self, rows: (no_proxy(self, rows), self.raw(rows, "m_*"))), "raw values of 'm_\\*'"),
        (module_of(shares, no_proxy), "Only one of the model and the guide samples 'rate', 'shares'"),
        (
            module_of(mixed_rate, lambda self, rows: pyro.sample("rate", dist.Beta(1.0, 1.0))),
            "another shape or support",
        ),
        (module_of(mixed_rate, lambda self, rows: pyro.sample("rate", dist.FisherSnedecor(2, 5))), "no quantile"),
        (with_spare(module_of(shares, stray_parameter)), "Only the guide uses 'spare'"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_reason(kind, message, counts):
    with pytest.raises(tb.DataError, match=message):
        PyroModel(kind).fit(counts)


def test_raw_values_come_back_exactly_whatever_their_type():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"count": rng.poisson(30, 80), "rating": rng.choice([2, 3, 7], 80), "share": rng.random(80)})
    frame = frame.assign(t=np.arange(80) % 2, y=rng.normal(size=80), word=rng.choice(["a", "b", "c"], 80))
    frame.loc[0, ["count", "rating", "share"]], frame.loc[1:2, "share"] = np.nan, [0, 1]
    data = tb.LoggedData.from_frame(
        frame, treatment="t", outcome="y", proxies={"x": ["count", "rating", "share"], "w": "word"}
    )
    module, rows = LatentModule(data.schema), Rows.of(data, CPU)
    np.testing.assert_array_equal(module.raw(rows, "x")[:, :2], frame[["count", "rating"]])
    np.testing.assert_array_equal(module.raw(rows, "share")[:3, 0], [np.nan, 0, 1])
    np.testing.assert_allclose(module.raw(rows, "share")[:, 0], frame["share"], atol=1e-11)
    np.testing.assert_array_equal(module.raw(rows, "word")[:, 0], frame["word"].map("abc".index))


def test_raw_counts_keep_every_column_and_any_later_value(counts):
    frame = counts.frame.assign(n_3=0)
    data = tb.LoggedData.from_frame(frame, treatment="t", outcome="y", proxies="n_*", types={"n_*": "raw"})
    later = tb.LoggedData.from_schema(frame.assign(n_3=40), data.schema)
    assert (len(data.schema.proxies), data.warnings, later.warnings) == (4, (), ())
    assert LatentModule(data.schema).raw(Rows.of(later, CPU))[:, 3].tolist() == [40] * 60
    with pytest.raises(tb.DataError, match="Only a proxy can have the type raw"):
        tb.LoggedData.from_frame(frame, treatment="t", outcome="y", covariates="n_0", types={"n_0": "raw"})


class Brightness(LatentModule):
    """Each pixel of a 3 × 3 image is lit with a chance that the hidden trait sets."""

    def __init__(self, schema):
        super().__init__(schema)
        self.slopes, self.offsets = nn.Parameter(torch.ones(3, 3)), nn.Parameter(torch.zeros(3, 3))
        self.treatment = nn.Linear(1, 2)

    def model(self, rows):
        with self.plate(rows):
            light = pyro.sample("light", dist.Normal(0.0, 1.0))[..., None]
            pixels = dist.Bernoulli(logits=light[..., None] * self.slopes + self.offsets).to_event(2)
            pyro.sample("image", pixels, obs=self.raw(rows, "scan").unflatten(1, (3, 3)))
            pyro.sample("treatment", dist.Categorical(logits=self.treatment(light)), obs=rows.treatment)


def test_images_reach_a_model_in_memory_in_a_saved_file_and_in_shards(tmp_path):
    rng = np.random.default_rng(0)
    z = rng.normal(size=1500)
    images = (rng.random((1500, 3, 3)) < expit(1.5 * z)[:, None, None]).astype(float)
    images[:, 0, 0] = 0
    frame = pd.DataFrame({"scan": list(images), "t": rng.binomial(1, expit(z))})
    frame["y"] = frame["t"] + 2 * z + rng.normal(size=1500)
    roles = {"treatment": "t", "outcome": "y", "proxies": "scan", "types": {"scan": "raw"}}
    evaluator = tb.PolicyEvaluator(latent=PyroModel(Brightness)).fit(tb.LoggedData.from_frame(frame, **roles))
    effect = evaluator.evaluate(1) - evaluator.evaluate(0)
    assert abs(effect.value - 1) < 2.5 * effect.stderr < 0.4
    evaluator.save(tmp_path / "model.torchbal")
    loaded = tb.PolicyEvaluator.load(tmp_path / "model.torchbal", latent=PyroModel(Brightness))
    assert loaded.evaluate(1).value == pytest.approx(evaluator.evaluate(1).value)
    assert loaded.apply(frame).evaluate(1).value == pytest.approx(evaluator.evaluate(1).value, abs=0.02)
    frame.assign(scan=list(images.reshape(1500, 9))).to_parquet(tmp_path / "log.parquet")
    sharded = tb.PolicyEvaluator(latent=PyroModel(Brightness)).fit(
        tb.data.ShardedLog.open(tmp_path / "log.parquet", **roles)
    )
    assert sharded.evaluate(1).value == pytest.approx(evaluator.evaluate(1).value, abs=0.03)


@pytest.mark.parametrize(("name", "scenario"), [("TopicModel", "word_counts"), ("ItemResponse", "guessed_test")])
def test_the_manuals_models_remove_what_least_squares_leaves(name, scenario):
    data = load_scenario(f"measures/{scenario}").sample(1000, 0).data
    evaluator = tb.PolicyEvaluator(
        latent=PyroModel(from_the_manual(name)), training=Training(method="variational")
    ).fit(data)
    effect = evaluator.evaluate(1) - evaluator.evaluate(0)
    assert abs(effect.value - 1) < 2 * effect.stderr < 0.35
    assert not effect.warnings


class Undeclared(dist.TorchDistribution):
    """A density alone, as a model of one real vector may have."""

    arg_constraints = {}  # noqa: RUF012

    def __init__(self):
        super().__init__(torch.Size(), torch.Size([1]), validate_args=False)

    def log_prob(self, value):
        return -value.square().sum(-1) / 2


def two_modes():
    return dist.MixtureSameFamily(
        dist.Categorical(torch.ones(2)), dist.Normal(torch.tensor([[-1.0], [1.0]]), 1).to_event(1)
    )


@pytest.mark.parametrize("prior", [Undeclared, two_modes])
def test_a_model_of_one_real_vector_is_left_as_it_was_built(prior, counts):
    class Normed(LatentModule):
        def __init__(self, schema):
            super().__init__(schema, 1)
            self.norm = nn.BatchNorm1d(3)

        def model(self, rows):
            with self.plate(rows):
                z = pyro.sample("z", prior())
                pyro.sample("proxies", dist.Normal(z, 1).to_event(1), obs=self.norm(rows.proxies))

    module = built(Normed, counts)
    assert (module._hidden, module.training, module.norm.num_batches_tracked) == (None, True, 0)


def test_a_mixture_may_be_one_of_several_sites(counts):
    def hidden(self, rows):
        mean = pyro.sample("mode", two_modes())[..., 0] + pyro.sample("shift", dist.Normal(0.0, 1.0))
        pyro.sample("reading", dist.Normal(mean, 3.0), obs=self.raw(rows, "n_0")[:, 0])

    module = built(module_of(hidden), counts)
    module.encoder.network[-1].bias.data[[2, 5]] = 0.5
    expected = np.log(stats.norm([-1, 1], 11**0.5).pdf(counts.frame[["n_0"]].to_numpy()).mean(1))
    assert integrals(module, counts, 2048)[0] == pytest.approx(expected, abs=0.02)
