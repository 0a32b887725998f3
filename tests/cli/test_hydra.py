"""What a user of Hydra expects: variables, names as typed, sweepers, a working folder of the job's own, completion."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from lightning.pytorch.loggers import CSVLogger
from omegaconf import OmegaConf

from tests.cli.test_train import ROLES, call
from torchbal.experiments.overrides import with_names_quoted
from torchbal.scenarios import Departures, load_scenario

SECRET = "planted-8d1f0c"
QUICK = ["latent=factor", "latent.factors=1", "trainer.max_epochs=2"]
RUN = ["methods=[peer/least_squares]", "replicates=2"]


@pytest.fixture(autouse=True)
def log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PLANTED", SECRET)
    Departures().sample(300, 0).data.frame.to_csv("log.csv", index=False)
    Path(SECRET).mkdir()
    Path(SECRET, "log.csv").write_bytes(Path("log.csv").read_bytes())


class KeyedLogger(CSVLogger):
    received = ()

    def __init__(self, save_dir, api_key, tags):
        super().__init__(save_dir)
        KeyedLogger.received = api_key, tags


def keyed_model(api_key):
    from torchbal.latent import FactorModel

    assert api_key == SECRET
    return FactorModel(1)


def leaks(folder):
    files = [path for path in Path(folder).rglob("*") if path.is_file()]
    assert len(files) > 3
    return [str(path) for path in files if SECRET.encode() in path.read_bytes()]


KEYED = ["~latent", f"+latent._target_={__name__}.keyed_model", "+latent.api_key=${oc.env:PLANTED}"]


@pytest.mark.parametrize("sweep", [[], ["seed=0,1", "--multirun"]])
def test_a_secret_reaches_its_logger_and_no_output_of_train(sweep):
    logger = [f"logger._target_={__name__}.KeyedLogger", "+logger.api_key=${oc.env:PLANTED}"]
    logger += ["+logger.tags=[a,'${logger.api_key}']", "logger=[csv,tensorboard]"]
    table = "data.path=${oc.env:PLANTED}/log.csv"
    call("train", *ROLES, table, *logger, *KEYED, "trainer.max_epochs=2", "baseline=ips", "output_dir=run", *sweep)
    assert KeyedLogger.received == (SECRET, ["a", SECRET])
    assert leaks("run") == []
    stored = yaml.safe_load(next(Path("run").rglob("settings.yaml")).read_text())
    assert stored["logger"]["api_key"] == "${oc.env:PLANTED}"


def test_no_output_of_run_or_evaluate_has_a_secret():
    call("run", *ROLES, "data.path=${oc.env:PLANTED}/log.csv", *KEYED, *RUN, "output_dir=run")
    roles = "--treatment=treatment", "--outcome=outcome", "--proxies=x*"
    call("evaluate", "log.csv", *roles, *(f"--set={each}" for each in KEYED), "--out=out")
    assert leaks("run") == leaks("out") == []


@pytest.mark.parametrize("command", [["run", *RUN], ["train", *ROLES, *QUICK]])
def test_a_run_resumes_only_with_the_same_value_of_a_variable(command, monkeypatch):
    variable = "seed='${oc.decode:${oc.env:SEED}}'"
    for folder, first, second in ("one", variable, "seed=7"), ("two", "seed=7", variable):
        monkeypatch.setenv("SEED", "7")
        call(*command, first, f"output_dir={folder}")
        assert "Resuming" in call(*command, second, f"output_dir={folder}")
        monkeypatch.setenv("SEED", "8")
        assert "different settings: seed was" in call(*command, variable, f"output_dir={folder}", code=2)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("data.outcome=1.10", "1.10"),
        ("data.outcome=2019_1", "2019_1"),
        ("data.outcome=007", "007"),
        ("data.outcome=Größe", "Größe"),
        ("data.outcome=age (years)", "age (years)"),
        ("data.outcome=mother's age", "mother's age"),
        ("data.outcome=a=b; c&d #1", "a=b; c&d #1"),
        ("data.outcome='a, b'", "a, b"),
        ("data.outcome=7", 7),
        ("data.weights=null", None),
        ("data.covariates=[Größe, mass (kg, dry),1.10,'a,b',x*]", ["Größe", "mass (kg, dry)", "1.10", "a,b", "x*"]),
        ("data.proxies={first:[1.10,Größe],second:x*}", {"first": ["1.10", "Größe"], "second": "x*"}),
        ("data.proxies={Größe:[1.10,'a:b'],it's:x*}", {"Größe": ["1.10", "a:b"], "it's": "x*"}),
        ("data.reliability={Größe:0.80,1.10:0.5}", {"Größe": 0.8, "1.10": 0.5}),
        ("data.reliability={score:0.80}", {"score": 0.8}),
        ("+data.reliability.score=0.80", 0.8),
        ("policies=[always:Größe,column:1.10]", ["always:Größe", "column:1.10"]),
        ("trainer.holdout=0.10", 0.1),
    ],
)
def test_names_are_taken_as_typed(typed, meant):
    value = OverridesParser.create().parse_override(with_names_quoted(typed)).value()
    assert OmegaConf.to_container(OmegaConf.create({"key": value}), resolve=True)["key"] == meant


def test_a_sweep_over_names_is_still_a_sweep():
    for typed, values in {"1.10,Größe": ["'1.10'", "'Größe'"], "choice(a,b)": ["a", "b"]}.items():
        override = OverridesParser.create().parse_override(with_names_quoted(f"data.outcome={typed}"))
        assert list(override.sweep_string_iterator()) == values


def test_a_column_that_looks_like_a_number_is_not_taken_for_another():
    frame = pd.read_csv("log.csv").assign(Größe=np.random.default_rng(0).normal(size=300))
    frame.assign(**{"1.10": frame["outcome"], "1.1": -frame["outcome"]}).to_csv("log.csv", index=False)
    for outcome in ("1.10", "outcome"):
        call("run", *ROLES, f"data.outcome={outcome}", "data.covariates=Größe", *RUN, f"output_dir=of{outcome}")
    typed, plain = (pd.read_csv(f"of{outcome}/results.csv")["estimate"] for outcome in ("1.10", "outcome"))
    assert list(typed) == list(plain)


@pytest.mark.parametrize("command", [["run", *RUN], ["train", *QUICK]])
def test_a_job_may_work_in_its_own_folder(command):
    call(*command, *ROLES, "hydra.job.chdir=true", "seed=0,1", "--multirun", "output_dir=sweep")
    assert list(pd.read_csv("sweep/summary.csv")["job"].sort_values()) == [0, 1]


@pytest.mark.parametrize(
    ("command", "key", "metric", "direction"),
    [
        (["train", *ROLES, *QUICK], "trainer.learning_rate", "held_out_likelihood", "maximize"),
        (["run", "methods=[optz]", "sizes=[60]", "replicates=2"], "kernel.lengthscale", "rmse", "minimize"),
    ],
)
def test_optuna_finds_the_best_of_three_trials(command, key, metric, direction):
    sweeper = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "hydra.sweeper.n_jobs=1"]
    sweeper += [f"hydra.sweeper.direction={direction}", "hydra.sweeper.sampler.seed=0", f"{key}=interval(0.01,0.1)"]
    program = [sys.executable, "-m", "torchbal.cli", *command, *sweeper, "--multirun", "output_dir=sweep"]
    refused = subprocess.run(program, capture_output=True, text=True, timeout=600)
    assert "needs a figure to optimize" in refused.stderr
    assert "Traceback" not in refused.stderr
    finished = subprocess.run([*program, f"metric={metric}"], capture_output=True, text=True, timeout=600)
    assert finished.returncode == 0, finished.stderr
    figures = pd.read_csv("sweep/summary.csv")[metric]
    best = yaml.safe_load(Path("sweep/optimization_results.yaml").read_text())["best_value"]
    assert figures.nunique() == 3
    assert best == pytest.approx(figures.max() if direction == "maximize" else figures.min())


def test_a_metric_that_is_unknown_or_has_no_value_is_refused():
    assert "Choose from error, rmse" in call("run", "metric=rsme", code=2)
    assert "no value for the metric rmse" in call("run", *ROLES, *RUN, "metric=rmse", "output_dir=run", code=2)


@pytest.mark.parametrize(
    ("line", "offered"),
    [("torchbal tr", ["train"]), ("torchbal train latent=v", ["latent=vae"]), ("torchbal run repl", ["replicates="])],
)
def test_bash_completes_commands_groups_and_keys(line, offered):
    words = line.split()
    script = f"""eval "$(torchbal train -sc install=bash)"; complete -p torchbal >/dev/null || exit 1
        COMP_LINE={json.dumps(line)} COMP_POINT={len(line)} COMP_CWORD={len(words) - 1}
        hydra_bash_completion; echo "${{COMPREPLY[@]}}" """
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    found = subprocess.run(["bash", "-c", script], env=os.environ | path, capture_output=True, text=True, timeout=120)
    assert found.stdout.split() == offered, found.stderr


def test_a_scenario_in_a_folder_is_loaded_by_its_name_in_a_run():
    expected = Departures(["skewed"]).sample(50, 0).data.frame
    pd.testing.assert_frame_equal(load_scenario("stress/skewed").sample(50, 0).data.frame, expected)
