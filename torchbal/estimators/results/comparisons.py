"""Comparisons that the terminal and the report both show."""

from collections.abc import Iterable

from torchbal.estimators.results.estimate import Estimate


def risk_ratios(pairs: Iterable[tuple[Estimate, Estimate]]) -> list[Estimate]:
    """The ratio of each pair of risks. There is none for other outcomes, or where the second has no events."""
    return [top / bottom for top, bottom in pairs if bottom._event is not None and bottom.value > 0]
