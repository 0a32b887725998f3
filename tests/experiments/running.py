"""Ways to call `torchbal run`, and a user's own scenario and methods."""

import sys
import time
import warnings
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import pandas as pd
from click.testing import CliRunner

from torchbal import TorchbalWarning
from torchbal.cli.run import command
from torchbal.estimators.methods import Method, Result

PROGRAM = [sys.executable, "-c", "from torchbal.cli.run import command; command()"]
ROOT = Path(__file__).parents[2]


def run(folder, *arguments, code=0, plots=False):
    """Call the command in this process. Plots take longer than a tiny grid, so they are left out unless asked for."""
    with nullcontext() if plots else patch("torchbal.experiments.experiment.save_plots"):
        outcome = CliRunner().invoke(command, [*map(str, arguments), f"output_dir={folder}"], catch_exceptions=False)
    assert outcome.exit_code == code, outcome.output
    return outcome


def results(folder):
    table = pd.read_csv(folder / "results.csv").drop(columns=["seconds", "job"], errors="ignore")
    return table.sort_values(["scenario", "n", "method", "gamma", "replicate"], ignore_index=True)


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.reset_index(drop=True), second.reset_index(drop=True), atol=1e-9, rtol=0)


def add_method(folder, name, target, **settings):
    (folder / "method").mkdir(parents=True, exist_ok=True)
    lines = [f"_target_: tests.experiments.running.{target}", *(f"{key}: {value}" for key, value in settings.items())]
    (folder / "method" / f"{name}.yaml").write_text("\n".join(lines))
    return f"--config-dir={folder}"


class Moody(Method):
    """Fails, warns or answers, by the seed."""

    def solve_batch(self, problems):
        for problem in problems:
            if problem.seed % 3 == 0:
                raise RuntimeError("no luck,\n[bold]none")
            if problem.seed % 3 == 1:
                warnings.warn('=a "doubt"', TorchbalWarning, stacklevel=1)
        return [Result(problem.seed % 3, 1.0, (-9, 9 - 14 * (problem.seed % 3 - 1))) for problem in problems]


class Gated(Method):
    """Answers twice in a process, and then waits for as long as the file `gate` exists."""

    def __init__(self, gate):
        self.gate, self.calls = Path(gate), 0

    def solve(self, problem):
        self.calls += 1
        while self.calls > 2 and self.gate.exists():
            time.sleep(0.05)
        return Result(float(problem.data.outcome.mean()))
