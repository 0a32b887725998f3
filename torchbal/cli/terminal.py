"""What every command does with the terminal: errors, warnings, progress, and text that stays text."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout

import click
from rich.console import Console
from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bar

from torchbal._internal.collecting import collected_warnings
from torchbal._internal.progress import Progress
from torchbal.errors import DataError, SolverError

_OUT_OF_MEMORY = (
    "The memory ran out. Free some, use fewer rows or columns, or save the log as Parquet, which "
    "`evaluate --engine local` reads in batches. On a GPU, try --device cpu."
)


class _BadInput(click.ClickException):
    exit_code = 2


class _OutOfMemory(click.ClickException):
    exit_code = 3


def printable(value: object) -> str:
    """Text with its control characters, and any that the terminal cannot encode, spelt out."""
    from torchbal.data.labels import escaped  # The help of a Hydra command must not wait for torch.

    text = escaped(str(value))
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, errors="backslashreplace").decode(encoding)


@contextmanager
def plain_errors() -> Iterator[None]:
    """End with a message and no traceback: status 1 for a solve that failed, 2 for bad input, 3 for lack of memory."""
    try:
        yield
    except Exception as error:
        from torchbal._internal.memory import ForeseenShortage, memory_failure

        failure = memory_failure(error)
        if failure is not None and not isinstance(failure, ForeseenShortage):
            raise _OutOfMemory(_OUT_OF_MEMORY) from error
        if not isinstance(error, DataError | SolverError):
            raise
        kind = _OutOfMemory if failure else _BadInput if isinstance(error, DataError) else click.ClickException
        raise kind("\n".join(map(printable, str(error).split("\n")))) from error


@contextmanager
def held_warnings() -> Iterator[dict[str, Warning]]:
    """Hold torchbal's warnings back for the results. If the block fails they are shown, as they may explain why."""
    with collected_warnings() as held:
        try:
            yield held
        except (DataError, SolverError):
            for text in held:
                click.echo(f"Warning: {printable(text)}", err=True)
            raise


@contextmanager
def _stage_times() -> Iterator[Progress]:
    """A callback that prints a line as each stage starts, and ends it with the time that the stage took."""
    current, start = None, 0.0

    def report(stage: str | None, done: int = 0, total: int | None = None) -> None:
        nonlocal current, start
        # A pass over one chunk reports only its end, and counts as part of the stage around it.
        if stage != current and done != total:
            if current is not None:
                click.echo(f" {time.perf_counter() - start:.1f} s", err=True)
            if stage is not None:
                click.echo(f"{printable(stage)}:", err=True, nl=False)
            current, start = stage, time.perf_counter()

    try:
        yield report
    finally:
        report(None)


@contextmanager
def progress_bar(verbose: bool = False) -> Iterator[Progress]:
    """A callback that draws on standard error if that is a terminal. Meanwhile nothing reaches standard output."""
    if verbose:
        with redirect_stdout(sys.stderr), _stage_times() as lines:
            yield lines
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bar = Bar(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4)

    def report(stage: str, done: int, total: int | None) -> None:
        if not bar.tasks or (bar.tasks[0].description, bar.tasks[0].total) != (stage, total):
            for task in bar.task_ids:
                bar.remove_task(task)
            bar.add_task(stage, total=total)
        bar.update(bar.task_ids[0], completed=done)

    with redirect_stdout(sys.stderr), bar if sys.stderr.isatty() else nullcontext():
        yield report
