"""The base of the function classes whose features a network learns."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torchbal._internal.checks import check_counts, check_positive
from torchbal.balance import FunctionClass
from torchbal.errors import DataError
from torchbal.estimators.weighting.deep.cross_check import checked_basis
from torchbal.estimators.weighting.deep.tasks import TrainingRows
from torchbal.estimators.weighting.deep.training import Task, train_features
from torchbal.estimators.weighting.embedded import Embedded
from torchbal.estimators.weighting.kernel_class import Basis, KernelClass, weight_rule
from torchbal.estimators.weighting.points import Points
from torchbal.estimators.weighting.tuning import CURRENT
from torchbal.latent.rows import Sampling

_LENGTHSCALES = (0.5, 1.0, 2.0)


@dataclass(frozen=True, kw_only=True)
class NeuralClass(FunctionClass):
    """Per arm: a linear function of the confounders Z, plus a function in the space of a kernel on features φ(Z).

    A subclass writes `module`, which makes the network φ and its loss. The rows are dealt into folds, with clusters
    kept whole, and a network is trained without each fold. Each row then gets the features of the network that never
    saw it. They are balanced as a `KernelClass` balances Z itself, and their means are balanced as linear terms. So
    the class supports every role and question, and its own regression gives the standard error and `effects`.

    The standard error includes a term for the bias that the networks' own error leaves. A saved model holds the
    networks' weights. A log of over 10,000 rows trains them on a sample of that size.

    Args:
        features: The most that are balanced. Of a network with more outputs, the principal axes are kept.
        folds: For cross-fitting. A network keeps the epoch with the lowest loss on the fold that it is trained without.
        starts: How many networks each fold gets. Their features are aligned and averaged.
        steps, batch_size, learning_rate: Of Adam, whose rate falls to zero along a cosine. The steps make ten epochs.
        patience: A network stops after so many epochs without a lower held-out loss.
        pool_folds: Whether a row gets the average features of all networks, most of which saw it. That leaves less
            bias, but is valid only if the loss allows for the treatment's effect on the outcome. The standard error
            still rests on cross-fitted features, and those are used throughout if the networks memorize their rows.
        waves: The most pairs of features cos(ω′Z) and sin(ω′Z) that may join the networks'. Each is found by projection
            pursuit in what the features so far leave of the outcome and the treatment, and must pass a held-out test.
        kernel: A kernel on φ, in place of the RBF kernels that are averaged.
        max_rank: The most landmarks per kernel.
        logger, callbacks: Lightning's. After each epoch they see `balance/train_loss`, `balance/held_out_loss` and
            whatever the module logs, as means over the networks. They are not saved.
    """

    features: int = 32
    folds: int = 3
    starts: int = 1
    steps: int = 100
    batch_size: int = 384
    learning_rate: float = 0.05
    patience: int = 4
    pool_folds: bool = False
    waves: int = 0
    kernel: nn.Module | None = None
    max_rank: int = 96
    logger: Any = field(default=None, compare=False, repr=False)
    callbacks: Sequence[Any] = field(default=(), compare=False, repr=False)

    supports = KernelClass.supports

    def __post_init__(self) -> None:
        check_counts(1, features=self.features, starts=self.starts, steps=self.steps, patience=self.patience)
        check_counts(0, waves=self.waves)
        check_counts(2, folds=self.folds, batch_size=self.batch_size)
        check_counts(1, 4096, max_rank=self.max_rank)
        check_positive(learning_rate=self.learning_rate)
        if not isinstance(self.pool_folds, bool):
            raise DataError(f"pool_folds must be true or false, not {self.pool_folds!r}.")
        if not isinstance(self.kernel, nn.Module | None):
            raise DataError(f"kernel must be a module such as RBF(1.0), not {self.kernel!r}.")
        if not isinstance(self.callbacks, Sequence):
            object.__setattr__(self, "callbacks", [] if self.callbacks is None else [self.callbacks])

    @abstractmethod
    def module(self, inputs: int, arms: int) -> nn.Module:
        """Make a new Lightning module, which runs in float32.

        Its `forward` maps draws (N, inputs) to features (N, d), and its `training_step` returns the loss of a
        `Minibatch`. A `validation_step` may return another loss for held-out rows, such as one without a penalty, and
        `configure_optimizers` may replace Adam. Its other hooks are not called. All networks are trained as one stack
        under `vmap`, or one by one if that cannot run them.

        Args:
            inputs: The number of hidden traits and covariates.
            arms: The number of treatments.
        """

    @property
    def _from_sums(self) -> bool:
        # A subclass with a `fit` of its own may do anything with the rows.
        return type(self).fit is NeuralClass.fit

    @property
    def _kernels(self) -> KernelClass:
        """Those on the learned features."""
        return KernelClass(lengthscales=_LENGTHSCALES, kernel=self.kernel, polynomial=False, max_rank=self.max_rank)

    @torch.no_grad()
    def fit(
        self, z: Tensor, treatment: Tensor, outcome: Tensor, log_weights: Tensor, *, seed: int
    ) -> Callable[[Tensor], Tensor]:
        points = Points.of(z, log_weights)._replace(units=torch.arange(len(z), device=z.device))
        arms, outcome = int(treatment.max()) + 1, outcome.double()
        means = Embedded.of(points.mean(), treatment, outcome, Sampling(), 1.0)
        task = Task(TrainingRows.of(points, means, torch.ones_like(outcome), CURRENT.networks), arms, seed)
        basis, rows, _ = checked_basis(
            lambda own, learned: Basis.fit(self._kernels, own, treatment, outcome, arms, CURRENT, learned=learned),
            points,
            train_features(self, [task], CURRENT.networks)[0],
            treatment,
            Sampling(),
            arms,
        )
        return weight_rule(basis, rows, arms)
