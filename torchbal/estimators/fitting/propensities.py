"""How logged propensities enter: as a balanced column, and as inverse weights."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbal.data import LoggedData
from torchbal.estimators.fitting.logs import Log
from torchbal.estimators.fitting.specification import Extra, WithColumns
from torchbal.estimators.weighting.tuning import Tuning


def _chance_of(arm: int, data: LoggedData) -> Tensor:
    """With two arms, the probability of the logged one gives that of either."""
    assert data.propensities is not None
    return torch.where(data.treatment == arm, data.propensities, 1 - data.propensities)


@dataclass(frozen=True)
class _LogOdds:
    clip: float
    center: float = 0.0
    scale: float = 1.0

    def __call__(self, data: LoggedData) -> Tensor:
        return (_chance_of(1, data).logit().clamp(-self.clip, self.clip)[:, None] - self.center) / self.scale


def with_propensity(log: Log, tuning: Tuning) -> Log:
    """With two arms, balance the logged log odds: given them, the treatment is independent of what the logger saw."""
    table = log.data
    if table is None or table.propensities is None or len(table.treatments) != 2:
        return log
    odds = _LogOdds(tuning.questions.most_log_odds)(table)
    if not (scale := float(odds.std(correction=0))) > 1e-6:
        return log
    column = log.per_row(_LogOdds(tuning.questions.most_log_odds, float(odds.mean()), scale))
    return log.viewed(WithColumns((Extra((f"log odds from {table.schema.propensity}",), column),)))


def _per_arm(table: LoggedData, values: Tensor, arms: int) -> Tensor:
    return values.new_zeros(arms).index_add_(0, table.treatment, values)


@dataclass(frozen=True, eq=False)
class Inverse:
    """One over the chance (n,) of a row's treatment, and of an outcome in its arm. 0 without an outcome.

    If the population is the rows that got one of two treatments, `arm`, it is times the row's chance of that one.
    """

    response: Tensor
    arm: int | None = None

    @classmethod
    def of(cls, table: LoggedData, calibrated: bool, arm: int | None = None) -> "Inverse":
        """Unless the propensities are `calibrated`, each arm's inverses are scaled to a mean of 1 over the log."""
        weights = torch.ones_like(table.outcome) if table.weights is None else table.weights
        size = len(table.treatments)
        seen, every = (_per_arm(table, each, size) for each in (weights * ~table.outcome.isnan(), weights))
        if not calibrated:
            assert table.propensities is not None
            seen, every = _per_arm(table, weights * ~table.outcome.isnan() / table.propensities, size), weights.sum()
        return cls(torch.where(seen > 0, seen / every, 1.0), arm)

    def __call__(self, data: LoggedData) -> Tensor:
        assert data.propensities is not None
        inverse = ~data.outcome.isnan() / (data.propensities * self.response[data.treatment])
        return inverse if self.arm is None else inverse * _chance_of(self.arm, data)
