import warnings

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from torchbal import DataError, KernelBalanceLayer, NeuralBalanceLayer, SolverError, TorchbalWarning
from torchbal.balance import Critic, Linear, LinearCritic, MLPCritic

pytestmark = pytest.mark.filterwarnings("error::torchbal.errors.TorchbalWarning")


def problem(n=120, p=2, arms=2, draws=4, seed=0):
    generator = torch.Generator().manual_seed(seed)
    centre = torch.randn(n, 1, p, generator=generator, dtype=torch.float64)
    z = centre + 0.4 * torch.randn(n, draws, p, generator=generator, dtype=torch.float64)
    logits = centre[:, 0, :1] * torch.linspace(-0.7, 0.7, arms)
    treatment = torch.multinomial(logits.softmax(1), 1, generator=generator)[:, 0]
    return z, treatment, (-logits).softmax(1), torch.randn(n, draws, generator=generator, dtype=torch.float64)


@pytest.mark.parametrize(("p", "arms"), [(1, 2), (3, 3)])
@pytest.mark.parametrize("solver", ["auto", "qpth"])
def test_a_linear_critic_gives_the_linear_kernels_closed_form(p, arms, solver):
    if solver == "qpth":
        pytest.importorskip("qpth")
    z, treatment, policy, log_weights = problem(300, p, arms)
    means = (log_weights.softmax(1)[..., None] * z).sum(1).numpy()
    expected = np.empty(300)
    for arm in range(arms):
        rows = treatment.numpy() == arm
        own = means[rows]
        expected[rows] = own @ np.linalg.solve(own.T @ own + 0.2 * np.eye(p), means.T @ policy[:, arm].numpy())
    weights = NeuralBalanceLayer(LinearCritic(), solver=solver)(z, treatment, policy, log_weights)
    np.testing.assert_allclose(weights, expected, atol=1e-3)


def test_arm_sums_and_the_objective_match_the_kernel_layer():
    inputs = problem(p=3)
    ours = NeuralBalanceLayer(LinearCritic(), 5.0, "arm_sums").solve(*inputs)
    exact = KernelBalanceLayer(Linear(), 5.0, "arm_sums").solve(*inputs)
    torch.testing.assert_close(ours.weights, exact.weights, atol=1e-3, rtol=0)
    torch.testing.assert_close(ours.objective, exact.objective, atol=0, rtol=1e-5)
    assert ours.converged


def worst_on_a_grid(z, treatment, policy, log_weights, weights, gamma):
    """The objective against every tanh unit of one input, on a fine grid."""
    slopes, biases = torch.cartesian_prod(torch.linspace(0, 2, 41), torch.linspace(-8, 8, 321)).double().T
    means = ((z * slopes + biases).tanh() * log_weights.softmax(1)[..., None]).sum(1)
    excess = torch.nn.functional.one_hot(treatment) * weights[:, None] - policy
    return ((excess.T @ means).square().amax(1).sum() + gamma * weights.square().sum()) / len(z) ** 2


def test_the_reported_objective_is_the_worst_case_over_the_class():
    inputs = problem(p=1)
    solution = NeuralBalanceLayer(tolerance=1e-3).solve(*inputs)
    assert worst_on_a_grid(*inputs, solution.weights, 0.2) == pytest.approx(float(solution.objective), rel=5e-3)
    linear = KernelBalanceLayer(Linear(), constraint="arm_sums")(*inputs)
    assert worst_on_a_grid(*inputs, linear, 0.2) > 2 * solution.objective


class Waves(Critic):
    """Three fixed functions, so that the problem is a small one for a general solver."""

    def sample(self, count, dimensions, generator):
        return torch.randint(1, 4, (count, 1), generator=generator).float()

    def project(self, parameters, dimensions):
        return parameters.round().clamp(1, 3)

    def __call__(self, parameters, points):
        return (parameters * points[:, 0]).sin()


def test_a_finite_class_matches_a_general_solver():
    z, treatment, policy, _ = problem(n=20, p=1)
    means, arms = (z * torch.arange(1, 4)).sin().mean(1).numpy(), np.eye(2)[treatment]

    def slack(x):
        imbalance = means.T @ (arms * x[:20, None] - policy.numpy())
        return np.concatenate([x[20:] - imbalance, x[20:] + imbalance]).ravel()

    def objective(x):
        return 0.2 * x[:20] @ x[:20] + x[20:] @ x[20:]

    expected = minimize(objective, np.ones(22), constraints={"type": "ineq", "fun": slack}, tol=1e-12).x[:20]
    np.testing.assert_allclose(NeuralBalanceLayer(Waves(), tolerance=1e-8)(z, treatment, policy), expected, atol=1e-4)


def test_gradients_match_finite_differences_where_the_critics_cannot_move():
    z, treatment, policy, log_weights = problem(n=8, p=1, draws=2)
    layer = NeuralBalanceLayer(Waves(), constraint="arm_sums", steps=1)
    inputs = [value.requires_grad_() for value in (z, policy, log_weights)]
    assert torch.autograd.gradcheck(lambda a, b, c: layer(a, treatment, b, c), inputs, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("depth", [1, 2, 3])
def test_networks_keep_their_bounds(depth):
    critic, generator = MLPCritic(slope=1.5, depth=depth), torch.Generator().manual_seed(0)
    parameters = critic.project(50 * critic.sample(40, 3, generator), 3).double()
    first, second = torch.randn(2, 500, 3, generator=generator, dtype=torch.float64)
    change = (critic(parameters, first) - critic(parameters, first + 0.01 * second)).abs() / (0.01 * second.norm(dim=1))
    assert 0.1 < change.max() <= 1.5**depth * (1 + 1e-6)


def test_it_warns_until_more_rounds_close_the_gap():
    inputs = problem(p=3)
    with pytest.warns(TorchbalWarning, match="not converged"):
        early = NeuralBalanceLayer(MLPCritic(depth=2), max_rounds=1).solve(*inputs)
    late = NeuralBalanceLayer(MLPCritic(depth=2)).solve(*inputs)
    assert (bool(early.converged), bool(late.converged)) == (False, True)
    assert early.gap > 0.05 >= late.gap
    assert early.objective * (1 - early.gap) <= late.objective < early.objective


def test_batches_broadcast_and_only_the_seed_is_random():
    z, treatment, policy, _ = problem()
    state, layer = torch.get_rng_state(), NeuralBalanceLayer(seed=3)
    both = layer.solve(z.float(), treatment, torch.stack([policy, policy.flip(1)]))
    assert (both.weights.dtype, both.gap.shape) == (torch.float32, (2,))
    with torch.inference_mode():
        torch.testing.assert_close(both.weights[1], layer(z.float(), treatment, policy.flip(1)))
    assert torch.equal(state, torch.get_rng_state())


def test_an_unused_arm_and_constant_draws_are_solved():
    z, treatment, policy, _ = problem()
    always = torch.tensor([1.0, 0.0]).expand_as(policy)
    with warnings.catch_warnings(action="error"):
        weights = NeuralBalanceLayer(constraint="arm_sums")(torch.ones_like(z), treatment, always)
    torch.testing.assert_close(weights, (treatment == 0).double() * len(z) / (treatment == 0).sum())


@pytest.mark.parametrize(
    "settings",
    [{"gamma": 0}, {"critic": "mlp"}, {"constraint": "simplex"}, {"solver": "dense"}, {"max_rounds": 0}, {"seed": -1}],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(DataError, match=next(iter(settings))):
        NeuralBalanceLayer(**settings)


def test_bad_inputs_are_refused():
    z, treatment, policy, _ = problem()
    with pytest.raises(DataError, match="no row received"):
        NeuralBalanceLayer(constraint="arm_sums")(z, torch.zeros_like(treatment), policy)
    with pytest.raises(DataError, match="NaN"):
        NeuralBalanceLayer()(z * torch.nan, treatment, policy)
    with pytest.raises(SolverError, match=r"[Ss]tandardize"):
        NeuralBalanceLayer(LinearCritic())(z * 1e200, treatment, policy)
