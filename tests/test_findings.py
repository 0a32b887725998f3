import json
import pickle
import re
from dataclasses import replace
from pathlib import Path

import pytest
from click.testing import CliRunner

import torchbal as tb
from tests.logs import confounded, fitted, logged
from torchbal.cli import main
from torchbal.findings import folded
from torchbal.latent.repairs.catalog import KINDS

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")


@pytest.fixture(scope="module")
def frame():
    frame = confounded(400, slope=4.0).assign(x_same=1.0)
    return frame.assign(high=frame["z"] > 0, site=frame.index % 3)


@pytest.fixture(scope="module")
def evaluator(frame):
    return fitted(frame)


def test_findings_are_folded_by_their_codes_and_not_their_words():
    overlap = [tb.Finding("poor_overlap", f"Reworded in way {k}.", f"always:{k}") for k in range(9)]
    others = [tb.Finding(code, f"{code} {name}", name) for code in ("small_arm", "empty_column") for name in "ab"]
    first, *rest = folded([*overlap, *others, others[0]])
    assert first.message.startswith("Reworded in way 0. The same warning holds for 'always:1'")
    assert first.message.endswith("'always:6' and 2 more.")
    assert rest == others


def test_an_estimate_has_a_finding_for_each_sentence(evaluator):
    estimate = evaluator.evaluate("a", among="high=True")
    for each in (estimate, estimate - evaluator.evaluate("b"), pickle.loads(pickle.dumps(estimate))):
        assert [str(own) for own in each.findings] == each.warnings + each.repairs
        assert {type(text) for text in each.warnings + each.repairs} == {str}
    by_code = {each.code: each for each in estimate.findings}
    assert by_code["constant_column"].subject == "x_same"
    assert by_code["adjusted_question"].kind == "repair"
    assert f"{by_code['poor_overlap'].figures['share']:.0%} of rows" in by_code["poor_overlap"].message
    assert [each.code for each in replace(estimate, warnings=["Mine."]).findings] == ["other", "adjusted_question"]


def test_a_saved_table_keeps_its_codes(evaluator, tmp_path):
    evaluator.save(tmp_path / "fit")
    assert tb.PolicyEvaluator.load(tmp_path / "fit").findings == evaluator.findings != []


def test_the_order_of_the_questions_does_not_matter(evaluator):
    first, second = (evaluator.apply(evaluator.data) for _ in range(2))
    before = first.findings
    for each, groups in ((first, ["high=True", "site=1"]), (second, ["site=1", "high=True"])):
        for group in groups:
            each.evaluate("a", among=group)
    assert first.repairs == second.repairs
    assert len(first.repairs) == 2
    assert first.findings == before


def test_the_json_has_the_codes(frame, tmp_path):
    frame.to_csv(tmp_path / "log.csv", index=False)
    arguments = ["evaluate", str(tmp_path / "log.csv"), "--treatment", "t", "--outcome", "y", "--proxies", "x*"]
    document = json.loads(CliRunner().invoke(main, [*arguments, "--set", "latent=factor", "--json"]).stdout)
    assert [each["message"] for each in document["findings"]] == document["warnings"]
    assert document["findings"][0] == vars(logged(frame).findings[0])


def test_the_manual_lists_every_code():
    sources = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "torchbal").rglob("*.py"))
    used = {*re.findall(r'(?:Finding|\brepair|_warn)\(\s*"(\w+)"', sources), *(each.code for each in KINDS.values())}
    used |= set(re.findall(r'return "(\w+)", f?"it ', sources))
    pages = "".join((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("diagnostics.md", "repairs.md"))
    assert len(used) > 60
    assert used - set(re.findall(r"`(\w+)`", pages)) == set()
