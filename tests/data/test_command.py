"""What is read and written, through the commands. Without proxies, a fit takes a moment."""

import json

import fsspec
import pytest
from click.testing import CliRunner

from tests.data.tables import logged, make_table
from torchbal import PolicyEvaluator
from torchbal.cli import main
from torchbal.data import read_table

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.errors.TorchbalWarning")

TABLE = make_table(120)
ROLES = ["--treatment", "arm", "--outcome", "score", "--covariates", "item_1,item_3"]


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_parquet("log.parquet")


def run(command, file, *options, status=0):
    result = CliRunner().invoke(main, [command, file, *ROLES, "--json", *options], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.stderr if status else json.loads(result.stdout)


def values(document):
    return [entry["value"] for entry in document["policies"]]


def test_shards_at_a_url_with_codes_in_one_column():
    TABLE[10:].to_parquet("complete.parquet")
    coded = TABLE.assign(score=TABLE.score.mask(TABLE.index < 10, 3))
    fsspec.filesystem("memory").pipe("/coded/part-0.parquet", coded.to_parquet())
    expected = values(run("evaluate", "complete.parquet"))
    for engine in ("local", "memory"):
        options = ["--engine", engine, "--missing", "sc*=3,4", "--drop-incomplete"]
        assert values(run("evaluate", "memory://coded", *options)) == pytest.approx(expected)
    fsspec.filesystem("memory").rm("/coded", recursive=True)


@pytest.mark.parametrize("command", ["evaluate", "learn"])
@pytest.mark.parametrize("flag", ["--save", "--out"])
def test_a_url_is_refused_as_an_output(tmp_path, command, flag):
    assert "local path" in run(command, "log.parquet", flag, "memory://bucket/model", status=2)
    assert "would replace" in run(command, f"file://{tmp_path}/log.parquet", "--save", "log.parquet", status=2)
    assert [path.name for path in tmp_path.iterdir()] == ["log.parquet"]


def test_no_weights_of_an_earlier_run_remain(tmp_path, monkeypatch):
    monkeypatch.setattr("torchbal.report.write_report", lambda *arguments, **options: None)
    for engine, name in (("memory", "weights.csv"), ("local", "weights"), ("memory", "weights.csv")):
        run("evaluate", "log.parquet", "--engine", engine, "--out", "out")
        assert [path.name for path in (tmp_path / "out").glob("*weights*")] == [name]


def test_recommendations_read_back_as_a_policy(tmp_path):
    TABLE.replace({"math": "+10%", "vocab": "a;=1+1"}).to_csv("log.csv", index=False)
    counts = run("learn", "log.csv", "--out", "best.csv")["recommended"]
    best = read_table("best.csv", labels="recommendation").recommendation
    assert {label: (best == label).sum() for label in counts} == counts
    pairs = zip(*((tmp_path / name).read_text().splitlines() for name in ("log.csv", "best.csv")), strict=True)
    (tmp_path / "both.csv").write_text("\n".join(map(",".join, pairs)))
    assert run("evaluate", "both.csv", "--policy", "column:recommendation")["rows"] == 120


def test_a_summary_spells_out_escape_codes():
    data = logged(TABLE.replace({"math": "\x1b[2Jmath"}).iloc[::-1], proxies=None)
    summary = PolicyEvaluator().fit(data).evaluate("\x1b[2Jmath").summary()
    assert ("\x1b" in summary, r"\x1b[2Jmath" in summary) == (False, True)


def test_a_bias_without_a_bound_is_null():
    TABLE.assign(item_1=TABLE.item_1 + 3 * (TABLE.arm == "math")).to_parquet("strong.parquet")
    robustness = run("evaluate", "strong.parquet")["differences"][0]["robustness"]
    (own, weak), (benchmark, _) = robustness["measured"], robustness["benchmarks"]
    assert (own["bias"], benchmark["bias"], benchmark["treatment"]) == (None, None, 1)
    assert 0.5 < own["treatment"] < 1
    assert weak["bias"] >= 0
