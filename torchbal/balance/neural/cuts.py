"""The balancing problem against finitely many critics, each of which is a cutting plane."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbal.balance.solvers.constraints import Bounds
from torchbal.balance.solvers.solve import solve_qp
from torchbal.errors import SolverError

# Nearly equal cuts make the dual singular. This share of its diagonal keeps it definite, and qpth needs more.
_JITTER, _QPTH_JITTER = 1e-12, 1e-7
_MOST_NEW_CUTS = 64


class Cuts(NamedTuple):
    """Each arm's constraints, (m, k): the critics' positions in a list, and the sign that each is taken with."""

    members: Tensor
    signs: Tensor


class Relaxation(NamedTuple):
    """The solution against some cuts."""

    weights: Tensor  # (n,)
    bound: Tensor  # the dual's value: no weights have a lower objective against the whole class
    cuts: Cuts
    binding: Tensor  # (m, k) bool


class CutProblem(NamedTuple):
    """Minimize Σ_t s_t² + γ|W|² subject to ±Σ_i f_it ν_i ≤ s_t for each cut, where f_it = W_i·[T_i = t] − π_t(X_i).

    With multipliers α ≥ 0 for an arm's cuts, W = start + C'α/γ and s = Σα. Here `start` is the smallest feasible W,
    C holds the cuts on the arm's rows, and d their imbalance at `start`. So α minimizes α'(CC'/γ + 11')α − 2d'α,
    which has one unknown per cut however many rows there are.
    """

    arms: Tensor  # [T_i = t], (m, n)
    policy: Tensor  # (m, n)
    gamma: float
    arm_sums: bool
    use_qpth: bool

    def excess(self, weights: Tensor) -> Tensor:
        """f, (m, n)."""
        return self.arms * weights - self.policy

    def start(self) -> Relaxation:
        """The solution without cuts."""
        weights = (self.policy.sum(1) / self._counts[:, 0] * self.arm_sums) @ self.arms
        none = self.arms[:, :0]
        return Relaxation(weights, self.gamma * weights.square().sum(), Cuts(none.long(), none), none.bool())

    def solve(self, means: Tensor, cuts: Cuts) -> Relaxation:
        """Solve for the critics' posterior means (count, n). The result is differentiable in them and the policy."""
        start, least, *_ = self.start()
        values = cuts.signs[..., None] * means[cuts.members]
        imbalance = (values @ self.excess(start)[..., None])[..., 0]
        if self.arm_sums:
            values = values - values @ (self.arms / self._counts)[..., None]
        values = -values * self.arms[:, None]
        hessian = values @ values.mT / self.gamma + 1
        multipliers = (_by_qpth if self.use_qpth else _by_active_set)(hessian, imbalance)
        change = (multipliers[:, None] @ values).sum((0, 1)) / self.gamma
        gain = 2 * (multipliers * imbalance).sum() - multipliers.sum(1).square().sum()
        return Relaxation(start + change, least + gain - self.gamma * change.square().sum(), cuts, multipliers > 0)

    def tighten(self, means: Tensor, current: Relaxation) -> Relaxation:
        """Solve again with the binding cuts, and those of the other critics that are worst balanced."""
        imbalance = self.excess(current.weights) @ means.T
        members = current.cuts.members
        priority = imbalance.abs().scatter_add(1, members, torch.where(current.binding, torch.inf, 0.0).to(means))
        count = min(len(means), int(current.binding.sum(1).max()) + _MOST_NEW_CUTS)
        members = priority.topk(count, 1).indices
        return self.solve(means, Cuts(members, torch.ones_like(imbalance).copysign(imbalance).gather(1, members)))

    def gap(self, means: Tensor, current: Relaxation) -> Tensor:
        """How far the weights' objective against these critics is above the lower bound, as a share of it."""
        bias = (self.excess(current.weights) @ means.T).square().amax(1).sum()
        objective = bias + self.gamma * current.weights.square().sum()
        return torch.where(objective == 0, 0.0, 1 - current.bound / objective).clamp(min=0)

    @property
    def _counts(self) -> Tensor:
        return self.arms.sum(1, keepdim=True).clamp(min=1)


def _with_jitter(hessian: Tensor, share: float) -> Tensor:
    return hessian + share * hessian.diagonal(dim1=1, dim2=2).diag_embed()


def _by_qpth(hessian: Tensor, linear: Tensor) -> Tensor:
    nonnegative = Bounds(linear.new_zeros(()), linear.new_full((), torch.inf))
    return solve_qp(_with_jitter(hessian, _QPTH_JITTER), 2 * linear, [nonnegative], use_qpth=True).x


def _by_active_set(hessian: Tensor, linear: Tensor) -> Tensor:
    """The α ≥ 0 that minimizes α'Hα − 2d'α, by Lawson and Hanson's method, which nearly equal cuts do not upset."""
    from scipy.optimize import nnls  # slow to import

    hessian = _with_jitter(hessian, _JITTER)
    try:
        with torch.no_grad():
            root = torch.linalg.cholesky(hessian)
            targets = torch.linalg.solve_triangular(root, linear[..., None], upper=False)[..., 0]
        pairs = zip(root.mT.cpu().numpy(), targets.cpu().numpy(), strict=True)
        solution = torch.stack([linear.new_tensor(nnls(a, b, maxiter=100 * len(b))[0]) for a, b in pairs])
    except (RuntimeError, ValueError) as error:
        raise SolverError(f"The cuts could not be solved ({error}). Raise gamma, or standardize the draws.") from error
    if not linear.requires_grad:
        return solution
    # On the binding cuts the solution solves linear equations, so its derivative is that of one Newton step.
    free = solution > 0
    system = hessian.detach() * (free[:, :, None] & free[:, None]) + (~free).diag_embed()
    step = torch.linalg.solve(system, free * (linear - (hessian @ solution[..., None])[..., 0]))
    return solution + (step - step.detach())
