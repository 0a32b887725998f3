from statistics import median_low

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.distance import pdist

from torchbal import RBF, DataError, KernelBalanceLayer, LoggedData, PolicyEvaluator, TorchbalWarning
from torchbal.estimators.methods import (
    IPS,
    DirX,
    DirZ,
    DoublyRobust,
    Evaluator,
    NetworkSettings,
    OptX,
    OptZ,
    PooledDirZ,
    SimplexOptZ,
    TunedOptX,
)
from torchbal.latent import Draws, FactorModel
from torchbal.scenarios import PaperScenario

QUICK = NetworkSettings(hidden=[16], learning_rate=0.02, max_epochs=30, patience=4)


def observed_confounding(n, seed=0):
    """A log whose confounders are all in view. Everyone given "new" would average 100 + 10 · 1."""
    rng = np.random.default_rng(seed)
    level, group = rng.normal(size=n), rng.choice(["a", "b", "c"], n)
    new = rng.random(n) < 1 / (1 + np.exp(-level))
    outcome = 100 + 10 * (level + new + 0.2 * rng.normal(size=n))
    gappy = np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n))
    columns = {"level": level, "group": group, "gappy": gappy, "arm": np.where(new, "new", "old"), "y": outcome}
    return pd.DataFrame(columns, index=np.arange(n) * 3)


def logged(frame):
    return LoggedData.from_frame(frame, treatment="arm", outcome="y", proxies=["group", "gappy"], covariates=["level"])


def no_latent(n):
    return Draws(torch.zeros(n, 3, 1, dtype=torch.float64), torch.zeros(n, 3, dtype=torch.float64))


@pytest.fixture(scope="module")
def paper():
    scenario = PaperScenario("linear")
    sample = scenario.sample(120, seed=0)
    return sample, scenario.posterior(sample, draws=5)


@pytest.mark.parametrize(
    "method",
    [
        IPS(network=QUICK),
        DirX(network=QUICK),
        DirZ(network=QUICK),
        SimplexOptZ(),
        TunedOptX(),
        DoublyRobust(DirX(network=QUICK), OptZ()),
    ],
    ids=lambda method: type(method).__name__,
)
def test_observed_confounding_is_removed(method):
    frame = observed_confounding(1000)
    truth = 110 + 10 * frame["level"].mean()
    assert frame.loc[frame["arm"] == "new", "y"].mean() > truth + 3.5
    assert method.evaluate(logged(frame), "new", latent=no_latent(1000)).value == pytest.approx(truth, abs=1.2)


def test_the_pooled_network_ignores_the_policy(paper):
    sample, draws = paper
    values = [PooledDirZ(network=QUICK).evaluate(sample.data, arm, latent=draws).value for arm in (0, 1)]
    assert values[0] == values[1]
    assert values[0] == pytest.approx(float(sample.data.outcome.mean()), abs=0.1)


def quadratic_terms(points, sample, gamma):
    gram = np.exp(-((points[:, None, :, None] - points[None, :, None]) ** 2).sum(-1) / 2).mean((2, 3))
    arm = sample.data.treatment.numpy()
    return gram * (arm[:, None] == arm) + gamma * np.eye(len(arm)), (gram * sample.policy.numpy().T[arm]).sum(1)


def test_optz_is_algorithm_1(paper):
    sample, draws = paper
    expected = np.linalg.solve(*quadratic_terms(draws.z.numpy(), sample, 0.5))
    result = OptZ(gamma=0.5).evaluate(sample.data, sample.policy, latent=draws)
    np.testing.assert_allclose(result.weights, expected, atol=1e-6)
    assert result.value == pytest.approx((expected * sample.data.outcome.numpy()).mean())


def test_optx_balances_the_unscaled_proxies_on_the_simplex(paper):
    sample, _ = paper
    matrix, vector = quadratic_terms(sample.data.frame.filter(like="x").to_numpy()[:, None], sample, 0.2)
    free, shift = np.linalg.solve(matrix, vector), np.linalg.solve(matrix, np.ones(120))
    expected = free + shift * (120 - free.sum()) / shift.sum()
    np.testing.assert_allclose(OptX().evaluate(sample.data, sample.policy).weights, expected, atol=1e-6)


def test_tuned_optx_takes_the_median_distance_as_its_length_scale(paper):
    sample, _ = paper
    scaled = sample.data.proxies
    layer = KernelBalanceLayer(RBF(float(median_low(pdist(scaled)))), 0.2, "simplex")
    expected = layer(scaled[:, None], sample.data.treatment, sample.policy)
    np.testing.assert_allclose(TunedOptX().evaluate(sample.data, sample.policy).weights, expected, atol=1e-6)


def test_the_evaluator_method_is_the_policy_evaluator(paper):
    sample, draws = paper
    expected = PolicyEvaluator(seed=3, latent=draws).fit(sample.data).evaluate(sample.policy)
    result = Evaluator().evaluate(sample.data, sample.policy, latent=draws, seed=3)
    figures = (expected.value, expected.stderr, *expected.interval())
    assert (result.value, result.stderr, *result.interval) == pytest.approx(figures, abs=1e-12)


def test_a_latent_model_is_fitted_where_one_is_needed(paper):
    data, model = paper[0].data, FactorModel(factors=1)
    expected = OptZ().evaluate(data, 0, latent=model.fit(data, seed=2).draws(data))
    assert OptZ().evaluate(data, 0, latent=model, seed=2).value == pytest.approx(expected.value, abs=1e-12)


def test_cross_fitting_hides_a_rows_outcome_from_its_prediction():
    """A network that memorizes noise would be right on its own rows, and its residuals would vanish."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(80, 41))).add_prefix("x").assign(arm=np.arange(80) % 2)
    data = LoggedData.from_frame(frame, treatment="arm", outcome="x40", proxies=list(frame.columns[:40]))
    memorizing = DirX(network=NetworkSettings(learning_rate=0.01, max_epochs=60, holdout=0))
    lucky = (frame["arm"] + (frame["x40"] < 0)) % 2
    gap = memorizing.evaluate(data, lucky).value - memorizing.evaluate(data, 1 - lucky).value
    assert abs(gap) < 0.35


def test_units_names_and_the_callers_random_state_do_not_matter():
    frame, method = observed_confounding(150), DirX(network=QUICK)
    state = torch.get_rng_state()
    before = method.evaluate(logged(frame), "new").value
    changed = frame.assign(y=3 * frame["y"] - 7, arm=frame["arm"].replace({"new": "recent"}))
    assert method.evaluate(logged(changed), "recent").value == pytest.approx(3 * before - 7)
    assert method.evaluate(logged(frame.assign(y=4.0)), "new").value == 4
    assert torch.equal(state, torch.get_rng_state())


def test_ips_warns_of_poor_overlap_and_keeps_the_index():
    frame = observed_confounding(600)
    frame["arm"] = np.where(frame["level"] > 0, "new", "old")
    with pytest.warns(TorchbalWarning, match="overlap"):
        result = IPS(network=QUICK).evaluate(logged(frame), "new")
    assert "overlap" in result.warnings[0]
    assert result.weights.index.equals(frame.index)
    assert result.weights.mean() == pytest.approx(1)


def test_bad_uses_are_named():
    frame = observed_confounding(60)
    data, rare = logged(frame), logged(frame.assign(arm=["rare"] * 3 + ["old"] * 57))
    with pytest.raises(DataError, match="'rare' has 3 rows"):
        DirX().evaluate(rare, "old")
    with pytest.raises(DataError, match="torchbal run"):
        IPS(fresh=True).evaluate(data, "new")
    with pytest.raises(DataError, match="never agrees"):
        IPS(network=QUICK).evaluate(data, frame["arm"].map({"new": "old", "old": "new"}))
    with pytest.raises(DataError, match="shape"):
        OptZ().evaluate(data, "new", latent=no_latent(59))
    with pytest.raises(DataError, match="direct method and then"):
        DoublyRobust(IPS(), DirX())
