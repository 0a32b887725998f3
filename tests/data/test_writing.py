import csv

import pandas as pd
import pytest

from torchbal.data.files.writing import atomic_path, check_writable, write_atomically, write_csv
from torchbal.errors import DataError


def test_text_does_not_become_a_formula(tmp_path):
    texts = ["=1+1", "+a", "-a", " @SUM(A1)", "\tx", "a\r=b", "plain"]
    frame = pd.DataFrame({"=head": pd.Categorical(texts), "number": -1.5}, index=pd.Index(texts, name="key"))
    write_csv(tmp_path / "out.csv", frame, index=True)
    with (tmp_path / "out.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    safe = [f"'{text}" for text in texts[:5]] + texts[5:]
    assert rows == [["key", "'=head", "number"], *([text, text, "-1.5"] for text in safe)]
    assert frame["=head"].tolist() == texts


@pytest.mark.parametrize(("fault", "raised"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError("full"), DataError)])
def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path, fault, raised):
    def fail():
        with atomic_path(tmp_path / "file") as temporary:
            temporary.write_text("half")
            raise fault

    write_atomically(tmp_path / "file", "earlier")
    with pytest.raises(raised):
        fail()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_rewrite_keeps_links_and_permissions(tmp_path):
    file, link = tmp_path / "new" / "file", tmp_path / "link"
    write_atomically(file, b"earlier")
    file.chmod(0o600)
    link.symlink_to(file)
    write_atomically(link, "later")
    assert (file.read_text(), file.stat().st_mode & 0o777, link.is_symlink()) == ("later", 0o600, True)


def test_checking_a_place_leaves_nothing_behind(tmp_path):
    check_writable(tmp_path / "a" / "b" / "file")
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    for path in (tmp_path, tmp_path / "file" / "below"):
        with pytest.raises(DataError, match="Cannot write"):
            check_writable(path)
