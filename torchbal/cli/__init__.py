"""The `torchbal` command. Help must come at once, so a command imports torch and pandas only when it runs."""

import os
import re
import sys
from collections import Counter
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


def _refuse_repeats(context: click.Context, arguments: list[str]) -> None:
    """click keeps only the last of several values, which would silently drop a column or a setting."""
    given = context.command.make_parser(context).parse_args(list(arguments))[2]
    for option, count in Counter(given).items():
        if count > 1 and isinstance(option, click.Option) and not (option.multiple or option.is_flag or option.count):
            flag = max(option.opts, key=len)
            raise click.UsageError(f"{flag} takes one value, and is given {count} times. Give it once.", context)


def _completing(context: click.Context, arguments: list[str]) -> list[str]:
    """Hydra's script for the shell calls `torchbal -sc`, with the line so far in COMP_LINE. Add its command."""
    if not any(each.startswith("query=") for each in arguments):
        return ["train", *arguments]
    if found := re.match(r"(\s*\S+)\s+(run|train)(\s.*)", line := os.environ.get("COMP_LINE", ""), re.DOTALL):
        from hydra.core.utils import env_override

        context.with_resource(env_override({"COMP_LINE": found[1] + found[3]}))
        return [found[2], *arguments]
    if found := re.fullmatch(r"\s*\S+\s+(\w*)", line):
        click.echo("\n".join(name for name in _COMMANDS if name.startswith(found[1])))
    context.exit()


class _LazyGroup(click.Group):
    def main(self, *args: Any, **options: Any) -> Any:
        # On Windows, click would match a pattern of columns, such as test_*, against the names of files.
        options.setdefault("windows_expand_args", False)
        with tuned_process(ours=_is_the_program()):
            return super().main(*args, **options)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if args[:1] in (["-sc"], ["--shell-completion"]):
            args = _completing(ctx, args)
        return super().parse_args(ctx, args)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None and not ctx.resilient_parsing:
            # This parse passes over every other fault, which the command's own then reports.
            settings = {**command.context_settings, "resilient_parsing": True}
            _refuse_repeats(click.Context(command, ctx, name, **settings), rest)
        return name, command, rest

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"{__name__}.{cmd_name}").command if cmd_name in _COMMANDS else None


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="torchbal")
def main() -> None:
    """Evaluate policies from logged data with hidden confounders and noisy proxies."""
