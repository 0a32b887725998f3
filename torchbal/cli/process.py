"""Settings of the whole process, which the command may change and the library may not."""

import atexit
import gc
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# glibc's M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX.
_ALLOCATOR = {-1: 2**29, -3: 2**25, -8: 1}


@contextmanager
def tuned_process() -> Iterator[None]:
    # The imports make a million objects that live to the end. Searching them for garbage takes as long again.
    thresholds = gc.get_threshold()
    gc.set_threshold(20_000, 50, 1000)
    atexit.register(gc.freeze)
    _keep_freed_memory()
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _keep_freed_memory() -> None:
    """glibc returns a fit's temporaries to the system after each step, and a fresh page costs more than its use."""
    if platform.system() == "Linux" and platform.libc_ver()[0] == "glibc":
        import ctypes

        for setting, value in _ALLOCATOR.items():
            ctypes.CDLL(None).mallopt(setting, value)
