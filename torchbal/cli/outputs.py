"""Results as JSON and as the files of --out and --save."""

import json
import math
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from torchbal._internal.environment import recorded
from torchbal.answers.answer import Answer
from torchbal.answers.comparison import Comparison, Quantity
from torchbal.answers.results import Results
from torchbal.cli.job import JobResults
from torchbal.data import ShardedLog
from torchbal.data.files.places import Place
from torchbal.data.files.staging import Staging
from torchbal.data.files.writing import check_outputs, lies_in, write_atomically, write_csv
from torchbal.data.schema import jsonable
from torchbal.errors import DataError
from torchbal.estimators import Estimate, Robustness
from torchbal.estimators.questions.review import BRIDGE
from torchbal.findings import Finding, sentences

_TABLES = [f"{name}.{ending}" for name in ("estimates", "balance") for ending in ("csv", "md", "tex")]
_FILES = ("report.html", "settings.yaml", "weights.csv", "results.json", "methods.txt", "effects.csv", *_TABLES)


def results_json(results: Results) -> str:
    """The document that --json prints."""
    data, (first, *others) = results.evaluator.data, results.answers
    document = {
        "rows": results.evaluator.rows,
        **_answer(first, results),
        "among": first.estimates[0].among,
        "repairs": results.repairs,
        "warnings": results.sentences("warning"),
        "findings": findings_json(results.findings[first]),
        "dropped": data.dropped,
        "columns": jsonable(data.describe().reset_index().to_dict("records")),
        "described_rows": len(data),
        "latent": results.latent,
    }
    if others:
        document["outcomes"] = [
            {
                "outcome": jsonable(answer.outcome),
                "placebo": answer.placebo,
                **_answer(answer, results),
                "findings": findings_json(results.findings[answer]),
            }
            for answer in others
        ]
    return json.dumps(document, indent=2, allow_nan=False)


def findings_json(findings: list[Finding]) -> list[dict[str, Any]]:
    return [
        vars(each) | {"subject": jsonable(each.subject), "figures": {k: _finite(v) for k, v in each.figures.items()}}
        for each in findings
    ]


def check_places(out: Path | None, save: Path | None, log: Path | Place | None) -> None:
    """Refuse, before any fit, outputs that cannot be written or that would replace the log or each other."""
    if out and log and lies_in(log, out / "weights"):
        raise DataError(f"The log is in {out / 'weights'}, where its weights could go. Choose another --out.")
    files = [out / name for name in _FILES if out]
    check_outputs(files, [log])
    # A saved model is no Parquet file, so it may lie among the shards.
    check_outputs([save], files if log and log.is_dir() else [*files, log])


def staged_weights(staging: Staging, out: Path) -> Path:
    """Where the shards of a streamed log's weights wait for the other outputs."""
    return staging.folder(out / "weights", "weights-*.parquet")


def write_outputs(results: JobResults, staging: Staging, out: Path | None, save: Path | None, rows: bool) -> None:
    """Write the files that replace all of an earlier run's. results.json arrives last, and so vouches for the rest."""
    if out is not None:
        _write_reports(results, staging, out)
        settings = yaml.safe_dump(recorded(results.settings), sort_keys=False, allow_unicode=True)
        write_atomically(staging.file(out / "settings.yaml"), settings)
        # Both forms of the weights are staged, so that an earlier run's go in whichever form they have.
        staged_weights(staging, out)
        weights = staging.file(out / "weights.csv")
        if not isinstance(results.log, ShardedLog):
            columns = {estimate.name: estimate.weights.to_numpy() for estimate in results.answers[0].estimates}
            write_rows(weights, pd.DataFrame(columns, index=results.evaluator.data.frame.index))
    if save is not None:
        results.evaluator.save(staging.file(save), rows=rows)
    if out is not None:
        write_atomically(staging.file(out / "results.json"), results_json(results) + "\n")


def write_rows(path: Path, table: pd.DataFrame) -> None:
    """Write a CSV file with a line for each row of the log. An index without a name becomes the column `row`."""
    write_csv(path, table.rename_axis("row") if table.index.names == [None] else table, index=True)


def _answer(answer: Answer, results: Results) -> dict[str, Any]:
    document = {"understood": jsonable(answer.understood), **comparison_json(answer.overall, results, with_checks=True)}
    if answer.groups:
        document["groups"] = [
            {"group": label, **comparison_json(group, results)} for label, group in answer.groups.items()
        ]
        document["group_differences"] = [
            {"group": label, "minus": answer.first_group, **comparison_json(gaps, results)}
            for label, gaps in answer.gaps.items()
        ]
    if answer.curves:
        document["curves"] = [
            {"title": title, "name": name, "points": _records(curve.table())}
            for title, curves in answer.curves.items()
            for name, curve in curves.items()
        ]
    if answer.slope is not None:
        document["slope"] = _figures(answer.slope) | {"p_value": _finite(answer.slope.p_value)}
    if answer.heterogeneity is not None:
        document["heterogeneity_p_value"] = _finite(answer.heterogeneity)
    if answer.reliabilities is not None:
        document |= {"reliabilities": _records(answer.reliabilities), "reliabilities_of": answer.main.estimate.name}
    return document


def comparison_json(comparison: Comparison, results: Results, with_checks: bool = False) -> dict[str, Any]:
    """The lists of estimates. `with_checks` adds their baselines, and the robustness of the contrasts."""
    entries = {quantity: _entry(quantity, results) for quantity in comparison}
    if with_checks:
        for quantity in comparison:
            entries[quantity] |= _baselines(quantity)
        for quantity in comparison.contrasts:
            entries[quantity]["robustness"] = _robustness(quantity.robustness)
    lists = {"policies": comparison.policies, "differences": comparison.differences}
    if comparison.ratios:
        lists["ratios"] = comparison.ratios
    return {key: [entries[quantity] for quantity in quantities] for key, quantities in lists.items()}


def _entry(quantity: Quantity, results: Results) -> dict[str, Any]:
    estimate = quantity.estimate
    entry = {
        "name": estimate.name,
        **_figures(estimate),
        "sampling_stderr": _finite(estimate.sampling_stderr),
        "unadjusted": _finite(estimate.unadjusted),
        "if_assigned_from_proxies": _figures(quantity.second_reading),
    }
    if not quantity.is_policy_value:
        entry["p_value"] = _finite(estimate.p_value)
    if quantity in results.corrected:
        entry["p_corrected"] = _finite(results.corrected[quantity])
    return entry


def _baselines(quantity: Quantity) -> dict[str, Any]:
    rows = quantity.baselines.itertuples()
    methods = {name: {"value": _finite(value), "stderr": _finite(stderr)} for name, value, stderr in rows}
    return {"bridge": methods.get(BRIDGE), "baselines": methods}


def _robustness(robustness: Robustness) -> dict[str, Any]:
    tables = {"measured": _records(robustness.measured), "benchmarks": _records(robustness.benchmarks)}
    return {"value": _finite(robustness.value), "interval": _finite(robustness.interval), **tables}


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    rows = table.reset_index().to_dict("records")
    return [{key: _finite(cell) if isinstance(cell, float) else cell for key, cell in row.items()} for row in rows]


def _figures(estimate: Estimate) -> dict[str, Any]:
    interval = list(map(_finite, estimate.interval()))
    return {"value": _finite(estimate.value), "stderr": _finite(estimate.stderr), "interval": interval}


def _finite(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None


def _write_reports(results: Results, staging: Staging, out: Path) -> None:
    # The plots' library is slow to import, and only --out needs it.
    from torchbal.report import balance_table, format_table
    from torchbal.report.methods import paragraph_of
    from torchbal.report.page import write_page
    from torchbal.report.paper import estimates_table

    # Staged and left unwritten, so that no earlier run's pass for this one's.
    for earlier in list(out.glob("report-outcome-*.html")):
        staging.file(earlier)

    first = results.answers[0]
    write_page(staging.file(out / "report.html"), results, sentences(results.brief_findings))
    balance = balance_table(policy.labelled for policy in first.overall.policies)
    for name, table in (("estimates", estimates_table(results)), ("balance", balance)):
        write_csv(staging.file(out / f"{name}.csv"), table)
        write_atomically(staging.file(out / f"{name}.md"), format_table(table, "markdown"))
        write_atomically(staging.file(out / f"{name}.tex"), format_table(table, "latex"))
    write_atomically(staging.file(out / "methods.txt"), paragraph_of(results) + "\n")
    path = staging.file(out / "effects.csv")
    if first.effects is not None:
        write_rows(path, first.effects)
