"""Rows of a log as the regression sees them, with the basis of their treatment."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbal.balance.sums import PolicyMoments
from torchbal.balance.value.records import FeatureRows
from torchbal.balance.value.steps import RidgeFit
from torchbal.estimators.weighting.treatment_basis import ARMS, TreatmentBasis
from torchbal.latent.rows import Sampling


@dataclass(frozen=True, eq=False)
class Embedded(FeatureRows):
    """An outcome without evidence is 0. The `treatment` says which regression a row is in, and a dose has only one."""

    basis: TreatmentBasis = ARMS
    confounders: Tensor | None = None
    shares: Tensor | None = None
    optimism: float = 1.0
    """How many times larger the residuals would be, if the features had been learned without the rows themselves."""

    @classmethod
    def of(cls, features: Tensor, treatment: Tensor, outcome: Tensor, sampling: Sampling, unit: float) -> "Embedded":
        """Rows of equal noise, in which a sampling weight of `unit` is worth one row. A NaN outcome is missing."""
        weights = torch.ones_like(outcome) if sampling.weights is None else sampling.weights.to(outcome)
        evidence = (weights / unit).masked_fill(outcome.isnan(), 0)
        return cls(features, treatment, outcome.masked_fill(evidence == 0, 0), evidence, evidence, sampling.clusters)

    @classmethod
    def joined(cls, parts: Sequence["Embedded"]) -> "Embedded":
        tensors = [name for name, value in vars(parts[0]).items() if isinstance(value, Tensor)]
        return replace(parts[0], **{name: torch.cat([getattr(part, name) for part in parts]) for name in tensors})  # type: ignore[arg-type]

    def take(self, index: Tensor | slice) -> "Embedded":
        return replace(self, **{name: value[index] for name, value in vars(self).items() if isinstance(value, Tensor)})  # type: ignore[arg-type]

    def in_basis(self, basis: TreatmentBasis, dose: Tensor | None) -> "Embedded":
        """These rows, whose features so far are the confounders' own."""
        features, treatment, confounders, shares = basis.code(self.features, self.treatment, dose)
        return replace(
            self, features=features, treatment=treatment, basis=basis, confounders=confounders, shares=shares
        )

    @property
    def confounder_features(self) -> Tensor:
        return self.features if self.confounders is None else self.confounders

    def logged(self, arms: int) -> Tensor:
        """(n, levels): the policy that gives each row what it got."""
        return self.basis.logged(self.treatment, self.shares, arms)

    def moments(self, policy: Tensor) -> PolicyMoments:
        return self.basis.moments(self.confounder_features, policy)

    def fitted(self, ridge: RidgeFit) -> Tensor:
        """(n, levels): the fitted outcome of every row under every treatment."""
        coefficients = self.basis.by_level(ridge.slopes)
        return self.confounder_features @ coefficients[:, 1:].T + (coefficients[:, 0] + ridge.intercepts)


def fitted_total(ridge: RidgeFit, target: PolicyMoments, slopes: Tensor | None = None) -> Tensor:
    """The sum of fitted outcomes over a policy's population, which by duality is Σ W_i Y_i."""
    slopes = ridge.slopes if slopes is None else slopes
    return (target.mass * ridge.level + (ridge.gaps(target) * slopes).sum(-1)).sum(-1)
