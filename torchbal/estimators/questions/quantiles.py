"""Quantiles of the outcome, read off its distribution function."""

import math
from typing import NoReturn

import numpy as np

from torchbal.data.logged import LoggedData
from torchbal.data.schema import settings_of
from torchbal.errors import DataError
from torchbal.estimators.results.curve import Curve
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.results.trace import Trace


def knots_of(data: LoggedData, count: int) -> tuple[list[float], tuple[float, float]]:
    """Values at even shares of the logged outcomes, and the ends of their range."""
    values = data.outcome[~data.outcome.isnan()].cpu().numpy()
    if len(np.unique(values)) < count:
        raise DataError(f"The outcome has under {count} values, so its quantiles jump. Ask for shares, by `survival`.")
    if (horizon := settings_of(data.schema).get("horizon")) is not None:
        return np.linspace(0, horizon, count + 1)[1:].tolist(), (0.0, math.inf)
    shares = np.r_[0.25 / count, (np.arange(1, count) / count), 1 - 0.25 / count]
    knots = np.unique(np.quantile(values, shares, method="lower"))
    return knots[knots < values.max()].tolist(), (float(values.min()), float(values.max()))


def quantile_of(distribution: Curve, ends: tuple[float, float], share: float, name: str) -> Estimate:
    """By linear interpolation. Its error is that of the share below it, over the density nearby (Woodruff, 1952)."""
    if not 0 < share < 1:
        raise DataError(f"A quantile's share must lie between 0 and 1, such as 0.5, not {share!r}.")
    knots, estimates = np.array([ends[0], *distribution, ends[1]]), list(distribution.values())
    shares, plain = (np.array([0, *(getattr(each, key) for each in estimates), 1]) for key in ("value", "unadjusted"))
    upper = int(np.searchsorted(shares, share))
    if not math.isfinite(knots[upper]):
        raise DataError(
            f"Under {name!r} only {shares[-2]:.0%} have the event by the horizon. Ask for a lower quantile."
        )
    part = (share - shares[upper - 1]) / (shares[upper] - shares[upper - 1])
    left, right = max(upper - 2, 0), min(upper + 1, len(knots) - 1 - (not math.isfinite(ends[1])))
    spacing = (knots[right] - knots[left]) / (shares[right] - shares[left])
    below, above = (estimates[int(np.clip(place - 1, 0, len(estimates) - 1))] for place in (upper - 1, upper))
    trace = Trace.combined([(-spacing * (1 - part), below._trace), (-spacing * part, above._trace)])
    value, unadjusted = (
        knots[upper - 1] + part * (knots[upper] - knots[upper - 1]),
        np.interp(share, np.sort(plain), knots),
    )
    found = Estimate(
        f"quantile {share:g} of {name}", float(value), float(unadjusted), [], None, trace, _no_weights, above.among
    )
    return found._with_findings(each for each in above.findings if each.code not in ("few_events", "clipped_risk"))


def _no_weights() -> NoReturn:
    raise DataError("A quantile is no weighted mean, so it has no weights.")
