import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import torchbal as tb
from torchbal.cli import main
from torchbal.estimators.results.comparisons import corrected
from torchbal.report import balance_table, format_table, methods_paragraph, results_table

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.errors.TorchbalWarning")


def simulate(n=400):
    rng = np.random.default_rng(0)
    c, hidden, *noise = rng.normal(size=(6, n))
    t = (c + hidden + noise[0] > 0).astype(int)
    frame = pd.DataFrame({"t": np.array(["old", "new"])[t], "c_1": c, "y1": 0.3 * t + c + noise[1], "y2": noise[2]})
    return frame.assign(c_2=c + noise[3], before=hidden, event=(frame["y1"] > 1).astype(int))


FRAME = simulate()


def fitted(outcome="y1"):
    return tb.PolicyEvaluator().fit(tb.LoggedData.from_frame(FRAME, treatment="t", outcome=outcome, covariates="c_1"))


def test_a_p_value_is_the_level_at_which_the_interval_reaches_no_effect():
    new, old = fitted("event").evaluate_all({"new": "new", "old": "old"})
    for estimate, null in ((new - old, 0), (new / old, 1)):
        assert min(abs(end - null) for end in estimate.interval(1 - estimate.p_value)) < 1e-6


def test_the_corrections_match_plain_references():
    values = [0.04, 0.001, 0.03, 0.5]
    assert corrected(values, "fdr") == pytest.approx(stats.false_discovery_control(values))
    assert corrected([*values, np.nan], "holm") == pytest.approx([0.09, 0.004, 0.09, 0.5, np.nan], nan_ok=True)


def test_least_squares_is_the_textbook_regression_with_whites_errors():
    evaluator = fitted()
    found = evaluator.baselines(evaluator.evaluate("new") - evaluator.evaluate("old")).loc["least squares"]
    design = np.c_[FRAME["t"] == "new", np.ones(len(FRAME)), FRAME["c_1"]]
    rows = np.linalg.pinv(design)
    residuals = FRAME["y1"] - design @ rows @ FRAME["y1"]
    assert found.tolist() == pytest.approx([rows[0] @ FRAME["y1"], np.linalg.norm(rows[0] * residuals)])


def test_tables_keep_names_as_text_and_the_paragraph_states_the_fit():
    evaluator = fitted()
    new, old = evaluator.evaluate_all({r"\input{x} 5% & _a_|b": "new", "old": "old"})
    table = results_table([new, new - old], correction="holm")
    assert table["p_corrected"].isna().tolist() == [True, False]
    assert r"\textbackslash{}input\{x\} 5\% \& \_a\_\textbar{}b" in format_table(table, "latex")
    assert r"\\input{x} 5% \& \_a\_\|b" in format_table(table, "markdown")
    balance = balance_table([new, old])
    assert (balance["after"].abs() < balance["before"].abs() / 5).all()
    assert "The covariates were c_1." in methods_paragraph(evaluator)


def test_the_command_leads_with_one_table_checks_placebos_and_writes_one_report(tmp_path):
    FRAME.to_csv(tmp_path / "log.csv", index=False)
    words = (
        f"evaluate {tmp_path}/log.csv --treatment t --outcome y1 --covariates c_* --also-outcome y* --out {tmp_path}/o"
    )
    words += " --placebo c_2 --placebo before --correction holm --quantiles 0.5 --effects"
    result = CliRunner().invoke(main, words.split(), catch_exceptions=False)
    lines = result.stdout.splitlines()
    assert [line.split()[0] for line in lines[4:8]] == ["y1", "y2", "c_2", "before"], result.output
    assert "always:" not in result.stdout
    assert "The placebo 'c_2' shows no clear difference" in result.stdout
    assert next(line for line in lines if line.startswith("Warning")).startswith(
        "Warning: The placebo 'before' differs"
    )
    document = json.loads((tmp_path / "o/results.json").read_text())
    found = [each["differences"][0] for each in (document, document["outcomes"][0])]
    assert [each["p_corrected"] for each in found] == corrected([each["p_value"] for each in found], "holm")
    assert [path.name for path in (tmp_path / "o").glob("*.html")] == ["report.html"]
    assert (tmp_path / "o/report.html").read_text().count('<section id="policies') == 4
    assert len(pd.read_csv(tmp_path / "o/effects.csv")) == len(FRAME)
