"""Results as JSON and as the files of --out and --save."""

import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from torchbal.cli.job import Results
from torchbal.data import ShardedLog
from torchbal.data.files.writing import check_outputs, write_atomically, write_csv
from torchbal.data.schema import jsonable
from torchbal.errors import DataError
from torchbal.estimators import Estimate

LEVEL = 0.95


def results_json(results: Results) -> str:
    """The document that --json prints."""
    data = results.evaluator.data
    document = {
        "rows": results.evaluator.rows,
        "policies": list(map(_entry, results.estimates)),
        "differences": list(map(_entry, results.differences)),
        "warnings": results.warnings,
        "dropped": data.dropped,
        "columns": jsonable(data.describe().reset_index().to_dict("records")),
        "described_rows": len(data),
        "latent": results.latent,
    }
    return json.dumps(document, indent=2, allow_nan=False)


def check_places(out: Path | None, save: Path | None, log: Path | None) -> None:
    """Refuse, before any fit, outputs that cannot be written or that would replace the log or each other."""
    if out and log and Path(os.path.realpath(log)).is_relative_to(os.path.realpath(out / "weights")):
        raise DataError(f"The log is in {out / 'weights'}, where its weights could go. Choose another --out.")
    files = [out / name for name in _FILES if out]
    check_outputs(files, [log])
    # A saved model is no Parquet file, so it may lie among the shards.
    check_outputs([save], files if log and log.is_dir() else [*files, log])


def write_outputs(results: Results, out: Path | None, save: Path | None, rows: bool) -> None:
    """Write each file whole or not at all."""
    if save is not None:
        results.evaluator.save(save, rows=rows)
    if out is not None:
        for name, write in _FILES.items():
            write(out / name, results)


def _entry(estimate: Estimate) -> dict[str, Any]:
    return {
        "name": estimate.name,
        "value": _finite(estimate.value),
        "stderr": _finite(estimate.stderr),
        "interval": list(map(_finite, estimate.interval(LEVEL))),
        "unadjusted": _finite(estimate.unadjusted),
    }


def _finite(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None


def _write_weights(path: Path, results: Results) -> None:
    if isinstance(results.log, ShardedLog):
        return  # They were written as shards while the log was streamed.
    index = results.evaluator.data.frame.index
    weights = pd.DataFrame({estimate.name: estimate.weights.to_numpy() for estimate in results.estimates}, index=index)
    write_csv(path, weights.rename_axis("row") if index.names == [None] else weights, index=True)


def _write_report(path: Path, results: Results) -> None:
    # The plots' library is slow to import, and only --out needs it.
    from torchbal.report import write_report

    write_report(path, results.evaluator, results.estimates)


_FILES: dict[str, Callable[[Path, Results], None]] = {
    "results.json": lambda path, results: write_atomically(path, results_json(results) + "\n"),
    "settings.yaml": lambda path, results: write_atomically(
        path, yaml.safe_dump(results.settings, sort_keys=False, allow_unicode=True)
    ),
    "weights.csv": _write_weights,
    "report.html": _write_report,
}
