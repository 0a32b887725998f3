"""The features φ(z) ⊗ ψ(t) of a dose. With indicators of arms for ψ, they would give a regression in each arm."""

from typing import NamedTuple

from torch import Tensor

from torchbal.balance.sums import PolicyMoments
from torchbal.estimators.weighting.doses.axis import DoseAxis


class Products(NamedTuple):
    """Each of r features is a combination of the confounders' features φ, times a function of the dose.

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

    def moments(self, confounders: Tensor, policy: Tensor) -> PolicyMoments:
        """The sums of those features under a policy (n, knots), as those of one arm."""
        mass = policy.sum(0)
        by_knot = (policy.T @ confounders) @ self.of_rows[1:] + mass.outer(self.of_rows[0])
        return PolicyMoments(mass.sum()[None], (by_knot * self.of_knots).sum(0, keepdim=True))

    def by_knot(self, slopes: Tensor) -> Tensor:
        """From the slopes (1, r) of those features to the coefficients (knots, 1 + R) of (1, φ) at each knot."""
        return (self.of_knots * slopes) @ self.of_rows.T
