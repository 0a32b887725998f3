"""The `torchbal` command. Help must come at once, so a command imports torch and pandas only when it runs."""

import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import click

from torchbal import __version__
from torchbal.cli.process import tuned_process

__all__ = ["main"]

# Each is a module of this package that defines `command`.
_COMMANDS = ("evaluate", "learn", "run", "train")


def _is_the_program() -> bool:
    """Whether Python was started to run the command, as its script or with -m, and not a program that calls it."""
    program, path = sys.modules.get("__main__"), Path(sys.argv[0] if sys.argv else "")
    named = path.name in ("torchbal", "torchbal.exe") or path == Path(__file__).with_name("__main__.py")
    return named and getattr(program, "main", None) is main and not sys.flags.inspect


class _LazyGroup(click.Group):
    def main(self, *args: Any, **options: Any) -> Any:
        # On Windows, click would match a pattern of columns, such as test_*, against the names of files.
        options.setdefault("windows_expand_args", False)
        with tuned_process(ours=_is_the_program()):
            return super().main(*args, **options)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"{__name__}.{cmd_name}").command if cmd_name in _COMMANDS else None


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="torchbal")
def main() -> None:
    """Evaluate policies from logged data with hidden confounders and noisy proxies."""
