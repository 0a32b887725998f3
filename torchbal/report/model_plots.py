"""Plots of the fit, which no policy affects: overlap, loadings, the proxies' curves and training."""

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from torchbal.errors import DataError
from torchbal.estimators import PolicyEvaluator
from torchbal.latent.posteriors.posterior import Posterior
from torchbal.report import canvas
from torchbal.report.canvas import BLUE, GREY, LITERAL, NOTE, PALE_BLUE
from torchbal.report.inputs import check_evaluator
from torchbal.report.text import fixed, shorten, shorten_all, width

_MOST_ARMS, _MOST_PROXIES, _MOST_TRAITS = 6, 24, 8
_PANELS_ACROSS = 3
_CURVES = {
    "held_out_bound": "Bound on the log-likelihood",
    "reconstruction": "Reconstruction",
    "kl": "KL divergence",
    "treatment_likelihood": "Treatment's likelihood",
    "evenness": "Evenness of the draws",
}
_PALE_GREY = "#aab2bc"


def plot_overlap(evaluator: PolicyEvaluator) -> Figure:
    """Per treatment, its propensity among the rows that got it and the rest. Shows the six with the least overlap.

    Args:
        evaluator: The fitted evaluator.
    """
    check_evaluator(evaluator)
    return draw_overlap(evaluator.diagnostics.propensities)


def plot_loadings(evaluator: PolicyEvaluator) -> Figure:
    """The correlation of proxies with traits. Shows 24 proxies, taking each trait's strongest in turn, and 8 traits.

    Args:
        evaluator: The fitted evaluator.
    """
    check_evaluator(evaluator)
    if not evaluator.schema.proxies:
        raise DataError("This log has no proxies, so there are no loadings to plot.")
    return draw_loadings(evaluator.diagnostics.loadings)


def plot_proxy_curves(evaluator: PolicyEvaluator) -> Figure:
    """Each proxy's mean along its closest trait, with a band of one standard deviation. Shows the first 24 proxies.

    Args:
        evaluator: One that was fitted with a flexible model.
    """
    check_evaluator(evaluator)
    if (curves := evaluator.diagnostics.proxy_curves).empty:
        raise DataError(
            "Only the flexible model has curves to plot. Fit with latent=FlexibleModel(), or plot the loadings."
        )
    return draw_proxy_curves(curves)


def plot_history(posterior: Posterior) -> Figure:
    """The curves of training: the bounds, their parts, and the evenness of the importance weights.

    Args:
        posterior: One that Lightning trained, as under `Training(method="variational")`.
    """
    if not isinstance(posterior, Posterior) or (history := posterior.history).empty:
        raise DataError("There are no curves to plot. Give a posterior from Training(method='variational').")
    figure, epochs = canvas.new_figure(4.6), history.index + 1
    grid = figure.add_gridspec(3, 2)
    for place, (column, title) in zip((grid[0, :], *(grid[k] for k in range(2, 6))), _CURVES.items(), strict=True):
        axes = canvas.style(figure.add_subplot(place), "Epoch")
        axes.plot(epochs, history[column], color=BLUE, marker=".", markersize=3)
        axes.set_title(title, loc="left", **LITERAL)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.tick_params(axis="y", labelsize=8)
        axes.ticklabel_format(axis="y", useOffset=False)
    figure.axes[0].plot(epochs, history["train_bound"], color=GREY, linestyle="--")
    canvas.add_legend(figure, dict(zip(("Held-out rows", "Training rows"), figure.axes[0].lines, strict=True)))
    return figure


def draw_overlap(propensities: pd.DataFrame) -> Figure:
    chances = propensities.to_numpy()
    # The inverse of this ratio is the effective share of an arm's rows under inverse propensity weights.
    unevenness = chances.mean(0) * (1 / chances.clip(1e-6)).mean(0)
    kept = canvas.highest(unevenness, _MOST_ARMS)
    names = list(propensities.columns[kept])
    figure, axes = canvas.rows_labelled_above(names, "Chance of getting the treatment, given the confounders", 0.85)
    edges = np.linspace(0, min(1.0, 1.1 * chances[:, kept].max()), 51)
    received = propensities.columns.get_indexer(propensities.index)
    for row, arm in enumerate(kept):
        for colour, reach, members in ((BLUE, -0.33, received == arm), (_PALE_GREY, 0.33, received != arm)):
            heights = canvas.histogram(chances[members, arm], edges)
            axes.stairs(row + reach * heights, edges, baseline=row, fill=True, color=colour, linewidth=0)
        axes.axhline(row, color=GREY, linewidth=0.4)
    axes.set_xlim(0, edges[-1])
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0 if edges[-1] > 0.06 else 1))
    canvas.add_legend(figure, {"Rows that got it": Patch(color=BLUE), "Other rows": Patch(color=_PALE_GREY)})
    canvas.note_selection(figure, len(kept), chances.shape[1], "treatments with the least overlap")
    return figure


def draw_proxy_curves(curves: pd.DataFrame) -> Figure:
    proxies = [own for _, own in curves.groupby("proxy", sort=False)]
    shown, lines = proxies[:_MOST_PROXIES], -(-min(len(proxies), _MOST_PROXIES) // _PANELS_ACROSS)
    figure, names = canvas.new_figure(0.4 + 1.3 * lines), shorten_all([own["proxy"].iloc[0] for own in shown], 16)
    for place, (curve, name) in enumerate(zip(shown, names, strict=True), 1):
        axes = canvas.style(figure.add_subplot(lines, _PANELS_ACROSS, place), shorten(curve["trait"].iloc[0], 16))
        percentiles, means, spreads = curve[["percentile", "mean", "spread"]].to_numpy(float).T
        axes.fill_between(percentiles, means - spreads, means + spreads, color=PALE_BLUE, linewidth=0)
        axes.plot(percentiles, means, color=BLUE)
        axes.set_title(name, loc="left", fontweight="bold", **LITERAL)
        axes.set_xticks([0, 50, 100])
        axes.yaxis.set_major_locator(MaxNLocator(3))
        axes.tick_params(labelsize=8)
    figure.supxlabel("Percentile of the trait", **LITERAL)
    if len(shown) < len(proxies):
        figure.suptitle(f"The first {len(shown)} of {len(proxies)} proxies.", **NOTE)
    return figure


def draw_loadings(loadings: pd.DataFrame) -> Figure:
    traits = canvas.highest(loadings.abs().max(), _MOST_TRAITS)
    ranks = loadings.iloc[:, traits].abs().rank(ascending=False, method="first").min(axis=1)
    shown = loadings.iloc[canvas.highest(-ranks, _MOST_PROXIES), traits]
    figure, axes = canvas.rows_labelled_beside(list(shown.index), "", 0.21)
    colours = LinearSegmentedColormap.from_list("loadings", ["#eba35c", "#f7f8fa", "#6fa8e2"])
    values = shown.to_numpy()
    corners = [np.arange(size + 1) - 0.5 for size in values.shape[::-1]]
    axes.pcolormesh(corners[0], corners[1], values, cmap=colours, vmin=-1, vmax=1, edgecolors="white", linewidth=1)
    for (row, column), value in np.ndenumerate(values):
        axes.text(column, row, fixed(value), ha="center", va="center", in_layout=False, **LITERAL)
    names = shorten_all(shown.columns, 18)
    upright = max(map(width, names)) * len(names) > 42
    axes.xaxis.tick_top()
    axes.set_xticks(range(len(names)), names, rotation=90 if upright else 0, **LITERAL)
    axes.tick_params(length=0)
    axes.grid(False)
    axes.spines["bottom"].set_visible(False)
    figure.set_figheight(figure.get_figheight() + (0.07 * max(map(width, names)) if upright else 0) - 0.5)
    if len(traits) < loadings.shape[1]:
        axes.set_xlabel(f"The {len(traits)} strongest of {loadings.shape[1]} traits.", **NOTE)
    canvas.note_selection(figure, len(shown), len(loadings), "proxies that load most on some trait")
    return figure
