"""Refusal of problems that do not fit in memory, before they are allocated."""

from pathlib import Path

import psutil
import torch

from torchbal.errors import SolverError

# A container's limit, under cgroups 2 and 1. psutil reports the memory of the host.
_LIMIT_FILES = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))
_TOO_SMALL_TO_ASK = 2**26


def available_bytes(device: torch.device) -> float:
    """The memory that this process can still allocate on `device`."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    available = psutil.virtual_memory().available
    for path in _LIMIT_FILES:
        try:
            available = min(available, int(path.read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):  # no such file, or no limit
            continue
    return available


def fits(values: int, device: torch.device) -> bool:
    """Whether there is room for this many float64 values."""
    return 8 * values < _TOO_SMALL_TO_ASK or 8 * values < available_bytes(device)


def require_memory(values: int, device: torch.device, what: str, remedy: str) -> None:
    """Raise `SolverError` unless there is room for this many float64 values."""
    if not fits(values, device):
        raise SolverError(
            f"{what} needs about {8 * values / 1e9:,.1f} GB of memory, and {available_bytes(device) / 1e9:,.1f} GB is "
            f"available. {remedy}"
        )
