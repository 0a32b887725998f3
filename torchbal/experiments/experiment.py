"""A whole run: resume, solve what is left, and write the report."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table

from torchbal.data.files.writing import write_atomically, write_csv
from torchbal.data.labels import escaped
from torchbal.errors import SolverError
from torchbal.experiments.journal import Journal, Key, Row, open_journal
from torchbal.experiments.plan import Plan
from torchbal.experiments.plots import save_forest, save_plots
from torchbal.experiments.runner import solve
from torchbal.experiments.summary import METRICS, NOT_APPLICABLE, RMSE, compare, label, side_by_side, summarize, verdict
from torchbal.experiments.sweeps import Metric, metric_of
from torchbal.experiments.tables import figure, latex_tables, markdown_tables
from torchbal.experiments.workers import solve_in_workers

_MOST_PRINTED_CELLS, _MOST_PRINTED_FAILURES = 60, 5


def run_experiment(settings: dict[str, Any]) -> Metric:
    """Returns the mean over the cells of any `metric` that the settings name."""
    folder, plan = Path(settings["output_dir"]), Plan(settings)
    grid = plan.grid()  # A table that is missing is refused before the folder is bound to its path.
    with open_journal(folder, settings) as journal:
        _fill(journal, plan, grid, settings)
        results = journal.sort()
        if "data" in settings:
            _report_table(folder, results)
        else:
            _report(folder, results, settings["compare_with_paper"])
    for name, caveat in {name: method._caveat for (name, _), method in plan.methods.items() if method._caveat}.items():
        _console().print(f"The method {name} {caveat}", soft_wrap=True)
    _report_failures(results)
    if settings.get("metric") is None:
        return None
    summary = summarize(results)
    return metric_of(settings, {name: summary[name].mean() for name in METRICS})


def _console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def _fill(journal: Journal, plan: Plan, grid: list[Key], settings: dict[str, Any]) -> None:
    done, console = journal.finished(), _console(stderr=True)
    wanted = [key for key in grid if key not in done]
    total = len(done) + len(wanted)
    if done:
        console.print(f"Resuming: {len(done)} of {total} results are already there.")
    if journal.added_settings:
        names = ", ".join(journal.added_settings)
        console.print(f"These settings are newer than the run, and keep their defaults: {names}.", soft_wrap=True)
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, disable=not console.is_terminal) as progress:
        task = progress.add_task("Results", total=total, completed=len(done))
        # SIGTERM during training arrives as an exit, and the user should hear that the run can be resumed.
        with suppress(SystemExit):
            for rows in _solve_all(plan, settings, wanted, console):
                journal.append(rows)
                progress.advance(task, len(rows))
    if (finished := len(journal.finished())) < total:
        raise SolverError(f"The run was stopped at {finished} of {total} results. Repeat the command to resume it.")


def _solve_all(plan: Plan, settings: dict[str, Any], wanted: list[Key], console: Console) -> Iterator[list[Row]]:
    numbers = sorted({key.replicate for key in wanted})
    if not numbers:
        return
    # Batches are of equal size, and each worker gets as many as the next.
    workers = min(max(settings["workers"], len(settings.get("devices") or ())), len(numbers))
    size = settings["batch_size"] or min(method._batch_size for method in plan.methods.values())
    count = min(len(numbers), workers * math.ceil(len(numbers) / (workers * size)))
    place = {number: position * count // len(numbers) for position, number in enumerate(numbers)}
    batches: list[set[Key]] = [set() for _ in range(count)]
    for key in wanted:
        batches[place[key.replicate]].add(key)

    def notify(size: int) -> None:
        text = f"A batch of {size:,} replicates does not fit in memory, so the run goes on with smaller ones."
        console.print(text, soft_wrap=True)

    if workers > 1:
        yield from solve_in_workers(settings, batches, workers, notify)
    else:
        yield from solve(plan, batches, notify)


def _report(folder: Path, results: pd.DataFrame, with_paper: bool) -> None:
    summary, console = summarize(results), _console()
    comparison = compare(summary) if with_paper else None
    write_csv(folder / "summary.csv", summary)
    write_atomically(folder / "tables.md", markdown_tables(summary, comparison))
    write_atomically(folder / "tables.tex", latex_tables(summary, comparison))
    save_plots(folder / "plots", summary, comparison)
    if len(shown := summary[summary["applicable"]]) <= _MOST_PRINTED_CELLS:
        for metric, cells in shown.groupby("metric", sort=False):
            table = _overview(cells) if metric == RMSE else _errors(cells, str(metric))
            # A narrow console would cut the names short, until the methods could not be told apart.
            console.width = max(
                console.width, console.measure(table, options=console.options.update_width(200)).maximum
            )
            console.print(table)
    if comparison is not None:
        write_csv(folder / "comparison.csv", comparison)
        console.print("\n".join(verdict(comparison) or ["The paper has none of these cells."]), soft_wrap=True)
    console.print(f"Results, tables and plots are in {folder}", soft_wrap=True)


def _report_table(folder: Path, results: pd.DataFrame) -> None:
    summary, console = side_by_side(results), _console()
    write_csv(folder / "summary.csv", summary)
    save_forest(folder / "plots" / "forest.png", summary)
    for question, cells in summary.groupby("scenario", sort=False):
        table, scored = Table("method", box=None, pad_edge=False), cells["truth"].notna().any()
        for heading in ("estimate", "95% interval", *["error", "covered"] * bool(scored), "warned"):
            table.add_column(heading, justify="right")
        for cell in cells[cells["estimate"].notna()].to_dict("records"):
            span = "" if math.isnan(cell["low"]) else f"{figure(cell['low'])} to {figure(cell['high'])}"
            score = [figure(cell["bias"]), _yes(cell["coverage"])] * bool(scored)
            table.add_row(
                label(cell["method"], cell["gamma"]), figure(cell["estimate"]), span, *score, _yes(cell["warned"])
            )
        console.print(escaped(str(question)), style="bold", soft_wrap=True)
        console.print(table, end="\n\n")
    console.print(f"Results and a forest plot are in {folder}", soft_wrap=True)


def _yes(share: float) -> str:
    return "" if math.isnan(share) else {0: "no", 1: "yes"}.get(share, f"{share:.0%}")  # type: ignore[call-overload]


def _overview(summary: pd.DataFrame) -> Table:
    table = Table("scenario", "method", box=None, pad_edge=False)
    for heading in ("n", "RMSE", "bias", "mean SE", "coverage", "score", "warned"):
        table.add_column(heading, justify="right")
    for cell in summary.to_dict("records"):
        coverage = "" if math.isnan(cell["coverage"]) else f"{cell['coverage']:.0%}"
        width, score = ("" if math.isnan(cell[key]) else figure(cell[key]) for key in ("mean_stderr", "interval_score"))
        errors = figure(cell["rmse"]), figure(cell["bias"])
        name = label(cell["method"], cell["gamma"])
        table.add_row(cell["scenario"], name, str(cell["n"]), *errors, width, coverage, score, f"{cell['warned']:.0%}")
    return table


def _errors(summary: pd.DataFrame, metric: str) -> Table:
    table = Table("scenario", "method", box=None, pad_edge=False)
    for heading in ("n", metric, "its SE", "warned"):
        table.add_column(heading, justify="right")
    for cell in summary.to_dict("records"):
        errors, name = (figure(cell["error"]), figure(cell["error_se"])), label(cell["method"], cell["gamma"])
        table.add_row(cell["scenario"], name, str(cell["n"]), *errors, f"{cell['warned']:.0%}")
    return table


def _report_failures(results: pd.DataFrame) -> None:
    lacking, skipped = results["failure"] != "", results["failure"].str.startswith(NOT_APPLICABLE)
    console = _console(stderr=True)
    for fate, rows in {"are not applicable": results[skipped], "failed": results[lacking & ~skipped]}.items():
        if len(rows):
            console.print(
                f"{len(rows)} of {len(results)} results {fate}. They are in results.csv, and in no RMSE or bias.",
                soft_wrap=True,
            )
        causes = rows["method"] + ": " + rows["failure"].str.removeprefix(NOT_APPLICABLE)
        for cause, count in causes.value_counts()[:_MOST_PRINTED_FAILURES].items():
            console.print(f"  {count} × {cause}", soft_wrap=True)
    if lacking.all():
        raise SolverError("Every result failed. Fix the cause above, and run again with a new output_dir.")
