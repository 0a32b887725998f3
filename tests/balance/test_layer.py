import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from scripts.benchmarks._standin import stand_in
from tests.balance.reference import algorithm_1, draw_problem, gram, quadratic_terms, simplex
from tests.balance.support import SOLVERS, SPACES, assert_same_weights
from torchbal.balance import RBF, Box, FeatureMap, KernelBalanceLayer, LinearEquality, LinearInequality, problem
from torchbal.errors import TorchbalWarning

seeds = st.integers(0, 10_000)
gammas = st.sampled_from([0.001, 0.01, 0.2, 1.0, 5.0])


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("solver", SOLVERS)
@settings(max_examples=10)
@given(st.integers(8, 50), st.integers(1, 14), st.integers(1, 4), st.integers(2, 4), gammas, st.booleans(), seeds)
def test_weights_equal_algorithm_1(solver, space, n, draws, dimensions, arms, gamma, deterministic, seed):
    z, treatment, policy, log_weights = draw_problem(n, draws, dimensions, arms, seed=seed)
    treatment[:arms] = torch.arange(arms)
    if deterministic:
        policy = torch.eye(arms, dtype=torch.float64)[(z[:, 0, 0] < 0).long()] * 0.99 + 0.01 / arms
    constraint, plain = SPACES[space](treatment, policy, np.random.default_rng(seed))
    weights = KernelBalanceLayer(RBF(), gamma, constraint, solver)(z, treatment, policy, log_weights)
    assert_same_weights(weights, algorithm_1(z, treatment, policy, log_weights, gamma=gamma, **plain))


@pytest.mark.parametrize("constraint", [None, "simplex"])
def test_low_rank_route_is_exact_with_many_draws_and_no_overlap(constraint):
    z, _, policy, _ = draw_problem(300, 12)
    treatment = (z.mean((1, 2)) > 0).long()
    solution = KernelBalanceLayer(gamma=0.001, constraint=constraint).solve(z, treatment, policy)
    assert solution.solver == "lowrank"
    assert solution.rank < 40
    expected = algorithm_1(z, treatment, policy, gamma=0.001, **(simplex(300) if constraint else {}))
    assert_same_weights(solution.weights, expected)


@pytest.mark.parametrize("space", ["none", "simplex", "mixed"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_gamma_per_row_and_as_a_matrix(solver, space):
    inputs, rng = draw_problem(), np.random.default_rng(0)
    constraint, plain = SPACES[space](*inputs[1:3], rng)
    matrices = [] if solver == "lowrank" else [np.cov(rng.normal(size=(30, 40))) / 10]
    for gamma in [rng.uniform(0.001, 2, 30), *matrices]:
        weights = KernelBalanceLayer(RBF(), gamma, constraint, solver)(*inputs)
        assert_same_weights(weights, algorithm_1(*inputs, gamma=gamma, **plain))


@pytest.mark.parametrize("solver", SOLVERS)
def test_solution_reports_the_worst_case_objective(solver):
    z, treatment, policy, log_weights = draw_problem(arms=3)
    solution = KernelBalanceLayer(gamma=0.3, constraint="simplex", solver=solver).solve(
        z, treatment, policy, log_weights
    )
    q, w = gram(z, log_weights), solution.weights.numpy()
    g, a = quadratic_terms(q, treatment, policy, 0.3)
    constant = sum(column @ q @ column for column in policy.numpy().T)
    assert solution.constant.item() == pytest.approx(constant / 30**2)
    assert solution.objective.item() == pytest.approx((w @ g @ w - a @ w + constant) / 30**2)
    assert solution.variance.item() == pytest.approx(0.3 * w @ w / 30**2)
    assert solution.solver == ("dense" if solver == "auto" else solver)
    assert (solution.rank < 30) == (solver == "lowrank")
    assert solution.residual <= 1e-11
    assert solution.kkt_violation <= 1
    assert solution.weights.min() >= 0


@pytest.mark.parametrize("group_values", [2**22, 1000])
@pytest.mark.parametrize("solver", SOLVERS)
def test_batches_broadcast(solver, group_values, monkeypatch):
    monkeypatch.setitem(problem._GROUP_VALUES, "cpu", group_values)
    z, treatment, policy, log_weights = draw_problem(20, batch=(3,))
    z[1] *= 0.01  # a far lower rank than the others
    treatment[2] = 0
    gamma = torch.tensor([0.01, 1.0], dtype=torch.float64)
    layer = KernelBalanceLayer(gamma=gamma.view(2, 1, 1, 1), constraint="simplex", solver=solver)
    solution = layer.solve(z, treatment, policy[0], log_weights[0])
    assert solution.objective.shape == solution.residual.shape == (2, 3)
    for i, j in np.ndindex(2, 3):
        expected = algorithm_1(z[j], treatment[j], policy[0], log_weights[0], gamma=gamma[i], **simplex(20))
        assert_same_weights(solution.weights[i, j], expected)


@pytest.mark.parametrize("solver", SOLVERS)
def test_constraints_can_differ_between_members(solver):
    inputs = draw_problem(10)
    upper = np.array([np.full(10, np.inf), np.full(10, 1.05)])
    rows = np.array([[np.ones(10), np.ones(10)], [np.ones(10), np.arange(10)]])  # redundant in the first member
    targets = rows.sum(-1)
    weights = KernelBalanceLayer(constraint=[Box(upper=upper), LinearEquality(rows, targets)], solver=solver)(*inputs)
    assert_same_weights(weights[0], algorithm_1(*inputs, equalities=[(rows[0, :1], [10])]))
    expected = algorithm_1(*inputs, equalities=[(rows[1], targets[1])], inequalities=[(np.eye(10), upper[1])])
    assert_same_weights(weights[1], expected)


@pytest.mark.parametrize("solver", SOLVERS)
def test_float32_in_and_out_with_float64_inside(solver):
    z, treatment, policy, log_weights = draw_problem()
    z, policy, log_weights = z.float().requires_grad_(), policy.float(), log_weights.float()
    solution = KernelBalanceLayer(gamma=0.001, solver=solver).solve(z, treatment.int(), policy, log_weights)
    solution.weights.sum().backward()
    assert solution.weights.dtype == solution.objective.dtype == z.grad.dtype == torch.float32
    expected = algorithm_1(z.detach().double(), treatment, policy.double(), log_weights.double(), gamma=0.001)
    assert_same_weights(solution.weights.double(), expected)


@pytest.mark.parametrize("solver", SOLVERS)
def test_solving_from_features(solver):
    z, treatment, policy, log_weights = draw_problem()
    features = FeatureMap.fit(RBF(), z, tolerance=1e-11, max_rank=100)(z, log_weights)
    solution = KernelBalanceLayer(constraint="simplex", solver=solver).solve_features(features, treatment, policy)
    assert_same_weights(solution.weights, algorithm_1(z, treatment, policy, log_weights, **simplex(30)))


def test_auto_uses_the_exact_matrix_where_features_fall_short():
    inputs = draw_problem(150, 6, dimensions=10)
    solution = KernelBalanceLayer(constraint="simplex").solve(*inputs)
    assert (solution.solver, solution.rank, solution.residual) == ("dense", 150, 0)
    assert_same_weights(solution.weights, algorithm_1(*inputs, **simplex(150)))


def test_a_capped_rank_warns_and_reports_its_residual():
    z, treatment, policy, _ = draw_problem(100, dimensions=3)
    with pytest.warns(TorchbalWarning, match="approximate: 20 features"):
        solution = KernelBalanceLayer(solver="lowrank", max_rank=20).solve(z, treatment, policy)
    features = FeatureMap.fit(RBF(), z, tolerance=1e-11, max_rank=20)(z).numpy()
    assert solution.residual.item() == pytest.approx(max(1 - (features**2).sum(1) / gram(z).diagonal()))


def test_auto_warns_where_the_exact_matrix_is_out_of_reach():
    with pytest.warns(TorchbalWarning, match="Raise max_rank"):
        assert KernelBalanceLayer(max_rank=8).solve(*draw_problem(20_000, 1, 3)).solver == "lowrank"


def test_layer_is_a_well_behaved_module():
    def build(value):
        return KernelBalanceLayer(RBF(value, learn=True), value, ["simplex", Box(upper=3 * value)], learn_gamma=True)

    inputs, layer, other = draw_problem(200), build(0.5), build(2.0)
    state = torch.get_rng_state()
    weights = layer(*inputs)
    assert torch.equal(state, torch.get_rng_state())
    other.load_state_dict(layer.state_dict())
    for twin in (other, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_close(twin(*inputs), weights, atol=0, rtol=0)
    assert_same_weights(other.float()(*inputs), weights)
    assert len(list(layer.parameters())) == 2
    assert "gamma=0.5" in repr(layer)
    assert "lengthscale=0.5" in repr(layer)
    assert not KernelBalanceLayer()(*inputs).requires_grad
    with torch.inference_mode():
        assert_close(layer(*inputs), weights)


def _weights_and_gradient(solver, z, *others):
    z = z.clone().requires_grad_()
    constraint = ["simplex", "arm_sums", Box(upper=2.0), LinearInequality(np.eye(2, z.shape[-3]), [0.5, 0.5])]
    weights = KernelBalanceLayer(RBF(3.0, learn=True), 0.001, constraint, solver)(z, *others)
    weights.square().sum().backward()
    return weights.detach(), z.grad


@pytest.mark.parametrize("dimensions", [1, 2])
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_tensor_is_made_on_the_device_of_the_draws(solver, dimensions):
    inputs = draw_problem(40, 200 if solver == "lowrank" else 20, dimensions, batch=(2,))
    expected = _weights_and_gradient(solver, *inputs)
    with stand_in() as gpu:
        moved = _weights_and_gradient(solver, *(value.to(gpu.device) for value in inputs))
        assert all(value.is_cuda for value in moved)
    assert_close(moved, expected)
    with stand_in() as gpu, gpu.device:
        found = _weights_and_gradient(solver, *inputs)
    assert not gpu.operations["cuda"]
    assert_close(found, expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("solver", SOLVERS)
def test_cuda_agrees_with_the_cpu(solver):
    inputs = draw_problem(40, 20, 2, batch=(2,))
    found = _weights_and_gradient(solver, *(value.cuda() for value in inputs))
    assert all(value.is_cuda for value in found)
    assert_close(found, _weights_and_gradient(solver, *inputs), atol=1e-5, rtol=1e-4, check_device=False)
