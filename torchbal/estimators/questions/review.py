"""A later look at an estimate: under other settings, by other methods, and against a confounder without proxies."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd
import torch

from torchbal.data.labels import show
from torchbal.errors import DataError, SolverError
from torchbal.estimators.checks.bridge import bridge_fit, by_bridge
from torchbal.estimators.checks.robustness import robustness
from torchbal.estimators.checks.second_reading import Asked
from torchbal.estimators.checks.sensitivity import sensitivity
from torchbal.estimators.fitting.fit import Fit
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
        if own.outcome != self.analysis.data.schema.outcome:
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
                known[BRIDGE] = by_bridge(self._bridge, estimate.name, asked.workings)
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
