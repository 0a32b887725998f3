"""Settings of the whole process, which the command may change and the library may not."""

import atexit
import gc
import os
import platform
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event

# glibc's M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX: one heap for all threads, which seldom shrinks.
_ALLOCATOR = {-1: 2**28, -3: 2**25, -8: 1}
_OURS = Event()


@contextmanager
def tuned_process(*, ours: bool) -> Iterator[None]:
    """What cannot be undone is done only if the process is `ours`, and ends with the command."""
    # The imports make a million objects that live to the end. Searching them for garbage takes as long again.
    thresholds = gc.get_threshold()
    gc.set_threshold(20_000, 50, 1000)
    succeeded = Event()
    if ours:
        _OURS.set()
        # Exit handlers run in reverse order, so this follows those of everything that the command imports.
        atexit.register(_leave, succeeded)
        _keep_freed_memory()
    try:
        yield
    except SystemExit as stop:
        if not stop.code:
            succeeded.set()
        raise
    finally:
        gc.set_threshold(*thresholds)


@contextmanager
def orderly_termination() -> Iterator[None]:
    """Let SIGTERM and SIGHUP unwind the block, so that it removes its hidden files. A second signal ends it at once."""

    def unwind(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        raise SystemExit(128 + number)

    names = ("SIGTERM", "SIGHUP") if _OURS.is_set() else ()
    numbers = [each for each in signal.Signals if each.name in names and signal.getsignal(each) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, unwind)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _leave(succeeded: Event) -> None:
    """Taking those objects and torch's libraries apart would cost a second, after all is written."""
    gc.freeze()
    if succeeded.is_set():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(0)


def _keep_freed_memory() -> None:
    """glibc returns a fit's temporaries to the system after each step, and a fresh page costs more than its use."""
    if platform.system() == "Linux" and platform.libc_ver()[0] == "glibc":
        import ctypes

        for setting, value in _ALLOCATOR.items():
            ctypes.CDLL(None).mallopt(setting, value)
