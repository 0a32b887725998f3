"""The plot of curves."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from torchbal.errors import DataError
from torchbal.estimators.results.curve import Curve
from torchbal.report import canvas
from torchbal.report.text import shorten_all


def plot_curves(curves: Curve | Mapping[str, Curve]) -> Figure:
    """Up to four curves, each with its pointwise intervals and its band. A hollow mark extrapolates.

    Args:
        curves: One, or several by their names.
    """
    named = {"Estimate": curves} if isinstance(curves, Curve) else curves
    if not isinstance(named, Mapping) or not named or not all(isinstance(each, Curve) for each in named.values()):
        raise DataError("Give a curve, as evaluator.dose_response returns it, or several by their names.")
    figure, entries = canvas.new_figure(3.0), {}
    axes = canvas.style(figure.add_subplot())
    axes.grid(axis="y", color=canvas.RULE, linewidth=0.8)
    looks = zip((canvas.BLUE, canvas.ORANGE, canvas.GREY, canvas.INK), "osD^", strict=True)
    for name, curve, (colour, mark) in zip(
        shorten_all(named, 22 if len(named) < 4 else 14), named.values(), looks, strict=False
    ):
        table = curve.table().sort_index()
        axes.fill_between(table.index, table["band_low"], table["band_high"], color=colour, alpha=0.12, linewidth=0)
        axes.vlines(table.index, table["low"], table["high"], color=colour, linewidth=1)
        (entries[name.replace("$", r"\$")],) = axes.plot(table["value"], color=colour, marker=mark, markersize=5)
        beyond = table["value"][table["extrapolates"]]
        axes.plot(beyond, mark, color=colour, markerfacecolor="white", markersize=5)
    canvas.add_legend(figure, dict(entries))
    return figure
