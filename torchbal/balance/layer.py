"""Optimal kernel balancing (Bennett and Kallus 2019, Algorithm 1) as a differentiable layer."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

from torchbal._internal.memory import check_memory, fits
from torchbal._internal.status import checked_at_end, fixed_shapes
from torchbal.balance.compiling import OperatorLayer
from torchbal.balance.embeddings import gram_diagonal, gram_matrix, tile_size
from torchbal.balance.evaluation import BoundKernel, check_kernel, check_kernel_values
from torchbal.balance.features import nystrom_features
from torchbal.balance.inputs import (
    check_approximation,
    check_assignment,
    check_draws,
    check_module,
    check_moments,
    check_real,
    check_target,
    flatten_batch,
)
from torchbal.balance.kernels import RBF
from torchbal.balance.landmarks import select_landmarks
from torchbal.balance.parameters import Positive, PositiveDefinite, as_setting, describe
from torchbal.balance.problem import BalanceSolution, BatchedProblem, Gram
from torchbal.balance.products import has_products, product_gram
from torchbal.balance.solvers.constraints import Bounds
from torchbal.balance.solvers.solve import solve_arms
from torchbal.balance.solvers.systems import ArmSystem
from torchbal.balance.spaces import ArmSums, Intersection, SpaceLike
from torchbal.balance.transforms import call_plain, transformed
from torchbal.errors import DataError, SolverError
from torchbal.findings import Finding, warn

_SOLVERS = ("auto", "lowrank", "dense", "qpth")
# "auto" forms the exact Q at once up to this many draws in all, which is faster than choosing landmarks.
_FEW_DRAWS = 512
# It falls back on the exact Q up to these sizes, where one problem takes some tens of seconds on a CPU core.
_MAX_EXACT_DRAWS = 200_000
_MAX_EXACT_ROWS = 10_000
# Where it can fall back, it gives up on landmarks at one per this many draws: more cost about as much as the exact Q.
_DRAWS_PER_LANDMARK = 64
_MIN_RANK_TRIED = 48
_MAX_RANK_BEFORE_PRODUCTS = 256


class KernelBalanceLayer(OperatorLayer):
    """Weights W that minimize the worst-case error of mean(W·Y) as an estimate of a policy's value.

    With Q_ij = E k(Z_i, Z_j') over the draws of rows i and j, it minimizes W'GW − a'W over the weight space, where
    G_ij = Q_ij·[T_i = T_j] + Γ_ij and a_i = 2 Σ_j Q_ij π_{T_i}(X_j). Every solution is checked against its optimality
    conditions, and is differentiable in the draws, their log weights, the policy, Γ and the kernel's parameters.

    Args:
        kernel: a module that maps x (..., a, p) and y (..., b, p) to (..., a, b). The default is `RBF(1.0)`.
        gamma: Γ, as a number, a value per row (n,) or a matrix (n, n). For a batch: (..., 1, 1), (..., 1, n) or
            (..., n, n).
        constraint: None, "simplex" (W ≥ 0 with mean 1), "arm_sums", a weight space such as `Box`, or a list of these.
        solver: "lowrank" uses features with Q ≈ FF', "dense" the exact Q, and "qpth" the exact Q with qpth. "auto"
            takes the fastest that meets `tolerance`. "lowrank" does not take a matrix Γ.
        learn_gamma: make Γ a parameter of the module.
        tolerance: the share of a kernel value that the features may miss.
        max_rank: the most features. If they fall short and the exact Q is not used, there is a warning.

    Example:
        >>> import torch
        >>> z, treatment, policy = torch.randn(60, 8, 1), torch.arange(60) % 2, torch.full((60, 2), 0.5)
        >>> layer = KernelBalanceLayer(RBF(lengthscale=1.0), gamma=0.2, constraint="simplex")
        >>> weights = layer(z, treatment, policy)
        >>> weights.shape, round(float(weights.mean()), 4)
        (torch.Size([60]), 1.0)
    """

    def __init__(
        self,
        kernel: nn.Module | None = None,
        gamma: float | Sequence[float] | Tensor = 0.2,
        constraint: SpaceLike = None,
        solver: str = "auto",
        *,
        learn_gamma: bool = False,
        tolerance: float = 1e-11,
        max_rank: int = 1024,
    ) -> None:
        super().__init__()
        check_module(kernel=kernel)
        if solver not in _SOLVERS:
            raise DataError(f"Unknown solver {solver!r}. Use one of {', '.join(map(repr, _SOLVERS))}.")
        check_approximation(tolerance, max_rank)
        gamma = as_setting(gamma, "gamma")
        is_matrix = gamma.ndim >= 2 and gamma.shape[-2] == gamma.shape[-1] > 1
        if is_matrix and solver == "lowrank":
            raise DataError("solver='lowrank' needs gamma as a number or a value per row. Use solver='auto'.")
        self.kernel = RBF() if kernel is None else kernel
        self._gamma = (PositiveDefinite if is_matrix else Positive)(gamma, "gamma", learn=learn_gamma)
        self.constraint = Intersection(constraint)
        self.solver = solver
        self.tolerance = tolerance
        self.max_rank = max_rank

    @property
    def gamma(self) -> Tensor:
        return self._gamma()

    def forward(self, z: Tensor, treatment: Tensor, policy: Tensor, log_weights: Tensor | None = None) -> Tensor:
        """Return the weights (..., n), with the type and device of z. Batch dimensions broadcast.

        Args:
            z: posterior draws of the latent variables, (..., n, B, p).
            treatment: the logged treatments in 0..m-1, (..., n).
            policy: the policy's probability of each treatment, (..., n, m). Rows need not sum to 1, so a difference
                of policies works.
            log_weights: unnormalized log importance weights of the draws, (..., n, B). −inf leaves a draw out.
        """
        if torch.compiler.is_compiling() and not transformed():
            (blank,) = checked_at_end(lambda: [self._blank_weights(z, treatment, policy, log_weights)], z.device)
            inputs = [z, treatment, policy] if log_weights is None else [z, treatment, policy, log_weights]
            return self._as_operator(inputs, blank.shape)
        return self.solve(z, treatment, policy, log_weights).weights

    def solve(self, z: Tensor, treatment: Tensor, policy: Tensor, log_weights: Tensor | None = None) -> BalanceSolution:
        """Like calling the layer, but return the objective and the solver's statistics with the weights.

        Args:
            z: posterior draws, (..., n, B, p).
            treatment: the logged treatments in 0..m-1, (..., n).
            policy: the policy's probabilities, (..., n, m).
            log_weights: unnormalized log weights of the draws, (..., n, B).
        """
        if transformed():
            inputs = [(z, 3), (treatment, 1), (policy, 2), (log_weights, 2)]
            return call_plain(partial(KernelBalanceLayer.solve, self), self, inputs, 1)
        z, log_weights = check_draws(z, log_weights)
        problem = self._problem(z, z.shape[:-3], treatment, policy)
        z = flatten_batch(z, problem.sources, 3)
        if log_weights is not None:
            log_weights = flatten_batch(log_weights, problem.sources, 2)
        kernel = BoundKernel.of(self.kernel, z.device)
        check_kernel(kernel, z)

        solver = self._solver_for(problem)
        draws = problem.n * z.shape[2]
        can_fall_back = (
            self.solver == "auto"
            and draws <= _MAX_EXACT_DRAWS
            and problem.n <= _MAX_EXACT_ROWS
            and fits(self._dense_bytes(problem, z, log_weights, policy), z.device)
        )
        if solver == "lowrank" and not (can_fall_back and draws <= _FEW_DRAWS):
            approximation = self._features(kernel, z, log_weights, can_fall_back)
            if approximation is not None:
                return _solve_from_features(problem, *approximation, solver, z.dtype)

        residual, by_products = z.new_zeros(len(z)), can_fall_back and has_products(kernel, z)

        def exact(sources: slice) -> Gram:
            draws, known = (z[sources], None if log_weights is None else log_weights[sources]), None
            if by_products and (found := product_gram(kernel, *draws, self.tolerance)) is not None:
                known, residual[sources] = found
            matrix = gram_matrix(kernel, *draws, known)
            check_kernel_values(matrix)
            return Gram(matrix, factored=False)

        self._require_dense_memory(problem, z, log_weights, policy)
        return problem.solve(exact, problem.n, residual, "qpth" if solver == "qpth" else "dense", z.dtype)

    def solve_features(
        self, features: Tensor, treatment: Tensor, policy: Tensor, target: Tensor | None = None
    ) -> BalanceSolution:
        """Solve with Q = FF', without the kernel.

        Args:
            features: F, (..., n, r), such as those of a `FeatureMap`.
            treatment: the logged treatments in 0..m-1, (..., n).
            policy: the policy's probabilities, (..., n, m).
            target: the mean features (..., m, r) to balance each arm toward, in place of these rows' own π'F / n. In a
                minibatch, pass those of the whole log. The policy then serves only the weight space.
        """
        if transformed():
            inputs = [(features, 2), (treatment, 1), (policy, 2), (target, 2)]
            return call_plain(partial(KernelBalanceLayer.solve_features, self), self, inputs, 1)
        check_real(features, "features", "(..., n, r)", 2)
        problem = self._problem(features[..., None], features.shape[:-2], treatment, policy, target)
        solver = self._solver_for(problem)
        if solver != "lowrank":
            self._require_dense_memory(problem, features, policy)
        flat = flatten_batch(features.double(), problem.sources, 2)
        return _solve_from_features(problem, flat, flat.new_zeros(len(flat)), solver, features.dtype)

    def solve_moments(self, scatter: Tensor | ArmSystem, gaps: Tensor) -> Tensor:
        """Solve under "arm_sums" from sums over one arm's rows, so that no more than a chunk need be in memory.

        With the arm's n_t rows, their mean features F̄ and the policy's total Π for the arm, the weights are
        W_i = Π / n_t + (F_i − F̄)'x. This returns x = (S + γ)⁻¹d as (..., g, r), verified like every other solution.
        The layer's γ is one number, or g of them as (g, 1, 1). Every `solver` takes the same direct route.

        Args:
            scatter: S = Σ_i (F_i − F̄)(F_i − F̄)' over the arm's rows, (..., r, r).
            gaps: d = Σ_j π(X_j) (F_j − F̄) over all rows, as (..., 1, r), or one for each γ as (..., g, r).
        """
        spaces = [type(space) for space in self.constraint.spaces]
        if spaces != [ArmSums] or self.gamma.shape[-2:].numel() != 1:
            raise DataError(
                "Sums over the rows determine the weights only under constraint='arm_sums', with one gamma for all "
                "rows. Use solve_features for other layers."
            )
        gammas = self.gamma.flatten().to(gaps.device, torch.float64, non_blocking=self.gamma.is_cpu)
        if not isinstance(scatter, ArmSystem):
            check_moments(scatter, gaps, len(gammas))
            scatter = ArmSystem(scatter.double().reshape(-1, *scatter.shape[-2:]))
        stacks = gaps.double().expand(*gaps.shape[:-2], len(gammas), -1)
        flat = stacks.reshape(-1, *stacks.shape[-2:])
        if fixed_shapes():
            return solve_arms(scatter, gammas, flat).view(stacks.shape).to(gaps.dtype)
        # A policy that uses few of many arms leaves most gaps at zero, and then only a gradient needs their solves.
        used = (flat.flatten(1).any(1) | flat.requires_grad).nonzero()[:, 0]
        solved = torch.zeros_like(flat)
        # The solver keeps about eight temporaries, which are quick only while they fit in the cache.
        size = tile_size(flat.device) // max(1, 8 * flat.shape[1:].numel()) + 1
        for start in range(0, len(used), size):
            part = slice(start, start + size) if len(used) == len(flat) else used[start : start + size]
            solved[part] = solve_arms(scatter.take(part), gammas, flat[part])
        return solved.view(stacks.shape).to(gaps.dtype)

    def extra_repr(self) -> str:
        return f"gamma={describe(self.gamma)}, solver={self.solver!r}"

    def _problem(
        self, z: Tensor, sources: tuple[int, ...], treatment: Tensor, policy: Tensor, target: Tensor | None = None
    ) -> BatchedProblem:
        treatment, policy = check_assignment(treatment, policy, z.shape[-3], z.device)
        if target is not None:
            check_target(target, policy.shape[-1], z.shape[-2], z.device)
        return BatchedProblem(tuple(sources), treatment, policy, self.gamma, self.constraint(treatment, policy), target)

    def _blank_weights(self, z: Tensor, treatment: Tensor, policy: Tensor, log_weights: Tensor | None) -> Tensor:
        """A tensor with the shape that the weights will have."""
        z, _ = check_draws(z, log_weights)
        treatment, policy = check_assignment(treatment, policy, z.shape[-3], z.device)
        shapes = [z.shape[:-3], treatment.shape[:-1], policy.shape[:-2], self.gamma.shape[:-2]]
        for each in self.constraint(treatment, policy):
            ends = (each.lower, each.upper) if isinstance(each, Bounds) else (each.matrix[..., 0], each.rhs)
            shapes += [end.shape[:-1] for end in ends]
        return z.new_empty(*torch.broadcast_shapes(*shapes), z.shape[-3])

    def _solver_for(self, problem: BatchedProblem) -> str:
        if self.solver != "auto":
            return self.solver
        return "dense" if problem.full_gamma else "lowrank"

    def _features(
        self, kernel: BoundKernel, z: Tensor, log_weights: Tensor | None, can_fall_back: bool
    ) -> tuple[Tensor, Tensor] | None:
        """Features (k, n, r) and their residual (k,), or None if they fall short and the exact Q is to be used."""
        _, n, draws, _ = z.shape
        max_rank = self.max_rank
        if can_fall_back:
            max_rank = min(max_rank, max(_MIN_RANK_TRIED, n * draws // _DRAWS_PER_LANDMARK))
            if has_products(kernel, z) and z.shape[-1] == 4:
                max_rank = min(max_rank, _MAX_RANK_BEFORE_PRODUCTS)
        landmarks, residual = select_landmarks(kernel, z, self.tolerance, max_rank)
        short = bool((residual > self.tolerance).any())
        if short and can_fall_back:
            return None
        features = nystrom_features(kernel, z, log_weights, landmarks)
        if short:
            # Averaging over a row's draws removes most of what single draws miss, so measure what is left of Q.
            exact = gram_diagonal(kernel, z, log_weights)
            missed = exact - torch.linalg.vector_norm(features.detach(), dim=-1).square()
            residual = torch.where(exact > 0, missed / exact, 0.0).amax(1).clamp(min=0)
            self._warn_if_short(residual, features.shape[-1])
        return features, residual

    def _warn_if_short(self, residual: Tensor, rank: int) -> None:
        if residual.max() > self.tolerance:
            warn(
                Finding(
                    "approximate_weights",
                    f"The weights are approximate: {rank} features miss up to {residual.max():.2g} of a kernel value, "
                    f"and the tolerance is {self.tolerance:g}. Raise max_rank, use a longer length scale or "
                    "solver='dense', or accept the error by raising tolerance.",
                ),
                stacklevel=4,
            )

    def _dense_bytes(self, problem: BatchedProblem, *inputs: Tensor | None) -> int:
        """About how many bytes a dense solve holds at its peak."""
        tensors = (*inputs, *self.parameters(), *self.buffers())
        kept = torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in tensors)
        # qpth factors a matrix with a row for each of up to 2n bounds, and copies it several times.
        working = 40 if self.solver == "qpth" else 6
        return 8 * problem.n**2 * (working * problem.group_size(problem.n) + 3 * kept * problem.members)

    def _require_dense_memory(self, problem: BatchedProblem, rows: Tensor, *others: Tensor | None) -> None:
        size, remedy = (
            self._dense_bytes(problem, rows, *others),
            "Use solver='lowrank', with gamma as a number or a value per row.",
        )
        check_memory(size, f"The dense problem with {problem.n:,} rows", remedy, rows.device, SolverError)


def _solve_from_features(
    problem: BatchedProblem, features: Tensor, residual: Tensor, solver: str, dtype: torch.dtype
) -> BalanceSolution:
    def gram_of(sources: slice) -> Gram:
        part = features[sources]
        kept = None if problem.target is None else part
        return Gram(part, True, kept) if solver == "lowrank" else Gram(part @ part.mT, False, kept)

    return problem.solve(gram_of, features.shape[-1], residual, solver, dtype)
