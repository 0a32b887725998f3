"""Ways to call `torchbal run`, and a user's own scenario and methods."""

import sys
import time
import warnings
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch
from click.testing import CliRunner

from torchbal import TorchbalWarning
from torchbal.cli.run import command
from torchbal.estimators.methods import Method, Result
from torchbal.scenarios import Simulator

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


class Cramped(Method):
    """Runs out of memory on more than `room` problems, and on the seed `greedy`. Its stderr is the batch's length."""

    def __init__(self, room, greedy=None):
        self.room, self.greedy = room, greedy

    def solve_batch(self, problems):
        if len(problems) > self.room or any(problem.seed == self.greedy for problem in problems):
            raise torch.OutOfMemoryError("CUDA out of memory")
        return [Result(float(problem.data.outcome.mean()), len(problems)) for problem in problems]


class Witness(Method):
    """Sums what it is shown by way of NumPy, which only the host has. Its stderr is the index of its device."""

    def solve(self, problem):
        data, reseeded = problem.data, replace(problem, seed=1)
        parts = [data.proxies, data.treatment, data.outcome, problem.policy, problem.draws.z, reseeded.draws.z]
        total = sum(np.nansum(part.numpy()) for part in parts) + data.frame.sum().sum()
        return Result(total, torch.device(problem.device).index or 0, warnings=data.warnings)


class Resident(Method):
    """Takes its logs on the device, and gives up on a mean outcome above zero."""

    _resident = True

    def solve_batch(self, problems):
        means = torch.stack([problem.data.outcome + problem.draws.z[:, 0, 0] for problem in problems]).mean(1)
        assert means.device.type == torch.device(problems[0].device).type
        return [Result(mean, failure="too high" if mean > 0 else None) for mean in means.tolist()]


class Looped(Simulator):
    """A user's subclass, which a run samples one seed at a time."""

    def sample(self, n, seed=0):
        return super().sample(n, seed)
