"""Regressions of a policy or a group on the proxies, covariates and treatment, and tests of their residuals."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.special import chdtrc, ndtr
from torch import Tensor
from torch.nn.functional import one_hot

from torchbal._internal.regression import cluster_sums
from torchbal.balance.value.steps import held_out_residuals
from torchbal.data import Schema
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.fitting.logistic import whitened_logistic
from torchbal.estimators.weighting.axes import Axes
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.tuning import QuestionTuning
from torchbal.latent.defining.features import ProxyFeatures
from torchbal.latent.defining.treatment import treatment_columns

_ROWS_AT_ONCE = 2048


@dataclass(frozen=True, eq=False)
class ProxyAxes:
    """The proxies, and whether each is missing, as standardized columns."""

    features: ProxyFeatures
    axes: Axes

    @classmethod
    def of(cls, schema: Schema, sample: Batch, most: int, tuning: QuestionTuning) -> "ProxyAxes":
        features = ProxyFeatures.of(schema, sample.outcome.device)
        # Only the leading axes of a wide table are kept, and some of its rows show those.
        stride = -(-sample.rows.size * features.size // tuning.most_recorded_values) if features.size > most else 1
        return cls(features, Axes.of(_with_gaps(features, sample.rows.proxies[::stride]), most))

    def __call__(self, batch: Batch) -> Tensor:
        return torch.cat(
            [self.axes(_with_gaps(self.features, proxies)) for proxies in batch.rows.proxies.split(_ROWS_AT_ONCE)]
        )


def _with_gaps(features: ProxyFeatures, proxies: Tensor) -> Tensor:
    return torch.cat([features(proxies), proxies.isnan().to(proxies)], -1)


@dataclass(frozen=True, eq=False)
class RecordedTerms:
    """The terms (n, k) of a regression on all that is recorded of a row before its outcome."""

    proxies: ProxyAxes
    others: Axes
    schema: Schema
    squares: bool

    @classmethod
    def of(cls, schema: Schema, sample: Batch, tuning: QuestionTuning) -> "RecordedTerms":
        room = max(4, sample.rows.size // tuning.rows_per_recorded_term)
        most = min(tuning.most_recorded_axes, room // 2)
        proxies, others = ProxyAxes.of(schema, sample, most, tuning), Axes.of(_known(sample), most)
        width = proxies.axes.matrix.shape[1] + others.matrix.shape[1]
        return cls(proxies, others, schema, 2 * width <= room)

    def __call__(self, batch: Batch, treatment: bool = True) -> Tensor:
        values = torch.cat([self.proxies(batch), self.others(_known(batch))], -1)
        arms = treatment_columns(self.schema, batch.rows) if treatment else values.new_ones(len(values), 1)
        return torch.cat([arms, values, *[values.clamp(-4, 4).square()] * self.squares], -1)


def _known(batch: Batch) -> Tensor:
    """The balanced columns, and the mean of the user's own draws, which may know more than the proxies."""
    if batch.draws is None or batch.draws.log_weights is None:
        return batch.balanced
    return torch.cat([batch.balanced, (batch.draws.log_weights.exp()[..., None] * batch.draws.z).sum(1)], -1)


def orthonormal(columns: Tensor) -> Tensor:
    """A basis of the columns' span."""
    spread, vectors = torch.linalg.eigh(columns.T @ columns)
    kept = spread > 1e-10 * spread[-1:].clamp(min=1e-200)
    return columns @ (vectors[:, kept] / spread[kept].sqrt())


def _without(basis: Tensor, values: Tensor) -> Tensor:
    return values - basis @ (basis.T @ values)


def separating(terms: Tensor, codes: Tensor) -> Tensor | None:
    """Scores (n, levels), linear in the terms, whose largest is each row's level. None if there are none."""
    # Few rows of a level can be separated from the others by chance.
    if int(codes.bincount().min()) < terms.shape[1]:
        return None
    scores = terms @ whitened_logistic(terms, codes, 1e-8, 150)
    return scores if (scores.argmax(1) != codes).double().mean() <= 0.002 else None


class Recorded:
    """Regressions on a fit's sample. Each row counts by its evidence, and standard errors allow for clusters."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.batch, rows = fit, fit.sample.batch, fit.embedded
        self.terms, self.root = (
            RecordedTerms.of(fit.schema, self.batch, fit.tuning.questions),
            rows.evidence.sqrt()[:, None],
        )
        self.arms = one_hot(self.batch.rows.treatment, fit.arms).to(self.root)
        self.design = self.terms(self.batch)
        self._basis = orthonormal(self.root * self.design)

    def residuals(self, values: Tensor) -> Tensor:
        """Residuals of some values (n, k) on the proxies, covariates and treatment."""
        return _without(self._basis, self.root * values)

    @cached_property
    def linear_terms(self) -> Tensor:
        """As `design`, but with every recorded column as it is, if those had to be reduced and the rows allow it."""
        features = self.terms.proxies.features
        values = torch.cat([_with_gaps(features, self.batch.rows.proxies), _known(self.batch)], -1)
        values = Axes.of(values, values.shape[1])(values)
        reduced = self.terms.proxies.axes.matrix.shape[1] + self.terms.others.matrix.shape[1] < values.shape[1]
        return torch.cat([self.arms, values], -1) if reduced and 3 * values.shape[1] < len(values) else self.design

    def explains(self, policy: Tensor) -> bool:
        """Whether a policy's probabilities (n, m), or its log odds, are exactly linear in the recorded columns."""
        policy, terms = policy[:, policy.amax(0) > 0], self.linear_terms
        # Rounding spoils the logarithm of a probability near 0.
        inner = policy.amin(1) > 1e-5
        logs = policy[inner].log()
        for design, values in ((terms, policy), (terms[inner], logs - logs.mean(1, keepdim=True))):
            if len(design) > 2 * design.shape[1]:
                left = _without(orthonormal(design), values).square().sum()
                if left <= 1e-4 * (values - values.mean(0)).square().sum():
                    return True
        return False

    def _z_scores(self, left: Tensor, right: Tensor) -> Tensor:
        """(k, j): the product of each column of `left` with each of `right`, in standard errors."""
        clusters = self.batch.sampling.clusters
        if clusters is None:
            return left.T @ right / (left.T.square() @ right.square()).sqrt().clamp(min=1e-12)
        sums = torch.stack([cluster_sums(column[:, None] * right, clusters) for column in left.T])
        return sums.sum(1) / sums.norm(dim=1).clamp(min=1e-12)

    @cached_property
    def _outcome_residuals(self) -> Tensor:
        fit, rows = self.fit, self.fit.embedded
        if len(fit.positions) == fit.size:
            return self.residuals(fit.residuals[:, None])
        # The regression on all rows would cost a long log a pass of its own.
        return self.residuals(held_out_residuals(fit.embedding.basis.regress(rows, fit.arms), rows)[:, None])

    def outcome_p(self, values: Tensor) -> float:
        """The p-value of the values' residuals as a predictor of the outcome's residual: overall, or in some arm."""
        if not (rest := orthonormal(self.residuals(values))).shape[1]:
            return 1.0
        tests = (
            self._z_scores(rest, right) for right in (self._outcome_residuals, self._outcome_residuals * self.arms)
        )
        return min(1.0, 2 * min(float(chdtrc(z.numel(), float(z.square().sum()))) for z in tests))

    def _treatment_z(self, values: Tensor, basis: Tensor) -> Tensor:
        return self._z_scores(*(_without(basis, self.root * each) for each in (values, self.arms)))

    @cached_property
    def _given_proxies(self) -> Tensor:
        return orthonormal(self.root * self.terms(self.batch, treatment=False))

    @cached_property
    def _given_traits(self) -> Tensor:
        means = self.fit.points.mean()
        means = Axes.of(means, max(2, len(means) // (2 * self.fit.tuning.questions.rows_per_recorded_term)))(means)
        traits = self.fit.points.mean()[:, : len(self.fit.source.traits)].clamp(-4, 4)
        return orthonormal(self.root * torch.cat([torch.ones_like(self.root), means, traits**2, traits**3], -1))

    def treatment_p(self, values: Tensor) -> float:
        """The p-value of the values as a predictor of the treatment, given the proxies and covariates."""
        z = self._treatment_z(values, self._given_proxies)
        return min(1.0, z.numel() * float(ndtr(-float(z.abs().max()))))

    def direct_path(self, values: Tensor) -> int:
        """How the values go with the treatment given the hidden traits: 1 as a confounder does, 0 not at all.

        −1 is the mark of values that were partly made from the proxies. Those share the proxies' noise, which the
        treatment does not, so given the traits they go with it in the opposite way than they do given the proxies.
        """
        hidden, seen = (self._treatment_z(values, each).flatten() for each in (self._given_traits, self._given_proxies))
        strongest = int(hidden.abs().argmax())
        if len(hidden) * float(ndtr(-float(hidden[strongest].abs()))) > 0.05:
            return 0
        return 1 if float(seen[strongest] * hidden[strongest].sign()) > 2 else -1

    def leans_on_proxies(self, values: Tensor) -> bool:
        """Whether some proxies predict the values beyond the traits, or all of them better than a trait could."""
        traits = orthonormal(torch.cat([self._given_traits, self.root * self.arms], -1))
        both = orthonormal(torch.cat([traits, self.root * self.terms.proxies(self.batch)], -1))
        short, long = (_without(each, self.root * values).square().sum(0) for each in (traits, both))
        count, freedom = float(self.fit.embedded.evidence.sum()), max(1, both.shape[1] - traits.shape[1])
        gain = float((1 - long / short.clamp(min=1e-12)).max())
        return gain > 0.01 + (freedom + 4 * math.sqrt(2 * freedom)) / count
