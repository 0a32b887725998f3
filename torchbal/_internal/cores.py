"""How a fit uses the CPU's cores: each takes whole chunks of rows, and none shares a single operation.

torch's own threads split every operation and spin until the slowest is done. A fit is thousands of small operations, so
that way it takes up to thirty times as long beside other work. Workers sleep while they wait, and their results are
added in a fixed order, so an answer does not depend on the number of cores either.
"""

import ctypes
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import torch

from torchbal._internal.threads import lock_for_workers, working_for

Item = TypeVar("Item")
Result = TypeVar("Result")

# Beyond this, workers mostly wait for Python's interpreter lock.
_MOST_WORKERS = 8

_own = threading.local()


@cache
def _native_setters() -> list[Callable[[int], object]]:
    """OpenMP's and MKL's own setters of the calling thread's count, as far as torch's library has them."""
    try:
        library = ctypes.CDLL(torch._C.__file__)
    except OSError:
        return []
    names = ("omp_set_num_threads", "MKL_Set_Num_Threads_Local")
    return [getattr(library, name) for name in names if hasattr(library, name)]


def _set_own_threads(count: int) -> None:
    """`torch.set_num_threads` would also set the count of every thread that the host starts meanwhile."""
    torch.get_num_threads()  # A thread's first operation sets its count, and must not come later.
    for setter in _native_setters():
        setter(count)
    if torch.get_num_threads() != count:
        torch.set_num_threads(count)


@contextmanager
def full_precision() -> Iterator[None]:
    """Leave the caller's autocast, which would round the sums of a fit to three digits."""
    with ExitStack() as stack:
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


@contextmanager
def computing() -> Iterator[None]:
    """For a public call, as a block or a decorator. It may be nested.

    It leaves autocast and inference mode, in which nothing can be trained, and turns the caller's torch threads into
    workers for `mapped` until it ends.
    """
    with torch.inference_mode(False), full_precision():
        # torch's other kind of thread pool cannot change its size once it has run.
        if getattr(_own, "workers", 0) or not torch.backends.openmp.is_available():
            yield
            return
        count = torch.get_num_threads()
        try:
            _own.workers = min(count, _MOST_WORKERS)
            if count > 1:
                _set_own_threads(1)
            yield
        finally:
            _own.workers = 0
            if count > 1:
                _set_own_threads(count)


@torch.no_grad()
def pinned(parameters: Iterable[torch.Tensor]) -> list[torch.Tensor]:
    """Keep the result for as long as threads compute with these parameters and any of them records gradients.

    torch takes Python's interpreter lock whenever a tensor gains its second reference, and it holds a parameter's own
    lock as it links it into a graph. A thread that reads the parameter takes the two in the other order, and both wait
    forever. A view is a second reference that stays.
    """
    return [each.view_as(each) for each in parameters]


def mapped(function: Callable[[Item], Result], items: Sequence[Item], device: torch.device) -> Iterator[Result]:
    """`map`, on the cores of the enclosing `computing`.

    The function must not warn, or change what others read. Parameters that it differentiates must be `pinned`.
    """
    workers = min(getattr(_own, "workers", 0), len(items))
    if workers < 2 or device.type != "cpu":
        yield from map(function, items)
        return
    lock, with_gradients = lock_for_workers(), torch.is_grad_enabled()

    def start() -> None:
        working_for(lock)
        _own.workers = 1
        _set_own_threads(1)
        torch.set_grad_enabled(with_gradients)

    pool, pending = ThreadPoolExecutor(workers, "torchbal", start), deque[Future[Result]]()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            # Results may be large, so the workers stay only a little ahead of the caller.
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
