"""The one interface through which a fit uses its function class."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchbal._internal.collecting import collected_warnings
from torchbal.balance.sums import LinearWeights, PolicyMoments
from torchbal.balance.value.steps import RidgeFit, balancing_weights, bias_terms, with_sampling_weights
from torchbal.estimators.fitting.logs import Chunk, Log, PerRow
from torchbal.estimators.fitting.solved import WeightRule
from torchbal.estimators.fitting.specification import Specification
from torchbal.estimators.weighting.embedded import Embedded
from torchbal.estimators.weighting.embedding import Embedding
from torchbal.estimators.weighting.row_classes import RowRule
from torchbal.findings import Finding, findings_of


class Weighting(ABC):
    """A function class as fitted to a log."""

    findings: Sequence[Finding] = ()

    @abstractmethod
    def solve(self, wanted: PerRow, target: PolicyMoments, ridge: RidgeFit) -> WeightRule:
        """The weights for what is `wanted` of each row in each arm (n, m). In each arm they sum to its total."""

    def bias(self, target: PolicyMoments, ridge: RidgeFit) -> Tensor | None:
        """As `bias_terms`, or None if the class says nothing of the imbalance that it leaves."""
        return None

    def state(self) -> dict[str, Tensor]:
        """What was trained, for a saved file."""
        return {}


class SumsWeighting(Weighting):
    """Weights from the sums per arm, by `KernelBalanceLayer.solve_moments`."""

    def solve(self, wanted: PerRow, target: PolicyMoments, ridge: RidgeFit) -> WeightRule:
        return partial(_from_features, balancing_weights(ridge, target))

    def bias(self, target: PolicyMoments, ridge: RidgeFit) -> Tensor:
        return bias_terms(ridge, target).flatten()


class RowWeighting(Weighting):
    """Weights from a class that needs all rows at once."""

    def __init__(self, specification: Specification, log: Log, embedding: Embedding, state: dict[str, Tensor]) -> None:
        self.whole, batch, arms = log.whole, log.kept, len(specification.schema.treatments)
        points, outcome = embedding.points(batch), embedding.standardized(batch.outcome)
        rows = Embedded.of(points.mean(), batch.rows.treatment, outcome, batch.sampling, embedding.basis.unit_weight)
        with torch.enable_grad(), collected_warnings() as found:
            self.rule = RowRule.fit(
                specification.balance, points, rows, arms, specification.seed, state, specification.tuning.deep
            )
        self.findings = findings_of(found)
        reweighs = batch.sampling.weights is not None and specification.tuning.questions.reweighs_other_classes
        self.sampled = log.whole.embedded(embedding) if reweighs else None
        """The rows with their features, if they have sampling weights, which the class itself never sees."""

    def solve(self, wanted: PerRow, target: PolicyMoments, ridge: RidgeFit) -> WeightRule:
        with torch.enable_grad():
            weights = self.rule(wanted(self.whole))
        return partial(
            _from_list, weights if self.sampled is None else with_sampling_weights(ridge, self.sampled, weights)
        )

    def state(self) -> dict[str, Tensor]:
        return self.rule.state()


def _from_features(solution: LinearWeights, chunk: Chunk, rows: Embedded) -> Tensor:
    return solution(rows.features, rows.treatment, rows.precision)


def _from_list(weights: Tensor, chunk: Chunk, rows: Embedded) -> Tensor:
    return weights[chunk.part]
