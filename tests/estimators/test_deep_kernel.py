import pytest
import torch
from torch import nn

from torchbal import DataError, PolicyEvaluator, SolverError, TorchbalWarning
from torchbal._internal.seeding import seeded, shuffled
from torchbal.balance import Matern
from torchbal.estimators import AdversarialClass, DeepKernelClass
from torchbal.estimators.weighting.folds import ranks_in_arm
from torchbal.scenarios import load_scenario


def log(n=90, p=3):
    with seeded(0):
        z = torch.randn(n, 2, p, dtype=torch.float64)
        return z, torch.arange(n) % 2, torch.randn(n, dtype=torch.float64), torch.zeros(n, 2, dtype=torch.float64)


def test_a_collapsed_network_still_balances_the_means():
    class Constant(nn.Module):
        def forward(self, z):
            return torch.zeros_like(z)

    z, _, outcome, logs = log(n=300)
    means = z.mean(1)
    treatment, policy = (means[:, 0] + outcome > 0).long(), torch.tensor([0.0, 1.0]).expand(300, 2)
    weights = DeepKernelClass(network=lambda p: Constant(), steps=5).fit(z, treatment, outcome, logs, seed=0)(policy)
    assert means[treatment == 1, 0].mean() - means[:, 0].mean() > 0.25
    torch.testing.assert_close(weights @ means / 300, means.mean(0), atol=0.01, rtol=0)


@pytest.fixture(scope="module")
def step():
    scenario = load_scenario("step")
    sample = scenario.sample(1000, seed=0)
    return sample, scenario.posterior(sample, draws=16)


@pytest.mark.parametrize("balance", [AdversarialClass(), DeepKernelClass(steps=20)], ids=["adversarial", "deep"])
def test_the_evaluator_removes_the_confounding_with_either_class(step, balance):
    sample, draws = step
    state = torch.get_rng_state()
    estimate = PolicyEvaluator(latent=draws, balance=balance).fit(sample.data).evaluate(sample.policy)
    assert abs(estimate.value + 1.5848) < 0.35 < abs(estimate.unadjusted + 1.5848) / 3
    assert estimate.value == pytest.approx((estimate.weights * sample.data.outcome.numpy()).mean())
    assert torch.equal(state, torch.get_rng_state())


def test_an_unconverged_adversary_is_listed_in_the_estimates_warnings(step):
    sample, draws = step
    evaluator = PolicyEvaluator(latent=draws, balance=AdversarialClass(max_rounds=1, tolerance=1e-9)).fit(sample.data)
    with pytest.warns(TorchbalWarning, match="not converged"):
        assert any("not converged" in text for text in evaluator.evaluate(sample.policy).warnings)


def test_the_seed_decides_the_weights_and_the_settings_stay_untrained():
    inputs, policy = log(), torch.full((90, 2), 0.5)
    settings = DeepKernelClass(kernel=Matern(learn=True), steps=3, folds=2)
    first, again, other = (settings.fit(*inputs, seed=seed)(policy) for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.allclose(first, other)
    assert settings.kernel.lengthscale == 1


def test_ranks_count_through_each_arm_whatever_its_name():
    treatment = torch.tensor([2, 0, 2, 2, 0, 3, 2])
    ranks = ranks_in_arm(treatment, shuffled(len(treatment), 0))
    assert [sorted(ranks[treatment == arm].tolist()) for arm in (0, 2, 3)] == [[0, 1], [0, 1, 2, 3], [0]]
    assert torch.equal(ranks, ranks_in_arm(3 - treatment, shuffled(len(treatment), 0)))


@pytest.mark.parametrize("settings", [{"folds": 1}, {"network": nn.Linear(1, 1)}, {"kernel": "rbf"}, {"penalty": -1}])
def test_bad_settings_are_named(settings):
    with pytest.raises(DataError, match=next(iter(settings))):
        DeepKernelClass(**settings)


def test_a_network_that_fails_or_diverges_is_blamed():
    with pytest.raises(DataError, match="must map draws"):
        DeepKernelClass(network=lambda p: nn.Linear(9, 2)).fit(*log(), seed=0)
    with pytest.raises(SolverError, match="learning_rate"):
        DeepKernelClass(learning_rate=1e30).fit(*log(), seed=0)


def test_small_arms_work_down_to_one_row():
    z, treatment, outcome, logs = log()
    settings, policy = DeepKernelClass(steps=4, batch_size=16), torch.full((90, 3), 1 / 3)
    treatment[0] = 2
    assert float(settings.fit(z, treatment, outcome, logs, seed=0)(policy)[0]) == pytest.approx(30)
    treatment[1] = 2
    assert float(settings.fit(z, treatment, outcome, logs, seed=0)(policy)[:2].sum()) == pytest.approx(30)
