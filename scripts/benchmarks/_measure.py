"""Timing, peak memory and tables for the benchmark suites."""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import psutil
import torch


class Timed(NamedTuple):
    seconds: float
    result: Any


def fastest(*jobs: Callable[[], Any], repeats: int = 1) -> list[Timed]:
    """Each job's shortest wall time. The jobs take turns, so that a busy spell of the machine affects them alike."""
    best = [Timed(float("inf"), None)] * len(jobs)
    for _ in range(repeats):
        for place, job in enumerate(jobs):
            start = time.perf_counter()
            result = job()
            best[place] = Timed(min(best[place].seconds, time.perf_counter() - start), result)
    return best


def peak_bytes(job: Callable[[], Any]) -> int:
    """How far the process's resident memory rises while `job` runs, sampled every millisecond."""
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.001):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        job()
    finally:
        done.set()
        watcher.join()
    return max(samples) - samples[0]


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, which reads well in a terminal and can be pasted into the docs."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n{title} (torch threads: {torch.get_num_threads()})\n")
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |", flush=True)
