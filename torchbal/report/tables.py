"""The page's tables, as text. The first cell of a row is its name."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from torchbal.estimators import Estimate
from torchbal.estimators.results.comparisons import corrected
from torchbal.estimators.results.curve import Curve
from torchbal.report.findings import Findings
from torchbal.report.measures import GAMMA, NOISE, Examined, effective_rows, imbalance
from torchbal.report.paper import cells, results_table
from torchbal.report.text import fixed, percent

_TITLES = {
    "value": "Estimate",
    "stderr": "Std. error",
    "low": "95% from",
    "high": "to",
    "band low": "Band from",
    "band high": "to",
}


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[object]]

    @property
    def longest_word(self) -> int:
        """In the cells after the names. On a phone, a table scrolls sideways rather than break a long number."""
        return max((len(word) for row in self.rows for cell in row[1:] for word in str(cell).split()), default=0)


def tables(findings: Findings) -> dict[str, Table]:
    """Every table, by the name that the template uses."""
    model = findings.model
    return {
        "policies": _estimates(findings, findings.policies, "Policy"),
        "differences": _estimates(findings, findings.differences, "Policy minus the first"),
        "ratios": Table(
            ["Risk ratio", "Estimate", "95% interval"],
            [(each.name, fixed(each.value), " to ".join(map(_ratio, each.interval()))) for each in findings.ratios],
        ),
        **_groups(findings),
        "reliabilities": Table([], [])
        if findings.reliabilities is None
        else of_frame(findings.reliabilities.dropna().reset_index()),
        **{f"curve {title}": _curves(own) for title, own in findings.curves.items()},
        "readings": _readings(findings),
        "methods": _methods(findings),
        "strengths": Table(
            ["One as strong as", "Share of treatment", "Share of outcome", "Largest bias"],
            [
                (name, percent(treatment), percent(outcome), findings.number(bias) if bias < math.inf else "any")
                for name, treatment, outcome, bias in findings.robustness.benchmarks.itertuples()
            ],
        ),
        "support": _support(findings),
        "sensitivity": _sensitivity(findings),
        "revealed": Table(["Trait", "Revealed"], [(trait, percent(share)) for trait, share in model.revealed.items()]),
        "loadings": _loadings(findings),
        "models": Table(
            ["Model", "Held-out log-likelihood per row", "Chosen"],
            [(name, fixed(score, 3), "✓" if chosen else "") for name, score, chosen in model.comparison.to_numpy()],
        ),
        "dependence": Table(
            ["Proxies", "Correlation given the traits"],
            [(f"{first} and {second}", fixed(value)) for first, second, value in model.dependence.to_numpy()[:5]],
        ),
        "treatments": _treatments(findings),
        "columns": Table(
            ["Column", "Role", "Trait", "Type", "Missing"],
            [
                (name, role, trait, kind, f"{missing:,}")
                for name, role, trait, kind, missing in findings.evaluator.data.describe()[
                    ["role", "trait", "type", "missing"]
                ].itertuples()
            ],
        ),
    }


def of_frame(frame: pd.DataFrame) -> Table:
    header, *rows = cells(frame)
    return Table([_TITLES.get(name, name.capitalize()) for name in header], rows)


def _curves(curves: Mapping[str, Curve]) -> Table:
    frame = pd.concat({name: each.table() for name, each in curves.items()}, names=["curve"]).reset_index()
    frame["at"] = [
        f"{at:,g}{' (extrapolates)' * own}" for at, own in zip(frame["at"], frame["extrapolates"], strict=True)
    ]
    return of_frame(frame.drop(columns="extrapolates"))


def summary(outcomes: Sequence[Findings], correction: str | None, p_values: Sequence[float | None]) -> Table:
    """The differences of every outcome, or the values of a single policy."""
    names = [f"{each.evaluator.schema.outcome}{' (placebo)' * each.placebo}" for each in outcomes]
    tables = [results_table({name: each.compared(each.estimates)}) for name, each in zip(names, outcomes, strict=True)]
    table = pd.concat(tables, ignore_index=True)
    own = pd.Series(p_values or corrected(table["p_value"].tolist(), correction), dtype=float)
    rows = cells(table.assign(p_value=own.fillna(table["p_value"])))[1:]
    header = [
        "Outcome",
        "Comparison",
        "Estimate",
        "95% interval",
        f"p ({correction})" if correction else "p",
        "Unadjusted",
    ]
    return Table(header, [(*row[:3], f"{row[4]} to {row[5]}", *row[6:]) for row in rows])


def _estimates(findings: Findings, items: Sequence[Examined], title: str) -> Table:
    number, skipped = findings.number, int(not findings.has_second_reading)
    # The differences are one fewer than the policies, and take the names of the later ones.
    names = [estimate.name for estimate in findings.estimates[len(findings.estimates) - len(items) :]]
    rows = [
        (
            name,
            number(item.estimate.value),
            number.span(*item.estimate.interval()),
            *map(number, item.baselines["value"].iloc[skipped:]),
        )
        for name, item in zip(names, items, strict=True)
    ]
    return Table([title, "Estimate", "95% interval", *["Proxies as confounders", "Unadjusted"][skipped:]], rows)


def _ratio(value: float) -> str:
    return fixed(value) if value < 1e4 else "over 10,000"


def _figures(findings: Findings, estimate: Estimate) -> tuple[str, str]:
    return findings.number(estimate.value), findings.number.span(*estimate.interval())


def _groups(findings: Findings) -> dict[str, Table]:
    """The differences between the policies in each group, and those of each later group minus the first group's."""
    compared = {label: findings.compared(own) for label, own in findings.groups.items()}
    groups, gaps, first = [], [], next(iter(compared), None)
    for label, own in compared.items():
        for each, reference in zip(own, compared[first], strict=True):
            which = f": {each.name}" * (len(own) > 1)
            groups.append((f"{each.among}{which}", *_figures(findings, each), findings.number(each.unadjusted)))
            if each is not reference:
                gaps.append((f"{label} minus {first}{which}", *_figures(findings, each - reference)))
    return {
        "groups": Table(["Group", "Estimate", "95% interval", "Unadjusted"], groups),
        "gaps": Table(["Between groups", "Difference", "95% interval"], gaps),
    }


def _readings(findings: Findings) -> Table:
    items = findings.policies + findings.differences if findings.has_second_reading else []
    rows = [(item.estimate.name, *_figures(findings, item.estimate.if_assigned_from_proxies)) for item in items]
    return Table(["If assigned from the proxies", "Estimate", "95% interval"], rows)


def _methods(findings: Findings) -> Table:
    items, number = findings.differences or findings.policies, findings.number
    rows = [
        (method + f": {item.estimate.name}" * (len(items) > 1), number(value), number(stderr))
        for item in items
        for method, value, stderr in item.methods.drop(item.baselines.index, errors="ignore").itertuples()
    ]
    return Table([items[0].estimate.name if len(items) == 1 else "Method", "Estimate", "Standard error"], rows)


def _support(findings: Findings) -> Table:
    rows = []
    for estimate, diagnostics in zip(findings.estimates, findings.diagnostics, strict=True):
        arms = diagnostics.arms
        logged = arms["rows"].sum()
        rows.append(
            (
                estimate.name,
                f"{logged:,}",
                fixed(effective_rows(diagnostics), 0),
                percent((arms["negative_weights"] * arms["rows"]).sum() / logged),
                percent((arms["no_overlap"] * arms["share"]).sum()),
                fixed(max(imbalance(diagnostics)["after"], default=0.0)),
            )
        )
    return Table(
        ["Policy", "Rows in its arms", "Effective rows", "Negative weights", "No overlap", "Imbalance left"], rows
    )


def _sensitivity(findings: Findings) -> Table:
    number, items = findings.number, findings.policies + findings.differences
    titles = {NOISE: "Across proxy noise", GAMMA: "Across smoothing"}
    rows = [
        (
            item.estimate.name,
            number.span(*item.estimate.interval()),
            *(number.span(values.min(), values.max()) for values in item.sensitivity.values()),
        )
        for item in items
    ]
    return Table(["Estimate", "95% interval", *(titles[setting] for setting in items[0].sensitivity)], rows)


def _loadings(findings: Findings) -> Table:
    loadings = findings.model.loadings
    strongest = [row.argmax() for row in loadings.abs().to_numpy()]
    rows = [
        (proxy, loadings.columns[trait], fixed(values[trait]))
        for proxy, values, trait in zip(loadings.index, loadings.to_numpy(), strongest, strict=True)
    ]
    return Table(["Proxy", "Closest trait", "Correlation"], rows)


def _treatments(findings: Findings) -> Table:
    data = findings.evaluator.data
    counts = data.treatment.bincount(minlength=len(data.treatments)).tolist()
    rows = [(label, f"{n:,}", percent(n / len(data))) for label, n in zip(data.treatments, counts, strict=True)]
    return Table(["Treatment", "Rows", "Share"], rows)
