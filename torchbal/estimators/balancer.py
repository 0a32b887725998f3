"""Turns the sums over a log into estimates, with their errors and diagnostics."""

import hashlib
from collections.abc import Callable
from functools import cached_property

import pandas as pd
import torch
from torch import Tensor

from torchbal.data import Schema
from torchbal.errors import DataError, SolverError
from torchbal.estimators import overlap
from torchbal.estimators.diagnostics import RARE, Assessor
from torchbal.estimators.embedding import Batch, Embedding
from torchbal.estimators.estimate import Error, Estimate, Trace
from torchbal.estimators.kernel_class import KernelClass
from torchbal.estimators.ridge import Moments, Smoother, Target
from torchbal.estimators.tally import Tally, row_scores
from torchbal.latent import Posterior
from torchbal.latent.rows import sample_positions

SAMPLE_ROWS = 10_000
"""Landmarks, the noise model, the latent model's error, overlap and sensitivity come from at most this many rows."""


class Balancer:
    """The fit to a sample of a log of `size` rows. `absorb` completes it with the sums over all of them.

    `trained_here` says whether the latent model was fitted to this log, so that its error is tied to the rows'.
    """

    smoother: Smoother
    identity = ""

    def __init__(
        self,
        schema: Schema,
        posterior: Posterior | None,
        settings: KernelClass,
        batch: Batch,
        size: int,
        seed: int,
        trained_here: bool,
    ) -> None:
        self.schema, self.posterior, self.settings = schema, posterior, settings
        self.size, self.trained_here, self.arms = size, trained_here, len(schema.treatments)
        self.positions = sample_positions(batch.rows.size, SAMPLE_ROWS, seed, batch.outcome.device)
        self.sample = batch.take(self.positions)
        self.embedding, self.points, self.embedded = Embedding.fit(
            posterior, settings, self.sample, self.arms, prune=size > SAMPLE_ROWS
        )

    def absorb(self, moments: Moments) -> None:
        if not moments.weighted.isfinite().all():
            raise SolverError("The sums over the rows overflowed. Look for extreme outcomes, proxies or covariates.")
        self.smoother = Smoother(moments, self.embedding.basis.ladder)
        self.identity = hashlib.sha256(moments.plain.cpu().numpy().tobytes()).hexdigest()

    @property
    def holds_all(self) -> bool:
        """Whether the sample is the whole log."""
        return len(self.positions) == self.size

    @property
    def traits(self) -> tuple[str, ...]:
        if self.posterior is not None:
            return self.posterior.traits
        return tuple(f"latent {k + 1}" for k in range(self.points.z.shape[-1]))

    @cached_property
    def propensities(self) -> Tensor:
        return overlap.propensities(self.points, self.embedded.treatment, self.smoother.moments.counts)

    @cached_property
    def assessor(self) -> Assessor:
        moments = self.smoother.moments
        deviations = (self.points.mean().var(0, correction=0) + self.points.spread()).sqrt()
        return Assessor(
            self.schema.treatments,
            (*self.traits, *self.schema.covariate_names),
            torch.where(deviations > 1e-9, deviations, 1.0),
            moments,
            self.embedded.treatment,
            (self.propensities < RARE * moments.counts / self.size).to(deviations.dtype).mean(1),
        )

    def check_support(self, name: str, target: Target) -> None:
        unlogged = ((target.mass > 0) & (self.smoother.moments.counts == 0)).nonzero()
        if len(unlogged):
            raise DataError(
                f"Policy {name!r} uses the treatment {self.schema.treatments[int(unlogged[0])]!r}, which no row of "
                f"column {self.schema.treatment!r} has in this log. Give it probability 0, or add rows with it."
            )

    def value(self, total: Tensor, mass: float = 1.0) -> float:
        """In the user's units, from the sum of weights times standardized outcomes."""
        return mass * self.embedding.origin + self.embedding.unit * float(total) / self.size

    def bias_error(self, target: Target) -> Error:
        gaps = self.smoother.gaps(target) / self.size
        return Error(gaps.flatten(), (self.smoother.doubt @ gaps[..., None]).flatten())

    def _latent_error(self, target: Target, policy: Tensor) -> Error:
        """The delta method on the latent model's parameters, through the draws' importance weights."""
        rows, smoother = self.embedded, self.smoother
        if self.posterior is None or self.posterior.information is None:
            return Error(policy.new_zeros(0), policy.new_zeros(0))
        weights, count = smoother.weights(rows, target), len(policy)
        own = torch.nn.functional.one_hot(rows.treatment, self.arms)
        fitted, residuals = self._sample_fit
        # The estimate's gradient in a row's features: through the imbalance, and through the row's own weight.
        through_weight = rows.precision * (rows.outcome - (fitted * own).sum(-1))
        slopes = (policy - own * weights[:, None]) @ smoother.slopes
        slopes += through_weight[:, None] * smoother.directions(target)[rows.treatment]
        with torch.enable_grad():
            log_weights = self.points.log_weights.clone().requires_grad_()
            features = self.embedding.basis.features(self.points._replace(log_weights=log_weights))
            (draw_slopes,) = torch.autograd.grad(features, log_weights, slopes / count)
        scores = row_scores(fitted, residuals, policy, weights)
        scores = (scores - scores.mean()) / count * self.trained_here
        gradient, shared = self.posterior.pull_back(self.sample.rows, draw_slopes, scores)
        return Error(gradient, gradient + 2 * shared)

    @cached_property
    def _sample_fit(self) -> tuple[Tensor, Tensor]:
        return self.smoother.predict(self.embedded.features), self.smoother.residuals(self.embedded)

    def estimate(
        self,
        name: str,
        target: Target,
        tally: Tally,
        policy: Tensor,
        row_error: Error,
        weights: Callable[[], pd.Series],
        method: str,
        foreign: Tensor | None = None,
    ) -> Estimate:
        """`policy` is on the sample's rows, and so is `foreign`: the weights, if another function class made them."""
        bias, own_weights = self.bias_error(target), foreign is None
        sampled = self.smoother.weights(self.embedded, target) if foreign is None else foreign
        if not own_weights:
            bias = bias - bias
        error = Error.joined([row_error, bias, self._latent_error(target, policy)])
        value, variance = self.value(tally.outcomes.sum()), error.left @ error.right
        if not (tally.outcomes.isfinite().all() and variance.isfinite()):
            raise SolverError(f"The estimate of {name!r} is not finite. Look for extreme outcomes or proxies.")
        bias_matters = not own_weights or bool(bias.left @ bias.right > 0.25 * variance)
        diagnostics, doubts = self.assessor(name, target, tally, policy, sampled, bias_matters)
        unadjusted = self.value(target.mass @ self.smoother.moments.means[:, -1])
        trace = Trace(self.identity, method, self.embedding.unit, error, target, policy)
        return Estimate(name, value, unadjusted, doubts, diagnostics, trace, weights)
