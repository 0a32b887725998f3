import bz2
import csv
import gzip
import io
import lzma
import unicodedata
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data.tables import assert_same_tensors, logged, make_table
from torchbal._internal import memory
from torchbal.data import read_table
from torchbal.data.files.numerals import Numerals
from torchbal.errors import DataError, TorchbalWarning

pytestmark = pytest.mark.filterwarnings("error::torchbal.errors.TorchbalWarning")

TABLE = make_table(30)
TABLE.loc[[3, 11], "item_1"] = np.nan
EXPECTED = logged(TABLE)


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        (tmp_path / "log.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "log.csv", **options)

    return write_and_read


def zipped(raw, names=("log.csv",)):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names:
            archive.writestr(name, raw)
    return buffer.getvalue()


COMPRESSORS = [bytes, gzip.compress, bz2.compress, lzma.compress, zipped, lambda raw: pa.compress(raw, "zstd", True)]
WRITERS = {
    "log.tsv": lambda path: TABLE.to_csv(path, sep="\t"),
    "log.txt": lambda path: TABLE.to_csv(path, sep=" ", index_label=False, na_rep="NA", quoting=csv.QUOTE_NONNUMERIC),
    "log.parquet": TABLE.to_parquet,
    "log.xlsx": lambda path: TABLE.to_excel(path, startrow=2, startcol=1),
    "log.dta": lambda path: TABLE.astype({"arm": "category"}).to_stata(path, version=118),
    "old.dta": lambda path: TABLE.to_stata(path, version=114),
    "log.jsonl.gz": lambda path: TABLE.to_json(path, orient="records", lines=True),
    "log.json": lambda path: TABLE.to_json(path, orient="records", indent=2),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_is_read_by_its_content_and_refused_when_cut(tmp_path, read, name):
    WRITERS[name](tmp_path / name)
    raw = (tmp_path / name).read_bytes()
    data = logged(read(raw))
    assert_same_tensors(data, EXPECTED)
    assert data.schema == EXPECTED.schema
    if not name.endswith(("tsv", "txt")):
        with pytest.raises(DataError, match=r"log\.csv"):
            read(raw[: len(raw) // 2])


@settings(max_examples=150)
@given(st.data())
def test_random_dialects_read_as_the_clean_table(tmp_path_factory, choices):
    def choose(*options):
        return choices.draw(st.sampled_from(options))

    delimiter = choose(",", ";", "\t", "|")
    decimal, grouped = choose(".", ","), choose("", ",")
    gap, pad = choose("", "NA", "n/a", "NULL", ".", "#N/A", "None", "NaN", "-"), choose("{}", " {} ", "{}\xa0")
    truths = choose(("0", "1"), ("no", "yes"), ("FALSE", "TRUE"), ("N", "Y"))
    marks = str.maketrans(".,", ",.") if decimal == "," else {}
    cells = TABLE.astype(str).assign(
        score=[f"{value:{grouped}.2f}".translate(marks) for value in TABLE.score],
        item_1=[gap if np.isnan(value) else f"{value:.4f}".translate(marks) for value in TABLE.item_1],
        item_2=[truths[value] for value in TABLE.item_2],
    )
    cells = cells[choices.draw(st.permutations(list(cells)))]
    case = choose(str, str.upper, str.title)
    rows = [[pad.format(cell) for cell in row] for row in [map(case, cells.columns), *cells.to_numpy()]]
    if choose(False, True):
        rows = [[str(number or ""), *row] for number, row in enumerate(rows)]
    rows = [row + [""] * extra for extra in [choose(0, 1, 3)] for row in rows]
    for position in choices.draw(st.lists(st.integers(0, 31), max_size=3)):
        rows.insert(position, choose([], [""] * 7))
    title = choose([], [["Spring study, wave 2; final"]], [["Exported", "2024-05-01", "", "", "", "", ""], []])
    text = io.StringIO()
    quoting, line_end = choose(csv.QUOTE_MINIMAL, csv.QUOTE_ALL), choose("\n", "\r\n", "\r", "\r\r\n")
    csv.writer(text, delimiter=delimiter, lineterminator=line_end, quoting=quoting).writerows(title + rows)
    encoding = choose("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman", "cp850")
    path = tmp_path_factory.mktemp("dialect") / "log"
    path.write_bytes(choose(*COMPRESSORS)(text.getvalue().encode(encoding)))

    with warnings.catch_warnings(record=True, action="always") as caught:
        data = logged(read_table(path))
    assert_same_tensors(data, EXPECTED)
    assert data.schema.covariates[1].levels == ("Genève", "Köln", "São Paulo")
    assert len(caught) == (not encoding.startswith("utf"))


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1.234", "5,5"], {}, [1234, 5.5]),
        (["1,234", "5.5"], {}, [1234, 5.5]),
        (["1.234", "2.345"], {"decimal": "."}, [1.234, 2.345]),
        (["1.234", "2.345"], {"decimal": ","}, [1234, 2345]),
        (["0,123", "1,234"], {}, [0.123, 1.234]),
        (["1 234,5", "−2", "+3", "1,5E-1"], {}, [1234.5, -2, 3, 0.15]),
        (["$1,200.50", "($3.00)", "-$2"], {}, [1200.5, -3, -2]),
        (["50%", "12,5 %"], {}, [0.5, 0.125]),
        (["1", "-99.0", "Refused", "2"], {"missing": [-99, "refused"]}, [1, np.nan, np.nan, 2]),
        (["1", "-99.0", "2"], {"missing": "-99"}, [1, np.nan, 2]),
    ],
)
def test_spellings_of_numbers(read, cells, options, values):
    frame = read("a;b\n" + "".join(f"x;{cell}\n" for cell in cells), **options)
    np.testing.assert_allclose(frame.b, values)


def test_long_codes_keep_their_digits(read):
    assert read("a,b\n12345678901234567890,1\n12345678901234567891,2\n").a[1] == "12345678901234567891"


@pytest.mark.parametrize("labels", [("None", "drug"), ("EU", "NA"), ("10", "20", "None"), ("1", "NA"), ("no", "yes")])
def test_treatments_that_look_like_something_else(read, labels):
    frame = read(TABLE.assign(arm=np.resize(labels, 30)).to_csv(), labels="arm")
    assert logged(frame).treatments == labels


def test_na_among_numeric_treatments_is_missing(read):
    frame = read(TABLE.assign(arm=np.resize(["9", "10", "NA"], 30)).to_csv(), labels="arm")
    data = logged(frame, drop_incomplete=True)
    assert (data.treatments, data.dropped) == ((9, 10), 10)


@pytest.mark.parametrize(("no", "yes"), [("no", "Yes"), ("FALSE", "TRUE"), ("N", "Y"), ("nein", "ja")])
def test_an_outcome_of_yes_and_no(read, no, yes):
    assert logged(read(TABLE.assign(score=[no, yes, yes] * 10).to_csv())).outcome.tolist() == [0, 1, 1] * 10


def test_labels_in_other_case_or_spacing_are_one_label(read):
    text = TABLE.to_csv(index=False).replace("math", " MATH ", 2)
    with pytest.warns(TorchbalWarning, match="'math', 'MATH' are read as one label.*--keep-case"):
        assert_same_tensors(logged(read(text)), EXPECTED)
    assert logged(read(text, keep_case=True)).treatments == ("MATH", "math", "vocab")


def test_a_stray_word_is_reported_with_its_row_and_line(read):
    table = TABLE.astype({"item_3": object})
    table.loc[7, "item_3"] = "three"
    with pytest.raises(DataError, match=r"'item_3' should hold numbers, but has 'three' in row 7 \(line 11 of .*log"):
        logged(read("A title\n\n" + table.to_csv(index=False, sep=";", decimal=",")))


@pytest.mark.parametrize(("encoding", "words"), [("cp1251", ["лечение", "контроль"]), ("cp1250", ["Plzeň", "Třebíč"])])
def test_other_code_pages(read, encoding, words):
    raw = f"a,b\n{words[0]},1\n{words[1]},2\n".encode(encoding)
    assert read(raw, encoding=encoding).a.tolist() == words
    with pytest.warns(TorchbalWarning, match="not UTF-8.*--encoding"):
        read(raw)


def test_what_is_passed_over_is_said(read):
    with pytest.warns(TorchbalWarning) as caught:
        frame = read('sep=;\na;b;c\n1;2;"x\ny"\na;b;c\n3;4\nSource: the spring study\n')
    assert frame.fillna("").to_numpy().tolist() == [[1, 2, "x y"], [3, 4, ""]]
    assert [str(warning.message)[:6] for warning in caught] == ["Line 7", "Line 6"]


@pytest.mark.parametrize(
    "text",
    [
        unicodedata.normalize("NFD", TABLE.to_csv()),
        TABLE.to_csv().replace("São Paulo", "São\xa0Paulo\x00", 1),
        f"```csv\n{TABLE.to_csv()}```\n",
        f"// exported\n{TABLE.to_json(orient='records', lines=True)}",
    ],
    ids=["decomposed accents", "invisible characters", "code fence", "comment"],
)
def test_pasted_text(read, text):
    assert logged(read(text)).schema == EXPECTED.schema


def test_a_stray_byte_does_not_spoil_the_other_accents(read):
    with pytest.warns(TorchbalWarning, match="stray bytes"):
        assert logged(read(TABLE.to_csv().encode().replace("ö".encode(), b"\xf6", 1))).schema == EXPECTED.schema


def test_a_row_of_totals_does_not_become_a_treatment(read):
    with pytest.warns(TorchbalWarning, match="Line 32 .* 'Total', and is left out"):
        assert_same_tensors(logged(read(TABLE.to_csv(index=False) + "Total,60000,1,15,90,1400,\n")), EXPECTED)
    assert len(read("a,b\nmean,1\nmedian,2\nmean,3\n")) == 3


def test_the_layout_can_be_given(read):
    assert read("x:y\na:b\n1:2\n", delimiter=":", header_line=2).to_dict("list") == {"a": [1], "b": [2]}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no rows"),
        ("a,b\n", {}, "no rows"),
        ("a;b\nx;7\ny;1.234\n", {}, r"'b' has '1.234' in row 1 \(line 3.*--decimal"),
        ('a,b\nx,"1,234"\n', {}, "'b' has '1,234' in row 0.*--decimal"),
        ("a,b\n1,2\n1,2\n3,4,5\n", {}, "Line 4 .* has 3 cells, and the header has 2"),
        ('a,b\n1,2\n3,"x\n5,6\n', {}, "Line 3 .* quote is not closed"),
        ('a,b,c\n1,2,3\n1,"x,3\n1,2,3\n1,y",3\n', {}, "Line 3 .* quote is not closed"),
        ('{"a": 1}\n{"a": \n', {}, "Line 2 .* not valid JSON"),
        ('{"a": 1}\n[1]\n', {}, "Record 2 .* not a JSON object"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR\x00\x00", {}, "not a table in a known format"),
        (zipped(b"a,b\n1,2\n", ["one.csv", "two.csv"]), {}, "archive of 2 files"),
        (b"a,b\n\xe9,1\n", {"encoding": "utf-8"}, "not valid utf-8"),
        ("a,b\n1,2\n", {"encoding": "klingon"}, "not an encoding"),
        ("a,b\n1,2\n", {"delimiter": "ab"}, "cannot be a delimiter"),
        ("a,b\n1,2\n", {"decimal": ";"}, "decimal mark"),
    ],
)
def test_bad_files(read, content, options, message):
    with pytest.raises(DataError, match=message):
        read(content, **options)


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "study.csv").touch()
    with pytest.raises(DataError, match=r"does not exist. Did you mean 'study\.csv'"):
        read_table(tmp_path / "stdy.csv")


def test_a_file_that_unpacks_past_the_memory_is_refused(read, monkeypatch):
    monkeypatch.setattr(memory, "_TOO_SMALL_TO_ASK", 0)
    monkeypatch.setattr(memory, "available_bytes", lambda device: 100_000)
    with pytest.raises(DataError, match=r"needs about.*Parquet"):
        read(gzip.compress(b"a,b\n" * 100_000))


def test_a_workbook_of_several_sheets_needs_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        TABLE.to_excel(book, sheet_name="Spring")
        pd.DataFrame({"a": [1.234, 2.345], "b": ["1,5", "2,5"]}).to_excel(book, sheet_name="Autumn")
        pd.Series(["Collected in 2024"]).to_excel(book, sheet_name="Notes")
    with pytest.raises(DataError, match=r"'Spring', 'Autumn'\. Choose one with --sheet"):
        read_table(tmp_path / "log.xlsx")
    frame = read_table(tmp_path / "log.xlsx", sheet="autumn", decimal=",")
    assert frame.to_dict("list") == {"unnamed_1": [0, 1], "a": [1.234, 2.345], "b": [1.5, 2.5]}


def test_nested_json_fields_become_columns(read):
    frame = read('{"arm": "a", "x": {"one": 1}}\n\n{"x": {"one": 2.5}, "arm": "b"}\n')
    assert frame.to_dict("list") == {"arm": ["a", "b"], "x.one": [1, 2.5]}


@given(st.lists(st.from_regex(r"(-?([0-9]{1,5}\.?[0-9]{0,4}|\.[0-9]{1,3})(e-?[0-9])?)?", fullmatch=True), min_size=1))
def test_plain_numbers_are_read_as_they_are_beside_other_text(cells):
    cells = [*cells, "1.234", "0.234", "-12.345e1"]
    quick, general = (Numerals.of(pa.array(own), with_units=True) for own in (cells, [*cells, "many"]))
    assert (quick.is_plain, general.is_plain) == (True, False)
    for name in ("point", "comma", "ambiguous"):
        assert getattr(quick, name).tolist() == getattr(general, name)[:-1].tolist()
