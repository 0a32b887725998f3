"""One lock for the state that our dependencies share across a process."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.RLock()


@contextmanager
def exclusive() -> Iterator[None]:
    """Keep torchbal's other threads waiting during a block or a decorated function. It may be nested.

    Hold it to run Pyro's handlers, or to change torch's default generator, the warning filters, a logger, the
    environment or Hydra's state. Never wait inside it for another thread that calls torchbal.
    """
    with _lock:
        yield


def _renew() -> None:
    global _lock
    _lock = threading.RLock()


# A forked child lacks the thread that may have held the lock.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew)
