import subprocess
from pathlib import Path

import pandas as pd
import pytest

from tests.experiments.running import PROGRAM, assert_same, results, run
from tests.ray_loopback import loopback_environment

GRID = ["methods=[optz,dirx]", "+method.dirx.network.max_epochs=3", "sizes=[60]", "replicates=3"]


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    run(folder, *GRID, "scenarios=[step,exp]")
    return results(folder)


def sweep(folder, *arguments, environment=None):
    command = [*PROGRAM, *GRID, "scenario=step,exp", f"output_dir={folder}", *arguments]
    finished = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True, timeout=600)
    assert finished.returncode == 0, finished.stderr
    assert sorted(pd.read_csv(folder / "summary.csv")["job"]) == [0, 0, 1, 1]
    return results(folder)


def test_workers_give_the_serial_results(tmp_path, serial):
    run(tmp_path, *GRID, "scenarios=[step,exp]", "workers=2")
    assert_same(results(tmp_path), serial)


def test_joblib_gives_the_serial_results(tmp_path, serial):
    assert_same(sweep(tmp_path, "launcher=joblib", "hydra.launcher.n_jobs=2"), serial)


def test_ray_gives_the_serial_results(tmp_path, serial):
    pytest.importorskip("hydra_plugins.hydra_ray_launcher", reason="needs the extra torchbal[ray]")
    with loopback_environment() as environment:
        del environment["RAY_ADDRESS"]
        found = sweep(tmp_path, "launcher=ray", "+hydra.launcher.ray.init.num_cpus=1", environment=environment)
        logs = {path.name for path in Path(environment["RAY_TMPDIR"]).glob("ray/session_latest/logs/*")}
    assert_same(found, serial)
    assert "raylet.out" in logs
    assert "dashboard.log" not in logs, "the dashboard's process asks metadata addresses"
