"""From the role options as typed to the arguments of a log."""

from collections.abc import Callable, Collection, Iterable
from typing import Any

import pandas as pd

from torchbal.cli.options import RoleOptions
from torchbal.data.assignment import select
from torchbal.data.frames import name_key
from torchbal.data.labels import as_number, show
from torchbal.errors import DataError
from torchbal.roles import ROLES


def role_arguments(roles: RoleOptions, columns: Collection[str] = (), spared: Collection[str] = ()) -> dict[str, Any]:
    """The role arguments of `LoggedData.from_frame` and `ShardedLog.open`.

    Text that is the exact name of one of `columns` is not split at its commas or equals signs.
    """
    readers: dict[str, Callable[[Any, Collection[str]], Any]] = {
        "patterns": _patterns,
        "groups": _proxies,
        "types": _types,
        "values": _values,
    }
    typed = {name: value for name, value in roles.items() if value not in (None, ())}
    found = {
        name: read(own, columns) if (read := readers.get(ROLES[name].form)) else own for name, own in typed.items()
    }
    if spared:
        header = pd.DataFrame(columns=list(columns))
        left_out = set(select(header, [outcome_roles(text, columns)[0] for text in spared], "placebo"))
        found |= {name: _sparing(found[name], header, left_out) for name in ("proxies", "covariates") if name in found}
    return found


def outcome_roles(text: str, columns: Collection[str]) -> tuple[str, dict[str, str]]:
    """A further outcome, typed as PATTERN, TIME=EVENT or TIME=EVENT=CAUSE: its pattern, and the roles of its event."""
    pattern, *rest = [text] if name_key(text) in map(name_key, columns) else text.split("=", 2)
    if "=" in text and (not rest or name_key(rest[0]) not in map(name_key, columns)) and set(text) & set("*?["):
        return text, {}
    return pattern, dict(zip(("event", "cause"), rest, strict=False))


def _sparing(patterns: Any, header: pd.DataFrame, spared: set[Any]) -> Any:
    """With each pattern that catches a spared column spelt out as its other columns."""
    if isinstance(patterns, dict):
        return {trait: _sparing(own, header, spared) for trait, own in patterns.items()}
    result = []
    for pattern in patterns:
        chosen = select(header, pattern, "proxy or covariate")
        caught = any(chosen.get(name) for name in spared)
        result += [name for name in chosen if name not in spared] if caught else [pattern]
    return result


def _patterns(texts: Iterable[str], columns: Collection[str]) -> list[str]:
    parts = (part.strip() for text in texts for part in ([text] if text in columns else text.split(",")))
    return [part for part in parts if part]


def _proxies(texts: tuple[str, ...], columns: Collection[str]) -> list[str] | dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for text in texts:
        trait, patterns = text.split("=", 1) if "=" in text and text not in columns else ("", text)
        groups.setdefault(trait.strip(), []).extend(_patterns([patterns], columns))
    if "" in groups and len(groups) > 1:
        raise DataError(
            "Some --proxies or --replicates name a trait, or some --view a name, and some do not. Name all or none."
        )
    return groups.get("", groups)


def _values(texts: tuple[str, ...], columns: Collection[str]) -> dict[str, float | str]:
    """A value is a number, unless it names a column."""
    values: dict[str, float | str] = {}
    for text in texts:
        patterns, _, value = text.rpartition("=")
        if not patterns:
            raise DataError(f"{show(text)} names no column. Write COLUMN=VALUE, as in --reliability total=0.82.")
        number = None if value in columns else as_number(value)
        values |= dict.fromkeys(_patterns([patterns], columns), value if number is None else float(number))
    return values


def _types(texts: tuple[str, ...], columns: Collection[str]) -> dict[str, str | list[str]]:
    types: dict[str, str | list[str]] = {}
    for text in texts:
        patterns, _, kind = text.rpartition("=")
        if not patterns:
            raise DataError(f"--type {show(text)} names no column. Write PATTERN=TYPE, as in --type 'item_*=ordinal'.")
        for pattern in _patterns([patterns], columns):
            types[pattern] = [level.strip() for level in kind.split("<")] if "<" in kind else kind.strip().lower()
    return types
