"""Run benchmark suites. A suite is a module of this folder with `main()`; modules that start with _ are shared code.

A suite that has a dictionary `PARTS` of functions lets one be run alone, as SUITE:PART.
"""

import argparse
import compileall
import importlib
import pkgutil
from collections.abc import Callable
from pathlib import Path


def main() -> None:
    suites = sorted(found.name for found in pkgutil.iter_modules([str(Path(__file__).parent)]) if found.name[0] != "_")
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description="Measure speed, memory and accuracy.")
    parser.add_argument("names", nargs="*", metavar="SUITE[:PART]", help=f"{', '.join(suites)}; all by default")

    def find(name: str) -> Callable[[], None]:
        suite, _, part = name.partition(":")
        if suite not in suites:
            parser.error(f"unknown suite {suite!r}; choose from {', '.join(suites)}")
        module = importlib.import_module(f"{__package__}.{suite}")
        parts = getattr(module, "PARTS", {})
        if part and part not in parts:
            parser.error(f"{suite} has no part {part!r}; its parts are: {', '.join(parts) or 'none'}")
        return parts[part] if part else module.main

    runs = [find(name) for name in parser.parse_args().names or suites]
    # pip compiles what it installs. Under PYTHONDONTWRITEBYTECODE, a checkout would be compiled in every timed process.
    compileall.compile_dir(Path(__file__).parents[2] / "torchbal", quiet=1)
    for run in runs:
        run()


if __name__ == "__main__":
    main()
