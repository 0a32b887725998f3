"""The balanced estimate and its error bound, as differentiable functions of a policy."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbal.balance import KernelBalanceLayer
from torchbal.balance.spaces import ArmSums
from torchbal.estimators import pipeline
from torchbal.estimators.fitting.logs import Log
from torchbal.estimators.fitting.specification import Specification
from torchbal.estimators.weighting.moments import Embedded, HyperparameterGrid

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
    def fit(cls, specification: Specification, log: Log, population: Tensor | None = None) -> "BalancedObjective":
        """Tune on all rows, and take the kernel and γ that have the highest marginal likelihood over all arms."""
        fit = pipeline.fit(specification.changed(tuning=replace(specification.tuning, sample_rows=log.size)), log)
        batch, rows, ridge, arms, counted = log.kept, fit.embedded, fit.ridge, fit.arms, fit.embedded.evidence > 0
        features, gamma = _most_likely(rows.features, ridge.grid, ridge.posterior.shares)
        values, vectors = torch.linalg.eigh(features.T @ features)
        features = features @ vectors[:, values >= min(_NEGLIGIBLE * gamma, float(values[-1]))]
        noise = (rows.precision * fit.residuals.square()).sum() / rows.evidence.sum()
        layer = KernelBalanceLayer(gamma=gamma / torch.where(counted, rows.precision, 1.0), constraint="arm_sums")
        shares = batch.sampling.relative(batch.outcome) * (1.0 if population is None else population)
        # Rows without an outcome go into one more arm, which no policy uses.
        rows = rows._replace(features=features, treatment=rows.treatment.masked_fill(~counted, arms))
        return cls(layer, rows, (noise / gamma).sqrt(), shares / shares.mean())

    def take(self, index: Tensor) -> "BalancedObjective":
        """For a minibatch, with the bound of as many rows as the whole has."""
        gamma = self.layer.gamma.to(index.device)[index]
        layer = KernelBalanceLayer(gamma=gamma, constraint=ArmSums(skip_absent=True))
        rows = Embedded._make(None if each is None else each.to(index.device)[index] for each in self.rows)
        size = self.size.to(index.device) * (len(index) / len(self.shares)) ** 0.5
        return BalancedObjective(layer, rows, size, self.shares.to(index.device)[index])

    def __call__(self, policy: Tensor) -> tuple[Tensor, Tensor]:
        rows, wanted = self.rows, policy * self.shares[:, None]
        wanted = wanted if rows.evidence.all() else pad(wanted, (0, 1))
        solution = self.layer.solve_features(rows.features, rows.treatment, wanted)
        return (solution.weights * rows.outcome).mean(), self.size * solution.objective.sqrt()


def _most_likely(features: Tensor, grid: HyperparameterGrid, shares: Tensor) -> tuple[Tensor, float]:
    evidence = shares.clamp(min=1e-300).log().sum(0)
    block, variance, gamma = (evidence == evidence.max()).nonzero()[0].tolist()
    return grid.setting(features, block, variance), grid.gammas[gamma]
