"""Comparing the jobs of `_devices` between the CPU and a GPU, or the stand-in where there is none."""

import logging
import multiprocessing
import os
import signal
import time
import traceback
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import closing, nullcontext, suppress
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch

from scripts.benchmarks._devices import JOBS, LONGEST, PARTS, Job
from scripts.benchmarks._measure import print_table
from scripts.benchmarks._standin import Record, stand_in

GPU, STAND_IN, CPU = "gpu", "stand-in", "cpu"

# Each process holds its own copy of CUDA's libraries on the GPU.
_MOST_PROCESSES = 16


class Trial(NamedTuple):
    """One run of a job."""

    answers: np.ndarray
    seconds: float
    activity: int
    """How many tensors it made on the GPU, or operations on the stand-in. Ignoring the device makes next to none."""
    record: Record | None


class Agreement(NamedTuple):
    """How a job's answers on a device compare with the CPU's, and with its own when it is run again."""

    value_gap: float
    """The largest difference in a value, in standard errors."""
    stderr_gap: float
    """The largest difference in a standard error, as a share of it."""
    repeat_gap: float
    """The largest difference in a value between two runs on the device, in standard errors."""
    first: Trial

    @classmethod
    def of(cls, trials: Sequence[Trial]) -> "Agreement":
        """From the trials of `schedule`, in its order."""
        first, second, host = trials[0].answers, trials[-2].answers, trials[-1].answers
        if not first.shape == second.shape == host.shape:
            raise ValueError(f"The runs gave {[len(each.answers) for each in trials]} answers.")
        gaps = *(first - host).T, (first - second)[:, 0]
        return cls(*(float(np.abs(gap / host[:, 1]).max()) for gap in gaps), trials[0])

    @property
    def faults(self) -> list[str]:
        """A gap of NaN is one too."""
        holds = {
            "the values differ": self.value_gap < 0.01,
            "the standard errors differ": self.stderr_gap < 0.01,
            "a second run differs": self.repeat_gap < 1e-6,
            "the device was not used": self.first.activity > 100,
        }
        return [fault for fault, is_sound in holds.items() if not is_sound]


def schedule(device: str) -> tuple[str, ...]:
    """Where a job is run. The stand-in computes on the CPU, so a second run on it would show nothing."""
    return (GPU, GPU, CPU) if device == GPU else (STAND_IN, CPU)


def trial(job: Job, place: str) -> Trial:
    def allocations() -> int:
        return torch.cuda.memory_stats().get("allocation.all.allocated", 0) if place == GPU else 0

    start, before = time.perf_counter(), allocations()
    with warnings.catch_warnings(action="ignore"), stand_in() if place == STAND_IN else nullcontext() as record:
        answers = np.array(job("cpu" if place == CPU else "cuda"))
    activity = allocations() - before if record is None else record.operations["cuda"]
    return Trial(answers, time.perf_counter() - start, activity, record)


def compare(job: Job, device: str) -> Agreement:
    return Agreement.of([trial(job, place) for place in schedule(device)])


def check(names: Sequence[str]) -> None:
    """Print each job as it ends and then a table, also after Ctrl-C. Exit with an error unless all jobs agreed."""
    device, start = GPU if torch.cuda.is_available() else STAND_IN, time.perf_counter()
    label = torch.cuda.get_device_name() if device == GPU else "the stand-in for a GPU"
    print(f"\nComparing {len(names)} jobs between {label} and the CPU.\n", flush=True)
    found: dict[str, Agreement] = {}
    faults = dict.fromkeys(names, "it did not finish")
    with suppress(KeyboardInterrupt), closing(_in_processes(names, device)) as finished:
        for name, outcome in finished:
            if isinstance(outcome, Exception):
                faults[name], line = (
                    f"{type(outcome).__name__}: {outcome}",
                    "".join(traceback.format_exception(outcome)),
                )
            else:
                found[name], faults[name] = outcome, ", ".join(outcome.faults)
                cells = _figures([outcome]) | {"seconds": f"{outcome.first.seconds:.1f}"}
                line = "; ".join(f"{heading}: {cell}" for heading, cell in cells.items())
            verdict = "FAILED" if faults[name] else "ok"
            print(f"{time.perf_counter() - start:4.0f} s  {verdict:6} {name:42} {line}", flush=True)
    _summarize(found, label)
    if failed := [f"  {name}: {fault}" for name, fault in faults.items() if fault]:
        raise SystemExit("\n".join([f"\n{len(failed)} of {len(names)} jobs failed:", *failed]))
    print(f"\nAll {len(names)} jobs agree.")


def _in_processes(names: Sequence[str], device: str) -> Iterator[tuple[str, Agreement | Exception]]:
    """Each trial is a task of its own, and the longest start first, so that the processes end together."""
    ordered = sorted(names, key=lambda name: (*LONGEST, name).index(name))
    count, others = min(os.cpu_count() or 1, _MOST_PROCESSES), set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_process)
    try:
        with patch.dict(os.environ, dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")):
            tasks = {name: [pool.submit(_trial_of, name, place) for place in schedule(device)] for name in ordered}
        name_of, done = {task: name for name, trials in tasks.items() for task in trials}, defaultdict(int)
        for task in as_completed(name_of):
            done[name := name_of[task]] += 1
            if done[name] == len(tasks[name]):
                try:
                    yield name, Agreement.of([each.result() for each in tasks[name]])
                except Exception as error:
                    yield name, error
    finally:
        for process in set(multiprocessing.active_children()) - others:
            process.kill()
        pool.shutdown()


def _start_process() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.disable(logging.INFO)


def _trial_of(name: str, place: str) -> Trial:
    return trial(JOBS[name], place)


def _figures(jobs: Sequence[Agreement]) -> dict[str, str]:
    """The worst gaps of some jobs. On the stand-in, also their waits and their share of tensor time on the CPU."""
    value, stderr, repeat = (f"{gap:.0e}" for gap in np.max([job[:3] for job in jobs], axis=0))
    gaps, records = {"value": value, "standard error": stderr}, [job.first.record for job in jobs]
    if records[0] is None:
        return gaps | {"value, between two runs": repeat}
    share = sum(each.seconds["cpu"] for each in records) / sum(each.seconds.total() for each in records)
    waits = sum(each.waits.total() for each in records) / len(records)
    return gaps | {"waits per job": f"{waits:,.0f}", "on the CPU": f"{share:.0%}"}


def _summarize(found: dict[str, Agreement], label: str) -> None:
    parts = {part: [job for name, job in found.items() if name.startswith(f"{part}:")] for part in PARTS}
    if rows := [{"part": part, "jobs": len(jobs)} | _figures(jobs) for part, jobs in parts.items() if jobs]:
        title = f"Largest gaps between {label} and the CPU, in standard errors"
        print_table(title, list(rows[0]), [list(row.values()) for row in rows])
    records = [each.first.record for each in found.values() if each.first.record is not None]
    if places := sorted({place for record in records for place in record.unrepeatable}):
        print("\nOperations that CUDA does not repeat exactly:", *places, sep="\n  ")
