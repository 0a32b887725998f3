"""Write files that are never left half done, and tables that a spreadsheet does not execute."""

import csv
import os
import tempfile
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from torchbal.data.files.places import Place
from torchbal.data.files.staging import Staging, check_replaceable, local_path, reporting
from torchbal.data.labels import guarded
from torchbal.errors import DataError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a hidden path, whose file replaces `path` if the block ends without an error.

    Missing folders are made. A failure of the file system is raised as a `DataError`.
    """
    with reporting(path), Staging() as staging:
        yield (temporary := staging.file(path))
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())


@contextmanager
def staged_files(folder: Path, pattern: str) -> Iterator[Path]:
    """Yield a hidden folder, whose files replace those in `folder` that match `pattern` if the block ends well."""
    check_writable(folder / "file")
    with reporting(folder), Staging() as staging:
        (new := staging.folder(folder, pattern)).mkdir()
        yield new


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Write a whole file, text as UTF-8, or leave the earlier one as it was."""
    raw = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    with atomic_path(path) as temporary:
        try:
            _write_unnamed(temporary, raw)
        except (AttributeError, OSError):  # Only Linux has such files, and not on every file system.
            temporary.write_bytes(raw)


def _write_unnamed(path: Path, raw: bytes) -> None:
    """Name the file only when it is on the disk, so that a kill before that leaves none of its content."""
    with open(os.open(path.parent, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb") as file:
        file.write(raw)
        file.flush()
        os.fsync(file.fileno())
        # Given a descriptor, Python makes the system call that follows the link in /proc.
        os.link(f"/proc/self/fd/{file.fileno()}", path, src_dir_fd=file.fileno())


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now the error that writing this file would raise later, and leave nothing behind."""
    with reporting(path):
        check_replaceable(target := local_path(path), path)
        with tempfile.TemporaryFile(dir=next(folder for folder in target.parents if folder.exists())):
            pass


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
