import pytest
import torch

from torchbal import DataError, KernelBalanceLayer
from torchbal.balance import ArmSums


def problem():
    generator = torch.Generator().manual_seed(0)
    features, target = (torch.randn(n, 3, generator=generator, dtype=torch.float64) for n in (12, 2))
    return features, torch.arange(12) % 2, torch.full((12, 2), 0.5, dtype=torch.float64), target


@pytest.mark.parametrize("solver", ["lowrank", "dense"])
def test_a_target_gives_each_arms_ridge_solution(solver):
    features, treatment, policy, target = problem()
    solution, bias = KernelBalanceLayer(gamma=0.3, solver=solver).solve_features(features, treatment, policy, target), 0
    for arm in (0, 1):
        own = features[treatment == arm]
        weights = torch.linalg.solve(own @ own.T + 0.3 * torch.eye(6, dtype=torch.float64), 12 * own @ target[arm])
        torch.testing.assert_close(solution.weights[treatment == arm], weights)
        bias += (weights @ own / 12 - target[arm]).square().sum()
    torch.testing.assert_close(solution.bias, bias)


def test_targets_broadcast_and_are_differentiable():
    features, treatment, policy, target = problem()
    layer, targets = KernelBalanceLayer(constraint="arm_sums"), torch.stack([policy.T @ features / 12, target])
    weights = layer.solve_features(features, treatment, policy, targets).weights
    torch.testing.assert_close(weights[0], layer.solve_features(features, treatment, policy).weights)
    inputs = features.requires_grad_(), targets.requires_grad_()
    assert torch.autograd.gradcheck(lambda f, t: layer.solve_features(f, treatment, policy, t).weights, inputs)
    with pytest.raises(DataError, match="each of the 2 treatments"):
        layer.solve_features(features, treatment, policy, target[:1])


def test_a_batch_that_lacks_an_arm_is_refused_or_serves_the_others():
    features, _, policy, target = problem()
    treatment = torch.zeros(12, dtype=torch.long)
    with pytest.raises(DataError, match="skip_absent"):
        KernelBalanceLayer(constraint="arm_sums").solve_features(features, treatment, policy, target)
    solution = KernelBalanceLayer(constraint=ArmSums(skip_absent=True)).solve_features(
        features, treatment, policy, target
    )
    assert float(solution.weights.sum()) == pytest.approx(6)
    assert solution.bias >= target[1].square().sum()
