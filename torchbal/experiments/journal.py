"""A run's folder: its settings, and a results file that survives a kill at any moment."""

import ast
import csv
import inspect
import io
import os
import platform
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from filelock import FileLock, Timeout
from hydra.utils import get_method
from omegaconf import OmegaConf

from torchbal import __version__
from torchbal.data.files.writing import check_writable, write_atomically, write_csv
from torchbal.data.labels import guarded, unguarded
from torchbal.errors import DataError

_PACKAGES = ("torch", "pyro-ppl", "lightning", "hydra-core", "numpy", "pandas", "scipy")
# These change how fast results arrive, and not what they are.
_FREE_SETTINGS = ("batch_size", "output_dir", "workers", "versions")
_UNSET = "not set"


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

    def __init__(self, path: Path, added_settings: Sequence[str] = ()) -> None:
        self.path, self.added_settings = path, added_settings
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
        added = _record_settings(folder, settings)
        yield Journal(folder / "results.csv", added)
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


def _record_settings(folder: Path, settings: dict[str, Any]) -> list[str]:
    """Write the settings, or check them against the run's. Returns those that its release did not have."""
    path = folder / "config.yaml"
    versions = {"torchbal": __version__, "python": platform.python_version()}
    text = OmegaConf.to_yaml(settings | {"versions": versions | {name: version(name) for name in _PACKAGES}})
    if not path.exists():
        if (folder / "results.csv").exists():
            raise DataError(f"{folder} holds a results.csv of unknown settings. Choose another output_dir.")
        write_atomically(path, text)
        return []
    before, now = (
        _binding(OmegaConf.to_container(config)) for config in (OmegaConf.load(path), OmegaConf.create(text))
    )
    added = [name for name in now if name not in before and now[name] == _default(name, now)]
    changed = [name for name in before | now if name not in added and before.get(name) != now.get(name)]
    if changed:
        changes = "; ".join(
            f"{name} was {before.get(name, _UNSET)} and is now {now.get(name, _UNSET)}" for name in changed[:3]
        )
        raise DataError(
            f"{folder} holds a run with different settings: {changes}. "
            "Resume it with the settings in its config.yaml, or choose another output_dir."
        )
    return added


def _default(name: str, settings: dict[str, str]) -> str | None:
    """What a setting is when it is left out: the default of its class's argument, or else that of run.yaml."""
    parent, _, key = name.rpartition(".")
    if target := settings.get(f"{parent}._target_"):
        parameter = inspect.signature(get_method(ast.literal_eval(target))).parameters.get(key)
        if parameter is None:
            return None
        return repr(list(parameter.default) if isinstance(parameter.default, tuple) else parameter.default)
    packaged = OmegaConf.create(files("torchbal.configs").joinpath("run.yaml").read_text(encoding="utf-8"))
    return dict(_leaves(OmegaConf.to_container(packaged), "")).get(name)


def _binding(config: Any) -> dict[str, str]:
    """Return the settings that a resumed run must repeat, by dotted name."""
    settings = dict(_leaves(config, ""))
    # Each kind of device has its own random numbers, so the kind binds, and not the index.
    if "device" in settings:
        settings["device"] = re.sub(r":\d+", "", settings["device"])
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
