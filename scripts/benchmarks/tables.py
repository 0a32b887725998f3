"""The whole command on tables unlike the simulators', beside the release e106c52 and other libraries, in one run.

TORCHBAL_WSC and TORCHBAL_RHC name the two real studies. The peers are measured if they are installed: stepmix, and
doubleml with lightgbm. The release comes from the git history, and is stopped after four minutes.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from scripts.benchmarks._measure import duration, fastest, print_table
from scripts.benchmarks._process import torchbal
from scripts.benchmarks.evaluate import WSC_ROLES
from torchbal.scenarios import load_wsc

RELEASE = "e106c52"
PATIENCE = 240
_PLAIN = ("--treatment", "t", "--outcome", "y", "--proxies", "x*")


@contextmanager
def _workspace(frame: pd.DataFrame) -> Iterator[tuple[Path, Path]]:
    """The table as a file, and a checkout of the release."""
    archive = subprocess.run(["git", "archive", RELEASE, "torchbal", "configs"], check=True, capture_output=True).stdout
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(release := Path(scratch) / "release", filter="data")
        (release / "configs").rename(release / "torchbal" / "configs")
        subprocess.run([sys.executable, "-m", "compileall", "-q", release], check=True)
        frame.to_csv(table := Path(scratch) / "log.csv", index=False)
        yield table, release


def _released(release: Path, arguments: Sequence[str | Path]) -> float | None:
    command, start = [sys.executable, "-m", "torchbal.cli", *arguments], time.perf_counter()
    try:
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, cwd=release, timeout=PATIENCE)
    except subprocess.TimeoutExpired:
        return None
    return time.perf_counter() - start


def _compare(
    title: str, frame: pd.DataFrame, roles: Sequence[str], peers: dict[str, Callable[[], object]], repeats: int = 1
) -> None:
    """The jobs take turns, and each counts with its fastest time."""
    with _workspace(frame) as (table, release):
        arguments, plain, with_files, released = ["evaluate", table, *roles, "--json"], [], [], []
        for number in range(repeats):
            plain.append(torchbal(*arguments))
            with_files.append(torchbal(*arguments, "--out", table.with_name(f"out{number}")).seconds)
            released.append(_released(release, arguments))
    now = min(plain, key=lambda run: run.seconds)
    others = {"with --out": min(with_files), RELEASE: min(filter(None, released), default=None)}
    with warnings.catch_warnings(action="ignore"):
        others |= {name: fastest(peer)[0].seconds for name, peer in peers.items()}
    rows = [("torchbal", duration(now.seconds), "1")]
    for name, seconds in others.items():
        over = "" if seconds else "over "
        rows.append((name, over + duration(seconds or PATIENCE), f"{over}{(seconds or PATIENCE) / now.seconds:.2f}"))
    effect = "{value:.2f} ({stderr:.2f})".format(**now.results["differences"][0])
    converged = not any("converge" in text for text in now.results["warnings"])
    facts = f"{effect}, {now.peak_bytes / 1e9:.2f} GB, {'converged' if converged else 'not converged'}"
    print_table(f"{title}: {facts}", ["job", "time", "over torchbal's"], rows)


def _compare_codes(title: str, codes: np.ndarray, treated: np.ndarray, baseline: np.ndarray) -> None:
    frame = pd.DataFrame(np.array(list("abcdefghij"))[codes]).add_prefix("x")

    def stepmix(seed: int) -> object:
        from stepmix import StepMix

        return StepMix(10, measurement="categorical", random_state=seed, verbose=0, progress_bar=0).fit(codes)

    # Its time depends on how soon its one random start settles.
    peers = {f"StepMix, seed {seed}": partial(stepmix, seed) for seed in range(3) if find_spec("stepmix")}
    _compare(title, frame.assign(t=treated.astype(int), y=treated + baseline), _PLAIN, dict(peers))


def codes() -> None:
    """Ten copies of a class with ten levels, each replaced by a random level half of the time."""
    rng = np.random.default_rng(0)
    hidden = rng.integers(10, size=12_000)
    copies = np.where(rng.random((12_000, 10)) < 0.5, hidden[:, None], rng.integers(10, size=(12_000, 10)))
    treated = rng.random(12_000) < expit((hidden - 4.5) / 2)
    _compare_codes("Ten codes of a class, effect 1", copies, treated, hidden / 2 + rng.normal(size=12_000))


def deciles() -> None:
    """Codes with no classes behind them: the deciles of ten bent measures of three traits, with shuffled labels."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(12_000, 3))
    measures = z @ rng.normal(size=(3, 10)) + z[:, :1] ** 2 * rng.normal(size=10) / 2 + rng.standard_t(5, (12_000, 10))
    labels = np.stack([rng.permutation(10)[own.argsort().argsort() // 1200] for own in measures.T], 1)
    treated = rng.random(12_000) < expit(z[:, 0])
    _compare_codes("Ten codes of three traits, effect 1", labels, treated, z[:, 0] + rng.normal(size=12_000))


def rhc() -> None:
    if not (path := os.environ.get("TORCHBAL_RHC")):
        print("\nSkipping the catheter study: set TORCHBAL_RHC to its table of catheter, days, lab_* and c_*.")
        return
    frame = pd.read_csv(path)

    def double_ml() -> object:
        from scripts.benchmarks.peers import double_ml

        columns = pd.get_dummies(frame.drop(columns=["catheter", "days"]), dtype=float)
        columns.columns = [f"x{k}" for k in range(columns.shape[1])]
        return double_ml(columns.assign(t=frame["catheter"].eq("RHC").astype(int), y=frame["days"]), 0)

    peers = {"DoubleML, with its import": double_ml} if find_spec("doubleml") and find_spec("lightgbm") else {}
    roles = "--treatment", "catheter", "--outcome", "days", "--proxies", "lab_*", "--covariates", "c_*"
    _compare("Right heart catheterization", frame, roles, dict(peers))


def wide() -> None:
    """The design of Kallus, Mao and Udell: five traits behind 500 very noisy proxies."""
    rng = np.random.default_rng(0)
    traits = rng.normal(size=(1000, 5))
    proxies = traits @ rng.normal(size=(5, 500)) + 5 * rng.normal(size=(1000, 500))
    treated = (rng.random(1000) < expit(traits @ [1, 2, 2, 2, 2])).astype(int)
    outcome = 2 * treated + traits @ [-2, 3, -2, -3, -2] + rng.normal(size=1000)
    _compare("500 proxies, effect 2", pd.DataFrame(proxies).add_prefix("x").assign(t=treated, y=outcome), _PLAIN, {})


def wsc() -> None:
    if not (folder := os.environ.get("TORCHBAL_WSC")):
        print("\nSkipping the WSC study: set TORCHBAL_WSC to the folder of its files.")
        return
    _compare("The WSC study", load_wsc(folder), WSC_ROLES, {}, repeats=3)
    free = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    with _workspace(load_wsc(folder)) as (table, _), ThreadPoolExecutor(2) as pool:
        arguments, model = ["evaluate", table, *WSC_ROLES, "--json"], table.with_name("model.safetensors")

        def pair(environment: dict[str, str]) -> float:
            return max(run.seconds for run in pool.map(lambda _: torchbal(*arguments, environment=environment), "ab"))

        times = {"two runs at once": pair(free), "the same, one thread each": pair(free | {"OMP_NUM_THREADS": "1"})}
        torchbal(*arguments, "--save", model)
        times["the command, from a saved model"] = torchbal("evaluate", "--model", model, "--json").seconds
        script = f"import torchbal as tb; tb.PolicyEvaluator.load({str(model)!r}).evaluate('math')"
        scripts = {"Python, to load it and evaluate a policy": script, "to import alone": "import pandas, torch"}
        jobs = (
            partial(subprocess.run, [sys.executable, "-W", "ignore", "-c", own], check=True) for own in scripts.values()
        )
        times |= {name: each.seconds for name, each in zip(scripts, fastest(*jobs, repeats=3), strict=True)}
    print_table("The WSC study", ["job", "time"], [(name, duration(seconds)) for name, seconds in times.items()])


PARTS = {part.__name__: part for part in (codes, deciles, rhc, wide, wsc)}


def main() -> None:
    for part in PARTS.values():
        part()
