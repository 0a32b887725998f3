import numpy as np
import pandas as pd
import pytest

from tests.data.tables import ROLES, logged, make_table
from torchbal.data import LoggedData, Schema, ShardedLog, read_table
from torchbal.data.values.dates import read_days
from torchbal.errors import DataError

TABLE = make_table(90)
SECONDS = np.random.default_rng(0).integers(0, 800 * 86_400, 90)
MOMENTS = pd.Series(pd.Timestamp("2023-03-01") + pd.to_timedelta(SECONDS, unit="s"))
DAYS = MOMENTS.dt.normalize()


def dated(visit, **changes):
    return logged(TABLE.assign(visit=visit), covariates="visit", **changes)


def assert_days(data, seconds):
    column = data.schema.covariates[0]
    days = data.covariates[:, 0].numpy() * column.scale
    np.testing.assert_allclose(days, (seconds - seconds.mean()) / 86_400, atol=1e-8)
    assert (data.warnings, data.describe().type["visit"]) == ((), "date")
    again = LoggedData.from_bytes(data.to_bytes(), Schema.from_json(data.schema.to_json()))
    np.testing.assert_array_equal(again.covariates, data.covariates)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%m/%d/%y", "%Y%m%d", "%d%b%Y"),
        *("%d-%b-%y", "%b %d, %Y", "%A, %d %B %Y", "%Y年%m月%d日", "%G-W%V-%u", "%Y. %m. %d."),
        *("%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M:%S %p", "%d%b%Y:%H:%M:%S", "%a %b %d %H:%M:%S %Y", "%Y%m%dT%H%M%SZ"),
        *("%a, %d %b %Y %H:%M:%S +0000", "%Y-%m-%d %H:%M:%S.%f UTC", "%d.%m.%Y, %H:%M:%S"),
    ],
)
def test_spellings_in_a_file(tmp_path, spelling):
    TABLE.assign(visit=MOMENTS.dt.strftime(spelling)).to_csv(tmp_path / "log.csv")
    data = logged(read_table(tmp_path / "log.csv"), covariates="vis*")
    assert_days(data, SECONDS if "%S" in spelling else SECONDS // 86_400 * 86_400)


def test_types_in_a_frame():
    zoned = MOMENTS.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")
    spans = MOMENTS - MOMENTS.min()
    for visit in (MOMENTS, zoned, zoned.astype(str), MOMENTS.astype("timestamp[s][pyarrow]"), spans, spans.astype(str)):
        assert_days(dated(visit), SECONDS)
    for visit in (DAYS.dt.date, DAYS.dt.to_period("D"), DAYS.astype(str).astype("category")):
        assert_days(dated(visit), SECONDS // 86_400 * 86_400)
    for visit in (MOMENTS.dt.time, MOMENTS.dt.strftime("%I:%M:%S %p")):
        assert_days(dated(visit), SECONDS % 86_400)


@pytest.mark.parametrize(
    ("cell", "moment"),
    [
        ("7. März 2024", "2024-03-07"),
        ("1er août 2024", "2024-08-01"),
        ("7 de octubre de 2024", "2024-10-07"),
        ("October 3rd, 2024 at 12:30 am", "2024-10-03 00:30"),
        ("Mon Oct 07 2024 13:00:00 GMT+0200 (Central European Summer Time)", "2024-10-07 11:00"),
        ("2024-10-07 1pm EST", "2024-10-07 18:00"),
        ("25/12/55", "1955-12-25"),
        ("2024-10", "2024-10-01"),
        ("Oct 2024", "2024-10-01"),
        ("2024Q3", "2024-07-01"),
    ],
)
def test_other_spellings(cell, moment):
    assert read_days("visit", [cell], "date")[1][0] == pytest.approx(
        pd.Timestamp(moment).timestamp() / 86_400, abs=1e-8
    )


@pytest.mark.parametrize(
    "labels",
    [("18-24", "25-34", "35-44"), ("May", "June", "April"), ("1-2-10", "1-14-10", "2-1-15"), ("1:10", "1:20", "1:50")],
)
def test_labels_that_are_no_dates(labels):
    assert dated(labels * 30).schema.covariates[0].kind == "categorical"


def test_day_and_month_that_are_ambiguous_must_be_settled():
    early = DAYS - pd.to_timedelta((DAYS.dt.day - 1) // 12 * 12, unit="D")
    texts = early.dt.strftime("%d/%m/%Y")
    with pytest.raises(DataError, match=r"day and month is ambiguous.*visit=date-dmy.*visit=date-mdy"):
        dated(texts)
    assert_days(dated(texts, types={"visit": "date-dmy"}), (early - early.min()).dt.total_seconds().to_numpy())
    few = dated(["01/02/2024", "01/03/2024", "01/04/2024"] * 30)
    assert (few.schema.covariates[0].kind, "ambiguous" in few.warnings[0]) == ("categorical", True)


def test_new_rows_keep_the_order_of_the_fit():
    schema = dated(DAYS.dt.strftime("%d/%m/%Y")).schema
    new = LoggedData.from_schema(TABLE[:2].assign(visit=["01/02/2024", "2024-02-01"]), schema)
    assert new.covariates[0] == new.covariates[1]
    with pytest.raises(DataError, match=r"day, month, year, but has '02/13/2024' in row 1"):
        LoggedData.from_schema(TABLE[:2].assign(visit=["01/02/2024", "02/13/2024"]), schema)


def test_gaps_placeholders_and_stray_words():
    texts = DAYS.astype(str)
    assert dated(texts.mask(TABLE.index < 9, "0000-00-00")).describe().missing["visit"] == 9
    placeholders = DAYS.mask(TABLE.index < 9, pd.Timestamp("1900-01-01"))
    assert "far from its other dates" in dated(placeholders).warnings[0]
    assert dated(placeholders, missing={"visit": "1900-01-01"}).schema.covariates[0].missing_share == pytest.approx(0.1)
    with pytest.raises(DataError, match="should hold dates, but has 'soon' in row 4"):
        dated(texts.mask(TABLE.index == 4, "soon"))


def test_a_streamed_log_of_many_times(tmp_path):
    table = make_table(2500).assign(visit=pd.date_range("2024-01-01", periods=2500, freq="h"))
    table.to_parquet(tmp_path / "log.parquet")
    log = ShardedLog.open(tmp_path / "log.parquet", **{**ROLES, "covariates": "visit"}, sample_rows=200)
    (batch,) = log.reader(log.pieces[0])
    np.testing.assert_allclose(np.diff(batch.covariates[:, 0]) * log.schema.covariates[0].scale, 1 / 24)
