"""A censored time as an outcome with the right mean: the augmented inverse-probability transform.

In each arm, Cox models of the event and of censoring depend on the covariates and the proxies. A row's outcome is the
event model's prediction, corrected by its own martingale over the chance of being uncensored. That is right if either
model is, and their errors are of second order, so the rows' spread includes them. Without columns, its mean in an arm
is Kaplan and Meier's.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from scipy.special import chdtrc
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchbal.data.labels import show
from torchbal.data.schema import Schema, settings_of
from torchbal.errors import DataError
from torchbal.estimators.fitting.logs import Chunk
from torchbal.estimators.weighting.axes import Axes
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.tuning import CensoringTuning
from torchbal.latent.defining.sides import proxy_columns
from torchbal.latent.defining.treatment import dose_score
from torchbal.latent.rows import Rows

_CHUNK_VALUES = 2**20


class Hazard(NamedTuple):
    """A row with the features x has the survival exp(Σ `steps` at the `times` so far) to the power exp(x · slopes)."""

    times: Tensor
    steps: Tensor
    slopes: Tensor
    likelihood: float

    @classmethod
    def fit(
        cls, features: Tensor, times: Tensor, ends: Tensor, weights: Tensor, tuning: CensoringTuning, last: bool = False
    ) -> "Hazard":
        """By Breslow's likelihood. With `last`, as for censoring, the other ends at a tied time have come first."""
        grid, places = times[ends].unique(return_inverse=True)
        # Each row is at risk at so many of those times.
        spans = torch.searchsorted(grid, times.contiguous(), right=True)
        spans = spans.where(ends, torch.searchsorted(grid, times.contiguous())) if last else spans
        counts = torch.zeros_like(grid).index_add_(0, places, weights[ends])
        slopes, prior = (
            features.new_zeros(features.shape[1]),
            tuning.hazard_penalty * torch.ones_like(features[0]).diag_embed(),
        )

        def at_risk(values: Tensor) -> Tensor:
            return (
                values.new_zeros(len(grid) + 1, *values.shape[1:])
                .index_add_(0, spans, values)
                .flip(0)
                .cumsum(0)
                .flip(0)[1:]
            )

        for step in range(tuning.hazard_steps + 1):
            risks = weights * (features @ slopes).exp()
            totals = at_risk(risks).clamp(min=1e-300)
            expected = risks * pad((counts / totals).cumsum(0), (1, 0))[spans]
            if step < tuning.hazard_steps:
                means = at_risk(risks[:, None] * features) / totals[:, None]
                curvature = features.T * expected @ features - means.T * counts @ means + prior
                move = torch.linalg.solve(curvature, (weights * ends - expected) @ features - prior @ slopes)
                slopes = slopes + move / move.norm().clamp(min=1)
        likelihood = float((weights * ends) @ features @ slopes - counts @ totals.log())
        return cls(grid, (-(counts / totals).clamp(max=1 - 1e-12)).log1p(), slopes, likelihood)

    def before(self, times: Tensor, features: Tensor) -> Tensor:
        """(n, times): the survival just before each."""
        logs = pad(self.steps.cumsum(0), (1, 0))[torch.searchsorted(self.times, times)]
        return ((features @ self.slopes).exp()[:, None] * logs).exp()


@dataclass(frozen=True, eq=False)
class Censoring:
    """The two hazards of each arm, on the `axes` of the covariates and of the proxies."""

    schema: Schema
    tuning: CensoringTuning
    axes: tuple[Axes, Axes]
    hazards: dict[int, tuple[Hazard, Hazard]]
    proxies_p: float = 1.0
    """The p-value of the proxies as predictors of censoring."""

    def features(self, rows: Rows) -> Tensor:
        blocks = rows.covariates, proxy_columns(self.schema, list(range(len(self.schema.proxies))), rows)
        reduced = (axes(block) for axes, block in zip(self.axes, blocks, strict=True))
        return torch.cat([dose_score(self.schema, rows), *reduced], 1).clamp(-4, 4)

    @classmethod
    def fit(cls, schema: Schema, tuning: CensoringTuning, batch: Batch, coarse: bool) -> "Censoring":
        """If `coarse`, event times are rounded up to a few hundred, so that a long log costs little for each row."""
        assert batch.logged is not None
        blocks = batch.rows.covariates, proxy_columns(schema, list(range(len(schema.proxies))), batch.rows)
        first, second = (Axes.of(block, most) for block, most in zip(blocks, tuning.hazard_axes, strict=True))
        model, weights, gain = cls(schema, tuning, (first, second), {}), batch.sampling.relative(batch.outcome), 0.0
        features, horizon = model.features(batch.rows), float(settings_of(schema)["horizon"])
        usable = ~batch.logged[:, 0].isnan() & (weights > 0)
        for arm in batch.rows.treatment[usable].unique().tolist():
            own = usable & (batch.rows.treatment == arm)
            times, events, x = batch.logged[own, 0], batch.logged[own, 1] > 0, features[own]
            _check_follow_up(times, events, horizon, schema.treatments[arm])
            lost, events = ~events & (times < horizon), events & (times <= horizon)
            rounded = _rounded_up(times, events, tuning.hazard_times) if coarse else times
            censoring = Hazard.fit(x, times, lost, weights[own], tuning, last=True)
            model.hazards[arm] = Hazard.fit(x, rounded, events, weights[own], tuning), censoring
            if second.matrix.shape[1]:
                gain += (
                    censoring.likelihood
                    - Hazard.fit(
                        x[:, : -second.matrix.shape[1]], times, lost, weights[own], tuning, last=True
                    ).likelihood
                )
        freedom = len(model.hazards) * second.matrix.shape[1]
        return replace(model, proxies_p=float(chdtrc(freedom, 2 * max(gain, 0.0)))) if freedom else model

    def outcomes(self, batch: Batch, beyond: float | None) -> Tensor:
        """(n,) with the mean of the time up to the horizon, or of whether it exceeds `beyond`."""
        assert batch.logged is not None
        features, result = self.features(batch.rows), torch.full_like(batch.outcome, torch.nan)
        horizon = float(settings_of(self.schema)["horizon"])
        for arm, (event, censoring) in self.hazards.items():
            edges = torch.cat([result.new_zeros(1), event.times, result.new_full((1,), horizon)])
            # What each step of the survival curve counts.
            spans = edges.diff() if beyond is None else one_hot((event.times <= beyond).sum(), len(edges) - 1).to(edges)
            members = ((batch.rows.treatment == arm) & ~batch.logged[:, 0].isnan()).nonzero()[:, 0]
            for index in members.split(max(1, _CHUNK_VALUES // len(edges))):
                (times, ends), x = batch.logged[index].T[..., None], features[index]
                steps = (x @ event.slopes).exp()[:, None] * event.steps
                logs = pad(steps.cumsum(1), (1, 0))
                rest = (logs + spans.log()).flip(1).logcumsumexp(1).flip(1)
                happened = (ends > 0) & (times <= event.times) & (times > pad(event.times, (1, 0), value=-1.0)[:-1])
                surprises = happened.to(steps) + (happened | (times >= event.times)) * steps.expm1()
                chances = censoring.before(event.times, x).clamp(min=self.tuning.least_uncensored)
                result[index] = rest[:, 0].exp() - (surprises / chances * (rest - logs)[:, 1:].exp()).sum(1)
        return result


def _rounded_up(times: Tensor, events: Tensor, most: int) -> Tensor:
    own = times[events].sort().values
    if len(own) <= most:
        return times
    grid = own[torch.arange(1, most + 1, device=own.device) * len(own) // most - 1]
    return grid[torch.searchsorted(grid, times.contiguous()).clamp(max=most - 1)].where(events, times)


def _check_follow_up(times: Tensor, events: Tensor, horizon: float, label: Any) -> None:
    if (last := float(times.max())) < horizon and not events[times == last].all():
        raise DataError(
            f"Under the treatment {show(label)}, the follow-up ends at {last:g}, before the horizon of {horizon:g}. "
            "Choose a horizon that a fair number of rows reach under every treatment."
        )


@dataclass(frozen=True, eq=False)
class Transformed:
    """The view of a log whose outcome is freed of any censoring, and perhaps is whether it lies `beyond` a value."""

    censoring: Censoring | None
    beyond: float | None
    arms: Tensor | None = None
    """(m,): the arms whose outcomes are needed. The others count as missing, which saves their regressions."""

    def __call__(self, chunk: Chunk) -> Batch:
        batch = chunk.batch
        logged = pad(batch.outcome[:, None], (0, 1), value=1.0) if batch.logged is None else batch.logged
        if self.censoring is not None:
            outcome = self.censoring.outcomes(batch, self.beyond)
        else:
            outcome = (logged[:, 0] > self.beyond).to(logged).where(~logged[:, 0].isnan(), torch.nan)  # type: ignore[operator]
        outcome = outcome if self.arms is None else outcome.where(self.arms[batch.rows.treatment], torch.nan)
        return batch._replace(outcome=outcome, logged=logged)
