"""The one interface through which a fit uses its function class."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchbal.balance import FunctionClass
from torchbal.balance.sums import LinearWeights, PolicyMoments
from torchbal.errors import SolverError, collected_warnings
from torchbal.estimators.fitting.logs import Chunk, Estimand, Log
from torchbal.estimators.fitting.passes import WeightRule
from torchbal.estimators.weighting.embedding import Embedding
from torchbal.estimators.weighting.moments import Embedded
from torchbal.estimators.weighting.ridge import RidgeFit


class Weighting(ABC):
    """A function class as fitted to a log."""

    warnings: Sequence[str] = ()

    @abstractmethod
    def solve(self, estimand: Estimand, target: PolicyMoments, ridge: RidgeFit) -> WeightRule:
        """An estimand's weights. In each arm they sum to its mass there."""

    def bias(self, target: PolicyMoments, ridge: RidgeFit) -> Tensor | None:
        """As `RidgeFit.bias`, or None if the class says nothing of the imbalance that it leaves."""
        return None

    def state(self) -> dict[str, Tensor]:
        """What was trained, for a saved file."""
        return {}

    @staticmethod
    def of(balance: FunctionClass, log: Log, embedding: Embedding, seed: int, state: dict[str, Tensor]) -> "Weighting":
        return SumsWeighting() if balance._from_sums else RowWeighting(balance, log, embedding, seed, state)


class SumsWeighting(Weighting):
    """Weights from the sums per arm, by the layer's solver."""

    def solve(self, estimand: Estimand, target: PolicyMoments, ridge: RidgeFit) -> WeightRule:
        return partial(_from_features, ridge.problem.solve(target))

    def bias(self, target: PolicyMoments, ridge: RidgeFit) -> Tensor:
        return ridge.bias(target)


class RowWeighting(Weighting):
    """Weights from a class that needs all rows at once."""

    def __init__(
        self, balance: FunctionClass, log: Log, embedding: Embedding, seed: int, state: dict[str, Tensor]
    ) -> None:
        self.balance, self.whole, batch = balance, Chunk(log.kept, slice(0, log.size)), log.kept
        points, treatment, outcome = (
            embedding.points(batch),
            batch.rows.treatment,
            embedding.standardized(batch.outcome),
        )
        with torch.enable_grad(), collected_warnings() as found:
            if state:
                self.rule = balance._restore(state, points.joined(), treatment, points.log_weights)
            else:
                self.rule = balance.fit(points.joined(), treatment, outcome, points.log_weights, seed=seed)
        self.warnings = list(found)

    def solve(self, estimand: Estimand, target: PolicyMoments, ridge: RidgeFit) -> WeightRule:
        """Adjusted to the policy's total in each arm, so that the estimate does not depend on the outcome's origin."""
        policy = estimand.on(self.whole)
        with torch.enable_grad():
            weights = self.rule(policy)
        if not isinstance(weights, Tensor) or weights.shape != policy.shape[:1] or not weights.isfinite().all():
            raise SolverError(f"The function class must return a tensor of {len(policy)} finite weights.")
        weights, arm = weights.detach().to(policy), self.whole.batch.rows.treatment
        # In proportion to their size, so that weights of zero stay zero and positive ones stay positive.
        size = weights.abs() + 1e-12
        totals, sizes = (torch.zeros_like(target.mass).index_add_(0, arm, part) for part in (weights, size))
        return partial(_from_list, weights + size * ((target.mass - totals) / sizes)[arm])

    def state(self) -> dict[str, Tensor]:
        return self.balance._trained_state(self.rule)


def _from_features(solution: LinearWeights, chunk: Chunk, rows: Embedded) -> Tensor:
    return solution(rows.features, rows.treatment, rows.precision)


def _from_list(weights: Tensor, chunk: Chunk, rows: Embedded) -> Tensor:
    return weights[chunk.part]
