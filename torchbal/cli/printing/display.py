"""Results as tables for a person to read."""

import math
import re
import sys

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table

from torchbal.cli.answers import Answer, Comparison
from torchbal.cli.job import Results, arm_counts
from torchbal.cli.outputs import LEVEL
from torchbal.cli.terminal import printable
from torchbal.data import LoggedData, ShardedLog
from torchbal.data.frames import FORMAT
from torchbal.estimators import Estimate
from torchbal.estimators.fitting.solved import UNADJUSTED
from torchbal.estimators.questions.review import ON_PROXIES

_MOST_TREATMENTS = 8


def make_console() -> Console:
    """A console that takes text literally, and that does not wrap lines bound for a file or a pipe."""
    return Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 200)


def print_results(results: Results, *, warnings: bool = True) -> None:
    """What was read and repaired, the estimates of each outcome, and the warnings."""
    console = make_console()
    print_log(console, results.source, results.log)
    say(console, f"Latent model: {results.latent}")
    for repair in results.said("repair"):
        say(console, f"Repair: {repair}")
    for answer in results.answers:
        console.print()
        if len(results.answers) > 1:
            say(console, f"Outcome: {answer.evaluator.schema.outcome}", "bold")
        print_answer(console, answer)
    for warning in results.said("warning") if warnings else ():
        say(console, f"Warning: {warning}", "yellow")


def say(console: Console, text: str, style: str | None = None) -> None:
    console.print(printable(text), style=style, soft_wrap=True)


def log_heading(source: str, log: LoggedData | ShardedLog) -> str:
    data = log.sample if isinstance(log, ShardedLog) else log
    details = [*data.frame.attrs.get(FORMAT, []), *[f"{data.dropped:,} more dropped"] * bool(data.dropped)]
    details += [f"missing values counted in a sample of {len(data):,}"] * (len(data) < len(log))
    return f"Read {len(log):,} rows from {source}" + (f" ({', '.join(details)})" if details else "")


def print_log(console: Console, source: str, log: LoggedData | ShardedLog) -> None:
    """The number of rows, and each column's role, type and missing values."""
    data, heading = log.sample if isinstance(log, ShardedLog) else log, log_heading(source, log)
    arms = [f"{label} ({count:,} rows)" for label, count in arm_counts(log).items()]
    more = f" and {len(arms) - _MOST_TREATMENTS} more" if len(arms) > _MOST_TREATMENTS else ""
    console.print(printable(heading), soft_wrap=True)
    noun = "Treatments" if data.schema.doses is None else "Ranges of the dose, by their means"
    console.print(printable(f"{noun}: {', '.join(arms[:_MOST_TREATMENTS])}{more}"), end="\n\n", soft_wrap=True)
    console.print(_columns_table(data.describe()))
    console.print()


def print_answer(console: Console, answer: Answer) -> None:
    """The estimates, then the other readings and methods, then the groups."""
    overall, form = answer.overall, number_format(answer.overall.estimates)
    if (among := overall.estimates[0].among) is not None:
        say(console, f"Among {among}:")
    console.print(_estimates_table(overall, form))
    console.print()
    say(console, "Unadjusted is what the log suggests if confounding is ignored.", "dim")
    leading = overall.differences or overall.estimates
    if answer.second_readings[leading[0]] is not leading[0]:
        console.print()
        say(
            console,
            "Second reading, if the treatment was assigned from the recorded proxies. The log cannot tell; if it was, "
            "pass --seen-by-logger '*'.",
        )
        for each in leading:
            say(console, f"  {each.name}: {_in_words(answer.second_readings[each], form)}")
        for note in answer.second_readings[overall.estimates[0]].repairs:
            say(console, f"  {note}", "dim")
    for each in leading:
        if methods := _other_methods(answer.baselines[each], form):
            say(console, f"By other methods, {each.name}: {methods}.")
    console.print()
    # The clearest difference is the one that a reader would act on.
    say(console, max(answer.robustness.values(), key=lambda each: each.interval).summary())
    for comparison in answer.groups.values():
        console.print()
        console.print(_estimates_table(comparison, form, f"Among {comparison.estimates[0].among}"))
    if answer.gaps:
        console.print()
        console.print(_gaps_table(answer, form))


def _estimates_table(comparison: Comparison, form: str, title: str = "Policy") -> Table:
    """The policies' values, their differences from the first, and any risk ratios."""
    table = _figures_table(title)
    sections = (
        (comparison.estimates, form, ""),
        (comparison.differences, form, ""),
        (comparison.ratios, "#.3g", "Risk ratio "),
    )
    for section, own_form, prefix in sections:
        table.add_section()
        for estimate in section:
            table.add_row(printable(prefix + estimate.name), *_cells(estimate, own_form))
    return table


def _gaps_table(answer: Answer, form: str) -> Table:
    table, first = _figures_table("Between groups"), next(iter(answer.groups.values()))
    for label, gaps in answer.gaps.items():
        names = (each.name for each in first.differences or first.estimates)
        for name, gap in zip(names, gaps.differences or gaps.estimates, strict=True):
            table.add_row(printable(f"{name}: {label} minus {next(iter(answer.groups))}"), *_cells(gap, form))
    return table


def _figures_table(title: str) -> Table:
    table = new_table(printable(title))
    for column in ("Value", "Std. error", f"{LEVEL:.0%} interval", "Unadjusted"):
        table.add_column(column, justify="right", no_wrap=True)
    return table


def _cells(estimate: Estimate, form: str) -> list[str]:
    numbers = estimate.value, estimate.stderr, *estimate.interval(LEVEL), estimate.unadjusted
    value, stderr, low, high, unadjusted = (format(number, form) for number in numbers)
    return [value, stderr, f"{low} to {high}", unadjusted]


def _in_words(estimate: Estimate, form: str) -> str:
    value, stderr, interval, _ = _cells(estimate, form)
    return f"{value} (standard error {stderr}, {LEVEL:.0%} interval {interval})"


def _other_methods(baselines: pd.DataFrame, form: str) -> str:
    """Those that are not shown already, each with its standard error."""
    others = baselines.drop([UNADJUSTED, ON_PROXIES], errors="ignore")
    return ", ".join(
        f"{name} {value:{form}} (standard error {stderr:{form}})" for name, value, stderr in others.itertuples()
    )


def _columns_table(description: pd.DataFrame) -> Table:
    """A line for each set of columns that share a role, a type and a count of missing values."""
    table = new_table("Role", "Type")
    table.add_column("Missing", justify="right", no_wrap=True)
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


def new_table(*titles: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for title in titles:
        table.add_column(title, overflow="fold")
    return table


def number_format(estimates: list[Estimate]) -> str:
    """Enough decimals to show two digits of the smallest standard error."""
    errors = [estimate.stderr for estimate in estimates if 1e-12 * abs(estimate.value) < estimate.stderr < math.inf]
    if not errors:
        return "z.6g"
    decimals = 1 - math.floor(math.log10(min(errors)))
    return f"z,.{max(decimals, 0)}f" if abs(decimals) <= 8 else "z.4e"
