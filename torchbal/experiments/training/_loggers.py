"""The life of a job's loggers. Lightning leaves both its start and its end to the process, which a sweep shares."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from torchbal._internal.training import WandbLogger, rank_zero_only


@contextmanager
def logging_to(loggers: Sequence[Any], settings: dict[str, Any]) -> Iterator[None]:
    """Log the `settings`, and close each logger at the end."""
    # Lightning takes the rank from SLURM_PROCID and the like, and loggers write only at rank 0. Each job is on its own.
    with patch.object(rank_zero_only, "rank", 0), ExitStack() as closing:
        for logger in loggers:
            closing.enter_context(_closed(logger))
            logger.log_hyperparams(settings)
        yield


@contextmanager
def _closed(logger: Any) -> Iterator[None]:
    """A `WandbLogger` takes over any run that is open, and never ends one. A run that the caller opened is left so."""
    ours, failed = isinstance(logger, WandbLogger) and _open_run() is None, True
    try:
        yield
        failed = False
    finally:
        logger.save()
        logger.finalize("failed" if failed else "success")
        if ours and (run := _open_run()) is not None:
            run.finish(exit_code=int(failed))


def _open_run() -> Any:
    return getattr(sys.modules.get("wandb"), "run", None)
