"""A run's figures: an overview of its errors, and for each scenario the RMSE and the bias against n."""

import math
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator

from torchbal.data.files.writing import atomic_path
from torchbal.data.labels import escaped
from torchbal.experiments.summary import RMSE, has_overview, label, largest, with_errors

# Okabe and Ito's colours, which stay apart under colour blindness.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
_NEUTRAL = "#333333"
_TITLES = {"rmse": "RMSE ± 1 standard error", "bias": "Bias ± 1 standard error"}


def save_plots(folder: Path, summary: pd.DataFrame, comparison: pd.DataFrame | None = None) -> None:
    if has_overview(summary := with_errors(summary)):
        with atomic_path(folder / "overview.png") as temporary:
            overview(summary).savefig(temporary, dpi=110)
    for scenario, cells in summary[summary["applicable"] & (summary["metric"] == RMSE)].groupby("scenario"):
        paper = None if comparison is None else comparison[comparison["scenario"] == scenario]
        for measure in _TITLES:
            with atomic_path(folder / f"{str(scenario).replace('/', '_')}_{measure}.png") as temporary:
                plot(cells, measure, paper).savefig(temporary, dpi=110)


def overview(summary: pd.DataFrame) -> Figure:
    """A panel for each scenario at its largest size, with each method's error and its standard error."""
    panels = list(largest(summary).groupby(["scenario", "n", "metric"], sort=False))
    columns, methods = min(len(panels), 3), max(len(cells) for _, cells in panels)
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(1.6 + 2.9 * columns, rows * (1 + 0.24 * methods)), layout="constrained")
    for number, ((scenario, n, metric), cells) in enumerate(panels):
        axes, places = figure.add_subplot(rows, columns, number + 1), range(len(cells))
        axes.barh(places, cells["error"].fillna(0), 0.6, xerr=cells["error_se"].fillna(0), color=_COLOURS[4])
        for place, cell in enumerate(cells.to_dict("records")):
            if math.isnan(cell["error"]):
                text = " failed" if cell["applicable"] else " not applicable"
                axes.text(0, place, text, color="0.45", fontsize=8, va="center")
        axes.set_yticks(places, list(map(label, cells["method"], cells["gamma"])), parse_math=False)
        axes.set(ylim=(len(cells) - 0.5, -0.5), xlim=(0, None), xlabel=metric)
        axes.set_title(f"{escaped(str(scenario))}, n = {n:,}", fontsize=10, parse_math=False)
        axes.locator_params("x", nbins=4)
        axes.tick_params(labelsize=8, labelleft=number % columns == 0)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def save_forest(path: Path, summary: pd.DataFrame) -> None:
    """Each method's estimate and interval, with a panel for each question about a user's table."""
    questions = list(summary[summary["estimate"].notna()].groupby("scenario", sort=False))
    figure = Figure(figsize=(6.5, sum(0.9 + 0.26 * len(cells) for _, cells in questions) + 0.4), layout="constrained")
    for number, (question, cells) in enumerate(questions, 1):
        axes, rows = figure.add_subplot(len(questions), 1, number), range(len(cells))
        axes.hlines(rows, cells["low"], cells["high"], color=_COLOURS[0], linewidth=2)
        axes.plot(cells["estimate"], rows, "o", color=_COLOURS[0])
        for truth in cells["truth"].dropna()[:1]:
            axes.axvline(truth, color=_COLOURS[5], linestyle="--", linewidth=1, label="the truth")
            axes.legend(frameon=False, fontsize=8)
        axes.set_yticks(rows, list(map(label, cells["method"], cells["gamma"])), parse_math=False)
        axes.set_ylim(len(cells) - 0.5, -0.5)
        axes.set_title(escaped(str(question)), fontsize=10, parse_math=False)
        axes.set_xlabel("Estimate and 95% interval")
        axes.grid(axis="x", color="0.92")
        axes.spines[["top", "right"]].set_visible(False)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=110)


def plot(cells: pd.DataFrame, measure: str, paper: pd.DataFrame | None = None) -> Figure:
    """Draw "rmse" or "bias" for one scenario's cells, on axes that every method shares."""
    methods, sizes = cells["method"].unique(), sorted(cells["n"].unique())
    gammas = sorted(cells["gamma"].dropna().unique())
    colours = {gamma: _COLOURS[number % len(_COLOURS)] for number, gamma in enumerate(gammas)}
    columns = min(len(methods), max(3, math.ceil(math.sqrt(1.5 * len(methods)))))
    rows = math.ceil(len(methods) / columns)
    figure = Figure(figsize=(max(6.0, 2.6 * columns), 2.1 * rows + 1.2), layout="constrained")
    first = None
    for number, method in enumerate(methods):
        axes = figure.add_subplot(rows, columns, number + 1, sharey=first)
        first = first or axes
        _draw(axes, cells[cells["method"] == method], measure, colours)
        if paper is not None:
            marks = paper[paper["method"] == method]
            edges = [colours.get(gamma, _NEUTRAL) for gamma in marks["gamma"]]
            axes.scatter(marks["n"], marks[f"paper_{measure}"], s=45, marker="D", facecolors="none", edgecolors=edges)
        _decorate(axes, method, sizes, logarithmic=measure == "rmse" and bool((cells["rmse"] > 0).any()))
        axes.tick_params(labelleft=number % columns == 0)
    handles = [Line2D([], [], color=colour, marker=".", label=f"γ = {gamma:g}") for gamma, colour in colours.items()]
    if paper is not None and len(paper):
        handles.append(Line2D([], [], color=_NEUTRAL, marker="D", mfc="none", ls="", label="the paper"))
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=min(len(handles), 5), frameon=False)
    figure.suptitle(f"{cells['scenario'].iloc[0]}: {_TITLES[measure]}, against the number of rows")
    return figure


def _draw(axes: Axes, cells: pd.DataFrame, measure: str, colours: dict[float, str]) -> None:
    for _, line in cells.sort_values("n").groupby("gamma", dropna=False):
        spread = line["rmse_se"] if measure == "rmse" else line["sd"] / (line["replicates"] - line["failures"]) ** 0.5
        colour = colours.get(line["gamma"].iloc[0], _NEUTRAL)
        axes.errorbar(line["n"], line[measure], spread.fillna(0), color=colour, marker=".", linewidth=1.2)
    if measure == "bias":
        axes.axhline(0, color="0.5", linewidth=0.8, zorder=0)


def _decorate(axes: Axes, title: str, sizes: list[int], *, logarithmic: bool) -> None:
    axes.set_title(title, fontsize=10)
    axes.set_xlim(sizes[0] / 1.3, sizes[-1] * 1.3)
    axes.set_xscale("log")
    axes.set_xticks(sizes, [str(n) for n in sizes])
    axes.xaxis.set_minor_locator(NullLocator())
    if logarithmic:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_locator(NullLocator())
    axes.grid(color="0.92")
    axes.set_axisbelow(True)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
