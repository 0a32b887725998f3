"""Small files that describe huge tables."""

import gzip
import io
import subprocess
import sys
import zipfile

import openpyxl
import pytest

from tests.data.tables import assert_same_tensors, logged, make_table
from tests.data.test_reading import zipped
from torchbal._internal import memory
from torchbal.data import read_table
from torchbal.errors import DataError, TorchbalWarning

TABLE = make_table(600)
# The caps are on processor time and on the address space, each beyond what the imports took.
CAPPED = """
import resource, sys, time, warnings
import openpyxl, psutil
from torchbal.data import read_table
from torchbal.errors import DataError

warnings.simplefilter("ignore")
read_table(sys.argv[1])
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 200 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 15,) * 2)
for path in sys.argv[2:]:
    try:
        print(read_table(path).shape)
    except DataError as error:
        print("spreads" if "spreads" in str(error) else error)
"""


def workbook(**cells):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [TABLE.columns.tolist(), *TABLE.to_numpy().tolist()]:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize("wrap", [bytes, gzip.compress, zipped, lambda raw: gzip.compress(zipped(raw))])
def test_a_workbook_is_too_large_in_any_wrapping(tmp_path, monkeypatch, wrap):
    raw = workbook()
    (tmp_path / "log").write_bytes(wrap(raw))
    monkeypatch.setattr(memory, "_TOO_SMALL_TO_ASK", 0)
    unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist())
    monkeypatch.setattr(memory, "available_bytes", lambda device: 7 * unpacked)
    with pytest.raises(DataError, match="needs about"):
        read_table(tmp_path / "log")
    monkeypatch.setattr(memory, "available_bytes", lambda device: 9 * unpacked)
    assert len(read_table(tmp_path / "log")) == 600


def test_a_stray_cell_is_named_and_left_out(tmp_path):
    (tmp_path / "log").write_bytes(workbook(XFD900="x"))
    with pytest.warns(TorchbalWarning, match="Cell XFD900 .* left out"):
        assert_same_tensors(logged(read_table(tmp_path / "log")), logged(TABLE))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on the address space")
def test_sparse_files_are_read_or_refused_under_caps(tmp_path):
    diagonal = {f"{openpyxl.utils.get_column_letter(at)}{at + 601}": 1 for at in range(8000, 12_000)}
    files = {
        "plain": workbook(),
        "header": workbook(XFD1="x"),
        "corner": gzip.compress(workbook(XFD1048576="x")),
        "column": workbook(**{f"XFD{row}": "x" for row in range(1, 602)}),
        "diagonal": workbook(**diagonal),
        "short rows": (",".join(f"c{at}" for at in range(20_000)) + "\n" + "1,2\n" * 50_000).encode(),
    }
    for name, raw in files.items():
        (tmp_path / name).write_bytes(raw)
    command = [sys.executable, "-c", CAPPED, *(str(tmp_path / name) for name in files)]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert printed == ["(600, 7)", "(600, 7)", "(600, 8)", "spreads", "spreads"]
