"""Files that a release saved give the answers that it gave. Never write them or their figures again."""

import json
from pathlib import Path

import pytest

import torchbal as tb
from tests.released.questions import answers

SAVED = Path(__file__).parents[1] / "estimators" / "saved"
PINNED = json.loads((SAVED / "format-2-roles.json").read_text())


@pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
@pytest.mark.parametrize("name", sorted(PINNED))
def test_a_file_keeps_its_repairs_and_its_answers(name):
    loaded, pinned = tb.PolicyEvaluator.load(SAVED / name), PINNED[name]
    assert loaded.repairs == pinned["repairs"]
    for question, figures in answers(loaded).items():
        # A refit works in single precision, whose rounding differs between processors.
        assert figures == pytest.approx(pinned["answers"][question], abs=1e-5), question
