import pytest
import torch
from torch import nn

from torchbal import DataError
from torchbal._internal.seeding import seeded
from torchbal.balance import LinearCritic, LipschitzCritic, NeuralBalanceLayer


@pytest.fixture(scope="module")
def problem():
    with seeded(0):
        z = torch.randn(120, 4, 2, dtype=torch.float64) + torch.randn(120, 1, 2)
        return z, (z.mean((1, 2)) + torch.randn(120) > 0).long(), torch.full((120, 2), 0.5)


class Direction(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.ones(2))

    def forward(self, z):
        return z @ self.weight / self.weight.norm()


def test_a_module_of_linear_functions_gives_the_linear_critics_weights(problem):
    state, module = torch.get_rng_state(), Direction()
    ours, theirs = (NeuralBalanceLayer(each, 5.0, tolerance=1e-5)(*problem) for each in (module, LinearCritic()))
    torch.testing.assert_close(ours, theirs, atol=0.01, rtol=0)
    assert torch.equal(module.weight, torch.ones(2))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("depth", [1, 3])
def test_the_lipschitz_critic_keeps_its_bound_for_any_parameters(depth):
    with seeded(0):
        critic, points = LipschitzCritic(3, depth=depth, slope=2.0).double(), torch.randn(200, 3).double()
        for each in critic.parameters():
            each.data = 20 * torch.randn_like(each) * (1 if each.ndim == 2 else 0.01)
    values = critic(points).detach()
    slopes = (values[:, None] - values).abs() / torch.cdist(points, points).fill_diagonal_(1)
    assert 0.05 < slopes.max() <= 2 + 1e-6
    assert critic(torch.zeros(1, 3).double()).abs() < 1e-12


def test_the_lipschitz_critic_balances_a_kink_that_linear_functions_leave(problem):
    z, _, policy = problem
    kink = z[..., 0].abs().mean(1)
    treatment = (kink + (torch.arange(120) % 5 - 2) > kink.mean()).long()

    def gap(critic):
        weights = NeuralBalanceLayer(critic, constraint="arm_sums")(z, treatment, policy)
        return abs(float((weights * (2 * treatment - 1)) @ kink))

    assert gap(LipschitzCritic) < gap(LinearCritic()) / 5


def test_gradients_reach_the_draws(problem):
    z = problem[0].clone().requires_grad_()
    NeuralBalanceLayer(LipschitzCritic(2))(z, *problem[1:]).square().sum().backward()
    assert z.grad.isfinite().all()
    assert z.grad.any()


@pytest.mark.parametrize(
    ("critic", "message"),
    [
        (nn.Linear(3, 1), "map points"),
        (nn.Linear(2, 2), "one value each"),
        (nn.Tanh(), "no parameters"),
        (str, "Module"),
    ],
)
def test_a_bad_critic_is_blamed(problem, critic, message):
    with pytest.raises(DataError, match=message):
        NeuralBalanceLayer(critic)(*problem)
