"""What makes models of many proxies, arms and rows quick to fit, and keeps them safe."""

import gc
import weakref
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchbal as tb
from tests.logs import confounded, logged
from torchbal._internal.seeding import seeded
from torchbal.latent import FactorModel, Rows
from torchbal.latent.choosing.selection import Candidate, ModelSelection
from torchbal.latent.defining.factor import FactorModule
from torchbal.latent.defining.features import ProxyFeatures
from torchbal.latent.defining.spectral import SignalDirections
from torchbal.latent.fitting.analytic import AnalyticLikelihood
from torchbal.latent.fitting.prepared import Prepared
from torchbal.latent.fitting.together import maximize_together
from torchbal.latent.posteriors.recipe import Recipe
from torchbal.latent.settings import CURRENT_LATENT
from torchbal.scenarios import PaperScenario

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")


def items(n, count, kind, traits=1):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(n, traits))
    signal = 2 * z[:, np.arange(count) % traits]
    if kind == "categorical":
        codes = (signal[..., None] * np.linspace(-1.5, 1.5, 5) + rng.gumbel(size=(n, count, 5))).argmax(-1)
        values = np.array(["oak", "elm", "ash", "fir", "yew"])[codes]
    else:
        values = signal + rng.logistic(size=signal.shape)
    frame = pd.DataFrame(values > 0 if kind == "binary" else values).add_prefix("x")
    data = logged(frame.assign(t=z[:, 0] + rng.logistic(size=n) > 0, y=z[:, 0]))
    return data, Rows.of(data, "cpu")


def started(data, rows, traits):
    with seeded(0):
        module = Recipe("factor", {"dimensions": traits}).build(data.schema, "cpu").eval()
        module.start(rows)
    return module


@pytest.mark.parametrize("kind", ["binary", "categorical"])
@pytest.mark.parametrize("logit", [5, 70])
def test_many_proxies_have_the_pyro_models_likelihood_even_where_products_of_chances_underflow(kind, logit):
    data, rows = items(60, 11, kind, 2)
    module = started(data, rows, 2)
    line = torch.linspace(-logit, logit, 6).double() / module.loadings.detach().sum(1).abs().max()
    z = line[:, None, None].expand(-1, 60, 2)
    likelihood = AnalyticLikelihood(module, rows)
    found = likelihood._at_draws(likelihood._prepare(rows), z, likelihood.precision).log_joint
    torch.testing.assert_close(found, module(rows, z).detach(), rtol=1e-5, atol=1e-4)


def test_draws_that_start_from_the_last_follow_the_parameters():
    data, rows = items(200, 12, "binary", 2)
    module = started(data, rows, 2)
    prepared = Prepared(module, rows, 16, 0)
    with torch.no_grad():
        torch.testing.assert_close(tuple(first := prepared.nodes()), tuple(module.nodes(rows, 16)))
        module.measurement.intercept += 0.4
        later, fresh = prepared.nodes().z, module.nodes(rows, 16).z
    assert (later - fresh).abs().mean() < 0.15 * (first.z - fresh).abs().mean()


def test_slack_directions_find_the_scale_of_many_proxies_sooner(monkeypatch):
    data, rows = items(400, 200, "continuous", 2)

    def scale_after_five_steps():
        module = started(data, rows, 2)
        likelihood = AnalyticLikelihood(module, rows, 8)
        likelihood.maximize()
        best = float(module.loadings.detach().norm())
        module.free_loadings.data *= 1.2
        likelihood.steps = 5
        likelihood.maximize(rounds=1)
        return float(module.loadings.detach().norm()) / best

    assert scale_after_five_steps() == pytest.approx(1, abs=0.02)
    monkeypatch.setattr(FactorModule, "slack_directions", lambda self: [])
    assert scale_after_five_steps() > 1.1


def test_a_step_to_all_rows_that_runs_away_is_replaced_by_the_plain_one():
    data = logged(confounded(300))
    posterior, rows = FactorModel(1).fit(data), Rows.of(data, "cpu")
    likelihood = posterior.likelihood(rows)
    # No parameters give the sample so large a score, as a logit's is at most 1 per row.
    likelihood._named(score := torch.zeros_like(likelihood.point))["treatment.intercept"][:] = torch.tensor([-1, 1])
    score *= 2 * 3000
    extended = posterior.extended(score, 3000, rows)
    step = posterior.factored.grown(10, 3.0).solve(score - likelihood.point / 9)
    assert not extended.converged
    torch.testing.assert_close(extended.likelihood(rows).point, likelihood.point + step)
    assert posterior.extended(10 * posterior.score(rows), 3000, rows).converged


def test_a_fit_that_comes_no_nearer_gives_up_after_one_round(monkeypatch):
    data = logged(confounded(300))
    posterior, rounds = FactorModel(1).fit(data), []
    likelihood, take_round = posterior.likelihood(Rows.of(data, "cpu")), AnalyticLikelihood._round
    likelihood._named(tilt := torch.zeros_like(likelihood.point))["treatment.intercept"][:] = torch.tensor([-600, 600])
    monkeypatch.setattr(AnalyticLikelihood, "_round", lambda *own: rounds.append(bool(own[3])) or take_round(*own))
    assert not likelihood.maximize(posterior.factored, tilt)
    assert (sum(rounds), likelihood.remaining) == (1, torch.inf)


def test_the_rounding_of_a_long_sum_is_no_slope_along_all_arms_together():
    data = PaperScenario("step").sample(50_000, 0).data
    rows = Rows.of(data, "cpu")
    module = Recipe("factor", {"dimensions": 1}, tuning=CURRENT_LATENT).build(data.schema, "cpu").eval()
    module.start(rows)
    likelihood = AnalyticLikelihood(module, rows)
    gradient = likelihood._named(likelihood.unpenalized()[1])
    # Only the prior resists this direction, so a slope of g passes for the distance (3g)² / 2.
    assert (3 * gradient["treatment.slopes"].sum()) ** 2 / 2 < likelihood.tolerance / 4


@pytest.mark.parametrize("kind", ["binary", "categorical"])
def test_the_values_at_the_draws_are_freed_without_the_garbage_collector(kind):
    data, rows = items(60, 4, kind)
    likelihood = AnalyticLikelihood(started(data, rows, 1), rows)
    prepared = likelihood._prepare(rows)
    gc.disable()
    try:
        found = weakref.ref(likelihood._at_draws(prepared, prepared.nodes().z, torch.float32))
        assert found() is None
    finally:
        gc.enable()


def test_a_trait_behind_categorical_proxies_counts_once():
    data, rows = items(3000, 30, "categorical", 2)
    axes = SignalDirections.of(ProxyFeatures.of(data.schema, "cpu"), rows)
    assert axes.of_proxies == 2 < axes.of_features


def test_a_logger_with_very_many_slopes_is_damped_and_saved_so(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    frame = confounded(1000).join(pd.DataFrame(rng.normal(size=(1000, 80))).add_prefix("c"))
    frame["t"] = rng.integers(16, size=1000)
    data = logged(frame[:500], covariates="c*")
    unseen = Rows.of(tb.LoggedData.from_schema(frame[500:], data.schema), "cpu")
    damped = FactorModel(1).fit(data)
    tb.PolicyEvaluator(latent=damped).save(tmp_path / "model", rows=False)
    torch.testing.assert_close(
        tb.PolicyEvaluator.load(tmp_path / "model").posterior.draws(unseen), damped.draws(unseen)
    )
    monkeypatch.setattr("torchbal.latent.choosing.selection._MOST_DAMPING", 1)
    free = FactorModel(1).fit(data)
    assert damped.likelihood(unseen).by_row().mean() > free.likelihood(unseen).by_row().mean() + 1


@pytest.mark.parametrize("size", [1500, 20_000])
def test_unused_rows_settle_a_close_contest_as_fits_to_all_rows_do(size, monkeypatch):
    further, leads = ModelSelection._lead_on_unused_rows, []

    def recorded(*arguments):
        leads.append(further(*arguments))
        return leads[-1]

    data = PaperScenario("step").sample(size, 3).data
    monkeypatch.setattr(Candidate, "lead", lambda *_: 0.0)
    monkeypatch.setattr(ModelSelection, "_lead_on_unused_rows", recorded)
    quick = tb.latent.AutoModel(repairs=False).fit(data)
    monkeypatch.setattr(ModelSelection, "_lead_on_unused_rows", lambda *_: 0.0)
    assert quick.recipe == tb.latent.AutoModel(repairs=False).fit(data).recipe
    assert leads[-1] < -3 if size == 20_000 else leads[-1] == 0


def test_a_lead_that_the_training_rows_do_not_show_adds_no_trait():
    data, rows = items(1500, 70, "continuous", traits=2)
    selection = ModelSelection(rows, data.schema, tb.latent.Training(), 0, CURRENT_LATENT)
    one, two, three = (FactorModel(count)._choose(selection) for count in (1, 2, 3))
    assert selection.is_worth_its_size(two, one)
    # As if a rough fit had stopped early: it predicts the held-out rows better, and fits the training rows no better.
    lucky = replace(three, module=two.module, held_out=two.held_out + 0.05 + 0.01 * two.held_out.sin())
    assert lucky.clearly_beats(two)
    assert not selection.is_worth_its_size(lucky, two)


def test_draws_that_are_at_hand_give_the_same_gradients():
    data, rows = items(300, 8, "binary", traits=2)
    posterior = FactorModel(2).fit(data)
    draws = posterior.draws_with_nuisance(rows)
    slopes, scores = draws.z[..., 0].sin() * draws.log_weights.exp(), data.outcome
    torch.testing.assert_close(
        posterior.pull_back(rows, slopes, scores, draws), posterior.pull_back(rows, slopes, scores)
    )


def test_a_stack_gives_each_members_leave_one_out_likelihood():
    logs = [PaperScenario("step").sample(200, seed).data for seed in range(2)]
    likelihoods = [FactorModel(1).fit(data).likelihood(Rows.of(data, "cpu")) for data in logs]
    for likelihood, found in zip(likelihoods, maximize_together(likelihoods), strict=True):
        torch.testing.assert_close(found.leave_one_out, likelihood.leave_one_out(found.information), atol=1e-4, rtol=0)
