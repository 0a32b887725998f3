"""The balancing problem for a batch, given its kernel matrix Q in either form."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbal.balance.inputs import broadcast_batches, flatten_batch
from torchbal.balance.solvers.constraints import Constraint, FeasibleSet, constraint_batch
from torchbal.balance.solvers.objectives import DenseObjective, LowRankObjective, Objective
from torchbal.balance.solvers.solve import solve_program
from torchbal.balance.spaces import arm_indicators
from torchbal.errors import DataError, SolverError

# Members are solved together up to this many entries of their Q or F. Beyond it a batch gains no speed on a CPU.
_GROUP_VALUES = {"cpu": 2**22}
_ACCELERATOR_GROUP_VALUES = 2**26
# The largest relative error in the weights that rounding may cause, by a pessimistic bound.
_MAX_ROUNDING_ERROR = 1e-4


@dataclass(frozen=True)
class BalanceSolution:
    """Balancing weights, and what is known about them. Tensors other than the weights have the batch's shape.

    The objective is the worst-case mean squared error of mean(W·Y): (W'GW − a'W)/n² + constant = bias + variance.
    The weights and these four parts are differentiable.

    Attributes:
        weights: W, (..., n).
        bias: the worst-case squared bias, Σ_t (W_t − π_t)'Q(W_t − π_t)/n², where W_t is W on arm t and else 0.
        variance: W'ΓW/n².
        constant: c = Σ_t π_t'Qπ_t/n².
        rank: the number of features, or n where Q itself was formed.
        residual: the largest share of a Q_ii that was missed; 0 for the exact Q.
        solver: "lowrank", "dense" or "qpth".
        iterations: factorizations for the slowest member, not counting qpth's own.
        kkt_violation: the largest violation of an optimality condition as a share of its tolerance; at most 1.
    """

    weights: Tensor
    bias: Tensor
    variance: Tensor
    constant: Tensor
    rank: int
    residual: Tensor
    solver: str
    iterations: int
    kkt_violation: Tensor

    @property
    def objective(self) -> Tensor:
        return self.bias + self.variance


class Gram(NamedTuple):
    """Q as features F (k, n, r) with Q = FF', or as the matrix itself (k, n, n)."""

    values: Tensor
    factored: bool
    features: Tensor | None = None
    """F itself, which a target needs whichever form the solver gets."""

    def take(self, index: Tensor) -> "Gram":
        return Gram(self.values[index], self.factored, None if self.features is None else self.features[index])

    def apply(self, stack: Tensor) -> Tensor:
        """Q times each vector of the stack (k, c, n)."""
        product = stack @ self.values
        return (self.values @ product.mT).mT if self.factored else product

    def norms(self, stack: Tensor) -> Tensor:
        """The sum of v'Qv over the vectors of the stack, (k,)."""
        product = stack @ self.values
        return (product * (product if self.factored else stack)).sum((1, 2))


class BatchedProblem:
    """Everything but Q, with one batch dimension. A source is one Q, which broadcasting may share among members."""

    def __init__(
        self,
        sources: tuple[int, ...],
        treatment: Tensor,
        policy: Tensor,
        gamma: Tensor,
        space: Sequence[Constraint],
        target: Tensor | None = None,
    ) -> None:
        self.n = n = treatment.shape[-1]
        gamma = _check_gamma(gamma, n).to(policy)
        self.batch = batch = broadcast_batches(
            draws=sources,
            treatment=treatment.shape[:-1],
            policy=policy.shape[:-2],
            gamma=gamma.shape[:-2],
            constraint=constraint_batch(space, n),
            target=() if target is None else target.shape[:-2],
        )
        self.target = None if target is None else n * flatten_batch(target.double(), batch, 2)
        self.members = math.prod(batch)
        self.full_gamma = gamma.shape[-2] > 1
        self.gamma = flatten_batch(gamma.expand(*gamma.shape[:-1], n), batch, 2)
        self.arms = flatten_batch(arm_indicators(treatment, policy), batch, 2)
        self.policy = flatten_batch(policy.mT, batch, 2)
        self.feasible = FeasibleSet.of(space, batch, n, policy)
        self.sources = sources
        self.source_of = flatten_batch(torch.arange(math.prod(sources), device=policy.device).view(sources), batch, 0)

    def group_size(self, width: int) -> int:
        """How many members are solved together, if each has a matrix (n, width)."""
        budget = _GROUP_VALUES.get(self.policy.device.type, _ACCELERATOR_GROUP_VALUES)
        return min(self.members, max(1, budget // (self.n * width)))

    def solve(
        self, gram_of: Callable[[slice], Gram], rank: int, residual: Tensor, solver: str, dtype: torch.dtype
    ) -> BalanceSolution:
        """Solve every member. `gram_of` gives Q for a range of sources, and is asked for each source once."""
        step = self.group_size(rank if solver == "lowrank" else self.n)
        order = self.source_of.argsort(stable=True)
        by_source = order.view(math.prod(self.sources), -1)
        results, iterations = [], 0
        for start in range(0, len(by_source), step):
            gram = gram_of(slice(start, start + step))
            for members in by_source[start : start + step].flatten().split(step):
                shared = by_source.shape[1] > 1 and len(gram.values) * len(members) > 1
                own = gram.take(self.source_of[members] - start) if shared else gram
                *tensors, steps = self._solve_group(own, members, solver)
                results.append(tensors)
                iterations = max(iterations, steps)
        restore = order.argsort()
        weights, bias, variance, constant, violation = (
            torch.cat(parts)[restore].reshape(self.batch + parts[0].shape[1:]).to(dtype)
            for parts in zip(*results, strict=True)
        )
        residual = residual[self.source_of].reshape(self.batch).to(dtype)
        return BalanceSolution(weights, bias, variance, constant, rank, residual, solver, iterations, violation)

    def _solve_group(
        self, gram: Gram, members: Tensor, solver: str
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, int]:
        arms, policy, gamma = self.arms[members], self.policy[members], self.gamma[members]
        target = None if self.target is None else self.target[members]
        embedded = gram.apply(policy) if target is None or gram.features is None else target @ gram.features.mT
        objective = self._objective(gram, arms, gamma, (embedded * arms).sum(1))
        _check_conditioning(objective.diagonal, gamma.diagonal(dim1=1, dim2=2) if self.full_gamma else gamma[:, 0])
        program = self.feasible.program(objective, members)
        weights, violation, iterations = solve_program(program, use_qpth=solver == "qpth")
        row = weights[:, None]
        if target is None or gram.features is None:
            bias, constant = gram.norms(arms * row - policy).clamp(min=0), (embedded * policy).sum((1, 2))
        else:
            bias, constant = ((arms * row) @ gram.features - target).square().sum((1, 2)), target.square().sum((1, 2))
        variance = ((row @ gamma if self.full_gamma else row * gamma) * row).sum((1, 2))
        return weights, bias / self.n**2, variance / self.n**2, constant / self.n**2, violation, iterations

    def _objective(self, gram: Gram, arms: Tensor, gamma: Tensor, linear: Tensor) -> Objective:
        """Half of W'GW − a'W."""
        if self.full_gamma:
            matrix = gram.values @ gram.values.mT if gram.factored else gram.values
            return DenseObjective.whole(matrix * (arms.mT @ arms) + gamma, linear)
        form = LowRankObjective if gram.factored else DenseObjective
        return form(gram.values, arms, gamma[:, 0], linear)


def _check_gamma(gamma: Tensor, n: int) -> Tensor:
    """Return Γ as (..., 1, 1), (..., 1, n) or (..., n, n)."""
    shaped = torch.atleast_2d(gamma)
    if shaped.shape[-2:] not in ((1, 1), (1, n), (n, n)):
        raise DataError(
            f"gamma has shape {tuple(gamma.shape)}, but there are {n} rows. Give a number, a value per row ({n},) or a "
            f"matrix ({n}, {n}); for a batch, (..., 1, 1), (..., 1, {n}) or (..., {n}, {n})."
        )
    diagonal = shaped if shaped.shape[-2] == 1 else shaped.diagonal(dim1=-2, dim2=-1)
    if not ((diagonal > 0).all() and shaped.isfinite().all()):
        raise DataError("gamma is no longer positive and finite. To learn it safely, pass learn_gamma=True.")
    return shaped


@torch.no_grad()
def _check_conditioning(diagonal: Tensor, gamma: Tensor) -> None:
    """Refuse problems where rounding in Q swamps Γ, so that even a verified solution would mean little."""
    root = (diagonal - gamma).clamp(min=0).sqrt()
    error = torch.finfo(root.dtype).eps * (root * root.sum(1, keepdim=True) / gamma).max()
    if not error <= _MAX_ROUNDING_ERROR:
        raise SolverError(
            f"gamma ({gamma.min():.3g}) is too small beside kernel values of up to {root.max() ** 2:.3g} for float64 "
            "to give accurate weights. Raise gamma, or centre and scale the draws."
        )
