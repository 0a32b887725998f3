"""Many replicates as one batch: its speed and accuracy beside a loop, its use of a GPU, and that GPU's answers."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import product
from statistics import median

import pandas as pd
import torch

from scripts.benchmarks._agreement import check
from scripts.benchmarks._devices import JOBS, QUICK
from scripts.benchmarks._measure import duration, fastest, print_table
from scripts.benchmarks._runs import learned, run
from scripts.benchmarks._standin import stand_in
from torchbal.latent import FactorModel, Training
from torchbal.scenarios import PaperScenario

Cases = Sequence[tuple[str, int, int]]
"""Each has a scenario, the rows of a log and a number of logs."""

# The evaluator is given the run's model as its own, so that `repairs` reaches it.
UNREPAIRED = "+method.evaluator.latent=${latent} +method.evaluator.repairs=false"
_TURNS = 3


@contextmanager
def _one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def stack() -> None:
    model, variational = FactorModel(1), Training(method="variational")
    logs = [PaperScenario("step").sample(500, seed).data for seed in range(32)]
    model.fit_batch(logs[:2], training=variational)  # pays for the imports
    batch, loop, quick = fastest(
        lambda: model.fit_batch(logs, seeds=range(32), training=variational),
        lambda: [model.fit(data, seed=seed, training=variational) for seed, data in enumerate(logs)],
        lambda: [model.fit(data, seed=seed) for seed, data in enumerate(logs)],
        repeats=2,
    )
    jobs = {"variational, in a loop": loop, "variational, as a batch": batch, "quick, in a loop": quick}
    rows = [(name, duration(each.seconds), f"{loop.seconds / each.seconds:.1f}") for name, each in jobs.items()]
    print_table("32 whole fits of 500 rows", ["training", "time", "speed-up"], rows)


def _beside(*runs: str, replicates: int) -> list[str]:
    """The processor's time per replicate of each run, and then the last one's speed-up over each of the others.

    The runs take turns, and each counts with its median time.
    """
    for settings in runs:
        run(f"{settings} replicates=2")  # pays for the imports
    turns = [
        [run(f"{settings} replicates={replicates}", clock=time.process_time).seconds for settings in runs]
        for _ in range(_TURNS)
    ]
    times = [median(each) / replicates for each in zip(*turns, strict=True)]
    return [*map(duration, times), *(f"{each / times[-1]:.1f}" for each in times[:-1])]


@_one_thread()
def speed(cases: Cases = (("step", 500, 256), ("step", 2000, 128), ("multi", 1000, 16), ("classes", 1000, 64))) -> None:
    def row(scenario: str, rows: int, count: int) -> list[object]:
        settings = learned(scenario, rows)
        loop, batch = f"{settings} methods=[evaluator] {UNREPAIRED}", f"{settings} methods=[batched]"
        return [scenario, rows, count, *_beside(f"{loop} batch_size=1", loop, batch, replicates=count)]

    header = ["scenario", "rows", "replicates", "evaluator, batch_size=1", "evaluator", "batched"]
    header += ["speed-up over the first", "over the second"]
    print_table("Time per replicate of a whole run, with the same model", header, [row(*case) for case in cases])


@_one_thread()
def optz(rows: int = 500, count: int = 32) -> None:
    settings = f"scenario=step sizes=[{rows}] posterior=learned trainer=variational methods=[optz]"
    times = partial(_beside, replicates=count)
    table = [
        [name, *times(f"{settings} {model} batch_size=1", f"{settings} {model} batch_size={count}")]
        for name, model in {"one factor": "latent=factor latent.factors=1", "chosen for each log": ""}.items()
    ]
    title = f"Time per replicate of a whole run of optz with variational posteriors, on {count} logs of {rows:,} rows"
    print_table(title, ["latent model", "batch_size=1", f"batch_size={count}", "speed-up"], table)


def _scores(results: pd.DataFrame) -> list[str]:
    """A replicate that failed counts as not covered, and is in no other figure."""
    batched, evaluator = (
        results[results["method"] == name].set_index("replicate") for name in ("batched", "evaluator")
    )
    gap = ((batched["estimate"] - evaluator["estimate"]).abs() / evaluator["stderr"]).mean()
    both = batched, evaluator
    return [
        f"{gap:.2f}",
        f"{(batched['stderr'] / evaluator['stderr']).mean():.2f}",
        *(f"{each['truth'].between(each['low'], each['high']).mean():.1%}" for each in both),
        *(f"{((each['estimate'] - each['truth']) ** 2).mean() ** 0.5:.3f}" for each in both),
        " and ".join(str(each["estimate"].isna().sum()) for each in both),
    ]


def accuracy(cases: Cases = (("step", 500, 256), ("multi", 1000, 256), ("classes", 1000, 256))) -> None:
    def row(scenario: str, rows: int, count: int) -> list[object]:
        both = f"methods=[batched,evaluator] {UNREPAIRED} replicates={count} workers={os.cpu_count()}"
        return [scenario, rows, count, *_scores(run(f"{learned(scenario, rows)} {both}", allow_failures=True).results)]

    header = ["scenario", "rows", "logs", "mean gap", "ratio of errors"]
    header += ["covered", "by the evaluator", "RMSE", "of the evaluator", "failures"]
    title = "batched beside the evaluator with the same model, with gaps in the evaluator's standard errors"
    print_table(title, header, [row(*case) for case in cases])


def waits(sizes: Sequence[int] = (4, 32, 256), rows: int = 500) -> None:
    table, places = [], {}
    for scenario in ("step", "multi", "classes"):
        # Three traits take the stand-in seconds for each log.
        for size in sorted({min(size, 32) for size in sizes}) if scenario == "multi" else sizes:
            with stand_in() as gpu:
                run(f"{learned(scenario, rows)} methods=[batched] replicates={size} batch_size={size} device=cuda")
            figures = gpu.waits.total(), f"{gpu.cpu_share:.1%}", f"{gpu.operations['cuda']:,}", len(gpu.unrepeatable)
            table.append([scenario, size, *figures])
            places[scenario] = gpu.waits.most_common(5)
    header = ["scenario", "batch", "waits", "on the CPU", "operations on the device", "places that do not repeat"]
    print_table(f"A whole run of one batch of logs of {rows:,} rows, under the stand-in for a GPU", header, table)
    for scenario, counts in places.items():
        print(f"\nMost waits in the last batch of {scenario}:", *(f"{n:4} {place}" for place, n in counts), sep="\n")


# A scenario, its rows, and the batches on the CPU and twice on the GPU. Three traits take the CPU seconds for each log.
_TIMED = [
    ("step", 500, 32, 32, 1024),
    ("step", 2000, 32, 32, 1024),
    ("classes", 1000, 32, 32, 1024),
    ("multi", 1000, 4, 32, 128),
]


@_one_thread()
def timing(cases: Sequence[tuple[str, int, int, int, int]] = _TIMED) -> None:
    """Wall time, without the integral of the true value, which would flatter the GPU."""
    if not torch.cuda.device_count():
        print("\nSkipping the times on a GPU: torch sees none.")
        return

    def each(settings: str, device: str, count: int) -> float:
        found = run(f"{settings} device={device} replicates={count} batch_size={count}")
        seconds = found.seconds - found.truth_seconds
        print(f"{seconds:6.2f} s for {count:4} replicates on {device:4} of {settings}", flush=True)
        return seconds / count

    table = []
    for (scenario, rows, *batches), precision in product(cases, ("float64", "float32")):
        settings = f"{learned(scenario, rows)} methods=[batched] +method.batched.precision={precision}"
        each(settings, "cuda", batches[1])  # pays for the imports, and for loading CUDA's kernels
        times = [each(settings, *pair) for pair in zip(("cpu", "cuda", "cuda"), batches, strict=True)]
        cells = [f"{duration(seconds)} ({count:,})" for seconds, count in zip(times, batches, strict=True)]
        table.append([scenario, rows, precision, *cells, f"{times[0] / min(times[1:]):.1f}"])
        torch.cuda.empty_cache()
    header = ["scenario", "rows", "precision", "CPU", "GPU, small batch", "GPU, large batch", "speed-up"]
    title = f"Time per replicate of a run of batched on {torch.cuda.get_device_name()}, and the size of the batch"
    print_table(title, header, table)


def agreement() -> None:
    check(list(JOBS))


def gpu() -> None:
    try:
        timing() if torch.cuda.is_available() else waits(sizes=[32])
    finally:
        agreement()


PARTS = {
    "stack": stack,
    "speed": lambda: (speed(), optz()),
    "optz": optz,
    "accuracy": accuracy,
    "waits": waits,
    "gpu": gpu,
    "timing": timing,
    "agreement": agreement,
    "quick": partial(check, QUICK),
}


def main() -> None:
    for part in (stack, speed, optz, accuracy, waits, timing, agreement):
        part()
