"""What every command does with the terminal: errors, warnings, progress, and text that stays text."""

import sys
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from typing import Any

import click
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from torchbal.errors import DataError, SolverError, TorchbalWarning

ProgressCallback = Callable[[str, int, int | None], None]


class _BadInput(click.ClickException):
    exit_code = 2


def printable(value: object) -> str:
    """Text with its control characters, and any that the terminal cannot encode, spelt out."""
    text = "".join(
        ascii(char)[1:-1] if unicodedata.category(char) == "Cc" or "\u202a" <= char <= "\u202e" else char
        for char in str(value)
    )
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, errors="backslashreplace").decode(encoding)


@contextmanager
def plain_errors() -> Iterator[None]:
    """End with a message and no traceback: status 2 for bad input, and 1 for a solve that failed."""
    try:
        yield
    except (DataError, SolverError) as error:
        message = "\n".join(map(printable, str(error).split("\n")))
        raise (_BadInput if isinstance(error, DataError) else click.ClickException)(message) from error


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather torchbal's warnings in a list, once each. If the block fails they are shown, as they may explain why."""
    doubts: list[str] = []
    show_other = warnings.showwarning

    def collect(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, TorchbalWarning):
            show_other(message, category, *place, **more)
        elif str(message) not in doubts:
            doubts.append(str(message))

    with warnings.catch_warnings(action="always", category=TorchbalWarning):
        warnings.showwarning = collect
        try:
            yield doubts
        except (DataError, SolverError):
            for doubt in doubts:
                click.echo(f"Warning: {printable(doubt)}", err=True)
            raise


@contextmanager
def progress_bar() -> Iterator[ProgressCallback]:
    """A callback that draws on standard error if that is a terminal. Meanwhile nothing reaches standard output."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4)

    def report(stage: str, done: int, total: int | None) -> None:
        if not bar.tasks or (bar.tasks[0].description, bar.tasks[0].total) != (stage, total):
            for task in bar.task_ids:
                bar.remove_task(task)
            bar.add_task(stage, total=total)
        bar.update(bar.task_ids[0], completed=done)

    with redirect_stdout(sys.stderr), bar if sys.stderr.isatty() else nullcontext():
        yield report
