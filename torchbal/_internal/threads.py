"""One lock for the state that our dependencies share across a process."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.RLock()
_own = threading.local()


@contextmanager
def exclusive() -> Iterator[None]:
    """Keep torchbal's other threads waiting during a block or a decorated function. It may be nested.

    Hold it to run Pyro's handlers, or to change torch's default generator, the warning filters, a logger, the
    environment or Hydra's state. Never wait inside it for another thread that calls torchbal, unless that thread is
    `working_for` this one.
    """
    with getattr(_own, "lock", None) or _lock:
        depth = _own.depth = getattr(_own, "depth", 0) + 1
        try:
            yield
        finally:
            _own.depth = depth - 1


def lock_for_workers() -> "threading.RLock | None":
    """A thread that holds the lock and waits for its workers has them take turns with a lock of their own."""
    return threading.RLock() if getattr(_own, "depth", 0) else None


def working_for(lock: "threading.RLock | None") -> None:
    """Call it first in a worker, with the `lock_for_workers` of the thread that waits for it."""
    _own.lock = lock


def _renew() -> None:
    global _lock
    _lock = threading.RLock()


# A forked child lacks the thread that may have held the lock.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew)
