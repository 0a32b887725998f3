"""A log with all that is learned from it before any policy is named, and the two passes that an estimand takes."""

import hashlib
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor

from torchbal.balance import FunctionClass
from torchbal.data import Schema
from torchbal.errors import DataError, SolverError, TorchbalWarning
from torchbal.estimators.fitting import overlap
from torchbal.estimators.fitting.influence import InfluenceProducts, InfluenceRule, KeptInfluence
from torchbal.estimators.fitting.logs import Estimand, Log, Sums
from torchbal.estimators.fitting.passes import MomentsPass, Solved, WeightsPass
from torchbal.estimators.fitting.weightings import Weighting
from torchbal.estimators.saved.model import StoredFit
from torchbal.estimators.weighting.embedding import Embedding
from torchbal.estimators.weighting.kernel_class import KernelClass
from torchbal.estimators.weighting.ridge import RidgeFit
from torchbal.estimators.weighting.sources import ConfounderSource
from torchbal.estimators.weighting.tuning import Tuning
from torchbal.latent.rows import sample_positions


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
        self.size, self.arms = log.size, len(schema.treatments)
        self._ridge: RidgeFit | None = None
        if stored is None or not self._take_up(stored):
            stored = None
            self._tune(seed)
        self.sample.cache["embedded"] = self.embedded
        if not log.streamed:
            self.solve([])
        self.weighting = Weighting.of(balance, log, self.embedding, seed, stored.trained if stored else {})

    def _tune(self, seed: int) -> None:
        kept, most = self.log.kept, self.tuning.sample_rows
        self.positions = sample_positions(kept.rows.size, most, seed, kept.outcome.device)
        self.sample = self.log.sample(self.positions)
        # The kernel regression is the outcome model of the standard error, whichever class gives the weights.
        kernels = self.balance if isinstance(self.balance, KernelClass) else KernelClass()
        self.embedding, self.points, self.embedded = Embedding.fit(
            self.source, kernels, self.sample.batch, self.arms, self.tuning, prune=self.size > most
        )

    def _take_up(self, stored: StoredFit) -> bool:
        """Use the stored fit if the sample has the features that it had, which code that was passed again may spoil."""
        self.positions, self.sample = stored.positions, self.log.sample(stored.positions)
        self.embedding = embedding = Embedding(self.source, stored.scaling, stored.basis, stored.origin, stored.unit)
        self.points, batch = embedding.points(self.sample.batch), self.sample.batch
        self.embedded = stored.basis.embed(self.points, batch.rows.treatment, embedding.standardized(batch.outcome))
        if not torch.allclose(self.embedded.features.mean(0), stored.feature_means, rtol=1e-5, atol=1e-5):
            message = "The kernel or latent model differs from the saved one, so the balancing was tuned again."
            warnings.warn(message, TorchbalWarning, stacklevel=2)
            return False
        self._ridge = RidgeFit(stored.moments, stored.basis.grid, stored.posterior)
        return True

    def stored(self) -> StoredFit:
        own, ridge, means = self.embedding, self.ridge, self.embedded.features.mean(0)
        learned = own.scaling, own.basis, own.origin, own.unit, ridge.moments, ridge.posterior
        return StoredFit(self.positions, *learned, means, self.weighting.state())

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
        return *self.source.traits, *self.log.kept.balanced_names

    @cached_property
    def propensities(self) -> Tensor:
        return overlap.propensities(self.points, self.embedded.treatment, self.ridge.moments.counts)

    def solve(self, estimands: Sequence[Estimand]) -> list[Solved]:
        """The first pass: add up the estimands' moments, and solve for their weights."""
        if not estimands and self._ridge is not None:
            return []
        sums = self.log.sum("Balancing", MomentsPass(self.embedding, estimands, None if self._ridge else self.arms))
        self._ridge = ridge = self._ridge or RidgeFit(sums["moments"], self.embedding.basis.grid, self.tuning)
        solved = []
        for estimand in estimands:
            target = sums["target", estimand.name]
            if estimand.population is not None:
                estimand = replace(estimand, scale=self.size / float(target.mass.sum()))
                target = target * estimand.scale
            if len(unlogged := ((target.mass != 0) & (ridge.moments.counts == 0)).nonzero()):
                raise DataError(
                    f"Policy {estimand.name!r} uses the treatment {self.schema.treatments[int(unlogged[0])]!r}, which "
                    f"no row of column {self.schema.treatment!r} has in this log. Give it probability 0, or add rows "
                    "with it."
                )
            rule = self.weighting.solve(estimand, target, ridge)
            solved.append(Solved(estimand, target, rule, ridge.total(target) / self.size))
        return solved

    def weigh(self, solved: Sequence[Solved], folder: Path | None = None) -> tuple[Sums, InfluenceRule]:
        """The second pass: the sums of `WeightsPass`, with the weights' constraint checked on the rows."""
        rule = InfluenceProducts() if self.log.streamed else KeptInfluence()
        sums = self.log.sum("Weighting", WeightsPass(self.embedding, self.ridge, solved, rule, folder))
        for each in solved:
            own = sums["sums", each.estimand.name]
            if not ((own.total - each.target.mass).abs() <= 1e-6 * (self.size + own.negative_mass)).all():
                raise SolverError(
                    f"The weights of {each.estimand.name!r} do not add up to the policy's total in each arm. Look for "
                    "extreme proxies or covariates, and for files that changed during the run."
                )
        return sums, rule

    def plain_estimate(self, estimand: Estimand, mass: float = 1.0) -> tuple[float, float]:
        """The value, and the standard error that is due to the rows alone. The policy's rows sum to `mass`."""
        sums, rule = self.weigh(self.solve([estimand]))
        value = self.embedding.in_units(sums["sums", estimand.name].outcomes.sum() / self.size, mass)
        return value, self.embedding.unit * rule.terms(sums)[0].variance ** 0.5
