"""The one value that says which model is fitted to a log."""

from dataclasses import dataclass, replace
from typing import Any

import torch

from torchbal.balance import FunctionClass, Linear
from torchbal.data import Schema
from torchbal.estimators.fitting.censoring import Censoring
from torchbal.estimators.fitting.imputing import Imputation
from torchbal.estimators.fitting.logs import Chunk, PerRow
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.deep.deep_kernel import DeepKernelClass
from torchbal.estimators.weighting.deep.neural_class import NeuralClass
from torchbal.estimators.weighting.dose_axis import DoseAxis
from torchbal.estimators.weighting.doubt import DirectEffects
from torchbal.estimators.weighting.kernel_class import KernelClass
from torchbal.estimators.weighting.learned_features import LearnedFeatures
from torchbal.estimators.weighting.terms import ChosenTerms
from torchbal.estimators.weighting.tuning import Tuning
from torchbal.latent import Draws, LatentModel, Posterior, Training


@dataclass(frozen=True, eq=False)
class Extra:
    """Further columns (n, k). They are balanced, or else their `residuals` are, and may also condition the draws."""

    names: tuple[str, ...]
    columns: PerRow
    conditions: bool = False
    residuals: PerRow | None = None


@dataclass(frozen=True, eq=False)
class WithColumns:
    """The view of a log that has some extra columns."""

    extras: tuple[Extra, ...]

    def __call__(self, chunk: Chunk) -> Batch:
        batch, conditioning = chunk.batch, [each.columns(chunk) for each in self.extras if each.conditions]
        return batch._replace(
            rows=batch.rows._replace(covariates=torch.cat([batch.rows.covariates, *conditioning], -1)),
            balanced=torch.cat(
                [batch.balanced, *((each.residuals or each.columns)(chunk) for each in self.extras)], -1
            ),
            balanced_names=(*batch.balanced_names, *(name for each in self.extras for name in each.names)),
        )


def works_from_sums(balance: FunctionClass, tuning: Tuning) -> bool:
    """Whether the weights follow from sums over the rows, as those of the kernels and the neural classes do."""
    return balance._from_sums and (tuning.networks.shared_networks or not isinstance(balance, DeepKernelClass))


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification:
    """A refit is a fit of this value with some fields replaced, so it keeps whatever it does not name.

    `latent`, `effects` and `terms` may be left for the data to choose. A fit's own specification has them all chosen.

    Attributes:
        schema: The roles.
        latent: A family to choose from; a posterior, which holds its recipe, repairs and rivals; given draws; or None.
        columns: Those that a policy or a group is adjusted for, beyond the covariates.
        calibrated: Whether logged propensities match the treatments' shares. They do not if arms or rows were removed.
        beyond: With a value, the outcome is whether the logged one exceeds it.
        censoring: The models behind a censored outcome.
        imputation: The model of the missing covariates, if there are any.
        effects: The proxies and nuisance factors that move the outcome.
        terms: The bends and interactions that are balanced.
        axis: For a dose, its knots with the prior of its curve, if a refit is to keep that.
        learned: The features of a neural class, or of the deep kernel to which the default has given way.
        missed: Whether the default's test found confounding that the kernels miss.
    """

    schema: Schema
    latent: LatentModel | Posterior | Draws | None
    balance: FunctionClass
    tuning: Tuning
    seed: int
    training: Training
    device: torch.device
    columns: tuple[Extra, ...] = ()
    calibrated: bool = True
    beyond: float | None = None
    censoring: Censoring | None = None
    imputation: Imputation | None = None
    effects: DirectEffects | None = None
    terms: ChosenTerms | None = None
    axis: DoseAxis | None = None
    learned: LearnedFeatures | None = None
    missed: bool = False

    def changed(self, **fields: Any) -> "Specification":
        """With other rows, columns or outcomes, the direct effects, terms and features must be found again."""
        unknown: dict[str, Any] = dict.fromkeys(("censoring", "imputation", "effects", "terms", "learned"))
        return replace(self, **unknown, missed=False, **fields)

    @property
    def from_sums(self) -> bool:
        return works_from_sums(self.balance, self.tuning)

    @property
    def neural(self) -> NeuralClass | None:
        """The class that learns the features, if any."""
        if isinstance(self.balance, NeuralClass):
            return self.balance if self.from_sums else None
        return None if self.learned is None else DeepKernelClass()

    @property
    def kernels(self) -> KernelClass:
        """The kernel regression is the outcome model of the standard error, whichever class gives the weights."""
        kernels = self.balance if isinstance(self.balance, KernelClass) else KernelClass()
        kernels = kernels if self.neural is None else self.neural._kernels
        if "event" in self.schema.design:  # The quiet rows would be those with early events.
            kernels = replace(kernels, unequal_noise=False)
        linear_bridge = isinstance(self.latent, Posterior) and self.latent.module.linear
        if kernels.kernel is not None or self.neural is not None or not linear_bridge:
            return kernels
        rank = max(kernels.max_rank, KernelClass.max_rank)
        return KernelClass(
            kernel=Linear(), gamma=kernels.gamma or 1e-4, linear=False, unequal_noise=False, max_rank=rank
        )
