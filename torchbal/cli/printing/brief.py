"""The short answer: one table of all outcomes, any curves, and a line for each finding."""

from collections.abc import Iterator

from rich.console import Console
from rich.table import Table

from torchbal.answers.answer import Answer
from torchbal.answers.comparison import Quantity
from torchbal.answers.results import Results
from torchbal.cli.job import JobResults
from torchbal.cli.printing.display import (
    log_heading,
    make_console,
    new_table,
    number_format,
    print_results,
    print_understood,
    say,
    span,
)
from torchbal.cli.terminal import printable
from torchbal.estimators.checks.regression import LEAST_SQUARES
from torchbal.estimators.results.comparisons import p_text


def print_brief(results: JobResults, verbose: bool = False) -> None:
    """With `verbose`, the full account takes the place of the findings' lines."""
    console, several = make_console(), len(results.answers) > 1
    print_understood(console, results)
    console.print(_overview(results))
    for answer in results.answers:
        for title in answer.curves:
            console.print()
            console.print(_curves(answer, title, several))
        _print_reliabilities(console, answer)
    console.print()
    for note in (note for answer in results.answers for note in answer.notes):
        say(console, note)
    if verbose:
        return print_results(results)
    for finding in results.brief_findings:
        label, style = ("Warning", "yellow") if finding.kind == "warning" else ("Repair", None)
        say(console, f"{label}: {finding.message}", style)
    first = results.answers[0]
    if first.has_second_reading:
        second, form = first.main.second_reading, number_format(first.estimates)
        figure = f"{first.main.label} is {second.value:{form}} ({span(second, form)})"
        where = f"for {first.outcome} " * several
        say(console, f"If the treatment was assigned from the recorded proxies, {where}{figure}: see --seen-by-logger.")
    say(console, f"{log_heading(results.source, results.log)}. Latent model: {results.latent}.", "dim")
    say(console, "Unadjusted ignores confounding. --verbose and the report have the rest.", "dim")


def _rows(answer: Answer, alone: bool) -> Iterator[tuple[str, Quantity]]:
    """The overview's rows with their names. The policies' values are shown only where one outcome leaves room."""
    overall = answer.overall
    for quantity in overall.policies + overall.differences if alone else overall.contrasts:
        yield quantity.labelled.title, quantity
    for ratio in overall.ratios:
        yield f"Risk ratio {ratio.labelled.title}", ratio
    for group in answer.groups.values():
        yield from ((contrast.labelled.title, contrast) for contrast in group.contrasts)
    for groups, contrast, gap in answer.between_groups():
        yield f"{contrast.label}: {groups}", gap


def _overview(results: Results) -> Table:
    table = new_table(
        "Outcome", "Policy", figures=("Estimate", "95% interval", results.p_title, "Unadjusted", "Least squares")
    )
    for answer in results.answers:
        for position, (name, quantity) in enumerate(_rows(answer, len(results.answers) == 1)):
            estimate = quantity.estimate
            form = ",.2f" if estimate._null else number_format(answer.estimates)
            least_squares = quantity.baselines["value"].get(LEAST_SQUARES) if quantity in answer.overall else None
            table.add_row(
                "" if position else printable(answer.title + answer.horizon),
                printable(name),
                format(estimate.value, form),
                span(estimate, form),
                p_text(results.p_value(quantity)),
                format(estimate.unadjusted, form),
                "" if least_squares is None else format(least_squares, form),
            )
    return table


def _curves(answer: Answer, title: str, name_outcome: bool) -> Table:
    curves, table = answer.curves[title], new_table(printable(title + f" ({answer.outcome})" * name_outcome))
    beyond = {name: curve.table()["extrapolates"] for name, curve in curves.items()}
    forms = {name: number_format(curve.values()) for name, curve in curves.items()}
    for name in curves:
        table.add_column(printable(answer.labelled(name)), justify="right")
    for at in next(iter(curves.values())):
        cells = (
            f"{'* ' * bool(beyond[name][at])}{curve[at].value:{forms[name]}} ({span(curve[at], forms[name])})"
            for name, curve in curves.items()
        )
        table.add_row(f"{at:,.10g}", *cells)
    table.caption = "* extrapolates" if any(flags.any() for flags in beyond.values()) else None
    return table


def _print_reliabilities(console: Console, answer: Answer) -> None:
    if answer.reliabilities is None:
        return
    form = number_format(answer.estimates)
    table = new_table("Reliability", printable(f"{answer.outcome}: {answer.main.label}"))
    for at, value, _, low, high in answer.reliabilities.dropna().itertuples():
        table.add_row(f"{at:g}", f"{value:{form}} ({low:{form}} to {high:{form}})")
    console.print()
    console.print(table)
    say(console, answer.tipping_point)
