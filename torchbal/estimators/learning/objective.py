"""The balanced estimate and its error bound, as differentiable functions of a policy."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbal.balance import KernelBalanceLayer
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.embedding import Embedding
from torchbal.estimators.weighting.kernel_class import KernelClass
from torchbal.estimators.weighting.moments import Embedded, HyperparameterGrid
from torchbal.estimators.weighting.sources import ConfounderSource
from torchbal.estimators.weighting.tuning import CURRENT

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
    def fit(cls, batch: Batch, source: ConfounderSource, settings: KernelClass, arms: int) -> "BalancedObjective":
        """Take the kernel and γ of the class that have the highest marginal likelihood over all arms."""
        embedding, _, rows = Embedding.fit(source, settings, batch, arms, CURRENT, prune=False)
        ridge = embedding.basis.regress(rows, arms)
        features, gamma = _most_likely(rows.features, ridge.grid, ridge.posterior.shares)
        values, vectors = torch.linalg.eigh(features.T @ features)
        features = features @ vectors[:, values >= min(_NEGLIGIBLE * gamma, float(values[-1]))]
        noise = (rows.precision * ridge.residuals(rows).square()).mean()
        layer = KernelBalanceLayer(gamma=gamma / rows.precision, constraint="arm_sums")
        return cls(layer, rows._replace(features=features), (noise / gamma).sqrt())

    def __call__(self, policy: Tensor) -> tuple[Tensor, Tensor]:
        solution = self.layer.solve_features(self.rows.features, self.rows.treatment, policy)
        return (solution.weights * self.rows.outcome).mean(), self.size * solution.objective.sqrt()


def _most_likely(features: Tensor, grid: HyperparameterGrid, shares: Tensor) -> tuple[Tensor, float]:
    evidence = shares.clamp(min=1e-300).log().sum(0)
    block, variance, gamma = (evidence == evidence.max()).nonzero()[0].tolist()
    linear, *blocks = features.split([grid.linear, *grid.blocks], 1)
    return torch.cat([grid.linear_variances[variance] ** 0.5 * linear, blocks[block]], 1), grid.gammas[gamma]
