"""Refusal of problems that do not fit in memory, and batches that shrink until they do."""

import errno
import gc
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import psutil
import torch

from torchbal.errors import DataError

Item = TypeVar("Item")
Value = TypeVar("Value")

# A container's limit, under cgroups 2 and 1. psutil reports the memory of the host.
_LIMIT_FILES = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))
_TOO_SMALL_TO_ASK = 2**26
# torch, its libraries and the loader of shared objects have no class of error for this.
_NO_MEMORY = re.compile(
    r"(can't|cannot) allocate memory|not enough memory|out of memory|bad.alloc|ALLOC_FAILED|failed to map segment",
    re.IGNORECASE,
)


class ForeseenShortage(MemoryError):
    """The cause of an error of `check_memory`."""


def available_bytes(device: torch.device | None = None) -> float:
    """The memory that this process can still allocate on `device`, or in main memory."""
    if device is not None and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    available = psutil.virtual_memory().available
    for path in _LIMIT_FILES:
        try:
            available = min(available, int(path.read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):  # no such file, or no limit
            continue
    return available


def fits(size: int, device: torch.device | None = None) -> bool:
    """Whether there is room for `size` bytes."""
    return size < _TOO_SMALL_TO_ASK or size < available_bytes(device)


def check_memory(
    size: int, what: str, remedy: str, device: torch.device | None = None, error: type[Exception] = DataError
) -> None:
    """Refuse `what` unless there is room for its `size` in bytes."""
    if not fits(size, device):
        raise error(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and {available_bytes(device) / 1e9:,.1f} GB is "
            f"available. {remedy}"
        ) from ForeseenShortage(size)


def memory_failure(error: BaseException | None) -> BaseException | None:
    """The error that says that memory ran out, if it is this one or among its causes."""
    seen = set()
    while error is not None and id(error) not in seen:  # Hydra makes an error the cause of its own cause.
        seen.add(id(error))
        # torch and Ray each have a class of this name, and Arrow's is a MemoryError.
        if (
            isinstance(error, MemoryError)
            or type(error).__name__ == "OutOfMemoryError"
            or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
            or (isinstance(error, RuntimeError | ImportError) and _NO_MEMORY.search(str(error)))
        ):
            return error
        error = error.__cause__ or error.__context__
    return None


class ShrinkingBatches:
    """Runs batches in parts that fit in memory. It halves a part that runs out of it, and keeps the smaller size.

    Args:
        notify: Is told, the first time, the length of the part that did not fit.
    """

    def __init__(self, notify: Callable[[int], object] | None = None) -> None:
        self.longest, self._notify = float("inf"), notify
        self._longest_before = self.longest

    def run(self, work: Callable[[Sequence[Item]], Iterable[Value]], items: Sequence[Item]) -> Iterator[Value]:
        """Yield what `work` yields for each part in turn. The items of a part that failed are given to it again."""
        pending, self._longest_before = [items], self.longest
        while pending:
            part = pending.pop()
            if len(part) <= self.longest:
                try:
                    yield from work(part)
                    continue
                except Exception as error:
                    if len(part) <= 1 or not memory_failure(error):
                        raise
                # Only now has the error let go of the frames that hold the tensors.
                gc.collect()
                torch.cuda.empty_cache()
                self.longest = (len(part) + 1) // 2
                if self._notify is not None:
                    self._notify(len(part))
                    self._notify = None
            pending += [part[len(part) // 2 :], part[: len(part) // 2]]

    def excuse(self, error: BaseException | None) -> None:
        """Go back to the earlier size if an item ran out of memory alone, since the size was then not to blame."""
        if memory_failure(error):
            self.longest = self._longest_before
