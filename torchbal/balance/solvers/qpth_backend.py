"""qpth's batched interior-point method as a source of candidate solutions.

qpth's autograd function hides the multipliers and averages the gradients of shared inputs, so this calls the solver
behind it. The caller refines, checks and differentiates the result.
"""

from types import ModuleType

import torch
from torch import Tensor

from torchbal.balance.solvers.program import Point, Program, combine, project
from torchbal.errors import SolverError


def qpth_point(program: Program) -> Point:
    """Return qpth's solution, which may be inaccurate or wrong."""
    solver = _import_solver()
    n = program.lower.shape[1]
    inequalities, limits, kept = _inequalities(program)
    equalities, targets, to_multipliers = _independent_equalities(program)
    spare = equalities.shape[2] - n + 1
    equalities = torch.nn.functional.pad(equalities, (0, 1))
    # qpth's tolerances are absolute.
    scale = program.objective.diagonal.mean(1, keepdim=True)
    hessian = torch.nn.functional.pad(program.objective.matrix() / scale[..., None], (0, spare, 0, spare))
    hessian.diagonal(dim1=-2, dim2=-1)[:, n:] = 1
    linear = torch.nn.functional.pad(-program.objective.linear / scale, (0, spare))
    inequalities = torch.nn.functional.pad(inequalities, (0, spare))
    # An empty row would give qpth a step of 0/0, so it bounds the last spare variable, which nothing else involves.
    inequalities[..., -1] = ~inequalities.any(-1)
    try:
        with torch.device(hessian.device):
            factors = solver.pre_factor_kkt(hessian, inequalities, equalities)
            problem = hessian, linear, inequalities, limits, equalities, targets
            x, equal, unequal, _ = solver.forward(*problem, *factors, verbose=-1, notImprovedLim=10, maxIter=60)
    except RuntimeError as error:
        raise SolverError(f"qpth could not factor the problem. Use solver='auto'. It said: {error}") from error
    if x is None:
        raise SolverError("qpth could not take its first step. Use solver='auto'.")

    stacked = torch.zeros_like(kept, dtype=x.dtype).repeat(len(x), 1)
    stacked[:, kept] = scale * unequal[:, :-1]
    lower, upper, rows = stacked.tensor_split([n, 2 * n], 1)
    if equal is not None:
        rows[:, ~program.inequality] = scale * project(to_multipliers, equal)
    return program.guess(x[:, :n], rows, lower, upper)


def _import_solver() -> ModuleType:
    try:
        from qpth.solvers.pdipm import batch
    except ImportError as error:
        raise ImportError(
            "solver='qpth' needs qpth. Run `pip install cvxpy` and `pip install --no-deps qpth`, or use solver='auto'."
        ) from error
    return batch


def _inequalities(program: Program) -> tuple[Tensor, Tensor, Tensor]:
    """The rows and limits of Cx ≤ d, and which of (lower bounds, upper bounds, rows of A) they are."""
    members, n = program.lower.shape
    limits = torch.cat([-program.lower, program.upper, program.rhs.masked_fill(~program.inequality, torch.inf)], 1)
    kept = limits.isfinite().any(0)
    identity = torch.eye(n, dtype=limits.dtype, device=limits.device)
    bounds = torch.cat([-identity[kept[:n]], identity[kept[n : 2 * n]]]).expand(members, -1, -1)
    # qpth needs an inequality, so 0 ≤ 1 is added. The same row stands in for a bound that only other members have.
    rows = torch.cat([bounds, program.matrix[:, program.inequality], limits.new_zeros(members, 1, n)], 1)
    limits = torch.nn.functional.pad(limits[:, kept], (0, 1), value=torch.inf)
    return rows * limits.isfinite()[..., None], limits.nan_to_num(posinf=1), kept


def _independent_equalities(program: Program) -> tuple[Tensor, Tensor, Tensor]:
    """Orthonormal equalities with the same solutions, and the map from their multipliers to the original ones.

    qpth fails on redundant equalities, and members differ in how many they have. Each pins a spare variable to 0.
    """
    left, values, right = torch.linalg.svd(program.matrix[:, ~program.inequality], full_matrices=False)
    independent = values > 1e-10
    to_multipliers = left * torch.where(independent, 1 / values, 0.0)[:, None]
    rows = torch.cat([right * independent[..., None], (~independent).diag_embed()], 2)
    return rows, combine(program.rhs[:, ~program.inequality], to_multipliers), to_multipliers
