"""Plots of the estimates themselves: beside the baselines, and under other assumptions."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from torchbal.answers.comparison import Quantity
from torchbal.estimators import PolicyEvaluator
from torchbal.estimators.results.comparisons import outcome_text
from torchbal.report import canvas
from torchbal.report.canvas import BLUE, GREY, INK, LITERAL, ORANGE, PALE_BLUE, Ruler
from torchbal.report.inputs import Estimates, check_evaluator, listed
from torchbal.report.measures import GAMMA, NOISE
from torchbal.report.text import shorten_all

_MOST_ROOMY_ROWS, _MOST_ROWS_ON_SCREEN, _MOST_PANELS = 6, 15, 5
_Z = NormalDist().inv_cdf(0.975)
_MARKS: dict[str, dict[str, Any]] = {
    "Estimate": {"color": BLUE, "marker": "o", "markersize": 6},
    "Proxies as confounders": {"color": ORANGE, "marker": "D", "markersize": 4, "markerfacecolor": "white"},
    "Unadjusted": {"color": GREY, "marker": "s", "markersize": 4, "markerfacecolor": "white"},
}
_SETTINGS = {NOISE: "Proxy noise (1 = as fitted)", GAMMA: "Smoothing (1 = as tuned)"}


def plot_estimates(evaluator: PolicyEvaluator, estimates: Estimates) -> Figure:
    """Each estimate with its 95% interval, beside the baselines that ignore hidden confounding.

    Differences work too, and get a line at zero.

    Args:
        evaluator: The fitted evaluator.
        estimates: One estimate or a list.
    """
    return draw_estimates(_quantities(evaluator, estimates))


def plot_sensitivity(evaluator: PolicyEvaluator, estimates: Estimates) -> Figure:
    """How estimates or differences move with the proxies' noise and with γ. Shows the five that move most.

    Args:
        evaluator: The fitted evaluator.
        estimates: One estimate or a list.
    """
    return draw_sensitivity(_quantities(evaluator, estimates))


def _quantities(evaluator: PolicyEvaluator, estimates: Estimates) -> list[Quantity]:
    check_evaluator(evaluator)
    return [Quantity(evaluator, estimate, estimate.name) for estimate in listed(estimates)]


def _axis_title(items: Sequence[Quantity]) -> str:
    differences = not any(item.is_policy_value for item in items)
    kind = "Ratio of mean" if items[0].estimate._null else "Difference in mean"
    return f"{kind if differences else 'Mean'} {outcome_text(items[0].evaluator.schema)}"


def draw_estimates(items: Sequence[Quantity], names: Sequence[str] | None = None) -> Figure:
    estimates = np.array([(item.estimate.value, item.estimate.stderr) for item in items])
    baselines = np.stack([item.naive_baselines.to_numpy(dtype=float) for item in items], 1)
    # A row per item, of the interval's low end, middle and high end.
    spans = [pairs[:, :1] + _Z * pairs[:, 1:] * [-1, 0, 1] for pairs in (estimates, *baselines)]
    spans[0][:, ::2] = [item.estimate.interval() for item in items]
    zero = [item.estimate._null for item in items if not item.is_policy_value][:1]
    ruler = Ruler.covering([*np.ravel(spans), *zero])
    names, label = names or [item.label for item in items], ruler.label(_axis_title(items))
    roomy = len(items) <= _MOST_ROOMY_ROWS
    figure, axes = (
        canvas.rows_labelled_above(names, label, 0.64) if roomy else canvas.rows_labelled_beside(names, label, 0.26)
    )
    entries: dict[str, Artist] = {}
    for order, ((method, marks), span) in enumerate(zip(_MARKS.items(), spans, strict=True)):
        if np.isnan(span).all():
            continue
        low, middle, high = ruler(span).clip(ruler.low, ruler.high).T
        rows = np.arange(len(items)) + (order - 1) * (0.18 if roomy else 0.24) - (0.03 if roomy else 0)
        axes.hlines(rows, low, high, color=marks["color"], linewidth=1.0 if order else 2.4)
        entries[method] = axes.plot(middle, rows, linestyle="", **marks)[0]
    if zero:
        # The line breaks where it would cross a name.
        tops = np.arange(len(items)) - (0.32 if roomy else 0.5)
        axes.vlines(
            ruler(np.full(len(items), zero[0])), tops, tops + (0.66 if roomy else 1), color=INK, linewidth=0.8, zorder=1
        )
    axes.tick_params(labeltop=len(items) > _MOST_ROWS_ON_SCREEN)
    borders = np.arange(1, len(items)) - (0.66 if roomy else 0.5)
    axes.hlines(borders, ruler.low, ruler.high, color=canvas.RULE, linewidth=0.8, zorder=1)
    axes.set_xlim(ruler.low, ruler.high)
    axes.xaxis.set_major_formatter(ruler.formatter())
    canvas.add_legend(figure, entries)
    return figure


def draw_sensitivity(items: Sequence[Quantity], names: Sequence[str] | None = None) -> Figure:
    kept = canvas.highest([_movement(item) for item in items], _MOST_PANELS)
    shown, names = [items[i] for i in kept], [names[i] if names else items[i].label for i in kept]
    settings = list(shown[0].sensitivity)
    figure = canvas.new_figure(0.9 + 1.05 * len(shown))
    grid = figure.subplots(len(shown), len(settings), sharey="row", squeeze=False)
    for item, name, row in zip(shown, shorten_all(names, canvas.LINE_ROOM - 12), grid, strict=True):
        values = [value for curve in item.sensitivity.values() for value in curve]
        ruler = Ruler.covering([*values, *item.estimate.interval()])
        for setting, axes in zip(settings, row, strict=True):
            _draw_curve(canvas.style(axes, _SETTINGS[setting] if item is shown[-1] else ""), item, setting, ruler)
            axes.tick_params(labelbottom=item is shown[-1])
        title = ruler.label(name, canvas.LINE_ROOM - 12)
        row[0].set_title(title, loc="left", weight="bold", pad=4, **LITERAL)
    line = grid[0, 0].lines[0]
    canvas.add_legend(figure, {"Estimate": line, "95% interval as reported": Patch(color=PALE_BLUE)})
    canvas.note_selection(figure, len(shown), len(items), "estimates that move most")
    return figure


def _movement(item: Quantity) -> float:
    """The farthest that any setting moves the estimate, in standard errors."""
    farthest = max(float((values - item.estimate.value).abs().max()) for values in item.sensitivity.values())
    return farthest / item.estimate.stderr if item.estimate.stderr else 0.0


def _draw_curve(axes: Axes, item: Quantity, setting: str, ruler: Ruler) -> None:
    curve = item.sensitivity[setting]
    positions = np.log(curve.index.to_numpy(dtype=float))
    axes.axhspan(*ruler(item.estimate.interval()), color=PALE_BLUE, linewidth=0, zorder=0)
    axes.plot(positions, ruler(curve), color=BLUE, marker="o", markersize=3.5, linewidth=1.4)
    if not item.is_policy_value:
        axes.axhline(float(ruler(item.estimate._null)), color=INK, linewidth=0.8, zorder=1)
    axes.set_xticks(positions, [f"{factor:.3g}" for factor in curve.index.to_numpy(dtype=float).round(2)])
    axes.margins(x=0.09)
    axes.set_ylim(ruler.low, ruler.high)
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(ruler.formatter())
