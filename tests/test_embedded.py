"""torchbal inside other programs: their threads, signals, grad modes, schedulers and platforms."""

import argparse
import errno
import os
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Thread
from unittest.mock import Mock

import click
import hydra
import pytest
import torch
from click.testing import CliRunner
from lightning.pytorch import LightningModule

import torchbal as tb
from tests.experiments.running import run
from tests.logs import confounded, logged
from torchbal._internal.collecting import collected_warnings
from torchbal._internal.training import quiet_fit
from torchbal.cli import main
from torchbal.estimators import PolicyLearner, RayEngine
from torchbal.estimators.fitting.engines import LocalEngine, engine_on
from torchbal.latent import DeepVAE, FactorModel, Training
from torchbal.latent.defining import nodes

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
FRAME = confounded(200)
BRIEF = Training(max_epochs=2, steps_per_epoch=4, batch_size=64)
TINY_RUN = ["methods=[optz]", "sizes=[30]", "replicates=1"]


def analyse(seed, path):
    model = (FactorModel(1), DeepVAE(1), FactorModel(2))[seed]
    evaluator = tb.PolicyEvaluator(seed, latent=model, training=BRIEF).fit(logged(FRAME))
    evaluator.save(path)
    estimates = evaluator.evaluate("a"), tb.PolicyEvaluator.load(path).evaluate("b")
    return [(each.value, each.stderr, each.warnings) for each in estimates]


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return [analyse(seed, tmp_path_factory.mktemp("serial") / "model") for seed in range(3)]


@pytest.fixture
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    yield
    sys.setswitchinterval(interval)


@pytest.mark.usefixtures("frequent_switches")
def test_evaluators_in_threads_give_the_serial_answers(tmp_path, serial):
    state, show = torch.get_rng_state(), warnings.showwarning
    with ThreadPoolExecutor(3, initializer=torch.set_num_threads, initargs=[1]) as pool:
        assert list(pool.map(analyse, range(3), [tmp_path / name for name in "abc"])) == serial
    assert torch.equal(torch.get_rng_state(), state)
    assert warnings.showwarning is show


def test_another_threads_warning_is_not_collected():
    with pytest.warns(tb.TorchbalWarning, match="theirs"), collected_warnings() as found:  # noqa: PT031
        other = Thread(target=warnings.warn, args=["theirs", tb.TorchbalWarning])
        other.start()
        other.join()
        warnings.warn("ours", tb.TorchbalWarning, stacklevel=1)
    assert list(found) == ["ours"]


class Descent(LightningModule):
    """Each step lowers its parameter by 1."""

    def __init__(self):
        super().__init__()
        self.value = torch.nn.Parameter(torch.zeros(()))

    def training_step(self, step):
        return self.value * 1

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=1)


def descend(module):
    quiet_fit(module, range(3), device="cpu", max_epochs=1)
    return module.value.item()


def test_the_callers_checkpoints_and_trainer_settings_are_not_ours(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("another job's")
    for name, value in {"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "job", "PL_TRAINER_MAX_STEPS": "1"}.items():
        monkeypatch.setenv(name, value)
    assert descend(Descent()) == -3
    assert os.listdir(tmp_path) == ["hpc_ckpt_1.ckpt"]


@pytest.mark.parametrize("hook", ["setup", "configure_optimizers", "on_train_start"])
def test_ctrl_c_at_any_stage_is_raised_and_leaves_the_handlers(hook, monkeypatch):
    def interrupt(self, stage=None):
        raise KeyboardInterrupt

    monkeypatch.setattr(Descent, hook, interrupt)
    before = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
    with pytest.raises(KeyboardInterrupt):
        descend(Descent())
    assert (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)) == before
    with ThreadPoolExecutor(1) as pool:
        assert isinstance(pool.submit(descend, Descent()).exception(), KeyboardInterrupt)


def test_the_learner_under_inference_mode():
    def learn():
        estimate = PolicyLearner(latent=FactorModel(1), training=BRIEF, steps=3).fit(logged(FRAME)).estimate
        return estimate.value, estimate.stderr

    assert torch.inference_mode()(learn)() == learn()


def test_draws_under_inference_mode_leave_later_fits_possible():
    def fit():
        return FactorModel(2).fit(logged(FRAME), training=BRIEF)

    first = fit()
    nodes.standard_nodes.cache_clear()
    nodes._rotations.cache_clear()
    with torch.inference_mode():
        expected = first.draws(logged(FRAME))
    assert torch.equal(fit().draws(logged(FRAME)).z, expected.z)


def test_the_bootstrap_is_advised_only_where_it_works():
    result = PolicyLearner(latent=DeepVAE(1, ensemble=0), training=BRIEF, steps=3).fit(logged(FRAME))
    assert any("Use the bootstrap" in text for text in result.estimate.warnings)
    (again,) = result.evaluator.bootstrap({"learned": result.policy}, replicates=2)
    assert again.value == result.estimate.value
    assert 0 < again.stderr != result.estimate.stderr
    elsewhere = result.evaluator.apply(confounded(100, seed=1)).evaluate("a")
    assert not any("Use the bootstrap" in text for text in again.warnings + elsewhere.warnings)


def test_windows_does_not_expand_a_pattern_of_columns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "test_scores.csv").touch()
    monkeypatch.setattr(click.core, "os", Mock(wraps=os, environ=os.environ))
    click.core.os.name = "nt"
    monkeypatch.setattr(sys, "argv", ["torchbal", "run", "test_*"])
    monkeypatch.setattr("torchbal.experiments.app.main", received := Mock())
    main(standalone_mode=False)
    received.assert_called_once_with(("test_*",))


def test_run_passes_the_check_of_help_in_python_3_14(tmp_path, monkeypatch):
    add_argument = argparse._ActionsContainer.add_argument

    def checked(self, *names, **options):
        action = add_argument(self, *names, **options)
        try:
            if action.help and "%" in action.help:
                self._get_formatter()._expand_help(action)
        except (ValueError, TypeError, KeyError) as error:
            raise ValueError("badly formed help string") from error
        return action

    monkeypatch.setattr(argparse._ActionsContainer, "add_argument", checked)
    assert "Install or Uninstall shell completion" in CliRunner().invoke(main, ["run", "--hydra-help"]).output
    run(tmp_path, *TINY_RUN)
    assert "add_argument" not in vars(argparse.ArgumentParser)


@pytest.mark.parametrize("mode", [[], ["--multirun"]])
def test_run_in_a_read_only_folder_says_so(tmp_path, monkeypatch, mode):
    def refuse(path, *arguments, **options):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS), str(path))

    # Permissions would not stop root.
    monkeypatch.setattr(Path, "mkdir", refuse)
    message = run(tmp_path / "out", *TINY_RUN, *mode, code=2).stderr
    assert "Read-only file system" in message
    assert "output_dir=" in message


def test_run_inside_another_hydra_application(tmp_path):
    (tmp_path / "own.yaml").write_text("mine: 1")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        run(tmp_path / "out", *TINY_RUN)
        assert hydra.compose("own").mine == 1


@pytest.fixture
def ray(monkeypatch):
    """Ray, which connects to nothing and has no GPU."""
    module = pytest.importorskip("ray")
    monkeypatch.setattr(module, "init", Mock())
    monkeypatch.setattr(module, "cluster_resources", lambda: {"CPU": 1})
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:1111")
    return module


def test_ray_address_is_used_unless_one_is_given(ray):
    RayEngine().connect()
    RayEngine("127.0.0.1:2222").connect()
    assert [call.args for call in ray.init.call_args_list] == [("127.0.0.1:1111",), ("127.0.0.1:2222",)]


def test_a_ray_that_cannot_be_held_to_loopback_is_not_started(ray, monkeypatch):
    monkeypatch.delattr("ray._private.services.start_api_server")
    with pytest.raises(tb.DataError, match="cannot be held"):
        RayEngine("local").connect()
    ray.init.assert_not_called()


def test_cuda_asks_for_a_gpu_and_does_not_wait_for_one(ray):
    cuda = torch.device("cuda", 0)
    assert engine_on(RayEngine(), torch.device("cpu")).gpus is None
    assert engine_on(RayEngine(gpus=0.5), cuda).gpus == 0.5
    assert engine_on(LocalEngine(), cuda) == LocalEngine()
    with pytest.raises(tb.DataError, match="needs a GPU"):
        engine_on(RayEngine(), cuda).connect()
    with pytest.raises(tb.DataError, match="CUDA_VISIBLE_DEVICES"):
        engine_on(RayEngine(), torch.device("cuda", 1))


@pytest.mark.parametrize(
    "arguments", [["launcher=ray", "device=cuda"], ["-m", "hydra/launcher=ray", "device=cpu,cuda"]]
)
def test_the_launcher_asks_for_a_gpu_too(ray, tmp_path, arguments):
    pytest.importorskip("hydra_plugins.hydra_ray_launcher")
    assert "needs a GPU" in run(tmp_path, *TINY_RUN, *arguments, code=2).stderr
    assert ray.init.call_args.args == ("127.0.0.1:1111",)
