"""What a user of Lightning expects of `torchbal train`: its trainer's arguments, longer runs, and loggers."""

import inspect
import os
import subprocess
import sys
from pathlib import Path
from types import ModuleType, SimpleNamespace

import pandas as pd
import pytest
import yaml
from lightning.pytorch import Callback, Trainer

from tests.cli.test_train import ROLES, call, log  # noqa: F401
from torchbal.experiments.training._options import REFUSED

TRAIN = ["train", *ROLES, "latent=factor", "latent.factors=1"]
PASSED = {
    "max_steps": 1000,
    "max_time": "00:01:00:00",
    "limit_train_batches": 6,
    "limit_test_batches": 1,
    "limit_predict_batches": 1,
    "log_every_n_steps": 1,
    "enable_progress_bar": True,
    "enable_model_summary": True,
    "accumulate_grad_batches": 2,
    "gradient_clip_val": 0.5,
    "gradient_clip_algorithm": "value",
    "deterministic": False,
    "benchmark": False,
    "profiler": "simple",
    "detect_anomaly": True,
    "reload_dataloaders_every_n_epochs": 1,
    "enable_autolog_hparams": False,
}


class Witness(Callback):
    trainer = None

    def on_train_end(self, trainer, module):
        Witness.trainer = trainer


class Ends(Callback):
    """As a timer does."""

    def on_validation_end(self, trainer, module):
        trainer.should_stop |= trainer.current_epoch == 1


def test_every_argument_of_the_trainer_is_passed_on_or_refused_with_a_reason():
    assert {*PASSED, *REFUSED, "max_epochs"} == set(inspect.signature(Trainer).parameters)
    options = [f"+trainer.{name}={value}" for name, value in PASSED.items()]
    witness = f"+callbacks.witness._target_={__name__}.Witness"
    call(*TRAIN, *options, witness, "trainer.max_epochs=2", "baseline=ips", "output_dir=run")
    assert (Witness.trainer.gradient_clip_val, Witness.trainer.global_step) == (0.5, 2 * 6 // 2)
    assert "Set device=cuda:0" in call(*TRAIN, "+trainer.accelerator=gpu", code=2)
    assert "gradient_clip_algorithm" in call(*TRAIN, "+trainer.gradient_clip_algorithm=no", "output_dir=bad", code=2)
    assert not Path("bad/config.yaml").exists()


def assert_same_files(first, second, *names):
    for name in names:
        pd.testing.assert_frame_equal(pd.read_csv(f"{first}/{name}"), pd.read_csv(f"{second}/{name}"), atol=1e-9)


@pytest.mark.parametrize(
    "limit", ["trainer.max_epochs=2", f"+callbacks.timer._target_={__name__}.Ends", "+trainer.max_steps=24"]
)
def test_a_run_that_a_limit_ended_goes_on_without_it(limit):
    whole = [*TRAIN, "trainer.max_epochs=30", "baseline=dirz"]
    call(*whole, "output_dir=whole")
    for _ in range(2):
        assert "Trained for 2 epochs" in call(*whole, limit, "output_dir=run")
    assert "Resuming posterior after epoch 2" in call(*whole, "output_dir=run")
    assert_same_files("run", "whole", "history.csv", "weights.csv", "baselines.csv")
    assert Path("run/config.yaml").read_text().replace("/run", "/whole") == Path("whole/config.yaml").read_text()


def test_a_run_that_has_settled_stays_so_and_takes_other_baselines():
    call(*TRAIN, "baseline=[ips,dirx]", "output_dir=run")
    before = pd.read_csv("run/history.csv")
    changed = ["baseline=[ips,dirx,dirz]", "baseline.dirx.hidden=[4]"]
    assert "Resuming ips after epoch" in (printed := call(*TRAIN, *changed, "output_dir=run"))
    assert "dirx after" not in printed
    call(*TRAIN, *changed, "output_dir=fresh")
    assert_same_files("run", "fresh", "baselines.csv")
    call(*TRAIN, "trainer.max_epochs=400", "output_dir=run")
    pd.testing.assert_frame_equal(pd.read_csv("run/history.csv"), before)
    assert not Path("run/baselines.csv").exists()
    assert "has been trained for" in call(*TRAIN, "trainer.max_epochs=1", "output_dir=run", code=2)


@pytest.fixture
def wandb(monkeypatch):
    """As its documents describe it: `init` opens the process's one run, which stays open until it is finished."""
    module = ModuleType("wandb")
    module.run, module.runs = None, []

    class Run:
        def __init__(self):
            self.settings, self.logged, self.exit_code, self.id = {}, {}, None, str(len(module.runs))
            self.config = SimpleNamespace(update=lambda values, **_: self.settings.update(values))

        def log(self, values, **_):
            assert self.exit_code is None
            self.logged |= values

        def finish(self, exit_code=0):
            self.exit_code, module.run = exit_code, None

    def init(**_):
        module.runs.append(Run())
        module.run = module.runs[-1]
        return module.run

    module.init = init
    parts = {"wandb.sdk.lib": SimpleNamespace(RunDisabled=Run), "wandb.wandb_run": SimpleNamespace(Run=Run)}
    for name, part in {"wandb": module, "wandb.sdk": SimpleNamespace(), **parts}.items():
        monkeypatch.setitem(sys.modules, name, part)
    monkeypatch.setattr("lightning.pytorch.loggers.wandb._WANDB_AVAILABLE", True)
    return module


WANDB = [*TRAIN, "logger=none", "logger._target_=lightning.pytorch.loggers.WandbLogger", "trainer.max_epochs=2"]


def test_each_job_of_a_sweep_is_a_run_of_weights_and_biases_with_its_final_estimate(wandb):
    call(*WANDB, "seed=0,1", "--multirun", "output_dir=sweep")
    assert [(run.settings["seed"], run.exit_code) for run in wandb.runs] == [(0, 0), (1, 0)]
    for number, run in enumerate(wandb.runs):
        summary = pd.read_csv(f"sweep/{number}/summary.csv").iloc[0]
        assert (run.logged["final/value"], run.logged["final/low"]) == pytest.approx(tuple(summary[["value", "low"]]))
        assert "held_out_bound" in run.logged


def test_a_failed_job_ends_its_run_as_failed_and_the_callers_own_run_stays_open(wandb):
    call(*WANDB, "+trainer.max_steps=1", "output_dir=failed", code=1)
    assert wandb.runs[0].exit_code == 1
    own = wandb.init()
    call(*WANDB, "output_dir=inside")
    assert wandb.run is own
    assert "final/value" in own.logged


def test_loggers_write_in_a_later_task_of_slurm():
    command = [sys.executable, "-m", "torchbal.cli", *TRAIN, "trainer.max_epochs=2", "output_dir=run"]
    subprocess.run(command, env=os.environ | {"SLURM_PROCID": "1", "SLURM_NTASKS": "2"}, check=True, timeout=600)
    assert pd.read_csv("run/csv/version_0/metrics.csv")[["held_out_bound", "final/value"]].count().tolist() == [2, 1]
    assert yaml.safe_load(Path("run/csv/version_0/hparams.yaml").read_text())["seed"] == 0
