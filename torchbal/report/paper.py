"""Tables of results and of balance, in the forms that a paper takes."""

import math
import re
from collections.abc import Iterable, Mapping

import pandas as pd

from torchbal.answers.results import Results
from torchbal.errors import DataError
from torchbal.estimators import Estimate
from torchbal.estimators.results.comparisons import corrected, p_text
from torchbal.findings import rounded
from torchbal.report.inputs import Estimates, diagnostics_of, listed
from torchbal.report.latex import latex_text
from torchbal.report.text import Precision, visible

_P_VALUES, _BANDS = ("p_value", "p_corrected"), ("band_low", "band_high")
_OUTCOME_UNITS = ("value", "stderr", "low", "high", "unadjusted", *_BANDS)


def results_table(estimates: Estimates | Mapping[str, Estimates], *, correction: str | None = None) -> pd.DataFrame:
    """A row per `estimate`, with its `value`, `stderr`, 95% interval `low` to `high`, `p_value` and `unadjusted`.

    Args:
        estimates: Some estimates, or a mapping from outcomes' names to theirs. A policy's own value gets no p-value.
        correction: "holm" or "fdr" adds `p_corrected`, over all the table's p-values.
    """
    named = estimates if isinstance(estimates, Mapping) else {None: estimates}
    table = estimate_rows((outcome, estimate) for outcome, group in named.items() for estimate in listed(group))
    if correction is not None:
        table.insert(7, "p_corrected", corrected(table["p_value"].tolist(), correction))
    return table if isinstance(estimates, Mapping) else table.drop(columns="outcome")


def estimates_table(results: Results) -> pd.DataFrame:
    """As `results_table`, for every quantity of every outcome."""
    rows = [(answer.title, quantity) for answer in results.answers for quantity in answer.quantities]
    table = estimate_rows((outcome, quantity.labelled) for outcome, quantity in rows)
    if results.correction:
        table.insert(7, "p_corrected", [results.corrected.get(quantity, math.nan) for _, quantity in rows])
    return table


def estimate_rows(estimates: Iterable[tuple[str | None, Estimate]]) -> pd.DataFrame:
    """A row for each estimate, which comes after the name of its outcome."""
    rows = []
    for outcome, each in estimates:
        p_value = each.p_value if each.diagnostics is None else math.nan
        rows.append((outcome, each.title, each.value, each.stderr, *each.interval(), p_value, each.unadjusted))
    return pd.DataFrame(
        rows, columns=["outcome", "estimate", "value", "stderr", "low", "high", "p_value", "unadjusted"]
    )


def balance_table(estimates: Estimates) -> pd.DataFrame:
    """By policy, treatment and variable: the gap in means, in standard deviations, `before` and `after` weighting.

    Args:
        estimates: The policies' estimates.
    """
    policies = listed(estimates)
    tables = [diagnostics_of(each).balance[["before", "after"]] for each in policies]
    return pd.concat(tables, keys=[each.title for each in policies], names=["policy"]).reset_index()


def cells(table: pd.DataFrame) -> list[list[str]]:
    """The header and the rows as text. A row with a `stderr` is rounded to two digits of that."""
    result = [
        [visible(name).replace("_", " ") if name in _P_VALUES + _BANDS else visible(name) for name in table.columns]
    ]
    for values in table.itertuples(index=False):
        row = dict(zip(table.columns, values, strict=True))
        number = Precision.of([row["value"]], [row["stderr"]]) if {"value", "stderr"} <= set(row) else None
        result.append([_cell(name, value, number) for name, value in zip(table.columns, values, strict=True)])
    return result


def _cell(name: object, value: object, number: Precision | None) -> str:
    if not isinstance(value, float):
        return visible(value)
    if name in _P_VALUES:
        return p_text(value)
    if number is not None and name in _OUTCOME_UNITS:
        return number(value)
    return (f"{value:z.3f}" if name in ("before", "after") else rounded(value, 3)).replace("-", "−")


def format_table(table: pd.DataFrame, form: str) -> str:
    """A table as text, in which names are never read as markup. LaTeX needs the package booktabs.

    Args:
        table: As `results_table` and `balance_table` return it.
        form: "markdown" or "latex".
    """
    if form not in ("markdown", "latex"):
        raise DataError(f"The form must be 'markdown' or 'latex', not {form!r}.")
    rows, numeric = cells(table), [kind.kind == "f" for kind in table.dtypes]
    if form == "markdown":
        header, *lines = (f"| {' | '.join(map(_markdown, row))} |" for row in rows)
        return "\n".join([header, "|" + "".join("---:|" if right else "---|" for right in numeric), *lines, ""])
    header, *lines = (" & ".join(map(latex_text, row)) + r" \\" for row in rows)
    start = r"\begin{tabular}{" + "".join("r" if right else "l" for right in numeric) + "}"
    return "\n".join([start, r"\toprule", header, r"\midrule", *lines, r"\bottomrule", r"\end{tabular}", ""])


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~$#!@]|:(?=//)", r"\\\g<0>", text)
