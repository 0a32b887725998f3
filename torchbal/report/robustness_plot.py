"""The plot of how strong a confounder without proxies must be."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from torchbal.estimators import Estimate, PolicyEvaluator, Robustness
from torchbal.report import canvas
from torchbal.report.canvas import BLUE, LITERAL, ORANGE, PALE_BLUE
from torchbal.report.inputs import check_evaluator
from torchbal.report.text import shorten

_MOST_NAMED = 4


def plot_robustness(evaluator: PolicyEvaluator, estimate: Estimate) -> Figure:
    """The strengths at which a confounder without proxies overturns an estimate, beside those of the measured ones.

    Args:
        evaluator: The fitted evaluator.
        estimate: One of its estimates, or a difference.
    """
    check_evaluator(evaluator)
    return draw_robustness(evaluator.robustness(estimate))


def draw_robustness(found: Robustness) -> Figure:
    figure = canvas.new_figure(3.6)
    axes = canvas.style(figure.add_subplot(), "Share of the treatment’s remaining variance")
    axes.set_ylabel("Share of the outcome’s", **LITERAL)
    axes.grid(axis="y", color=canvas.RULE, linewidth=0.8)
    measured = found.benchmarks.sort_values("bias", ascending=False, kind="stable")
    width, height = (min(1.0, max(2 * found.value, 0.02, *(1.25 * measured[key]))) for key in ("treatment", "outcome"))
    shares, entries = np.linspace(1e-3 * width, min(width, 0.999), 300), dict[str, Artist]()
    for label, share, style in (("Estimate", found.value, "-"), ("Interval", found.interval, (0, (3, 2)))):
        if 0 < share < 1:
            # The strengths whose bound equals that of `share` in both.
            curve = (share**2 / (1 - share) * (1 - shares) / shares).clip(max=2 * height)
            entries[f"{label} reaches {found.null:g}"] = axes.plot(shares, curve, color=BLUE, linestyle=style)[0]
            if label == "Estimate":
                axes.fill_between(shares, curve, 2 * height, color=PALE_BLUE, linewidth=0, zorder=0)
    if len(measured):
        marks = axes.plot(measured["treatment"], measured["outcome"], "D", color=ORANGE, markersize=4.5, clip_on=False)
        entries["As strong as a measured one"] = marks[0]
    named: list[tuple[float, float]] = []
    for name, x, y in measured[["treatment", "outcome"]].head(_MOST_NAMED).itertuples():
        if all(abs(x - left) > 0.35 * width or abs(y - top) > 0.07 * height for left, top in named):
            side = -1 if x > 0.6 * width else 1
            place = {"xytext": (5 * side, 4), "textcoords": "offset points", "ha": "left" if side > 0 else "right"}
            axes.annotate(shorten(name, 22), (x, y), in_layout=False, **place, **LITERAL)  # type: ignore[arg-type]
            named.append((x, y))
    axes.set(xlim=(0, width), ylim=(0, height))
    for axis, end in ((axes.xaxis, width), (axes.yaxis, height)):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(PercentFormatter(1, decimals=0 if end > 0.06 else 1))
    if entries:
        canvas.add_legend(figure, entries)
    return figure
