"""Posteriors of many replicates: trained as one stack, in a loop, and on a GPU if there is one."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor

import torch

from scripts.benchmarks._devices import JOBS, Agreement, compare
from scripts.benchmarks._measure import duration, fastest, print_table
from torchbal.latent import FactorModel, Training
from torchbal.scenarios import PaperScenario

MODEL, VARIATIONAL = FactorModel(1), Training(method="variational")


def replicates(count: int, rows: int) -> list:
    logs = [PaperScenario("step").sample(rows, seed).data for seed in range(count)]
    MODEL.fit_batch(logs[:2], training=VARIATIONAL)  # pays for the imports
    return logs


def stack() -> None:
    logs = replicates(32, 500)
    batch, loop, quick = fastest(
        lambda: MODEL.fit_batch(logs, seeds=range(32), training=VARIATIONAL),
        lambda: [MODEL.fit(data, seed=seed, training=VARIATIONAL) for seed, data in enumerate(logs)],
        lambda: [MODEL.fit(data, seed=seed) for seed, data in enumerate(logs)],
        repeats=2,
    )
    jobs = {"variational, in a loop": loop, "variational, as a batch": batch, "quick, in a loop": quick}
    rows = [(name, duration(each.seconds), f"{loop.seconds / each.seconds:.1f}") for name, each in jobs.items()]
    print_table("32 whole fits of 500 rows", ["training", "time", "speed-up"], rows)


def gpu() -> None:
    if not torch.cuda.is_available():
        print("\nSkipping the comparison of devices: torch sees no GPU.")
        return
    rows = []
    for count in (32, 256):
        logs, seconds, histories = replicates(count, 2000), [], []
        MODEL.fit_batch(logs[:2], training=VARIATIONAL, device="cuda")
        for device in ("cpu", "cuda"):
            start = time.perf_counter()
            histories.append([each.history for each in MODEL.fit_batch(logs, training=VARIATIONAL, device=device)])
            seconds.append(time.perf_counter() - start)
        gap = max((one - other).abs().max().max() for one, other in zip(*histories, strict=True))
        rows.append((count, *map(duration, seconds), f"{seconds[0] / seconds[1]:.1f}", f"{gap:.1e}"))
    header = ["replicates", "CPU", "GPU", "speed-up", "largest gap between the curves"]
    print_table(f"Whole fits of 2,000 rows on {torch.cuda.get_device_name()}", header, rows)


def _agreement(part: str, name: str) -> Agreement:
    torch.set_num_threads(1)
    return compare(JOBS[part][name])


def agreement() -> None:
    if not torch.cuda.is_available():
        print("\nSkipping the comparison of answers: torch sees no GPU.")
        return
    with ProcessPoolExecutor(os.cpu_count(), multiprocessing.get_context("spawn")) as pool:
        started = {part: [pool.submit(_agreement, part, name) for name in jobs] for part, jobs in JOBS.items()}
    rows = []
    for part, jobs in started.items():
        worst = Agreement(*map(max, zip(*(job.result() for job in jobs), strict=True)))
        rows.append((part, len(jobs), *(f"{gap:.0e}" for gap in (worst.value_gap, worst.stderr_gap, worst.repeat_gap))))
    header = ["part", "jobs", "value", "standard error", "value, between two runs on the GPU"]
    print_table(f"Largest gaps between {torch.cuda.get_device_name()} and the CPU, in standard errors", header, rows)


PARTS = {"stack": stack, "gpu": gpu, "agreement": agreement}


def main() -> None:
    for part in PARTS.values():
        part()
