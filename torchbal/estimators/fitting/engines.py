"""Where the pieces of a sharded log are processed: in this process, or by Ray Data."""

import logging
import pickle
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, Protocol, TypeVar

import torch

from torchbal._internal.checks import check_positive
from torchbal._internal.cluster import connect_to_ray
from torchbal.errors import DataError, SolverError

Result = TypeVar("Result")

_MOST_ATTEMPTS = 4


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
    """A Ray Data task per piece. If its worker dies, a piece is tried again, up to four times in all.

    Args:
        address: Of a cluster whose workers have torchbal and see the files at the same paths or URLs. None uses the
            Ray that this process is connected to, or else RAY_ADDRESS, or else starts a local one on loopback.
        gpus: How many GPUs, or what share of one, each task reserves. None is one for a fit on CUDA, and else none.
    """

    address: str | None = None
    gpus: float | None = None

    def __post_init__(self) -> None:
        if self.gpus is not None:
            check_positive(or_zero=True, gpus=self.gpus)

    def connect(self) -> Any:
        """Return the `ray` module, connected. Call it early, to fail before any work is done."""
        return connect_to_ray(self.address, gpus_needed=bool(self.gpus), log_to_driver=False)

    def map(self, function: Callable[[Any], Result], pieces: Sequence[Any]) -> Iterator[Result]:
        """Yield a result for each piece once, in any order.

        Args:
            function: Takes a piece. It must be picklable, and safe to run twice.
            pieces: The units of work.
        """
        ray = self.connect()
        context, call, most = ray.get_runtime_context(), uuid.uuid4().hex, _MOST_ATTEMPTS
        attempts = _attempt_counter(context.get_node_id(), context.get_job_id())
        job = ray.put((partial(_attempt, function), pieces))

        # It names nothing of torchbal's, so that an attempt counts even if the worker dies importing torch.
        def run(row: dict[str, Any]) -> dict[str, Any]:
            number = int(row["id"])
            if ray.get(attempts.add.remote(call, number)) > most:
                return {"id": number, "result": b""}
            work, every = ray.get(job)
            return {"id": number, "result": pickle.dumps(work(every[number]))}

        logger = logging.getLogger("ray.data")
        level = logger.level
        logger.setLevel(logging.ERROR)
        try:
            numbers = ray.data.range(len(pieces), override_num_blocks=len(pieces))
            numbers.context.enable_progress_bars = False
            # By default Ray ends a worker that used a GPU after each task, and the next would import torch again.
            resources = {"num_gpus": self.gpus, "max_calls": 0} if self.gpus else {}
            for row in numbers.map(run, num_cpus=1, **resources).iter_rows():
                if not row["result"]:
                    piece = pieces[row["id"]]
                    raise SolverError(
                        f"A Ray worker died {most} times while it worked on {getattr(piece, 'name', piece)}. If memory "
                        "ran out, write smaller row groups. To see any other cause, run without Ray."
                    )
                result = pickle.loads(row["result"])
                if isinstance(result, DataError | SolverError):
                    raise result
                yield result
        finally:
            logger.setLevel(level)


def engine_on(engine: Engine, device: torch.device) -> Engine:
    """The engine, set to reserve what a fit on `device` needs."""
    if not isinstance(engine, RayEngine) or device.type != "cuda":
        return engine
    if device.index:
        raise DataError(
            f"A Ray task sees its own GPU as cuda:0, so it cannot compute on {device}. Use device='cuda', and choose "
            "the GPU of this process with CUDA_VISIBLE_DEVICES."
        )
    return replace(engine, gpus=engine.gpus or 1)


@lru_cache(maxsize=1)
def _attempt_counter(node: str, job: str) -> Any:
    """An actor for this connection. Ray Data retries without limit, and its option for a limit is deprecated."""
    import ray

    @ray.remote(num_cpus=0, max_restarts=-1, max_task_retries=-1)
    class Attempts:
        def __init__(self) -> None:
            self.counts: Counter[tuple[str, int]] = Counter()

        def add(self, call: str, number: int) -> int:
            self.counts[call, number] += 1
            return self.counts[call, number]

    return Attempts.remote()  # type: ignore[attr-defined]


def _attempt(function: Callable[[Any], Result], piece: Any) -> Result | DataError | SolverError:
    """Our own errors travel as values, so that they reach the user as they are and not inside Ray's."""
    # Ray gives each task one core.
    torch.set_num_threads(1)
    try:
        return function(piece)
    except (DataError, SolverError) as error:
        return error
