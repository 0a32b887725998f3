"""Files that a release saved give the answers that it gave. Never write them or their figures again."""

import json
from pathlib import Path

import pytest

import torchbal as tb
from tests.released.questions import answers, further_answers

SAVED = Path(__file__).parents[1] / "estimators" / "saved"
PINNED = json.loads((SAVED / "format-2-roles.json").read_text())
MEASURES = json.loads((SAVED / "format-2-measures.json").read_text())

REFITS = ("north", "half", "by region", "by score", "by chance")


@pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
@pytest.mark.parametrize("name", sorted(PINNED))
def test_a_file_keeps_its_repairs_and_its_answers(name):
    loaded, pinned = tb.PolicyEvaluator.load(SAVED / name), PINNED[name]
    assert loaded.repairs == pinned["repairs"]
    for question, figures in answers(loaded).items():
        value, stderr = pinned["answers"][question]
        # A refit works in single precision, whose rounding differs between processors.
        assert figures[0] == pytest.approx(value, abs=1e-5), question
        if question in REFITS and loaded.posterior and loaded.posterior.rivals:
            # The manual names this correction: the release lost the rivals in a refit.
            assert stderr - 1e-5 < figures[1] < 1.5 * stderr, question
        else:
            assert figures[1] == pytest.approx(stderr, abs=1e-5), question


@pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
@pytest.mark.parametrize("name", sorted(MEASURES))
def test_a_file_with_a_dose_a_time_or_other_measures_keeps_its_answers(name):
    loaded, pinned = tb.PolicyEvaluator.load(SAVED / name), MEASURES[name]
    assert loaded.repairs == pinned["repairs"]
    found = further_answers(loaded)
    # A network that is trained again adds up the rounding of single precision, which differs between processors.
    tolerance = 1e-3 if "vae" in name else 1e-5
    for question, figures in pinned["answers"].items():
        if question == "median":
            # The manual names this correction: the release interpolated between a few knots.
            assert found[question][0] == pytest.approx(figures[0], abs=figures[1]), question
        else:
            assert found[question] == pytest.approx(figures, abs=tolerance), question


@pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
def test_a_file_with_given_draws_and_a_direct_effect_keeps_its_answer(tmp_path):
    tb.PolicyEvaluator.load(SAVED / "format-2-draws-direct.torchbal").save(tmp_path / "again")
    for path in (SAVED / "format-2-draws-direct.torchbal", tmp_path / "again"):
        found = tb.PolicyEvaluator.load(path).evaluate(1)
        assert (found.value, found.stderr) == pytest.approx((0.57828195017, 0.17313876445), abs=1e-8)
