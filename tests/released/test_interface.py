"""A program that was written against a release keeps working. Never change a release's list."""

import json
from pathlib import Path

import pytest

from tests.released.interface import interface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


def split(arguments):
    """Those that can be given by position, and each one's default by its name."""
    positional = arguments[: arguments.index("*")] if "*" in arguments else arguments
    defaults = dict(each.partition("=")[::2] for each in arguments if each != "*")
    return [each.partition("=")[0] for each in positional], defaults


def breaks(before, now):
    (places, defaults), (new_places, new_defaults) = split(before), split(now)
    if new_places[: len(places)] != places:
        yield f"takes {new_places} by position, and took {places}"
    for name, default in defaults.items():
        if name not in new_defaults or default not in ("", new_defaults[name]):
            yield f"lost {name}, or changed its default"
    yield from (f"now needs {name}" for name, default in new_defaults.items() if not default and name not in defaults)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_and_argument_is_kept(release):
    now, before = interface(), json.loads(release.read_text())
    assert [name for name in before if name not in now] == []
    changed = [(name, fault) for name, own in before.items() if own for fault in breaks(own, now[name] or [])]
    assert changed == []


@pytest.mark.parametrize("now", [["b", "a=1"], ["a=2", "b"], ["a=1", "*", "b"], ["a=1", "b", "c"], ["a", "b"]])
def test_a_break_is_noticed(now):
    assert list(breaks(["a=1", "b"], now))
    assert not list(breaks(["a=1", "b"], ["a=1", "b=0", "*", "c=None"]))
