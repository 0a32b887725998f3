"""Write files that are never left half done, and tables that a spreadsheet does not execute."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from torchbal.errors import DataError

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which replaces it if the block ends without an error.

    Missing folders are made. A failure of the file system is raised as a `DataError`.

    Example:
        >>> with atomic_path("weights.parquet") as temporary:
        ...     frame.to_parquet(temporary)
    """
    target = Path(os.path.realpath(path))
    temporary = target.parent / f".torchbal-{secrets.token_hex(6)}{target.suffix}"
    try:
        _check_replaceable(target, path)
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch(exist_ok=False)
        if target.exists():
            shutil.copymode(target, temporary)
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise _unwritable(path, error.strerror or str(error)) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Write a whole file, text as UTF-8, or leave the earlier one as it was."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(content.encode(errors="backslashreplace") if isinstance(content, str) else content)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now the error that writing this file would raise later, and leave nothing behind."""
    target = Path(os.path.realpath(path))
    try:
        _check_replaceable(target, path)
        with tempfile.TemporaryFile(dir=next(folder for folder in target.parents if folder.exists())):
            pass
    except OSError as error:
        raise _unwritable(path, error.strerror or str(error)) from error


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse files that cannot be written, or that are, hold or lie inside an input or each other."""
    taken = [Path(os.path.realpath(path)) for path in inputs if path]
    for path in filter(None, outputs):
        real = Path(os.path.realpath(path))
        if any(real == other or real in other.parents for other in taken):
            raise DataError(f"Writing {path} would replace an input or another output. Choose another place.")
        if any(other in real.parents for other in taken):
            raise DataError(f"{path} is inside the log's folder, where it could pass for a shard. Move it out.")
        taken.append(real)
        check_writable(path)


def write_csv(path: str | os.PathLike[str], frame: pd.DataFrame, *, index: bool = False) -> None:
    """Write a table atomically, with an apostrophe before any text that a spreadsheet would take for a formula."""
    table = frame.reset_index(allow_duplicates=True) if index else frame.copy(deep=False)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufmM":
            table.isetitem(position, table.iloc[:, position].astype(object).map(_as_text).to_numpy())
    with atomic_path(path) as temporary:
        # With this line end, a cell that holds either kind of line break is quoted.
        header = [str(_as_text(name)) for name in table.columns]
        table.to_csv(temporary, index=False, header=header, lineterminator="\r\n", errors="backslashreplace")


def _as_text(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and (cell.lstrip().startswith(_FORMULA_STARTS) or cell.startswith(("\t", "\r")))
    return f"'{cell}" if is_formula else cell


def _check_replaceable(target: Path, path: str | os.PathLike[str]) -> None:
    if target.exists() and not target.is_file():
        raise _unwritable(path, "it is a folder" if target.is_dir() else "it is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise _unwritable(path, "it is read-only")


def _unwritable(path: str | os.PathLike[str], reason: str) -> DataError:
    return DataError(f"Cannot write {os.fspath(path)}: {reason}. Choose another place.")
