"""The plot of subgroups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchbal.errors import DataError
from torchbal.estimators import Estimate
from torchbal.report import canvas
from torchbal.report.canvas import BLUE, INK, PALE_BLUE, Ruler
from torchbal.report.inputs import listed


def plot_groups(groups: Mapping[Any, Estimate], overall: Estimate | None = None) -> Figure:
    """A forest plot of one estimate, or one difference, in each group, with its 95% interval.

    Args:
        groups: By their labels, as `evaluate_by` returns them.
        overall: The same figure for all groups together, whose interval becomes a band.
    """
    if not isinstance(groups, Mapping):
        raise DataError("Give the groups' estimates by their labels, as evaluator.evaluate_by returns them.")
    estimates = listed(groups.values())
    spans = np.array([(each.value, *each.interval()) for each in estimates])
    band = () if overall is None else listed(overall)[0].interval()
    null = [estimates[0]._null] * (estimates[0].diagnostics is None)
    ruler = Ruler.covering([*spans.ravel(), *band, *null])
    figure, axes = canvas.rows_labelled_beside(list(groups), ruler.label(estimates[0].name), 0.3)
    middle, low, high = ruler(spans).clip(ruler.low, ruler.high).T
    axes.hlines(range(len(spans)), low, high, color=BLUE, linewidth=2.4)
    entries: dict[str, Any] = {"In the group": axes.plot(middle, range(len(spans)), "o", color=BLUE, markersize=6)[0]}
    if band:
        ends = ruler(band).clip(ruler.low, ruler.high)
        entries["95% interval for all groups"] = axes.axvspan(*ends, color=PALE_BLUE, linewidth=0, zorder=0)
    for value in null:
        axes.axvline(float(ruler(value)), color=INK, linewidth=0.8, zorder=1)
    axes.set_xlim(ruler.low, ruler.high)
    axes.xaxis.set_major_formatter(ruler.formatter())
    canvas.add_legend(figure, entries)
    return figure
