import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import yaml
from click.testing import CliRunner

from torchbal import LoggedData, PolicyEvaluator
from torchbal.cli import main
from torchbal.cli.roles import role_arguments
from torchbal.cli.terminal import progress_bar
from torchbal.latent import Training

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.errors.TorchbalWarning")

ROLES = ["--treatment", "arm", "--outcome", "score", "--proxies", "skill=item_*", "--covariates", "age"]
QUICK = ["--set", "trainer.max_epochs=3"]
POLICIES = ["--policy", "always:old", "--policy", "column:proposed", "--policy", "probabilities:p_"]


def confounded(rows=300, seed=0):
    """The new treatment adds 1, and goes to rows whose hidden skill adds more."""
    rng = np.random.default_rng(seed)
    skill = rng.normal(size=rows)
    new = rng.random(rows) < 1 / (1 + np.exp(-skill))
    items = {f"item_{at}": skill + 0.6 * rng.normal(size=rows) for at in range(4)}
    table = pd.DataFrame({"arm": np.where(new, "new", "old"), "score": new + 2 * skill + rng.normal(0, 0.3, rows)})
    table = table.assign(**items, age=rng.integers(20, 60, rows), p_new=0.25, p_old=0.75)
    return table.assign(proposed=np.where(table.item_0 > 0, "new", "old")).round(4)


def evaluate(*arguments, status=0):
    result = CliRunner().invoke(main, ["evaluate", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def figures(entries):
    return np.array([[entry["value"], entry["stderr"], *entry["interval"]] for entry in entries])


def library_figures(estimates):
    return np.array([[estimate.value, estimate.stderr, *estimate.interval(0.95)] for estimate in estimates])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("evaluate")
    confounded().to_csv(folder / "log.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def fitted(folder):
    outputs = ["--json", "--out", folder / "out", "--save", folder / "model"]
    result = evaluate(folder / "log.csv", *ROLES, *QUICK, *POLICIES, "--seed", 3, *outputs)
    assert result.stderr == ""
    return json.loads(result.stdout)


def test_json_holds_the_figures_of_the_library(fitted):
    table = confounded()
    data = LoggedData.from_frame(table, treatment="arm", outcome="score", proxies={"skill": "item_*"}, covariates="age")
    evaluator = PolicyEvaluator(seed=3, training=Training(max_epochs=3)).fit(data)
    first, *others = map(evaluator.evaluate, ["old", table.proposed, np.tile([0.25, 0.75], (300, 1))])
    assert (fitted["rows"], [entry["name"] for entry in fitted["policies"]]) == (300, POLICIES[1::2])
    np.testing.assert_allclose(figures(fitted["policies"]), library_figures([first, *others]), rtol=1e-6)
    np.testing.assert_allclose(figures(fitted["differences"]), library_figures(e - first for e in others), rtol=1e-6)
    assert fitted["policies"][0]["unadjusted"] == pytest.approx(table.score[table.arm == "old"].mean())


def test_out_holds_weights_results_settings_and_report(folder, fitted):
    out = folder / "out"
    weights = pd.read_csv(out / "weights.csv", index_col="row")
    assert weights.mul(confounded().score, axis=0).mean().to_dict() == pytest.approx(
        {entry["name"]: entry["value"] for entry in fitted["policies"]}
    )
    assert json.loads((out / "results.json").read_text()) == fitted
    settings = yaml.safe_load((out / "settings.yaml").read_text())
    assert (settings["seed"], settings["trainer"]["max_epochs"], settings["data"]["outcome"]) == (3, 3, "score")
    assert "column:proposed" in (out / "report.html").read_text(encoding="utf-8")


def test_a_saved_model_evaluates_each_treatment_and_finds_the_effect(folder, fitted, monkeypatch):
    monkeypatch.setattr("lightning.Trainer.fit", None)
    again = json.loads(evaluate("--model", folder / "model", "--json").stdout)
    assert [entry["name"] for entry in again["policies"]] == ["always:new", "always:old"]
    np.testing.assert_allclose(figures(again["policies"])[1], figures(fitted["policies"])[0], rtol=1e-9)
    assert again["differences"][0]["value"] == pytest.approx(-1, abs=0.4)
    assert again["differences"][0]["unadjusted"] < -2


def test_a_saved_model_takes_a_new_log(folder, fitted, tmp_path):
    table = confounded(200, seed=1)
    table.loc[5, "score"] = np.nan
    table.iloc[:, ::-1].to_csv(tmp_path / "new.csv", sep=";", decimal=",", encoding="utf-16")
    new = json.loads(evaluate(tmp_path / "new.csv", "--model", folder / "model", "--drop-incomplete", "--json").stdout)
    evaluator = PolicyEvaluator.load(folder / "model").apply(table.drop(5))
    np.testing.assert_allclose(figures(new["policies"]), library_figures(map(evaluator.evaluate, ["new", "old"])))
    assert (new["rows"], new["dropped"]) == (199, 1)
    assert any("Dropped 1 row" in warning for warning in new["warnings"])


def test_a_new_log_cannot_judge_a_treatment_that_it_lacks(folder, fitted, tmp_path):
    confounded().query("arm == 'old'").to_csv(tmp_path / "old.csv")
    result = evaluate(tmp_path / "old.csv", "--model", folder / "model", "--policy", "always:new", status=2)
    assert "'new'" in result.stderr


def test_bootstrap_changes_the_errors_and_not_the_values(folder, fitted):
    again = json.loads(evaluate("--model", folder / "model", *POLICIES, "--bootstrap", 10, "--json").stdout)
    ratios = figures(again["policies"] + again["differences"]) / figures(fitted["policies"] + fitted["differences"])
    np.testing.assert_allclose(ratios[:, 0], 1)
    assert all(0.3 < ratio < 3 and ratio != 1 for ratio in ratios[:, 1])


def test_the_table_says_what_was_read_and_keeps_text_as_text(tmp_path):
    table = confounded().replace({"arm": {"new": "[bold]:smile:\x1b[2J", "old": "None"}}).assign(item_id=range(300))
    table.loc[[1, 2], "item_3"] = np.nan
    table.to_csv(tmp_path / "log.csv", sep=";")
    (tmp_path / "it's mine" / "trainer").mkdir(parents=True)
    (tmp_path / "it's mine" / "trainer" / "brief.yaml").write_text("defaults: [default, _self_]\nmax_epochs: 2\n")
    settings = ["--config-dir", tmp_path / "it's mine", "--set", "trainer=brief", "--device", "cpu"]
    result = evaluate(tmp_path / "log.csv", *ROLES, *settings, "--out", tmp_path, "--verbose")
    lines = [" ".join(line.split()) for line in result.stdout.splitlines()]
    assert f"Read 300 rows from {tmp_path / 'log.csv'} (utf-8, split at ';')" in lines
    assert lines[0].startswith("300 rows by 'arm': ")
    assert lines[6].startswith("[bold]:smile:\\x1b[2J - None")
    assert {"proxy of skill continuous 0 item_0 to item_2", "proxy of skill continuous 2 item_3"} < set(lines)
    assert "\x1b" not in result.output
    assert any(line.startswith("always:[bold]:smile:\\x1b[2J - always:None") for line in lines)
    assert sum(line.startswith("Warning: Column 'item_id' is left out") for line in lines) == 1
    entry = json.loads((tmp_path / "results.json").read_text())["policies"][0]
    printed = next(line for line in lines if line.startswith("always:None")).replace(" to ", " ").split()[1:]
    np.testing.assert_allclose(list(map(float, printed)), [*figures([entry])[0], entry["unadjusted"]], atol=0.0051)
    assert yaml.safe_load((tmp_path / "settings.yaml").read_text())["trainer"]["max_epochs"] == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--outcome", "scroe"], "Did you mean 'score'"),
        (["--outcome", "proposed"], "holds labels: 'new', 'old'. Recode them"),
        (["--covariates", "item_1"], "two roles"),
        (["--treatment", "p_new"], "only one treatment"),
        (["--proxies", "p_*"], "Some --proxies or --replicates name a trait"),
        (["--type", "ordinal"], "PATTERN=TYPE"),
        (["--seen-by-logger", "age"], "not a proxy"),
        (["--policy", "new"], "always:LABEL"),
        (["--policy", "always:newer"], "never logged"),
        (["--policy", "always:new", "--policy", "always:new"], "twice"),
        (["--set", "latent=fctor"], "factor"),
        (["--set", "trainer.epochs=3"], "trainer.epochs"),
        (["--set", "+trainer.epochs=3"], "epochs"),
        (["--set", "trainer.max_epochs=many"], "max_epochs"),
        (["--set", "trainer.max_epochs=${nothing}"], "nothing"),
        (["--set", "what is this"], "what is this"),
        (["--set", "~latent"], "add or remove 'latent'"),
        (["--set", "seed=1.5"], "whole number"),
        (["--device", "abacus"], "Use 'cpu'"),
        (["--out", "log.csv/out"], "Cannot write"),
        (["--save", "."], "it is a folder"),
        (["--save", "log.csv"], "would replace an input"),
        (["--bootstrap", "1"], "--bootstrap"),
        (["--model", "model"], "A saved model keeps"),
    ],
)
def test_bad_input_is_refused_before_the_fit(folder, monkeypatch, arguments, message):
    monkeypatch.chdir(folder)
    monkeypatch.delattr(PolicyEvaluator, "fit")
    replaced = {"--treatment", "--outcome"} & set(arguments)
    roles = [text for pair in zip(ROLES[::2], ROLES[1::2], strict=True) if pair[0] not in replaced for text in pair]
    result = evaluate("log.csv", *roles, "--json", *arguments, status=2)
    assert message in result.stderr
    assert result.stdout == ""


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (ROLES, "Name the FILE"),
        (["log.csv", "--treatment", "arm"], "Missing --outcome, --proxies"),
        (["lag.csv", *ROLES], "Did you mean 'log.csv'"),
        (["--model", "log.csv"], "log.csv"),
        (["--model", "nothing"], "nothing"),
    ],
)
def test_missing_input(folder, monkeypatch, arguments, message):
    monkeypatch.chdir(folder)
    assert message in evaluate(*arguments, status=2).stderr


def test_the_syntax_of_roles():
    roles = {"treatment": "t", "outcome": "y", "proxies": ("a=x,y*", "b=z", "a=w"), "covariates": ("p, q", "cost, net")}
    roles |= {"types": ("x,z=Ordinal", "w=lo<hi"), "seen_by_logger": ("x",), "weights": None}
    assert role_arguments(roles, ["cost, net"]) == {
        "treatment": "t",
        "outcome": "y",
        "proxies": {"a": ["x", "y*", "w"], "b": ["z"]},
        "covariates": ["p", "q", "cost, net"],
        "types": {"x": "ordinal", "z": "ordinal", "w": ["lo", "hi"]},
        "seen_by_logger": ["x"],
    }


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_drawn_only_on_a_terminal(monkeypatch, terminal):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    with progress_bar() as progress:
        progress("Training", 1, 4)
    assert ("Training" in stream.getvalue()) == terminal


def test_a_saved_model_needs_neither_hydra_nor_lightning(folder, fitted):
    script = (
        "import sys; from torchbal.cli import main; main(['evaluate', '--model', sys.argv[1]], standalone_mode=False)\n"
        "sys.exit(', '.join({'hydra', 'lightning'} & set(sys.modules)) or 0)"
    )
    result = subprocess.run([sys.executable, "-c", script, folder / "model"], capture_output=True, check=False)
    assert result.returncode == 0, result.stderr
    assert b"old - new" in result.stdout


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from torchbal.cli import main\n"
        "for arguments in (['--help'], ['evaluate', '--help']): main(arguments, standalone_mode=False)\n"
        "sys.exit(', '.join({'torch', 'pandas', 'numpy', 'hydra'} & set(sys.modules)) or 0)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (result.returncode, result.stderr) == (0, "")
    assert "--proxies" in result.stdout
