"""The balanced estimate and its error bound, as differentiable functions of a policy."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbal.balance import KernelBalanceLayer
from torchbal.estimators.fitting.fit import kernels_for
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.embedding import Embedding
from torchbal.estimators.weighting.kernel_class import KernelClass
from torchbal.estimators.weighting.moments import Embedded, HyperparameterGrid
from torchbal.estimators.weighting.sources import ConfounderSource
from torchbal.estimators.weighting.tuning import CURRENT, Tuning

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
    shares: Tensor
    """(n,) of mean 1: how much each row counts."""

    @classmethod
    @torch.no_grad()
    def fit(
        cls,
        batch: Batch,
        source: ConfounderSource,
        settings: KernelClass,
        arms: int,
        tuning: Tuning = CURRENT,
        population: Tensor | None = None,
    ) -> "BalancedObjective":
        """Take the kernel and γ of the class that have the highest marginal likelihood over all arms."""
        source = source.adapted(batch)
        embedding, _, rows = Embedding.fit(source, kernels_for(settings, source), batch, arms, tuning, prune=False)
        ridge, counted = embedding.basis.regress(rows, arms), rows.evidence > 0
        features, gamma = _most_likely(rows.features, ridge.grid, ridge.posterior.shares)
        values, vectors = torch.linalg.eigh(features.T @ features)
        features = features @ vectors[:, values >= min(_NEGLIGIBLE * gamma, float(values[-1]))]
        noise = (rows.precision * ridge.residuals(rows).square()).sum() / rows.evidence.sum()
        layer = KernelBalanceLayer(gamma=gamma / torch.where(counted, rows.precision, 1.0), constraint="arm_sums")
        shares = batch.sampling.relative(batch.outcome) * (1.0 if population is None else population)
        # Rows without an outcome go into one more arm, which no policy uses.
        rows = rows._replace(features=features, treatment=rows.treatment.masked_fill(~counted, arms))
        return cls(layer, rows, (noise / gamma).sqrt(), shares / shares.mean())

    def __call__(self, policy: Tensor) -> tuple[Tensor, Tensor]:
        rows, wanted = self.rows, policy * self.shares[:, None]
        wanted = wanted if rows.evidence.all() else pad(wanted, (0, 1))
        solution = self.layer.solve_features(rows.features, rows.treatment, wanted)
        return (solution.weights * rows.outcome).mean(), self.size * solution.objective.sqrt()


def _most_likely(features: Tensor, grid: HyperparameterGrid, shares: Tensor) -> tuple[Tensor, float]:
    evidence = shares.clamp(min=1e-300).log().sum(0)
    block, variance, gamma = (evidence == evidence.max()).nonzero()[0].tolist()
    return grid.setting(features, block, variance), grid.gammas[gamma]
