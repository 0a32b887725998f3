"""A Cox model, for times that may be censored and rows that may come under observation late."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

NEARLY_ONE = 1 - 1e-12
"""The largest hazard, which keeps a survival's logarithm finite."""


class Hazard(NamedTuple):
    """A row with the features x has the survival exp(Σ `steps` at the `times` so far) to the power exp(x · slopes)."""

    times: Tensor
    steps: Tensor
    slopes: Tensor
    likelihood: float

    @classmethod
    def fit(
        cls,
        features: Tensor,
        times: Tensor,
        ends: Tensor,
        weights: Tensor,
        *,
        penalty: float,
        steps: int,
        entries: Tensor | None = None,
        last: bool = False,
    ) -> "Hazard":
        """By `steps` Newton steps on Breslow's likelihood, with a ridge `penalty`.

        A row is at risk after its entry and up to its time. With `last`, as for censoring, the other ends at a tied
        time have come first.
        """
        grid, places = times[ends].unique(return_inverse=True)
        # Each row is at risk at so many of those times, less the `missed` ones.
        spans = torch.searchsorted(grid, times.contiguous(), right=True)
        spans = spans.where(ends, torch.searchsorted(grid, times.contiguous())) if last else spans
        missed = None if entries is None else torch.searchsorted(grid, entries.contiguous(), right=True).minimum(spans)
        counts = torch.zeros_like(grid).index_add_(0, places, weights[ends])
        slopes, prior = (
            features.new_zeros(features.shape[1]),
            penalty * features.new_ones(features.shape[1]).diag_embed(),
        )

        def at_risk(values: Tensor) -> Tensor:
            changes = values.new_zeros(len(grid) + 1, *values.shape[1:]).index_add_(0, spans, values)
            changes = changes if missed is None else changes.index_add_(0, missed, -values)
            return changes.flip(0).cumsum(0).flip(0)[1:]

        for step in range(steps + 1):
            risks = weights * (features @ slopes).exp()
            totals = at_risk(risks).clamp(min=1e-300)
            cumulative = pad((counts / totals).cumsum(0), (1, 0))
            expected = risks * (cumulative[spans] if missed is None else cumulative[spans] - cumulative[missed])
            if step < steps:
                means = at_risk(risks[:, None] * features) / totals[:, None]
                curvature = features.T * expected @ features - means.T * counts @ means + prior
                move = torch.linalg.solve(curvature, (weights * ends - expected) @ features - prior @ slopes)
                slopes = slopes + move / move.norm().clamp(min=1)
        likelihood = float((weights * ends) @ features @ slopes - counts @ totals.log())
        return cls(grid, (-(counts / totals).clamp(max=NEARLY_ONE)).log1p(), slopes, likelihood)

    def ratios(self, features: Tensor) -> Tensor:
        """(n,): each row's hazard over the baseline's."""
        return (features @ self.slopes).exp()

    def log_baseline(self, times: Tensor, *, after: bool = False) -> Tensor:
        """The logarithm of the baseline's survival just before each of the `times`, or just `after`."""
        return pad(self.steps.cumsum(0), (1, 0))[torch.searchsorted(self.times, times.contiguous(), right=after)]

    def survival(self, times: Tensor, features: Tensor, *, after: bool = False) -> Tensor:
        """(n, times): each row's survival just before each time, or just `after`."""
        return (self.ratios(features)[:, None] * self.log_baseline(times, after=after)).exp()

    def on(self, grid: Tensor) -> "Hazard":
        """The same hazard on a grid that includes its own times."""
        steps = torch.zeros_like(grid).index_add_(0, torch.searchsorted(grid, self.times), self.steps)
        return self._replace(times=grid, steps=steps)


def open_entries(entries: Tensor) -> Tensor:
    """An entry at 0 is moved before it, so that such a row is also at risk of an event at the time 0."""
    return entries.where(entries > 0, -1.0)
