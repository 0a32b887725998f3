"""A results file that survives a kill at any moment."""

import csv
import io
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from torchbal.data.files.writing import check_writable, write_atomically, write_csv
from torchbal.data.labels import guarded, unguarded
from torchbal.errors import DataError
from torchbal.experiments.folder import open_folder


class Key(NamedTuple):
    """The identity of a result."""

    scenario: str
    n: int
    method: str
    gamma: float | None
    replicate: int


class Row(NamedTuple):
    """A line of results.csv."""

    scenario: str
    n: int
    method: str
    gamma: float | None
    replicate: int
    seed: int
    estimate: float | None = None
    truth: float | None = None
    stderr: float | None = None
    low: float | None = None
    high: float | None = None
    warned: bool = False
    warnings: str = ""
    seconds: float = 0.0
    failure: str = ""
    metric: str = ""
    """For a question with many answers, the name of the error that `estimate` then holds."""


class Journal:
    """results.csv as an append-only file. A row is one line, and counts once its newline is written."""

    def __init__(self, path: Path, added_settings: Sequence[str] = ()) -> None:
        self.path, self.added_settings = path, added_settings
        written = path.read_bytes() if path.exists() else b""
        whole = written[: written.rfind(b"\n") + 1] or _lines([Row._fields])
        write_atomically(path, _with_metric(whole))

    def append(self, rows: Sequence[Row]) -> None:
        with self.path.open("ab") as file:
            file.write(_lines(rows))
            file.flush()
            os.fsync(file.fileno())

    def finished(self) -> set[Key]:
        return {
            Key(scenario, n, method, None if pd.isna(gamma) else gamma, replicate)
            for scenario, n, method, gamma, replicate in read_results(self.path)[list(Key._fields)].to_numpy().tolist()
        }

    def sort(self) -> pd.DataFrame:
        """Put the rows in an order that does not depend on when they finished, and return them."""
        results = read_results(self.path).sort_values(list(Key._fields), ignore_index=True)
        write_csv(self.path, results)
        return results


def _with_metric(content: bytes) -> bytes:
    """A run that was begun without the last column gets it, so that it can be resumed."""
    header, *rows = content.splitlines()
    if header.split(b",") != [name.encode() for name in Row._fields[:-1]]:
        return content
    return b"".join([_lines([Row._fields]), *(row + b",\r\n" for row in rows)])


@contextmanager
def open_journal(folder: Path, settings: dict[str, Any]) -> Iterator[Journal]:
    """Start a run in `folder`, or resume the one that is there if its settings are the same."""
    check_writable(folder / "results.csv")
    with open_folder(folder, settings, "run") as added:
        yield Journal(folder / "results.csv", added)


def read_results(path: Path) -> pd.DataFrame:
    texts = ["scenario", "method", "warnings", "failure", "metric"]
    numbers = ["gamma", "estimate", "truth", "stderr", "low", "high", "seconds"]
    types: dict[Any, Any] = dict.fromkeys(texts, str) | dict.fromkeys(numbers, float)
    types |= {"n": int, "replicate": int, "seed": int, "warned": bool}
    try:
        results = pd.read_csv(
            path,
            dtype=types,
            keep_default_na=False,
            na_values={name: [""] for name in numbers},
            float_precision="round_trip",
        )
        results["metric"] = results.get("metric", "")
        results[texts] = results[texts].map(unguarded)
        return results[list(Row._fields)]
    except (KeyError, ValueError) as error:
        raise DataError(f"{path} is not as a run left it ({error}). Restore it, or use another output_dir.") from error


def _lines(rows: Sequence[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows([map(_cell, row) for row in rows])
    return text.getvalue().encode(errors="backslashreplace")


def _cell(value: Any) -> Any:
    """Keep text on one line, free of control characters, and text in a spreadsheet."""
    if not isinstance(value, str):
        return value
    return guarded(" ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", value).split()))
