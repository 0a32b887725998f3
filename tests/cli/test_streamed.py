import json
import re

import numpy as np
import pandas as pd
import pytest

from tests.cli.test_evaluate import POLICIES, QUICK, ROLES, confounded, evaluate, figures


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("streamed"), confounded(600)
    (folder / "log").mkdir()
    for number, start in enumerate((0, 300)):
        table.iloc[start : start + 300].to_parquet(folder / "log" / f"{number}.parquet", index=False)
    table.to_csv(folder / "log.csv", index=False)
    return folder


def test_a_folder_is_streamed_to_the_answer_in_memory(folder):
    arguments = [folder / "log", *ROLES, *QUICK, *POLICIES, "--json"]
    streamed = json.loads(evaluate(*arguments, "--out", folder / "out", "--save", folder / "model").stdout)
    in_memory = json.loads(evaluate(*arguments, "--engine", "memory").stdout)
    for key in ("policies", "differences"):
        np.testing.assert_allclose(figures(streamed[key]), figures(in_memory[key]), rtol=1e-6)
    weights = pd.read_parquet(folder / "out" / "weights").set_index("row")
    assert (weights["always:old"] * confounded(600)["score"]).mean() == pytest.approx(streamed["policies"][0]["value"])
    assert (folder / "out" / "report.html").is_file()

    again = json.loads(evaluate(folder / "log", "--model", folder / "model", *POLICIES, "--json").stdout)
    np.testing.assert_allclose(figures(again["policies"])[:, 0], figures(streamed["policies"])[:, 0], rtol=1e-6)
    assert "holds no log" in evaluate("--model", folder / "model", status=2).stderr


def test_counts_from_a_sample_are_marked(folder):
    output = evaluate(folder / "log", *ROLES, *QUICK, "--set", "trainer.sample_rows=400").stdout
    assert "Read 600 rows" in output
    assert "sample of 400" in output


@pytest.mark.parametrize(
    ("name", "options", "reason"),
    [
        ("log.csv", ["--engine", "ray"], "reads Parquet shards"),
        ("log", ["--engine", "ray", "--bootstrap", 5], "refits on all rows"),
        ("log", ["--ray-address", "auto"], "needs --engine ray"),
        ("log", ["--without-rows"], "needs --save"),
    ],
)
def test_options_that_do_not_fit_are_refused(folder, name, options, reason):
    assert reason in evaluate(folder / name, *ROLES, *options, status=2).stderr


def test_outputs_stay_out_of_the_logs_folder(folder):
    assert "inside the log's folder" in evaluate(folder / "log", *ROLES, "--out", folder / "log/out", status=2).stderr


def test_verbose_prints_each_stage_with_its_time_and_leaves_the_json_alone(folder):
    result = evaluate(folder / "log", *ROLES, *QUICK, "--verbose", "--json")
    stages = dict(re.fullmatch(r"(.+): (\d+\.\d) s", line).groups() for line in result.stderr.splitlines())
    assert {"Reading", "Fitting a latent model", "Balancing", "Weighting", "Checking by other methods"} <= set(stages)
    assert json.loads(result.stdout)["rows"] == 600
