"""The files of Stata, SPSS, SAS, R and Arrow."""

import gzip
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

from tests.data.tables import assert_same_tensors, logged, make_table
from torchbal.data import LoggedData, read_table
from torchbal.errors import DataError, TorchbalWarning

pytestmark = pytest.mark.filterwarnings("error::torchbal.errors.TorchbalWarning")

TABLE = make_table(60).replace({"Genève": "Geneva", "Köln": "Cologne", "São Paulo": "Rio"})
TABLE.loc[[3, 11], "item_1"] = np.nan
TABLE["item_3"] = TABLE.item_3.mask(TABLE.index == 7)
EXPECTED = logged(TABLE)
FINNISH = dict(enumerate(["ei koskaan", "harvoin", "joskus", "usein", "aina"], 1))
WRITERS = {
    "log.sav": lambda path: pyreadstat.write_sav(TABLE, path),
    "log.zsav": lambda path: pyreadstat.write_sav(TABLE, path, compress=True),
    "log.por": lambda path: pyreadstat.write_por(TABLE, path),
    "log.xpt": lambda path: pyreadstat.write_xport(TABLE, path, file_format_version=5),
    "log.dta": lambda path: TABLE.astype({"item_1": "float32"}).to_stata(path),
    "log.feather": lambda path: TABLE.set_axis(TABLE.index[::-1].tolist()).to_feather(path),
    "log.rds": lambda path: rdata.write_rds(path, TABLE.astype({"arm": "category", "city": object})),
    "log.RData": lambda path: rdata.write_rda(path, {"log": TABLE.astype({"arm": object, "city": object}), "n": 1}),
    "log.parquet.gz": lambda path: path.write_bytes(gzip.compress(TABLE.to_parquet())),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_is_read_by_its_content_and_refused_when_cut(tmp_path, name):
    WRITERS[name](tmp_path / name)
    path = (tmp_path / name).rename(tmp_path / "log")
    assert_same_tensors(logged(read_table(path)), EXPECTED)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4 + 1])
    with pytest.raises(DataError, match=r"cannot be read|damaged"):
        read_table(path)


def r_object(value, **attributes):
    """R's serialization of a vector or a list, as its manual of internals lays it out."""
    if isinstance(value[0], bytes):
        kind, body = 19, b"".join(value)
    elif isinstance(value[0], str):
        kind, body = 16, b"".join(struct.pack(">ii", 0x8009, len(text.encode())) + text.encode() for text in value)
    else:
        kind, body = 14, np.asarray(value, ">f8").tobytes()
    flags = kind | 0x100 * ("class" in attributes) | 0x200 * bool(attributes)
    pairs = b"".join(
        struct.pack(">iiii", 0x402, 1, 0x40009, len(key))
        + key.encode()
        + (item if isinstance(item, bytes) else r_object(item))
        for key, item in attributes.items()
    )
    return struct.pack(">ii", flags, len(value)) + body + pairs + struct.pack(">i", 254) * bool(attributes)


def write_r(path, columns, rows):
    attributes = {"names": list(columns), "class": ["tbl_df", "tbl", "data.frame"], "row.names": list(range(rows))}
    path.write_bytes(b"X\n" + struct.pack(">iii", 2, 0x40400, 0x20300) + r_object(list(columns.values()), **attributes))


def write_haven(table, path, variable_value_labels, missing_ranges=()):
    columns = {name: r_object(column.tolist()) for name, column in table.items()}
    for name, labels in variable_value_labels.items():
        attributes = {
            "labels": r_object(list(labels), names=list(labels.values())),
            "class": ["haven_labelled", "vctrs_vctr"],
        }
        if name in missing_ranges:
            attributes["na_values"] = missing_ranges[name]
        columns[name] = r_object(table[name].tolist(), **attributes)
    write_r(path, columns, len(table))


@pytest.fixture(params=[pyreadstat.write_dta, pyreadstat.write_sav, write_haven], ids=["Stata", "SPSS", "haven"])
def read(request, tmp_path):
    def write_and_read(labels, table=TABLE, /, **options):
        request.param(table, tmp_path / "log", variable_value_labels=labels)
        return read_table(tmp_path / "log", **options)

    return write_and_read


@pytest.mark.parametrize(
    "labels",
    [
        FINNISH,
        {1: "Not at all", 5: "Very much"},
        {1: "low", 3: "middle", 5: "high", 9: "Don't know"},
        {1: "low", 2: "some", 3: "some", 4: "some", 5: "high"},
        {1: "low", 2: ".", 3: ".", 4: ".", 5: "high"},
        {1: "1 never", 2: "2", 3: "3", 4: "4", 5: "5 always"},
        {1: "z", 2: "y", 4: "x", 5: "w"},
    ],
)
def test_a_labelled_scale_keeps_its_order(read, labels):
    table = TABLE.assign(unused=TABLE.item_2)
    data = logged(read({"item_3": labels, "unused": {0: "same", 1: "same"}}, table))
    assert_same_tensors(data, EXPECTED)
    assert (data.schema.proxies[2].kind, data.warnings) == ("ordinal", ())
    assert_same_tensors(LoggedData.from_bytes(data.to_bytes(), data.schema), EXPECTED)


def test_a_labelled_covariate_is_categorical_unless_declared(read):
    frame, roles = read({"item_3": FINNISH}), {"proxies": "item_1", "covariates": "item_3"}
    column = logged(frame, **roles).schema.covariates[0]
    assert (column.kind, column.levels) == ("categorical", tuple(FINNISH.values()))
    for kind in ("ordinal", "continuous"):
        assert_same_tensors(logged(frame, **roles, types={"item_3": kind}), logged(TABLE, **roles))


def test_a_labelled_treatment_and_outcome(read):
    table = TABLE.assign(arm=np.resize([1, 2, 3], 60), score=np.resize([1, 2, 3, 4, 5], 60))
    data = logged(read({"arm": {1: "drug", 2: "drug", 3: "placebo"}, "score": FINNISH}, table, labels="arm"))
    assert (data.treatments, data.outcome.tolist()) == (("drug (1)", "drug (2)", "placebo"), table.score.tolist())
    assert "'1 = ei koskaan'" in data.warnings[0]
    assert_same_tensors(LoggedData.from_bytes(data.to_bytes(), data.schema), data)
    assert logged(read({"score": {1: "yes", 2: "no"}}, TABLE.assign(score=[1, 2] * 30))).outcome.tolist() == [1, 0] * 30


@pytest.mark.parametrize("labels", [{**FINNISH, 9: "en tiedä"}, {1: "low", 5: "high", 6: "Don't know"}])
def test_a_labelled_code_for_no_answer(read, labels):
    code = max(labels)
    table = TABLE.fillna({"item_3": code})
    assert f"--missing item_3={code}" in logged(read({"item_3": labels}, table)).warnings[0]
    for value in (code, labels[code]):
        assert_same_tensors(logged(read({"item_3": labels}, table, missing={"item_3": value})), EXPECTED)


@pytest.mark.parametrize("write", [pyreadstat.write_sav, write_haven])
def test_declared_missing_values(tmp_path, write):
    labels = {"item_3": {**FINNISH, 6: "en tiedä"}}
    write(TABLE.fillna({"item_3": 6}), tmp_path / "log", variable_value_labels=labels, missing_ranges={"item_3": [6]})
    assert_same_tensors(logged(read_table(tmp_path / "log")), EXPECTED)


def test_sas_takes_its_labels_from_the_catalog_beside_it(tmp_path):
    # ReadStat's C library wrote these two files, which pyreadstat cannot.
    for name in ("doses.sas7bdat", "doses.sas7bcat"):
        (tmp_path / name).write_bytes(gzip.decompress((Path(__file__).parent / "exports" / f"{name}.gz").read_bytes()))
    frame = read_table(tmp_path / "doses.sas7bdat")
    assert (frame.often.tolist(), frame.often.cat.codes.tolist()) == (
        ["aina", "harvoin", "joskus", "harvoin"],
        [2, 0, 1, 0],
    )
    np.testing.assert_array_equal(frame.dose, [0, 1.5, np.nan, 2])
    (tmp_path / "doses.sas7bcat").write_bytes(b"not a catalog")
    with pytest.warns(TorchbalWarning, match="doses.sas7bcat cannot be read"):
        assert read_table(tmp_path / "doses.sas7bdat").often.tolist() == [3, 1, 2, 1]


def test_factors(tmp_path):
    scale = pd.Categorical(TABLE.item_3.map(FINNISH), list(FINNISH.values()), ordered=True)
    site = pd.Categorical(np.resize(["3", "1", "2"], 60))
    table = TABLE.astype({"arm": object, "city": "category"}).assign(item_3=scale, site=site)
    rdata.write_rds(tmp_path / "log.rds", table)
    frame = read_table(tmp_path / "log.rds", missing=[5])
    assert_same_tensors(logged(frame), EXPECTED)
    assert logged(frame, covariates="site").schema.covariate_names == ("site=1", "site=2", "site=3")


def test_dates_and_long_integers_of_r(tmp_path):
    columns = {
        "day": r_object([19_000, np.nan], **{"class": ["Date"]}),
        "time": r_object([86_400.5, 0], **{"class": ["POSIXct", "POSIXt"]}),
        "id": r_object(np.array([2**60 + 1, 7]).view(float), **{"class": ["integer64"]}),
    }
    write_r(tmp_path / "log.rds", columns, 2)
    frame = read_table(tmp_path / "log.rds")
    assert frame.iloc[0].tolist() == [pd.Timestamp("2022-01-08"), pd.Timestamp("1970-01-02 00:00:00.5"), 2**60 + 1]
    assert frame.day.isna().tolist() == [False, True]
    rdata.write_rds(tmp_path / "log.rds", {"a": 1})
    with pytest.raises(DataError, match="holds no data frame"):
        read_table(tmp_path / "log.rds")
