"""Where the pieces of a sharded log are processed: in this process, or by Ray Data."""

import logging
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import torch

from torchbal.errors import DataError, SolverError

Result = TypeVar("Result")


class Engine(Protocol):
    def map(self, function: Callable[[Any], Result], pieces: Sequence[Any]) -> Iterator[Result]:
        """Yield `function` of each piece exactly once, in any order. It may be called more than once on a piece."""


@dataclass(frozen=True)
class LocalEngine:
    """One piece after another, in this process."""

    def map(self, function: Callable[[Any], Result], pieces: Sequence[Any]) -> Iterator[Result]:
        return map(function, pieces)


@dataclass(frozen=True)
class RayEngine:
    """A Ray Data task per piece. Ray runs a task again if its worker dies.

    Args:
        address: Of a cluster whose workers have torchbal and see the files at the same paths. None uses the Ray that
            this process is connected to, or else starts a local one.
    """

    address: str | None = None

    def connect(self) -> Any:
        """Return the `ray` module, connected. Call it early, to fail before any work is done."""
        try:
            import ray
            import ray.data
        except ImportError as error:
            raise DataError("The Ray engine needs the extra: pip install '.[ray]' in torchbal's folder.") from error
        if not ray.is_initialized():
            local: dict[str, Any] = {} if self.address else {"include_dashboard": False}
            try:
                ray.init(self.address or "local", logging_level=logging.ERROR, log_to_driver=False, **local)
            except (ConnectionError, ValueError) as error:
                raise DataError(f"Cannot connect to Ray at {self.address!r}: {error}") from error
        return ray

    def map(self, function: Callable[[Any], Result], pieces: Sequence[Any]) -> Iterator[Result]:
        ray = self.connect()
        job = ray.put((function, pieces))

        def run(batch: dict[str, Any]) -> dict[str, list[bytes]]:
            # Ray gives each task one core.
            torch.set_num_threads(1)
            work, every = ray.get(job)
            return {"result": [pickle.dumps(_attempt(work, every[int(number)])) for number in batch["id"]]}

        logger = logging.getLogger("ray.data")
        level = logger.level
        logger.setLevel(logging.ERROR)
        try:
            numbers = ray.data.range(len(pieces), override_num_blocks=len(pieces))
            numbers.context.enable_progress_bars = False
            for row in numbers.map_batches(run, batch_size=None).iter_rows():
                result = pickle.loads(row["result"])
                if isinstance(result, DataError | SolverError):
                    raise result
                yield result
        finally:
            logger.setLevel(level)


def _attempt(function: Callable[[Any], Result], piece: Any) -> Result | DataError | SolverError:
    """Our own errors travel as values, so that they reach the user as they are and not inside Ray's."""
    try:
        return function(piece)
    except (DataError, SolverError) as error:
        return error
