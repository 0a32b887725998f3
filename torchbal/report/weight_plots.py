"""Plots of the policies' weights: how well they balance, and how uneven they are."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from torchbal.errors import DataError
from torchbal.estimators import Diagnostics
from torchbal.report import canvas
from torchbal.report.canvas import BLUE, GREY, INK, ORANGE
from torchbal.report.inputs import Estimates, diagnostics_of, listed
from torchbal.report.measures import effective_rows, imbalance

_MOST_VARIABLES, _MOST_POLICIES = 20, 6
_WELL_BALANCED = 0.1


def plot_balance(estimates: Estimates) -> Figure:
    """A Love plot: each trait's and covariate's imbalance before and after weighting, with a mark per policy.

    A mark is the absolute gap between an arm's mean and that of the rows which the policy would send there, in standard
    deviations, averaged over the policy's use of the arms. Shows the 20 variables with the largest.

    Args:
        estimates: One estimate or a list. Not differences.
    """
    tables = [imbalance(diagnostics_of(estimate)) for estimate in listed(estimates)]
    if all(table.empty for table in tables):
        raise DataError("This log has no proxies or covariates, so there is no balance to plot.")
    # A policy that was adjusted for further columns has more variables than the others.
    variables = pd.Index(dict.fromkeys(name for table in tables for name in table.index))
    tables = [table[~table.index.duplicated()].reindex(variables) for table in tables]
    gaps = np.stack([table.to_numpy() for table in tables], 1)
    worst = np.nanmax(gaps, 1)
    # What weighting leaves out of balance decides which variables are kept, ahead of what it has mended.
    kept = canvas.highest(
        np.where(worst[:, 1] > _WELL_BALANCED, worst[:, 1] + worst.max(), worst[:, 0]), _MOST_VARIABLES
    )
    kept.sort(key=lambda variable: -worst[variable, 0])
    names = list(tables[0].index[kept])
    figure, axes = canvas.rows_labelled_beside(names, "Imbalance, in standard deviations", 0.28)
    rows = np.repeat(np.arange(len(kept)), len(tables))
    before, after = gaps[kept].reshape(-1, 2).T
    axes.hlines(range(len(kept)), 0, worst[kept].max(1), color=canvas.RULE, linewidth=3, zorder=1)
    entries: dict[str, Artist] = {
        "Before weighting": axes.plot(before, rows, "o", color=GREY, markerfacecolor="white", markersize=5.5)[0],
        "After weighting": axes.plot(after, rows, "o", color=BLUE, markersize=5.5, markeredgewidth=0)[0],
        "Usual limit, 0.1": axes.axvline(_WELL_BALANCED, color=INK, linewidth=0.8, linestyle=(0, (2, 2)), zorder=1),
    }
    reach = max(2 * _WELL_BALANCED, worst.max())
    axes.set_xlim(-0.03 * reach, 1.05 * reach)
    canvas.add_legend(figure, entries)
    canvas.note_selection(figure, len(kept), len(gaps), "variables with the largest imbalance")
    return figure


def plot_weights(estimates: Estimates) -> Figure:
    """A histogram per policy of the weights in the arms that it uses. Shows the six with the fewest effective rows.

    Args:
        estimates: One estimate or a list. Not differences.
    """
    items = listed(estimates)
    kept = canvas.highest([-effective_rows(diagnostics_of(item)) for item in items], _MOST_POLICIES)
    samples = [_used_weights(diagnostics_of(items[i])) for i in kept]
    figure, axes = canvas.rows_labelled_above([items[i].name for i in kept], "Weight of a row", 0.66)
    pooled = np.concatenate([*samples, [0, 1]])
    step = np.ptp(pooled) / 60
    # Zero is an edge, so that no bar mixes the signs.
    edges = step * np.arange(np.floor(pooled.min() / step), np.floor(pooled.max() / step) + 2)
    for row, weights in enumerate(samples):
        heights, floor = canvas.histogram(weights, edges), row + 0.3
        for colour, side in ((BLUE, edges[:-1] >= 0), (ORANGE, edges[:-1] < 0)):
            axes.stairs(floor - 0.6 * heights * side, edges, baseline=floor, fill=True, color=colour, linewidth=0)
        axes.axhline(floor, color=GREY, linewidth=0.4)
    axes.set_xlim(edges[0] - step, edges[-1] + step)
    canvas.add_legend(figure, {"Zero or positive": Patch(color=BLUE), "Negative": Patch(color=ORANGE)})
    canvas.note_selection(figure, len(kept), len(items), "policies with the fewest effective rows")
    return figure


def _used_weights(diagnostics: Diagnostics) -> np.ndarray:
    weights = diagnostics.weights
    return weights[weights.index.isin(diagnostics.arms.index)].to_numpy()
