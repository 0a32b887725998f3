"""Mehrotra's interior-point method, which finds the active set where Newton's method alone cycles.

The constraints are stacked as c(x) = (lower − x, x − upper, Ax − rhs), each inequality with a slack and a multiplier.
It uses the objective's own factorization, so a low-rank program stays low-rank.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbal.balance.solvers.program import NewtonSystem, Point, Program

_MAX_STEPS = 300
_FINAL_GAP = 1e-17
_DIVERGED_GAP = 1e20
_TO_BOUNDARY = 0.995


class _Iterate(NamedTuple):
    x: Tensor  # (k, n)
    slacks: Tensor  # (k, 2n + e), 1 where there is no inequality
    multipliers: Tensor  # (k, 2n + e), 0 at infinite bounds

    def moved(self, direction: "_Iterate", length: Tensor) -> "_Iterate":
        pairs = zip(self, direction, strict=True)
        return _Iterate(*(torch.where(length > 0, value + length * change, value) for value, change in pairs))


def interior_point(program: Program) -> tuple[Point, int]:
    """Return a point close to the solution, if there is one, and the number of steps taken."""
    method = _Method(program)
    iterate = method.start()
    steps = 0
    going = torch.ones_like(method.curvature, dtype=torch.bool)
    while steps < _MAX_STEPS and going.any():
        steps += 1
        direction = method.direction(iterate)
        going &= torch.cat(direction, 1).sum(1, keepdim=True).isfinite()
        iterate = iterate.moved(direction, torch.where(going, _TO_BOUNDARY * method.reach(iterate, direction), 0.0))
        gap = method.gap(iterate) / method.curvature
        going &= (gap > _FINAL_GAP) & (gap < _DIVERGED_GAP)
    lower, upper, rows = iterate.multipliers.split(method.sizes, 1)
    return program.guess(iterate.x, rows, lower, upper), steps


class _Method:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.sizes = [program.lower.shape[1], program.upper.shape[1], program.rhs.shape[1]]
        rows = program.inequality.expand_as(program.rhs)
        self.inequality = torch.cat([program.lower.isfinite(), program.upper.isfinite(), rows], 1)
        self.curvature = program.objective.diagonal.mean(1, keepdim=True)

    def start(self) -> _Iterate:
        x = torch.zeros_like(self.program.lower).clamp(self.program.lower, self.program.upper)
        slacks = torch.where(self.inequality, self._values(x).abs().clamp(min=1), 1.0)
        # Multipliers balance the gradient, which grows with n. Starting far below it costs many short steps.
        gradient = self.program.gradient(x, torch.zeros_like(self.program.rhs))
        return _Iterate(x, slacks, self.inequality * (self.curvature + gradient.abs().mean(1, keepdim=True)) / slacks)

    def gap(self, iterate: _Iterate) -> Tensor:
        """The mean product of slack and multiplier, (k, 1)."""
        products = iterate.slacks * iterate.multipliers * self.inequality
        return products.sum(1, keepdim=True) / self.inequality.sum(1, keepdim=True).clamp(min=1)

    def reach(self, iterate: _Iterate, direction: _Iterate) -> Tensor:
        """The longest step, up to 1, that keeps slacks and multipliers positive, (k, 1)."""
        shrinkage = -torch.minimum(direction.slacks / iterate.slacks, direction.multipliers / iterate.multipliers)
        return 1 / torch.where(self.inequality, shrinkage, 0.0).amax(1, keepdim=True).clamp(min=1)

    def direction(self, iterate: _Iterate) -> _Iterate:
        """A predictor aimed at a gap of 0, then a corrector aimed at the gap that it shows to be in reach."""
        program, (x, slacks, multipliers) = self.program, iterate
        lower, upper, rows = multipliers.split(self.sizes, 1)
        gradient = program.gradient(x, rows) - lower + upper
        values = self._values(x)
        stiff_lower, stiff_upper, stiff_rows = (multipliers / slacks).split(self.sizes, 1)
        softness = torch.where(program.inequality, 1 / stiff_rows, 0.0)
        everything = torch.ones_like(x, dtype=torch.bool), torch.ones_like(rows, dtype=torch.bool)
        system = NewtonSystem(program, *everything, stiff_lower + stiff_upper, softness)

        def toward(products: Tensor) -> _Iterate:
            shift = torch.where(self.inequality, products / multipliers, 0.0)
            below, above, excess = (values + shift).split(self.sizes, 1)
            dx, d_rows = system.step(gradient - stiff_lower * below + stiff_upper * above, excess)
            change = torch.cat([stiff_lower * (below - dx), stiff_upper * (above + dx), d_rows], 1)
            return _Iterate(dx, torch.where(self.inequality, shift - slacks * (1 + change / multipliers), 0.0), change)

        predictor = toward(torch.zeros_like(slacks))
        gap = self.gap(iterate)
        centring = (self.gap(iterate.moved(predictor, self.reach(iterate, predictor))) / gap) ** 3
        return toward(centring * gap - predictor.slacks * predictor.multipliers)

    def _values(self, x: Tensor) -> Tensor:
        bounds = torch.cat([self.program.lower - x, x - self.program.upper], 1)
        return torch.cat([bounds.nan_to_num(neginf=0), self.program.excess(x)], 1)
