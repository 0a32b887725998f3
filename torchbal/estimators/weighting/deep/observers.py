"""Lets a command show the training of every neural class to its loggers, whichever method or fit starts it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, NamedTuple

PREFIX = "balance/"
"""Of the names under which a class's figures are logged."""


class Observers(NamedTuple):
    loggers: Sequence[Any] = ()
    callbacks: Sequence[Any] = ()


Opener = Callable[[], AbstractContextManager[Observers]]
"""Called for each training, so that no logger is made unless there is one."""

_OPENER: ContextVar[Opener | None] = ContextVar("observers", default=None)


@contextmanager
def observed_by(opener: Opener) -> Iterator[None]:
    token = _OPENER.set(opener)
    try:
        yield
    finally:
        _OPENER.reset(token)


def current_observers() -> AbstractContextManager[Observers]:
    return nullcontext(Observers()) if (opener := _OPENER.get()) is None else opener()
