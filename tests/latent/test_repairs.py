"""Each departure is mended, said, saved and streamed. The long version is `torchbal run experiment=stress`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats

import torchbal as tb
from tests.logs import confounded, logged, mixed
from torchbal._internal.progress import no_progress
from torchbal.data import ShardedLog
from torchbal.data.logged import subset
from torchbal.estimators.results.trace import Cause
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.doubt import DirectEffects, ModelError
from torchbal.estimators.weighting.tuning import CURRENT
from torchbal.latent import AutoModel, FactorModel, Rows
from torchbal.latent.choosing.refits import with_covariates
from torchbal.latent.choosing.repair_search import Repaired, retried
from torchbal.latent.defining.distributions import StudentBlock
from torchbal.latent.posteriors.recipe import Recipe
from torchbal.latent.repairs.shape import TraitShape
from torchbal.latent.rows import Part, Sampling
from torchbal.scenarios import Departures

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
SAID = {
    "shared_noise": "'x0', 'x1'",
    "response_style": "response style",
    "u_shaped": "bends with 'trait'",
    "seen_proxy": "'x2' predicts the treatment",
    "bent_covariates": "'c3' and 'c4'",
    "direct_effect": "'x3' predicts the outcome",
    "informative_gaps": "Whether a proxy is missing",
    "unequal_noise": "noisier than others",
    "skewed": "is not normal",
}


def effect(evaluator):
    first, second = evaluator.evaluate_all({"0": 0, "1": 1})
    return second - first


@pytest.mark.parametrize("departure", SAID)
def test_a_departure_is_mended_said_and_saved(departure, tmp_path):
    evaluator = tb.PolicyEvaluator().fit(Departures([departure]).sample(2000, seed=7).data)
    found = effect(evaluator)
    assert any(SAID[departure] in sentence for sentence in evaluator.repairs), evaluator.repairs
    assert abs(found.value - 1) < 3 * found.stderr < 0.6
    evaluator.save(tmp_path / "fit")
    loaded = tb.PolicyEvaluator.load(tmp_path / "fit")
    assert loaded.repairs == evaluator.repairs
    assert (effect(loaded).value, effect(loaded).stderr) == pytest.approx((found.value, found.stderr), rel=1e-8)


def test_one_setting_turns_the_repairs_off():
    evaluator = tb.PolicyEvaluator(repairs=False).fit(Departures(["shared_noise", "direct_effect"]).sample(1000).data)
    assert not evaluator.repairs
    assert any("stay correlated" in text for text in effect(evaluator).warnings)


def test_sound_logs_are_left_alone():
    logs = [Departures(levels=levels).sample(600, seed).data for levels in (None, 5) for seed in range(4)]
    assert sum(bool(tb.PolicyEvaluator().fit(data).repairs) for data in logs) <= 1


def test_ordinal_proxies_in_a_plain_list_are_mended_too():
    evaluator = tb.PolicyEvaluator().fit(Departures(["seen_proxy"], levels=5, named=False).sample(2000, 7).data)
    assert abs(effect(evaluator).value - 1) < 3 * effect(evaluator).stderr < 0.6


def test_a_streamed_log_is_repaired_from_its_sample(tmp_path):
    Departures(["seen_proxy", "direct_effect"]).sample(8000).data.frame.to_parquet(tmp_path / "log.parquet")
    roles = {"treatment": "treatment", "outcome": "outcome", "proxies": {"trait": "x*"}, "covariates": "c*"}
    evaluator = tb.PolicyEvaluator().fit(ShardedLog.open(tmp_path / "log.parquet", **roles, sample_rows=2000))
    found = effect(evaluator)
    assert [sum(f"'{name}'" in sentence for sentence in evaluator.repairs) for name in ("x2", "x3")] == [1, 1]
    assert abs(found.value - 1) < 3 * found.stderr < 0.3


def test_a_declared_direct_effect_is_balanced_without_any_repair():
    frame = Departures(["direct_effect"], size=2.0).sample(2000).data.frame
    roles = {"treatment": "treatment", "outcome": "outcome", "proxies": "x*", "covariates": "c*"}
    declared, plain = (
        effect(
            tb.PolicyEvaluator(latent=FactorModel(1)).fit(
                tb.LoggedData.from_frame(frame, **roles, affects_outcome=names)
            )
        )
        for names in ("x3", ())
    )
    assert abs(declared.value - 1) < 2.5 * declared.stderr < abs(plain.value - 1)


def test_a_logger_that_saw_every_proxy_saw_nothing_more():
    frame = confounded(2000)
    treated = frame.filter(like="x").sum(axis=1) + 3 * np.random.default_rng(1).logistic(size=2000) > 0
    frame = frame.assign(t=treated.astype(int), y=2 * frame["z"] + treated + frame["e"])
    found = effect(tb.PolicyEvaluator().fit(logged(frame, seen_by_logger="x*")))
    assert abs(found.value - 1) < 2.5 * found.stderr < 0.4
    assert not any("too few" in text for text in found.warnings)


def test_an_equally_good_rival_that_disagrees_lies_inside_the_interval():
    data = Departures(["seen_proxy"]).sample(2000).data
    plain, repaired = FactorModel().fit(data), AutoModel().fit(data)
    first, second = (effect(tb.PolicyEvaluator(latent=each).fit(data)) for each in (plain, repaired))
    low, high = effect(tb.PolicyEvaluator(latent=replace(plain, rivals=((1.0, repaired),))).fit(data)).interval()
    assert not first.interval()[0] < second.value < first.interval()[1]
    assert low < second.value < high


def test_a_bend_that_moves_the_treatment_is_balanced_and_saved(tmp_path):
    data = Departures(["u_shaped"]).sample(1500, seed=7).data
    evaluator = tb.PolicyEvaluator().fit(data)
    z, log_weights = evaluator.posterior.draws(Rows.of(data, torch.device("cpu")))
    square, treated = (log_weights.exp() * z[..., 0] ** 2).sum(1), data.treatment == 1
    after = (torch.as_tensor(evaluator.evaluate(0).weights) * square).mean() - square.mean()
    assert abs(after) < 0.05 * abs(square[~treated].mean() - square.mean())
    evaluator.save(tmp_path / "fit")
    assert effect(tb.PolicyEvaluator.load(tmp_path / "fit")).value == pytest.approx(effect(evaluator).value)


def test_rows_that_the_search_did_not_see_decide_between_rivals():
    data = Departures(["seen_proxy"]).sample(5000).data
    plain, repaired = (model.fit(subset(data, torch.arange(1000))).module for model in (FactorModel(), AutoModel()))
    unseen = Rows.of(data, torch.device("cpu")).take(slice(1000, None))
    assert retried(Repaired(repaired, [(0.5, plain)], 0.0, 1.0), unseen, Sampling(), 0).rivals == []
    assert retried(Repaired(plain, [(0.5, repaired)], 0.0, 1.0), unseen, Sampling(), 0).rivals == [(1.0, repaired)]


def test_the_doubt_from_direct_effects_is_the_bias_that_one_would_cause():
    data = Departures().sample(1000).data
    posterior, batch = FactorModel().fit(data), Batch.of(data, torch.device("cpu"))
    policy, proxy = data.policy_matrix(1) - data.policy_matrix(0), batch.rows.proxies[:, 3]
    draws, effects = posterior.draws(data), DirectEffects(spread=1.0)
    before, after = (
        ModelError(
            posterior,
            batch._replace(outcome=batch.outcome + added),
            draws,
            effects,
            proxy[:, None][:, :0],
            CURRENT.misfit,
            1,
        )
        for added in (0, proxy / proxy.std(correction=0))
    )
    bias = [float((policy * each._fit.fitted).sum(1).mean()) * each._fit.unit for each in (before, after)]
    assert float(before(policy)[Cause.DIRECT_EFFECTS][3]) / before._fit.unit == pytest.approx(
        bias[0] - bias[1], abs=1e-3
    )


def test_many_classes_are_found():
    rng = np.random.default_rng(0)
    group = rng.integers(8, size=1500)
    codes = np.where(rng.random((1500, 6)) < 0.6, group[:, None], rng.integers(8, size=(1500, 6)))
    frame = pd.DataFrame(np.array(list("abcdefgh"))[codes]).add_prefix("x")
    posterior = AutoModel().fit(logged(frame.assign(t=rng.random(1500) < 0.3 + 0.4 * (group % 2), y=group)))
    assert (posterior.recipe.kind, posterior.module.dimensions) == ("classes", 8)


def test_further_covariates_keep_the_repairs():
    frame = Departures(["informative_gaps", "seen_proxy"]).sample(1500).data.frame
    roles = {"treatment": "treatment", "outcome": "outcome", "proxies": {"trait": "x*"}}
    before, after = (tb.LoggedData.from_frame(frame, **roles, covariates=names) for names in ("c0", ["c0", "c1"]))
    posterior = AutoModel().fit(before)
    refitted = with_covariates(posterior, Part(Rows.of(after, "cpu"), Sampling()), after.schema, no_progress)
    assert refitted.repairs == posterior.repairs != []
    assert refitted.module.treatment.observed_slopes.diff(dim=0)[0, 1].item() == pytest.approx(-0.3, abs=0.15)


@pytest.mark.parametrize("joint", [False, True])
def test_heavy_tails_are_students(joint):
    loc, scale, value = torch.tensor([[0.5, -1, 2], [1.5, 0.7, 1], [1, torch.nan, -3]], dtype=torch.float64)
    found = StudentBlock(loc, scale, torch.tensor(3.5, dtype=torch.float64), joint).log_prob(value)
    loc, scale, value = (part[[0, 2]].numpy() for part in (loc, scale, value))
    together, apart = stats.multivariate_t(loc, np.diag(scale**2), 3.5), stats.t(3.5, loc, scale)
    assert found.item() == pytest.approx(together.logpdf(value) if joint else apart.logpdf(value).sum())


@torch.no_grad()
def test_a_reshaped_trait_keeps_its_mean_and_variance():
    data = logged(confounded(20))
    module = Recipe("factor", {"dimensions": 1}).build(data.schema, "cpu")
    module.add(shape := TraitShape(module, 0))
    shape.values.copy_(torch.tensor([0.6, -0.2]))
    grid = torch.linspace(-15, 25, 8001, dtype=torch.float64)
    density = module.prior(Rows.of(data, "cpu").take(slice(1))).log_prob(grid[:, None, None])[:, 0].exp()
    moments = [integrate.simpson(density * grid**power, x=grid) for power in range(4)]
    assert moments[:3] == pytest.approx([1, 0, 1], abs=1e-3)
    assert moments[3] > 1


SMALL, MIXED = confounded(60), mixed(90)
AWKWARD = {
    "ten rows": (SMALL.head(10), {}),
    "one proxy": (SMALL, {"proxies": "x0"}),
    "two proxies": (SMALL, {"proxies": ["x0", "x1"], "covariates": "z"}),
    "a copy": (SMALL.assign(x9=SMALL["x0"]), {"proxies": {"z": "x*"}}),
    "a constant outcome": (SMALL.assign(y=3.0), {"proxies": {"z": "x*"}}),
    "a huge outcome": (SMALL.assign(y=1e200 * SMALL["y"]), {"proxies": {"z": "x*"}, "affects_outcome": "x0"}),
    "an arm of one row": (SMALL.assign(t=["b"] + ["a"] * 59), {"proxies": {"z": "x*"}}),
    "every type": (MIXED, {"covariates": "age"}),
    "categories only": (
        MIXED.assign(x_same=MIXED["t"].shift(), x_other=MIXED["x_colour"].shift()),
        {"proxies": ["x_colour", "x_same", "x_other"]},
    ),
    "a bridge with gaps": (
        MIXED,
        {"seen_by_logger": ["x_yes", "x_colour"], "affects_outcome": ["x_colour", "x_number", "x_scale"]},
    ),
    "all seen": (MIXED, {"seen_by_logger": "x*", "covariates": "age"}),
    "weights and clusters": (SMALL.assign(w=SMALL.index % 3, g=SMALL.index // 4), {"weights": "w", "cluster": "g"}),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_the_search_copes_with_an_awkward_table(name):
    frame, roles = AWKWARD[name]
    evaluator = tb.PolicyEvaluator().fit(logged(frame, **roles))
    found = evaluator.evaluate("b")
    assert np.isfinite([found.value, found.stderr, *evaluator.baselines(found)["value"]]).all()
    assert (found.weights * frame["y"]).mean() == pytest.approx(found.value)
