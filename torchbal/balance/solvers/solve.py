"""The one way to a solution: find it, check its KKT conditions, and attach its implicit gradient."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbal._internal.status import fixed_shapes, refuse
from torchbal.balance.embeddings import refuse_second_derivatives
from torchbal.balance.inputs import broadcast_batches, check_real, flatten_batch
from torchbal.balance.solvers.constraints import Constraint, FeasibleSet, constraint_batch
from torchbal.balance.solvers.interior import interior_point
from torchbal.balance.solvers.newton import MARGIN, Outcome, cold_start, newton
from torchbal.balance.solvers.objectives import ArmObjective, DenseObjective
from torchbal.balance.solvers.program import NewtonSystem, Point, Program, combine, project, stationarity_unit
from torchbal.balance.solvers.qpth_backend import qpth_point
from torchbal.balance.solvers.systems import ArmSystem
from torchbal.errors import DataError, SolverError

_REMEDY = "Raise gamma, standardize the draws, and check that the kernel is positive semidefinite."


class Verified(NamedTuple):
    """Solutions that meet their KKT conditions."""

    x: Tensor  # (..., n), differentiable
    violation: Tensor  # (...), the largest violation of a condition as a share of its tolerance
    iterations: int  # factorizations, not counting qpth's own


def solve_qp(
    hessian: Tensor, linear: Tensor, constraints: Sequence[Constraint] = (), *, use_qpth: bool = False
) -> Verified:
    """Minimize x'·hessian·x − linear'x subject to `constraints`, in float64.

    The hessian (..., n, n) is positive definite and `linear` is (..., n). Batch dimensions broadcast, and the solution
    is differentiable in every tensor. Raises `SolverError` unless every member of the batch is verified.
    """
    check_real(hessian, "hessian", "(..., n, n)", 2)
    check_real(linear, "linear", "(..., n)", 1)
    n = linear.shape[-1]
    if hessian.shape[-2:] != (n, n):
        raise DataError(f"hessian must have shape (..., {n}, {n}), like linear, not {tuple(hessian.shape)}.")
    batch = broadcast_batches(
        hessian=hessian.shape[:-2], linear=linear.shape[:-1], constraints=constraint_batch(constraints, n)
    )
    hessian, linear = hessian.double(), linear.double()
    objective = DenseObjective.whole(flatten_batch(hessian + hessian.mT, batch, 2), flatten_batch(linear, batch, 1))
    program = FeasibleSet.of(constraints, batch, n, linear).program(objective)
    x, violation, iterations = solve_program(program, use_qpth=use_qpth)
    return Verified(x.reshape(*batch, n), violation.reshape(batch), iterations)


def solve_program(program: Program, *, use_qpth: bool) -> Verified:
    """Solve each member of the batch, or raise `SolverError`."""
    with torch.no_grad():
        outcome = newton(program, qpth_point(program)) if use_qpth else _newton_with_rescue(program)
        if not (outcome.violation <= 1).all():
            raise SolverError(_failure(program, outcome.violation, use_qpth))
        x = outcome.point.x.clamp(program.lower, program.upper)
    if torch.is_grad_enabled() and program.requires_grad:
        x = _attach_gradient(program, outcome.point._replace(x=x), outcome.system)
    return Verified(x, outcome.violation, outcome.steps)


def solve_arms(system: ArmSystem, gammas: Tensor, gaps: Tensor) -> Tensor:
    """x = (S + γ)⁻¹d for s systems, g values of γ and gaps (s, g, r), held to the tolerance of every other solution.

    Without constraints the eigendecomposition gives x directly, and solving for its residual removes the rounding.
    """

    def residuals(x: Tensor) -> Tensor:
        return torch.baddbmm(torch.addcmul(gaps, gammas[:, None], x, value=-1), x, system.sums, alpha=-1)

    solve = system.factor(gammas.detach())
    with torch.no_grad():
        x = solve(gaps)
        for _ in range(3 if fixed_shapes() else 1):
            x += solve(residuals(x))
        diagonal = system.sums.diagonal(dim1=1, dim2=2).clamp(min=0)[:, None] + gammas[:, None]
        violation = (residuals(x).abs_() / stationarity_unit(diagonal, x.abs().add_(1), gaps)).amax((1, 2))
    if fixed_shapes():
        refuse(~(violation <= 1), "The solution could not be verified. " + _REMEDY, of_solver=True)
    elif not (violation <= MARGIN).all():
        # The general solver refines further, and can turn to a Cholesky factor, which no scale of a feature upsets.
        linear = gaps.flatten(0, 1)
        objective = ArmObjective(system, gammas.repeat(len(gaps), 1), linear)
        program = FeasibleSet.of((), (len(linear),), linear.shape[1], linear).program(objective)
        return solve_program(program, use_qpth=False).x.view_as(gaps)
    if not (torch.is_grad_enabled() and (gaps.requires_grad or gammas.requires_grad or system.sums.requires_grad)):
        return x
    return x + _Zero.apply(solve(residuals(x)))


class _Zero(torch.autograd.Function):
    """Zero, with the gradient of its input."""

    @staticmethod
    def forward(ctx: Any, step: Tensor) -> Tensor:
        return torch.zeros_like(step)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        refuse_second_derivatives()
        return upstream


def _newton_with_rescue(program: Program) -> Outcome:
    first = newton(program, cold_start(program))
    failed = (first.violation > 1).nonzero()[:, 0]
    if not len(failed):
        return first
    rescued, steps = interior_point(program.select(failed))
    start = Point(*(whole.index_copy(0, failed, part) for whole, part in zip(first.point, rescued, strict=True)))
    second = newton(program, start)
    return second._replace(steps=first.steps + steps + second.steps)


def _failure(program: Program, violation: Tensor, use_qpth: bool) -> str:
    failed = violation > 1
    which = f" for {int(failed.sum())} of {len(failed)} problems solved together" if len(failed) > 1 else ""
    remedy = _REMEDY
    if len(program.inequality):
        remedy = f"The constraints may be infeasible: loosen them. If they are not: {remedy.lower()}"
    if use_qpth:
        remedy += " solver='auto' is more robust than qpth."
    return (
        f"The solution could not be verified{which}: its optimality conditions are off by "
        f"{violation.max():.2g} times their tolerance. {remedy}"
    )


def _attach_gradient(program: Program, point: Point, system: NewtonSystem) -> Tensor:
    """On its active set the solution solves linear equations, so its derivative is that of one Newton step."""
    x = program.on_bounds(point)
    gradient, excess = program.gradient(x, point.multipliers), program.excess(x)
    return x + _NewtonStep.apply(gradient, excess, program, system)


class _NewtonStep(torch.autograd.Function):
    """The Newton step at a solution. Its value is zero, and the system is symmetric, so backward solves it again."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, excess: Tensor, program: Program, system: NewtonSystem) -> Tensor:
        ctx.program, ctx.system = program, system
        return torch.zeros_like(gradient)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None, None]:
        refuse_second_derivatives()
        program, system = ctx.program, ctx.system
        dx, change = torch.zeros_like(upstream), torch.zeros_like(program.rhs)
        for _ in range(2):  # the second pass removes the rounding error of the first
            gradient = upstream + program.objective.multiply(dx) + combine(change, program.matrix)
            step = system.step(gradient, project(program.matrix, dx))
            dx, change = dx + step[0], change + step[1]
        return dx, change, None, None
