"""An estimand after the first pass: its weights, and each row's influence on it and on the simpler estimates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchbal.balance.sums import Additive, PolicyMoments
from torchbal.balance.value.steps import RidgeFit, held_out_residuals, row_influence
from torchbal.estimators.fitting.logs import Chunk, Estimand
from torchbal.estimators.weighting.embedded import Embedded, fitted_total
from torchbal.latent import Rows

WeightRule = Callable[[Chunk, Embedded], Tensor]
"""One estimand's weights, for the rows of any chunk."""

UNADJUSTED, IPS, SELF_NORMALIZED, DOUBLY_ROBUST = "unadjusted", "IPS", "self-normalized IPS", "doubly robust"


@dataclass(frozen=True, eq=False)
class LoggedSums(Additive):
    """What the logged outcomes say of an estimand. The first three are Σ w · (1, outcome), (m, 2)."""

    inside: Tensor
    """With the rows' shares in the population."""
    everyone: Tensor
    """With their sampling weights."""
    inverse: Tensor
    """With inverse propensity weights, if there are any."""
    unseen: Tensor
    """How much the estimand wants of outcomes that the log does not hold."""
    mass: Tensor
    """(m,): how much it wants of each arm."""

    @classmethod
    def of(cls, estimand: Estimand, chunk: Chunk, rows: Embedded, wanted: Tensor) -> "LoggedSums":
        mass, known = rows.basis.by_arm(wanted.sum(0)), (rows.evidence > 0)[:, None]
        seen = one_hot(chunk.batch.rows.treatment, len(mass)).to(wanted) * known
        # The margin is for rounding.
        held = rows.logged(len(mass)) * known * (1 + 1e-9) * estimand.share(chunk)[:, None]
        inverse = torch.zeros_like(rows.outcome) if estimand.inverse is None else estimand.inverse_weights(chunk)
        values = torch.stack([torch.ones_like(rows.outcome), rows.outcome], -1)
        sums = (seen.T @ (each[:, None] * values) for each in (estimand.share(chunk), estimand.sampled(chunk), inverse))
        return cls(*sums, (wanted - held).relu().sum(), mass)  # type: ignore[call-arg]

    @property
    def plain(self) -> Tensor:
        """(m, 2): of the population's own rows in each arm, or of all the arm's rows if it has none there."""
        return torch.where(self.inside[:, :1] > 0, self.inside, self.everyone)

    @property
    def means(self) -> Tensor:
        return self.plain[:, 1] / self.plain[:, 0].clamp(min=1e-300)


class Score(NamedTuple):
    """A simpler estimate is its `anchor` plus the mean of its influence (n,)."""

    anchor: Tensor
    influence: Tensor


@dataclass(frozen=True, eq=False)
class Solved:
    """Outcomes and means are standardized.

    Attributes:
        target, logged: The estimand's sums.
        balanced: The part of `target` that the function class is asked for: the target's moments less the
            inverse-propensity part.
        mean: The outcome model's mean for the estimand.
        observed: Whether the log holds every outcome that the estimand wants, so that it is a plain mean.
        first_stage: Each row's influence through the latent model's fit, if that is added to the row's own.
    """

    estimand: Estimand
    target: PolicyMoments
    logged: LoggedSums
    balanced: PolicyMoments
    rule: WeightRule
    mean: Tensor
    observed: bool = False
    first_stage: Callable[[Rows], Tensor] | None = None
    first_stage_scale: float = 0.0

    @property
    def arm_mass(self) -> Tensor:
        """(m,): how much each arm's own rows count in the unadjusted estimate."""
        return self.logged.inside[:, 0] if self.observed else self.logged.mass

    @property
    def unadjusted(self) -> Tensor:
        return self.arm_mass @ self.logged.means / self.arm_mass.sum()

    def influence(self, chunk: Chunk, rows: Embedded, ridge: RidgeFit, weights: Tensor, fitted: Tensor) -> Tensor:
        if self.observed:
            return weights * (rows.outcome - self.unadjusted)
        wanted, baseline = self.estimand.on(chunk), self.estimand.share(chunk) * self.mean
        influence = row_influence(wanted, fitted, baseline, weights, residuals_of(chunk, rows, ridge))
        if self.first_stage is None:
            return influence
        return influence + self.first_stage_scale * self.estimand.sampled(chunk) * self.first_stage(chunk.batch.rows)

    def baselines(self, chunk: Chunk, rows: Embedded, ridge: RidgeFit, fitted: Tensor, zero: float) -> dict[str, Score]:
        """The arms' plain means, and the estimates from logged propensities. An outcome of 0 is `zero` here."""
        estimand, logged, arm, size = self.estimand, self.logged, chunk.batch.rows.treatment, self.target.mass.sum()
        wanted, share = estimand.on(chunk), estimand.share(chunk)
        if self.observed:
            plain = self.influence(chunk, rows, ridge, share, fitted)
        else:
            counted = torch.where(logged.inside[arm, 0] > 0, share, estimand.sampled(chunk)) * (rows.evidence > 0)
            weights = counted * (logged.mass / logged.plain[:, 0].clamp(min=1e-300))[arm]
            residuals = rows.outcome - logged.means[arm]
            plain = row_influence(rows.basis.by_arm(wanted), logged.means, share * self.unadjusted, weights, residuals)
        scores = {UNADJUSTED: Score(self.unadjusted, plain)}
        total, outcomes = logged.inverse.sum(0)
        if self.observed and estimand.inverse is not None:
            return scores | dict.fromkeys((IPS, SELF_NORMALIZED, DOUBLY_ROBUST), scores[UNADJUSTED])
        if total > 0:
            weights, raw = estimand.inverse_weights(chunk), (outcomes - zero * total) / size
            scores[IPS] = Score(raw + zero, weights * (rows.outcome - zero) - share * raw)
            scores[SELF_NORMALIZED] = Score(
                outcomes / total, weights * (rows.outcome - outcomes / total) * size / total
            )
            direct = fitted_total(ridge, self.target) / size
            scores[DOUBLY_ROBUST] = Score(
                direct, row_influence(wanted, fitted, share * direct, weights, residuals_of(chunk, rows, ridge))
            )
        return scores


def residuals_of(chunk: Chunk, rows: Embedded, ridge: RidgeFit) -> Tensor:
    return chunk.cached("residuals", lambda: rows.optimism * held_out_residuals(ridge, rows))


def fitted_of(chunk: Chunk, rows: Embedded, ridge: RidgeFit) -> Tensor:
    return chunk.cached("fitted", lambda: rows.fitted(ridge))


@dataclass(frozen=True, eq=False)
class KnownWeights:
    """Weights that need no model: the rows' shares, or if `most` is given, inverse propensity weights up to it."""

    estimand: Estimand
    most: float | None = None

    def __call__(self, chunk: Chunk) -> Tensor:
        if self.most is None:
            return self.estimand.share(chunk)
        return self.estimand.inverse_weights(chunk).minimum(self.most * self.estimand.sampled(chunk))

    def on(self, chunk: Chunk) -> Tensor:
        """(n, m): each row's weight, in its own arm."""
        return one_hot(chunk.batch.rows.treatment, self.estimand.policy(chunk).shape[1]) * self(chunk)[:, None]

    def remainder(self, chunk: Chunk) -> Tensor:
        """(n, m): the estimand less these weights."""
        return self.estimand.on(chunk) - self.on(chunk)

    def plus(self, rule: WeightRule | None, chunk: Chunk, rows: Embedded) -> Tensor:
        return self(chunk) if rule is None else self(chunk) + rule(chunk, rows)
