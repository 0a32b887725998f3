"""A log with all that is learned from it before any policy is named, and the two passes that an estimand takes."""

import hashlib
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import torch
from torch import Tensor

from torchbal.balance import FunctionClass, Linear
from torchbal.balance.sums import PolicyMoments
from torchbal.data import Schema
from torchbal.errors import DataError, SolverError, TorchbalWarning
from torchbal.estimators.fitting import overlap
from torchbal.estimators.fitting.influence import InfluenceRule, rule_for
from torchbal.estimators.fitting.logs import Estimand, Log, Sums
from torchbal.estimators.fitting.passes import MomentsPass, Weighing, WeightsPass
from torchbal.estimators.fitting.solved import KnownWeights, Solved, WeightRule, residuals_of
from torchbal.estimators.fitting.weightings import Weighting
from torchbal.estimators.saved.model import StoredFit
from torchbal.estimators.weighting.embedding import Embedding
from torchbal.estimators.weighting.kernel_class import KernelClass
from torchbal.estimators.weighting.ridge import RidgeFit
from torchbal.estimators.weighting.sources import ConfounderSource
from torchbal.estimators.weighting.tuning import Tuning

_FEWEST_FOR_ERROR = 1000


class Fit:
    """Tunes on a sample of the log, or takes up a `stored` fit of it.

    Attributes:
        positions, sample, points, embedded: The sample's place among the kept rows, its chunk, draws and features.
        embedding: From any rows to their features.
        weighting: The function class, as fitted.
    """

    def __init__(
        self,
        schema: Schema,
        log: Log,
        source: ConfounderSource,
        balance: FunctionClass,
        tuning: Tuning,
        seed: int,
        stored: StoredFit | None = None,
    ) -> None:
        self.schema, self.log, self.source, self.balance, self.tuning = schema, log, source, balance, tuning
        self.size, self.arms, self.seed = log.size, len(schema.treatments), seed
        self._ridge: RidgeFit | None = None
        if stored is None or not self._take_up(stored):
            stored = None
            self._tune(seed)
        self.sample.cache["embedded"] = self.embedded
        if not log.streamed:
            self.solve([])
        self.weighting = Weighting.of(balance, log, self.embedding, self.arms, seed, stored.trained if stored else {})

    def _tune(self, seed: int) -> None:
        kept, most = self.log.kept, self.tuning.sample_rows
        self.positions = kept.sampling.positions(kept.rows.size, most, seed, kept.outcome.device)
        self.sample = self.log.sample(self.positions)
        self.source = self.source.adapted(self.sample.batch)
        kernels = kernels_for(self.balance, self.source)
        self.embedding, self.points, self.embedded = Embedding.fit(
            self.source, kernels, self.sample.batch, self.arms, self.tuning, prune=self.size > most
        )

    def _take_up(self, stored: StoredFit) -> bool:
        """Use the stored fit if the sample has the features that it had, which code that was passed again may spoil."""
        self.positions, self.sample = stored.positions, self.log.sample(stored.positions)
        self.source = self.source.adapted(self.sample.batch, stored.source)
        self.embedding = embedding = Embedding(self.source, stored.scaling, stored.basis, stored.origin, stored.unit)
        self.points, batch = embedding.points(self.sample.batch), self.sample.batch
        self.embedded = embedding.embed(self.points, batch)
        if not torch.allclose(self.embedded.features.mean(0), stored.feature_means, rtol=1e-5, atol=1e-5):
            message = "The kernel or latent model differs from the saved one, so the balancing was tuned again."
            warnings.warn(message, TorchbalWarning, stacklevel=2)
            return False
        self._ridge = RidgeFit(stored.moments, stored.basis.grid, stored.posterior)
        return True

    def stored(self) -> StoredFit:
        own, ridge, means = self.embedding, self.ridge, self.embedded.features.mean(0)
        learned = own.scaling, own.basis, own.origin, own.unit, ridge.moments, ridge.posterior
        return StoredFit(self.positions, *learned, means, self.weighting.state(), self.source.state)

    @property
    def ridge(self) -> RidgeFit:
        """The regression on all rows. A streamed log puts it off, so that its pass also serves the first estimands."""
        if self._ridge is None:
            self.solve([])
        assert self._ridge is not None
        return self._ridge

    @cached_property
    def identity(self) -> str:
        """Equal for fits of the same rows and features."""
        return hashlib.sha256(self.ridge.moments.plain.cpu().numpy().tobytes()).hexdigest()

    @property
    def variables(self) -> tuple[str, ...]:
        return *self.source.traits, *self.log.kept.balanced_names, *self.source.observed_names

    @property
    def repairs(self) -> list[str]:
        # Another class has the embedding's terms in its standard error only, and not in its weights.
        return [*self.source.repairs, *(self.embedding.repairs if self.balance._from_sums else ())]

    @cached_property
    def propensities(self) -> Tensor:
        weights = self.sample.batch.sampling.relative(self.embedded.outcome)
        return overlap.propensities(self.points, self.embedded.treatment, self.arm_shares, weights)

    @cached_property
    def arm_shares(self) -> Tensor:
        """(m,): of the kept rows, under their sampling weights."""
        kept = self.log.kept
        weights = kept.sampling.relative(kept.outcome)
        return weights.new_zeros(self.arms).index_add_(0, kept.rows.treatment, weights) / len(weights)

    @cached_property
    def counts_events(self) -> bool:
        """Whether the outcome is yes or no, and the intervals allow for that."""
        outcome = self.log.kept.outcome
        return self.tuning.adapts_to_question and outcome[~outcome.isnan()].unique().tolist() == [0, 1]

    @property
    def error_stride(self) -> int:
        """The source's error comes from one in so many of the sample's rows."""
        rows, draws = self.points.log_weights.shape
        if self.tuning.error_work is None:
            return 1
        work = self.arms * rows * (3 * self.source.row_work + draws * self.embedded.features.shape[1])
        return max(1, min(-(-work // self.tuning.error_work), rows // _FEWEST_FOR_ERROR))

    @property
    def residuals(self) -> Tensor:
        """Of the sample."""
        return residuals_of(self.sample, self.embedded, self.ridge)

    def solve(self, estimands: Sequence[Estimand]) -> list[Solved]:
        """The first pass: add up the estimands' moments, and solve for their weights."""
        if not estimands and self._ridge is not None:
            return []
        # With two arms the logged propensity is a balanced column. With more, a row shows only one of its own.
        most = self.arms * math.sqrt(self.size) if self.arms > 2 and self.balance._from_sums else None
        sums = self.log.sum(
            "Balancing", MomentsPass(self.embedding, estimands, None if self._ridge else self.arms, most)
        )
        self._ridge = ridge = self._ridge or RidgeFit(sums["moments"], self.embedding.basis.grid, self.tuning)
        solved = []
        for key, estimand in enumerate(estimands):
            if not (total := float(sums["target", key].mass.sum())) > 0:
                raise DataError(f"The group {estimand.among} has no rows that count. Choose a group that the log has.")
            plain = estimand.population is None and self.log.kept.sampling.weights is None
            estimand = estimand if plain else replace(estimand, scale=self.size / total)
            target, logged = sums["target", key] * estimand.scale, sums["logged", key] * estimand.scale
            self._check_logged(estimand, target)
            observed = self.tuning.adapts_to_question and not logged.unseen > 0
            rule: WeightRule
            if observed:
                balanced, rule = target * 0.0, partial(KnownWeights(estimand).plus, None)
            elif ("known", key) in sums:
                known, balanced = KnownWeights(estimand, most), target - sums["known", key] * estimand.scale
                rule = partial(known.plus, self.weighting.solve(known.rest, balanced, ridge))
            else:
                balanced, rule = target, self.weighting.solve(estimand.on, target, ridge)
            solved.append(Solved(estimand, target, logged, balanced, rule, ridge.total(target) / self.size, observed))
        return solved

    def _check_logged(self, estimand: Estimand, target: PolicyMoments) -> None:
        if len(unlogged := ((target.mass != 0) & (self.ridge.moments.counts == 0)).nonzero()):
            raise DataError(
                f"Policy {estimand.name!r} uses the treatment {self.schema.treatments[int(unlogged[0])]!r}, which "
                f"no row of column {self.schema.treatment!r} has in this log. Give it probability 0, or add rows "
                "with it."
            )

    def plain_estimate(self, estimand: Estimand) -> float:
        """The value alone."""
        sums = weigh([(self, {0: self.solve([estimand])[0]})])[0]
        return self.embedding.in_units(sums["sums", 0].outcomes.sum() / self.size)


def weigh(groups: Sequence[tuple[Fit, dict[int, Solved]]], folder: Path | None = None) -> tuple[Sums, InfluenceRule]:
    """The second pass, for one fit or several of a streamed log. It checks the weights' constraint on the rows."""
    log = groups[0][0].log
    parts = [
        Weighing(fit.embedding, fit.ridge, own, None if fit.log is log else fit.log.reread()) for fit, own in groups
    ]
    sums = log.sum("Weighting", WeightsPass(parts, rule := rule_for(log), folder))
    for key, each in (pair for _, solved in groups for pair in solved.items()):
        own = sums["sums", key]
        if not ((own.total - each.target.mass).abs() <= 1e-6 * (log.size + own.negative_mass)).all():
            raise SolverError(
                f"The weights of {each.estimand.title} do not add up to the policy's total in each arm. Look for "
                "extreme proxies or covariates, and for files that changed during the run."
            )
    return sums, rule


def kernels_for(balance: FunctionClass, source: ConfounderSource) -> KernelClass:
    """The kernel regression is the outcome model of the standard error, whichever class gives the weights."""
    kernels = balance if isinstance(balance, KernelClass) else KernelClass()
    if source.linear and kernels == KernelClass():
        return KernelClass(kernel=Linear(), gamma=1e-4, linear=False, unequal_noise=False)
    return kernels
