"""Tables of follow-up as studies write them: the labels of events, blank times, and several rows for a unit."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchbal as tb
from tests.logs import TIMES, cohort
from torchbal.data import Schema, ShardedLog, read_table

FRAME, COMPETING, LATE = cohort(300), cohort(300, competing=True), cohort(300, late=True)


def logged(frame, **roles):
    return tb.LoggedData.from_frame(frame, **TIMES | {"proxies": "x*"} | roles)


def codes(data):
    return [each.code for each in data.findings]


def recoded(frame, *labels):
    return frame.assign(status=frame["status"].map(dict(enumerate(labels))))


@pytest.mark.parametrize(
    ("labels", "roles", "warnings"),
    [
        (("Alive", "Dead"), {"cause": "dead"}, []),
        (("Alive", "Dead"), {"censored": "Alive"}, []),
        (("N", "Y"), {}, []),
        (("N", "Y"), {"cause": "Y"}, []),
        ((False, True), {"cause": True}, []),
        (("vivant", "mort"), {"cause": "mort"}, ["event_labels"]),
        ((1, 2), {"cause": 2}, ["event_labels"]),
        ((1, 2), {"cause": "2", "censored": "1"}, []),
        ((1, 0), {"cause": 0}, []),
        ((1, 0), {"censored": 1}, []),
    ],
)
def test_any_coding_gives_the_same_events(labels, roles, warnings):
    data = logged(frame := recoded(FRAME, *labels), **roles)
    assert data.further["event"].tolist() == FRAME["status"].tolist()
    assert (codes(data), data.schema.competing) == (warnings, ())
    schema = Schema.from_json(data.schema.to_json())
    assert schema == data.schema
    assert torch.equal(tb.LoggedData.from_schema(frame, schema).further["event"], data.further["event"])


@pytest.mark.parametrize(
    ("labels", "roles", "expected"),
    [
        ((0, 2, 1), {"cause": 2}, [0, 1, 2]),
        (("Lost to follow-up", "Death", "Transplant"), {"cause": "Death"}, [0, 1, 2]),
        (("C", "D", "T"), {"cause": "T", "censored": "C"}, [0, 2, 1]),
        (("C", "D", "T"), {"cause": "D", "censored": ["C", "T"]}, [0, 1, 0]),
        ((0, 1, 2), {"censored": 0}, [0, 1, 1]),
        ((1, 0, 2), {"cause": 0}, [0, 1, 0]),
        ((1, 2, 1), {"cause": 2, "censored": 0}, [2, 1, 2]),
    ],
)
def test_competing_labels(labels, roles, expected):
    found = logged(recoded(COMPETING, *labels), **roles).further["event"]
    assert found.tolist() == np.array(expected)[COMPETING["status"]].tolist()


def test_a_statistics_packages_labels_may_be_named_by_their_codes(tmp_path):
    labels = {"status": {0: "followed", 1: "death", 2: "transplant"}}
    COMPETING.to_stata(tmp_path / "log.dta", value_labels=labels, write_index=False)
    for cause in (1, "death"):
        assert logged(read_table(tmp_path / "log.dta"), cause=cause).further["event"].tolist() == [*COMPETING["status"]]


@pytest.mark.parametrize(
    ("frame", "roles", "message"),
    [
        (recoded(FRAME, "Alive", "Dead"), {}, "Which label is the event"),
        (recoded(FRAME, 1, 2), {}, "In R's coding 2 is the event.*competing events"),
        (recoded(COMPETING, "C", "D", "T"), {"cause": "D"}, "Which of 'C', 'T' .* mean censoring"),
        (COMPETING, {"cause": 3}, "The cause is 3, and .* holds 0, 1, 2"),
        (COMPETING, {"cause": 1, "censored": 1}, "both as the cause and as censored"),
        (COMPETING, {"cause": [1, 2]}, "one label"),
        (COMPETING, {"cause": 1, "censored": "gone"}, "censored is 'gone'"),
        (FRAME, {"event": "age"}, "must say how each time ended"),
        (FRAME, {"event": None, "horizon": None, "entry": "entry"}, "entry describes a censored time"),
        (LATE.assign(entry=LATE["entry"] * 365), {"entry": "entry"}, "no later than its time"),
        (LATE.replace({"entry": {0: np.nan}}), {"entry": "entry"}, "0 if it was observed from the start"),
        (FRAME.assign(days=pd.date_range("2020", periods=300)), {}, "holds dates.*subtract each row's start"),
        (FRAME.assign(days="2020-02-18"), {}, "holds dates.*subtract each row's start"),
        (FRAME.assign(days=FRAME["days"].map("{:.0f} weeks".format)), {}, "numbers with a unit"),
        (FRAME.assign(days=FRAME["status"].map({0: "short", 1: "long"})), {}, "holds labels: .* Recode"),
    ],
)
def test_refusals_name_the_cause(frame, roles, message):
    with pytest.raises(tb.DataError, match=message) as error:
        logged(frame, **roles)
    assert "--missing" not in str(error.value)


@pytest.mark.parametrize("blank", [0, 1, "both"])
@pytest.mark.parametrize("remedy", [{}, {"missing_outcomes": "balance"}, {"drop_incomplete": True}])
def test_times_that_are_blank_because_of_their_event_are_refused(blank, remedy, tmp_path):
    frame = FRAME.assign(days=FRAME["days"].mask(FRAME["status"] == (blank == 1)))
    frame = frame.assign(status=frame["status"].mask(frame["days"].isna())) if blank == "both" else frame
    with pytest.raises(tb.DataError, match="time of its last follow-up"):
        logged(frame, **remedy)
    frame.to_parquet(tmp_path / "log.parquet")
    with pytest.raises(tb.DataError, match="time of its last follow-up"):
        ShardedLog.open(tmp_path / "log.parquet", **TIMES, **remedy)


def test_times_that_are_blank_at_random_may_be_dropped():
    frame = FRAME.copy()
    frame.loc[::5, ["days", "status"]] = np.nan
    frame.loc[1, ["t", "status"]] = np.nan
    assert logged(frame, drop_incomplete=True).dropped == 61


def test_durations_are_days(tmp_path):
    days = FRAME["days"].round()
    FRAME.assign(days=pd.to_timedelta(days, "D")).to_parquet(tmp_path / "log.parquet")
    spelt = FRAME.assign(days=days.map("{:.0f} days".format))
    for frame in (spelt, read_table(tmp_path / "log.parquet"), pd.read_parquet(tmp_path / "log.parquet")):
        assert logged(frame).outcome.tolist() == days.tolist()
    assert ShardedLog.open(tmp_path / "log.parquet", **TIMES).sample.outcome.tolist() == days.tolist()
    assert logged(FRAME.assign(days="1 days 06:00:00")).outcome[0] == 1.25


def test_a_reversed_flag_is_noticed_by_its_name_or_by_the_end_of_the_study():
    reversed_ = FRAME.assign(status=1 - FRAME["status"])
    assert codes(logged(reversed_)) == ["reversed_event"]
    named = reversed_[reversed_["days"] < 900].rename(columns={"status": "CNSR"})
    assert codes(logged(named, event="CNSR")) == ["reversed_event"]
    assert not codes(logged(named, event="CNSR", censored=1))
    assert "--cause" in logged(named, event=None, horizon=None).warnings[0]


def test_an_entry_without_its_role_is_noticed_whatever_its_name():
    assert "--entry q7" in logged(LATE.rename(columns={"entry": "q7"})).warnings[0]
    assert not codes(logged(LATE, entry="entry"))
    relapse = np.minimum(FRAME["days"], np.random.default_rng(0).exponential(500, 300))
    assert not codes(logged(FRAME.assign(relapse=relapse)))


def periods(frame, length=200):
    """A row for each period in which a unit was observed."""
    rows = frame.assign(id=frame.index).merge(pd.DataFrame({"period": range(5)}), how="cross")
    start, stop = np.maximum(rows["period"] * length, rows["entry"]), (rows["period"] + 1) * length
    rows = rows.assign(entry=start, status=rows["status"] * (rows["days"] <= stop), days=np.minimum(rows["days"], stop))
    return rows[rows["days"] > rows["entry"]].reset_index(drop=True)


@pytest.mark.parametrize("roles", [{"cluster": "id"}, {"cluster": "site"}, {}])
@pytest.mark.parametrize("entry", [None, "entry"])
@pytest.mark.parametrize("name", ["id", "q1"])
def test_periods_are_joined_into_units(roles, entry, name):
    frame = (LATE if entry else FRAME).assign(site=lambda rows: rows.index % 30)
    rows = periods(frame).sample(frac=1, random_state=0).rename(columns={"id": name})
    data = logged(rows, entry=entry, **{role: name if own == "id" else own for role, own in roles.items()})
    assert codes(data) == ["joined_periods"]
    assert "period" not in data.frame
    expected, order = logged(frame, entry=entry), data.frame[name].argsort().to_numpy()
    for found, wanted in ((data.outcome, expected.outcome), (data.proxies, expected.proxies)):
        torch.testing.assert_close(found[order], wanted)
    for role, values in expected.further.items():
        torch.testing.assert_close(data.further[role][order], values)
    assert len(tb.LoggedData.from_schema(rows, data.schema)) == len(frame)


def test_joined_periods_still_show_a_late_entry():
    assert codes(logged(periods(LATE), cluster="id")) == ["joined_periods", "late_entry"]


def test_periods_that_cannot_be_joined_are_refused(tmp_path):
    rows = periods(FRAME)
    later, middle = rows["period"] > 1, (rows["period"] == 1) & (rows["days"] == 400)
    faults = {
        "'t' changes between them": rows.assign(t=rows["t"].mask(later, 1)),
        "'x0' changes between them": rows.assign(x0=rows["x0"] + later),
        "comes after that unit's event": rows.assign(status=rows["status"].mask(middle, 1)),
        "after a gap": rows[~middle],
        "subtract 1 from every entry": rows.assign(entry=rows["entry"] + 1, days=np.ceil(rows["days"])),
        "overlaps the one before": rows.assign(entry=rows["entry"].mask(rows.index == middle.idxmax(), 150)),
    }
    for message, frame in faults.items():
        with pytest.raises(tb.DataError, match=message):
            logged(frame, cluster="id", entry="entry")
    with pytest.raises(tb.DataError, match="running total"):
        logged(rows.assign(days=rows["days"] - rows["entry"]), cluster="id")
    rows.to_parquet(tmp_path / "log.parquet")
    with pytest.raises(tb.DataError, match="--engine memory"):
        ShardedLog.open(tmp_path / "log.parquet", **TIMES, cluster="id")


@pytest.mark.parametrize("size", [2, 3, 30])
@pytest.mark.parametrize("entry", [None, "entry"])
def test_the_members_of_a_cluster_stay_apart(size, entry):
    """Even if they share their treatment and all that is recorded, as a patient's two eyes do."""
    frame = (LATE if entry else FRAME).assign(id=lambda rows: rows.index // size)
    shared = frame.assign(**frame.groupby("id")[["t", "x0", "x1", "x2", "x3"]].transform("first"))
    for each in (frame, shared):
        assert len(logged(each, cluster="id", entry=entry)) == len(frame)
