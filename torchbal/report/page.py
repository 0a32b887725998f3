"""The report: one HTML page that needs no script, no network and no other file."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

from torchbal import __version__
from torchbal.data.files.writing import check_writable, write_atomically
from torchbal.estimators import PolicyEvaluator
from torchbal.report import text
from torchbal.report.estimate_plots import draw_estimates, draw_sensitivity
from torchbal.report.findings import Findings
from torchbal.report.group_plots import draw_groups
from torchbal.report.inputs import Estimates
from torchbal.report.model_plots import draw_loadings, draw_overlap, plot_history
from torchbal.report.robustness_plot import draw_robustness
from torchbal.report.svg import inline_svg
from torchbal.report.tables import tables
from torchbal.report.weight_plots import plot_balance, plot_weights

_MOST_PLOTTED = 50


def write_report(
    path: str | os.PathLike[str],
    evaluator: PolicyEvaluator,
    estimates: Estimates,
    *,
    groups: Mapping[Any, Estimates] | None = None,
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

    Example:
        >>> from torchbal.scenarios import PaperScenario
        >>> data = PaperScenario("linear").sample(500, seed=0).data
        >>> evaluator = PolicyEvaluator().fit(data)
        >>> write_report("report.html", evaluator, evaluator.evaluate_all({"none": 0, "all": 1}))
        >>> os.path.exists("report.html")
        True
    """
    findings = Findings(evaluator, estimates, groups)
    check_writable(path)
    page = _template().render(
        findings=findings,
        evaluator=evaluator,
        tables=tables(findings),
        figures=_figures(findings),
        most_plotted=_MOST_PLOTTED,
        version=__version__,
    )
    write_atomically(path, page)


def _figures(findings: Findings) -> dict[str, Markup]:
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
    absent = {
        "differences": not later,
        "balance": all(each.balance.empty for each in findings.diagnostics),
        "loadings": model.loadings.empty,
        "training": posterior is None or posterior.history.empty,
        "groups": not leading,
        "robustness": findings.constant,
    }
    return {name: inline_svg(f"Plot of the {name}", draw) for name, draw in drawings.items() if not absent.get(name)}


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("torchbal.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if isinstance(value, Markup) else text.visible(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(counted=text.count, percent=text.percent, shorten=text.shorten)
    return environment.get_template("page.html")
