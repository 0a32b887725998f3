"""From a Parquet file to an estimate and its interval, in a whole process, on long logs and with many treatments."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from scripts.benchmarks._measure import duration, print_table
from scripts.benchmarks._process import Run, torchbal
from tests.ray_loopback import loopback_environment
from torchbal.scenarios import PaperScenario, Proxies, Simulator

_BLOCK = 250_000
_ROLES = ("--treatment", "treatment", "--outcome", "outcome", "--proxies", "x*", "--json")
_POLICY = ("--policy", "probabilities:p_")
_HEADER = ("rows", "time", "peak memory", "error", "standard error")


@contextmanager
def _written(scenario: Simulator, rows: int) -> Iterator[Path]:
    """One Parquet file, with the scenario's policy in the columns p_0, p_1, ..."""

    def block(start: int) -> pa.Table:
        sample = scenario.sample(min(_BLOCK, rows - start), seed=start // _BLOCK)
        policy = {f"p_{arm}": column.numpy() for arm, column in enumerate(sample.policy.T)}
        return pa.Table.from_pandas(sample.data.frame.assign(**policy), preserve_index=False)

    with tempfile.TemporaryDirectory() as scratch:
        path, first = Path(scratch) / "log.parquet", block(0)
        with pq.ParquetWriter(path, first.schema) as writer:
            for start in range(0, rows, _BLOCK):
                writer.write_table(block(start) if start else first)
        yield path


def _row(run: Run, truth: float) -> list[str]:
    estimate = run.results["policies"][0]
    costs = [f"{run.results['rows']:,}", duration(run.seconds), f"{run.peak_bytes / 1e9:.2f} GB"]
    return [*costs, f"{estimate['value'] - truth:+.4f}", f"{estimate['stderr']:.4f}"]


def rows() -> None:
    scenario, runs = PaperScenario("step"), []
    for size in (1_000_000, 10_000_000):
        with _written(scenario, size) as path:
            runs.append(torchbal("evaluate", path, *_ROLES, *_POLICY))
    table = [[*_row(run, scenario.value), f"{run.seconds / runs[0].seconds:.1f}"] for run in runs]
    print_table("The step scenario, learned posterior", [*_HEADER, "time ratio"], table)


def arms() -> None:
    slopes = np.linspace(-1, 1, 50)[:, None]
    scenario = Simulator(
        proxies=[Proxies.per_dimension(1, count=10, noise=2.0)],
        treatment_slopes=0.7 * slopes,
        outcome_slopes=slopes,
        policy_slopes=-0.1 * slopes * np.ones(10),
        link="step",
    )
    with _written(scenario, 100_000) as path:
        one, every = torchbal("evaluate", path, *_ROLES, *_POLICY), torchbal("evaluate", path, *_ROLES)
    table = [["one", *_row(one, scenario.value)], ["all 50 constant", *_row(every, scenario.value_of(0))]]
    print_table("50 treatments; the error is the first policy's", ["policies", *_HEADER], table)


def ray() -> None:
    scenario = PaperScenario("step")
    with _written(scenario, 1_000_000) as path, loopback_environment() as environment:
        runs = {
            engine: torchbal("evaluate", path, *_ROLES, *_POLICY, "--engine", engine, environment=environment)
            for engine in ("local", "ray")
        }
    local = runs["local"].results["policies"][0]
    table = [
        [
            engine,
            duration(run.seconds),
            f"{abs(run.results['policies'][0]['value'] - local['value']) / local['stderr']:.0e}",
        ]
        for engine, run in runs.items()
    ]
    print_table("The engines on 1,000,000 rows", ["engine", "time", "difference in standard errors"], table)


PARTS = {"rows": rows, "arms": arms, "ray": ray}


def main() -> None:
    for part in PARTS.values():
        part()
