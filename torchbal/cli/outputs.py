"""Results as JSON and as the files of --out and --save."""

import json
import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from torchbal.cli.answers import Answer, Comparison
from torchbal.cli.job import Results
from torchbal.data import ShardedLog
from torchbal.data.files.places import Place
from torchbal.data.files.staging import Staging
from torchbal.data.files.writing import check_outputs, lies_in, write_atomically, write_csv
from torchbal.data.schema import jsonable
from torchbal.errors import DataError
from torchbal.estimators import Estimate
from torchbal.estimators.questions.review import BRIDGE
from torchbal.findings import Finding, sentences

LEVEL = 0.95
_TABLES = [f"{name}.{ending}" for name in ("estimates", "balance") for ending in ("csv", "md", "tex")]
_FILES = ("report.html", "settings.yaml", "weights.csv", "results.json", "methods.txt", "effects.csv", *_TABLES)


def results_json(results: Results) -> str:
    """The document that --json prints."""
    data, (first, *others) = results.evaluator.data, results.answers
    document = {
        "rows": results.evaluator.rows,
        **_answer(first, results),
        "among": first.overall.estimates[0].among,
        "repairs": results.repairs,
        "warnings": results.said("warning"),
        "findings": findings_json(results.findings[0]),
        "dropped": data.dropped,
        "columns": jsonable(data.describe().reset_index().to_dict("records")),
        "described_rows": len(data),
        "latent": results.latent,
    }
    if others:
        document["outcomes"] = [
            {
                "outcome": jsonable(each.evaluator.schema.outcome),
                "placebo": each.placebo,
                **_answer(each, results),
                "findings": findings_json(own),
            }
            for each, own in zip(others, results.findings[1:], strict=True)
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


def write_outputs(results: Results, staging: Staging, out: Path | None, save: Path | None, rows: bool) -> None:
    """Write the files that replace all of an earlier run's. results.json arrives last, and so vouches for the rest."""
    if out is not None:
        _write_reports(results, staging, out)
        settings = yaml.safe_dump(results.settings, sort_keys=False, allow_unicode=True)
        write_atomically(staging.file(out / "settings.yaml"), settings)
        # Both forms of the weights are staged, so that an earlier run's go in whichever form they have.
        staged_weights(staging, out)
        weights = staging.file(out / "weights.csv")
        if not isinstance(results.log, ShardedLog):
            _write_weights(weights, results)
    if save is not None:
        results.evaluator.save(staging.file(save), rows=rows)
    if out is not None:
        write_atomically(staging.file(out / "results.json"), results_json(results) + "\n")


def _answer(answer: Answer, results: Results) -> dict[str, Any]:
    _comparison = partial(_compared, results.corrected)
    document = _comparison(answer, answer.overall)
    if answer.groups:
        first = next(iter(answer.groups))
        document["groups"] = [{"group": label, **_comparison(answer, own)} for label, own in answer.groups.items()]
        document["group_differences"] = [
            {"group": label, "minus": first, **_comparison(answer, own)} for label, own in answer.gaps.items()
        ]
    further = answer.further
    if further.curves:
        document["curves"] = [
            {"title": title, "name": name, "points": _records(curve.table(LEVEL))}
            for title, own in further.curves.items()
            for name, curve in own.items()
        ]
    if further.slope is not None:
        document["slope"] = _figures(further.slope) | {"p_value": _finite(further.slope.p_value)}
    if further.heterogeneity is not None:
        document["heterogeneity_p_value"] = _finite(further.heterogeneity)
    if answer.reliabilities is not None:
        document["reliabilities"] = _records(answer.reliabilities)
    return document


def _compared(corrected: dict[Estimate, float], answer: Answer, comparison: Comparison) -> dict[str, Any]:
    lists = {"policies": comparison.estimates, "differences": comparison.differences}
    lists |= {"ratios": list(comparison.ratios)} if comparison.ratios else {}
    return {key: [_entry(answer, each, corrected.get(each)) for each in estimates] for key, estimates in lists.items()}


def _entry(answer: Answer, estimate: Estimate, corrected: float | None) -> dict[str, Any]:
    entry = {
        "name": estimate.name,
        **_figures(estimate),
        "sampling_stderr": _finite(estimate.sampling_stderr),
        "unadjusted": _finite(estimate.unadjusted),
        "if_assigned_from_proxies": _figures(answer.second_readings[estimate]),
    }
    if estimate.diagnostics is None:
        entry["p_value"] = _finite(estimate.p_value)
    if corrected is not None:
        entry["p_corrected"] = _finite(corrected)
    if (table := answer.baselines.get(estimate)) is not None:
        methods = {
            name: {"value": _finite(value), "stderr": _finite(error)} for name, value, error in table.itertuples()
        }
        entry |= {"bridge": methods.get(BRIDGE), "baselines": methods}
    if (found := answer.robustness.get(estimate)) is not None:
        tables = {"measured": _records(found.measured), "benchmarks": _records(found.benchmarks)}
        entry["robustness"] = {"value": _finite(found.value), "interval": _finite(found.interval), **tables}
    return entry


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    rows = table.reset_index().to_dict("records")
    return [{key: _finite(cell) if isinstance(cell, float) else cell for key, cell in row.items()} for row in rows]


def _figures(estimate: Estimate) -> dict[str, Any]:
    interval = list(map(_finite, estimate.interval(LEVEL)))
    return {"value": _finite(estimate.value), "stderr": _finite(estimate.stderr), "interval": interval}


def _finite(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None


def _write_weights(path: Path, results: Results) -> None:
    index, estimates = results.evaluator.data.frame.index, results.answers[0].overall.estimates
    weights = pd.DataFrame({estimate.name: estimate.weights.to_numpy() for estimate in estimates}, index=index)
    write_csv(path, weights.rename_axis("row") if index.names == [None] else weights, index=True)


def _write_reports(results: Results, staging: Staging, out: Path) -> None:
    # The plots' library is slow to import, and only --out needs it.
    from torchbal.report import balance_table, format_table, methods_paragraph, results_table
    from torchbal.report.findings import Findings
    from torchbal.report.page import write_page

    # Staged and left unwritten, so that no earlier run's pass for this one's.
    for earlier in list(out.glob("report-outcome-*.html")):
        staging.file(earlier)

    def labelled(comparison: Comparison) -> list[Estimate]:
        return [replace(each, name=results.labelled(each.name)) for each in comparison.estimates]

    outcomes = []
    for each in results.answers:
        groups = {label: labelled(own) for label, own in each.groups.items()} or None
        curves = {
            title: {results.labelled(name): curve for name, curve in own.items()}
            for title, own in each.further.curves.items()
        }
        outcomes.append(Findings(each.evaluator, labelled(each.overall), groups, curves, each.notes, each.placebo))
    write_page(
        staging.file(out / "report.html"),
        outcomes,
        results.correction,
        sentences(results.once()),
        [results.corrected.get(each) for own in results.answers for each in own.overall.differences],
    )
    shown = {
        f"{each.evaluator.schema.outcome}{' (placebo)' * each.placebo}": [*each, *filter(None, [each.further.slope])]
        for each in results.answers
    }
    estimates = results_table(shown)
    estimates["estimate"] = estimates["estimate"].map(results.labelled)
    if results.correction:
        estimates.insert(
            7, "p_corrected", [results.corrected.get(each, math.nan) for own in shown.values() for each in own]
        )
    for name, table in (("estimates", estimates), ("balance", balance_table(outcomes[0].estimates))):
        write_csv(staging.file(out / f"{name}.csv"), table)
        write_atomically(staging.file(out / f"{name}.md"), format_table(table, "markdown"))
        write_atomically(staging.file(out / f"{name}.tex"), format_table(table, "latex"))
    write_atomically(staging.file(out / "methods.txt"), methods_paragraph(results.evaluator) + "\n")
    path = staging.file(out / "effects.csv")
    if (effects := results.answers[0].further.effects) is not None:
        write_csv(path, effects.rename_axis("row") if effects.index.names == [None] else effects, index=True)
