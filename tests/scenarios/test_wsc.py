import os
import shutil

import pytest

from torchbal import DataError
from torchbal.scenarios import load_wsc

FOLDER = os.environ.get("TORCHBAL_WSC")
needs_wsc = pytest.mark.skipif(not FOLDER, reason="set TORCHBAL_WSC to the folder of the WSC study's files")


@needs_wsc
def test_self_selected_rows():
    table = load_wsc(FOLDER)
    means = table.groupby("training")["score"].mean()
    assert table.shape == (1105, 57)
    assert table.notna().all().all()
    assert means["math"] - means["vocab"] == pytest.approx(3.45, abs=0.005)


@needs_wsc
def test_randomized_rows():
    means = load_wsc(FOLDER, randomized=True).groupby("training")["score"].mean()
    assert means.to_dict() == pytest.approx({"math": 9.33, "vocab": 8.57}, abs=0.005)


@needs_wsc
def test_files_of_unequal_length_are_refused(tmp_path):
    for name in os.listdir(FOLDER):
        shutil.copyfile(os.path.join(FOLDER, name), tmp_path / name)
    anxiety = tmp_path / "fin_amas.csv"
    anxiety.write_text("\n".join(anxiety.read_text().splitlines()[:-1]))
    with pytest.raises(DataError, match="2199 people"):
        load_wsc(tmp_path)


def test_a_wrong_folder_says_where_to_get_the_files(tmp_path):
    with pytest.raises(DataError, match="WSCdata"):
        load_wsc(tmp_path)


@needs_wsc
def test_the_other_checks_have_the_other_rows_and_outcomes():
    assert len(load_wsc(FOLDER, denied=True)) == 1095
    means = load_wsc(FOLDER, randomized=True, outcome="vocab").groupby("training")["score"].mean()
    assert means["math"] - means["vocab"] == pytest.approx(-2.14, abs=0.005)
