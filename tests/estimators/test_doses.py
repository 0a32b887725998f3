from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from click.testing import CliRunner
from torch import nn
from torch.autograd.functional import jacobian
from torch.func import functional_call

import torchbal as tb
from torchbal._internal.progress import no_progress
from torchbal.cli import main
from torchbal.data import ShardedLog, parse_policy
from torchbal.estimators import AdversarialClass, KernelClass, LearnedPolicy, PolicyLearner, pipeline
from torchbal.estimators.learning.objective import BalancedObjective
from torchbal.experiments.studies.responses import ResponseScenario
from torchbal.latent import FactorModel, LatentClasses, LatentModule, PyroModel, Rows, Training

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.errors.TorchbalWarning")

ROLES = {"treatment": "t", "outcome": "y", "proxies": {"skill": "x*"}, "covariates": "c", "dose": True}
CPU = torch.device("cpu")


def table(design, n=1000):
    return ResponseScenario(design).sample(n, 0).data.frame


def logged(frame, **roles):
    return tb.LoggedData.from_frame(frame, **ROLES | roles)


def holds(estimate, truth, widest):
    return abs(estimate.value - truth) < 3 * estimate.stderr < 3 * widest


@pytest.fixture(scope="module")
def dosed():
    return tb.PolicyEvaluator(latent=FactorModel()).fit(logged(table("smooth")))


def refitted(evaluator, outcome, **settings):
    return tb.PolicyEvaluator(latent=evaluator.posterior, **settings).fit(
        logged(evaluator.data.frame.assign(y=outcome))
    )


def test_the_curve_the_slope_and_policies(dosed):
    curve, frame = dosed.dose_response([-1, 0, 1, 2.5, 6]), dosed.data.frame
    assert all(holds(curve[dose], np.sin(dose), 0.17) for dose in (-1, 0, 1))
    bands = curve.table()
    assert (bands["band_low"] < bands["low"]).all()
    assert bands["extrapolates"].tolist() == [False, False, False, True, True]
    assert "poor_overlap" in {each.code for each in curve[2.5].findings}
    gaps = curve[1].diagnostics.balance.abs()
    assert gaps["before"].max() > 0.3 > 10 * gaps["after"].max()
    assert curve[6].stderr > 3 * curve[1].stderr
    assert holds(dosed.slope(), np.cos(frame["t"]).mean(), 0.1)
    assert holds(dosed.evaluate(frame["c"] / 2), np.sin(frame["c"] / 2).mean(), 0.15)
    unchanged = dosed.evaluate(parse_policy("shift:0"))
    assert (unchanged.value, unchanged.stderr) == pytest.approx((frame["y"].mean(), frame["y"].sem()), rel=1e-3)
    gain = dosed.evaluate(parse_policy("shift:+0.5")) - unchanged
    assert holds(gain, (np.sin(frame["t"] + 0.5) - np.sin(frame["t"])).mean(), 0.05)
    coin = dosed.evaluate(pd.DataFrame({-1: 0.25, 1: 0.75}, frame.index))
    assert coin.value == pytest.approx(0.25 * curve[-1].value + 0.75 * curve[1].value)
    with pytest.raises(tb.DataError, match="far beyond"):
        dosed.evaluate(100)


def test_the_weights_solve_the_plain_problem_in_the_products(dosed):
    balance = KernelClass(kernel=tb.balance.RBF(2.0), gamma=0.5, linear=False, unequal_noise=False)
    frame = dosed.data.frame
    evaluator = refitted(dosed, frame["y"] + frame["t"] * frame["z"], balance=balance)
    fit, wanted = evaluator._fitted.fit, frame["c"].to_numpy() / 2
    products, rows = fit.embedded.basis, np.c_[np.ones(1000), fit.embedded.confounders]

    def features(doses):
        functions = np.stack([np.interp(doses, products.axis.knots, own) for own in products.of_knots.T], 1)
        return (rows @ products.of_rows.numpy() * functions)[:, fit.ridge.grid.shared :]

    def solved(own, target):
        system = np.block([[own @ own.T + 0.5 * np.eye(1000), np.ones((1000, 1))], [np.ones(1000), 0]])
        return np.linalg.solve(system, np.r_[own @ target.sum(0), 1000])[:-1]

    blocks = (np.split(features(doses), np.cumsum(fit.ridge.grid.blocks)[:-1], 1) for doses in (frame["t"], wanted))
    plain = fit.ridge.shares.flatten().numpy() @ list(map(solved, *blocks))
    found = evaluator.evaluate(wanted)
    np.testing.assert_allclose(found.weights, plain, atol=1e-5)
    assert found.value == pytest.approx(np.mean(plain * evaluator.data.frame["y"]), abs=1e-6)


def test_the_posterior_is_given_the_dose_itself(dosed):
    frame, (z, log_weights) = dosed.data.frame, dosed.posterior.draws(dosed.data)
    means = (log_weights.exp() * z[..., 0]).sum(1).numpy()
    exact = (frame.filter(like="x").sum(axis=1) / 1.44 + 0.8 * (frame["t"] - 0.3 * frame["c"])) / (1.64 + 5 / 1.44)
    assert abs(np.corrcoef(means, exact)[0, 1]) > 0.995
    # Within a range, the dose says as much of the trait as it does between them.
    design = np.c_[np.eye(5)[dosed.data.treatment], dosed.data.proxies, frame["c"], frame["t"]]
    assert abs(np.linalg.lstsq(design, means, rcond=None)[0][-1]) == pytest.approx(0.8 / (1.64 + 5 / 1.44), abs=0.04)


@pytest.mark.parametrize("family", [FactorModel(1), LatentClasses(2)])
def test_the_analytic_likelihood_is_the_pyro_models(family):
    data = logged(table("often_zero", 120), proxies="x*")
    rows = Rows.of(data, CPU)
    likelihood = family.fit(data).likelihood(rows)
    likelihood.precision, module = torch.float64, likelihood.module
    with torch.no_grad():
        nodes = module.nodes(rows)

    def by_pyro(point):
        return (functional_call(module, likelihood._named(point), (rows, nodes.z)) + nodes.log_volume).logsumexp(0)

    torch.testing.assert_close(likelihood.by_row(), by_pyro(likelihood.point).detach())
    torch.testing.assert_close(likelihood.row_scores(rows), jacobian(by_pyro, likelihood.point, vectorize=True))


def test_a_sharp_kink_is_kept(dosed):
    frame = dosed.data.frame
    curve = refitted(dosed, frame["y"] - np.sin(frame["t"]) + 4 * (frame["t"] - 0.5).abs()).dose_response(
        [-0.5, 0.5, 1]
    )
    assert all(holds(each, 4 * abs(dose - 0.5), 0.25) for dose, each in curve.items())


def test_the_effects_of_clusters_that_share_a_dose_are_not_taken_for_its_curve():
    rng, team = np.random.default_rng(0), np.arange(1200) // 12
    dose, shared = rng.normal(size=(2, 100))[:, team]
    frame = pd.DataFrame({"t": dose, "y": np.sin(dose) + shared + rng.normal(size=1200), "team": team})
    evaluator = tb.PolicyEvaluator().fit(logged(frame, proxies=None, covariates=None, cluster="team"))
    assert holds(evaluator.evaluate(1) - evaluator.evaluate(-1), 2 * np.sin(1), 0.6)


def test_a_dose_that_is_often_zero_may_jump_there():
    evaluator = tb.PolicyEvaluator(latent=FactorModel()).fit(logged(table("often_zero")))
    assert evaluator.schema.doses.piles == (0.0,)
    assert holds(evaluator.evaluate(1.3) - evaluator.evaluate(0), 1 + 1.3**0.5, 0.2)
    assert next(iter(evaluator.dose_response())) == 0
    assert "dose_extrapolated" in {each.code for each in evaluator.evaluate(0.5).findings}


def test_the_kernel_bridge_finds_the_demand_curve_where_prices_overlap():
    evaluator = tb.PolicyEvaluator().fit(ResponseScenario("demand").sample(1000, 0).data)
    assert not evaluator.posterior.module.linear
    assert holds(evaluator.evaluate(30), 42.6, 1.5)
    assert holds(evaluator.evaluate(21.1), 59.8, 3)
    assert evaluator.dose_response([10]).table()["extrapolates"].all()


def test_effects_of_a_dose_differ_by_the_trait(dosed):
    frame = dosed.data.frame
    evaluator = refitted(dosed, frame["y"] + 0.7 * frame["t"] * frame["z"])
    expected = 2 * np.sin(1) + 1.4 * frame.filter(like="x").sum(axis=1) / 6.44
    found = evaluator.effects(1, -1, frame.drop(columns=["t", "y"]))
    assert (found["effect"] - expected).pow(2).mean() < 0.15 * expected.var()
    assert ((found["effect"] - expected).abs() < 3 * found["stderr"]).mean() > 0.95


def test_the_objective_has_the_gradient_of_its_values(dosed):
    specification = dosed._specification.changed()
    objective = BalancedObjective.fit(specification, pipeline.log_of(specification, dosed.data, no_progress))
    knots = torch.tensor(dosed.schema.doses.knots, dtype=torch.float64)

    def valued(center):
        return torch.stack(objective((-8 * (knots - center).square()).softmax(0).expand(1000, -1)))

    assert torch.autograd.gradcheck(valued, torch.tensor(0.3, dtype=torch.float64, requires_grad=True))
    low, high = (valued(each)[0] * dosed.data.outcome.std() for each in (-1.0, 1.0))
    assert float(high - low) == pytest.approx(2 * np.sin(1), abs=0.5)


def test_a_dose_is_learned_and_saved(dosed, tmp_path):
    frame = dosed.data.frame
    best = 0.6 * frame["c"]
    data = logged(frame.assign(y=frame["y"] - np.sin(frame["t"]) - (frame["t"] - best) ** 2))
    policy = PolicyLearner(latent=dosed.posterior).fit(data).policy
    assert (policy(frame) - best).pow(2).mean() < 0.4 * best.var()
    assert policy(frame).nunique() > len(data.treatments)
    policy.save(tmp_path / "policy")
    pd.testing.assert_series_equal(LearnedPolicy.load(tmp_path / "policy")(frame), policy(frame))


def test_variational_fits_of_two_logs_share_a_stack():
    logs = [logged(table("smooth", 600).iloc[k::2]) for k in (0, 1)]
    training = Training(method="variational", max_epochs=2)
    together = FactorModel().fit_batch(logs, training=training)[1].draws(logs[1])
    torch.testing.assert_close(
        together, FactorModel().fit(logs[1], training=training).draws(logs[1]), atol=1e-3, rtol=0
    )


class Custom(LatentModule):
    identified = False

    def __init__(self, schema, reads_dose):
        super().__init__(schema, 1)
        self.reads_dose, self.loadings = reads_dose, nn.Parameter(torch.full((6,), 0.6))

    def model(self, rows):
        with self.plate(rows):
            z = pyro.sample("z", dist.Normal(rows.proxies.new_zeros(1), 1.0).to_event(1))
            pyro.sample("proxies", dist.Normal(z * self.loadings[1:], 0.8).to_event(1), obs=rows.proxies)
            seen = rows.dose if self.reads_dose else rows.treatment - 2.0
            pyro.sample("treatment", dist.Normal(z[..., 0] * self.loadings[0], 1.0), obs=seen)


@pytest.mark.parametrize("reads_dose", [True, False])
def test_a_custom_model_is_told_if_it_ignores_the_dose(reads_dose):
    latent, training = PyroModel(lambda schema: Custom(schema, reads_dose)), Training(max_epochs=1)
    evaluator = tb.PolicyEvaluator(latent=latent, training=training).fit(logged(table("smooth", 100)))
    assert ("dose_unread" in {each.code for each in evaluator.findings}) != reads_dose


def test_a_class_for_arms_is_refused_and_rows_of_arms_have_three_fields():
    frame = table("smooth", 100)
    with pytest.raises(tb.DataError, match="AdversarialClass balances arms"):
        tb.PolicyEvaluator(balance=AdversarialClass()).fit(logged(frame))
    assert len(Rows.of(logged(frame.assign(t=frame["t"] > 0), dose=None), CPU)) == 3


def test_a_run_on_a_table_asks_about_the_dose_itself(dosed, tmp_path):
    dosed.data.frame.to_csv(tmp_path / "log.csv", index=False)
    roles = f"data.path={tmp_path / 'log.csv'} data.treatment=t data.outcome=y data.proxies='x*' data.covariates=c"
    question = "data.dose=true policy=shift:+0.5 reference=shift:0 methods=[evaluator,peer/least_squares]"
    result = CliRunner().invoke(main, ["run", *roles.split(), *question.split(), f"output_dir={tmp_path / 'run'}"])
    assert result.exit_code == 0, result.output
    found = pd.read_csv(tmp_path / "run" / "results.csv").set_index("method")["estimate"]
    gain = dosed.evaluate(parse_policy("shift:+0.5")) - dosed.evaluate(parse_policy("shift:0"))
    assert found["evaluator"] == pytest.approx(gain.value, abs=0.003)


def test_a_long_streamed_log_takes_shifts_and_has_a_second_reading(dosed, tmp_path):
    frame = pd.DataFrame(dosed.data.frame.to_dict())
    frame.to_parquet(tmp_path / "log.parquet", row_group_size=300)
    evaluator = tb.PolicyEvaluator(latent=dosed.posterior)
    evaluator._tuning = evaluator._tuning.changed(most_read=500, fewest_read=(100, 100))
    found = evaluator.fit(ShardedLog.open(tmp_path / "log.parquet", **ROLES)).evaluate(
        shift := parse_policy("shift:+1")
    )
    expected = dosed.evaluate(shift)
    assert found.value == pytest.approx(expected.value, abs=1e-3)
    assert found.if_assigned_from_proxies.value == pytest.approx(expected.if_assigned_from_proxies.value, abs=0.01)
    assert "sampled_reading" in {each.code for each in found.if_assigned_from_proxies.findings}


def test_a_saved_dose_keeps_its_estimates():
    loaded = tb.PolicyEvaluator.load(Path(__file__).with_name("saved") / "format-2-dose.torchbal")
    gains = (each.evaluate(2) - each.evaluate(0) for each in (loaded, loaded.apply(loaded.data.frame[20:])))
    expected = [[2.598171079946683, 0.3378762542349545], [2.6237606268080413, 0.33638589511622363]]
    np.testing.assert_allclose([[each.value, each.stderr] for each in gains], expected, rtol=0, atol=1e-6)
