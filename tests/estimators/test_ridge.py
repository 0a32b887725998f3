from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from torchbal import RBF
from torchbal.balance.sums import PolicyMoments
from torchbal.balance.value.pilot import relevance
from torchbal.balance.value.records import SettingsGrid
from torchbal.balance.value.steps import RidgeFit, arm_moments, balancing_weights, bias_terms, held_out_residuals
from torchbal.estimators import KernelClass
from torchbal.estimators.saved.tunings import saved_tuning
from torchbal.estimators.weighting.embedded import Embedded, fitted_total
from torchbal.latent.rows import Sampling

PLAIN = saved_tuning(likelihood_power=1).kernel


def problem(seed, n=40, arms=2, size=5):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(n, size))
    parts = features, np.arange(n) % arms, features[:, 0] + np.sin(features[:, 2]) + rng.normal(size=n)
    rows = Embedded(*map(torch.tensor, (*parts, rng.uniform(0.5, 2, n), np.ones(n))))
    return rows, torch.tensor(rng.dirichlet(np.ones(arms), n))


def regress(rows, arms, grid):
    return RidgeFit(arm_moments(rows, arms, grid), grid, PLAIN)


def weights_of(ridge, rows, target):
    return balancing_weights(ridge, target)(rows.features, rows.treatment, rows.precision)


def plain_weights(gram, treatment, policy, gammas):
    """The paper's QP, with each arm's weights held to the policy's total, from its KKT system."""
    arms = np.eye(policy.shape[1])[treatment]
    quadratic = gram * (treatment[:, None] == treatment) + np.diag(gammas)
    system = np.block([[quadratic, arms], [arms.T, np.zeros((policy.shape[1],) * 2)]])
    return np.linalg.solve(system, np.r_[((gram @ policy) * arms).sum(1), policy.sum(0)])[: len(treatment)]


@given(st.integers(0, 1000), st.integers(2, 4), st.floats(0.001, 5))
def test_weights_solve_the_constrained_qp(seed, arms, gamma):
    rows, policy = problem(seed, arms=arms)
    ridge, target = (
        regress(rows, arms, SettingsGrid(2, [3], [0.3], [gamma])),
        PolicyMoments.of(rows.features, policy),
    )
    scaled = rows.features.numpy() * np.sqrt([0.3, 0.3, 1, 1, 1])
    expected = plain_weights(scaled @ scaled.T, rows.treatment.numpy(), policy.numpy(), gamma / rows.precision.numpy())
    np.testing.assert_allclose(weights_of(ridge, rows, target), expected, atol=1e-7)
    assert fitted_total(ridge, target).item() == pytest.approx(expected @ rows.outcome.numpy())


def test_the_kernel_class_matches_the_dense_qp_on_draws():
    rng = np.random.default_rng(0)
    z, logs = rng.normal(size=(60, 1, 1)) + 0.5 * rng.normal(size=(60, 8, 1)), rng.normal(size=(60, 8))
    treatment, policy = np.arange(60) % 3, rng.dirichlet(np.ones(3), 60)
    mass = np.exp(logs) / np.exp(logs).sum(1, keepdims=True)
    kernel = np.exp(-cdist(z.reshape(-1, 1), z.reshape(-1, 1), "sqeuclidean") / 2).reshape(60, 8, 60, 8)
    expected = plain_weights(np.einsum("ib,ibjc,jc->ij", mass, kernel, mass), treatment, policy, np.full(60, 0.2))
    settings = KernelClass(kernel=RBF(1.0), gamma=0.2, linear=False, unequal_noise=False)
    rule = settings.fit(*map(torch.tensor, (z, treatment, rng.normal(size=60), logs)), seed=0)
    np.testing.assert_allclose(rule(torch.tensor(policy)), expected, atol=1e-3)


def test_relevance_finds_slopes_and_curves():
    rng = np.random.default_rng(0)
    means = torch.tensor(rng.normal(size=(4000, 4)))
    outcome = 2 * means[:, 0] + 0.5 * means[:, 2] ** 2 + 0.3 * torch.tensor(rng.normal(size=4000))
    rows = Embedded.of(means, torch.arange(4000) % 2, outcome, Sampling(), 1.0)
    # The mean squared slopes are 4, 0, 1 and 0.
    np.testing.assert_allclose(relevance(rows, 2, PLAIN), [0.8, 0, 0.2, 0], atol=0.02)


def test_residuals_are_those_of_leaving_the_row_out():
    rows, _ = problem(0)
    grid = SettingsGrid(2, [3], [1.0], [0.5])
    residuals = held_out_residuals(regress(rows, 2, grid), rows)
    for i in (0, 13, 39):
        others = rows.take(torch.arange(40) != i)
        prediction = rows.fitted(regress(others, 2, grid))[i, rows.treatment[i]]
        assert residuals[i].item() == pytest.approx((rows.outcome[i] - prediction).item())


@pytest.mark.parametrize("clusters", [torch.arange(60) // 5, (torch.arange(60) ** 2 // 1000) * 7 - 3])
def test_clustered_residuals_are_those_of_leaving_the_cluster_out(clusters):
    rows = replace(problem(0, n=60)[0], clusters=clusters)
    grid = SettingsGrid(2, [3], [1.0], [0.5])
    residuals = held_out_residuals(regress(rows, 2, grid), rows)
    for cluster in clusters.unique():
        own, others = rows.take(clusters == cluster), rows.take(clusters != cluster)
        predictions = own.fitted(regress(others, 2, grid)).gather(1, own.treatment[:, None])[:, 0]
        np.testing.assert_allclose(residuals[clusters == cluster], own.outcome - predictions, atol=1e-4)


def test_settings_are_averaged_by_the_gaussian_process_likelihood():
    rows, _ = problem(1, arms=1)
    gammas = [0.1, 3.0, 100.0]
    ridge = regress(rows, 1, SettingsGrid(1, [2, 2], [1.0], gammas))
    features, outcome, precision = (part.numpy() for part in (rows.features, rows.outcome, rows.precision))
    evidence = []
    for columns in ([0, 1, 2], [0, 3, 4]):
        for gamma in gammas:
            # A constant of huge variance is as good as unpenalized.
            covariance = features[:, columns] @ features[:, columns].T / gamma + np.diag(1 / precision) + 1e6
            squares = outcome @ np.linalg.solve(covariance, outcome) + 0.01 * outcome.var()
            evidence.append(-0.5 * (40 * np.log(squares) + np.linalg.slogdet(covariance)[1]))
    np.testing.assert_allclose(ridge.shares.flatten(), torch.tensor(evidence).softmax(0), atol=1e-5)


def test_the_expected_bias_is_the_imbalance_under_the_prior():
    rows, policy = problem(3, arms=1)
    policy = policy * rows.features[:, :1].sigmoid()
    ridge, target = (
        regress(rows, 1, SettingsGrid(0, [5], [1.0], [6.0], 1 / 3)),
        PolicyMoments.of(rows.features, policy),
    )
    features, outcome = rows.features.numpy(), rows.outcome.numpy()
    covariance = features @ features.T / 6 + np.diag(1 / rows.precision.numpy()) + 1e6
    noise = (outcome @ np.linalg.solve(covariance, outcome) + 0.01 * outcome.var()) / 40
    imbalance = (weights_of(ridge, rows, target) - policy[:, 0]) @ rows.features
    assert bias_terms(ridge, target).square().sum().item() == pytest.approx(
        noise / 6 * imbalance.square().sum().item(), rel=1e-4
    )


def test_a_jump_without_noise_does_not_make_the_weights_swing():
    rng = np.random.default_rng(0)
    z = torch.tensor(rng.normal(size=1500))
    treatment, outcome = (z + torch.tensor(rng.logistic(size=1500)) > 0).long(), z.sign()
    rule = KernelClass().fit(z[:, None, None], treatment, outcome, z.new_zeros(1500, 1), seed=0)
    weights = rule(torch.tensor([0.0, 1.0]).expand(1500, 2))
    assert (weights * outcome).mean().item() == pytest.approx(outcome.mean().item(), abs=0.04)


def test_moments_add_up_over_chunks_that_lack_an_arm():
    rows, _ = problem(2)
    first, second = (rows.take(rows.treatment == arm) for arm in (0, 1))
    grid = SettingsGrid(1, [3, 1], [1.0], [1.0])
    parts = arm_moments(first, 2, grid) + arm_moments(second, 2, grid)
    torch.testing.assert_close(parts.weighted, arm_moments(rows, 2, grid).weighted)


def test_arms_that_are_weighed_one_at_a_time_get_the_same_weights(monkeypatch):
    rows, policy = problem(0, n=90, arms=3)
    grid, target = SettingsGrid(1, [2, 2], [0.0, 1.0], [0.1, 1.0, 10.0]), PolicyMoments.of(rows.features, policy)
    together = weights_of(regress(rows, 3, grid), rows, target)
    monkeypatch.setattr("torchbal.balance.value.steps._VALUES_AT_ONCE", 1)
    torch.testing.assert_close(weights_of(regress(rows, 3, grid), rows, target), together)
