"""The function class of a deep kernel, which is learned from the outcomes and cross-fitted."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbal._internal.checks import check_counts, check_positive
from torchbal._internal.seeding import seeded
from torchbal.balance import RBF, FeatureMap, FunctionClass, KernelBalanceLayer
from torchbal.errors import DataError
from torchbal.estimators.weighting.deep.kernel import DeepKernel, FeatureNetwork
from torchbal.estimators.weighting.folds import assign_folds
from torchbal.estimators.weighting.points import Points
from torchbal.estimators.weighting.tuning import CURRENT, DeepTuning

_CHUNK_ROWS = 256


@dataclass(frozen=True, kw_only=True)
class DeepKernelClass(FunctionClass):
    """Per arm: a constant, a linear function, and a function in the space of a kernel on learned features φ(Z).

    Each fold of the rows has its own network, which is trained on the other folds' outcomes.

    The kernel is k(φ(z), φ(z′)) plus a linear part. Lightning trains φ, γ and the linear part's variance by gradients
    through `KernelBalanceLayer`: each half of a minibatch is balanced to estimate each outcome in the other half, under
    a squared loss. The layer's own objective is lowest for constant features, so it is not the loss. The linear part
    has a floor, so the means of Z are balanced whatever φ does.

    A fold's rows get their weights from the network that never saw them, and the other rows correct the imbalance that
    remains. That is the cross-fitted doubly robust estimate, written as mean(W·Y). It uses a tenth of the learned γ,
    since a mean suffers more from bias than one prediction does. Each treatment needs at least two rows.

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

    @torch.inference_mode(False)
    def fit(
        self, z: Tensor, treatment: Tensor, outcome: Tensor, log_weights: Tensor, *, seed: int
    ) -> Callable[[Tensor], Tensor]:
        # Autograd cannot keep a tensor that was made in inference mode.
        parts = z, treatment, outcome, log_weights
        z, treatment, outcome, log_weights = (part.clone() if part.is_inference() else part for part in parts)
        return self._cross_fit(
            z, treatment, outcome, log_weights, seed, torch.ones_like(treatment).bool(), None, CURRENT.deep
        )

    def _cross_fit(
        self,
        z: Tensor,
        treatment: Tensor,
        outcome: Tensor,
        log_weights: Tensor,
        seed: int,
        usable: Tensor,
        clusters: Tensor | None,
        tuning: DeepTuning,
    ) -> Callable[[Tensor], Tensor]:
        """Only the `usable` rows train the networks, and no fold splits a cluster."""
        # Lightning takes seconds to import.
        from torchbal.estimators.weighting.deep.training import DeepSchedule, train_kernel

        membership = assign_folds(treatment, clusters, self.folds, seed)
        if (torch.stack([treatment, membership])[:, usable].unique(dim=1)[0].bincount() == 1).any():
            fault = "only one row" if clusters is None else "all its clusters in one fold"
            raise DataError(
                f"A treatment has {fault}, and a deep kernel's cross-fitting needs two. "
                "Leave that treatment out, or use the default function class."
            )
        points, outcome, folds = Points.of(z, log_weights), outcome.detach().double(), []
        schedule = DeepSchedule(self.steps, self.batch_size, self.learning_rate, self.penalty, self.max_rank)
        with seeded(seed, z.device):
            for number in membership.unique():
                inside, kernel = membership == number, self._kernel(z.shape[-1], tuning).to(z.device)
                rest = usable & ~inside
                groups = None if clusters is None else clusters[rest]
                train_kernel(kernel, points.take(rest), treatment[rest], outcome[rest], schedule, groups)
                landmarks = kernel.eval().feature_map(points, self.max_rank).landmarks
                folds.append(
                    _Fold(kernel, points, inside, landmarks, tuning.deep_gamma_share * float(kernel.gamma.detach()))
                )
        return CrossFit(folds, treatment)

    def _restore(
        self, state: dict[str, Tensor], z: Tensor, treatment: Tensor, log_weights: Tensor, tuning: DeepTuning
    ) -> Callable[[Tensor], Tensor]:
        points, folds = Points.of(z, log_weights), []
        for number in range(sum(f"{number}.inside" in state for number in range(self.folds))):
            own = {name.partition(".")[2]: value for name, value in state.items() if name.startswith(f"{number}.")}
            inside, landmarks, gamma = own.pop("inside"), own.pop("landmarks"), float(own.pop("gamma"))
            with seeded(0, z.device):
                kernel = self._kernel(z.shape[-1], tuning).to(z.device).eval()
            try:
                kernel.load_state_dict(own)
            except RuntimeError as error:
                raise DataError(f"This network or kernel is not like the saved one. Pass that one. {error}") from error
            folds.append(_Fold(kernel, points, inside, landmarks, gamma))
        return CrossFit(folds, treatment)

    def _kernel(self, inputs: int, tuning: DeepTuning) -> DeepKernel:
        network = FeatureNetwork(inputs, self.features, self.hidden) if self.network is None else self.network(inputs)
        if not isinstance(network, nn.Module):
            raise DataError(f"network must return a torch.nn.Module, not a {type(network).__name__}.")
        return DeepKernel(deepcopy(network), RBF() if self.kernel is None else deepcopy(self.kernel), tuning)


@dataclass(frozen=True, eq=False)
class CrossFit:
    folds: list["_Fold"]
    treatment: Tensor

    @property
    def state(self) -> dict[str, Tensor]:
        return {f"{k}.{name}": value for k, fold in enumerate(self.folds) for name, value in fold.state.items()}

    def __call__(self, policy: Tensor) -> Tensor:
        return torch.stack([fold.weights(self.treatment, policy.double()) for fold in self.folds]).sum(0)


class _Fold:
    """The rows `inside` a fold, and every row's features under a kernel that never saw their outcomes."""

    @torch.no_grad()
    def __init__(self, kernel: DeepKernel, points: Points, inside: Tensor, landmarks: Tensor, gamma: float) -> None:
        feature_map = FeatureMap(kernel.base, landmarks)
        parts = (points.take(slice(start, start + _CHUNK_ROWS)) for start in range(0, len(inside), _CHUNK_ROWS))
        self.inside, self.features = inside, torch.cat([kernel.features(part, feature_map) for part in parts])
        self.layer = KernelBalanceLayer(gamma=gamma, constraint="arm_sums")
        self.state = {"inside": inside, "landmarks": landmarks, "gamma": self.layer.gamma, **kernel.state_dict()}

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
