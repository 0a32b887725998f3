import shutil
import signal
import subprocess
import time

import psutil
import pytest
from omegaconf import OmegaConf

from tests.experiments.running import PROGRAM, ROOT, add_method, assert_same, results, run
from torchbal.estimators.methods.networks import NetworkStack

SMALL = ["methods=[optz]", "gammas=[0.2,1]", "sizes=[30]", "replicates=3"]


def test_a_killed_run_resumes(tmp_path):
    gate, folder = tmp_path / "gate", tmp_path / "killed"
    arguments = [
        add_method(tmp_path, "gated", "Gated", gate=gate),
        "methods=[optz,gated]",
        "sizes=[30,40]",
        "replicates=6",
    ]
    run(tmp_path / "whole", *arguments)
    gate.touch()
    process = subprocess.Popen([*PROGRAM, *arguments, "workers=2", f"output_dir={folder}"], cwd=ROOT)
    try:
        journal, deadline = folder / "results.csv", time.monotonic() + 300
        while not (journal.exists() and journal.read_text().count("gated") == 4):
            assert process.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.05)
        assert "Another run" in run(folder, *arguments, code=2).stderr
        children = psutil.Process(process.pid).children()
    finally:
        process.kill()
        process.wait()
    while any(map(is_alive, children)):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    before = journal.read_text().splitlines()
    gate.unlink()
    assert "10 of 24" in run(folder, *arguments).stderr
    assert_same(results(folder), results(tmp_path / "whole"))
    assert set(before) <= set(journal.read_text().splitlines())


def test_sigterm_during_training_is_not_success(tmp_path, monkeypatch):
    monkeypatch.setattr(NetworkStack, "on_train_start", lambda self: signal.raise_signal(signal.SIGTERM))
    assert "stopped at 6 of 9" in run(tmp_path, *SMALL, "methods=[optz,dirx]", code=1).stderr


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("share", [0.05, 0.6, 0.999])
def test_a_line_that_was_cut_short_is_solved_again(tmp_path, share):
    run(tmp_path, *SMALL)
    whole, written = results(tmp_path), (tmp_path / "results.csv").read_bytes()
    (tmp_path / "results.csv").write_bytes(written[: int(share * len(written))])
    run(tmp_path, *SMALL, "batch_size=2")
    assert_same(results(tmp_path), whole)


def test_other_settings_are_refused_and_nothing_is_touched(tmp_path):
    run(tmp_path, *SMALL)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for change in ["seed=1", "replicates=4", "kernel.lengthscale=2", "posterior.draws=9", "scenario=exp"]:
        assert "different settings" in run(tmp_path, *SMALL, change, code=2).stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_strangers_results_are_left_alone(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    assert "unknown settings" in run(tmp_path, *SMALL, code=2).stderr
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_a_run_that_the_first_release_started_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "experiments" / "released_run", tmp_path / "run")
    outcome = run(folder, "sizes=[200]", "methods=[optz,evaluator,dirx_ips]", "posterior=learned", "replicates=2")
    assert "Resuming: 4 of 6" in outcome.output
    assert results(folder)["estimate"].count() == 6


def rewrite_settings(folder, **changes):
    config = OmegaConf.load(folder / "config.yaml")
    OmegaConf.save(OmegaConf.merge(config, changes), folder / "config.yaml")


def test_a_run_that_began_with_the_kernels_alone_keeps_them_unless_another_class_is_named(tmp_path):
    settings = ["sizes=[200]", "replicates=1", "methods=[evaluator]"]
    run(tmp_path, *settings, "balance=kernel")
    assert "1 of 1" in run(tmp_path, *settings).stderr
    assert "AutoClass" in run(tmp_path, *settings, "balance=auto", code=2).stderr


def test_the_kind_of_device_binds(tmp_path):
    run(tmp_path, *SMALL)
    assert "6 of 6" in run(tmp_path, *SMALL, "device=cpu:0").stderr
    rewrite_settings(tmp_path, device="cuda:1")
    assert "device was 'cuda' and is now 'cpu'" in run(tmp_path, *SMALL, code=2).stderr


def test_settings_that_are_newer_than_a_run_may_only_have_their_defaults(tmp_path):
    assert "newer" not in run(tmp_path, *SMALL).stderr
    config = OmegaConf.load(tmp_path / "config.yaml")
    del config.trainer.patience, config.balance.lengthscales, config.compare_with_paper
    OmegaConf.save(config, tmp_path / "config.yaml")
    (line,) = (line for line in run(tmp_path, *SMALL).stderr.splitlines() if "newer" in line)
    assert all(name in line for name in ("trainer.patience", "balance.lengthscales", "compare_with_paper"))
    for change in ["trainer.patience=9", "compare_with_paper=true"]:
        assert "was not set" in run(tmp_path, *SMALL, change, code=2).stderr


def test_text_that_looks_like_a_formula_is_guarded_once_however_often_the_run_resumes(tmp_path):
    arguments = [add_method(tmp_path, "moody", "Moody"), "methods=[moody]", "sizes=[30]", "replicates=9"]
    run(tmp_path / "run", *arguments)
    written = (tmp_path / "run" / "results.csv").read_text()
    run(tmp_path / "run", *arguments)
    assert "'=a" in written
    assert (tmp_path / "run" / "results.csv").read_text() == written
