"""Tables as real records have them, and intervals that are no wider than they must be."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

import torchbal as tb
from torchbal.estimators.methods import LeastSquares, Problem, StructuralEquations
from torchbal.estimators.results.trace import Cause
from torchbal.latent import Rows
from torchbal.latent.choosing.repair_search import Search
from torchbal.latent.fitting.likelihood import Likelihood
from torchbal.latent.repairs.careless import propose_careless
from torchbal.latent.repairs.evidence import Evidence
from torchbal.latent.rows import Sampling
from torchbal.scenarios import Departures

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
CARELESS = Departures(["careless"], proxies=8, noise=1.0)


def log(frame, **roles):
    return tb.LoggedData.from_frame(frame, treatment="treatment", outcome="outcome", **roles)


def effect(data, **settings):
    evaluator = tb.PolicyEvaluator(**settings).fit(data)
    return evaluator.evaluate(1) - evaluator.evaluate(0)


def by(method, data):
    return method.solve(Problem(data, data.policy_matrix(1), None, reference=data.policy_matrix(0)))


def codes(estimate):
    return {each.code for each in estimate.findings}


@pytest.mark.parametrize(
    ("scenario", "code"),
    [
        (Departures(["many_zeros"]), "piled_values"),
        (Departures(["detection_limits"]), "piled_values"),
        (Departures(["counts"]), "piled_values"),
        (CARELESS, "careless_rows"),
        (Departures(["missing_covariates"], covariate_slope=2.0), "imputed_covariates"),
    ],
)
def test_a_kind_of_record_is_modelled_and_saved(scenario, code, tmp_path):
    evaluator = tb.PolicyEvaluator().fit(scenario.sample(2500, 7).data)
    found = evaluator.evaluate(1) - evaluator.evaluate(0)
    assert code in codes(found)
    assert abs(found.value - 1) < 2.5 * found.stderr < 0.4
    evaluator.save(tmp_path / "model")
    again = tb.PolicyEvaluator.load(tmp_path / "model")
    assert (again.evaluate(1) - again.evaluate(0)).interval() == pytest.approx(found.interval())


@pytest.mark.parametrize("careless", [False, True])
def test_the_treatment_tells_careless_rows_from_consistent_ones(careless):
    """The answers are the same in both logs. A careless row's treatment follows a trait that they do not show."""
    rng = np.random.default_rng(0)
    (shown, other), steady = rng.normal(size=(2, 4000)), rng.random(4000) < 0.18
    shown = np.where(steady, rng.uniform(-3, 3, 4000), shown)
    answers = np.digitize(shown[:, None] + 0.7 * rng.normal(size=(4000, 4)) * ~steady[:, None], [-1.8, -0.6, 0.6, 1.8])
    trait = np.where(steady & careless, other, shown)
    frame = pd.DataFrame(answers).add_prefix("x").assign(treatment=rng.binomial(1, expit(1.5 * trait)), outcome=trait)
    data = log(frame, proxies="x*")
    posterior, rows = tb.latent.FactorModel(1).fit(data), Rows.of(data, torch.device("cpu"))
    evidence = Evidence(posterior.module, rows, Sampling(), posterior.likelihood(rows))
    assert len(list(propose_careless(evidence))) == careless


def test_the_careless_likelihood_is_the_pyro_models():
    data = CARELESS.sample(1200, 0).data
    posterior, rows = tb.latent.AutoModel().fit(data), Rows.of(data, torch.device("cpu")).take(slice(80))
    assert posterior.module.careless.share == pytest.approx(0.18, abs=0.04)
    grid = torch.linspace(-7, 7, 281, dtype=torch.float64)[:, None, None].expand(-1, 80, 1)
    plain = posterior.module(rows, grid).logsumexp(0) + np.log(0.05)
    fast = posterior.likelihood(rows)
    torch.testing.assert_close(fast.by_row(), plain.detach(), atol=2e-3, rtol=0)
    gradient = torch.autograd.grad(
        plain.sum(), list(Likelihood(posterior.module, rows).parameters.values()), materialize_grads=True
    )
    wanted = torch.cat([each.flatten() for each in gradient])
    torch.testing.assert_close(fast.unpenalized()[1], wanted, atol=0.03, rtol=0)
    torch.testing.assert_close(fast.scores().sum(0), wanted, atol=0.03, rtol=0)


def test_neither_the_seed_nor_the_order_of_the_rows_matters():
    frame = Departures(["shared_noise", "detection_limits"]).sample(900, 0).data.frame
    first = effect(log(frame, proxies="x*", covariates="c*"))
    second = effect(log(frame.sample(frac=1, random_state=0), proxies="x*", covariates="c*"), seed=3)
    assert first.repairs == second.repairs
    assert second.interval() == pytest.approx(first.interval(), abs=0.02 * first.stderr)


def test_doubt_follows_the_treatment_and_vanishes_under_a_coin():
    rng, frame = np.random.default_rng(0), Departures(proxies=10).sample(2000, 0).data.frame
    # More kinds of shared noise than the repairs can take up.
    frame[[f"x{j}" for j in range(10)]] += rng.normal(size=(2000, 12)) @ rng.normal(0, 0.3, (12, 10))
    confounded = effect(log(frame, proxies={"trait": "x*"}, covariates="c*"))
    data = log(frame.assign(treatment=rng.integers(2, size=2000)), proxies={"trait": "x*"}, covariates="c*")
    randomized = effect(data)
    assert confounded.stderr > 1.1 * confounded.sampling_stderr
    assert randomized.stderr == randomized.sampling_stderr < 1.2 * by(LeastSquares(), data).stderr


def test_a_repair_that_only_adds_variance_is_refused(monkeypatch):
    verdicts, pays = [], Search._pays
    monkeypatch.setattr(Search, "_pays", lambda self, *both: verdicts.append((self, *both)) or pays(self, *both))
    assert tb.latent.AutoModel().fit(Departures(["shared_noise"]).sample(1000, 0).data).repairs
    search, before, after = verdicts[0]
    monkeypatch.setattr(after, "fit_variance", lambda slopes: 1.0)
    assert not pays(search, before, after)


def gapped(seed, rows=1500):
    rng = np.random.default_rng(seed)
    c = rng.normal(size=rows)
    treatment = (rng.random(rows) < expit(c)).astype(int)
    outcome = treatment + 3 * c + 0.3 * rng.normal(size=rows)
    return pd.DataFrame({"c": np.where(rng.random(rows) < 0.5, np.nan, c), "treatment": treatment, "outcome": outcome})


def test_missing_covariates_need_no_proxies_and_their_error_counts():
    data = log(gapped(0), covariates="c")
    found, frame = effect(data), data.frame
    assert abs(found.value - 1) < 2.5 * found.stderr
    assert effect(log(frame, covariates="c", missing_covariates="indicator")).value > 1.9
    # Half of each arm is imputed at the mean of the other half, which the outcome's slope of 3 carries into the effect.
    plain = 3 * 0.5 * (frame.groupby("treatment")["c"].sem() ** 2).sum() ** 0.5
    assert found._trace.unit * found._trace.variance(Cause.IMPUTATION) ** 0.5 == pytest.approx(plain, rel=0.25)


def test_stacked_imputations_are_recognized_and_pooled_by_rubins_rules():
    rng, frame = np.random.default_rng(1), gapped(1, 600)
    guess = (frame["outcome"] - frame["treatment"]) / 3
    copies = [
        frame.assign(c=frame["c"].fillna(guess + rng.normal(0, 0.1, 600) + shift * frame["treatment"]))
        for shift in rng.normal(0, 0.05, 8)
    ]
    single = [effect(log(each, covariates="c")) for each in copies]
    values, within = np.array([each.value for each in single]), np.mean([each.stderr**2 for each in single])
    stack = pd.concat(
        [each.assign(**{".imp": number}) for number, each in enumerate([frame, *copies])], ignore_index=True
    )
    pooled = effect(log(stack, covariates="c"))
    assert "stacked_imputations" in codes(pooled)
    assert pooled.value == pytest.approx(values.mean(), abs=0.2 * pooled.stderr)
    assert pooled.stderr == pytest.approx((within + 9 / 8 * values.var(ddof=1)) ** 0.5, rel=0.15)
    with pytest.raises(tb.DataError, match="at least two copies"):
        log(stack[:900].assign(copy=1), covariates="c", imputation="copy")


def test_one_wild_covariate_is_named_and_is_no_bend():
    frame = Departures().sample(1000, 0).data.frame
    clean = effect(log(frame, proxies={"trait": "x*"}, covariates="c*"))
    frame.loc[17, "c0"] = 4321.5
    found = effect(log(frame, proxies={"trait": "x*"}, covariates="c*"))
    assert codes(found) == {"wild_value"}
    assert "4321.5 in row 17" in found.warnings[0]
    assert found.value == pytest.approx(clean.value, abs=0.3 * clean.stderr)


def test_a_yes_or_no_outcome_does_not_lean_on_the_rows_without_events():
    data = tb.scenarios.departures.RareOutcome().sample(1500, 0).data
    even = tb.estimators.KernelClass(unequal_noise=False)
    assert effect(data).value == pytest.approx(effect(data, balance=even).value)


def test_the_structural_model_is_right_where_all_is_linear():
    rng = np.random.default_rng(0)
    z = rng.normal(size=20_000)
    frame = pd.DataFrame(z[:, None] + 1.4 * rng.normal(size=(20_000, 4))).add_prefix("x")
    frame["treatment"] = (rng.random(20_000) < 0.5 + 0.15 * z).astype(int)
    found = by(
        StructuralEquations(),
        log(frame.assign(outcome=frame["treatment"] + 2 * z + rng.normal(size=20_000)), proxies="x*"),
    )
    assert abs(found.value - 1) < 2.5 * found.stderr < 0.08
