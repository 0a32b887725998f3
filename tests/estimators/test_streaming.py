import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchbal as tb
from tests.logs import confounded, fitted
from tests.ray_loopback import loopback_environment
from torchbal.data import ShardedLog
from torchbal.latent import Draws, FactorModel

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
FRAME = confounded(6000)
POLICIES = {"a": "a", "rule": lambda frame: frame["x0"].gt(0).map({True: "b", False: "a"})}


def shard(folder, frame, cuts):
    folder.mkdir()
    for number, (start, stop) in enumerate(zip([0, *cuts], [*cuts, len(frame)], strict=True)):
        frame.iloc[start:stop].to_parquet(folder / f"part-{number}.parquet", index=False)
    return folder


def fit(folder, sample_rows=50_000, **settings):
    log = ShardedLog.open(folder, treatment="t", outcome="y", proxies="x*", sample_rows=sample_rows)
    return tb.PolicyEvaluator(**{"latent": FactorModel(1)} | settings).fit(log)


def figures(evaluator, **options):
    first, second = evaluator.evaluate_all(POLICIES, **options)
    return np.array([(each.value, each.stderr) for each in (first, second, second - first)])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return shard(tmp_path_factory.mktemp("logs") / "log", FRAME, [1000, 1000, 1001, 4000])


@pytest.fixture(scope="module")
def evaluator(folder):
    return fit(folder)


def test_shards_give_the_answer_of_the_table_in_memory(evaluator, tmp_path):
    in_memory = fitted(FRAME)
    (tmp_path / "weights-9.parquet").write_text("from an earlier run")
    np.testing.assert_allclose(figures(evaluator, weights_folder=tmp_path), figures(in_memory), rtol=1e-6)
    written = pd.read_parquet(tmp_path).set_index("row").sort_index()
    np.testing.assert_allclose(written["a"], in_memory.evaluate("a").weights, atol=1e-6)
    np.testing.assert_allclose(written["a"], evaluator.evaluate("a").weights, atol=1e-9)
    pd.testing.assert_frame_equal(evaluator.evaluate("a").diagnostics.arms, in_memory.evaluate("a").diagnostics.arms)


def test_a_sample_of_other_rows_and_shards_that_lack_an_arm_change_little(evaluator, tmp_path):
    expected = figures(evaluator)
    found = figures(fit(shard(tmp_path / "sorted", FRAME.sort_values("t"), [500, 5000]), sample_rows=3000))
    assert (np.abs(found[:, 0] - expected[:, 0]) < 0.1 * expected[:, 1]).all()
    np.testing.assert_allclose(found[:, 1], expected[:, 1], rtol=0.05)


def test_what_cannot_be_sharded_is_refused_with_the_reason(evaluator, folder):
    def above_median(frame):
        return frame["x0"].gt(frame["x0"].median()).map({True: "b", False: "a"})

    refusals = {
        "lists its rows": lambda: evaluator.evaluate(FRAME["t"]),
        "which other rows": lambda: evaluator.evaluate(above_median),
        "refits on all rows": lambda: evaluator.bootstrap(POLICIES),
        "in one call": lambda: evaluator.evaluate("a") - evaluator.evaluate("b"),
        "all rows at once": lambda: fit(folder, balance=tb.KernelBalanceLayer()),
        "list every row": lambda: fit(folder, latent=Draws(torch.zeros(6000, 1, 1))),
    }
    for reason, call in refusals.items():
        with pytest.raises(tb.DataError, match=reason):
            call()


def test_ray_agrees_survives_a_killed_worker_and_names_a_bad_shard(evaluator, tmp_path):
    pytest.importorskip("ray")
    folder = shard(tmp_path / "log", FRAME.sort_values("t"), [1000, 1000, 4000])
    script = Path(__file__).with_name("on_ray.py")
    with loopback_environment() as environment:
        subprocess.run([sys.executable, script, folder, tmp_path], env=environment, check=True, timeout=600)
    found, expected = json.loads((tmp_path / "result.json").read_text()), figures(evaluator)
    assert (np.abs(found["ray"] - expected) < 0.1 * expected[:, 1:]).all()
    np.testing.assert_allclose(found["ray"], found["local"], rtol=1e-8)
    assert int((tmp_path / "killed").read_text()) not in (os.getpid(), found["driver"])
    assert sorted(pd.read_parquet(tmp_path / "weights")["row"]) == list(range(6000))
    assert "part-3.parquet" in found["error"]
