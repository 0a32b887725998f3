import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

from scripts.benchmarks._standin import stand_in
from tests.balance.reference import minimize
from tests.balance.support import assert_same_weights, needs_qpth
from torchbal.balance.solvers import newton
from torchbal.balance.solvers import solve as solvers
from torchbal.balance.solvers.constraints import Bounds, FeasibleSet, LinearConstraint
from torchbal.balance.solvers.objectives import DenseObjective
from torchbal.balance.solvers.program import KKTResiduals
from torchbal.balance.solvers.solve import solve_qp
from torchbal.errors import SolverError

backends = pytest.mark.parametrize("use_qpth", [False, pytest.param(True, marks=needs_qpth)])


def random_program(n, rows, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n, 3))
    return root @ root.T + 0.001 * np.eye(n), rng.normal(size=n), rng.normal(size=(rows, n)), rng.uniform(0.1, 1, rows)


def double(values):
    return torch.tensor(values, dtype=torch.float64)


@backends
@pytest.mark.parametrize("seed", range(6))
def test_general_programs_equal_quadprog_even_with_repeated_rows(use_qpth, seed):
    hessian, linear, matrix, limits = random_program(15, 40, seed)
    rows = LinearConstraint(double(matrix), double(limits), inequality=True)
    found = solve_qp(double(hessian), double(linear), [rows, rows], use_qpth=use_qpth)
    assert_same_weights(found.x, double(minimize(hessian, linear, inequalities=[(matrix, limits)])))


@backends
def test_gradients_of_inputs_that_a_batch_shares(use_qpth):
    hessian, linear, matrix, limits = map(double, random_program(3, 5, 0))

    def solution(hessian, matrix, limits):
        batch = torch.stack([linear, -9 * linear, 9 * linear])
        return solve_qp(hessian, batch, [LinearConstraint(matrix, limits, inequality=True)], use_qpth=use_qpth).x

    assert gradcheck(solution, [value.requires_grad_() for value in (hessian, matrix, limits)])


@pytest.mark.parametrize(("device", "default"), [("cpu", "cuda"), ("cuda", "cpu")])
def test_interior_point_finds_the_active_set_when_newton_gives_up(monkeypatch, device, default):
    monkeypatch.setattr(newton, "_MAX_STEPS", 1)
    hessian, linear, matrix, limits = random_program(15, 10, 0)
    with stand_in():
        low, high, rows, most = (double(each).to(device) for each in (-1, 1, matrix, limits))
        objective = [torch.from_numpy(each).to(device) for each in (hessian, linear)]
        with torch.device(default):
            found = solve_qp(*objective, [Bounds(low, high), LinearConstraint(rows, most, inequality=True)])
        assert found.x.device.type == device
    inequalities = [(matrix, limits), (np.eye(15), np.ones(15)), (-np.eye(15), np.ones(15))]
    assert found.iterations > 2
    assert_same_weights(found.x, double(minimize(hessian, linear, inequalities=inequalities)))


@needs_qpth
def test_qpth_itself_finds_the_solution(monkeypatch):
    points, qpth_point = [], solvers.qpth_point
    monkeypatch.setattr(solvers, "qpth_point", lambda program: points.append(qpth_point(program)) or points[0])
    hessian, linear, matrix, limits = map(double, random_program(15, 10, 0))
    constraints = [
        Bounds(double(-1), double(1)),
        LinearConstraint(matrix[:2], limits[:2]),
        LinearConstraint(matrix[2:], limits[2:], True),
    ]
    found = solve_qp(hessian, linear, constraints, use_qpth=True)
    assert found.iterations == 1
    assert_same_weights(points[0].x[0], found.x)


@pytest.mark.parametrize(
    ("x", "multiplier", "optimal"),
    [
        ([0, 1, 3], 1, True),
        ([0, 1, 3 + 1e-7], 1, False),  # not stationary
        ([-1, 1, 3], 1, False),  # below a bound
        ([0, 1, 0], 1, False),  # held at a bound that does not push
        ([0, 2, 3], 0, False),  # beyond the inequality
        ([0, 0.5, 3], 1.5, False),  # a multiplier on a slack inequality
        ([0, 1, np.nan], 1, False),
    ],
)
def test_the_check_accepts_only_the_solution(x, multiplier, optimal):
    """The point nearest to (−1, 2, 3) with x ≥ 0 and x₂ ≤ 1."""
    objective = DenseObjective.whole(torch.eye(3).double()[None], double([[-1, 2, 3]]))
    constraints = [
        Bounds(double(0), double(np.inf)),
        LinearConstraint(double([[0, 1, 0]]), double([1]), inequality=True),
    ]
    program = FeasibleSet.of(constraints, (), 3, objective.linear).program(objective)
    assert (KKTResiduals(program, double([x]), double([[multiplier]])).worst().item() <= 1) == optimal


@backends
def test_an_indefinite_program_is_an_error(use_qpth):
    with pytest.raises(SolverError, match="could not"):
        solve_qp(double([[1, 2], [2, 1]]), double([1, 0]), use_qpth=use_qpth)
