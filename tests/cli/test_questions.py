import json

import numpy as np
import pytest
from click.testing import CliRunner

from tests.cli.test_evaluate import QUICK, ROLES, confounded, evaluate, figures, library_figures
from torchbal import PolicyEvaluator
from torchbal.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.errors.TorchbalWarning")
DESIGN = ["--weights", "w", "--cluster", "site", "--affects-outcome", "item_0", "--missing-outcomes", "balance"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("questions"), confounded(400)
    table = table.assign(w=1 + table.index % 3, site=table.index // 5, p=0.5, passed=table["score"] > 0)
    table.assign(region=np.tile(["<b>", "east"], 200)).to_csv(folder / "log.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def printed(folder):
    asked = ["--among", "arm=new", "--by", "region", "--also-outcome", "passed", "--set", "repairs=false"]
    outputs = ["--out", folder / "out", "--save", folder / "model", "--verbose"]
    return evaluate(folder / "log.csv", *ROLES, *QUICK, *DESIGN, *asked, *outputs).stdout


def test_the_json_holds_the_librarys_groups_and_readings(folder, printed):
    document, evaluator = json.loads((folder / "out/results.json").read_text()), PolicyEvaluator.load(folder / "model")
    assert evaluator.schema.design == {"weights": "w", "cluster": "site"}
    assert evaluator.schema.proxies[0].affects_outcome
    policies = {"always:new": "new", "always:old": "old"}
    new, old = evaluator.evaluate_all(policies, among="arm=new")
    (entry,), gain = document["differences"], old - new
    found = figures([entry, entry["if_assigned_from_proxies"]])
    np.testing.assert_allclose(found, library_figures([gain, gain.if_assigned_from_proxies]), rtol=1e-6)
    assert entry["robustness"]["value"] == pytest.approx(evaluator.robustness(gain).value)

    gains = {
        label: old - new for label, (new, old) in evaluator.evaluate_all_by(policies, "region", among="arm=new").items()
    }
    assert [group["group"] for group in document["groups"]] == list(gains) == ["<b>", "east"]
    entries = [group["differences"][0] for group in document["groups"] + document["group_differences"]]
    np.testing.assert_allclose(
        figures(entries), library_figures([*gains.values(), gains["east"] - gains["<b>"]]), rtol=1e-6
    )
    assert document["repairs"] == evaluator.repairs != []

    (other,) = document["outcomes"]
    first, second = (entry["value"] for entry in other["policies"])
    assert (other["outcome"], other["ratios"][0]["value"]) == ("passed", pytest.approx(second / first))


def test_the_terminal_and_the_reports_show_them(folder, printed):
    for text in (
        "Among arm=new:",
        "east minus <b>",
        "Risk ratio",
        "Second reading",
        "without proxies must",
        "Repair: ",
    ):
        assert text in printed
    page = (folder / "out" / "report.html").read_text("utf-8")
    assert all(f'id="{name}"' in page for name in ("repairs", "groups", "readings", "robustness"))
    assert "east minus &lt;b&gt;" in page
    assert "Risk ratio" in page


def test_propensities_bring_their_baselines(folder):
    document = json.loads(evaluate(folder / "log.csv", *ROLES[:4], "--propensity", "p", "--json").stdout)
    entry, table = document["policies"][0], confounded(400)
    assert entry["baselines"]["IPS"]["value"] == pytest.approx((2 * table["score"] * (table["arm"] == "new")).mean())
    assert entry["if_assigned_from_proxies"]["value"] == entry["value"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--among", "arm"], "COLUMN=VALUE"),
        (["--among", "arm=newer"], "Did you mean 'new'"),
        (["--among", "score=1"], "defined by the outcome"),
        (["--by", "itme"], "itme"),
        (["--also-outcome", "age"], "'age'"),
        (["--also-outcome", "score"], "twice"),
        (["--weights", "item_1"], "two roles"),
        (["--set", "repairs=some"], "true or false"),
    ],
)
def test_a_bad_question_is_refused_before_the_fit(folder, monkeypatch, arguments, message):
    monkeypatch.delattr(PolicyEvaluator, "fit")
    assert message in evaluate(folder / "log.csv", *ROLES, *arguments, status=2).stderr


def test_learning_takes_the_design_a_group_and_the_bootstrap(folder):
    arguments = ["learn", folder / "log.csv", *ROLES[:4], "--covariates", "item_*", *DESIGN[:4], "--among", "arm=old"]
    result = CliRunner().invoke(main, [*map(str, arguments), "--bootstrap", "3", "--json"], catch_exceptions=False)
    document = json.loads(result.stdout)
    assert (document["among"], document["held_out_rows"]) == ("arm=old", 120)
    assert document["policies"][2]["value"] == pytest.approx(document["policies"][2]["unadjusted"])
