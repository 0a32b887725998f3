"""The page's tables, as text. The first cell of a row is its name."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from torchbal.answers.answer import Answer
from torchbal.answers.comparison import Quantity
from torchbal.answers.results import Results
from torchbal.data import LoggedData
from torchbal.estimators import Estimate, ModelDiagnostics
from torchbal.report.inputs import diagnostics_of
from torchbal.report.measures import GAMMA, NOISE, effective_rows, imbalance
from torchbal.report.paper import cells, estimate_rows
from torchbal.report.text import Precision, fixed, percent
from torchbal.report.verdicts import Wording

_TITLES = {
    "value": "Estimate",
    "stderr": "Std. error",
    "low": "95% from",
    "high": "to",
    "band low": "Band from",
    "band high": "to",
}


@dataclass(frozen=True)
class TextTable:
    header: Sequence[str]
    rows: Sequence[Sequence[object]]

    @property
    def longest_word(self) -> int:
        """In the cells after the names. On a phone, a table scrolls sideways rather than break a long number."""
        return max((len(word) for row in self.rows for cell in row[1:] for word in str(cell).split()), default=0)


def answer_tables(answer: Answer, wording: Wording) -> dict[str, TextTable]:
    """The tables of one outcome, by the names that the templates use."""
    overall, number = answer.overall, wording.number
    values_and_differences = overall.policies + overall.differences
    tables = {
        "policies": _estimates(answer, overall.policies, "Policy", number),
        "differences": _estimates(answer, overall.differences, "Policy minus the first", number),
        "ratios": TextTable(
            ["Risk ratio", "Estimate", "95% interval"],
            [
                (ratio.label, fixed(ratio.estimate.value), " to ".join(map(_ratio, ratio.estimate.interval())))
                for ratio in overall.ratios
            ],
        ),
        **_groups(answer, number),
        **{f"curve {title}": _curves(answer, title) for title in answer.curves},
        "methods": _methods(overall.contrasts, number),
        "support": _support(overall.policies),
        "sensitivity": _sensitivity(values_and_differences, number),
    }
    if not wording.constant:
        strengths = [
            (name, percent(treatment), percent(outcome), number(bias) if bias < math.inf else "any")
            for name, treatment, outcome, bias in answer.main.robustness.benchmarks.itertuples()
        ]
        header = ["One as strong as", "Share of treatment", "Share of outcome", "Largest bias"]
        tables["strengths"] = TextTable(header, strengths)
    if answer.has_second_reading:
        rows = [(each.label, *_figures(each.second_reading, number)) for each in values_and_differences]
        tables["readings"] = TextTable(["If assigned from the proxies", "Estimate", "95% interval"], rows)
    if answer.reliabilities is not None and len(fitted := answer.reliabilities.dropna()):
        tables["reliabilities"] = _of_frame(fitted.reset_index())
    return tables


def model_tables(model: ModelDiagnostics, data: LoggedData) -> dict[str, TextTable]:
    """The tables of the log and the latent model, which all outcomes share."""
    columns = data.describe()[["role", "trait", "type", "missing"]]
    return {
        "revealed": TextTable(
            ["Trait", "Revealed"], [(trait, percent(share)) for trait, share in model.revealed.items()]
        ),
        "loadings": _loadings(model.loadings),
        "models": TextTable(
            ["Model", "Held-out log-likelihood per row", "Chosen"],
            [(name, fixed(score, 3), "✓" if chosen else "") for name, score, chosen in model.comparison.to_numpy()],
        ),
        "dependence": TextTable(
            ["Proxies", "Correlation given the traits"],
            [(f"{first} and {second}", fixed(value)) for first, second, value in model.dependence.to_numpy()[:5]],
        ),
        "treatments": _treatments(data),
        "columns": TextTable(
            ["Column", "Role", "Trait", "Type", "Missing"],
            [(name, role, trait, kind, f"{missing:,}") for name, role, trait, kind, missing in columns.itertuples()],
        ),
    }


def _of_frame(frame: pd.DataFrame) -> TextTable:
    header, *rows = cells(frame)
    return TextTable([_TITLES.get(name, name.capitalize()) for name in header], rows)


def _curves(answer: Answer, title: str) -> TextTable:
    points = {answer.labelled(name): curve.table() for name, curve in answer.curves[title].items()}
    frame = pd.concat(points, names=["curve"]).reset_index()
    frame["at"] = [
        f"{at:,g}{' (extrapolates)' * beyond}" for at, beyond in zip(frame["at"], frame["extrapolates"], strict=True)
    ]
    return _of_frame(frame.drop(columns="extrapolates"))


def summary(results: Results) -> TextTable:
    """The differences of every outcome, or the values of a single policy."""
    contrasts = [(answer.title, contrast) for answer in results.answers for contrast in answer.overall.contrasts]
    table = estimate_rows((outcome, contrast.labelled) for outcome, contrast in contrasts)
    rows = cells(table.assign(p_value=[results.p_value(contrast) for _, contrast in contrasts]))[1:]
    header = ["Outcome", "Comparison", "Estimate", "95% interval", results.p_title, "Unadjusted"]
    return TextTable(header, [(*row[:3], f"{row[4]} to {row[5]}", *row[6:]) for row in rows])


def _estimates(answer: Answer, quantities: Sequence[Quantity], title: str, number: Precision) -> TextTable:
    skipped, policies = int(not answer.has_second_reading), answer.overall.policies
    # The differences are one fewer than the policies, and take the names of the later ones.
    rows = [
        (policy.label, *_figures(each.estimate, number), *map(number, each.naive_baselines["value"].iloc[skipped:]))
        for policy, each in zip(policies[len(policies) - len(quantities) :], quantities, strict=True)
    ]
    return TextTable([title, "Estimate", "95% interval", *["Proxies as confounders", "Unadjusted"][skipped:]], rows)


def _ratio(value: float) -> str:
    return fixed(value) if value < 1e4 else "over 10,000"


def _figures(estimate: Estimate, number: Precision) -> tuple[str, str]:
    return number(estimate.value), number.span(*estimate.interval())


def _groups(answer: Answer, number: Precision) -> dict[str, TextTable]:
    """The contrasts in each group, and those of each later group minus the first group's."""

    def named(groups: object, contrast: Quantity) -> str:
        return f"{groups}: {contrast.label}" if len(answer.overall.contrasts) > 1 else str(groups)

    within = [
        (named(each.estimate.among, each), *_figures(each.estimate, number), number(each.estimate.unadjusted))
        for group in answer.groups.values()
        for each in group.contrasts
    ]
    between = [(named(groups, each), *_figures(gap.estimate, number)) for groups, each, gap in answer.between_groups()]
    return {
        "groups": TextTable(["Group", "Estimate", "95% interval", "Unadjusted"], within),
        "gaps": TextTable(["Between groups", "Difference", "95% interval"], between),
    }


def _methods(contrasts: Sequence[Quantity], number: Precision) -> TextTable:
    rows = [
        (method + f": {contrast.label}" * (len(contrasts) > 1), number(value), number(stderr))
        for contrast in contrasts
        for method, value, stderr in contrast.other_baselines.itertuples()
    ]
    return TextTable([contrasts[0].label if len(contrasts) == 1 else "Method", "Estimate", "Standard error"], rows)


def _support(policies: Sequence[Quantity]) -> TextTable:
    rows = []
    for policy in policies:
        diagnostics = diagnostics_of(policy.estimate)
        arms = diagnostics.arms
        logged = arms["rows"].sum()
        rows.append(
            (
                policy.label,
                f"{logged:,}",
                fixed(effective_rows(diagnostics), 0),
                percent((arms["negative_weights"] * arms["rows"]).sum() / logged),
                percent((arms["no_overlap"] * arms["share"]).sum()),
                fixed(max(imbalance(diagnostics)["after"], default=0.0)),
            )
        )
    return TextTable(
        ["Policy", "Rows in its arms", "Effective rows", "Negative weights", "No overlap", "Imbalance left"], rows
    )


def _sensitivity(items: Sequence[Quantity], number: Precision) -> TextTable:
    titles = {NOISE: "Across proxy noise", GAMMA: "Across smoothing"}
    rows = [
        (
            item.label,
            number.span(*item.estimate.interval()),
            *(number.span(values.min(), values.max()) for values in item.sensitivity.values()),
        )
        for item in items
    ]
    return TextTable(["Estimate", "95% interval", *(titles[setting] for setting in items[0].sensitivity)], rows)


def _loadings(loadings: pd.DataFrame) -> TextTable:
    strongest = [row.argmax() for row in loadings.abs().to_numpy()]
    rows = [
        (proxy, loadings.columns[trait], fixed(values[trait]))
        for proxy, values, trait in zip(loadings.index, loadings.to_numpy(), strongest, strict=True)
    ]
    return TextTable(["Proxy", "Closest trait", "Correlation"], rows)


def _treatments(data: LoggedData) -> TextTable:
    counts = data.treatment.bincount(minlength=len(data.treatments)).tolist()
    rows = [(label, f"{n:,}", percent(n / len(data))) for label, n in zip(data.treatments, counts, strict=True)]
    return TextTable(["Treatment", "Rows", "Share"], rows)
