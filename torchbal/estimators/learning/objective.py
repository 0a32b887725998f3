"""The balanced estimate and its error bound, as differentiable functions of a policy."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbal.balance import KernelBalanceLayer
from torchbal.balance.spaces import ArmSums
from torchbal.balance.value.records import SettingsGrid
from torchbal.estimators import pipeline
from torchbal.estimators.fitting.logs import Log
from torchbal.estimators.fitting.specification import Specification
from torchbal.estimators.weighting.embedded import Embedded

# A direction of the features whose sum of squares is this far below γ moves no weight.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True, eq=False)
class BalancedObjective:
    """Maps a policy over the arms, or a dose's logged knots, to its estimate and its error bound.

    Both are in standard deviations of the outcome. The bound is the root of the layer's objective: the worst-case error
    over outcome functions of the fitted size.
    """

    layer: KernelBalanceLayer
    rows: Embedded
    size: Tensor
    """The norm of those functions, which is the noise's standard deviation over √γ."""
    shares: Tensor
    """(n,) of mean 1: how much each row counts."""
    turn: Tensor | None = None
    """For a dose, the matrix from the rows' products to their features here."""

    @classmethod
    @torch.no_grad()
    def fit(cls, specification: Specification, log: Log, population: Tensor | None = None) -> "BalancedObjective":
        """Tune on all rows, and take the kernel and γ that have the highest marginal likelihood over all arms."""
        fit = pipeline.fit(specification.changed(tuning=specification.tuning.changed(sample_rows=log.size)), log)
        batch, rows, ridge, counted = log.kept, fit.embedded, fit.ridge, fit.embedded.evidence > 0
        setting, gamma = _most_likely(ridge.grid, ridge.shares)
        features = setting(rows.features)
        values, vectors = torch.linalg.eigh(features.T @ features)
        vectors = vectors[:, values >= min(_NEGLIGIBLE * gamma, float(values[-1]))]
        turn = None if fit.axis is None else setting(torch.ones_like(rows.features[0]).diag_embed()) @ vectors
        noise = (rows.precision * fit.residuals.square()).sum() / rows.evidence.sum()
        layer = KernelBalanceLayer(gamma=gamma / torch.where(counted, rows.precision, 1.0), constraint="arm_sums")
        shares = batch.sampling.relative(batch.outcome) * (1.0 if population is None else population)
        # Rows without an outcome go into one more arm, which no policy uses.
        rows = replace(
            rows, features=features @ vectors, treatment=rows.treatment.masked_fill(~counted, len(ridge.level))
        )
        return cls(layer, rows, (noise / gamma).sqrt(), shares / shares.mean(), turn)

    def take(self, index: Tensor) -> "BalancedObjective":
        """For a minibatch, with the bound of as many rows as the whole has."""
        gamma = self.layer.gamma.to(index.device)[index]
        layer = KernelBalanceLayer(gamma=gamma, constraint=ArmSums(skip_absent=True))
        rows, size, shares, turn = (
            _moved(each, index.device) for each in (self.rows, self.size, self.shares, self.turn)
        )
        size = size * (len(index) / len(self.shares)) ** 0.5
        return BalancedObjective(layer, rows.take(index), size, shares[index], turn)

    def __call__(self, policy: Tensor) -> tuple[Tensor, Tensor]:
        rows, wanted = self.rows, policy * self.shares[:, None]
        target, unused = None, int(not rows.evidence.all())
        if (axis := rows.basis.axis) is not None and self.turn is not None:
            logged = (axis.masses > 0).nonzero()[:, 0]
            at_knots = wanted.new_zeros(len(wanted), len(axis.knots)).index_copy(1, logged, wanted)
            target = pad(rows.moments(at_knots).features @ self.turn / len(wanted), (0, 0, 0, unused))
            wanted = self.shares[:, None]
        solution = self.layer.solve_features(rows.features, rows.treatment, pad(wanted, (0, unused)), target)
        return (solution.weights * rows.outcome).mean(), self.size * solution.objective.sqrt()


def _moved(value: Any, device: torch.device) -> Any:
    """A tensor, or a record of them."""
    if isinstance(value, Embedded):
        return Embedded(*(_moved(each, device) for each in vars(value).values()))
    if isinstance(value, tuple):
        return type(value)(*(_moved(each, device) for each in value))
    return value.to(device) if isinstance(value, Tensor) else value


def _most_likely(grid: SettingsGrid, shares: Tensor) -> tuple[Callable[[Tensor], Tensor], float]:
    evidence = shares.clamp(min=1e-300).log().sum(0)
    kernel, variance, gamma = (evidence == evidence.max()).nonzero()[0].tolist()
    return partial(setting_features, grid, kernel, variance), grid.gammas[gamma]


def setting_features(grid: SettingsGrid, kernel: int, variance: int, features: Tensor) -> Tensor:
    """The features (n, r) whose inner products are the kernel of one setting."""
    shared, *blocks = features.split([grid.shared, *grid.blocks], -1)
    return torch.cat([grid.scales(features)[variance, : grid.shared] * shared, blocks[kernel]], -1)
