import json

import pandas as pd
import pytest
from click.testing import CliRunner

from tests.estimators.test_learner import NEW_ROWS, SAVED, clinic
from torchbal.cli import main

ROLES = ["--treatment", "arm", "--outcome", "score", "--proxies", "skill=a,b,grade", "--covariates", "site"]
QUICK = ["--set", "trainer.max_epochs=2"]


def learn(*arguments, status=0):
    result = CliRunner().invoke(main, ["learn", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clinic()[0].frame.replace({"push": "=push"}).to_csv("log.csv", index=False)
    NEW_ROWS.to_csv("new.csv", index=False)


def test_it_learns_saves_and_recommends():
    document = json.loads(learn("log.csv", *ROLES, *QUICK, "--json", "--save", "policy", "--out", "own.csv").stdout)
    assert (document["rows"], document["held_out_rows"], sum(document["recommended"].values())) == (300, 90, 300)
    assert [entry["name"] for entry in document["policies"]] == ["learned", "always:=push", "always:rest"]
    assert all(gain["interval"][0] > 0 for gain in document["differences"])
    assert (pd.read_csv("own.csv")["recommendation"] == "rest").sum() == document["recommended"]["rest"]
    assert "Of 4 rows" in learn("new.csv", "--model", "policy", "--out", "out.csv").stdout
    assert pd.read_csv("out.csv", index_col="row")["recommendation"][:3].tolist() == ["rest", "'=push", "'=push"]


def test_the_options_reach_the_learner():
    text = learn("log.csv", *ROLES, *QUICK, "--minimize", "--network", "mlp", "--holdout", "0.5", "--out", "o").stdout
    assert "rows that were not trained on" in text
    assert "from the 150 " in text
    assert (pd.read_csv("o")["recommendation"][pd.read_csv("log.csv")["b"] > 1] == "rest").all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["log.csv"], "Missing --treatment"),
        (["log.csv", *ROLES, "--out", "log.csv"], "would replace an input"),
        (["log.csv", *ROLES, "--out", "x", "--save", "x"], "would replace an input"),
        (["log.csv", *ROLES, "--holdout", "nan"], "holdout"),
        (["log.csv", *ROLES, "--set", "balance=adversarial"], "KernelClass"),
        (["new.csv", "--model", SAVED], "--out"),
        (["new.csv", "--model", SAVED, "--out", "x", "--minimize"], "saved policy keeps"),
        (["new.csv", "--model", "log.csv", "--out", "x"], "not a saved torchbal policy"),
    ],
)
def test_bad_input_exits_with_2(arguments, message):
    assert message in learn(*arguments, status=2).stderr
