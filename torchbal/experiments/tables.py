"""The summary as tables in Markdown and LaTeX: for each scenario and measure, methods down and sizes across."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from torchbal.experiments.summary import CELL, RMSE, has_overview, label, largest, with_errors
from torchbal.report.latex import latex_text


def markdown_tables(summary: pd.DataFrame, comparison: pd.DataFrame | None = None) -> str:
    parts = []
    for caption, (header, *rows) in _tables(summary, comparison):
        rule = ["---"] + ["---:"] * (len(header) - 1)
        parts.append("\n".join([f"## {caption}", "", *(f"| {' | '.join(row)} |" for row in (header, rule, *rows))]))
    return "\n\n".join(parts) + "\n"


def latex_tables(summary: pd.DataFrame, comparison: pd.DataFrame | None = None) -> str:
    """Return `longtable` environments, since a table of every method is longer than a page."""
    parts = [r"% Needs \usepackage{longtable}."]
    for caption, table in _tables(summary, comparison):
        header, *rows = (" & ".join(map(latex_text, row)) + r" \\" for row in table)
        opening = [
            rf"{{\footnotesize\begin{{longtable}}{{l{'r' * (len(table[0]) - 1)}}}",
            rf"\caption{{{latex_text(caption)}}} \\",
        ]
        parts.append("\n".join([*opening, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{longtable}}"]))
    return "\n\n".join(parts) + "\n"


def figure(value: float) -> str:
    """Format to three decimals, or to three digits where that would be long or all zeros."""
    if math.isnan(value):
        return "n/a"
    return f"{value:.3f}" if abs(value) < 1000 else f"{value:.3g}"


def _tables(summary: pd.DataFrame, comparison: pd.DataFrame | None) -> Iterator[tuple[str, list[list[str]]]]:
    summary, note = with_errors(summary), ""
    if comparison is not None and len(comparison):
        summary = summary.merge(comparison[[*CELL, "paper_rmse", "paper_bias"]], on=CELL, how="left")
        note = ", with the paper's value in parentheses"
    if has_overview(summary):
        yield (
            "Each scenario's error ± its standard error, with * where that is within one of the lowest",
            _overview(summary),
        )
    for scenario, cells in summary[summary["applicable"]].groupby("scenario", sort=False):
        if (metric := cells["metric"].iloc[0]) != RMSE:
            yield f"{scenario}: {metric} ± its standard error", _grid(cells, _measure("error", "error_se"))
            continue
        yield f"{scenario}: RMSE ± its standard error{note}", _grid(cells, _measure("rmse", "rmse_se"))
        yield f"{scenario}: bias ± the estimate's standard deviation{note}", _grid(cells, _measure("bias", "sd"))
        if cells["coverage"].notna().any():
            covering = cells[cells["coverage"].notna()]
            yield f"{scenario}: coverage of 95% intervals", _grid(covering, lambda cell: f"{cell['coverage']:.1%}")
            yield f"{scenario}: mean standard error, and interval score", _grid(covering, _widths)


def _overview(summary: pd.DataFrame) -> list[list[str]]:
    """Methods down and scenarios across, each at its largest size."""
    columns = {}
    for (scenario, n, metric), cells in largest(summary).groupby(["scenario", "n", "metric"], sort=False):
        near = cells["error"] - cells["error_se"].fillna(0) <= cells["error"].min()
        columns[f"{scenario}, n = {n}: {metric}"] = {
            label(cell["method"], cell["gamma"]): _error(cell) + " *" * is_near
            if cell["applicable"]
            else "not applicable"
            for cell, is_near in zip(cells.to_dict("records"), near, strict=True)
        }
    table = pd.DataFrame(columns).fillna("")
    return [["method", *table.columns], *table.reset_index().to_numpy().tolist()]


def _error(cell: Any) -> str:
    """To the standard error's second digit, since the scenarios' errors are of any size."""
    if math.isnan(cell["error"]):
        return "failed"
    digits = max(0, 1 - math.floor(math.log10(cell["error_se"]))) if cell["error_se"] > 1e-8 else 3
    spread = "" if math.isnan(cell["error_se"]) else f" ± {cell['error_se']:.{digits}f}"
    return f"{cell['error']:.{digits}f}{spread}" + f" ({cell['failures']} failed)" * (cell["failures"] > 0)


def _widths(cell: Any) -> str:
    return f"{figure(cell['mean_stderr'])}, {figure(cell['interval_score'])}"


def _measure(name: str, spread: str) -> Callable[[Any], str]:
    def text(cell: Any) -> str:
        paper = cell.get(f"paper_{name}", math.nan)
        notes = ([] if math.isnan(paper) else [f"({paper:g})"]) + [f"({cell['failures']} failed)"] * (
            cell["failures"] > 0
        )
        return " ".join([f"{figure(cell[name])} ± {figure(cell[spread])}", *notes])

    return text


def _grid(cells: pd.DataFrame, text: Callable[[Any], str]) -> list[list[str]]:
    sizes = sorted(cells["n"].unique())
    rows: dict[str, dict[int, str]] = {}
    for cell in cells.to_dict("records"):
        rows.setdefault(label(cell["method"], cell["gamma"]), {})[cell["n"]] = text(cell)
    body = [[name, *(row.get(n, "") for n in sizes)] for name, row in rows.items()]
    return [["method", *(f"n = {n}" for n in sizes)], *body]
