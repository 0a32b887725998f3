"""Semismooth Newton on the optimality conditions, also known as the primal-dual active-set method.

Each step solves the program exactly with the active constraints as equalities, then activates those that are violated
and releases those whose multiplier has the wrong sign. On the low-rank objective this is Newton's method on the dual.
It ends at the exact solution, most often within ten steps, but it can cycle.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbal.balance.solvers.program import KKTResiduals, NewtonSystem, Point, Program

_MAX_STEPS = 40
# Steps that a member may take without reaching a new low in the number of constraints on the wrong side.
_PATIENCE = 4
_REFINEMENTS = 6
# Newton works to this fraction of the tolerances that its result is checked against.
MARGIN = 0.1


class Outcome(NamedTuple):
    point: Point
    system: NewtonSystem  # factored on the point's active set
    violation: Tensor  # (k,), of the KKT conditions in multiples of their tolerance
    steps: int


def cold_start(program: Program) -> Point:
    """The origin, with only the equalities active."""
    fixed = program.lower == program.upper
    active = ~program.inequality.expand_as(program.rhs)
    return Point(torch.zeros_like(program.lower), torch.zeros_like(program.rhs), fixed, torch.zeros_like(fixed), active)


def newton(program: Program, point: Point) -> Outcome:
    """Iterate from `point` until every member is solved or has stopped making progress."""
    fewest = torch.full_like(point.x[:, 0], torch.inf)
    stalled = torch.zeros_like(fewest)
    steps = 0
    while True:
        steps += 1
        system = NewtonSystem(program, point.free, point.active)
        point, residuals = _solve_active_set(program, point, system)
        following = _next_active_set(program, point, residuals)
        changes = sum((new != old).sum(1) for new, old in zip(following[2:], point[2:], strict=True))
        stalled = torch.where(changes < fewest, 0, stalled + 1)
        fewest = fewest.clamp(max=changes)
        if steps == _MAX_STEPS or ((changes == 0) | (stalled >= _PATIENCE)).all():
            return Outcome(point, system, residuals.worst(), steps)
        point = following


def _solve_active_set(program: Program, point: Point, system: NewtonSystem) -> tuple[Point, KKTResiduals]:
    """One step solves the equations, and any further ones remove its rounding error."""
    x, multipliers = program.on_bounds(point), point.multipliers * point.active
    at_origin = not (x.any() or multipliers.any())
    gradient = -program.objective.linear if at_origin else program.gradient(x, multipliers)
    excess = program.excess(x)
    previous = torch.full_like(x[:, 0], torch.inf)
    for _ in range(_REFINEMENTS):
        dx, change = system.step(gradient, excess)
        x, multipliers = x + dx, multipliers + change
        residuals = KKTResiduals(program, x, multipliers)
        error = torch.cat([residuals.slope * point.free, residuals.over * point.active], 1).abs().amax(1)
        if not ((error > MARGIN) & (error < previous / 2)).any():
            break
        gradient, excess, previous = residuals.gradient, residuals.excess, error
    return point._replace(x=x, multipliers=multipliers), residuals


def _next_active_set(program: Program, point: Point, residuals: KKTResiduals) -> Point:
    held_down = (residuals.slope >= -MARGIN) | (program.lower == program.upper)
    return point._replace(
        at_lower=torch.where(point.at_lower, held_down, residuals.below > MARGIN),
        at_upper=torch.where(point.at_upper, residuals.slope <= MARGIN, residuals.above > MARGIN),
        active=~program.inequality | torch.where(point.active, residuals.force >= -MARGIN, residuals.over > MARGIN),
    )
