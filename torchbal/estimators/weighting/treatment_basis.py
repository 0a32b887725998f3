"""The treatment as a basis ψ(t). The regression's features are φ(z) ⊗ ψ(t), for the confounders' features φ.

A policy is a matrix over the treatment's levels: the arms, or the knots of a dose. This is all that the estimator knows
of the difference between the two.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchbal.balance.sums import PolicyMoments
from torchbal.data.measures.doses import knot_shares
from torchbal.estimators.weighting.dose_axis import DoseAxis


class Coded(NamedTuple):
    """Some rows under their logged treatments."""

    features: Tensor
    regression: Tensor
    """(n,): the regression that each row belongs to."""
    confounders: Tensor | None = None
    """(n, R): φ, unless the features are φ itself."""
    shares: Tensor | None = None
    """(n, knots): the dose, shared between the two knots around it."""


class Arms(NamedTuple):
    """ψ is one-hot. The products are never formed: each arm has a regression of its own on φ."""

    axis: None = None

    def regressions(self, arms: int) -> int:
        return arms

    def code(self, confounders: Tensor, treatment: Tensor, dose: Tensor | None) -> Coded:
        return Coded(confounders, treatment)

    def logged(self, treatment: Tensor, shares: Tensor | None, arms: int) -> Tensor:
        """(n, levels): the policy that gives each row what it got."""
        return one_hot(treatment, arms).double()

    def moments(self, confounders: Tensor, policy: Tensor) -> PolicyMoments:
        """The sums of the features under a policy (n, levels), for each regression."""
        return PolicyMoments.of(confounders, policy)

    def by_level(self, slopes: Tensor) -> Tensor:
        """From each regression's slopes to the coefficients (levels, 1 + R) of (1, φ) at each level."""
        return pad(slopes, (1, 0))

    def by_arm(self, policy: Tensor) -> Tensor:
        """A policy over the arms, which for a dose are its ranges."""
        return policy

    def contrast(self, confounders: Tensor, contrast: Tensor) -> dict[int, tuple[Tensor, Tensor]]:
        """For each regression that a contrast (levels,) uses: its total there, and each row's features under it."""
        return {arm: (contrast[arm], contrast[arm] * confounders) for arm in contrast.nonzero()[:, 0].tolist()}

    def linear(self, policy: Tensor) -> Tensor:
        """A policy as the treatment's columns in a linear regression: the arms, or a constant and the dose."""
        return policy

    def noise_inputs(self, means: Tensor, shares: Tensor | None) -> Tensor:
        """What the outcome's noise may depend on within a regression."""
        return means


class Products(NamedTuple):
    """ψ is smooth in a dose, and all rows share one regression. The methods are those of `Arms`.

    Each of r features is a combination of φ times a function of the dose.

    Attributes:
        of_rows: (1 + R, r), the coefficients of (1, φ).
        of_knots: (knots, r), the functions' values.
    """

    axis: DoseAxis
    of_rows: Tensor
    of_knots: Tensor

    def __call__(self, confounders: Tensor, shares: Tensor) -> Tensor:
        """(n, r), for rows with the features (n, R) and the shares (n, knots) of the knots."""
        return (confounders @ self.of_rows[1:]).add_(self.of_rows[0]).mul_(shares @ self.of_knots)

    def regressions(self, arms: int) -> int:
        return 1

    def code(self, confounders: Tensor, treatment: Tensor, dose: Tensor | None) -> Coded:
        assert dose is not None
        shares = knot_shares(dose, self.axis.knots)
        return Coded(self(confounders, shares), torch.zeros_like(treatment), confounders, shares)

    def logged(self, treatment: Tensor, shares: Tensor | None, arms: int) -> Tensor:
        assert shares is not None
        return shares

    def moments(self, confounders: Tensor, policy: Tensor) -> PolicyMoments:
        mass = policy.sum(0)
        by_knot = (policy.T @ confounders) @ self.of_rows[1:] + mass.outer(self.of_rows[0])
        return PolicyMoments(mass.sum()[None], (by_knot * self.of_knots).sum(0, keepdim=True))

    def by_level(self, slopes: Tensor) -> Tensor:
        return (self.of_knots * slopes) @ self.of_rows.T

    def by_arm(self, policy: Tensor) -> Tensor:
        return policy @ self.axis.ranges

    def contrast(self, confounders: Tensor, contrast: Tensor) -> dict[int, tuple[Tensor, Tensor]]:
        return {0: (contrast.sum(), self(confounders, contrast[None]))}

    def linear(self, policy: Tensor) -> Tensor:
        return policy @ pad(self.axis.trend[:, :1], (1, 0), value=1.0)

    def noise_inputs(self, means: Tensor, shares: Tensor | None) -> Tensor:
        assert shares is not None
        return torch.cat([means, shares @ self.axis.places[:, None]], 1)


TreatmentBasis = Arms | Products
ARMS = Arms()
