"""A kernel k(φ(z), φ(z′)) plus a linear part, trained through the balancing layer and cross-fitted.

Each half of a minibatch is balanced to estimate each outcome in the other half. A fold's rows get their weights from
the network that never saw them, and the other rows correct the imbalance that remains.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbal._internal.seeding import seeded
from torchbal.balance import RBF, FeatureMap, KernelBalanceLayer
from torchbal.errors import DataError
from torchbal.estimators.weighting.deep.deep_kernel import DeepKernelClass
from torchbal.estimators.weighting.deep.earlier.kernel import DeepKernel, FeatureNetwork
from torchbal.estimators.weighting.folds import assign_folds
from torchbal.estimators.weighting.points import Points
from torchbal.estimators.weighting.tuning import DeepTuning

_CHUNK_ROWS = 256


def cross_fit(
    settings: DeepKernelClass,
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
    from torchbal.estimators.weighting.deep.earlier.training import DeepSchedule, train_kernel

    membership = assign_folds(treatment, clusters, settings.folds, seed)
    if (torch.stack([treatment, membership])[:, usable].unique(dim=1)[0].bincount() == 1).any():
        fault = "only one row" if clusters is None else "all its clusters in one fold"
        raise DataError(
            f"A treatment has {fault}, and a deep kernel's cross-fitting needs two. "
            "Leave that treatment out, or use the default function class."
        )
    points, outcome, folds = Points.of(z, log_weights), outcome.detach().double(), []
    schedule = DeepSchedule(
        settings.steps, settings.batch_size, settings.learning_rate, settings.penalty, settings.max_rank
    )
    with seeded(seed, z.device):
        for number in membership.unique():
            inside, kernel = membership == number, _kernel(settings, z.shape[-1], tuning).to(z.device)
            rest = usable & ~inside
            groups = None if clusters is None else clusters[rest]
            train_kernel(kernel, points.take(rest), treatment[rest], outcome[rest], schedule, groups)
            landmarks = kernel.eval().feature_map(points, settings.max_rank).landmarks
            folds.append(
                _Fold(kernel, points, inside, landmarks, tuning.deep_gamma_share * float(kernel.gamma.detach()))
            )
    return CrossFit(folds, treatment)


def restored(
    settings: DeepKernelClass,
    state: dict[str, Tensor],
    z: Tensor,
    treatment: Tensor,
    log_weights: Tensor,
    tuning: DeepTuning,
) -> Callable[[Tensor], Tensor]:
    points, folds = Points.of(z, log_weights), []
    for number in range(sum(f"{number}.inside" in state for number in range(settings.folds))):
        own = {name.partition(".")[2]: value for name, value in state.items() if name.startswith(f"{number}.")}
        inside, landmarks, gamma = own.pop("inside"), own.pop("landmarks"), float(own.pop("gamma"))
        with seeded(0, z.device):
            kernel = _kernel(settings, z.shape[-1], tuning).to(z.device).eval()
        try:
            kernel.load_state_dict(own)
        except RuntimeError as error:
            raise DataError(f"This network or kernel is not like the saved one. Pass that one. {error}") from error
        folds.append(_Fold(kernel, points, inside, landmarks, gamma))
    return CrossFit(folds, treatment)


def _kernel(settings: DeepKernelClass, inputs: int, tuning: DeepTuning) -> DeepKernel:
    network = (
        FeatureNetwork(inputs, settings.features, settings.hidden)
        if settings.network is None
        else settings.network(inputs)
    )
    if not isinstance(network, nn.Module):
        raise DataError(f"network must return a torch.nn.Module, not a {type(network).__name__}.")
    return DeepKernel(deepcopy(network), RBF() if settings.kernel is None else deepcopy(settings.kernel), tuning)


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
