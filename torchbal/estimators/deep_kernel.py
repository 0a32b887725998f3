"""Deep kernels: a network in front of a base kernel, learned from the outcomes and cross-fitted."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbal.balance import RBF, FeatureMap, FunctionClass, KernelBalanceLayer
from torchbal.balance.neural_critics import check_counts, check_positive
from torchbal.errors import DataError, SolverError
from torchbal.estimators.folds import ranks_in_arm
from torchbal.estimators.points import Points

_TOLERANCE = 1e-6
_LANDMARK_ROWS = 2000
_CHUNK_ROWS = 256
# The linear part of the kernel keeps at least this variance, so the confounders' means stay in the class.
_LEAST_LINEAR = 0.01
# Training finds the γ that is best for one row. In a mean the noise averages out and the bias stays, so it is lowered.
_UNDERSMOOTHING = 0.1


class FeatureNetwork(nn.Module):
    """A linear map plus a hidden layer that starts at zero. Each input has a gate, which can switch it off."""

    def __init__(self, inputs: int, outputs: int, hidden: int) -> None:
        super().__init__()
        self.gates = nn.Parameter(torch.ones(inputs))
        self.linear = nn.Linear(inputs, outputs, bias=False)
        self.first, self.last = nn.Linear(inputs, hidden), nn.Linear(hidden, outputs, bias=False)
        nn.init.orthogonal_(self.linear.weight, gain=0.5)
        nn.init.zeros_(self.last.weight)

    def forward(self, z: Tensor) -> Tensor:
        z = z * self.gates
        return self.linear(z) + self.last(self.first(z).tanh())


class DeepKernel(nn.Module):
    """The kernel k(φ(z), φ(z')) + variance·z'z'/p, and the γ that goes with it."""

    def __init__(self, network: nn.Module, base: nn.Module) -> None:
        super().__init__()
        self.network, self.base = network.float(), base
        self.log_gamma = nn.Parameter(torch.zeros((), dtype=torch.float64))
        self.log_linear = nn.Parameter(torch.full((), -1.0, dtype=torch.float64))

    @property
    def gamma(self) -> Tensor:
        return self.log_gamma.exp() + 1e-4

    def embed(self, points: Points) -> Points:
        """The points φ(z). The network runs in single precision, on a matrix with a row per draw."""
        flat = points.z.flatten(0, 1).float()
        wanted = f"The deep kernel's network must map draws (N, {flat.shape[1]}) to features (N, d)"
        try:
            values = self.network(flat)
        except RuntimeError as error:
            raise DataError(f"{wanted}, but it failed: {error}") from error
        if not isinstance(values, Tensor) or values.ndim != 2 or len(values) != len(flat):
            raise DataError(f"{wanted}, with a row for each draw.")
        if not (values.isfinite().all() and self.gamma.isfinite() and self.log_linear.exp().isfinite()):
            raise SolverError("The deep kernel is no longer finite. Lower its learning_rate, or check its network.")
        return points._replace(z=values.double().unflatten(0, points.z.shape[:2]))

    @torch.no_grad()
    def feature_map(self, points: Points, max_rank: int) -> FeatureMap:
        """The base kernel's features, with landmarks among the current φ of some of the points."""
        sample = points.take(slice(None, None, -(-len(points.z) // _LANDMARK_ROWS)))
        candidates = self.embed(sample._replace(z=sample.resampled(1))).z
        return FeatureMap.fit(self.base, candidates, tolerance=_TOLERANCE, max_rank=max_rank)

    def features(self, points: Points, feature_map: FeatureMap) -> Tensor:
        """(n, p + r), whose inner products are the kernel's means over the rows' draws."""
        scale = ((self.log_linear.exp() + _LEAST_LINEAR) / points.dimensions).sqrt()
        return torch.cat([scale * points.mean(), feature_map(self.embed(points).z, points.log_weights)], -1)


@dataclass(frozen=True, kw_only=True)
class DeepKernelClass(FunctionClass):
    """Per arm: a constant, a linear function, and a function in the space of a kernel on learned features φ(Z).

    Each fold of the rows has its own network, which is trained on the other folds' outcomes.

    Args:
        network: Makes a module from the number of inputs p, which maps draws (N, p) to features (N, d).
        kernel: The base kernel on φ. The default is `RBF(1.0)`. Its parameters, if it has any, are trained too.
        features, hidden: The outputs and the hidden units of the default network.
        folds: For cross-fitting.
        steps, batch_size, learning_rate: Of each network's training.
        penalty: On the squares of the network's parameters, beside the sum of squared errors over the rows.
        max_rank: The most landmarks of the base kernel.
    """

    network: Callable[[int], nn.Module] | None = None
    kernel: nn.Module | None = None
    features: int = 3
    hidden: int = 16
    folds: int = 3
    steps: int = 100
    batch_size: int = 384
    learning_rate: float = 0.05
    penalty: float = 1.0
    max_rank: int = 96

    def __post_init__(self) -> None:
        check_counts(1, features=self.features, hidden=self.hidden, steps=self.steps, max_rank=self.max_rank)
        check_counts(2, folds=self.folds, batch_size=self.batch_size)
        check_positive(learning_rate=self.learning_rate)
        check_positive(or_zero=True, penalty=self.penalty)
        if isinstance(self.network, nn.Module) or not (self.network is None or callable(self.network)):
            raise DataError("network must make a new module for each fold, as in `lambda p: nn.Linear(p, 2)`.")
        if not isinstance(self.kernel, nn.Module | None):
            raise DataError(f"kernel must be a module such as RBF(1.0), not {self.kernel!r}.")

    def fit(
        self, z: Tensor, treatment: Tensor, outcome: Tensor, log_weights: Tensor, *, seed: int
    ) -> Callable[[Tensor], Tensor]:
        # Lightning takes seconds to import.
        from torchbal.estimators.deep_training import train_kernel
        from torchbal.latent.training import seeded

        if (treatment.bincount() == 1).any():
            raise DataError(
                "A treatment has only one row, and a deep kernel's cross-fitting needs two. "
                "Leave that row out, or use the default function class."
            )
        z, outcome = z.detach().double(), outcome.detach().double()
        points = Points(z, log_weights.detach().double().log_softmax(-1), z.new_zeros(len(z), 0))
        membership, folds = ranks_in_arm(treatment, seed) % self.folds, []
        with seeded(seed, z.device):
            for number in membership.unique():
                inside, kernel = membership == number, self._kernel(z.shape[-1]).to(z.device)
                train_kernel(kernel, points.take(~inside), treatment[~inside], outcome[~inside], self)
                folds.append(_Fold.of(kernel, points, inside, self.max_rank))
        return lambda policy: torch.stack([fold.weights(treatment, policy.double()) for fold in folds]).sum(0)

    def _kernel(self, inputs: int) -> DeepKernel:
        network = FeatureNetwork(inputs, self.features, self.hidden) if self.network is None else self.network(inputs)
        if not isinstance(network, nn.Module):
            raise DataError(f"network must return a torch.nn.Module, not a {type(network).__name__}.")
        return DeepKernel(deepcopy(network), RBF() if self.kernel is None else deepcopy(self.kernel))


@dataclass(frozen=True, eq=False)
class _Fold:
    """Some rows, and every row's features under a kernel that never saw their outcomes."""

    inside: Tensor
    features: Tensor
    layer: KernelBalanceLayer

    @classmethod
    @torch.no_grad()
    def of(cls, kernel: DeepKernel, points: Points, inside: Tensor, max_rank: int) -> "_Fold":
        feature_map = kernel.eval().feature_map(points, max_rank)
        parts = (points.take(slice(start, start + _CHUNK_ROWS)) for start in range(0, len(inside), _CHUNK_ROWS))
        features = torch.cat([kernel.features(part, feature_map) for part in parts])
        layer = KernelBalanceLayer(gamma=_UNDERSMOOTHING * float(kernel.gamma), constraint="arm_sums")
        return cls(inside, features, layer)

    def weights(self, treatment: Tensor, policy: Tensor) -> Tensor:
        """This fold's part of the weights: the cross-fitted doubly robust estimate, written as a sum over outcomes.

        The fold's rows keep their weights from balancing the whole log. The imbalance that those leave within the
        fold is then balanced by the other rows alone, which is the same as correcting it by a regression on them.
        """
        arms = policy.shape[1]
        own = self.layer.solve_features(self.features, treatment, policy).weights * self.inside
        rest = (policy * self.inside[:, None]).scatter_add(1, treatment[:, None], -own[:, None])
        # An arm that the policy never uses gets no weight, so it sets the fold's rows aside.
        donors = treatment.masked_fill(self.inside, arms)
        return own + self.layer.solve_features(self.features, donors, pad(rest, (0, 1))).weights
