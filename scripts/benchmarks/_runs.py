"""`torchbal run` inside this process, timed from its plan to its sorted journal."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import pandas as pd

from torchbal.cli.process import _keep_freed_memory, tuned_process
from torchbal.experiments import app, experiment
from torchbal.experiments.journal import read_results
from torchbal.experiments.settings import resolve_settings
from torchbal.scenarios import Simulator

MODELS = {
    "step": "latent=factor latent.factors=1",
    "multi": "latent=factor latent.factors=3",
    "classes": "latent=classes latent.classes=3",
}
"""For each scenario, the settings of the latent model that is right for it."""


class Run(NamedTuple):
    results: pd.DataFrame
    seconds: float
    truth_seconds: float
    """The part of `seconds` that went to integrating the scenario's true value, which a run of any size does once."""


def learned(scenario: str, rows: int) -> str:
    """The settings that fit a scenario's own latent model to logs of so many rows."""
    return f"scenario={scenario} sizes=[{rows}] posterior=learned {MODELS[scenario]}"


def run(settings: str, *, allow_failures: bool = False, clock: Callable[[], float] = time.perf_counter) -> Run:
    """The time leaves out Hydra's reading of the configs, and the report. The process is set up as the command's is."""
    _keep_freed_memory()
    seconds = {"run": 0.0, "truth": 0.0}

    def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            start = clock()
            result = function(*args)
            seconds[name] += clock() - start
            return result

        return call

    def task(config: Any) -> None:
        timed("run", experiment.run_experiment)(resolve_settings(config))

    with (
        tuned_process(ours=False),
        tempfile.TemporaryDirectory() as folder,
        patch.object(experiment, "_report"),
        patch.object(Simulator, "_integrate", timed("truth", Simulator._integrate)),
    ):
        app.main([*settings.split(), f"output_dir={folder}"], task=task)
        results = read_results(Path(folder, "results.csv"))
    if not allow_failures and (failures := set(results["failure"]) - {""}):
        raise RuntimeError(f"Some results of `torchbal run {settings}` failed: {' '.join(failures)}")
    return Run(results, *seconds.values())
