"""The sizes past which a table is refused, before anything is allocated for it."""

import psutil

from torchbal.errors import DataError

MAX_TREATMENTS = 1_000
MAX_CATEGORIES = 1_000
MAX_COLUMNS = 10_000
MAX_FILE_COLUMNS = 50_000
MEMORY_SHARE = 0.5
# While a file is parsed, its bytes, its text and its cells are all in memory.
TEXT_GROWTH = 8


def check_memory(size: int, what: str, remedy: str) -> None:
    """Refuse `what` if its `size` in bytes is more than the allowed share of the machine's memory."""
    if size > (allowed := memory_limit()):
        raise DataError(
            f"{what} would take {size / 1e9:,.1f} GB, and the limit on this machine is {allowed / 1e9:,.1f} GB. "
            + remedy
        )


def memory_limit() -> int:
    """The most bytes that one table or matrix may take."""
    return int(MEMORY_SHARE * psutil.virtual_memory().total)
