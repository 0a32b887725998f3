"""Settings that come from environment variables, which may be secrets. They are used, and never stored or logged."""

import hashlib
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from torchbal._internal.threads import exclusive

if TYPE_CHECKING:  # A saved model needs `recorded`, and should not wait for OmegaConf.
    from omegaconf import DictConfig

AS_WRITTEN = "_as_written"
"""The key under which settings keep the text of those that read a variable, by the keys that lead to each."""

Place = tuple[Any, ...]

_DIGEST = re.compile(r" \(digest (\w{16})\)['\"]$")
_ROUNDS = 200_000


def resolved(config: "DictConfig") -> dict[str, Any]:
    """The config as plain values, with the entry `AS_WRITTEN` for `recorded`."""
    from omegaconf import OmegaConf

    settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    with _watched() as reads:
        return settings | {AS_WRITTEN: dict(_from_environment(config, (), reads))}


def recorded(settings: Mapping[str, Any], digested: Collection[str] = ()) -> dict[str, Any]:
    """The settings as they may be stored: each that reads a variable is left as it was written.

    Under the `digested` keys its text ends with a digest of its value, by which a resumed run can tell a change.
    """
    written = settings.get(AS_WRITTEN, {})

    def copy(node: Any, place: Place) -> Any:
        if place not in written:
            return {key: copy(own, (*place, key)) for key, own in node.items()} if isinstance(node, dict) else node
        if place[0] not in digested:
            return written[place]
        return f"{written[place]} (digest {_digest('.'.join(map(str, place)), repr(node))})"

    return {key: copy(node, (key,)) for key, node in settings.items() if key != AS_WRITTEN}


def copied(settings: Mapping[str, Any], source: Place, target: Place) -> dict[Place, Any]:
    """The entries of `AS_WRITTEN` that a copy of the settings under `source` needs under `target`."""
    written, depth = settings[AS_WRITTEN], len(source)
    return {(*target, *place[depth:]): text for place, text in written.items() if place[:depth] == source}


def same_value(name: str, first: str, second: str) -> bool:
    """For the `repr` of a setting in two records, each of which may have the value itself or its digest."""
    if first == second or not (_DIGEST.search(first) or _DIGEST.search(second)):
        return first == second
    return len({found[1] if (found := _DIGEST.search(each)) else _digest(name, each) for each in (first, second)}) == 1


def _digest(name: str, value: str) -> str:
    """It is slow on purpose, so that trying out values costs as much as it does for a stored password."""
    return hashlib.pbkdf2_hmac("sha256", value.encode(errors="backslashreplace"), name.encode(), _ROUNDS).hex()[:16]


@contextmanager
def _watched() -> Iterator[list[str]]:
    """Collects the names of the variables that are read."""
    from omegaconf import OmegaConf
    from omegaconf.resolvers import oc

    reads: list[str] = []

    def read(name: str, *default: Any) -> Any:
        reads.append(name)
        return oc.env(name, *default)

    with exclusive():
        OmegaConf.register_new_resolver("oc.env", read, replace=True)
        try:
            yield reads
        finally:
            OmegaConf.register_new_resolver("oc.env", oc.env, replace=True)


def _from_environment(node: "DictConfig", place: Place, reads: list[str]) -> Iterator[tuple[Place, Any]]:
    """Whatever reads a variable, also by way of other keys. A list counts as one value."""
    from omegaconf import OmegaConf

    texts: Any = OmegaConf.to_container(node)
    for key in node:
        reads.clear()
        if OmegaConf.is_list(value := node[key]):
            OmegaConf.to_container(value, resolve=True)
        if reads:
            yield (*place, key), texts[key]
        elif OmegaConf.is_dict(value):
            yield from _from_environment(value, (*place, key), reads)
