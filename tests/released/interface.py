"""Lists the public names, members, arguments, flags and config keys of the torchbal that Python imports.

At a release, record them: python -m tests.released.interface > tests/released/COMMIT.json
"""

import importlib
import inspect
import json
from pathlib import Path

import click
import yaml

PACKAGES = ["", ".balance", ".data", ".estimators", ".estimators.methods", ".latent", ".report", ".scenarios"]
PACKAGES += [".lightning"]


def arguments(function):
    """Each as it is written in a signature: "name" or "name=default", with "*" before the keywords."""
    found = []
    for each in inspect.signature(function).parameters.values():
        if each.kind in (each.KEYWORD_ONLY, each.VAR_POSITIONAL) and "*" not in found:
            found.append("*")
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD) and each.name != "self":
            plain = each.default in (None, ()) or type(each.default) in (bool, int, float, str)
            found.append(each.name + ("" if each.default is each.empty else f"={each.default!r}" if plain else "=..."))
    return found


def members(cls):
    ours = [each for each in cls.__mro__ if each.__module__.startswith("torchbal")]
    names = {name for each in ours for name in (*vars(each), *vars(each).get("__annotations__", ()))}
    for name in sorted(name for name in names if not name.startswith("_") or name == "__call__"):
        value = getattr(cls, name, None)
        yield name, arguments(value) if inspect.isfunction(value) or inspect.ismethod(value) else None


def keys(content, prefix=""):
    for key, value in content.items() if isinstance(content, dict) else ():
        if key not in ("defaults", "hydra", "_target_"):
            yield prefix + str(key)
            yield from keys(value, f"{prefix}{key}.")


def interface():
    found = {}
    for package in map(importlib.import_module, ("torchbal" + name for name in PACKAGES)):
        for name in package.__all__:
            value, title = getattr(package, name), f"{package.__name__}.{name}"
            found[title] = None
            if package.__name__ != "torchbal" and callable(value):
                found[title] = arguments(value)
                found |= (
                    {f"{title}.{own}": signature for own, signature in members(value)} if inspect.isclass(value) else {}
                )
    main = importlib.import_module("torchbal.cli").main
    for name in main.list_commands(context := click.Context(main)):
        options = main.get_command(context, name).params
        found |= dict.fromkeys(f"torchbal {name} {flag}" for option in options for flag in option.opts)
    folder = Path(importlib.import_module("torchbal.configs").__file__).parent
    for path in sorted(folder.rglob("*.yaml")):
        name = path.relative_to(folder).as_posix()
        found |= dict.fromkeys([name, *(f"{name} {key}" for key in keys(yaml.safe_load(path.read_text())))])
    return found


if __name__ == "__main__":
    print(
        "{", ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in interface().items()), "}", sep="\n"
    )
