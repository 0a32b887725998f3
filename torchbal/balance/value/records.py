"""What the steps of the estimator pass to one another. Leading dimensions are a batch."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbal._internal.linalg import constant
from torchbal._internal.status import fixed_shapes
from torchbal.balance.solvers.systems import positions, rows_at


@dataclass(frozen=True, eq=False)
class FeatureRows:
    """Rows as the regression sees them: features (..., n, R), and arms, standardized outcomes and clusters (..., n)."""

    features: Tensor
    treatment: Tensor
    outcome: Tensor
    precision: Tensor
    """The evidence over the outcome's relative noise. A row's balancing weight is proportional to it."""
    evidence: Tensor
    """How many independent rows each is worth: its sampling weight over the design effect, or 0 with no outcome."""
    clusters: Tensor | None = None

    def arms(self, count: int) -> Iterator[tuple[int, Tensor]]:
        """Each arm that has evidence, with its rows' places (..., n_t) in the flattened batch, padded by other rows."""
        treatment = self.treatment.masked_fill(self.evidence == 0, count).reshape(-1, self.treatment.shape[-1])
        offsets = torch.arange(0, treatment.numel(), treatment.shape[1], device=treatment.device)[:, None]
        for arm in range(count):
            if fixed_shapes():
                yield arm, torch.arange(treatment.numel(), device=treatment.device).view_as(self.treatment)
            elif (index := positions(treatment == arm)).numel():
                yield arm, (index + offsets).view(*self.treatment.shape[:-1], -1)

    def of_arm(self, arm: int, index: Tensor) -> "FeatureRows":
        """The rows at places that `arms` gave. Those that only pad them have no evidence."""
        parts = self.features, self.treatment, self.outcome, self.precision, self.evidence
        features, treatment, outcome, precision, evidence = (rows_at(part, index) for part in parts)
        inside, clusters = treatment == arm, None if self.clusters is None else rows_at(self.clusters, index)
        return FeatureRows(features, treatment, outcome, precision * inside, evidence * inside, clusters)


class SettingsGrid(NamedTuple):
    """The settings that are averaged: each kernel, with each prior variance of the linear features and each γ.

    The features are `linear` posterior means, then further `terms`, then one of the `blocks` for each kernel.
    """

    linear: int
    blocks: Sequence[int]
    linear_variances: Sequence[float]
    gammas: Sequence[float]
    gamma_share: float = 1.0
    """The weights use this share of each γ. The prior, and so the marginal likelihood, use all of it."""
    terms: int = 0
    term_variance: float = 0.0
    kurtosis: float | Tensor = 1.0
    """Of the outcome. One with a steep tail needs a prior variance far above its own."""

    @property
    def shared(self) -> int:
        """How many features come before the kernels' blocks."""
        return self.linear + self.terms

    def scales(self, like: Tensor) -> Tensor:
        """(linear variances, r): the prior standard deviation of the slope of each feature in a setting."""
        variances = like.new_ones(len(self.linear_variances), self.shared + max(self.blocks))
        variances[:, : self.shared] = constant(self.linear_variances, like)[:, None]
        variances[:, self.linear : self.shared] += self.term_variance
        return variances.sqrt()


@dataclass(frozen=True, kw_only=True)
class KernelTuning:
    """The constants by which the estimator tunes itself. `KernelClass` gives the reasons for their values."""

    gammas: tuple[float, ...] = tuple(10 ** (power / 3) for power in range(-15, 10))
    gamma_share: float = 1 / 3
    linear_variances: tuple[float, ...] = (0.0, 0.3, 10.0, 1000.0)
    degree: int = 3
    landmark_tolerance: float = 1e-7
    likelihood_power: float = 0.5
    prior_noise: float = 0.01
    """The prior on the noise: one more row, with this share of the outcome's variance as its squared residual."""
    most_signal: float | None = 100.0
    """The kernel's prior variance is at most this many times the outcome's variance in the arm times its kurtosis."""
    mean_penalty: float | None = 5.0
    """The most ridge penalty on the means, in rows, beyond `gamma_share` for each dimension."""
    kernel_slope_variance: float = 0.1
    """About what each kernel adds to the variance of the linear component."""
    reach: float = 4.0
    """The quadratic models of noise and relevance are flat beyond this many standard deviations."""
    noise_floor: float = 0.1
    noise_penalty: float = 10.0
    most_log_precision: float = 3.0
    even_under_piles: bool = True
    """Whether all rows count as equally noisy if the outcome is yes or no, or mostly its least value."""
    relevance_floor: float = 1e-4
    relevance_penalty: float = 10.0
