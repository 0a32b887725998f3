"""The short answer: one table of all outcomes, any curves, and a line for each finding."""

from collections.abc import Iterator

from rich.console import Console
from rich.table import Table

from torchbal.cli.answers import Answer
from torchbal.cli.job import Results
from torchbal.cli.printing.display import log_heading, make_console, new_table, number_format, print_results, say
from torchbal.cli.terminal import printable
from torchbal.estimators import Estimate
from torchbal.estimators.checks.regression import LEAST_SQUARES
from torchbal.estimators.results.comparisons import horizon_text, p_text, tipping_point
from torchbal.estimators.results.curve import Curve


def print_brief(results: Results, verbose: bool = False) -> None:
    """With `verbose`, the full account takes the place of the findings' lines."""
    console, several = make_console(), len(results.answers) > 1
    console.print(_overview(results))
    for answer in results.answers:
        for title, curves in answer.further.curves.items():
            console.print()
            console.print(_curves(title + f" ({answer.evaluator.schema.outcome})" * several, curves, results))
        _print_reliabilities(console, answer, results)
    console.print()
    for note in (note for answer in results.answers for note in answer.notes):
        say(console, note)
    if verbose:
        return print_results(results)
    for finding in results.once():
        label, style = ("Warning", "yellow") if finding.kind == "warning" else ("Repair", None)
        say(console, f"{label}: {finding.message}", style)
    first = results.answers[0]
    if (second := first.second_readings[leading := first.leading[-1]]) is not leading:
        form = number_format(first.overall.estimates)
        figure = f"{results.labelled(leading.name)} is {second.value:{form}} ({_span(second, form)})"
        where = f"for {first.evaluator.schema.outcome} " * several
        say(console, f"If the treatment was assigned from the recorded proxies, {where}{figure}: see --seen-by-logger.")
    say(console, f"{log_heading(results.source, results.log)}. Latent model: {results.latent}.", "dim")
    say(console, "Unadjusted ignores confounding. --verbose and the report have the rest.", "dim")


def _span(estimate: Estimate, form: str) -> str:
    return " to ".join(format(end, form) for end in estimate.interval())


def _rows(answer: Answer, alone: bool) -> Iterator[tuple[str, Estimate]]:
    """The policies' own values are shown only where one outcome leaves room."""
    overall = answer.overall
    yield from ((each.title, each) for each in (overall.estimates if alone or not overall.differences else []))
    yield from ((each.title, each) for each in overall.differences)
    yield from ((f"Risk ratio {each.title}", each) for each in overall.ratios)
    for own in answer.groups.values():
        yield from ((each.title, each) for each in own.differences or own.estimates)
    for label, own in answer.gaps.items():
        for each, gap in zip(answer.leading, own.differences or own.estimates, strict=True):
            yield f"{each.name}: {label} minus {next(iter(answer.groups))}", gap


def _overview(results: Results) -> Table:
    table = new_table("Outcome", "Policy")
    p_title = f"p ({results.correction})" if results.correction else "p"
    for title in ("Estimate", "95% interval", p_title, "Unadjusted", "Least squares"):
        table.add_column(title, justify="right", no_wrap=True)
    for answer in results.answers:
        outcome = f"{answer.evaluator.schema.outcome}{' (placebo)' * answer.placebo}"
        outcome += horizon_text(answer.evaluator.schema)
        for at, (name, each) in enumerate(_rows(answer, len(results.answers) == 1)):
            form = ",.2f" if each._null else number_format(answer.overall.estimates)
            p_value = "" if each.diagnostics else p_text(results.corrected.get(each, each.p_value))
            plain = answer.baselines[each]["value"].get(LEAST_SQUARES) if each in answer.baselines else None
            value, *others = ("" if own is None else format(own, form) for own in (each.value, each.unadjusted, plain))
            names = printable("" if at else outcome), printable(results.labelled(name))
            table.add_row(*names, value, _span(each, form), p_value, *others)
    return table


def _curves(title: str, curves: dict[str, Curve], results: Results) -> Table:
    table, beyond = new_table(printable(title)), {name: own.table()["extrapolates"] for name, own in curves.items()}
    forms = {name: number_format(list(own.values())) for name, own in curves.items()}
    for name in curves:
        table.add_column(printable(results.labelled(name)), justify="right")
    for at in next(iter(curves.values())):
        cells = (
            f"{'* ' * bool(beyond[name][at])}{own[at].value:{forms[name]}} ({_span(own[at], forms[name])})"
            for name, own in curves.items()
        )
        table.add_row(f"{at:,.10g}", *cells)
    table.caption = "* extrapolates" if any(own.any() for own in beyond.values()) else None
    return table


def _print_reliabilities(console: Console, answer: Answer, results: Results) -> None:
    if answer.reliabilities is None:
        return
    name, form = results.labelled(answer.leading[-1].name), number_format(answer.overall.estimates)
    table = new_table("Reliability", printable(f"{answer.evaluator.schema.outcome}: {name}"))
    for at, value, _, low, high in answer.reliabilities.dropna().itertuples():
        table.add_row(f"{at:g}", f"{value:{form}} ({low:{form}} to {high:{form}})")
    console.print()
    console.print(table)
    say(console, tipping_point(answer.reliabilities))
