"""The passes over a log that is held in memory."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from operator import add

import pandas as pd
import torch
from torch import Tensor

from torchbal.balance import FunctionClass
from torchbal.errors import SolverError, TorchbalWarning
from torchbal.estimators.balancer import Balancer
from torchbal.estimators.embedding import Batch
from torchbal.estimators.estimate import Error, Estimate
from torchbal.estimators.ridge import Embedded, Moments, Target
from torchbal.estimators.tally import Tally, row_scores
from torchbal.latent.rows import slices
from torchbal.latent.settings import Progress, no_progress

_CHUNK_ROWS = 32_768
_CACHE_BYTES = 2**30


class MemoryLog:
    """Keeps the rows' features while they fit in a gigabyte, and computes the rest again on each pass."""

    def __init__(self, balancer: Balancer, batch: Batch, progress: Progress = no_progress) -> None:
        self.balancer, self.batch = balancer, batch
        self._parts = slices(balancer.size, _CHUNK_ROWS)
        self._cache = [balancer.embedded] if balancer.holds_all else []
        self._doubts: list[str] = []
        self._residuals: Tensor | None = None
        self._rule: Callable[[Tensor], Tensor] | None = None

        def moments() -> Iterator[Moments]:
            for part, rows in self._chunks():
                yield Moments.of(rows, balancer.arms)
                progress("Balancing", part.stop, balancer.size)

        balancer.absorb(reduce(add, moments()))

    def _chunks(self) -> Iterator[tuple[slice, Embedded]]:
        for number, part in enumerate(self._parts):
            if number < len(self._cache):
                yield part, self._cache[number]
                continue
            rows = self.balancer.embedding(self.batch.take(part))
            if number == len(self._cache) and part.stop * rows.features[0].nbytes <= _CACHE_BYTES:
                self._cache.append(rows)
            yield part, rows

    def use(self, function_class: FunctionClass, seed: int) -> None:
        """Take the weights from another function class. The kernel fit remains as the outcome model of the error."""
        embedding = self.balancer.embedding
        points, outcome = embedding.points(self.batch), embedding.standardized(self.batch.outcome)
        with torch.enable_grad(), _collected() as self._doubts:
            self._rule = function_class.fit(
                points.joined(), self.batch.rows.treatment, outcome, points.log_weights, seed=seed
            )

    def _foreign_weights(self, policy: Tensor, target: Target) -> Tensor | None:
        """Adjusted to the policy's total in each arm, so that the estimate does not depend on the outcome's origin."""
        if self._rule is None:
            return None
        with torch.enable_grad():
            weights = self._rule(policy)
        if not isinstance(weights, Tensor) or weights.shape != policy.shape[:1] or not weights.isfinite().all():
            raise SolverError(f"The function class must return a tensor of {len(policy)} finite weights.")
        weights, arm = weights.detach().to(policy), self.batch.rows.treatment
        # In proportion to their size, so that weights of zero stay zero and positive ones stay positive.
        size = weights.abs() + 1e-12
        totals, sizes = (torch.zeros_like(target.mass).index_add_(0, arm, part) for part in (weights, size))
        return weights + size * ((target.mass - totals) / sizes)[arm]

    def target(self, policy: Tensor) -> Target:
        return reduce(add, (Target.of(rows, policy[part]) for part, rows in self._chunks()))

    def value(self, policy: Tensor) -> float:
        target, embedding = self.target(policy), self.balancer.embedding
        if (weights := self._foreign_weights(policy, target)) is None:
            return self.balancer.value(self.balancer.smoother.total(target))
        return self.balancer.value(weights @ embedding.standardized(self.batch.outcome))

    def weigh(self, policy: Tensor, target: Target) -> tuple[Tensor, Tally, Error]:
        """The weights, their tally, and the error that is due to the rows."""
        smoother, foreign = self.balancer.smoother, self._foreign_weights(policy, target)
        if self._residuals is None:
            self._residuals = torch.cat([smoother.residuals(rows) for _, rows in self._chunks()])
        weights, scores, tallies = torch.empty_like(self._residuals), torch.empty_like(self._residuals), []
        for part, rows in self._chunks():
            weights[part] = smoother.weights(rows, target) if foreign is None else foreign[part]
            fitted = smoother.predict(rows.features)
            scores[part] = row_scores(fitted, self._residuals[part], policy[part], weights[part])
            tallies.append(Tally.of(rows, weights[part], smoother))
        scores = (scores - scores.mean()) / len(scores)
        return weights, reduce(add, tallies), Error(scores, scores)

    def evaluate(self, name: str, policy: Tensor, index: pd.Index) -> Estimate:
        target = self.target(policy)
        self.balancer.check_support(name, target)
        with _collected() as doubts:
            weights, tally, error = self.weigh(policy, target)
        series = pd.Series(weights.cpu().numpy(), index=index)
        sampled = self.balancer.positions
        foreign = None if self._rule is None else weights[sampled]
        estimate = self.balancer.estimate(name, target, tally, policy[sampled], error, series.copy, "rows", foreign)
        return replace(estimate, warnings=list(dict.fromkeys([*self._doubts, *doubts, *estimate.warnings])))


@contextmanager
def _collected() -> Iterator[list[str]]:
    """Gather a function class's statistical doubts, to be listed with the estimate. Other warnings pass through."""
    doubts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TorchbalWarning)
        yield doubts
    for each in caught:
        if issubclass(each.category, TorchbalWarning):
            doubts.append(str(each.message))
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
