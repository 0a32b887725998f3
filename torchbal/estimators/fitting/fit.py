"""A log with all that is learned from it before any policy is named, and the two passes that an estimand takes."""

import hashlib
import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchbal.balance.sums import Moments, PolicyMoments
from torchbal.balance.value.steps import RidgeFit
from torchbal.errors import DataError, SolverError
from torchbal.estimators.fitting.censoring import Transformed
from torchbal.estimators.fitting.influence import InfluenceRule, rule_for
from torchbal.estimators.fitting.logs import Chunk, Estimand, Log, Sums
from torchbal.estimators.fitting.passes import MomentsPass, Weighing, WeightsPass
from torchbal.estimators.fitting.solved import KnownWeights, Solved, WeightRule, residuals_of
from torchbal.estimators.fitting.specification import Specification
from torchbal.estimators.fitting.weightings import RowWeighting, SumsWeighting
from torchbal.estimators.weighting.deep.deep_kernel import DeepKernelClass
from torchbal.estimators.weighting.deep.training import new_networks
from torchbal.estimators.weighting.dose_axis import DoseAxis
from torchbal.estimators.weighting.doubt import DirectEffects
from torchbal.estimators.weighting.embedded import Embedded, fitted_total
from torchbal.estimators.weighting.embedding import Embedding, Scaling, variable_names
from torchbal.estimators.weighting.kernel_class import Basis
from torchbal.estimators.weighting.learned_features import LearnedFeatures
from torchbal.estimators.weighting.points import Points
from torchbal.estimators.weighting.sources import ConfounderSource, GivenDraws, LatentSource, NoConfounder, Sampled
from torchbal.estimators.weighting.terms import ChosenTerms, columns_of
from torchbal.findings import Finding, repair, warn
from torchbal.latent import Draws, Posterior


class SettingsPosterior(NamedTuple):
    """Each setting's share in its arm, and its noise variance: (m, kernels, linear variances, gammas)."""

    shares: Tensor
    noises: Tensor


class StoredFit(NamedTuple):
    """What tuning and training found for a log. `feature_means`, of the sample, show whether it still applies."""

    positions: Tensor
    scaling: Scaling
    basis: Basis
    origin: float
    unit: float
    moments: Moments
    posterior: SettingsPosterior
    feature_means: Tensor
    trained: dict[str, Tensor]
    source: tuple = ()
    """The direct effects."""
    missed: bool = False
    """As in `Specification`."""


def draws_of(posterior: Posterior, sample: Chunk) -> Draws:
    """With all nuisance factors. The tests, the tuning and the checks share them."""
    return sample.cached("draws", lambda: posterior.draws_with_nuisance(sample.batch.rows))


def source_of(specification: Specification, log: Log, sample: Chunk) -> ConfounderSource:
    latent, effects = specification.latent, specification.effects
    if isinstance(latent, Draws):
        beside = specification.tuning.questions.effects_beside_draws
        return GivenDraws.of(latent, specification.schema) if beside else GivenDraws(latent.z.shape[-1])
    if not isinstance(latent, Posterior):
        return NoConfounder()
    assert effects is not None
    sampled = Sampled(latent, sample.batch.rows, draws_of(latent, sample))
    return LatentSource(latent, latent.fingerprint == log.kept.rows.fingerprint(), effects, sampled)


class Fit:
    """A specification whose parts are all chosen, fitted to a log.

    Attributes:
        positions, sample, points, embedded: The sample's place among the kept rows, its chunk, draws and features.
        embedding: From any rows to their features.
        weighting: The function class, as fitted.
    """

    def __init__(
        self,
        specification: Specification,
        log: Log,
        positions: Tensor,
        sample: Chunk,
        embedding: Embedding,
        points: Points,
        embedded: Embedded,
        stored: StoredFit | None = None,
    ) -> None:
        self.specification, self.schema, self.tuning = specification, specification.schema, specification.tuning
        self.log, self.size, self.arms = log, log.size, len(self.schema.treatments)
        self.positions, self.sample, self.points, self.embedded = positions, sample, points, embedded
        self.embedding, self.source, self.from_sums = embedding, embedding.source, specification.from_sums
        self._ridge = stored and RidgeFit(
            stored.moments, stored.basis.grid, self.tuning.kernel, stored.posterior.shares
        )
        sample.cache["embedded"] = embedded
        log.reuse(sample, embedding)
        if not log.streamed:
            self.solve([])
        trained = stored.trained if stored else {}
        self.weighting = SumsWeighting() if self.from_sums else RowWeighting(specification, log, embedding, trained)

    @classmethod
    def restored(cls, specification: Specification, log: Log, stored: StoredFit) -> "Fit | None":
        """None unless the sample has the features that it had, which code that was passed again may spoil."""
        basis, sample = stored.basis, log.sample(stored.positions)
        terms = ChosenTerms(basis.terms, basis.repairs, basis.log_odds)
        specification = replace(specification, effects=DirectEffects(*stored.source), terms=terms, missed=stored.missed)
        embedding = Embedding(source_of(specification, log, sample), stored.scaling, basis, stored.origin, stored.unit)
        points = embedding.points(sample.batch)
        if stored.trained and specification.from_sums:
            sizes = points.dimensions, len(specification.schema.treatments), stored.trained["turns"].shape
            networks = new_networks(specification.neural or DeepKernelClass(), *sizes, specification.seed)
            learned = LearnedFeatures.restored(stored.trained, networks)
            specification, points = replace(specification, learned=learned), learned.attached(points)
            embedding = replace(embedding, basis=replace(basis, learned=learned))
        embedded = embedding.embed(points, sample.batch)
        if torch.allclose(embedded.features.mean(0), stored.feature_means, rtol=1e-5, atol=1e-5):
            return cls(specification, log, stored.positions, sample, embedding, points, embedded, stored)
        text = "The kernel, network or latent model differs from the saved one, so the balancing was tuned again."
        warn(Finding("tuned_again", text))
        return None

    def beyond(self, value: float, target: PolicyMoments) -> "Fit":
        """For a fit to whether the outcome exceeds a value: the same features, with a regression for another value.

        It serves only policies within the arms that the `target` uses.
        """
        arms = target.mass != 0 if self.axis is None else None
        other, view = copy(self), Transformed(self.specification.censoring, value, arms)
        for name in ("identity", "counts_events"):
            vars(other).pop(name, None)
        other.specification, other._ridge = replace(self.specification, beyond=value), None
        other.log = self.log.with_outcome(view, self.embedding)
        whole = not self.log.streamed and self.sample is self.log.sample(self.positions)
        other.sample = other.log.sample(self.positions) if whole else self.sample.with_outcome(view, self.embedding)
        other.embedded = other.sample.embedded(self.embedding)
        return other

    def stored(self) -> StoredFit:
        embedding, ridge = self.embedding, self.ridge
        tuned = embedding.scaling, replace(embedding.basis, learned=None), embedding.origin, embedding.unit
        posterior, effects = SettingsPosterior(ridge.shares, ridge.noises), tuple(self.specification.effects or ())
        means = self.embedded.features.mean(0)
        trained = self.weighting.state() if embedding.basis.learned is None else embedding.basis.learned.state()
        return StoredFit(
            self.positions, *tuned, ridge.moments, posterior, means, trained, effects, self.specification.missed
        )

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
    def axis(self) -> DoseAxis | None:
        """The knots of a dose, or None for arms."""
        return self.embedded.basis.axis

    @property
    def variables(self) -> tuple[str, ...]:
        return variable_names(self.source, self.log.kept)

    @property
    def repairs(self) -> list[Finding]:
        basis, names, found = self.embedding.basis, self.variables, self.source.repairs
        found += [] if self.specification.imputation is None else [self.specification.imputation.finding]
        sets = dict.fromkeys(each for each in map(columns_of, basis.terms) if max(each) >= len(self.source.traits))
        # Another class has the terms in its standard error only, and not in its weights.
        for text, columns in zip(basis.repairs, sets, strict=True) if self.from_sums else ():
            found.append(repair("balanced_term", text, " and ".join(names[column] for column in columns)))
        if self.specification.missed and basis.learned is not None:
            text = (
                "On held-out rows a neural network found confounding that the kernels miss, so the weights balance a "
                "deep kernel's learned features."
            )
            found.append(repair("deep_kernel", text))
        return found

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
        return self.tuning.questions.adapts_to_question and outcome[~outcome.isnan()].unique().tolist() == [0, 1]

    @property
    def error_stride(self) -> int:
        """The first stage's error comes from one in so many of the sample's rows."""
        rows, draws = self.points.log_weights.shape
        if self.tuning.work.error_work is None or not isinstance(self.source, LatentSource):
            return 1
        work = self.arms * rows * (3 * self.source.posterior.row_work + draws * self.embedded.features.shape[1])
        return max(1, min(-(-work // self.tuning.work.error_work), rows // self.tuning.work.fewest_for_error))

    @property
    def residuals(self) -> Tensor:
        """The sample's leave-one-out residuals."""
        return residuals_of(self.sample, self.embedded, self.ridge)

    def solve(self, estimands: Sequence[Estimand]) -> list[Solved]:
        """The first pass: add up the estimands' moments, and solve for their weights."""
        if not estimands and self._ridge is not None:
            return []
        # With two arms and no third, the logged log odds are a balanced column. Else a row shows one chance of several.
        by_odds = self.arms == 2 and self.specification.calibrated
        most = self.arms * math.sqrt(self.size) if self.from_sums and not by_odds else None
        sums = self.log.sum(
            "Balancing", MomentsPass(self.embedding, estimands, None if self._ridge else self.arms, most)
        )
        self._ridge = ridge = self._ridge or RidgeFit(sums["moments"], self.embedding.basis.grid, self.tuning.kernel)
        solved = []
        for key, estimand in enumerate(estimands):
            if not (total := float(sums["target", key].mass.sum())) > 0:
                raise DataError(f"The group {estimand.among} has no rows that count. Choose a group that the log has.")
            plain = estimand.population is None and self.log.kept.sampling.weights is None
            estimand = estimand if plain else replace(estimand, scale=self.size / total)
            target, logged = sums["target", key] * estimand.scale, sums["logged", key] * estimand.scale
            self._check_logged(estimand, target)
            observed = self.tuning.questions.adapts_to_question and not logged.unseen > 0
            rule: WeightRule
            if observed:
                balanced, rule = target * 0.0, partial(KnownWeights(estimand).plus, None)
            elif ("known", key) in sums:
                known, balanced = KnownWeights(estimand, most), target - sums["known", key] * estimand.scale
                rule = partial(known.plus, self.weighting.solve(known.remainder, balanced, ridge))
            else:
                balanced, rule = target, self.weighting.solve(estimand.on, target, ridge)
            solved.append(
                Solved(estimand, target, logged, balanced, rule, fitted_total(ridge, target) / self.size, observed)
            )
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


@dataclass(frozen=True, eq=False)
class Family:
    """Fits of the same rows, whose estimates can be paired. The `first` is the one that the evaluator was fitted to."""

    first: Fit
    inherited: str | None = None
    """The identity of the evaluator that this one was made from, for another outcome."""

    @property
    def identity(self) -> str:
        return self.inherited or self.first.identity

    def shares_source(self, fit: Fit) -> bool:
        """Whether a fit has the first one's latent model. The two may balance other proxies beside it."""
        return getattr(fit.source, "posterior", None) is getattr(self.first.source, "posterior", None)

    def owner(self, fit: Fit) -> str | None:
        """The owner of the parts of a variance that this fit shares with no other."""
        return None if fit is self.first and self.inherited is None else fit.identity


def weigh(groups: Sequence[tuple[Fit, dict[int, Solved]]], folder: Path | None = None) -> tuple[Sums, InfluenceRule]:
    """The second pass, for one fit or several of a streamed log. It checks the weights' constraint on the rows."""
    log = groups[0][0].log
    parts = [
        Weighing(fit.embedding, fit.ridge, solved, None if fit.log is log else fit.log.reread())
        for fit, solved in groups
    ]
    sums = log.sum("Weighting", WeightsPass(parts, rule := rule_for(log), folder))
    for key, each in (pair for _, solved in groups for pair in solved.items()):
        found = sums["sums", key]
        if not ((found.total - each.target.mass).abs() <= 1e-6 * (log.size + found.negative_mass)).all():
            raise SolverError(
                f"The weights of {each.estimand.title} do not add up to the policy's total in each arm. Look for "
                "extreme proxies or covariates, and for files that changed during the run."
            )
    return sums, rule
