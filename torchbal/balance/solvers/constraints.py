"""Linear constraints as plain tensors, and their assembly into a program."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from torchbal.balance.inputs import broadcast_batches, flatten_batch
from torchbal.balance.solvers.objectives import Objective
from torchbal.balance.solvers.program import Program, project
from torchbal.errors import DataError, SolverError


@dataclass(frozen=True)
class Bounds:
    """lower ≤ x ≤ upper, each a number or (..., n), and infinite where there is no bound."""

    lower: Tensor
    upper: Tensor

    def batch(self, n: int) -> tuple[int, ...]:
        for name, bound in (("lower", self.lower), ("upper", self.upper)):
            if bound.shape[-1:] not in ((), (1,), (n,)) or bound.isnan().any():
                raise DataError(
                    f"The {name} bound must be a number or have shape (..., {n}), and hold no NaN; its shape is "
                    f"{tuple(bound.shape)}. Use an infinite value where there is no bound."
                )
        return broadcast_batches(lower=self.lower.shape[:-1], upper=self.upper.shape[:-1])


@dataclass(frozen=True)
class LinearConstraint:
    """matrix·x = rhs, or matrix·x ≤ rhs, for a matrix (..., e, n) and a right-hand side (..., e)."""

    matrix: Tensor
    rhs: Tensor
    inequality: bool = False

    def batch(self, n: int) -> tuple[int, ...]:
        if self.matrix.ndim < 2 or self.matrix.shape[-1] != n or self.rhs.shape[-1:] != self.matrix.shape[-2:-1]:
            raise DataError(
                f"A linear constraint needs a matrix (..., e, {n}) and a right-hand side (..., e), not "
                f"{tuple(self.matrix.shape)} and {tuple(self.rhs.shape)}."
            )
        if not (self.matrix.isfinite().all() and self.rhs.isfinite().all()):
            raise DataError("A linear constraint holds NaN or infinity. Remove that row of the constraint.")
        return broadcast_batches(matrix=self.matrix.shape[:-2], rhs=self.rhs.shape[:-1])


Constraint = Bounds | LinearConstraint


def constraint_batch(constraints: Sequence[Constraint], n: int) -> tuple[int, ...]:
    """Check constraints on n variables, and return their common batch shape."""
    return broadcast_batches(**{f"constraint {place}": each.batch(n) for place, each in enumerate(constraints)})


@dataclass(frozen=True)
class FeasibleSet:
    """The intersection of constraints, in float64 with one batch dimension; the fields are those of `Program`."""

    lower: Tensor
    upper: Tensor
    matrix: Tensor
    rhs: Tensor
    inequality: Tensor

    @classmethod
    def of(cls, constraints: Sequence[Constraint], batch: tuple[int, ...], n: int, like: Tensor) -> "FeasibleSet":
        """Intersect `constraints`, with the type and device of `like`, and refuse a plainly empty result."""
        bounds = [each for each in constraints if isinstance(each, Bounds)]
        rows = [
            LinearConstraint(like.new_zeros(0, n), like.new_zeros(0)),
            *(each for each in constraints if isinstance(each, LinearConstraint)),
        ]
        infinite = like.new_full((n,), torch.inf)
        lower = reduce(torch.maximum, (each.lower.to(like) for each in bounds), -infinite)
        upper = reduce(torch.minimum, (each.upper.to(like) for each in bounds), infinite)
        matrix = torch.cat([flatten_batch(each.matrix.to(like), batch, 2) for each in rows], 1)
        rhs = torch.cat([flatten_batch(each.rhs.to(like), batch, 1) for each in rows], 1)
        inequality = torch.cat([like.new_full(each.rhs.shape[-1:], each.inequality, dtype=torch.bool) for each in rows])
        lower, upper = flatten_batch(lower, batch, 1), flatten_batch(upper, batch, 1)
        if constraints:
            cls(lower, upper, matrix, rhs, inequality)._refuse_if_empty()
        lengths = torch.linalg.vector_norm(matrix.detach(), dim=-1)
        lengths = torch.where(lengths > 0, lengths, 1.0)
        return cls(lower, upper, matrix / lengths[..., None], rhs / lengths, inequality)

    def program(self, objective: Objective, members: Tensor | slice = slice(None)) -> Program:
        """The program of minimizing `objective` over the sets of the given members."""
        lower, upper, matrix, rhs = (tensor[members] for tensor in (self.lower, self.upper, self.matrix, self.rhs))
        return Program(objective, lower, upper, matrix, rhs, self.inequality)

    @torch.no_grad()
    def _refuse_if_empty(self) -> None:
        crossed = (self.lower > self.upper) | self.lower.isposinf() | self.upper.isneginf()
        if crossed.any():
            member, row = crossed.nonzero()[0].tolist()
            raise SolverError(
                f"The constraints are infeasible: weight {row} has the lower bound {self.lower[member, row]:g} and the "
                f"upper bound {self.upper[member, row]:g}. Widen the bounds."
            )
        huge = 1e150  # in place of infinity, whose product with a zero coefficient is NaN
        lower, upper = self.lower.clamp(min=-huge), self.upper.clamp(max=huge)
        positive, negative = self.matrix.clamp(min=0), self.matrix.clamp(max=0)
        least = project(positive, lower) + project(negative, upper)
        most = project(positive, upper) + project(negative, lower)
        slack = 1e-10 * (1 + self.rhs.abs())
        unreachable = (self.rhs < least - slack) | ((self.rhs > most + slack) & ~self.inequality)
        if unreachable.any():
            place = tuple(unreachable.nonzero()[0].tolist())
            side, limit = ("least", least[place]) if self.rhs[place] < least[place] else ("most", most[place])
            raise SolverError(
                f"The constraints are infeasible: linear constraint {place[1]} needs a total of {self.rhs[place]:g}, "
                f"but within the bounds that total is at {side} {limit:g}. Widen the bounds or drop the constraint."
            )
