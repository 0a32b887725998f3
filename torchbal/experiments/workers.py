"""Spreading batches over processes. Only the parent writes, so killing it at any moment is safe."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

import torch

from torchbal.errors import SolverError
from torchbal.experiments.journal import Key, Row
from torchbal.experiments.plan import Plan
from torchbal.experiments.runner import solve


def solve_in_workers(
    settings: dict[str, Any], batches: Sequence[set[Key]], count: int, notify: Callable[[int], object]
) -> Iterator[list[Row]]:
    """Yield rows from `count` processes, which take the devices in turn, as they finish.

    `notify` hears of the first batch that does not fit in memory.
    """
    context = multiprocessing.get_context("spawn")
    threads = max(1, torch.get_num_threads() // count)
    devices = settings.get("devices") or [settings["device"]]
    processes: dict[Any, Any] = {}
    notified = False
    try:
        for number in range(count):
            ours, theirs = context.Pipe(duplex=False)
            own = settings | {"device": devices[number % len(devices)]}
            process = context.Process(target=_work, args=(own, batches[number::count], threads, theirs))
            process.start()
            theirs.close()
            processes[ours] = process
        while processes:
            ready: list[Any] = wait(list(processes))
            for pipe in ready:
                try:
                    message = pipe.recv()
                except EOFError:
                    _join(processes.pop(pipe))
                    continue
                if isinstance(message, list):
                    yield message
                elif not notified:
                    notify(message)
                    notified = True
    finally:
        for process in processes.values():
            process.kill()
            process.join()


def _join(process: Any) -> None:
    process.join()
    if process.exitcode:
        raise SolverError(
            f"A worker ended with code {process.exitcode}. Finished results are kept: repeat the command to resume, "
            "with fewer workers or a smaller batch_size if memory ran out."
        )


def _work(settings: dict[str, Any], batches: Sequence[set[Key]], threads: int, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    torch.set_num_threads(threads)
    if (device := torch.device(settings["device"])).type == "cuda" and device.index is not None:
        # Otherwise each worker would also claim memory on the first GPU.
        torch.cuda.set_device(device)
    for rows in solve(Plan(settings), batches, pipe.send):
        pipe.send(rows)


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
