"""Write files that are never left half done, and tables that a spreadsheet does not execute."""

import csv
import os
import secrets
import shutil
import tempfile
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from torchbal.data.files.places import Place, is_url
from torchbal.data.labels import guarded
from torchbal.errors import DataError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which replaces it if the block ends without an error.

    Missing folders are made. A failure of the file system is raised as a `DataError`.
    """
    target = _local(path)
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


@contextmanager
def staged_files(folder: Path, pattern: str) -> Iterator[Path]:
    """Yield a hidden folder, whose files replace those in `folder` that match `pattern` if the block ends well.

    A folder that holds nothing else is exchanged whole, so that not even a kill leaves a mixture of old and new files.
    """
    check_writable(folder / "file")
    target = _local(folder)
    try:
        target.mkdir(parents=True, exist_ok=True)
        movable = os.access(target.parent, os.W_OK) and not os.path.ismount(target) and not target.samefile(".")
        beside = target.parent if movable and _holds_only(target, pattern) else target
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=beside, ignore_cleanup_errors=True) as scratch:
            new, old = Path(scratch, "new"), Path(scratch, "old")
            new.mkdir()
            yield new
            if beside != target and _holds_only(target, pattern):
                shutil.copymode(target, new)
                _move_all([(target, old), (new, target)])
            else:
                old.mkdir()
                moves = [(file, old / file.name) for file in target.glob(pattern)]
                _move_all(moves + [(file, target / file.name) for file in new.glob(pattern)])
    except OSError as error:
        raise _unwritable(folder, error.strerror or str(error)) from error


def remove_files(folder: Path, pattern: str) -> None:
    """Remove an earlier run's files, which would pass for those of this one, and their folder if that empties it."""
    try:
        for file in (stale := list(folder.glob(pattern))):
            file.unlink()
    except OSError as error:
        raise DataError(f"Cannot remove {error.filename}, which an earlier run left: {error.strerror}.") from error
    if stale:
        with suppress(OSError):
            folder.rmdir()


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Write a whole file, text as UTF-8, or leave the earlier one as it was."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(content.encode(errors="backslashreplace") if isinstance(content, str) else content)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now the error that writing this file would raise later, and leave nothing behind."""
    target = _local(path)
    try:
        _check_replaceable(target, path)
        with tempfile.TemporaryFile(dir=next(folder for folder in target.parents if folder.exists())):
            pass
    except OSError as error:
        raise _unwritable(path, error.strerror or str(error)) from error


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | Place | None]) -> None:
    """Refuse files that cannot be written, or that are, hold or lie inside an input or each other."""
    taken = [path for path in inputs if path]
    for path in filter(None, outputs):
        check_writable(path)
        if any(lies_in(other, path) for other in taken):
            raise DataError(f"Writing {path} would replace an input or another output. Choose another place.")
        if any(lies_in(path, other) for other in taken):
            raise DataError(f"{path} is inside the log's folder, where it could pass for a shard. Move it out.")
        taken.append(path)


def lies_in(inner: Path | Place, outer: Path | Place) -> bool:
    """Whether one path is the other or lies below it, also through links and where letter case is ignored."""
    if any(isinstance(path, Place) and path.filesystem is not None for path in (inner, outer)):
        return False
    low, high = (Path(os.path.realpath(path.path if isinstance(path, Place) else path)) for path in (inner, outer))
    return _identity(high) in map(_identity, (low, *low.parents))


def write_csv(path: str | os.PathLike[str], frame: pd.DataFrame, *, index: bool = False) -> None:
    """Write a table atomically, with its text `guarded` against spreadsheets. `read_table` takes the guards off."""
    table = frame.reset_index(allow_duplicates=True) if index else frame.copy(deep=False)
    header = [guarded(str(name)) for name in table.columns]
    splits = any(map(_would_split, header))
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufmM":
            cells = table.iloc[:, position].astype(object).map(_as_text)
            splits = splits or any(map(_would_split, cells))
            table.isetitem(position, cells.to_numpy())
    quoting: Any = csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL
    with atomic_path(path) as temporary:
        # With this line end, a cell that holds either kind of line break is quoted.
        table.to_csv(
            temporary, index=False, header=header, lineterminator="\r\n", errors="backslashreplace", quoting=quoting
        )


def _as_text(cell: Any) -> Any:
    return guarded(cell) if isinstance(cell, str) else cell


def _would_split(cell: Any) -> bool:
    return isinstance(cell, str) and (";" in cell or "\t" in cell)


def _local(path: str | os.PathLike[str]) -> Path:
    if is_url(path):
        raise DataError(f"Cannot write {os.fspath(path)}: it is a URL. Write to a local path, and copy from there.")
    return Path(os.path.realpath(path))


def _identity(path: Path) -> tuple[Any, ...]:
    """The nearest file or folder that exists, and the names below it as a file system that ignores case sees them."""
    for known in (path, *path.parents):
        with suppress(OSError):
            # Some network drives number no files.
            if (status := os.stat(known)).st_ino:
                return status.st_dev, status.st_ino, _caseless(path.relative_to(known))
    return (_caseless(path),)


def _caseless(path: Path) -> str:
    return unicodedata.normalize("NFD", str(path)).casefold()


def _holds_only(folder: Path, pattern: str) -> bool:
    return all(child.match(pattern) for child in folder.iterdir())


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Make every move or, if one fails or is interrupted, none."""
    started = []
    try:
        for source, destination in moves:
            started.append((source, destination))
            os.replace(source, destination)
    except BaseException:
        for source, destination in reversed(started):
            if not os.path.lexists(source):
                os.replace(destination, source)
        raise


def _check_replaceable(target: Path, path: str | os.PathLike[str]) -> None:
    if target.exists() and not target.is_file():
        raise _unwritable(path, "it is a folder" if target.is_dir() else "it is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise _unwritable(path, "it is read-only")


def _unwritable(path: str | os.PathLike[str], reason: str) -> DataError:
    return DataError(f"Cannot write {os.fspath(path)}: {reason}. Choose another place.")
