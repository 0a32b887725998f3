"""A batch of quadratic programs, their optimality (KKT) conditions and the Newton system of those conditions."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchbal.balance.solvers.objectives import Objective
from torchbal.balance.solvers.systems import ArmSystem

# Stationarity is measured against the sizes of the terms that cancel in it, so this is a few hundred roundings.
_DUAL_TOLERANCE = 1e-13
_PRIMAL_TOLERANCE = 1e-10


class Point(NamedTuple):
    """A candidate solution, and the constraints that it holds with equality."""

    x: Tensor  # (k, n)
    multipliers: Tensor  # (k, e), of the rows of A
    at_lower: Tensor  # (k, n) bool
    at_upper: Tensor  # (k, n) bool
    active: Tensor  # (k, e) bool

    @property
    def free(self) -> Tensor:
        return ~(self.at_lower | self.at_upper)


@dataclass(frozen=True)
class Program:
    """Minimize the objective subject to lower ≤ x ≤ upper and, row by row, Ax = rhs or Ax ≤ rhs."""

    objective: Objective
    lower: Tensor  # (k, n), may be -inf
    upper: Tensor  # (k, n), may be inf
    matrix: Tensor  # A, (k, e, n), with rows of length 1 or 0
    rhs: Tensor  # (k, e)
    inequality: Tensor  # (e,) bool

    @property
    def requires_grad(self) -> bool:
        fields = (*vars(self).values(), *vars(self.objective).values())
        tensors = (field.sums if isinstance(field, ArmSystem) else field for field in fields)
        return any(isinstance(each, Tensor) and each.requires_grad for each in tensors)

    def select(self, members: Tensor) -> "Program":
        tensors = (self.lower, self.upper, self.matrix, self.rhs)
        lower, upper, matrix, rhs = (tensor[members] for tensor in tensors)
        return Program(self.objective.select(members), lower, upper, matrix, rhs, self.inequality)

    def gradient(self, x: Tensor, multipliers: Tensor) -> Tensor:
        """Gx − b + A'ν: zero on free entries, and the bound's multiplier on the others."""
        return self.objective.multiply(x) - self.objective.linear + combine(multipliers, self.matrix)

    def excess(self, x: Tensor) -> Tensor:
        """Ax − rhs."""
        return project(self.matrix, x) - self.rhs

    def on_bounds(self, point: Point) -> Tensor:
        """The point's x, with the entries that are at a bound set to it."""
        return torch.where(point.at_lower, self.lower, torch.where(point.at_upper, self.upper, point.x))

    def guess(self, x: Tensor, multipliers: Tensor, lower_multipliers: Tensor, upper_multipliers: Tensor) -> Point:
        """Read the active set off an interior point: a constraint is active if its multiplier outweighs its slack."""
        curvature = self.objective.diagonal
        pull = upper_multipliers - lower_multipliers
        at_lower = (-pull > curvature * (x - self.lower).abs()) | (self.lower == self.upper)
        at_upper = (pull > curvature * (self.upper - x).abs()) & ~at_lower
        active = ~self.inequality | (multipliers > curvature.mean(1, keepdim=True) * -self.excess(x))
        return Point(x, multipliers * active, at_lower, at_upper, active)

    @cached_property
    def magnitudes(self) -> Tensor:
        return self.matrix.detach().abs()


def stationarity_unit(diagonal: Tensor, size: Tensor, linear: Tensor) -> Tensor:
    """The tolerance of each entry of Gx − b, from the diagonal of G, the `size` 1 + |x| and b, each (..., n)."""
    root = diagonal.sqrt()  # |G_ij| ≤ √(G_ii·G_jj) bounds the terms of Gx without forming them.
    return _DUAL_TOLERANCE * torch.addcmul(linear.abs(), root, (root * size).sum(-1, keepdim=True))


class KKTResiduals:
    """The KKT conditions at a point, each as a multiple of its tolerance."""

    def __init__(self, program: Program, x: Tensor, multipliers: Tensor) -> None:
        self.program = program
        self.gradient = program.gradient(x, multipliers)
        self.excess = program.excess(x)
        size = 1 + x.abs()
        dual_unit = stationarity_unit(program.objective.diagonal, size, program.objective.linear)
        dual_unit = dual_unit + _DUAL_TOLERANCE * combine(multipliers.abs(), program.magnitudes)
        primal_unit = _PRIMAL_TOLERANCE * size.amax(1, keepdim=True)
        self.slope = self.gradient / dual_unit
        self.below = (program.lower - x) / primal_unit
        self.above = (x - program.upper) / primal_unit
        self.over = self.excess / (_PRIMAL_TOLERANCE * (1 + project(program.magnitudes, size)))
        self.force = multipliers / dual_unit.amin(1, keepdim=True)

    def worst(self) -> Tensor:
        """The largest violation per member (k,); at most 1 for a solution. It does not rely on an active set."""
        # The median of these three is 0 just if the entry is free with no slope, or is pushed against a bound.
        entries = self.slope.clamp(self.above, -self.below)
        entries = torch.maximum(entries.abs(), torch.maximum(self.below, self.above))
        rows = torch.where(self.program.inequality, torch.minimum(self.force, -self.over), self.over)
        return torch.cat([entries, rows.abs()], 1).amax(1).nan_to_num(torch.inf, torch.inf)


class NewtonSystem:
    """The linearized KKT conditions, on the free entries and the active rows of A.

    They are (G + diag(extra))·dx + A'dν = −gradient and A·dx − softness·dν = −excess.
    """

    def __init__(
        self,
        program: Program,
        free: Tensor,
        active: Tensor,
        extra: Tensor | float = 0.0,
        softness: Tensor | None = None,
    ) -> None:
        self._solve = program.objective.factor(free, extra)
        self._constrained = bool(active.any())
        if not self._constrained:
            return
        self._rows = program.matrix * active[..., None]
        self._responses = self._solve(self._rows)
        schur = self._rows @ self._responses.mT
        if softness is not None:
            schur = schur + softness.diag_embed()
        # Rows may be redundant, or empty on the free entries. The pseudo-inverse leaves their multipliers alone.
        diagonal = schur.diagonal(dim1=-2, dim2=-1)
        scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0.0)
        scale = scale[:, :, None] * scale[:, None]
        self._inverse = torch.linalg.pinv((schur * scale).nan_to_num(0, 0, 0), rtol=1e-13, hermitian=True) * scale

    def step(self, gradient: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
        """Return dx (k, n) and dν (k, e)."""
        dx = -self._solve(gradient[:, None])[:, 0]
        if not self._constrained:
            return dx, torch.zeros_like(excess)
        change = project(self._inverse, excess + project(self._rows, dx))
        return dx - combine(change, self._responses), change


def project(rows: Tensor, x: Tensor) -> Tensor:
    """Ax for rows (k, e, n) and x (k, n)."""
    return (x[:, None] @ rows.mT)[:, 0]


def combine(coefficients: Tensor, rows: Tensor) -> Tensor:
    """A'ν for coefficients (k, e) and rows (k, e, n)."""
    return (coefficients[:, None] @ rows)[:, 0]
