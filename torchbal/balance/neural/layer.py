"""Optimal balancing over a class of networks, by cutting planes."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from torchbal._internal.checks import check_counts, check_positive
from torchbal.balance.inputs import broadcast_batches, check_assignment, check_draws, flatten_batch
from torchbal.balance.neural.critics import Adversary, Critic, MLPCritic
from torchbal.balance.neural.cuts import CutProblem, Cuts, Relaxation
from torchbal.balance.neural.modules import CriticModule, as_critic
from torchbal.balance.spaces import ArmSums, arm_indicators
from torchbal.balance.transforms import call_plain, transformed
from torchbal.errors import DataError, SolverError
from torchbal.findings import Finding, warn

# Random critics cost one pass each and trained ones dozens, so the first cuts come from these.
_RANDOM_CRITICS = 256
_MOST_SOLVES_PER_ROUND = 8


@dataclass(frozen=True)
class NeuralSolution:
    """Adversarial weights, and what is known about them. Tensors other than the weights have the batch's shape.

    Attributes:
        weights: W, (..., n).
        bias: the largest squared bias that any critic found.
        variance: γ|W|²/n².
        gap: the share by which the objective exceeds the dual's lower bound, after fresh critics were trained against
            these weights.
        converged: whether the gap is within the tolerance.
        rounds: of training critics.
    """

    weights: Tensor
    bias: Tensor
    variance: Tensor
    gap: Tensor
    converged: Tensor
    rounds: Tensor

    @property
    def objective(self) -> Tensor:
        return self.bias + self.variance


class NeuralBalanceLayer(nn.Module):
    """Weights W that minimize the worst-case error of mean(W·Y) over outcome functions in a class of networks.

    With ν_t(i) the mean of μ_t over the draws of row i, it solves the paper's problem

        min_W sup_μ (Σ_i Σ_t (W_i·[T_i = t] − π_t(X_i))·ν_t(i))²/n² + γ|W|²/n²

    where each μ_t is c_t times a member of the class, and Σ c_t² ≤ 1. A round trains critics against the current
    weights, adds them as constraints, and solves the quadratic program again. The search for critics is local, so
    the gap that it reports can understate the true one. Gradients reach the draws, their log weights and the policy,
    with the critics held fixed.

    Args:
        critic: the class. The default is `MLPCritic()`, which expects draws of about unit scale. It may be any module
            from points (N, p) to values (N,) that bounds its own function, as `LipschitzCritic` does, or what makes
            such a module from p. Copies of it are trained from random starts.
        gamma: γ, a number.
        constraint: None, or "arm_sums" to balance a constant per arm exactly.
        solver: "auto" (an active-set method) or "qpth", for the quadratic programs.
        tolerance: the largest gap that counts as converged. The default is the critic's.
        max_rounds: after these it returns what it has, with a warning.
        critics: how many are trained per arm and round.
        steps: of each critic's training.
        seed: the only source of randomness.

    Example:
        >>> import torch
        >>> z, treatment, policy = torch.randn(60, 8, 1), torch.arange(60) % 2, torch.full((60, 2), 0.5)
        >>> solution = NeuralBalanceLayer(MLPCritic(slope=2.0), constraint="arm_sums").solve(z, treatment, policy)
        >>> solution.weights.shape, bool(solution.converged)
        (torch.Size([60]), True)
    """

    def __init__(
        self,
        critic: Critic | CriticModule | None = None,
        gamma: float = 0.2,
        constraint: str | None = None,
        solver: str = "auto",
        *,
        tolerance: float | None = None,
        max_rounds: int = 100,
        critics: int = 8,
        steps: int = 12,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.critic = as_critic(MLPCritic() if critic is None else critic)
        if constraint not in (None, "arm_sums"):
            raise DataError(f"constraint must be None or 'arm_sums', not {constraint!r}. Others need a kernel layer.")
        if solver not in ("auto", "qpth"):
            raise DataError(f"Unknown solver {solver!r}. Use 'auto' or 'qpth'.")
        self.tolerance = self.critic.tolerance if tolerance is None else tolerance
        check_positive(gamma=gamma, tolerance=self.tolerance)
        check_counts(1, max_rounds=max_rounds, steps=steps)
        check_counts(2, critics=critics)
        check_counts(0, seed=seed)
        self.gamma, self.constraint, self.solver = gamma, constraint, solver
        self.max_rounds, self.critics, self.steps, self.seed = max_rounds, critics, steps, seed

    def forward(self, z: Tensor, treatment: Tensor, policy: Tensor, log_weights: Tensor | None = None) -> Tensor:
        """Return the weights (..., n). The arguments are those of `KernelBalanceLayer`."""
        return self.solve(z, treatment, policy, log_weights).weights

    def solve(self, z: Tensor, treatment: Tensor, policy: Tensor, log_weights: Tensor | None = None) -> NeuralSolution:
        """Like calling the layer, but return the objective and the gap with the weights.

        Args:
            z: posterior draws, (..., n, B, p).
            treatment: the logged treatments in 0..m-1, (..., n).
            policy: the policy's probabilities, (..., n, m).
            log_weights: unnormalized log weights of the draws, (..., n, B).
        """
        if transformed():
            given = [(z, 3), (treatment, 1), (policy, 2), (log_weights, 2)]
            return call_plain(partial(NeuralBalanceLayer.solve, self), self, given, 1)
        z, log_weights = check_draws(z, log_weights)
        treatment, policy = check_assignment(treatment, policy, z.shape[-3], z.device)
        if self.constraint is not None:
            ArmSums()(treatment, policy)  # refuses a policy that uses an arm without rows
        batch = broadcast_batches(z=z.shape[:-3], treatment=treatment.shape[:-1], policy=policy.shape[:-2])
        shares = (z.new_zeros(z.shape[:-1]) if log_weights is None else log_weights).double().softmax(-1)
        inputs = (z.double(), 3), (shares, 2), (arm_indicators(treatment, policy), 2), (policy.mT, 2)
        results = [
            self._solve_one(
                Adversary(self.critic, own_z, own_shares),
                CutProblem(arms, target, self.gamma, self.constraint is not None, self.solver == "qpth"),
            )
            for own_z, own_shares, arms, target in zip(
                *(flatten_batch(values, batch, ndim) for values, ndim in inputs), strict=True
            )
        ]
        weights, bias, variance, gap, rounds = (
            torch.stack(parts).reshape(batch + parts[0].shape) for parts in zip(*results, strict=True)
        )
        converged = gap <= self.tolerance
        if not converged.all():
            warn(
                Finding(
                    "adversary_not_converged",
                    f"The adversarial weights have not converged: after {self.max_rounds} rounds a fresh critic still "
                    f"finds a gap of {gap.max():.2g} of the objective, and the tolerance is {self.tolerance:g}. Raise "
                    "max_rounds or gamma, or lower the critic's slope.",
                ),
                stacklevel=2,
            )
        weights, bias, variance, gap = (part.to(z.dtype) for part in (weights, bias, variance, gap))
        return NeuralSolution(weights, bias, variance, gap, converged, rounds)

    def extra_repr(self) -> str:
        return f"critic={self.critic}, gamma={self.gamma:g}, constraint={self.constraint!r}"

    def _solve_one(self, adversary: Adversary, problem: CutProblem) -> tuple[Tensor, ...]:
        with torch.no_grad():
            parameters, means, current, rounds = self._search(adversary, problem)
            gap = problem.gap(means, current)
            worst = (problem.excess(current.weights) @ means.T).abs().argmax(1)
        weights = current.weights
        if torch.is_grad_enabled() and any(x.requires_grad for x in (adversary.z, adversary.shares, problem.policy)):
            used, members = current.cuts.members.unique(return_inverse=True)
            weights = problem.solve(adversary.means(parameters[used]), Cuts(members, current.cuts.signs)).weights
        bias = (problem.excess(weights) * adversary.means(parameters[worst])).sum(1).square().sum()
        scale = len(weights) ** 2
        return weights, bias / scale, self.gamma * weights.square().sum() / scale, gap, worst.new_tensor(rounds)

    def _search(self, adversary: Adversary, problem: CutProblem) -> tuple[Tensor, Tensor, Relaxation, int]:
        """Every critic found, their posterior means, the last solution, and the number of rounds."""
        generator = torch.Generator().manual_seed(self.seed)
        parameters = adversary.sample(_RANDOM_CRITICS, generator)
        means, current, rounds = _finite(adversary.means(parameters)), problem.start(), 0
        while True:
            for _ in range(_MOST_SOLVES_PER_ROUND):
                current = problem.tighten(means, current)
                if problem.gap(means, current) <= self.tolerance / 4:
                    break
            trained = self._attack(adversary, problem.excess(current.weights), parameters, means, generator)
            parameters, means = torch.cat([parameters, trained]), torch.cat([means, _finite(adversary.means(trained))])
            rounds += 1
            if rounds == self.max_rounds or problem.gap(means, current) <= self.tolerance:
                return parameters, means, current, rounds

    def _attack(
        self, adversary: Adversary, excess: Tensor, parameters: Tensor, means: Tensor, generator: torch.Generator
    ) -> Tensor:
        """Train critics for each arm: half from the worst balanced ones so far, and half from random starts."""
        known = self.critics // 2
        warm = parameters[(excess @ means.T).abs().topk(min(known, len(means)), 1).indices]
        fresh = adversary.sample(len(excess) * (self.critics - warm.shape[1]), generator)
        starts = torch.cat([warm, fresh.unflatten(0, (len(excess), -1))], 1).flatten(0, 1)
        return adversary.train(starts, excess.repeat_interleave(self.critics, 0), self.steps)


def _finite(means: Tensor) -> Tensor:
    if not means.isfinite().all():
        raise SolverError("A critic's values are not finite. Standardize the draws, and check the critic's bounds.")
    return means
