from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchbal as tb
from torchbal import DataError, LoggedData
from torchbal._internal.progress import no_progress
from torchbal.estimators import AdversarialClass, LearnedPolicy, PolicyLearner
from torchbal.estimators.learning.objective import BalancedObjective
from torchbal.estimators.pipeline import log_of
from torchbal.latent import Draws
from torchbal.scenarios import load_scenario

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.errors.TorchbalWarning")

SAVED = Path(__file__).with_name("policy_format_1.safetensors")
NEW_ROWS = pd.DataFrame(
    {"a": [-2.0, 2.0, None, 0.1], "b": [-1.5, 1.5, 2.0, 0.0], "grade": [0, 1, 1, 0], "site": list("nsns")},
    index=list("wxyz"),
)


def clinic(n=300):
    """The treatment "push" adds Z to the outcome, and "rest" adds nothing. Returns the log and the true Z as draws."""
    rng = np.random.default_rng(0)
    z, pushed = rng.normal(size=n), rng.random(n) < 0.5
    a, b, grade = z + 0.3 * rng.normal(size=(3, n))
    columns = {"a": np.where(rng.random(n) < 0.1, np.nan, a), "b": b, "grade": (grade > 0).astype(int)}
    frame = pd.DataFrame(columns | {"site": rng.choice(["n", "s"], n), "arm": np.where(pushed, "push", "rest")})
    frame = frame.assign(score=pushed * z + 0.2 * rng.normal(size=n)).set_axis(np.arange(n)[::-1] * 2)
    data = LoggedData.from_frame(frame, treatment="arm", outcome="score", proxies=list(columns), covariates=["site"])
    return data, Draws(torch.from_numpy(z)[:, None, None])


def learn(data=None, **settings):
    own, draws = clinic()
    return PolicyLearner(**{"latent": draws, "steps": 25} | settings).fit(data or own)


@pytest.fixture(scope="module")
def result():
    return learn()


def test_the_policy_comes_close_to_the_best_on_the_linear_scenario():
    scenario = load_scenario("linear")
    sample = scenario.sample(2000, seed=0)
    result = PolicyLearner(latent=scenario.posterior(sample)).fit(sample.data)
    truth = scenario.value_of(result.policy)
    assert truth == pytest.approx(0.507, abs=0.03)
    assert abs(result.estimate.value - truth) < 3 * result.estimate.stderr < 0.15


def test_it_recommends_for_rows_without_treatment_or_outcome(result):
    recommended = result.policy.recommend(NEW_ROWS)
    assert recommended[:3].to_dict() == {"w": "rest", "x": "push", "y": "push"}
    assert result.policy.probabilities(NEW_ROWS).idxmax(axis=1).tolist() == recommended.tolist()
    assert result.policy.recommend(NEW_ROWS[:0]).empty
    with pytest.raises(DataError, match="site"):
        result.policy.recommend(NEW_ROWS.drop(columns="site"))


def test_costs_reverse_the_policy():
    assert learn(minimize=True).policy.recommend(NEW_ROWS)[:2].tolist() == ["push", "rest"]


def test_the_value_comes_from_rows_that_training_never_saw(result):
    data, _ = clinic()
    held_out = data.frame.index.isin(result.estimate.weights.index)
    assert held_out.sum() == 90
    shifted = learn(replace(data, outcome=data.outcome + 5 * torch.from_numpy(held_out)))
    pd.testing.assert_frame_equal(shifted.policy.probabilities(NEW_ROWS), result.policy.probabilities(NEW_ROWS))
    assert shifted.estimate.value == pytest.approx(result.estimate.value + 5)
    assert (result.estimate - result.evaluator.evaluate("rest")).interval()[0] > 0


def test_rows_beyond_max_rows_are_held_out():
    assert learn(max_rows=100, steps=1).evaluator.rows == 200


def test_the_penalty_lowers_the_error_bound():
    data, draws = clinic()
    specification = tb.PolicyEvaluator(latent=draws)._specify(data.schema)
    objective = BalancedObjective.fit(specification, log_of(specification, data, no_progress))
    policies = [learn(penalty=penalty).policy.probabilities for penalty in (0, 1000)]
    (bold, wide), (timid, narrow) = (objective(data.policy_matrix(policy)) for policy in policies)
    assert narrow < 0.85 * wide
    assert timid < bold


def test_an_mlp_learns_what_a_line_cannot():
    data, draws = clinic()
    z = draws.z[:, 0, 0]
    data = replace(data, outcome=(data.treatment == 0) * (z.square() - 0.7))
    policy = learn(data, network="mlp", steps=60).policy
    assert policy.recommend(NEW_ROWS)[["w", "x", "z"]].tolist() == ["push", "push", "rest"]


@pytest.mark.parametrize("network", ["linear", "mlp"])
def test_built_in_policies_survive_saving(tmp_path, network):
    state = torch.get_rng_state()
    policy = learn(network=network, hidden=(5, 3), steps=3).policy
    policy.save(tmp_path / "policy")
    loaded = LearnedPolicy.load(tmp_path / "policy")
    pd.testing.assert_frame_equal(loaded.probabilities(NEW_ROWS), policy.probabilities(NEW_ROWS), check_exact=True)
    assert torch.equal(state, torch.get_rng_state())
    with pytest.raises(DataError, match="without network="):
        LearnedPolicy.load(tmp_path / "policy", network=nn.Linear)


def test_a_module_of_ones_own_is_copied_and_must_be_passed_again(tmp_path):
    module = nn.Sequential(nn.LazyLinear(4), nn.Dropout(0.1), nn.ReLU(), nn.Linear(4, 2))
    before = module[3].weight.clone()
    policy = learn(network=module).policy
    assert torch.equal(module[3].weight, before)
    assert policy.recommend(NEW_ROWS)[:2].tolist() == ["rest", "push"]
    policy.save(path := tmp_path / "policy")
    loaded = LearnedPolicy.load(path, network=module)
    pd.testing.assert_frame_equal(loaded.probabilities(NEW_ROWS), policy.probabilities(NEW_ROWS))
    with pytest.raises(DataError, match="Pass it again"):
        LearnedPolicy.load(path)
    with pytest.raises(DataError, match="not like the one saved"):
        LearnedPolicy.load(path, network=nn.Linear)


def test_a_policy_saved_in_format_1_keeps_loading():
    probabilities = LearnedPolicy.load(SAVED).probabilities(NEW_ROWS)
    np.testing.assert_allclose(probabilities["push"], [0.3227501, 0.6347675, 0.4918771, 0.3780787], atol=1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {"network": "tree"},
        {"hidden": 3},
        {"minimize": "no"},
        {"penalty": -1},
        {"holdout": 0},
        {"holdout": 1},
        {"seed": -1},
        {"balance": AdversarialClass()},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(DataError, match=next(iter(settings))):
        PolicyLearner(**settings)


@pytest.mark.parametrize("network", [nn.Linear(99, 2), lambda inputs, arms: nn.Linear(inputs, 7), nn.Identity()])
def test_a_network_that_does_not_fit_is_refused(network):
    with pytest.raises(DataError, match="policy's network must"):
        learn(network=network)


def test_a_rare_treatment_is_named():
    data, _ = clinic()
    with pytest.raises(DataError, match="'push' has too few rows"):
        learn(replace(data, treatment=(torch.arange(300) > 2).long()))
