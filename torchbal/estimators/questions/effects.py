"""Who benefits: each row's expected effect from what is known before the treatment, and whether effects differ."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pandas as pd
import torch
from scipy.special import chdtrc
from torch import Tensor
from torch.nn.functional import pad

from torchbal._internal.collecting import collected_warnings
from torchbal._internal.regression import WeightedRegression
from torchbal.data.encoding import encode_features
from torchbal.data.schema import Schema
from torchbal.errors import DataError
from torchbal.estimators import pipeline
from torchbal.estimators.fitting.estimation import estimated
from torchbal.estimators.fitting.fit import Family, Fit
from torchbal.estimators.fitting.imputing import Imputation
from torchbal.estimators.fitting.logs import Chunk, Estimand, Listed, MemoryLog
from torchbal.estimators.results.curve import Curve, Heterogeneity, covariance
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.weighting.axes import Axes
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.embedding import Embedding
from torchbal.estimators.weighting.folds import assign_folds
from torchbal.estimators.weighting.sources import GivenDraws, LatentSource
from torchbal.latent.defining.sides import proxy_columns
from torchbal.latent.defining.spectral import standardized
from torchbal.latent.rows import Rows, rows_of, slices

_SHARES = (0.1, 0.2, 0.3, 0.5, 0.7, 0.9)
_CHUNK_ROWS = 8192


@dataclass(frozen=True, eq=False)
class BeforeTreatment:
    """A fit's features, averaged over the treatments that a row might get. It can be pickled."""

    schema: Schema
    embedding: Embedding
    imputation: Imputation | None
    shares: Tensor
    """Of the arms."""
    names: tuple[str, ...]
    """Of the balanced columns."""

    @classmethod
    def of(cls, fit: Fit) -> "BeforeTreatment":
        if isinstance(fit.source, GivenDraws):
            raise DataError("Your own draws depend on the treatment, so they say nothing of a row before it.")
        return cls(fit.schema, fit.embedding, fit.specification.imputation, fit.arm_shares, fit.log.kept.balanced_names)

    def batch(self, frame: pd.DataFrame) -> Batch:
        """Of rows that need no treatment or outcome."""
        proxies, covariates = (each.to(self.shares) for each in encode_features(frame, self.schema))
        blank, balanced = self.shares.new_zeros(len(frame)), pad(covariates, (0, len(self.names) - covariates.shape[1]))
        return Batch(Rows(proxies, covariates, blank.long()), blank, balanced, self.names)

    def __call__(self, batch: Batch, means_only: bool = False) -> Tensor:
        return torch.cat(
            [self._averaged(batch.take(part), means_only) for part in slices(batch.rows.size, _CHUNK_ROWS)]
        )

    def _treated(self, rows: Rows) -> Iterator[tuple[Rows, float, float]]:
        """The rows under each treatment, with its share, and the part of that which the latent model gives it."""
        if (doses := self.schema.doses) is None:
            for arm in self.shares.nonzero()[:, 0].tolist():
                yield rows._replace(treatment=torch.full_like(rows.treatment, arm)), float(self.shares[arm]), 1.0
            return
        for dose, own, share in doses.few(self.embedding.basis.tuning.dose.effect_doses):
            arm = torch.full_like(rows.treatment, int(doses.codes(np.array(dose))))
            yield rows_of([*rows[:2], arm, rows.proxies.new_full((rows.size,), dose)]), share, own / share

    def _averaged(self, batch: Batch, means_only: bool) -> Tensor:
        source, values, logs = self.embedding.source, [], []
        posterior = source.posterior if isinstance(source, LatentSource) else None
        for rows, share, part in islice(self._treated(batch.rows), None if posterior or self.imputation else 1):
            own = batch._replace(rows=rows)
            points = self.embedding.points(own if self.imputation is None else self.imputation(Chunk(own)))
            values.append(points.mean() if means_only else self.embedding.basis.features(points))
            # A bridge has no model of the treatment, so there the treatments count by their shares.
            if posterior is None or posterior.module.observes_z:
                logs.append(torch.full_like(batch.outcome, math.log(share)))
            else:
                logs.append(posterior.likelihood(rows).by_row() - math.log(part))
        return (torch.stack(logs).softmax(0)[..., None] * torch.stack(values)).sum(0)


@dataclass(frozen=True, eq=False)
class TraitScores:
    """What the proxies and covariates say of a trait, which is a `direction` among the draws' dimensions."""

    before: BeforeTreatment
    direction: Tensor

    @classmethod
    def of(cls, fit: Fit, name: str) -> "TraitScores":
        """A bridge has no dimension for a named trait, so its own are combined to predict that trait's proxies."""
        traits, batch, means = fit.source.traits, fit.sample.batch, fit.points.mean()
        if name in traits:
            return cls(BeforeTreatment.of(fit), means.new_tensor([name == each for each in traits]))
        proxies = [j for j, column in enumerate(fit.schema.proxies) if column.trait == name]
        values = standardized(proxy_columns(fit.schema, proxies, batch.rows))
        axis = torch.linalg.eigh(values.T @ values)[1][:, -1]
        design = pad(means[:, : len(traits)], (0, 1), value=1.0)
        slopes = WeightedRegression(design).slopes(values @ (axis if axis.sum() >= 0 else -axis))
        return cls(BeforeTreatment.of(fit), slopes[:-1])

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        with collected_warnings():
            means = self.before(self.before.batch(frame), means_only=True)
        return (means[:, : len(self.direction)] @ self.direction).cpu().numpy()


def row_effects(fit: Fit, contrast: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
    """The effects (n,) of a `contrast` of the treatment's levels, and their errors under the regression's own prior."""
    features, ridge, rows = BeforeTreatment.of(fit)(batch), fit.ridge, fit.embedded
    used = rows.basis.contrast(features, contrast)
    effects, variance = features.new_zeros(2, len(features))
    for arm, index in rows.arms(fit.arms):
        if arm in used:
            total, centered = used[arm][0], used[arm][1] - used[arm][0] * ridge.center[arm]
            noise = rows.precision[index] @ fit.residuals[index].square() / rows.evidence[index].sum()
            effects += total * ridge.level[arm] + centered @ ridge.slopes[arm]
            of_slopes = torch.linalg.vecdot(ridge.times_inverse(centered, arm), centered)
            variance += noise * (total**2 / ridge.precision[arm] + of_slopes)
    return fit.embedding.unit * effects, fit.embedding.unit * variance.sqrt()


def heterogeneity(fit: Fit, first: Tensor, second: Tensor) -> Heterogeneity:
    """Of the policies `first` and `second`, each the same for all, in the rows that the log keeps in memory."""
    kept, specification = fit.log.kept, fit.specification
    whole = pipeline.fit(specification.changed(), MemoryLog(kept)) if fit.log.streamed else fit
    folds = assign_folds(kept.rows.treatment, kept.sampling.clusters, 2, specification.seed)
    training, judging = (pipeline.fit(specification.changed(), MemoryLog(kept.take(folds == k))) for k in (0, 1))

    def values(own: Fit, chances: Iterable[Tensor]) -> list[Estimate]:
        asked = [Estimand("gain", Listed(second + each[:, None] * (first - second))) for each in chances]
        return [each.estimate._with_findings(()) for each in estimated(Family(own), [(own, each) for each in asked])]

    ranks = _ranks(row_effects(training, first - second, judging.log.kept)[0][:, None])[:, 0]
    picks = [(ranks > 1 - share).to(ranks) for share in _SHARES]
    sampling = judging.log.kept.sampling
    found = values(judging, [*picks, *(sampling.mean(each).expand_as(each) for each in picks)])
    gains = Curve(
        {share: replace(found[k] - found[k + len(picks)], name=f"top {share:.0%}") for k, share in enumerate(_SHARES)}
    )

    modifiers = _modifiers(whole)
    found = values(whole, [each for own in modifiers.T for each in (own, kept.sampling.mean(own).expand_as(own))])
    tilts = [tilted - even for tilted, even in zip(found[::2], found[1::2], strict=True)]
    gaps, matrix = np.array([each.value for each in tilts]), covariance(tilts)
    statistic = gaps @ np.linalg.pinv(matrix, 1e-6, hermitian=True) @ gaps
    return Heterogeneity(
        float(chdtrc(max(1, np.linalg.matrix_rank(matrix, 1e-6 * matrix.max(), hermitian=True)), statistic)), gains
    )


def _modifiers(fit: Fit) -> Tensor:
    """(n, k) from 0 to 1: the ranks of the traits and of the covariates' main axes, and the traits' extremeness."""
    means, most = BeforeTreatment.of(fit)(fit.log.kept, means_only=True), fit.tuning.questions.most_modifiers
    traits, others = means.tensor_split([len(fit.source.traits)], 1)
    ranks = _ranks(torch.cat([Axes.of(each, most)(each) for each in (traits, others)], 1))
    if not ranks.shape[1]:
        raise DataError("Effects can differ only along proxies or covariates, and this log has neither. Name some.")
    return torch.cat([ranks, (2 * ranks[:, : 0 if fit.source.discrete else min(traits.shape[1], 2)] - 1).abs()], 1)


def _ranks(columns: Tensor) -> Tensor:
    return columns.new_tensor((pd.DataFrame(columns.cpu().numpy().round(12)).rank().to_numpy() - 0.5) / len(columns))
