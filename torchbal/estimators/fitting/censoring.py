"""A censored time as an outcome with the right mean: the augmented inverse-probability transform.

In each arm, Cox models of the event and of censoring depend on the covariates and the proxies. A row's outcome is the
event model's prediction, corrected by its own martingale over the chance of being under observation. That is right if
either model is, and their errors are of second order, so the rows' spread includes them. Competing events and delayed
entry each add a Cox model. Without columns, the mean in an arm is Kaplan and Meier's, or Aalen and Johansen's.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtrc
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchbal.data.labels import show, suggest
from torchbal.data.schema import Schema, settings_of
from torchbal.data.times.events import CENSORED, COMPETING, EVENT
from torchbal.data.times.hazards import NEARLY_ONE, Hazard, open_entries
from torchbal.data.times.risk_sets import RiskSets
from torchbal.errors import DataError
from torchbal.estimators.fitting.logs import Chunk
from torchbal.estimators.weighting.axes import Axes
from torchbal.estimators.weighting.batch import Batch, FollowUp
from torchbal.estimators.weighting.tuning import CensoringTuning
from torchbal.latent.defining.sides import proxy_columns
from torchbal.latent.defining.treatment import dose_score

_CHUNK_VALUES = 2**20
_FEWEST_ROWS = 5
_MOST_UNOBSERVED = 0.1


class ArmModel(NamedTuple):
    """The hazards of one arm. Those of the event and of any competing events share their times."""

    event: Hazard
    censoring: Hazard
    competing: Hazard | None = None
    entry: Hazard | None = None
    """Of the negated entry, so that its survival is the chance of having entered."""
    calibration: Tensor | None = None
    """With delayed entry, the factor at each time that makes the chances add up to the number at risk."""

    def steps(self, features: Tensor) -> tuple[Tensor, Tensor | None]:
        """(n, times): the logarithm of the chance to pass each time without any event, and the competing hazard."""
        steps = self.event.ratios(features)[:, None] * self.event.steps
        if self.competing is None:
            return steps, None
        others = -(self.competing.ratios(features)[:, None] * self.competing.steps).expm1()
        total = others - steps.expm1()
        return (-total.clamp(max=NEARLY_ONE)).log1p(), others / total.clamp(min=1)

    def observed(self, features: Tensor, least: float) -> Tensor:
        """(n, times): the chance that a unit without an event so far is under observation."""
        chances = self.censoring.survival(self.event.times, features).clamp(min=least)
        if self.entry is not None:
            chances = chances * self.entry.survival(-self.event.times, features, after=True).clamp(min=least)
        return chances if self.calibration is None else chances * self.calibration

    def calibrated(self, features: Tensor, rows: FollowUp, weights: Tensor, least: float) -> "ArmModel":
        """Follow-up often lasts a set time from entry, and then the two chances do not simply multiply."""
        grid = self.event.times
        at_risk, expected = torch.zeros_like(grid), torch.zeros_like(grid)
        for index in torch.arange(len(weights), device=weights.device).split(max(1, _CHUNK_VALUES // (len(grid) + 1))):
            alive = pad(self.steps(features[index])[0].cumsum(1), (1, 0))[:, :-1].exp()
            expected += (weights * rows.entry_weights)[index] @ (alive * self.observed(features[index], least))
            at_risk += weights[index] @ ((rows.entry[index, None] < grid) & (rows.time[index, None] >= grid)).to(grid)
        return self._replace(calibration=at_risk / expected.clamp(min=1e-200))

    def time_without_event(self, features: Tensor, rows: FollowUp, spans: Tensor, least: float) -> Tensor:
        """(n,) with the mean Σ spans · (1 − F), where F is the event's cumulative incidence between two times."""
        grid, (times, codes, entries, entry_weights) = self.event.times, (each[:, None] for each in rows)
        (steps, others), remaining = self.steps(features), spans.flip(0).cumsum(0).flip(0)[1:]
        # After a competing event, all the remaining time is without the event of interest.
        gains = spans if others is None else spans + pad(remaining * others, (0, 1))
        logs = pad(steps.cumsum(1), (1, 0))
        rest = (logs + gains.log()).flip(1).logcumsumexp(1).flip(1)
        happened = (codes != CENSORED) & (times <= grid) & (times > pad(grid, (1, 0), value=-1.0)[:-1])
        at_risk, chances = happened | (times >= grid), self.observed(features, least)
        if self.entry is not None:
            entered = (entries < grid) & (entries < times)
            happened, at_risk, chances = happened & entered, at_risk & entered, chances * entry_weights
        surprises = happened.to(steps) + at_risk * steps.expm1()
        result = rest[:, 0].exp() - (surprises / chances * (rest - logs)[:, 1:].exp()).sum(1)
        if others is None:
            return result
        return result + (((happened & (codes == COMPETING)).to(steps) - at_risk * others) / chances) @ remaining


@dataclass(frozen=True, eq=False)
class Censoring:
    """The hazards of each arm, on the `axes` of the covariates and of the proxies."""

    schema: Schema
    tuning: CensoringTuning
    axes: tuple[Axes, Axes]
    arms: dict[int, ArmModel]
    proxies_p: float = 1.0
    """The p-value of the proxies as predictors of censoring."""

    def features(self, batch: Batch) -> Tensor:
        reduced = (axes(block) for axes, block in zip(self.axes, _blocks(self.schema, batch), strict=True))
        return torch.cat([dose_score(self.schema, batch.rows), *reduced], 1).clamp(-4, 4)

    @classmethod
    def fit(cls, schema: Schema, tuning: CensoringTuning, batch: Batch, coarse: bool) -> "Censoring":
        """If `coarse`, event times are rounded up to a few hundred, so that a long log costs little for each row."""
        assert batch.logged is not None
        blocks, logged = _blocks(schema, batch), _follow_up(batch.logged)
        first, second = (Axes.of(block, most) for block, most in zip(blocks, tuning.hazard_axes, strict=True))
        model, weights, gain = cls(schema, tuning, (first, second), {}), batch.sampling.relative(batch.outcome), 0.0
        if "entry" in schema.design:  # A hazard is that of the rows at risk, whoever else they stand for.
            weights = weights / logged.entry_weights / (weights / logged.entry_weights).mean()
        features, usable = model.features(batch), ~logged.time.isnan() & (weights > 0)
        for arm in batch.rows.treatment[usable].unique().tolist():
            own = usable & (batch.rows.treatment == arm)
            rows = _follow_up(batch.logged[own])
            _check_follow_up(rows, schema, arm, float(logged.entry[usable].min().clamp(min=0)))
            model.arms[arm], own_gain = model._fit_arm(features[own], rows, weights[own], coarse)
            gain += own_gain
        freedom = len(model.arms) * second.matrix.shape[1]
        return replace(model, proxies_p=float(chdtrc(freedom, 2 * max(gain, 0.0)))) if freedom else model

    def _fit_arm(self, features: Tensor, rows: FollowUp, weights: Tensor, coarse: bool) -> tuple[ArmModel, float]:
        """Also returns what the proxies add to the log-likelihood of censoring."""
        tuning, horizon, late = self.tuning, float(settings_of(self.schema)["horizon"]), bool((rows.entry > 0).any())
        cox = partial(Hazard.fit, penalty=tuning.hazard_penalty, steps=tuning.hazard_steps)
        fit = partial(cox, weights=weights, entries=rows.entry if late else None)
        # A row that left at the moment of its entry was never at risk.
        seen = rows.time > rows.entry
        lost = seen & (rows.event == CENSORED) & (rows.time < horizon)
        ended = seen & (rows.event != CENSORED) & (rows.time <= horizon)
        times = _rounded_up(rows.time, ended, tuning.hazard_times) if coarse else rows.time
        model = ArmModel(fit(features, times, ended & (rows.event == EVENT)), fit(features, rows.time, lost, last=True))
        if (competes := ended & (rows.event == COMPETING)).any():
            grid = times[ended].unique()
            model = model._replace(event=model.event.on(grid), competing=fit(features, times, competes).on(grid))
        if late:
            entry = cox(features, -rows.entry, rows.entry > rows.entry.min(), weights * rows.entry_weights)
            model = model._replace(entry=entry)
            model = model.calibrated(features, rows._replace(time=times), weights, tuning.least_uncensored)
        if not (count := self.axes[1].matrix.shape[1]):
            return model, 0.0
        return model, model.censoring.likelihood - fit(features[:, :-count], rows.time, lost, last=True).likelihood

    def outcomes(self, batch: Batch, beyond: float | None) -> Tensor:
        """(n,) with the mean of the time up to the horizon, or of whether the event has not happened by `beyond`.

        With competing events, the first is the time from the event of interest to the horizon, which is lost to it.
        """
        assert batch.logged is not None
        features, result = self.features(batch), torch.full_like(batch.outcome, torch.nan)
        horizon = float(settings_of(self.schema)["horizon"])
        for arm, model in self.arms.items():
            grid = model.event.times
            edges = torch.cat([result.new_zeros(1), grid, result.new_full((1,), horizon)])
            # What each step of the curve counts.
            spans = edges.diff() if beyond is None else one_hot((grid <= beyond).sum(), len(edges) - 1).to(edges)
            members = ((batch.rows.treatment == arm) & ~batch.logged[:, 0].isnan()).nonzero()[:, 0]
            for index in members.split(max(1, _CHUNK_VALUES // len(edges))):
                rows = _follow_up(batch.logged[index])
                result[index] = model.time_without_event(features[index], rows, spans, self.tuning.least_uncensored)
        return horizon - result if self.schema.competing and beyond is None else result


def _follow_up(logged: Tensor) -> FollowUp:
    rows = FollowUp(*logged.T)
    return rows._replace(entry=open_entries(rows.entry))


def _blocks(schema: Schema, batch: Batch) -> tuple[Tensor, Tensor]:
    """The covariates and the proxies.

    Delayed entry selects the rows by whatever bears on survival, so its hazards also get a question's own columns.
    """
    covariates, count = batch.rows.covariates, len(schema.covariate_names)
    if "entry" in schema.design:
        covariates = torch.cat([covariates[:, :count], batch.balanced[:, count:]], 1)
    return covariates, proxy_columns(schema, list(range(len(schema.proxies))), batch.rows)


def _rounded_up(times: Tensor, events: Tensor, most: int) -> Tensor:
    own = times[events].sort().values
    if len(own) <= most:
        return times
    grid = own[torch.arange(1, most + 1, device=own.device) * len(own) // most - 1]
    return grid[torch.searchsorted(grid, times.contiguous()).clamp(max=most - 1)].where(events, times)


def _check_follow_up(rows: FollowUp, schema: Schema, arm: int, start: float) -> None:
    """Refuse an arm in which nobody is observed for part of the time from the log's first entry to the horizon."""
    horizon, label, last = float(settings_of(schema)["horizon"]), schema.treatments[arm], float(rows.time.max())
    unobserved = 0.0
    if "entry" in schema.design and start < horizon:
        entries, times, codes = (each.cpu().numpy() for each in (rows.entry, rows.time, rows.event))
        risk_sets = RiskSets.of(entries, times, codes != CENSORED, np.ones(len(times)))
        unobserved = risk_sets.time_with_under(0.5, start, min(last, horizon))
    if start >= horizon:
        fault = f"The first row enters at {start:g}, and the horizon is {horizon:g}. Count both from the same start."
    elif last < horizon and (rows.event[rows.time == last] == CENSORED).any():
        fault = (
            f"Under the treatment {show(label)}, the follow-up ends at {last:g}, before the horizon of {horizon:g}. "
            "Choose a horizon that a fair number of rows reach under every treatment."
        )
    elif unobserved > _MOST_UNOBSERVED * (horizon - start):
        fault = (
            f"Under the treatment {show(label)}, nobody is at risk for {unobserved:g} of the time from {start:g} to "
            f"the horizon, and the first entry is at {max(float(rows.entry.min()), 0):g}. Events in that time cannot "
            "be seen. Count the times from a later start, at which every treatment has rows under observation."
        )
    else:
        return
    if len(rows.time) < _FEWEST_ROWS:
        others = [each for each in schema.treatments if each != label]
        fault = (
            f"Only {len(rows.time)} of the rows {'has' if len(rows.time) == 1 else 'have'} the treatment "
            f"{show(label)}, too few to follow over time.{suggest(label, others)} Correct that label, or leave out "
            "its rows."
        )
    raise DataError(fault)


@dataclass(frozen=True, eq=False)
class Transformed:
    """The view of a log whose outcome is freed of any censoring, and perhaps is whether it lies `beyond` a value."""

    censoring: Censoring | None
    beyond: float | None
    arms: Tensor | None = None
    """(m,): the arms whose outcomes are needed. The others count as missing, which saves their regressions."""

    def __call__(self, chunk: Chunk) -> Batch:
        batch = chunk.batch
        logged = FollowUp.columns(batch.outcome, {}) if batch.logged is None else batch.logged
        if self.censoring is not None:
            outcome = self.censoring.outcomes(batch, self.beyond)
        else:
            outcome = (logged[:, 0] > self.beyond).to(logged).where(~logged[:, 0].isnan(), torch.nan)  # type: ignore[operator]
        outcome = outcome if self.arms is None else outcome.where(self.arms[batch.rows.treatment], torch.nan)
        return batch._replace(outcome=outcome, logged=logged)
