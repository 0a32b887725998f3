"""Large imports, made faster and harmless. This module itself needs none."""

import gc
import random
from collections.abc import Iterator
from contextlib import contextmanager

_MANY_OBJECTS = 50_000


@contextmanager
def random_kept() -> Iterator[None]:
    """For an import that draws from Python's own generator, as Lightning's does."""
    state = random.getstate()
    try:
        yield
    finally:
        random.setstate(state)


@contextmanager
def collector_paused() -> Iterator[None]:
    """For a large import, half of whose time Python's garbage collector would spend on objects that all stay alive."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            # This moves the new objects to the oldest generation unseen. It would also thaw what the caller froze.
            if gc.get_count()[0] > _MANY_OBJECTS and not gc.get_freeze_count():
                gc.freeze()
                gc.unfreeze()
            gc.enable()
