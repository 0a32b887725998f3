"""How long calls report their progress."""

from collections.abc import Callable

Progress = Callable[[str, int, int | None], None]
"""Called with the stage, the steps done, and their total if it is known."""


def no_progress(stage: str, done: int, total: int | None) -> None:
    """The `Progress` that shows nothing."""
