"""`torchbal run` inside this process, timed from its plan to its sorted journal."""

import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import pandas as pd

from torchbal.experiments import app, experiment
from torchbal.experiments.journal import read_results
from torchbal.experiments.settings import resolve_settings

MODELS = {
    "step": "latent=factor latent.factors=1",
    "multi": "latent=factor latent.factors=3",
    "classes": "latent=classes latent.classes=3",
}
"""For each scenario, the settings of the latent model that is right for it."""


class Run(NamedTuple):
    results: pd.DataFrame
    seconds: float
    cpu_seconds: float
    """Of this process alone, so that other work on the machine changes it little."""


def learned(scenario: str, rows: int) -> str:
    """The settings that fit a scenario's own latent model to logs of so many rows."""
    return f"scenario={scenario} sizes=[{rows}] posterior=learned {MODELS[scenario]}"


def run(settings: str, *, allow_failures: bool = False) -> Run:
    """The times leave out what is done once whatever the run's size: Hydra's reading of the configs, and the report."""
    times = []

    def timed(config: Any) -> None:
        resolved = resolve_settings(config)
        wall, cpu = time.perf_counter(), time.process_time()
        experiment.run_experiment(resolved)
        times.extend([time.perf_counter() - wall, time.process_time() - cpu])

    with tempfile.TemporaryDirectory() as folder, patch.object(experiment, "_report"):
        app.main([*settings.split(), f"output_dir={folder}"], task=timed)
        results = read_results(Path(folder, "results.csv"))
    if not allow_failures and (failures := set(results["failure"]) - {""}):
        raise RuntimeError(f"Some results of `torchbal run {settings}` failed: {' '.join(failures)}")
    return Run(results, *times)
