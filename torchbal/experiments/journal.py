"""A run's folder: its settings, and a results file that survives a kill at any moment."""

import csv
import io
import os
import platform
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from filelock import FileLock, Timeout
from omegaconf import OmegaConf

from torchbal import __version__
from torchbal.data.files.writing import check_writable, write_atomically, write_csv
from torchbal.errors import DataError

_PACKAGES = ("torch", "pyro-ppl", "lightning", "hydra-core", "numpy", "pandas", "scipy")
# These change how fast results arrive, and not what they are.
_FREE_SETTINGS = ("batch_size", "device", "output_dir", "workers", "versions")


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


class Journal:
    """results.csv as an append-only file. A row is one line, and counts once its newline is written."""

    def __init__(self, path: Path) -> None:
        self.path = path
        written = path.read_bytes() if path.exists() else b""
        write_atomically(path, written[: written.rfind(b"\n") + 1] or _lines([Row._fields]))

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


@contextmanager
def open_journal(folder: Path, settings: dict[str, Any]) -> Iterator[Journal]:
    """Start a run in `folder`, or resume the one that is there if its settings are the same."""
    check_writable(folder / "results.csv")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise DataError(f"Another run is writing to {folder}. Wait for it, or choose another output_dir.") from None
    try:
        _record_settings(folder, settings)
        yield Journal(folder / "results.csv")
    finally:
        lock.release()


def read_results(path: Path) -> pd.DataFrame:
    texts = ["scenario", "method", "warnings", "failure"]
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
        return results[list(Row._fields)]
    except (KeyError, ValueError) as error:
        raise DataError(f"{path} is not as a run left it ({error}). Restore it, or use another output_dir.") from error


def _lines(rows: Sequence[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows([map(_cell, row) for row in rows])
    return text.getvalue().encode(errors="backslashreplace")


def _cell(value: Any) -> Any:
    """Keep text on one line and free of control characters."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", value).split()) if isinstance(value, str) else value


def _record_settings(folder: Path, settings: dict[str, Any]) -> None:
    path = folder / "config.yaml"
    versions = {"torchbal": __version__, "python": platform.python_version()}
    text = OmegaConf.to_yaml(settings | {"versions": versions | {name: version(name) for name in _PACKAGES}})
    if not path.exists():
        if (folder / "results.csv").exists():
            raise DataError(f"{folder} holds a results.csv of unknown settings. Choose another output_dir.")
        write_atomically(path, text)
        return
    before, now = (
        _binding(OmegaConf.to_container(config)) for config in (OmegaConf.load(path), OmegaConf.create(text))
    )
    changed = [name for name in before | now if before.get(name) != now.get(name)]
    if changed:
        changes = "; ".join(f"{name} was {before.get(name)} and is now {now.get(name)}" for name in changed[:3])
        raise DataError(
            f"{folder} holds a run with different settings: {changes}. "
            "Resume it with the settings in its config.yaml, or choose another output_dir."
        )


def _binding(config: Any) -> dict[str, str]:
    """Return the settings that a resumed run must repeat, by dotted name."""
    settings = dict(_leaves(config, ""))
    return {
        name: value
        for name, value in settings.items()
        if name.split(".")[0] not in _FREE_SETTINGS or name == "versions.torchbal"
    }


def _leaves(node: Any, name: str) -> Iterator[tuple[str, str]]:
    if isinstance(node, dict):
        for key, child in node.items():
            yield from _leaves(child, f"{name}.{key}" if name else str(key))
    else:
        yield name, repr(node)
