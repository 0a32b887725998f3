"""Confidence intervals of means, risks and ratios."""

import math
from collections.abc import Callable
from statistics import NormalDist

from torchbal.estimators.results.trace import Trace

Interval = tuple[float, float]
UNBOUNDED = (-math.inf, math.inf)


def quantile(level: float, freedom: float) -> float:
    """The critical value, in standard errors."""
    if freedom == math.inf:
        return NormalDist().inv_cdf((1 + level) / 2)
    from scipy.special import stdtrit

    return float(stdtrit(freedom, (1 + level) / 2))


def tail(statistic: float, freedom: float) -> float:
    """The chance of a statistic as far from zero."""
    from scipy.special import stdtr

    return float(2 * stdtr(freedom, -abs(statistic)))


def inverted(interval: Callable[[float], Interval], null: float) -> float:
    """One less the level at which an interval reaches `null`, by bisection down to 1e-15."""
    low, high = math.log(1e-15), 0.0
    for _ in range(30):
        first, last = interval(1 - math.exp(middle := (low + high) / 2))
        low, high = (middle, high) if first <= null <= last else (low, middle)
    return math.exp(high)


def wilson(risk: float, stderr: float, event: float, critical_value: float) -> Interval:
    """Wilson's interval at the number of rows that has this standard error, which counts one more `event`."""
    padded = risk + min(event, 0.25) * (1 - 2 * risk)
    if not 0 < padded < 1:
        return risk, risk
    spread = (critical_value * stderr) ** 2 / (padded * (1 - padded))
    center, half = risk + spread / 2, math.sqrt(spread * risk * (1 - risk) + spread**2 / 4)
    return min(max((center - half) / (1 + spread), 0.0), risk), max(min((center + half) / (1 + spread), 1.0), risk)


def log_ratio(top: tuple[float, Trace], bottom: tuple[float, Trace], critical_value: float) -> Interval:
    """For two positive values, an interval that is symmetric in the logarithm of their ratio."""
    half = critical_value * Trace.combined([(1 / top[0], top[1]), (-1 / bottom[0], bottom[1])]).stderr
    factor = math.exp(min(half, 700))
    return top[0] / bottom[0] / factor, top[0] / bottom[0] * factor


def fieller(top: tuple[float, Trace], bottom: tuple[float, Trace], critical_value: float) -> Interval:
    """Every r at which top − r · bottom could be zero. It is unbounded if the bottom could be."""
    ratio = top[0] / bottom[0]
    own, rest = [(1 / bottom[0], bottom[1])], [(1 / bottom[0], top[1]), (-ratio / bottom[0], bottom[1])]
    if (slack := 1 - (critical_value * Trace.combined(own).stderr) ** 2) <= 0:
        return UNBOUNDED
    if not (error := Trace.combined(rest).stderr):
        return ratio, ratio
    # In units of the ratio's standard error, so that no variance swamps another.
    rest = [(factor / error, trace) for factor, trace in rest]
    plus, minus = (Trace.combined([*rest, (sign * own[0][0], bottom[1])]).stderr ** 2 for sign in (1, -1))
    shift = critical_value**2 * (plus - minus) / 4
    half = math.sqrt(shift**2 + slack * critical_value**2)
    return ratio + error * (-shift - half) / slack, ratio + error * (half - shift) / slack
