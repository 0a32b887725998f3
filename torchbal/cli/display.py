"""Results as tables for a person to read."""

import math
import re
import sys

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table

from torchbal.cli.job import Results, arm_counts
from torchbal.cli.outputs import LEVEL
from torchbal.cli.terminal import printable
from torchbal.data import LoggedData, ShardedLog
from torchbal.data.frames import FORMAT
from torchbal.estimators import Estimate

_MOST_TREATMENTS = 8


def make_console() -> Console:
    """A console that takes text literally, and that does not wrap lines bound for a file or a pipe."""
    return Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 200)


def print_results(results: Results) -> None:
    """What was read, the estimates, their differences and the warnings."""
    console = make_console()
    print_log(console, results.source, results.log)
    console.print(printable(f"Latent model: {results.latent}"), end="\n\n", soft_wrap=True)
    print_estimates(console, results.estimates, results.differences)
    for warning in results.warnings:
        console.print(f"Warning: {printable(warning)}", style="yellow", soft_wrap=True)


def print_log(console: Console, source: str, log: LoggedData | ShardedLog) -> None:
    """The number of rows, and each column's role, type and missing values."""
    data = log.sample if isinstance(log, ShardedLog) else log
    details = [*data.frame.attrs.get(FORMAT, []), *[f"{data.dropped:,} more dropped"] * bool(data.dropped)]
    details += [f"missing values counted in a sample of {len(data):,}"] * (len(data) < len(log))
    heading = f"Read {len(log):,} rows from {source}" + (f" ({', '.join(details)})" if details else "")
    arms = [f"{label} ({count:,} rows)" for label, count in arm_counts(log).items()]
    more = f" and {len(arms) - _MOST_TREATMENTS} more" if len(arms) > _MOST_TREATMENTS else ""
    console.print(printable(heading), soft_wrap=True)
    console.print(printable(f"Treatments: {', '.join(arms[:_MOST_TREATMENTS])}{more}"), end="\n\n", soft_wrap=True)
    console.print(_columns_table(data.describe()))
    console.print()


def print_estimates(console: Console, estimates: list[Estimate], differences: list[Estimate]) -> None:
    """One table of the policies' values and their differences from the first."""
    table = _table("Policy")
    for title in ("Value", "Std. error", f"{LEVEL:.0%} interval", "Unadjusted"):
        table.add_column(title, justify="right", no_wrap=True)
    form = _number_format(estimates)
    for section in (estimates, differences):
        table.add_section()
        for estimate in section:
            value, stderr, low, high, unadjusted = (
                format(number, form)
                for number in (estimate.value, estimate.stderr, *estimate.interval(LEVEL), estimate.unadjusted)
            )
            table.add_row(printable(estimate.name), value, stderr, f"{low} to {high}", unadjusted)
    console.print(table)
    console.print("\nUnadjusted is what the log suggests if confounding is ignored.", style="dim", soft_wrap=True)


def _columns_table(description: pd.DataFrame) -> Table:
    """A line for each set of columns that share a role, a type and a count of missing values."""
    table = _table("Role", "Type")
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


def _table(*titles: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for title in titles:
        table.add_column(title, overflow="fold")
    return table


def _number_format(estimates: list[Estimate]) -> str:
    """Enough decimals to show two digits of the smallest standard error."""
    errors = [estimate.stderr for estimate in estimates if 1e-12 * abs(estimate.value) < estimate.stderr < math.inf]
    if not errors:
        return "z.6g"
    decimals = 1 - math.floor(math.log10(min(errors)))
    return f"z,.{max(decimals, 0)}f" if abs(decimals) <= 8 else "z.4e"
