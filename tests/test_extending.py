"""Runs the examples of docs/extending.md."""

import re
from pathlib import Path

import pytest

from tests.experiments.running import results, run

PAGE = (Path(__file__).parents[1] / "docs" / "extending.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)


def test_each_extension_removes_the_confounding():
    names = {}
    for block in blocks("python")[:4]:
        exec(block, names)
    truth = names["scenario"].value
    for name in ("with_kernel", "with_class", "with_model"):
        assert abs(names[name].value - truth) < 0.15 < abs(names[name].unadjusted - truth) / 3, name
    assert names["layer"].kernel.log_lengthscale.grad != 0


def test_the_function_class_runs_from_a_config_folder(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)  # so that the path is restored
    (folder := tmp_path / "mine" / "balance").mkdir(parents=True)
    (folder / "moments.yaml").write_text("_target_: my_classes.Moments\ndegree: 3\n")
    (folder.parent / "my_classes.py").write_text(blocks("python")[0] + blocks("python")[2])
    run(tmp_path / "out", "--config-dir", folder.parent, "balance=moments", "methods=[evaluator]", "replicates=1")
    row = results(tmp_path / "out").iloc[0]
    assert row["estimate"] == pytest.approx(row["truth"], abs=0.6)
