import errno
import json
import pickle
import shutil
import subprocess
import sys
import zipfile

import pandas as pd
import pytest
from click.testing import CliRunner
from lightning.pytorch import Callback

from torchbal.cli import main
from torchbal.scenarios import Departures

ROLES = ["data.path=log.csv", "data.treatment=treatment", "data.outcome=outcome", "data.proxies={trait:x*}"]
STOP = ["+callbacks.stop._target_=tests.cli.test_train.Stop"]


class Stop(Callback):
    """Ends the process's work after an epoch, as a kill would."""

    at = None

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == Stop.at:
            raise MemoryError


@pytest.fixture(autouse=True)
def log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchbal.report.write_report", lambda path, *_, **__: path.write_text(""))
    Departures().sample(500, 0).data.frame.to_csv("log.csv", index=False)


def call(*arguments, code=0):
    outcome = CliRunner().invoke(main, arguments)
    assert outcome.exit_code == code, outcome.output or outcome.exception
    return outcome.output


def test_a_run_writes_its_files_and_its_model_gives_its_answer(tmp_path):
    printed = call(
        "train", *ROLES, "logger=[csv,tensorboard]", "baseline=[dirx,ips]", "trainer.max_epochs=5", "output_dir=run"
    )
    written = json.loads((tmp_path / "run/results.json").read_text())
    again = json.loads(call("evaluate", "--model", "run/model.torchbal", "--json"))
    assert again["differences"][0]["value"] == pytest.approx(written["differences"][0]["value"])
    assert {"held_out_bound", "kl", "dirx/train_loss"} < set(pd.read_csv("run/csv/version_0/metrics.csv"))
    assert list(tmp_path.glob("run/tensorboard/version_0/events*"))
    assert list(pd.read_csv("run/baselines.csv")["baseline"]) == ["dirx", "ips"]
    assert "method: variational" in (tmp_path / "run/config.yaml").read_text()
    assert "Baseline dirx" in printed


@pytest.mark.parametrize("latent", [["latent=auto"], ["latent=vae", "latent.ensemble=2", "trainer.max_epochs=5"]])
def test_a_stopped_run_resumes_and_ends_as_an_unbroken_one(latent, monkeypatch):
    arguments = ["train", *ROLES, *STOP, *latent]
    call(*arguments, "output_dir=whole")
    with monkeypatch.context() as patched:
        patched.setattr(Stop, "at", 2)
        assert CliRunner().invoke(main, [*arguments, "output_dir=broken"]).exit_code
    monkeypatch.setattr(Stop, "at", 1)  # which a run that started over would reach
    assert "Resuming posterior after epoch 2" in call(*arguments, "output_dir=broken")
    call(*arguments, "output_dir=broken")
    for name in ("history.csv", "weights.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(f"broken/{name}"), pd.read_csv(f"whole/{name}"), atol=1e-9)


class Trap:
    def __reduce__(self):
        return open, ("sprung", "w")


def test_other_runs_checkpoints_and_pickles_are_refused(tmp_path):
    arguments = ["train", *ROLES, "trainer.max_epochs=2"]
    call(*arguments, "output_dir=first")
    assert "seed was 0 and is now 1" in call(*arguments, "seed=1", "output_dir=first", code=2)
    shutil.copytree("first/checkpoints", "second/checkpoints")
    assert "trainer.particles was 8 and is now 4" in call(
        *arguments, "trainer.particles=4", "output_dir=second", code=2
    )
    (tmp_path / "first/checkpoints/posterior.ckpt").write_bytes(pickle.dumps(Trap(), 2))
    assert "only tensors and plain values" in call(*arguments, "output_dir=first", code=2)
    assert not (tmp_path / "sprung").exists()
    (tmp_path / "first/checkpoints/posterior.ckpt").unlink()
    pd.read_csv("log.csv")[1:].to_csv("log.csv", index=False)
    assert "the rows' fingerprint was" in call(*arguments, "output_dir=first", code=2)


def test_a_sweep_is_ranked_by_held_out_likelihood():
    call(
        "train",
        "data=scenario",
        "data.scenario=classes",
        "data.rows=900",
        "latent=factor",
        "latent.factors=1,2",
        "-m",
        "output_dir=sweep",
    )
    table = pd.read_csv("sweep/summary.csv")
    assert list(table["overrides"]) == ["latent.factors=2", "latent.factors=1"]
    assert table["held_out_likelihood"].is_monotonic_decreasing


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["train", "trainer.max_epoch=3"], "Did you mean 'trainer.max_epochs'?"),
        (["train", "+trainer.max_epoch=3"], "Did you mean 'trainer.max_epochs'?"),
        (["train", "+data.proxy=x"], "Did you mean 'data.proxies'?"),
        (["train", "latent=vea"], "Did you mean 'vae'?"),
        (["train", "latent.factors=2"], "belongs to latent=factor"),
        (["train"], "Missing data.path"),
        (["run", "+data=log.csv"], "data.path=log.csv"),
        (["run", "+baseline=ips"], "There is no key 'baseline'"),
        (["run", "+replicate=3"], "Did you mean 'replicates'?"),
        (["run", "+kernel.lenghtscale=2"], "Did you mean 'kernel.lengthscale'?"),
        (["run", "truth=1"], "data.path=FILE"),
        (["evaluate", "log.csv", "--treatment=treatment", "--outcome=outcome", "--set=repair=false"], "'repairs'?"),
    ],
)
def test_unknown_keys_are_refused_with_the_nearest(arguments, said):
    assert said in call(*arguments, code=2)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        (["data.weights=w", "baseline=ips"], "The baseline ips cannot use sampling weights"),
        (
            ["data.event=event", "data.horizon=8", "data.outcome=w", "baseline=dirx"],
            "The baseline dirx cannot allow for censored times",
        ),
        (["data.affects_outcome=x0", "baseline=dirz"], "The baseline dirz cannot let a proxy affect the outcome"),
        (["data.treatment=w", "data.dose=true", "balance=adversarial"], "AdversarialClass balances arms"),
    ],
)
def test_a_role_that_a_part_lacks_is_refused_before_any_training(settings, said, tmp_path):
    frame = pd.read_csv("log.csv")
    frame.assign(w=1 + frame.index % 97 / 10, event=frame.index % 3 > 0).to_csv("log.csv", index=False)
    assert said in " ".join(call("train", *ROLES, *settings, "output_dir=run", code=2).split())
    assert not list(tmp_path.glob("run/*"))


def test_the_loggers_see_a_neural_class_and_each_callback_the_figure_that_it_monitors():
    stopping = (
        "{_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:balance/held_out_loss,min_delta:9,patience:2}"
    )
    settings = ["balance=deep_kernel", "balance.steps=20", "callbacks=early_stopping", f"+callbacks.own={stopping}"]
    call("train", *ROLES, *settings, "trainer.max_epochs=2", "output_dir=run")
    counts = pd.read_csv("run/csv/version_0/metrics.csv").count()
    assert counts[["held_out_bound", "balance/held_out_loss", "balance/train_loss"]].tolist() == [2, 3, 3]


def test_a_checkpoint_whose_checksum_fails_is_refused(tmp_path):
    arguments = "train", *ROLES, "trainer.max_epochs=2", "output_dir=run"
    call(*arguments)
    with zipfile.ZipFile(path := tmp_path / "run/checkpoints/posterior.ckpt") as archive:
        tensor = archive.read(max((each for each in archive.infolist() if "/data/" in each.filename), key=size_of))
    path.write_bytes(path.read_bytes().replace(tensor, tensor[::-1]))
    assert "is damaged" in call(*arguments, code=2)


def size_of(entry):
    return entry.file_size


@pytest.mark.parametrize(
    ("arguments", "writer"),
    [
        (["train", "trainer.max_epochs=1"], "lightning.pytorch.Trainer.save_checkpoint"),
        (["run", "methods=[peer/least_squares]"], "torchbal.experiments.journal.Journal.append"),
    ],
)
def test_a_full_disk_gets_a_message(arguments, writer, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(writer, fail)
    assert "No space left on device. Make room" in call(*arguments, *ROLES, "output_dir=run", code=2)


def test_a_run_does_not_resume_after_the_policys_column_has_changed():
    frame = pd.read_csv("log.csv")
    arguments = "run", *ROLES, "methods=[peer/least_squares]", "policy=column:rule", "output_dir=run"
    frame.assign(rule=frame.index % 2).to_csv("log.csv", index=False)
    call(*arguments)
    assert "Resuming" in call(*arguments)
    frame.assign(rule=1 - frame.index % 2).to_csv("log.csv", index=False)
    assert "policy_values" in call(*arguments, code=2)


def test_methods_stand_side_by_side_on_a_table(tmp_path):
    methods = "methods=[evaluator,peer/least_squares,optz,optx_tuned]"
    call("run", *ROLES, "data.covariates=c*", methods, "truth=1", "output_dir=run")
    table = pd.read_csv("run/summary.csv").set_index("method")
    roles = ["--treatment=treatment", "--outcome=outcome", "--proxies=trait=x*", "--covariates=c*"]
    (effect,) = json.loads(call("evaluate", "log.csv", *roles, "--json"))["differences"]
    assert table.loc["evaluator", "estimate"] == pytest.approx(effect["value"], abs=0.3 * effect["stderr"])
    assert table["stderr"].between(0.7 * effect["stderr"], 1.6 * effect["stderr"]).all()
    assert (table["bias"] - table["estimate"] + 1).abs().max() < 1e-9
    assert (tmp_path / "run/plots/forest.png").exists()
    call("run", *ROLES, "methods=[peer/least_squares]", "output_dir=untrue")
    assert pd.read_csv("untrue/summary.csv")[["bias", "coverage"]].isna().all().all()


def test_the_quick_default_does_not_import_lightning():
    code = (
        "import sys, torchbal as tb; tb.PolicyEvaluator().fit(tb.scenarios.Departures().sample(500).data).evaluate(1)"
    )
    subprocess.run([sys.executable, "-c", f"{code}; sys.exit('lightning' in sys.modules)"], check=True)
