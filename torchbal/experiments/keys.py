"""Keys that no command knows, refused with the nearest that it does. Hydra alone would take any that has a plus."""

import difflib
import inspect
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from importlib.resources import files
from typing import Any

import yaml
from hydra.utils import get_object

from torchbal.errors import DataError
from torchbal.roles import ROLES


def _dotted(node: Any, name: str) -> Iterator[str]:
    for key, child in node.items() if isinstance(node, dict) else ():
        if key not in ("defaults", "hydra", "_target_"):
            yield f"{name}{key}"
            yield from _dotted(child, f"{name}{key}.")


def _known(app: str) -> dict[str, list[str]]:
    """Every key of a command, with the options of its group that have it."""
    folder = files("torchbal.configs")
    main = yaml.safe_load((folder / f"{app}.yaml").read_text(encoding="utf-8"))
    groups = [name for each in main["defaults"] if isinstance(each, dict) for name in each if " " not in name]
    known: dict[str, list[str]] = {key: [] for key in (*_dotted(main, ""), *groups, *["method"] * (app == "run"))}
    known |= {f"data.{name}": ["data=table"] for name in ROLES if "data" in groups}
    for group in groups:
        for path in sorted((folder / group).iterdir(), key=str):
            if path.name.endswith(".yaml") and "@package" not in (text := path.read_text(encoding="utf-8")):
                for key in _dotted(yaml.safe_load(text), f"{group}."):
                    known.setdefault(key, []).append(f"{group}={path.name.removesuffix('.yaml')}")
    return known


def _unknown(key: str, known: Collection[str]) -> str:
    last = key.rpartition(".")[2]
    nearest = [each for each in known if each.endswith(f".{last}") or each == last]
    nearest = difflib.get_close_matches(key, nearest or known, 1, cutoff=0)
    return f"There is no key {key!r}." + "".join(f" Did you mean {each!r}?" for each in nearest)


def explained(error: Exception, overrides: Sequence[str], app: str) -> str | None:
    """A plainer message for an override that Hydra refused, or None if its own says all."""
    text, known = str(error), _known(app)
    if "data" in known and (
        path := next((m[1] for each in overrides if (m := re.match(r"\+*data=(.*\..*)", each))), None)
    ):
        return f"A table is named by data.path={path}, with its roles as data.treatment=COLUMN and so on."
    if found := re.search(r"Could not override '([^']+)'", text):
        if (key := found[1]).startswith(("method.", "hydra.", "scenario.")):
            return None
        if known.get(key):
            return f"The key {key!r} belongs to {' or '.join(known[key][:4])}. Choose that too."
        return f"{_unknown(key, known)} To add a key of your own, write +{key}=VALUE."
    if found := re.search(
        r"Could not find '([\w/]+)/([^'/]+)'.*?Available options[^\n]*\n((?:\t[^\n]*\n)+)", text, re.S
    ):
        nearest = difflib.get_close_matches(found[2], options := found[3].split(), 1)
        hint = "".join(f" Did you mean {each!r}?" for each in nearest)
        return f"There is no {found[1]} {found[2]!r}.{hint} Choose from {', '.join(options)}."
    return None


def check_keys(settings: Mapping[str, Any], overrides: Sequence[str], app: str) -> None:
    """Refuse keys that nothing reads, among settings whose interpolations are not yet resolved.

    A key from a user's own file may be a remark, so it is refused only if it is nearly a known one.
    """
    known, text = _known(app), repr(settings)
    typed = {re.split(r"[.=@]", each.lstrip("+"))[0] for each in overrides}
    keys = [*settings, *(f"data.{key}" for key in settings.get("data") or () if isinstance(settings["data"], dict))]
    for key in (key for key in keys if key not in known and f"${{{key}" not in text):
        if key.partition(".")[0] in typed or difflib.get_close_matches(key, known, 1, cutoff=0.85):
            raise DataError(_unknown(key, known))
    _check_arguments(settings, "")


def _check_arguments(node: Any, name: str) -> None:
    if not isinstance(node, Mapping):
        return
    parameters: Mapping[str, inspect.Parameter] = {}
    # A target that cannot be imported is reported where it is built.
    with suppress(ImportError, TypeError, ValueError):
        parameters = inspect.signature(get_object(node["_target_"])).parameters if node.get("_target_") else {}
    open_ended = not parameters or any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    for key, child in node.items():
        named = isinstance(child, Mapping) and "_target_" in child and name == "logger."
        if not (open_ended or named or str(key).startswith("_") or key in parameters):
            raise DataError(_unknown(f"{name}{key}", [name + each for each in parameters]))
        _check_arguments(child, f"{name}{key}.")
