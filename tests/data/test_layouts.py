"""Merged cells, notes above the names, and the durations and objects of other programs."""

import struct

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from tests.data.tables import assert_same_tensors, logged, make_table
from tests.data.test_packages import r_object, write_r
from torchbal.data import read_table
from torchbal.errors import DataError, TorchbalWarning

pytestmark = pytest.mark.filterwarnings("error")

TABLE = make_table(40).sort_values("city", ignore_index=True)
NAMES, ROWS, EXPECTED = list(TABLE), TABLE.to_numpy().tolist(), logged(TABLE)
HOURS = np.arange(40) * 2.5 + 0.25


def workbook(path, rows, merged=(), last_format=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    for row in book.active.iter_rows(min_row=2) if last_format else ():
        row[-1].number_format = last_format
    book.save(path / "log.xlsx")
    return read_table(path / "log.xlsx")


@pytest.mark.parametrize(
    ("header", "merged"),
    [
        ([NAMES], []),
        ([["A title"], [], NAMES], ["A1:G2"]),
        ([NAMES, []], [f"{column}1:{column}2" for column in "ABCDEFG"]),
        ([["Design", None, "Items", None, None, "People"], NAMES], ["A1:B1", "C1:E1", "F1:G1"]),
        (
            [["arm", "score", "Items", None, None, "age", "city"], [None, None, *NAMES[2:5]]],
            ["A1:A2", "B1:B2", "C1:E1", "F1:F2", "G1:G2"],
        ),
    ],
)
def test_a_merged_cell_gives_its_value_to_each_row(tmp_path, header, merged):
    runs = TABLE.groupby("city").indices.values()
    cities = [f"G{own[0] + len(header) + 1}:G{own[-1] + len(header) + 1}" for own in runs]
    assert_same_tensors(logged(workbook(tmp_path, header + ROWS, merged + cities)), EXPECTED)


def test_a_merged_block_is_filled_and_a_blank_beside_it_is_not(tmp_path):
    frame = workbook(tmp_path, [["a", "b", "c"], [1, 5], [2], [3, None, 7], [4, 6, 8]], ["B2:C3"])
    assert frame.fillna(0).to_numpy().tolist() == [[1, 5, 5], [2, 5, 5], [3, 0, 7], [4, 6, 8]]


@pytest.mark.parametrize(
    "note",
    [
        "Exported 2024-05-01,Ann,A,2,final,x,v3",
        "Note: a, b, c, d",
        "Pilot, wave two, north, south, east",
        "Pilot, wave two, north, south, east, a, b, c, d, e",
        "Title\nSource: x, y, z, w, v\nUnits: a, b, c, d, e, f, g",
        "Study,Lessons,Owner,Ann,Wave,2,",
        "Data from the trial, collected in May, cleaned by Ann, checked by Bo, see the codebook, do not share, thanks",
        "Spring study,North,South,East,West,Centre,Final\n",
    ],
)
def test_a_note_is_not_the_header(tmp_path, note):
    (tmp_path / "log.csv").write_text(f"{note}\n{TABLE.to_csv(index=False)}", encoding="utf-8")
    assert_same_tensors(logged(read_table(tmp_path / "log.csv")), EXPECTED)


@pytest.mark.parametrize("gap", ["\n", "\n\n"])
def test_the_names_are_no_note_above_their_units(tmp_path, gap):
    text = TABLE.to_csv(index=False).replace("\n", f"{gap}label,points,z,yes/no,1-5,years,name\n", 1)
    (tmp_path / "log.csv").write_text(text, encoding="utf-8")
    with pytest.warns(TorchbalWarning, match="--header-line"):
        assert_same_tensors(logged(read_table(tmp_path / "log.csv")), EXPECTED)


def assert_has_hours(frame):
    expected = logged(TABLE.assign(wait=HOURS), covariates="wait")
    data = logged(frame, covariates="wait")
    assert_same_tensors(data, expected)
    assert data.schema.covariates[0].center == pytest.approx(HOURS.mean() / 24)


@pytest.mark.parametrize("shown", ["[h]:mm:ss", "[mm]:ss", "h:mm"])
def test_long_durations_in_a_workbook(tmp_path, shown):
    rows = [[*row, hours / 24] for row, hours in zip(ROWS, HOURS, strict=True)]
    assert_has_hours(workbook(tmp_path, [[*NAMES, "wait"], *rows], last_format=shown))


@pytest.mark.parametrize(
    ("write", "shown", "per_hour"),
    [
        (pyreadstat.write_sav, "TIME8", 3600),
        (pyreadstat.write_sav, "DTIME11", 3600),
        (pyreadstat.write_xport, "TIME8.", 3600),
        (pyreadstat.write_xport, "HHMM5.", 3600),
        (pyreadstat.write_dta, "%tcHH:MM:SS", 3_600_000),
    ],
)
def test_long_durations_of_statistical_packages(tmp_path, write, shown, per_hour):
    write(TABLE.assign(wait=HOURS * per_hour), tmp_path / "log", variable_format={"wait": shown})
    assert_has_hours(read_table(tmp_path / "log"))


@pytest.mark.parametrize(
    ("write", "shown", "day"),
    [
        (pyreadstat.write_sav, "DATETIME20", 13_797_302_400),
        (pyreadstat.write_sav, "DATE11", 13_797_302_400),
        (pyreadstat.write_xport, "DATE9.", 21_916),
        (pyreadstat.write_dta, "%td", 21_916),
    ],
)
def test_an_impossible_date_matters_only_where_it_is_used(tmp_path, write, shown, day):
    seen = day + np.arange(40.0) * (86_400 if day > 1e6 else 1)
    write(TABLE.assign(seen=np.r_[seen[:39], 6e12]), tmp_path / "log", variable_format={"seen": shown})
    frame = read_table(tmp_path / "log")
    assert pd.Timestamp(frame.seen[0]) == pd.Timestamp("2020-01-02")
    assert_same_tensors(logged(frame), EXPECTED)
    with pytest.raises(DataError, match=r"'seen' should hold dates.*'6000000000000' in row 39"):
        logged(frame, covariates="seen")
    assert logged(frame, covariates="seen", missing={"seen": 6e12}).schema.covariates[0].missing_share


NULL = struct.pack(">i", 254)
# function() NULL: its environment, which is the global one, its arguments and its body.
FUNCTION = struct.pack(">ii", 0x403, 253) + NULL + NULL


def test_matrices_calendar_times_and_lists_of_r(tmp_path):
    fields = {"sec": [5, 0], "min": [4, 0], "hour": [3, 0], "mday": [2, 1], "mon": [0, 6], "year": [124, np.nan]}
    frame_class = {"class": ["data.frame"], "row.names": [1, 2]}
    columns = {
        "scaled": r_object([-1, 1], dim=[2, 1], **{"scaled:center": [2]}),
        "pair": r_object([1, 2, 3, 4], dim=[2, 2], dimnames=r_object([NULL, r_object(["u", "v"])])),
        "seen": r_object(list(map(r_object, fields.values())), names=list(fields), **{"class": ["POSIXlt", "POSIXt"]}),
        "inner": r_object([r_object([7, 8])], names=["q"], **frame_class),
        "ticked": r_object([r_object(["a", "b"]), r_object(["b"])]),
        "wait": r_object([1, 30], units=["hours"], **{"class": ["difftime"]}),
        "rule": r_object([FUNCTION, FUNCTION]),
    }
    write_r(tmp_path / "log.rds", columns, 2)
    with pytest.warns(TorchbalWarning, match="'rule' is left out"):
        frame = read_table(tmp_path / "log.rds")
    assert frame.pop("seen").tolist() == [pd.Timestamp("2024-01-02 03:04:05"), pd.NaT]
    assert frame.to_dict("list") == {
        "scaled": [-1, 1],
        "pair.u": [1, 2],
        "pair.v": [3, 4],
        "inner.q": [7, 8],
        "ticked": ["a;b", "b"],
        "wait": [pd.Timedelta(hours=1), pd.Timedelta(hours=30)],
    }


def test_the_na_of_r_raises_no_warning_of_numpy(tmp_path):
    values = np.array([0x7FF00000000007A2, 0x3FF0000000000000], dtype=np.uint64).view(np.float64)
    write_r(tmp_path / "log.rds", {"x": r_object(values), "day": r_object(values, **{"class": ["Date"]})}, 2)
    frame = read_table(tmp_path / "log.rds")
    assert (frame.x * 2).isna().tolist() == frame.day.isna().tolist() == [True, False]


def workspace(path, **objects):
    tags = (struct.pack(">iiii", 0x402, 1, 0x40009, len(name)) + name.encode() for name in objects)
    body = b"".join(tag + content for tag, content in zip(tags, objects.values(), strict=True))
    (path / "log.RData").write_bytes(b"RDX2\nX\n" + struct.pack(">iii", 2, 0x40400, 0x20300) + body + NULL)
    return read_table(path / "log.RData")


def test_a_workspace_may_hold_functions(tmp_path):
    log = r_object([r_object([7, 8])], names=["q"], **{"class": ["data.frame"], "row.names": [1, 2]})
    assert workspace(tmp_path, helper=FUNCTION, log=log).q.tolist() == [7, 8]
    with pytest.raises(DataError, match="holds no data frame"):
        workspace(tmp_path, helper=FUNCTION)
    with pytest.raises(DataError, match=r"such as raw bytes.*Save the log alone"):
        workspace(tmp_path, log=log, raw=struct.pack(">ii", 24, 1) + b"x")


@pytest.mark.parametrize("record", ['{"a": 1, "a": 2}', '{"a.b": 1, "a": {"b": 2}}'])
def test_no_json_field_replaces_another(tmp_path, record):
    (tmp_path / "log.jsonl").write_text(record)
    with pytest.raises(DataError, match="two fields"):
        read_table(tmp_path / "log.jsonl")
