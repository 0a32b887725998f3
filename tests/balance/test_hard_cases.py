import sys

import numpy as np
import pytest
import torch

from scripts.benchmarks._standin import stand_in
from tests.balance.reference import algorithm_1, draw_problem, simplex
from tests.balance.support import SOLVERS, assert_same_weights
from torchbal.balance import RBF, Box, KernelBalanceLayer, Linear, LinearEquality, LinearInequality, Matern
from torchbal.errors import DataError, SolverError


def replaced(values, index, value):
    values = values.clone()
    values[index] = value
    return values


HARD = {
    "duplicate rows": lambda z, t: (z[torch.arange(40) % 5], t),
    "identical draws in a row": lambda z, t: (z[:, :1].expand_as(z), t),
    "one point": lambda z, t: (torch.zeros_like(z), t),
    "an arm with one row": lambda z, t: (z, replaced(0 * t, 3, 1)),
    "an empty arm": lambda z, t: (z, 0 * t),
    "far from the origin": lambda z, t: (z + 1e9, t),
    "a distant row": lambda z, t: (replaced(z, 7, z[7] + 1e8), t),
    "a distant draw": lambda z, t: (replaced(z, (7, 5), 1e12), t),
    "two distant clusters": lambda z, t: (z + 1e6 * (torch.arange(40) % 2)[:, None, None], t),
}


@pytest.mark.filterwarnings("error::torchbal.errors.TorchbalWarning")
@pytest.mark.parametrize("case", HARD)
@pytest.mark.parametrize("dimensions", [1, 2, 10])
@pytest.mark.parametrize("solver", SOLVERS)
def test_hard_cases_are_solved(solver, dimensions, case):
    z, treatment, policy, _ = draw_problem(40, 15 if dimensions == 1 else 6, dimensions)
    z, treatment = HARD[case](z, treatment)
    for constraint, plain in ((None, {}), ("simplex", simplex(40))):
        draws = z.clone().requires_grad_()
        weights = KernelBalanceLayer(RBF(), 0.001, constraint, solver)(draws, treatment, policy)
        assert_same_weights(weights.detach(), algorithm_1(z, treatment, policy, gamma=0.001, **plain))
        assert torch.autograd.grad(weights.square().sum(), draws)[0].isfinite().all()


@pytest.mark.parametrize("solver", SOLVERS)
def test_degenerate_problems_are_solved(solver):
    z, treatment, policy, log_weights = draw_problem(12)
    ones = torch.ones(12, dtype=torch.float64)
    for one_point in (["simplex", Box(upper=1)], ["simplex", Box(lower=1)], Box(1, 1)):
        assert_same_weights(KernelBalanceLayer(constraint=one_point, solver=solver)(z, treatment, policy), ones)
    layer = KernelBalanceLayer(constraint="simplex", solver=solver)
    assert_same_weights(layer(z[:1], treatment[:1], policy[:1]), ones[:1])
    assert_same_weights(KernelBalanceLayer(Linear(), solver=solver)(0 * z, treatment, policy), 0 * ones)
    masked = replaced(log_weights, np.s_[:, 2:], -torch.inf) + 1e4
    assert_same_weights(layer(z, treatment, policy, masked), layer(z[:, :2], treatment, policy, log_weights[:, :2]))
    always = torch.eye(2, dtype=torch.float64)[0].expand(12, 2)
    weights = KernelBalanceLayer(constraint=["simplex", "arm_sums"], solver=solver)(z, treatment, always)
    assert_same_weights(weights[treatment == 1], 0 * ones[treatment == 1])
    assert weights.sum().item() == pytest.approx(12)


@pytest.mark.parametrize(
    "constraint",
    [
        Box(2, 1),
        ["simplex", Box(upper=0.9)],
        ["simplex", Box(lower=1.000001)],
        LinearEquality(np.ones((2, 30)), [1, 2]),
        LinearInequality([np.ones(30), -np.ones(30)], [1, -1.001]),
        ["simplex", LinearInequality(-np.eye(2, 30), [-20, -20])],
    ],
)
@pytest.mark.parametrize("solver", SOLVERS)
def test_infeasible_constraints_are_an_error(solver, constraint, capsys):
    with pytest.raises(SolverError, match="infeasible"):
        KernelBalanceLayer(constraint=constraint, solver=solver)(*draw_problem())
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_infeasible_member_fails_the_batch(solver):
    constraint = ["simplex", LinearInequality(-np.eye(2, 30), [[-1, -1], [-20, -20], [0, 0]])]
    with pytest.raises(SolverError, match="1 of 3 problems"):
        KernelBalanceLayer(constraint=constraint, solver=solver)(*draw_problem())


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_problem_that_float64_cannot_resolve_is_an_error(solver):
    z, treatment, policy, _ = draw_problem()
    with pytest.raises(SolverError, match="centre and scale"):
        KernelBalanceLayer(Linear(), solver=solver)(z + 1e8, treatment, policy)


@pytest.mark.parametrize("solver", ["dense", "qpth"])
def test_a_dense_problem_beyond_memory_is_refused(solver):
    with pytest.raises(SolverError, match=r"1,000,000 rows needs about .* GB .* solver='lowrank'"):
        KernelBalanceLayer(solver=solver)(*draw_problem(1_000_000, 1))


def test_tight_bounds_on_many_rows_without_overlap():
    z, _, policy, _ = draw_problem(10_000, 1)
    treatment = (z[:, 0, 0] > 0).long()
    weights = KernelBalanceLayer(gamma=0.001, constraint=["arm_sums", Box(0, 20)])(z, treatment, policy)
    assert (weights.min(), weights.max()) == (0, 20)
    assert weights[treatment == 1].sum().item() == pytest.approx(policy[:, 1].sum().item())


def test_missing_qpth_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "qpth.solvers.pdipm", None)
    with pytest.raises(ImportError, match="pip install --no-deps qpth"):
        KernelBalanceLayer(solver="qpth")(*draw_problem())


@pytest.mark.parametrize(
    ("position", "spoil", "message"),
    [
        (0, lambda z: replaced(z, (4, 1), torch.nan), r"z\[4, 1, 0\] is NaN"),
        (0, lambda z: replaced(z, (4, 1), -torch.inf), "NaN or infinite"),
        (0, lambda z: z[:, 0], r"\(..., n, B, p\)"),
        (0, lambda z: z[:0], "empty"),
        (0, lambda z: z.long(), "floats"),
        (0, lambda z: z.numpy(), "must be a tensor"),
        (1, lambda t: replaced(t, 2, 2), r"treatment\[2\] is 2"),
        (1, lambda t: replaced(t, 2, -1), "0 to 1"),
        (1, lambda t: replaced(t.double(), 2, 0.5), "is 0.5"),
        (1, lambda t: replaced(t.double(), 2, torch.nan), "is nan"),
        (1, lambda t: t[1:], "There are 30 rows"),
        (2, lambda p: replaced(p, 9, torch.nan), r"policy\[9, 0\]"),
        (2, lambda p: p[:, 0], "one_hot"),
        (3, lambda w: replaced(w, (6, 0), torch.nan), r"log_weights\[6\]"),
        (3, lambda w: replaced(w, 6, -torch.inf), "finite log weight"),
        (3, lambda w: w[:, 1:], "for each draw"),
    ],
)
def test_bad_input_is_named(position, spoil, message):
    inputs = list(draw_problem())
    inputs[position] = spoil(inputs[position])
    with pytest.raises(DataError, match=message):
        KernelBalanceLayer()(*inputs)


@pytest.mark.parametrize(("position", "name"), [(1, "treatment"), (2, "policy"), (3, "log_weights")])
def test_an_input_that_lies_on_another_device_is_named(position, name):
    inputs = list(draw_problem())
    with stand_in() as gpu:
        inputs[position] = inputs[position].to(gpu.device)
        with pytest.raises(DataError, match=f"{name}.* is on cuda:0"):
            KernelBalanceLayer()(*inputs)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (lambda: {"gamma": 0}, "positive"),
        (lambda: {"gamma": float("nan")}, "positive"),
        (lambda: {"gamma": "auto"}, "a number"),
        (lambda: {"gamma": np.ones(7)}, "there are 30 rows"),
        (lambda: {"gamma": np.ones((30, 30))}, "positive definite"),
        (lambda: {"gamma": np.tri(30).T}, "symmetric"),
        (lambda: {"gamma": np.eye(30), "solver": "lowrank"}, "value per row"),
        (lambda: {"gamma": np.ones((3, 1, 1))}, "do not broadcast"),
        (lambda: {"solver": "fast"}, "Unknown solver"),
        (lambda: {"constraint": "simplx"}, "Unknown constraint"),
        (lambda: {"constraint": Box(np.zeros(7))}, "lower bound"),
        (lambda: {"constraint": Box(upper=np.nan)}, "no NaN"),
        (lambda: {"constraint": LinearEquality(np.ones(30), 1)}, "needs a matrix"),
        (lambda: {"constraint": LinearInequality(np.ones((1, 30)), [np.nan])}, "NaN"),
        (lambda: {"max_rank": 0}, "max_rank"),
        (lambda: {"tolerance": -1}, "tolerance"),
        (lambda: {"kernel": RBF}, "instance"),
        (lambda: {"kernel": RBF([1, 2, 3])}, "3 length scales"),
        (lambda: {"kernel": RBF(-1)}, "positive"),
        (lambda: {"kernel": Matern(nu=2)}, "nu must be"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(DataError, match=message):
        KernelBalanceLayer(**settings())(*draw_problem(batch=(2,)))


def test_arm_sums_need_rows_in_each_arm_that_the_policy_uses():
    z, treatment, policy, _ = draw_problem()
    with pytest.raises(DataError, match="treatment 1, which no row received"):
        KernelBalanceLayer(constraint="arm_sums")(z, 0 * treatment, policy)
