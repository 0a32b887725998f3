"""The balanced estimate and its error bound, as differentiable functions of a policy."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbal.balance import KernelBalanceLayer
from torchbal.estimators.embedding import Batch, Embedding
from torchbal.estimators.kernel_class import KernelClass
from torchbal.estimators.ridge import Embedded, Ladder, Moments, Smoother
from torchbal.latent import Posterior

# A direction of the features whose sum of squares is this far below γ moves no weight.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True, eq=False)
class BalancedObjective:
    """Maps a policy (n, m) to its estimate and its error bound, in standard deviations of the outcome.

    The bound is the root of the layer's objective: the worst-case error over outcome functions of the fitted size.
    """

    layer: KernelBalanceLayer
    rows: Embedded
    size: Tensor
    """The norm of those functions, which is the noise's standard deviation over √γ."""

    @classmethod
    @torch.no_grad()
    def fit(cls, batch: Batch, posterior: Posterior | None, settings: KernelClass, arms: int) -> "BalancedObjective":
        """Take the kernel and γ of the class that have the highest marginal likelihood over all arms."""
        embedding, _, rows = Embedding.fit(posterior, settings, batch, arms, prune=False)
        smoother = Smoother(Moments.of(rows, arms), embedding.basis.ladder)
        features, gamma = _most_likely(rows.features, smoother.ladder, smoother.posterior)
        values, vectors = torch.linalg.eigh(features.T @ features)
        features = features @ vectors[:, values >= min(_NEGLIGIBLE * gamma, float(values[-1]))]
        noise = (rows.precision * smoother.residuals(rows).square()).mean()
        layer = KernelBalanceLayer(gamma=gamma / rows.precision, constraint="arm_sums")
        return cls(layer, rows._replace(features=features), (noise / gamma).sqrt())

    def __call__(self, policy: Tensor) -> tuple[Tensor, Tensor]:
        solution = self.layer.solve_features(self.rows.features, self.rows.treatment, policy)
        return (solution.weights * self.rows.outcome).mean(), self.size * solution.objective.sqrt()


def _most_likely(features: Tensor, ladder: Ladder, shares: Tensor) -> tuple[Tensor, float]:
    evidence = shares.clamp(min=1e-300).log().sum(0)
    block, variance, gamma = (evidence == evidence.max()).nonzero()[0].tolist()
    linear, *blocks = features.split([ladder.linear, *ladder.blocks], 1)
    return torch.cat([ladder.linear_variances[variance] ** 0.5 * linear, blocks[block]], 1), ladder.gammas[gamma]
