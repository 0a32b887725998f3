import numpy as np
import pytest
import torch
from torch import nn

from torchbal import DataError, PolicyEvaluator, SolverError, TorchbalWarning
from torchbal._internal.seeding import seeded, shuffled
from torchbal.balance import Matern
from torchbal.estimators import AdversarialClass, DeepKernelClass
from torchbal.estimators.weighting.deep import training as deep_training
from torchbal.estimators.weighting.deep.function_class import _Fold
from torchbal.estimators.weighting.deep.kernel import DeepKernel, FeatureNetwork
from torchbal.estimators.weighting.deep.training import DeepSchedule, held_out_estimates, train_kernel
from torchbal.estimators.weighting.folds import ranks_in_arm
from torchbal.estimators.weighting.points import Points
from torchbal.scenarios import load_scenario


def log(n=90, p=3):
    with seeded(0):
        z = torch.randn(n, 2, p, dtype=torch.float64)
        return z, torch.arange(n) % 2, torch.randn(n, dtype=torch.float64), torch.zeros(n, 2, dtype=torch.float64)


def ridge(features, outcome, gamma, at):
    """Ridge regression with a free constant."""
    centre, level = features.mean(0), outcome.mean()
    centred = features - centre
    slopes = np.linalg.solve(centred.T @ centred + gamma * np.eye(len(centre)), centred.T @ outcome)
    return level + (at - centre) @ slopes


def test_one_solve_gives_every_held_out_estimate():
    z, treatment, outcome, _ = log()
    features, aside = z[:, 0], torch.arange(90) >= 60
    estimates = held_out_estimates(features, torch.tensor(0.7).double(), treatment, outcome + 1, aside)
    for arm in range(2):
        donors, targets = (treatment == arm) & ~aside, (treatment == arm) & aside
        expected = ridge(features[donors].numpy(), outcome[donors].numpy() + 1, 0.7, features[targets].numpy())
        np.testing.assert_allclose(estimates[targets], expected, atol=1e-5)


def test_a_folds_weights_give_the_doubly_robust_estimate():
    z, treatment, outcome, logs = log()
    with seeded(0):
        kernel = DeepKernel(FeatureNetwork(3, 2, 4), Matern())
    inside, policy = torch.arange(90) < 30, z[:, 0, :2].softmax(1)
    points = Points.of(z, logs)
    fold = _Fold(kernel, points, inside, kernel.feature_map(points, max_rank=10).landmarks, gamma=0.1)
    features, gamma = fold.features.numpy(), float(fold.layer.gamma)
    donors = [(treatment == arm) & ~inside for arm in range(2)]
    fitted = np.stack([ridge(features[rows], outcome[rows].numpy(), gamma, features) for rows in donors], 1)
    first = fold.layer.solve_features(fold.features, treatment, policy).weights.numpy()
    scores = (policy.numpy() * fitted).sum(1) + first * (outcome.numpy() - fitted[range(90), treatment])
    assert float(fold.weights(treatment, policy) @ outcome) == pytest.approx(scores[inside].sum())


def test_each_network_is_blind_to_its_own_folds_outcomes(monkeypatch):
    z, treatment, _, logs = log()
    seen = []
    monkeypatch.setattr(deep_training, "train_kernel", lambda *given: seen.append(given[3].long().tolist()))
    rule = DeepKernelClass().fit(z, treatment, torch.arange(90.0), logs, seed=0)
    applied = [fold.inside.nonzero()[:, 0].tolist() for fold in rule.folds]
    assert sorted(row for rows in applied for row in rows) == list(range(90))
    assert all(sorted(trained + own) == list(range(90)) for trained, own in zip(seen, applied, strict=True))


def test_training_finds_the_one_dimension_that_matters_from_nearly_collapsed_features():
    z, treatment, noise, logs = log(n=400, p=6)
    z = z[:, :1]
    with seeded(0):
        network = nn.Linear(6, 2, bias=False)
        network.weight.data *= 0.05
        points = Points(z, logs[:, :1], z[:, 0, :0])
        outcome = (1.5 * z[:, 0, 4]).cos() + 0.1 * noise
        train_kernel(DeepKernel(network, Matern()), points, treatment, outcome, DeepSchedule(60, 384, 0.05, 1.0, 96))
    sizes = network.weight.norm(dim=0)
    assert sizes[4] > 0.3
    assert sizes[4] > 5 * sizes[[0, 1, 2, 3, 5]].max()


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
        DeepKernelClass(learning_rate=1e4).fit(*log(), seed=0)


def test_small_arms_work_down_to_two_rows():
    z, treatment, outcome, logs = log()
    settings, policy = DeepKernelClass(steps=4, batch_size=16), torch.full((90, 3), 1 / 3)
    treatment[0] = 2
    with pytest.raises(DataError, match="only one row"):
        settings.fit(z, treatment, outcome, logs, seed=0)
    treatment[1] = 2
    assert float(settings.fit(z, treatment, outcome, logs, seed=0)(policy)[:2].sum()) == pytest.approx(30)
