"""The `torchbal` command. Help must come at once, so a command imports torch and pandas only when it runs."""

import atexit
import gc
from importlib import import_module
from typing import Any

import click

from torchbal import __version__

__all__ = ["main"]

# Each is a module of this package that defines `command`.
_COMMANDS = ("evaluate", "learn", "run")


class _LazyGroup(click.Group):
    def main(self, *args: Any, **options: Any) -> Any:
        # On Windows, click would match a pattern of columns, such as test_*, against the names of files.
        options.setdefault("windows_expand_args", False)
        # The imports make a million objects that live to the end. Searching them for garbage takes as long again.
        thresholds = gc.get_threshold()
        gc.set_threshold(20_000, 50, 1000)
        atexit.register(gc.freeze)
        try:
            return super().main(*args, **options)
        finally:
            gc.set_threshold(*thresholds)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"{__name__}.{cmd_name}").command if cmd_name in _COMMANDS else None


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="torchbal")
def main() -> None:
    """Evaluate policies from logged data with hidden confounders and noisy proxies."""
