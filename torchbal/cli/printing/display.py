"""Results as tables for a person to read."""

import math
import re
import sys
from collections.abc import Iterable

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table

from torchbal.answers.answer import Answer
from torchbal.answers.comparison import Comparison
from torchbal.answers.results import Results
from torchbal.cli.job import JobResults, arm_counts
from torchbal.cli.terminal import printable
from torchbal.data import LoggedData, ShardedLog
from torchbal.data.frames import FORMAT
from torchbal.data.shards import rows_in_memory
from torchbal.estimators import Estimate

_MOST_TREATMENTS = 8
_FIGURES = ("Value", "Std. error", "95% interval", "Unadjusted")


def make_console() -> Console:
    """A console that takes text literally, and that does not wrap lines bound for a file or a pipe."""
    return Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 200)


def print_results(results: JobResults, *, warnings: bool = True) -> None:
    """What was read and repaired, the estimates of each outcome, and the warnings."""
    console = make_console()
    print_log(console, results.source, results.log)
    say(console, f"Latent model: {results.latent}")
    for repair in results.sentences("repair"):
        say(console, f"Repair: {repair}")
    for answer in results.answers:
        console.print()
        if len(results.answers) > 1:
            say(console, f"Outcome: {answer.outcome}", "bold")
        print_answer(console, answer)
    for warning in results.sentences("warning") if warnings else ():
        say(console, f"Warning: {warning}", "yellow")


def print_understood(console: Console, results: Results) -> None:
    for line in results.understood:
        say(console, line)
    console.print()


def say(console: Console, text: str, style: str | None = None) -> None:
    console.print(printable(text), style=style, soft_wrap=True)


def log_heading(source: str, log: LoggedData | ShardedLog) -> str:
    data = rows_in_memory(log)
    details = [*data.frame.attrs.get(FORMAT, []), *[f"{data.dropped:,} more dropped"] * bool(data.dropped)]
    details += [f"missing values counted in a sample of {len(data):,}"] * (len(data) < len(log))
    return f"Read {len(log):,} rows from {source}" + (f" ({', '.join(details)})" if details else "")


def print_log(console: Console, source: str, log: LoggedData | ShardedLog) -> None:
    """The number of rows, and each column's role, type and missing values."""
    data = rows_in_memory(log)
    arms = [f"{label} ({count:,} rows)" for label, count in arm_counts(log).items()]
    more = f" and {len(arms) - _MOST_TREATMENTS} more" if len(arms) > _MOST_TREATMENTS else ""
    say(console, log_heading(source, log))
    noun = "Treatments" if data.schema.doses is None else "Ranges of the dose, by their means"
    console.print(printable(f"{noun}: {', '.join(arms[:_MOST_TREATMENTS])}{more}"), end="\n\n", soft_wrap=True)
    console.print(_columns_table(data.describe()))
    console.print()


def print_answer(console: Console, answer: Answer) -> None:
    """The estimates, then the other readings and methods, then the groups."""
    overall, form = answer.overall, number_format(answer.estimates)
    if (among := overall.estimates[0].among) is not None:
        say(console, f"Among {among}:")
    console.print(_estimates_table(overall, form))
    console.print()
    say(console, "Unadjusted is what the log suggests if confounding is ignored.", "dim")
    if answer.has_second_reading:
        console.print()
        say(
            console,
            "Second reading, if the treatment was assigned from the recorded proxies. The log cannot tell; if it was, "
            "pass --seen-by-logger '*'.",
        )
        for contrast in overall.contrasts:
            value, stderr, interval, _ = _cells(contrast.second_reading, form)
            say(console, f"  {contrast.estimate.name}: {value} (standard error {stderr}, 95% interval {interval})")
        for note in overall.policies[0].second_reading.repairs:
            say(console, f"  {note}", "dim")
    for contrast in overall.contrasts:
        rows = contrast.other_baselines.itertuples()
        if methods := [f"{name} {value:{form}} (standard error {stderr:{form}})" for name, value, stderr in rows]:
            say(console, f"By other methods, {contrast.estimate.name}: {', '.join(methods)}.")
    console.print()
    say(console, answer.main.robustness.summary())
    for group in answer.groups.values():
        console.print()
        console.print(_estimates_table(group, form, f"Among {group.estimates[0].among}"))
    if answer.gaps:
        table = new_table("Between groups", figures=_FIGURES)
        for groups, contrast, gap in answer.between_groups():
            table.add_row(printable(f"{contrast.estimate.name}: {groups}"), *_cells(gap.estimate, form))
        console.print()
        console.print(table)


def _estimates_table(comparison: Comparison, form: str, title: str = "Policy") -> Table:
    """The policies' values, their differences from the first, and any risk ratios."""
    table = new_table(printable(title), figures=_FIGURES)
    sections = (
        (comparison.policies, form, ""),
        (comparison.differences, form, ""),
        (comparison.ratios, "#.3g", "Risk ratio "),
    )
    for quantities, section_form, prefix in sections:
        table.add_section()
        for quantity in quantities:
            table.add_row(printable(prefix + quantity.estimate.name), *_cells(quantity.estimate, section_form))
    return table


def span(estimate: Estimate, form: str) -> str:
    """The 95% interval, as "low to high"."""
    return " to ".join(format(end, form) for end in estimate.interval())


def _cells(estimate: Estimate, form: str) -> list[str]:
    value, stderr, unadjusted = (format(each, form) for each in (estimate.value, estimate.stderr, estimate.unadjusted))
    return [value, stderr, span(estimate, form), unadjusted]


def _columns_table(description: pd.DataFrame) -> Table:
    """A line for each set of columns that share a role, a type and a count of missing values."""
    table = new_table("Role", "Type", figures=["Missing"])
    table.add_column("Columns", overflow="fold", max_width=70)
    for (role, trait, kind, missing), group in description.groupby(["role", "trait", "type", "missing"], sort=False):
        names = printable(_in_ranges(list(map(str, group.index))))
        table.add_row(printable(f"{role} of {trait}" if trait else role), str(kind), f"{missing:,}", names)
    return table


def _in_ranges(names: list[str]) -> str:
    """The names, with each unbroken run such as item_1, item_2, item_3 shortened to its ends."""
    runs: list[list[str]] = []
    for name in names:
        if runs and name == re.sub(r"\d+$", lambda end: str(int(end[0]) + 1).zfill(len(end[0])), runs[-1][-1]):
            runs[-1].append(name)
        else:
            runs.append([name])
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(run) for run in runs)


def new_table(*titles: str, figures: Iterable[str] = ()) -> Table:
    """A table with columns of text, and then columns of `figures`."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for title in titles:
        table.add_column(title, overflow="fold")
    for title in figures:
        table.add_column(title, justify="right", no_wrap=True)
    return table


def number_format(estimates: Iterable[Estimate]) -> str:
    """Enough decimals to show two digits of the smallest standard error."""
    errors = [estimate.stderr for estimate in estimates if 1e-12 * abs(estimate.value) < estimate.stderr < math.inf]
    if not errors:
        return "z.6g"
    decimals = 1 - math.floor(math.log10(min(errors)))
    return f"z,.{max(decimals, 0)}f" if abs(decimals) <= 8 else "z.4e"
