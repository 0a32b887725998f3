"""The report: one HTML page that needs no script, no network and no other file."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

from torchbal import __version__
from torchbal.data.files.writing import check_writable, write_atomically
from torchbal.estimators import PolicyEvaluator
from torchbal.estimators.results.curve import Curve
from torchbal.report import text
from torchbal.report.curve_plots import plot_curves
from torchbal.report.estimate_plots import draw_estimates, draw_sensitivity
from torchbal.report.findings import Findings
from torchbal.report.group_plots import draw_groups
from torchbal.report.inputs import Estimates
from torchbal.report.methods import methods_paragraph
from torchbal.report.model_plots import draw_loadings, draw_overlap, plot_history
from torchbal.report.robustness_plot import draw_robustness
from torchbal.report.svg import inline_svg
from torchbal.report.tables import summary, tables
from torchbal.report.weight_plots import plot_balance, plot_weights

_MOST_PLOTTED = 50


def write_report(
    path: str | os.PathLike[str],
    evaluator: PolicyEvaluator,
    estimates: Estimates,
    *,
    groups: Mapping[Any, Estimates] | None = None,
    curves: Mapping[str, Curve | Mapping[str, Curve]] | None = None,
    outcomes: Mapping[PolicyEvaluator, Estimates] | None = None,
    correction: str | None = None,
) -> None:
    """Write one self-contained HTML page, or leave the earlier file as it was.

    Numbers are rounded to about two digits of their standard error. The page plots the first 50 policies, and its
    tables list every policy, treatment and proxy; long ones open on a click or in print. A plot that leaves something
    out says so. Names are never read as HTML or mathematics, control characters appear as escapes, and a long name
    loses its middle in plots and sentences. The evaluator keeps the refits behind the baselines and the sensitivity, so
    later reports and plots reuse them.

    Args:
        path: The file to write. Missing folders are made.
        evaluator: The fitted evaluator that made the estimates.
        estimates: The policies' estimates. The page adds the difference of each later one minus the first.
        groups: The same policies in some groups, as `evaluate_all_by` or `evaluate_by` returns them.
        curves: By their titles: a curve, or several by their names.
        outcomes: Evaluators from `for_outcome`, each with its estimates.
        correction: Of the summary's p-values, as in `results_table`.

    Example:
        >>> from torchbal.scenarios import PaperScenario
        >>> data = PaperScenario("linear").sample(500, seed=0).data
        >>> evaluator = PolicyEvaluator().fit(data)
        >>> write_report("report.html", evaluator, evaluator.evaluate_all({"none": 0, "all": 1}))
        >>> os.path.exists("report.html")
        True
    """
    others = [Findings(*each) for each in (outcomes or {}).items()]
    write_page(path, [Findings(evaluator, estimates, groups, curves), *others], correction)


def write_page(
    path: str | os.PathLike[str],
    outcomes: Sequence[Findings],
    correction: str | None,
    warnings: list[str] | None = None,
    p_values: Sequence[float | None] = (),
) -> None:
    """`p_values` are those of the differences, where they were corrected within a larger family."""
    check_writable(path)
    parts = [(each, tables(each), _figures(each, number)) for number, each in enumerate(outcomes, 1)]
    findings, evaluator = outcomes[0], outcomes[0].evaluator
    page = _template().render(
        findings=findings,
        evaluator=evaluator,
        tables=parts[0][1],
        figures=parts[0][2],
        outcomes=parts,
        summary=summary(outcomes, correction, p_values),
        warnings=list(dict.fromkeys(text for each in outcomes for text in each.warnings))
        if warnings is None
        else warnings,
        paragraph=methods_paragraph(evaluator),
        most_plotted=_MOST_PLOTTED,
        version=__version__,
    )
    write_atomically(path, page)


def _figures(findings: Findings, number: int) -> dict[str, Markup]:
    policies, model, posterior = findings.policies[:_MOST_PLOTTED], findings.model, findings.evaluator.posterior
    names = [estimate.name for estimate in findings.estimates]
    later, panels = names[1:_MOST_PLOTTED], names + [f"Difference: {name}" for name in names[1:]]
    leading = [findings.compared(own)[max(findings.leading_position - 1, 0)] for own in findings.groups.values()]
    drawings: dict[str, Callable[[], Figure]] = {
        "policies": lambda: draw_estimates(policies),
        "differences": lambda: draw_estimates(findings.differences[: len(later)], later),
        "balance": lambda: plot_balance(findings.estimates),
        "weights": lambda: plot_weights(findings.estimates),
        "overlap": lambda: draw_overlap(model.propensities),
        "loadings": lambda: draw_loadings(model.loadings),
        "training": lambda: plot_history(posterior),  # type: ignore[arg-type]
        "sensitivity": lambda: draw_sensitivity(findings.policies + findings.differences, panels),
        "groups": lambda: draw_groups(list(findings.groups), leading, findings.leading),
        "robustness": lambda: draw_robustness(findings.robustness),
    }
    drawings |= {f"curve {title}": partial(plot_curves, own) for title, own in findings.curves.items()}
    absent = {
        "differences": not later,
        "balance": all(each.balance.empty for each in findings.diagnostics),
        "loadings": model.loadings.empty,
        "training": posterior is None or posterior.history.empty,
        "groups": not leading,
        "robustness": findings.constant,
    }
    absent |= dict.fromkeys(("overlap", "loadings", "training") if number > 1 else (), True)
    which = f" for outcome {number}" * (number > 1)
    return {
        name: inline_svg(f"Plot of the {text.visible(name)}{which}", draw)
        for name, draw in drawings.items()
        if not absent.get(name)
    }


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("torchbal.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if isinstance(value, Markup) else text.visible(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(counted=text.count, percent=text.percent, shorten=text.shorten)
    return environment.get_template("page.html")
