"""The space that is balanced: standardized posterior draws beside the covariates."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbal._internal.regression import row_mean
from torchbal.balance.landmarks import resampled


class Points(NamedTuple):
    """Draws z (n, B, p), their normalized log weights (n, B), and covariates (n, c) that are not repeated per draw."""

    z: Tensor
    log_weights: Tensor
    covariates: Tensor
    imputed: Tensor | None = None
    """(n, k): the posterior standard deviations of the first covariates, if some were imputed."""
    dose: Tensor | None = None
    units: Tensor | None = None
    """(n,): the code of each row, or of its cluster, which decides its fold. New rows have none."""
    learned: Tensor | None = None
    """(n, B, r): a neural class's features of the draws, if they are at hand."""

    @classmethod
    def of(cls, z: Tensor, log_weights: Tensor) -> "Points":
        """From the arguments of `FunctionClass.fit`."""
        z = z.detach().double()
        return cls(z, log_weights.detach().double().log_softmax(-1), z.new_zeros(len(z), 0))

    @property
    def dimensions(self) -> int:
        return self.z.shape[-1] + self.covariates.shape[-1]

    def take(self, index: Tensor | slice) -> "Points":
        return Points._make(None if part is None else part[index] for part in self)

    def joined(self) -> Tensor:
        """(n, B, p + c). With nothing to balance, one dimension of zeros, since a kernel needs one."""
        if not self.dimensions:
            return self.z.new_zeros(*self.z.shape[:2], 1)
        if not self.covariates.shape[-1]:
            return self.z
        return torch.cat([self.z, self.covariates[:, None].expand(-1, self.z.shape[1], -1)], -1)

    def mean(self) -> Tensor:
        """(n, p + c)."""
        return torch.cat([(self.log_weights.softmax(-1)[:, None] @ self.z)[:, 0], self.covariates], -1)

    def spread(self, weights: Tensor | None = None) -> Tensor:
        """(p + c,): the mean over rows of the posterior variance."""
        centered = self.z - self.mean()[:, None, : self.z.shape[-1]]
        within = row_mean((self.log_weights.exp()[:, None] @ centered.square_())[:, 0], weights)
        return torch.cat([within, within.new_zeros(self.covariates.shape[-1])])

    def deviations(self, weights: Tensor | None = None) -> Tensor:
        """(p + c,): the standard deviation over rows and draws, under sampling weights (n,) of any scale."""
        means = self.mean()
        return (row_mean((means - row_mean(means, weights)).square(), weights) + self.spread(weights)).sqrt()

    def resampled(self, count: int) -> Tensor:
        """`count` equally weighted points (n, count, p + c) per row, by systematic resampling without randomness."""
        steps = torch.arange(max(count, len(self.z)), dtype=self.z.dtype, device=self.z.device)
        result = self._replace(z=resampled(self.z, self.log_weights, count)).joined()
        if self.imputed is None:
            return result
        # A posterior mean gives the treatment away, and a draw does not.
        strides = (torch.arange(self.imputed.shape[1], dtype=steps.dtype, device=steps.device) + 3).log()
        noise = torch.special.ndtri(
            ((steps[: len(self.z), None, None] * count + steps[:count, None] + 1) * strides % 1).clamp(1e-3, 1 - 1e-3)
        )
        rest = self.covariates.shape[1] - self.imputed.shape[1]
        return result + pad(noise * self.imputed[:, None], (self.z.shape[-1], rest))
