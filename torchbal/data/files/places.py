"""Files and folders, on this machine or at any URL that fsspec knows."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from torchbal.errors import DataError

# A scheme has two letters or more, unlike a Windows drive. `pathlib` turns s3://logs into s3:/logs.
_URL = re.compile(r"(\w+::)*[A-Za-z][A-Za-z0-9+.-]+:[/\\]|(\w+::)+/")
_SECRETS = re.compile(r"(?<=://)[^/@]*:[^/@]*@|\?[^/?]*=.*")


def is_url(path: str | os.PathLike[str]) -> bool:
    """Whether a path starts with a scheme such as s3://, even after `pathlib` has tidied it."""
    return _URL.match(os.fspath(path)) is not None


@dataclass(frozen=True)
class Place:
    """A file or a folder. It can be pickled, and is then found again from any working folder.

    Attributes:
        path: Its absolute path in its file system.
        name: As messages name it, without any password or signature of its URL.
        filesystem: An fsspec file system, or None for the local one.
    """

    path: str
    name: str
    filesystem: Any = None

    @classmethod
    def of(cls, path: "Location") -> "Place":
        """The place that a path or a URL names. It need not exist."""
        if isinstance(path, Place):
            return path
        text = os.fspath(path)
        if not is_url(text) or ("://" not in text and os.path.exists(text)):
            return cls(str(Path(text).absolute()), text)
        name = _SECRETS.sub("", text)
        if "://" not in text and "::" not in text:
            raise DataError(f"{name} is a URL that has lost a slash. Pass a URL as a string, and not as a Path.")
        from fsspec.core import url_to_fs
        from fsspec.implementations.local import LocalFileSystem

        with _reaching(name):
            filesystem, inner = url_to_fs(text)
        return cls(inner, name, None if type(filesystem) is LocalFileSystem else filesystem)

    def __str__(self) -> str:
        return self.name

    def __truediv__(self, child: str) -> "Place":
        if self.filesystem is None and not is_url(self.name):
            return Place(os.path.join(self.path, child), str(Path(self.name, child)))
        return Place(f"{self.path.rstrip('/')}/{child}", f"{self.name.rstrip('/')}/{child}", self.filesystem)

    @property
    def base(self) -> str:
        """The last part of the path."""
        return os.path.basename(self.path.rstrip("/"))

    @property
    def parent(self) -> "Place":
        """The folder that holds it."""
        path = os.path.dirname(self.path.rstrip("/"))
        return Place(path, os.path.dirname(self.name.rstrip("/")) or path, self.filesystem)

    @property
    def is_private(self) -> bool:
        """Whether it lies in this process's memory, where no worker can see it."""
        return self.filesystem is not None and "memory" in self.filesystem.protocol

    def exists(self) -> bool:
        return os.path.exists(self.path) if self.filesystem is None else bool(self._info())

    def is_dir(self) -> bool:
        return os.path.isdir(self.path) if self.filesystem is None else self._info().get("type") == "directory"

    def is_file(self) -> bool:
        """Whether it is a regular file, which unlike a pipe can be read twice."""
        return os.path.isfile(self.path) if self.filesystem is None else self._info().get("type") == "file"

    def size(self) -> int:
        """In bytes, or 0 if that is not known."""
        return os.path.getsize(self.path) if self.filesystem is None else self._info().get("size") or 0

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        if self.filesystem is None:
            with open(self.path, "rb") as file:
                yield file
        else:
            with _reaching(self.name), self.filesystem.open(self.path, "rb") as file:
                yield file

    def children(self) -> tuple[list[str], list[str]]:
        """The names of a folder's folders, and of its files."""
        with _reaching(self.name):
            if self.filesystem is None:
                with os.scandir(self.path) as entries:
                    found = {entry.name: entry.is_dir() for entry in entries}
            else:
                # A listing that fsspec remembers would hide the shards written since.
                self.filesystem.invalidate_cache(self.path)
                found = {
                    os.path.basename(entry["name"].rstrip("/")): entry["type"] == "directory"
                    for entry in self.filesystem.ls(self.path, detail=True)
                    if entry["name"].strip("/") != self.path.strip("/")
                }
        return sorted(name for name in found if found[name]), sorted(name for name in found if not found[name])

    def _info(self) -> dict[str, Any]:
        with _reaching(self.name):
            try:
                return self.filesystem.info(self.path)
            except FileNotFoundError:
                return {}


Location = str | os.PathLike[str] | Place


@contextmanager
def _reaching(name: str) -> Iterator[None]:
    """Report a failure of a file system's client, whose errors may be of any class."""
    try:
        yield
    except DataError:
        raise
    except ImportError as error:
        raise DataError(f"Reading {name} needs another package: {error}") from error
    except Exception as error:
        reason = _SECRETS.sub("", getattr(error, "strerror", None) or str(error))
        raise DataError(f"{name} cannot be read ({reason}). Check the address and its permissions.") from error
