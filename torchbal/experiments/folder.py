"""A run's folder, which one process writes at a time and which only the same settings resume."""

import ast
import inspect
import platform
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from importlib.metadata import distribution, version
from importlib.resources import files
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from hydra.utils import get_method
from omegaconf import OmegaConf

from torchbal import __version__
from torchbal._internal.environment import AS_WRITTEN, recorded, same_value
from torchbal.data.files.writing import check_writable, write_atomically
from torchbal.errors import DataError

_PACKAGES = ("torch", "pyro-ppl", "lightning", "hydra-core", "numpy", "pandas", "scipy")
# These change how fast results arrive or where they are shown, and not what they are.
_FREE_SETTINGS = (
    "batch_size",
    "output_dir",
    "workers",
    "devices",
    "versions",
    "logger",
    "checkpoint_every",
    "policies",
    "metric",
)
_UNSET = "not set"


@contextmanager
def open_folder(folder: Path, settings: dict[str, Any], app: str) -> Iterator[list[str]]:
    """Start a run, or resume the one that is there. Yields the settings that its release did not have."""
    check_writable(folder / "config.yaml")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise DataError(f"Another run is writing to {folder}. Wait for it, or choose another output_dir.") from None
    try:
        yield _record_settings(folder, settings, app)
    finally:
        lock.release()


def difference(before: dict[str, str], now: dict[str, str], ignored: Collection[str] = ()) -> str:
    """The first few changes between two results of `binding`, in words. Empty if there are none."""
    pairs = {name: (before.get(name, _UNSET), now.get(name, _UNSET)) for name in before | now if name not in ignored}
    changes = [
        f"{name} was {old} and is now {new}" for name, (old, new) in pairs.items() if not same_value(name, old, new)
    ]
    return "; ".join(changes[:3])


def stored(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings with nothing from the environment but a digest of those that a resumed run must repeat."""
    if ("device",) in settings.get(AS_WRITTEN, ()):
        settings = settings | {"device": _kind(settings["device"])}
    return recorded(settings, digested=settings.keys() - set(_FREE_SETTINGS))


def _kind(device: str) -> str:
    """Each kind of device has its own random numbers, so the kind binds, and not the index."""
    return re.sub(r":\d+", "", device)


def _version(package: str) -> str:
    """`version` parses a package's whole description, which for these takes as long as ten replicates of a batch."""
    found = re.search(r"^Version: *(\S+)", distribution(package).read_text("METADATA") or "", re.MULTILINE)
    return found[1] if found else version(package)


def _record_settings(folder: Path, settings: dict[str, Any], app: str) -> list[str]:
    """Write the settings, or check them against the run's. Returns those that its release did not have."""
    path = folder / "config.yaml"
    versions = {"torchbal": __version__, "python": platform.python_version()}
    text = OmegaConf.to_yaml(stored(settings) | {"versions": versions | {name: _version(name) for name in _PACKAGES}})
    if not path.exists():
        if (folder / "results.csv").exists():
            raise DataError(f"{folder} holds a results.csv of unknown settings. Choose another output_dir.")
        write_atomically(path, text)
        return []
    before, now = (binding(OmegaConf.to_container(config)) for config in (OmegaConf.load(path), OmegaConf.create(text)))
    further = [name for name in before | now if app == "train" and (is_limit(name) or name.startswith("baseline"))]
    added = [name for name in now if name not in (*before, *further) and now[name] == _default(name, now, app)]
    if changes := difference(before, now, [*added, *further]):
        raise DataError(
            f"{folder} holds a run with different settings: {changes}. "
            "Resume it with the settings in its config.yaml, or choose another output_dir."
        )
    if difference(before, now, added):
        write_atomically(path, text)
    return added


def is_limit(name: str) -> bool:
    """Whether a setting of `torchbal train` can only end or watch the training, so that a run may go on without it."""
    return name.startswith("callbacks") or name in ("trainer.max_epochs", "trainer.max_steps", "trainer.max_time")


def _default(name: str, settings: dict[str, str], app: str) -> str | None:
    """What a setting is when it is left out: the default of its class's argument, or else the command's own."""
    parent, _, key = name.rpartition(".")
    if key == "policy_values":  # A run that kept no fingerprint of its policies cannot be compared with one.
        return settings[name]
    if name.endswith(".balance._target_"):
        return repr("torchbal.estimators.KernelClass")
    if (target := settings.get(f"{parent}._target_", "None")) != "None":
        parameter = inspect.signature(get_method(ast.literal_eval(target))).parameters.get(key)
        if parameter is None:
            return None
        return repr(list(parameter.default) if isinstance(parameter.default, tuple) else parameter.default)
    packaged = OmegaConf.create(files("torchbal.configs").joinpath(f"{app}.yaml").read_text(encoding="utf-8"))
    return dict(_leaves(OmegaConf.to_container(packaged), "")).get(name)


def binding(config: Any) -> dict[str, str]:
    """Return the settings that a resumed run must repeat, by dotted name."""
    settings = dict(_leaves(config, ""))
    if "device" in settings:
        settings["device"] = _kind(settings["device"])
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
