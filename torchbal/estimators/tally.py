"""What a pass over the rows records about one policy's weights."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbal.estimators.ridge import Additive, Embedded, Smoother


@dataclass(frozen=True, eq=False)
class Tally(Additive):
    """Sums over each arm's rows: (m,) each, and (m, d) for `means`."""

    squares: Tensor
    negatives: Tensor
    """How many weights are below zero."""
    negative_mass: Tensor
    outcomes: Tensor
    """Σ W · outcome."""
    means: Tensor
    """Σ W · the posterior means and covariates."""

    @classmethod
    def of(cls, rows: Embedded, weights: Tensor, smoother: Smoother) -> "Tally":
        plain = [weights.square(), (weights < -1e-9).to(weights.dtype), (-weights).relu(), weights * rows.outcome]
        terms = torch.cat([torch.stack(plain, -1), weights[:, None] * rows.features[:, : smoother.ladder.linear]], -1)
        sums = terms.new_zeros(len(smoother.level), terms.shape[1]).index_add_(0, rows.treatment, terms)
        return cls(sums[:, 0], sums[:, 1], sums[:, 2], sums[:, 3], sums[:, 4:])


def row_scores(fitted: Tensor, residuals: Tensor, policy: Tensor, weights: Tensor) -> Tensor:
    """Σ_t π_t ν_t + W · (leave-one-out residual). Their spread is the error at a known latent model."""
    return torch.linalg.vecdot(policy, fitted) + weights * residuals
