import csv
import os
import shutil
from contextlib import nullcontext
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.data.tables import logged, make_table
from torchbal.data import parse_policy, read_table
from torchbal.data.files.staging import Staging
from torchbal.data.files.writing import (
    atomic_path,
    check_outputs,
    check_writable,
    staged_files,
    write_atomically,
    write_csv,
)
from torchbal.data.labels import escaped, guarded, unguarded
from torchbal.errors import DataError


def test_text_does_not_become_a_formula(tmp_path):
    texts = ["=1+1", "+a", "-a", " @SUM(A1)", "\tx", "a\r=b", "plain"]
    frame = pd.DataFrame({"=head": pd.Categorical(texts), "number": -1.5}, index=pd.Index(texts, name="key"))
    write_csv(tmp_path / "out.csv", frame, index=True)
    with (tmp_path / "out.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    safe = [f"'{text}" for text in texts[:5]] + ["a\r'=b", "plain"]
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


@given(st.text("a'\" ;\t\r\n=+-@", max_size=8))
def test_guards_come_off_again(text):
    assert unguarded(guarded(text)) == text


@pytest.mark.parametrize("labels", [("+10%", "-10%"), ("a;=1+1;b", "@home"), ("'a", "=b"), ("-1", "+1")])
def test_written_labels_read_back_and_stay_text_under_any_delimiter(tmp_path, labels):
    table = make_table().assign(arm=labels * 30, proposed=labels[::-1] * 30)
    write_csv(tmp_path / "out.csv", table[["age", "proposed"]])
    for frame in (read_table(tmp_path / "out.csv", labels="proposed"), pd.read_csv(tmp_path / "out.csv")):
        data = logged(table.assign(proposed=frame.proposed))
        assert data.policy_matrix(parse_policy("column:proposed")).argmax(1).tolist() == (1 - data.treatment).tolist()
    lines = (tmp_path / "out.csv").read_text().splitlines()
    for delimiter in ",;\t":
        assert not any(cell.startswith(tuple("=+-@")) for row in csv.reader(lines, delimiter=delimiter) for cell in row)


def test_a_semicolon_is_quoted(tmp_path):
    write_csv(tmp_path / "out.csv", pd.DataFrame({"a": ["x;y"], "b": [0.1]}))
    assert (tmp_path / "out.csv").read_text().splitlines()[1] == '"x;y",0.1'


def test_control_characters_are_spelt_out():
    assert escaped("é\x1b[2J\x9b\u202e\n") == r"é\x1b[2J\x9b\u202e\n"


@pytest.mark.parametrize("url", ["memory://out/model", Path("memory://out/model"), "simplecache::memory://model"])
def test_a_url_is_not_taken_for_a_local_folder(tmp_path, monkeypatch, url):
    monkeypatch.chdir(tmp_path)
    for write in (check_writable, lambda path: write_atomically(path, "text")):
        with pytest.raises(DataError, match="it is a URL"):
            write(url)
    assert not list(tmp_path.iterdir())


def test_an_input_is_safe_where_letter_case_is_ignored(tmp_path, monkeypatch):
    for name in ("logs", "Logs"):
        (tmp_path / name).mkdir(exist_ok=True)
    (tmp_path / "log.csv").touch()
    stat, root = os.stat, str(tmp_path)

    def ignoring_case(path, **options):
        head, found, below = os.fspath(path).partition(root)
        return stat(head + found + below.lower(), **options)

    monkeypatch.setattr(os, "stat", ignoring_case)
    monkeypatch.setattr(os, "access", lambda path, mode: True)
    for outputs, log in ((["LOG.csv"], "log.csv"), (["Logs/w.csv"], "logs"), (["new.csv", "NEW.csv"], "log.csv")):
        with pytest.raises(DataError, match=r"would replace|inside the log's folder"):
            check_outputs([tmp_path / name for name in outputs], [tmp_path / log])
    check_outputs([tmp_path / "other.csv"], [tmp_path / "log.csv"])


@pytest.mark.parametrize("others", [{}, {"notes.txt": "mine"}])
@pytest.mark.parametrize("failing", [1, 2, None])
def test_a_set_of_shards_is_replaced_whole_or_not_at_all(tmp_path, monkeypatch, others, failing):
    folder, earlier = tmp_path / "weights", {"w-0": "old", "w-1": "old"}
    for name, text in (earlier | others).items():
        write_atomically(folder / name, text)
    replace, calls = os.replace, []

    def fallible(source, destination):
        calls.append(source)
        if len(calls) == failing:
            raise OSError("full")
        replace(source, destination)

    monkeypatch.setattr(os, "replace", fallible)
    with pytest.raises(DataError, match="full") if failing else nullcontext(), staged_files(folder, "w-*") as staging:
        (staging / "w-0").write_text("new")
    assert {file.name: file.read_text() for file in folder.iterdir()} == (
        earlier if failing else {"w-0": "new"}
    ) | others
    assert list(tmp_path.iterdir()) == [folder]
    with Staging() as staging:
        staging.folder(folder, "w-*")
    assert [path.name for path in tmp_path.rglob("*")] == (["weights", *others] if others else [])


def test_what_a_killed_process_left_goes_at_the_next_write_and_what_is_in_use_stays(tmp_path, monkeypatch):
    with Staging() as staging:
        staging.file(tmp_path / "live").write_text("rows")
        (scratch,) = tmp_path.iterdir()
        shutil.copytree(scratch, tmp_path / ".torchbal-12345678")
        # Only the lock protects the folder of another process.
        monkeypatch.setattr("torchbal.data.files.staging._IN_USE", set())
        write_atomically(tmp_path / "other", "text")
        assert set(tmp_path.iterdir()) == {scratch, tmp_path / "other"}
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"live": "rows", "other": "text"}


def test_a_failure_leaves_no_folder_that_was_made_for_it(tmp_path):
    with pytest.raises(KeyError), atomic_path(tmp_path / "a" / "b" / "file"):
        raise KeyError
    assert not list(tmp_path.iterdir())
