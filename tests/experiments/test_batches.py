"""A run's batches: stacked logs, shared fits, memory and devices."""

from unittest.mock import patch

import pytest
from omegaconf import OmegaConf

from scripts.benchmarks._standin import stand_in
from tests.experiments.running import add_method, assert_same, results, run
from torchbal.estimators.methods import Batched
from torchbal.experiments.runner import derive_seed
from torchbal.experiments.sweeps import _prepare_ray
from torchbal.latent import LatentModel
from torchbal.scenarios import Simulator

LOOPED = "scenario._target_=tests.experiments.running.Looped"


@pytest.fixture(autouse=True)
def few_points_for_the_true_value():
    with patch("torchbal.scenarios.simulator._INTEGRATION_BITS", 17):
        yield


def test_a_method_sees_on_any_device_what_a_loop_would_show_it(tmp_path):
    # With so few rows, some logs lack an arm or a level, and some have a warning.
    grid = [add_method(tmp_path, "witness", "Witness"), "methods=[witness]", "scenario=classes", "sizes=[4]"]
    run(tmp_path / "loop", *grid, LOOPED, "replicates=24")
    with stand_in():
        run(tmp_path / "stack", *grid, "replicates=24", "device=cuda")
    looped = results(tmp_path / "loop")
    assert looped["failure"].notna().any()
    assert looped["warned"].any()
    assert_same(results(tmp_path / "stack"), looped)


def test_the_waits_for_a_device_do_not_grow_with_the_batch(tmp_path):
    grid = [add_method(tmp_path, "resident", "Resident"), "methods=[resident]", "sizes=[30]", "batch_size=64"]
    with stand_in() as gpu:
        run(tmp_path / "device", *grid, "replicates=64", "device=cuda")
    assert gpu.waits.total() <= 16
    assert not gpu.unrepeatable
    run(tmp_path / "host", *grid, "replicates=64", "batch_size=5")
    table = results(tmp_path / "host")
    assert_same(results(tmp_path / "device"), table)
    assert set(table.loc[table["estimate"].isna(), "failure"]) == {"too high"}


@pytest.mark.parametrize(
    ("settings", "sizes"),
    [("methods=[batched]", [40]), ("methods=[batched,optz]", [20, 20]), ("methods=[batched] batch_size=10", [10] * 4)],
)
def test_batches_are_larger_by_default_if_every_method_gains_by_it(tmp_path, settings, sizes):
    with patch.object(Batched, "solve_batch", autospec=True, side_effect=Batched.solve_batch) as solve:
        run(tmp_path, *settings.split(), "scenario=step", "sizes=[30]", "replicates=40")
    assert [len(call.args[1]) for call in solve.call_args_list] == sizes


def test_links_share_the_draws_of_their_posteriors(tmp_path):
    with patch.object(Simulator, "_draw_stack", autospec=True, side_effect=Simulator._draw_stack) as draw:
        run(tmp_path, "scenarios=[step,exp,unconfounded]", "methods=[optz]", "sizes=[30]", "replicates=3")
    assert [len(call.args[1]) for call in draw.call_args_list] == [3, 3]


def test_the_methods_that_need_a_learned_posterior_share_one_stack_of_fits(tmp_path):
    grid = ["posterior=learned", "latent=factor", "latent.factors=1", "trainer=variational", "trainer.max_epochs=1"]
    grid += ["methods=[dirz_optz,simplex_optz]", "+method.dirz.network.max_epochs=1", "sizes=[60]", "replicates=3"]
    with patch.object(LatentModel, "fit_batch", autospec=True, side_effect=LatentModel.fit_batch) as fit:
        run(tmp_path, *grid)
    assert [len(call.args[1]) for call in fit.call_args_list] == [3]
    assert results(tmp_path)["failure"].isna().all()


def test_a_run_that_lacks_memory_keeps_a_smaller_batch_and_says_so_once(tmp_path):
    folder = add_method(tmp_path, "cramped", "Cramped", room=2)
    grid = [folder, "methods=[peer/least_squares,cramped]", "sizes=[30]", "replicates=16", "batch_size=8"]
    outcome = run(tmp_path / "out", *grid)
    assert outcome.output.count("does not fit in memory") == 1
    table = results(tmp_path / "out")
    assert len(table) == 32
    assert table["failure"].isna().all()
    assert set(table.loc[table["method"] == "cramped", "stderr"]) == {2}


def test_only_a_replicate_that_lacks_memory_alone_fails(tmp_path):
    folder = add_method(tmp_path, "cramped", "Cramped", room=8, greedy=derive_seed(0, 30, 2))
    run(tmp_path / "out", folder, "methods=[cramped]", "sizes=[30]", "replicates=16", "batch_size=8")
    table = results(tmp_path / "out")
    assert table["failure"].dropna().to_dict() == {2: "OutOfMemoryError: CUDA out of memory"}
    assert set(table["stderr"][8:]) == {8}


def test_a_batch_that_is_seen_not_to_fit_shrinks_before_it_is_made(tmp_path):
    grid = [add_method(tmp_path, "cramped", "Cramped", room=64), "methods=[cramped]", "sizes=[2000]", "replicates=8"]
    with stand_in(memory=10**8):
        run(tmp_path / "out", *grid, "device=cuda")
    table = results(tmp_path / "out")
    assert table["failure"].isna().all()
    assert table["stderr"].max() < 8


def test_each_device_gets_a_worker_and_a_run_resumes_with_others(tmp_path):
    grid = [add_method(tmp_path, "witness", "Witness"), "methods=[witness]", "sizes=[30]", "replicates=4"]
    run(folder := tmp_path / "out", *grid, "devices=[cpu:0,cpu:1]")
    spread = results(folder)
    assert list(spread["stderr"]) == [0, 0, 1, 1]
    lines = (folder / "results.csv").read_text().splitlines(keepends=True)
    (folder / "results.csv").write_text("".join(lines[:-1]))
    assert "Resuming: 3 of 4" in run(folder, *grid).output
    assert list(results(folder)["estimate"]) == pytest.approx(list(spread["estimate"]))
    assert OmegaConf.load(folder / "config.yaml").device == "cpu:0"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["devices=[]"], "at least one value"),
        (["devices=[cpu,cpu]"], "none twice"),
        (["devices=[0,1]"], "Give names"),
        (["devices=[cpu,cuda:0]"], "of one kind"),
        (["devices=[cuda:98,cuda:99]"], "'cuda:98' cannot be used"),
        (["devices=[cpu:0,cpu:1]", "device=cuda"], "only one of the two keys"),
        (["devices=[cpu:0,cpu:1]", "workers=3"], "a multiple of 2"),
    ],
)
def test_bad_devices_are_refused(tmp_path, arguments, message):
    assert message in " ".join(run(tmp_path, *arguments, code=2).output.split())


@pytest.mark.parametrize(
    ("devices", "typed", "gpus"),
    [
        (None, [], None),
        (None, ["device=cuda:0,cuda:1"], 1),
        (["cuda:0", "cuda:1"], [], 2),
        (None, ["devices=[cuda:0],[cuda:0,cuda:1,cuda:2]"], 3),
    ],
)
def test_a_job_on_ray_asks_for_as_many_gpus_as_it_lists(devices, typed, gpus):
    hydra = {"overrides": {"task": typed}, "launcher": {"ray": {"init": {}, "remote": {}}}}
    config = OmegaConf.create({"device": "cpu", "devices": devices, "hydra": hydra})
    with patch("torchbal.experiments.sweeps.connect_to_ray"):
        _prepare_ray(config)
    assert config.hydra.launcher.ray.remote.get("num_gpus") == gpus


@pytest.mark.parametrize(
    "model", ["step factor latent.factors=1", "multi factor latent.factors=3", "classes classes latent.classes=3"]
)
def test_a_batch_of_batched_stays_on_its_device_and_says_that_it_repairs_nothing(model, tmp_path):
    scenario, latent, size = model.split()
    common = f"scenario={scenario}", "posterior=learned", f"latent={latent}", size, "methods=[batched]", "sizes=[150]"
    with stand_in() as gpu:
        outcome = run(tmp_path / "device", *common, "replicates=3", "device=cuda")
    assert gpu.waits.total() <= 100
    assert gpu.operations["cpu"] < 0.05 * gpu.operations["cuda"]
    assert "batched chooses no repairs" in outcome.stdout
    run(tmp_path / "alone", *common, "replicates=2", "batch_size=1")
    together, alone = (results(tmp_path / name)[["estimate", "stderr"]][:2] for name in ("device", "alone"))
    assert together.to_numpy() == pytest.approx(alone.to_numpy(), abs=1e-6)
