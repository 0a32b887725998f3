"""The flexible model: its quick likelihood against its Pyro model, and its answers where straight lines fail."""

from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

import torchbal as tb
from torchbal.data import ShardedLog
from torchbal.estimators import KernelClass
from torchbal.latent import AutoModel, DeepVAE, Draws, FactorModel, FlexibleModel, Rows, Training
from torchbal.latent.defining.flexible.basis import SmoothBasis, lattice
from torchbal.latent.defining.flexible.readings import Readings
from torchbal.latent.posteriors.recipe import Recipe
from torchbal.latent.settings import CURRENT_LATENT
from torchbal.report import plot_proxy_curves, write_report
from torchbal.scenarios import Departures

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
ROLES = {"treatment": "t", "outcome": "y", "proxies": "x*", "covariates": "c"}


def curved(n=2000, seed=0, noise=0.8):
    """A folded proxy among bent ones, a wavy chance of treatment, and an effect of 1."""
    rng = np.random.default_rng(seed)
    c = rng.normal(size=n)
    z = 0.3 * c + rng.normal(size=n)
    curves = z, np.tanh(1.5 * z) * 1.4, 2 * np.abs(z), np.exp(0.7 * z), 1.6 * np.maximum(-z, 0)
    frame = pd.DataFrame(np.column_stack(curves) + noise * rng.normal(size=(n, 5))).add_prefix("x")
    score = 1.5 * np.cos(1.5 * z) + 0.5 * z
    t = (rng.random(n) < expit(score - 0.5 + 0.3 * c)).astype(int)
    return frame.assign(c=c, t=t, y=t + 1.5 * score + 0.5 * c + 0.5 * rng.normal(size=n)), z


def fitted(frame, latent=None, **roles):
    return tb.PolicyEvaluator(latent=latent).fit(tb.LoggedData.from_frame(frame, **ROLES | roles))


def effect(evaluator):
    found = evaluator.evaluate_all({"control": 0, "treated": 1})
    return found[1] - found[0]


@cache
def default():
    return fitted(curved()[0])


def every_kind(treatment):
    """A short log with every kind of proxy, gaps, and a proxy that the policy saw."""
    rng, (frame, z) = np.random.default_rng(1), curved(150)
    frame["x1"] = pd.qcut(frame["x1"], 4, labels=False)
    frame["x2"] = frame["x2"] > 1.5
    frame["x3"] = np.array(list("abc"))[pd.qcut(frame["x3"], 3, labels=False)]
    frame.loc[rng.random(150) < 0.2, "x0"] = np.nan
    frame["t"] = {"arms": rng.integers(3, size=150), "dose": z + rng.normal(size=150)}[treatment]
    return tb.LoggedData.from_frame(frame, **ROLES, seen_by_logger="x0", dose=treatment == "dose")


@pytest.mark.parametrize(("traits", "treatment"), [(1, "dose"), (2, "arms"), (3, "arms")])
def test_the_quick_likelihood_is_the_pyro_models(traits, treatment):
    torch.manual_seed(0)
    data, recipe = every_kind(treatment), Recipe("flexible", {"dimensions": traits}, tuning=CURRENT_LATENT)
    module, rows = recipe.build(data.schema, torch.device("cpu")), Rows.of(data, torch.device("cpu"))
    module.start(rows)
    module.noise_factor, rows, weights = 1.3, rows.take(slice(12)), torch.rand(12).double() + 0.5
    quick = recipe.likelihood(module, rows, weights=weights)
    quick.move(0.7 * torch.randn_like(quick.point))
    points, log_masses = lattice(traits)
    volumes = log_masses - torch.distributions.Normal(0.0, 1.0).log_prob(points).sum(1)
    by_row = (module(rows, points[:, None].expand(-1, 12, -1)) + volumes[:, None]).logsumexp(0)

    def gradient(value):
        return torch.cat(torch.autograd.grad(value, list(quick.parameters.values()), retain_graph=True))

    scores = torch.stack(list(map(gradient, by_row)))
    torch.testing.assert_close(quick.by_row(), by_row.detach(), atol=1e-6, rtol=0)
    torch.testing.assert_close(quick.scores().double(), scores, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(quick.unpenalized(), (weights @ by_row.detach(), weights @ scores), atol=2e-4, rtol=1e-4)
    information = (scores.T * weights) @ scores + torch.eye(scores.shape[1]) / 9
    torch.testing.assert_close(quick.information().plain, information, atol=1e-3, rtol=1e-3)

    z = quick.weighted_draws().z
    slopes, factors = torch.randn(z.shape[:2]).double(), torch.randn(12).double()
    wanted = torch.stack([gradient((slopes.T * module(rows, z.transpose(0, 1))).sum()), factors @ scores], 1)
    torch.testing.assert_close(quick.pull_back(slopes, factors), wanted, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("traits", [1, 2, 3])
def test_the_lattice_integrates_a_narrow_normal_and_the_waves_have_no_linear_part(traits):
    basis = SmoothBasis(traits)
    points, masses = basis.points, basis.log_masses.exp()
    for center in torch.linspace(0, 0.4, 5):
        shares = (-((points - center) / 0.35).square().sum(1) / 2).softmax(0)
        assert (shares @ points - center).abs().max() < 0.005
        assert (shares @ (points - center).square() / 0.35**2 - 1).abs().max() < 0.02
    alone = [column.degree == 0 and len(column.traits) == 1 for column in basis.columns]
    assert (masses @ basis(points)).abs().max() < 0.03
    assert ((points.T * masses) @ basis(points)[:, alone]).abs().max() < 0.03
    slopes = torch.randn(len(basis.columns), 2).double()
    repeated = points[torch.randint(len(points), (40, 5))]
    torch.testing.assert_close(basis.combined(repeated, slopes), basis(repeated) @ slopes)


def test_the_density_of_a_continuous_proxy_integrates_to_one():
    data = tb.LoggedData.from_frame(curved(500)[0], **ROLES)
    (readings := Readings(data.schema.proxies)).start(data.proxies)
    grid = torch.linspace(-12, 12, 200_001).double().sinh()
    densities = readings(grid[:, None].expand(-1, 5))[1].exp()
    assert torch.trapezoid(densities, grid, dim=0).tolist() == pytest.approx([1] * 5, abs=2e-3)


def test_the_default_takes_it_where_straight_lines_leave_bias():
    evaluator, straight = default(), effect(fitted(curved()[0], FactorModel(1)))
    assert evaluator.posterior.description == "flexible model, 1 trait"
    assert [each.code for each in effect(evaluator).findings] == ["flexible_model"]
    assert abs(effect(evaluator).value - 1) < 2 * effect(evaluator).stderr < 0.25
    assert abs(straight.value - 1) > 0.4
    chosen = evaluator.diagnostics.comparison.set_index("model").query("chosen")
    assert list(chosen.index) == ["flexible model, 1 trait"]
    assert "flexible" not in AutoModel(repairs=False).fit(evaluator.data).description


def test_its_own_error_is_in_the_interval_and_grows_as_the_proxies_weaken():
    def inflation(noise):
        evaluator = fitted(frame := curved(noise=noise)[0], FlexibleModel(1))
        estimated, known = effect(evaluator), effect(fitted(frame, evaluator.posterior.draws(evaluator.data)))
        assert estimated.value == pytest.approx(known.value, abs=0.3 * estimated.stderr)
        return estimated.stderr / known.stderr

    assert 1 < inflation(0.8) < 1.4 < inflation(2.0)


@pytest.mark.parametrize("departures", [(), ("shared_noise",), ("seen_proxy",)])
def test_the_default_keeps_a_linear_model_that_is_right(departures):
    posterior = AutoModel().fit(Departures(departures).sample(2000, 1).data)
    assert posterior.description == "factor model, 1 trait"


def test_a_gain_from_the_shapes_of_columns_does_not_outweigh_dependence():
    """Skewed noise suits the flexible model far better, but only the repaired one knows that the policy saw x0."""
    rng = np.random.default_rng(0)
    z, c = rng.normal(size=(2, 2000))
    proxies = z[:, None] + 0.9 * rng.gumbel(size=(2000, 6))
    t = (rng.random(2000) < expit(0.5 * z + proxies[:, 0] - 0.5)).astype(int)
    evaluator = fitted(pd.DataFrame(proxies).add_prefix("x").assign(c=c, t=t, y=t + z + rng.normal(size=2000)))
    assert "seen_proxy" in {each.code for each in effect(evaluator).findings}
    assert abs(effect(evaluator).value - 1) < 2 * effect(evaluator).stderr


def test_it_finds_two_traits_in_a_plain_list():
    (first, z), (second, _) = curved(1200), curved(1200, seed=1)
    frame = first.join(second.filter(like="x").add_suffix("b"))
    data = tb.LoggedData.from_frame(frame, **ROLES)
    posterior = FlexibleModel().fit(data)
    assert posterior.description == "flexible model, 2 traits"
    assert posterior.converged
    correlations = np.corrcoef(posterior.draws(data).z.mean(1).T, z)[-1, :2]
    assert sorted(abs(correlations)) == pytest.approx([0, 0.9], abs=0.12)


def test_proxies_that_carry_the_trait_in_their_variances_are_no_noise():
    """The difference of the arms' means is off by 1, and so is any linear model."""
    errors = []
    for rng in map(np.random.default_rng, range(3)):
        z = rng.random(3000) < 0.5
        t = (rng.random(3000) < np.where(z, 0.75, 0.25)).astype(int)
        frame = pd.DataFrame(np.where(z, 5, 2)[:, None] * rng.normal(size=(3000, 5))).add_prefix("x")
        frame = frame.assign(c=rng.normal(size=3000), t=t, y=t + 2 * z + rng.normal(size=3000))
        found = effect(fitted(frame))
        assert "noise_proxies" not in {each.code for each in found.findings}
        errors.append(found.value - 1)
    assert np.abs(errors).max() < 0.3
    shuffled = frame.assign(**{name: rng.permutation(frame[name]) for name in frame.filter(like="x")})
    assert "noise_proxies" in {each.code for each in effect(fitted(shuffled)).findings}


def test_tied_values_keep_the_likelihood_bounded():
    frame, rng = curved(1000)[0], np.random.default_rng(0)
    frame.loc[rng.random(1000) < 0.35, ["x0", "x1"]] = 0.123
    posterior = FlexibleModel(1).fit(data := tb.LoggedData.from_frame(frame, **ROLES))
    rows, readings = Rows.of(data, torch.device("cpu")), posterior.module.proxies.readings
    places = torch.arange(5), readings.codes(rows.proxies)
    chances = posterior.likelihood(rows).by_row() + (readings.log_masses[places] - readings(rows.proxies)[1]).sum(1)
    assert posterior.converged
    assert chances.max() < 0


def test_copies_of_a_row_in_one_cluster_count_once():
    frame = curved(500)[0].assign(unit=range(500))
    copies = effect(fitted(pd.concat([frame] * 4, ignore_index=True), FlexibleModel(), cluster="unit"))
    alone = effect(fitted(frame, FlexibleModel()))
    assert copies.value == pytest.approx(alone.value, abs=0.25 * alone.stderr)
    assert copies.stderr == pytest.approx(alone.stderr, rel=0.15)


def test_the_answer_ignores_the_order_signs_and_scales_of_the_table():
    frame = curved()[0]
    other = frame.assign(x0=-3 * frame["x0"], x2=np.exp(frame["x2"])).sample(frac=1, random_state=0).iloc[:, ::-1]
    first, second = (effect(fitted(each, FlexibleModel())) for each in (frame, other))
    assert second.value == pytest.approx(first.value, abs=0.1 * first.stderr)


def test_lightning_trains_it_to_the_quick_fit_and_a_stack_ends_as_each_would_alone():
    logs = [tb.LoggedData.from_frame(curved(800, seed)[0], **ROLES) for seed in (0, 1)]
    training = Training(method="variational", max_epochs=8)
    stacked, alone = (
        FlexibleModel(1).fit_batch(logs, training=training)[1],
        FlexibleModel(1).fit(logs[1], training=training),
    )
    assert stacked.history["held_out_bound"].iloc[-1] > stacked.history["held_out_bound"].iloc[0]
    pd.testing.assert_frame_equal(stacked.history, alone.history, atol=1e-5)
    trained, quick = (effect(tb.PolicyEvaluator(latent=each).fit(logs[1])) for each in (stacked, FlexibleModel(1)))
    assert trained.value == pytest.approx(quick.value, abs=0.25 * quick.stderr)


def test_a_streamed_log_gives_the_answer_of_the_whole(tmp_path):
    frame = curved(6000)[0]
    frame.to_parquet(tmp_path / "log.parquet", row_group_size=1500)
    streamed = tb.PolicyEvaluator().fit(ShardedLog.open(tmp_path / "log.parquet", sample_rows=2000, **ROLES))
    whole = effect(fitted(frame))
    assert (streamed.posterior.description, streamed.posterior.rows) == ("flexible model, 1 trait", 6000)
    assert effect(streamed).value == pytest.approx(whole.value, abs=whole.stderr)
    assert effect(streamed).stderr == pytest.approx(whole.stderr, rel=0.3)


def test_it_serves_the_further_questions(tmp_path):
    frame, z = curved(1500)
    frame["hint"] = z + np.random.default_rng(5).normal(size=1500) > 0
    evaluator = fitted(frame, FlexibleModel())
    outside = evaluator.evaluate(lambda rows: rows["hint"].astype(int)) - evaluator.evaluate(0)
    assert abs(outside.value - frame["hint"].mean()) < 2.5 * outside.stderr
    first, second = evaluator.bootstrap({"control": 0, "treated": 1}, replicates=12)
    assert (second - first).stderr == pytest.approx(effect(evaluator).stderr, rel=0.6)
    rows = Rows.of(evaluator.data, torch.device("cpu"))
    noisier = evaluator.posterior.with_noise(1.5, rows).module.treatment.curves()
    assert noisier.norm() > evaluator.posterior.module.treatment.curves().norm()
    default().save(tmp_path / "fit")
    assert effect(tb.PolicyEvaluator.load(tmp_path / "fit")).interval() == pytest.approx(effect(default()).interval())


def test_the_report_shows_each_proxys_curve(tmp_path):
    curves = default().diagnostics.proxy_curves
    assert list(curves["proxy"].unique()) == [f"x{j}" for j in range(5)]
    folded = curves.query("proxy == 'x2'")
    at = np.interp([10, 50, 90], folded["percentile"], folded["mean"])
    assert at == pytest.approx([2.7, 0.2, 2.7], abs=0.45)
    assert np.interp(50, folded["percentile"], folded["spread"]) == pytest.approx(0.8, abs=0.15)
    assert len(plot_proxy_curves(default()).axes) == 5
    write_report(tmp_path / "report.html", default(), [default().evaluate(0), default().evaluate(1)])
    assert "How does each proxy follow its trait?" in (tmp_path / "report.html").read_text()
    with pytest.raises(tb.DataError, match="Only the flexible model"):
        plot_proxy_curves(fitted(curved(200)[0], FactorModel(1)))


def test_bad_sizes_are_refused():
    frame = curved(100)[0]
    with pytest.raises(tb.DataError, match="traits"):
        FlexibleModel(4)
    with pytest.raises(tb.DataError, match="at most 3"):
        fitted(frame, FlexibleModel(), proxies={name: [name] for name in ("x0", "x1", "x2", "x3")})
    with pytest.raises(tb.DataError, match="Give only one"):
        fitted(frame, FlexibleModel(2), proxies={"trait": "x*"})


def imbalance(evaluator, values):
    weights, treated = evaluator.evaluate(1).weights.to_numpy(), evaluator.data.treatment.numpy() == 1
    return abs((weights * treated) @ values / len(values) - values.mean()) / values.std()


def test_the_weights_balance_the_fitted_log_odds_exactly():
    posterior, noise = default().posterior, np.random.default_rng(0).normal(size=2000)
    z, log_weights = posterior.draws(default().data)
    odds = (posterior.module.basis(z) @ posterior.module.treatment.curves().T)[..., 0].detach()
    # An outcome of noise gives the kernels no reason to balance anything.
    assert imbalance(fitted(curved()[0].assign(y=noise), posterior), (log_weights.exp() * odds).sum(1).numpy()) < 0.005


def test_given_draws_show_curved_log_odds_and_straight_ones_add_nothing():
    frame, z = curved()
    rng, draws = np.random.default_rng(0), Draws(torch.tensor(z)[:, None, None])

    def both(table):
        data = tb.LoggedData.from_frame(table.assign(y=np.random.default_rng(1).normal(size=2000)), **ROLES)
        return [tb.PolicyEvaluator(latent=draws, balance=KernelClass(), repairs=on).fit(data) for on in (True, False)]

    with_odds, without = (imbalance(each, 1.5 * np.cos(1.5 * z) + 0.5 * z) for each in both(frame))
    assert with_odds < 0.03 < 0.15 < without
    first, second = map(effect, both(frame.assign(t=(rng.random(2000) < expit(z)).astype(int))))
    assert first.value == pytest.approx(second.value, abs=1e-9)


def test_the_vae_learns_a_chance_of_treatment_that_is_not_monotone():
    rng = np.random.default_rng(0)
    z = rng.normal(size=1500)
    t = (rng.random(1500) < expit(1.5 * z**2 - 1.5)).astype(int)
    frame = pd.DataFrame(z[:, None] + 0.6 * rng.normal(size=(1500, 4))).add_prefix("x").assign(c=rng.normal(size=1500))
    data = tb.LoggedData.from_frame(frame.assign(t=t, y=z), **ROLES)
    module = deepcopy(DeepVAE(1, ensemble=0).fit(data, training=Training(max_epochs=25)).module)
    grid, rows = torch.tensor([-1.7, 0, 1.7]).double()[:, None, None], Rows.of(data, torch.device("cpu")).take(slice(1))
    low, middle, high = module.logits(grid, rows)[:, 0].softmax(-1)[:, 1].tolist()
    assert min(low, high) > 0.7 > 0.35 > middle
