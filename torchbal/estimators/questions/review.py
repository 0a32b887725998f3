"""A later look at an estimate: under other settings, by other methods, and against a confounder without proxies."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any

import pandas as pd
import torch

from torchbal.data.labels import show
from torchbal.errors import DataError, SolverError
from torchbal.estimators import pipeline
from torchbal.estimators.checks.bridge import bridge_fit, restated
from torchbal.estimators.checks.regression import LEAST_SQUARES, least_squares
from torchbal.estimators.checks.robustness import robustness
from torchbal.estimators.checks.second_reading import Asked
from torchbal.estimators.checks.sensitivity import sensitivity
from torchbal.estimators.fitting.fit import Family, Fit
from torchbal.estimators.fitting.logs import MemoryLog
from torchbal.estimators.fitting.solved import UNADJUSTED
from torchbal.estimators.questions.analysis import Analysis
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.results.robustness import Robustness

ON_PROXIES, BRIDGE = "proxies as confounders", "proximal bridge"


@dataclass(frozen=True)
class Review:
    """Of the estimates of one analysis, and of arithmetic on them."""

    analysis: Analysis

    def _asked(self, estimate: Estimate) -> Asked:
        own = estimate._origin
        if not isinstance(own, Asked) or estimate._trace.fit != self.analysis.family.identity:
            raise DataError(f"{estimate.title!r} comes from another fit. Ask the evaluator that made it.")
        if own.outcome != self.analysis.subject:
            raise DataError(f"{estimate.title!r} is about {show(own.outcome)}. Ask the evaluator of that outcome.")
        return own

    def _fit_of(self, estimate: Estimate) -> Fit:
        if (extras := self._asked(estimate).extras) is None:
            raise DataError(
                f"{estimate.title!r} lost the columns that it was adjusted for in a copy. Evaluate it again."
            )
        return self.analysis.fit_with(extras)

    def sensitivity(self, estimate: Estimate) -> pd.DataFrame:
        values = estimate._replay(lambda each: sensitivity(self._fit_of(each), self._asked(each).workings, each.value))
        return values.reset_index()

    def reliabilities(self, estimate: Estimate, values: Sequence[float]) -> pd.DataFrame:
        posterior, table = self.analysis.checks.posterior, {}
        if posterior is None or not posterior._scores:
            raise DataError("No proxy of this log is a score with a given or an assumed reliability.")
        if odd := [value for value in values if not (isinstance(value, Real) and 0 < value <= 1)]:
            raise DataError(f"A reliability lies above 0 and up to 1, unlike {odd[0]!r}.")
        used = dict.fromkeys(self._fit_of(each) for _, each in estimate._terms())
        models = {own: _ModelsByReliability(own, values) for own in used}
        for value in values:
            with suppress(SolverError, torch.linalg.LinAlgError):
                fits: Any = {own: self._with_reliability(own, value, models[own]) for own in used}
                if all(own.specification.latent.converged for own in fits.values()):
                    found = estimate._replay(partial(self._restated, Family(next(iter(fits.values()))), fits))
                    table[value] = found.value, found.stderr, *found.interval()
        frame = pd.DataFrame.from_dict(table, orient="index", columns=["value", "stderr", "low", "high"], dtype=float)
        return frame.reindex(list(values)).rename_axis("reliability")

    def _restated(self, family: Family, fits: dict[Fit, Fit], estimate: Estimate) -> Estimate:
        return restated(family, fits[self._fit_of(estimate)], estimate.name, self._asked(estimate).workings)

    def _with_reliability(self, fit: Fit, value: float, models: "_ModelsByReliability") -> Fit:
        """On the fit's sample, with the same terms."""

        def made() -> Fit:
            specification = replace(fit.specification, latent=models[value], columns=())
            return pipeline.fit(specification, MemoryLog(fit.sample.batch))

        return self.analysis.refits.get(("reliability", fit, value), made)

    def baselines(self, estimate: Estimate) -> pd.DataFrame:
        methods = {each: self._baselines(each) for _, each in estimate._terms()}
        table = {}
        for name in next(iter(methods.values())):
            # A method may lack one of the parts, or give a ratio a denominator of zero.
            with suppress(KeyError, DataError):
                found = estimate._replay({each: own[name] for each, own in methods.items()}.__getitem__)
                table[name] = found.value, found.stderr
        return pd.DataFrame.from_dict(table, orient="index", columns=["value", "stderr"]).rename_axis("method")

    def _baselines(self, estimate: Estimate) -> dict[str, Estimate]:
        asked = self._asked(estimate)
        known = asked.workings.baselines
        if asked.extras == () and BRIDGE not in known and self._bridge is not None:
            with suppress(DataError, SolverError):
                known[BRIDGE] = restated(Family(self._bridge), self._bridge, estimate.name, asked.workings)
        if LEAST_SQUARES not in known and asked.extras is not None and asked.workings.policy.any():
            known[LEAST_SQUARES] = least_squares(self._fit_of(estimate), estimate.name, asked.workings)
        second = {} if asked.reading is None else {ON_PROXIES: estimate.if_assigned_from_proxies}
        return {UNADJUSTED: known[UNADJUSTED], **second, **known}

    @property
    def _bridge(self) -> Fit | None:
        return self.analysis.refits.get("bridge", partial(bridge_fit, self.analysis.fit, self.analysis.data))

    def robustness(self, estimate: Estimate, level: float) -> Robustness:
        if estimate._null:
            # A / B = 1 is the hypothesis A − B = 0, here in the ratio's units.
            top, bottom = estimate._origin.estimates  # type: ignore[union-attr]
            return replace(self.robustness((top - bottom) / abs(bottom.value), level), name=estimate.title, null=1.0)
        terms = [(slope, self._asked(each).workings, each) for slope, each in estimate._terms()]
        weights = torch.stack([slope * own.weights for slope, own, _ in terms]).sum(0)
        # No confounder can move a mean of outcomes that were all observed.
        weights = weights * (not all(own.observed for _, own, _ in terms))
        return robustness(self._fit_of(terms[0][2]), estimate, weights, level)


@dataclass(frozen=True, eq=False)
class _ModelsByReliability:
    """A fit's latent model under each of the `values`. All are fitted as one stack when the first is needed."""

    fit: Fit
    values: Sequence[float]

    def _fitted(self, values: Sequence[float]) -> dict[float, Any]:
        posterior: Any = self.fit.specification.latent
        batch = self.fit.sample.batch
        models = posterior._with_reliabilities(values, batch.rows, batch.sampling.relative(batch.outcome))
        return dict(zip(values, models, strict=True))

    @cached_property
    def _together(self) -> dict[float, Any] | None:
        """None if any fails, which must not take the others with it."""
        with suppress(SolverError, torch.linalg.LinAlgError):
            return self._fitted(self.values)
        return None

    def __getitem__(self, value: float) -> Any:
        return (self._together or self._fitted([value]))[value]
