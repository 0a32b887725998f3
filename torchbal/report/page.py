"""The report: one HTML page that needs no script, no network and no other file."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

from torchbal import __version__
from torchbal.answers.answer import Answer
from torchbal.answers.results import Results
from torchbal.data.files.writing import check_writable, write_atomically
from torchbal.errors import DataError
from torchbal.estimators import ModelDiagnostics, PolicyEvaluator
from torchbal.estimators.results.curve import Curve
from torchbal.findings import Finding, folded, gravest_first, sentences
from torchbal.report import text
from torchbal.report.curve_plots import plot_curves
from torchbal.report.estimate_plots import draw_estimates, draw_sensitivity
from torchbal.report.group_plots import plot_groups
from torchbal.report.inputs import Estimates, check_evaluator, diagnostics_of, listed
from torchbal.report.methods import paragraph_of
from torchbal.report.model_plots import draw_loadings, draw_overlap, draw_proxy_curves, plot_history
from torchbal.report.robustness_plot import draw_robustness
from torchbal.report.svg import inline_svg
from torchbal.report.tables import answer_tables, model_tables, summary
from torchbal.report.verdicts import Wording
from torchbal.report.weight_plots import plot_balance, plot_weights

_MOST_PLOTTED = 50
_Drawings = dict[str, Callable[[], Figure]]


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
    others = [_checked_answer(*outcome) for outcome in (outcomes or {}).items()]
    answers = [_checked_answer(evaluator, estimates, groups, curves), *others]
    warnings = dict.fromkeys(warning for answer in answers for warning in _warnings(answer))
    # The page shows no p-values for groups, so they do not count in the correction.
    write_page(path, Results(answers, correction, correct_groups=False), list(warnings))


def _checked_answer(
    evaluator: PolicyEvaluator,
    estimates: Estimates,
    groups: Mapping[Any, Estimates] | None = None,
    curves: Mapping[str, Curve | Mapping[str, Curve]] | None = None,
) -> Answer:
    check_evaluator(evaluator)
    policies = listed(estimates)
    for estimate in policies:
        diagnostics_of(estimate)
    by_group = {label: listed(group) for label, group in groups.items()} if isinstance(groups, Mapping) else {}
    if groups is not None and {len(group) for group in by_group.values()} != {len(policies)}:
        raise DataError("Give the groups the same policies as the page, as evaluator.evaluate_all_by returns them.")
    named = {title: {title: curve} if isinstance(curve, Curve) else curve for title, curve in (curves or {}).items()}
    return Answer(evaluator, policies, by_group, named)


def _warnings(answer: Answer) -> list[str]:
    """Those of the policies and their differences, with one of every kind ahead of the others."""
    in_groups = [policy for group in answer.groups.values() for policy in group.policies]
    quantities = [*answer.overall.policies, *in_groups, *answer.overall.differences]
    findings = folded(finding for quantity in quantities for finding in quantity.estimate.findings)
    first_of_kind: dict[str, Finding] = {}
    for finding in findings:
        # Without a code, the kind is the sentence less its names and numbers.
        kind = re.sub(r"'[^']*'|[0-9]", "", finding.message) if finding.code == "other" else finding.code
        first_of_kind.setdefault(kind, finding)
    return sentences(gravest_first([*first_of_kind.values(), *findings]))


def write_page(path: str | os.PathLike[str], results: Results, warnings: Sequence[str]) -> None:
    """Render the results, with the `warnings` below their summary."""
    check_writable(path)
    evaluator, outcomes = results.evaluator, []
    for position, answer in enumerate(results.answers, 1):
        wording = Wording(answer)
        figures = _drawn(_answer_drawings(answer, wording), f" for outcome {position}" * (position > 1))
        outcomes.append((answer, wording, answer_tables(answer, wording), figures))
    model = evaluator.diagnostics
    page = _template().render(
        evaluator=evaluator,
        outcomes=outcomes,
        model=model,
        tables=model_tables(model, evaluator.data),
        figures=_drawn(_model_drawings(evaluator, model)),
        understood=results.understood,
        summary=summary(results),
        warnings=warnings,
        paragraph=paragraph_of(results),
        most_plotted=_MOST_PLOTTED,
        version=__version__,
    )
    write_atomically(path, page)


def _answer_drawings(answer: Answer, wording: Wording) -> _Drawings:
    policies, differences = answer.overall.policies, answer.overall.differences
    estimates, names = [policy.labelled for policy in policies], [policy.label for policy in policies]
    panels = names + [f"Difference: {name}" for name in names[1:]]
    drawings: _Drawings = {
        "policies": partial(draw_estimates, policies[:_MOST_PLOTTED]),
        "weights": partial(plot_weights, estimates),
        "sensitivity": partial(draw_sensitivity, policies + differences, panels),
    }
    if differences:
        drawings["differences"] = partial(draw_estimates, differences[: _MOST_PLOTTED - 1], names[1:_MOST_PLOTTED])
    if not all(diagnostics_of(estimate).balance.empty for estimate in estimates):
        drawings["balance"] = partial(plot_balance, estimates)
    if answer.groups:
        position = answer.overall.contrasts.index(answer.main)
        in_groups = {label: group.contrasts[position].labelled for label, group in answer.groups.items()}
        drawings["groups"] = partial(plot_groups, in_groups, answer.main.estimate)
    if not wording.constant:
        drawings["robustness"] = partial(draw_robustness, answer.main.robustness)
    for title, curves in answer.curves.items():
        drawings[f"curve {title}"] = partial(plot_curves, {answer.labelled(name): curves[name] for name in curves})
    return drawings


def _model_drawings(evaluator: PolicyEvaluator, model: ModelDiagnostics) -> _Drawings:
    drawings: _Drawings = {"overlap": partial(draw_overlap, model.propensities)}
    if not model.loadings.empty:
        drawings["loadings"] = partial(draw_loadings, model.loadings)
    if not model.proxy_curves.empty:
        drawings["proxies' curves"] = partial(draw_proxy_curves, model.proxy_curves)
    if evaluator.posterior is not None and not evaluator.posterior.history.empty:
        drawings["training"] = partial(plot_history, evaluator.posterior)
    return drawings


def _drawn(drawings: _Drawings, suffix: str = "") -> dict[str, Markup]:
    return {name: inline_svg(f"Plot of the {text.visible(name)}{suffix}", draw) for name, draw in drawings.items()}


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
