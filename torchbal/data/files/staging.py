"""Replace several files together, so that no failure or kill leaves new ones beside old ones."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from filelock import FileLock

from torchbal.data.files.places import is_url
from torchbal.errors import DataError

_PREFIX = ".torchbal-"
_STAGED = re.compile(r"\.torchbal-\w{8}[/\\]new[/\\]")
# On a network drive a lock belongs to the whole process, and would not keep it from sweeping its own folders.
_IN_USE: set[Path] = set()

Move = tuple[Path, Path]


@dataclass(frozen=True)
class _Entry:
    """A file, or with a `pattern` the files of a folder that match it."""

    target: Path
    new: Path
    old: Path
    pattern: str | None

    def moves(self) -> tuple[list[Move], list[Move]]:
        """Those that take the old content away, and those that put the new in its place."""
        target, new, pattern = self.target, self.new, self.pattern
        # A folder that holds nothing else goes whole, since a part of its shards would pass for all of them.
        if pattern is None or not target.exists() or _holds_only(target, pattern):
            if target.exists() and new.exists():
                shutil.copymode(target, new)
            return [(target, self.old / "all")] * target.exists(), [(new, target)] * new.exists()
        away = [(file, self.old / file.name) for file in target.glob(pattern)]
        return away, [(file, target / file.name) for file in new.glob(pattern)]


class Staging:
    """Hands out hidden paths to write to. If the `with` block ends well, they replace their targets together.

    Every old file leaves before the first new one arrives, and the target that was named last is the first to leave
    and the last to arrive. A target whose path was not written is removed. What a killed process leaves hidden is
    removed by the next write to the same folder.
    """

    def __init__(self) -> None:
        self._entries: dict[Path, _Entry] = {}
        self._cleanup = ExitStack()

    def file(self, path: str | os.PathLike[str]) -> Path:
        """Where to write the new content of a file."""
        with reporting(path):
            check_replaceable(target := local_path(path), path)
            return self._add(target, Path(path).name, target.parent, None)

    def folder(self, path: Path, pattern: str) -> Path:
        """Where to make a folder, whose files replace those in `path` that match `pattern`."""
        with reporting(path):
            target = local_path(path)
            fixed = target.is_dir() and (
                not os.access(target.parent, os.W_OK) or os.path.ismount(target) or target.samefile(".")
            )
            return self._add(target, path.name or "new", target if fixed else target.parent, pattern)

    def _add(self, target: Path, name: str, beside: Path, pattern: str | None) -> Path:
        if target not in self._entries:
            scratch = self._cleanup.enter_context(_scratch(beside))
            self._entries[target] = _Entry(target, scratch / "new" / name, scratch / "old", pattern)
        return self._entries[target].new

    def __enter__(self) -> "Staging":
        return self

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        with self._cleanup:
            if failure is None and (entries := list(self._entries.values())):
                with reporting(entries[-1].target):
                    away, into = zip(*(entry.moves() for entry in entries), strict=True)
                    leaving, arriving = list(chain(*reversed(away))), list(chain(*into))
                    # One rename replaces a lone file, which is then never absent.
                    alone = len(entries) == 1 and entries[0].new.is_file()
                    _move_all(arriving if alone else leaving + arriving)


def local_path(path: str | os.PathLike[str]) -> Path:
    """The absolute path without links. A URL is refused."""
    if is_url(path):
        raise DataError(f"Cannot write {os.fspath(path)}: it is a URL. Write to a local path, and copy from there.")
    return Path(os.path.realpath(path))


def check_replaceable(target: Path, path: str | os.PathLike[str]) -> None:
    """Refuse a `target` that exists and is no writable file. Messages call it `path`."""
    if target.exists() and not target.is_file():
        raise _unwritable(path, "it is a folder" if target.is_dir() else "it is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise _unwritable(path, "it is read-only")


@contextmanager
def reporting(path: str | os.PathLike[str]) -> Iterator[None]:
    """Raise a failure of the file system as a `DataError` that names `path`."""
    try:
        yield
    except OSError as error:
        raise _unwritable(path, error.strerror or str(error)) from error


def _unwritable(path: str | os.PathLike[str], reason: str) -> DataError:
    return DataError(f"Cannot write {_STAGED.sub('', os.fspath(path))}: {reason}. Choose another place.")


@contextmanager
def _scratch(parent: Path) -> Iterator[Path]:
    """A hidden folder with `new` and `old` in it, locked for as long as its process lives."""
    with ExitStack() as cleanup:
        for folder in reversed([each for each in (parent, *parent.parents) if not each.exists()]):
            folder.mkdir(exist_ok=True)
            cleanup.callback(_remove_if_empty, folder)
        if not _STAGED.search(f"{parent}/"):
            _sweep(parent)
        scratch = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
        _IN_USE.add(scratch)
        cleanup.callback(_IN_USE.discard, scratch)
        cleanup.callback(shutil.rmtree, scratch, ignore_errors=True)
        # Where the file system has no locks, nobody can take this one to sweep the folder either.
        with suppress(OSError, NotImplementedError):
            cleanup.enter_context(FileLock(scratch / "lock").acquire(timeout=0))
        for name in ("new", "old"):
            (scratch / name).mkdir()
        yield scratch


def _sweep(parent: Path) -> None:
    """Remove the hidden folders of processes that were killed. One without a folder in it is not locked yet."""
    for scratch in set(parent.glob(_PREFIX + "?" * 8)) - _IN_USE:
        with suppress(OSError, NotImplementedError):
            if not scratch.is_symlink() and any(child.is_dir() for child in scratch.iterdir()):
                with FileLock(scratch / "lock").acquire(timeout=0):
                    pass
                shutil.rmtree(scratch, ignore_errors=True)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _holds_only(folder: Path, pattern: str) -> bool:
    return folder.is_dir() and all(child.match(pattern) for child in folder.iterdir())


def _move_all(moves: list[Move]) -> None:
    """Make every move or, if one fails or is interrupted, none."""
    started = []
    try:
        for source, destination in moves:
            started.append((source, destination))
            os.replace(source, destination)
    except BaseException:
        # A lone move is whole by itself, and to undo it would lose the file that it replaced.
        for source, destination in reversed(started) if len(moves) > 1 else ():
            if not os.path.lexists(source):
                os.replace(destination, source)
        raise
