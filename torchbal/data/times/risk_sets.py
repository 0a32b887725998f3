"""Who is at risk at each time, and the product-limit estimate that follows from it."""

from typing import NamedTuple

import numpy as np


class RiskSets(NamedTuple):
    """Some rows, each of which is at risk after its entry and up to its time. An entry of 0 includes the time 0."""

    entries: np.ndarray
    times: np.ndarray
    ended: np.ndarray
    """Whether the time ended in an event of any kind."""
    weights: np.ndarray

    @classmethod
    def of(cls, entries: np.ndarray, times: np.ndarray, ended: np.ndarray, weights: np.ndarray) -> "RiskSets":
        """Without the rows that are never at risk."""
        entries = np.where(entries > 0, entries, -1.0)
        kept = (times > entries) & (weights > 0)
        return cls(entries[kept], times[kept], ended[kept], weights[kept])

    def at_risk(self, at: np.ndarray | float) -> np.ndarray:
        """The total weight of the rows that are at risk at these times."""
        return self._not_before(self.times, at) - self._not_before(self.entries, at)

    def _not_before(self, moments: np.ndarray, at: np.ndarray | float) -> np.ndarray:
        order = moments.argsort()
        return np.r_[self.weights[order][::-1].cumsum()[::-1], 0][np.searchsorted(moments[order], at)]

    def survival_before(self, at: np.ndarray | float) -> np.ndarray:
        """Kaplan and Meier's share without any event just before these times."""
        grid, places = np.unique(self.times[self.ended], return_inverse=True)
        hazards = np.bincount(places, self.weights[self.ended], len(grid)) / self.at_risk(grid).clip(1e-300)
        return np.r_[1, np.cumprod(1 - hazards.clip(max=1))][np.searchsorted(grid, at)]

    def time_with_under(self, fewest: float, start: float, stop: float) -> float:
        """For how long, between two times, less than this weight is at risk."""
        edges = np.unique(np.r_[self.entries, self.times, start, stop].clip(start, stop))
        return float(np.diff(edges) @ (self.at_risk(edges[1:]) < fewest))
