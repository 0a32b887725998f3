"""Every role's values get the screen, and sound ones pass it."""

import numpy as np
import pandas as pd
import pytest

import torchbal as tb
from tests.logs import TIMES, cohort
from torchbal.data import ShardedLog
from torchbal.data.measures.doses import Doses
from torchbal.data.screening.screen import columns_in_use
from torchbal.roles import ROLES, SCREENS, Role
from torchbal.testing.logs import LOGS, World


def table(n=500):
    rng = np.random.default_rng(0)
    z, some = rng.normal(size=n), rng.random(n) < 0.2
    frame = pd.DataFrame(
        {name: 50 + 5 * (z + rng.normal(size=n)) for name in ["score", "first", "second", "mg", "a0", "a1", "b0", "b1"]}
    )
    frame = frame.assign(t=(rng.random(n) < 0.5).astype(int), y=50 + 5 * z + rng.normal(size=n), w=rng.uniform(1, 3, n))
    frame = frame.assign(error=rng.uniform(4, 6, n), amount=np.where(some, 50 + 5 * z, np.nan))
    return frame.assign(kind=np.where(some, z > 0, np.nan))


FRAME, VIEWS = table(), {"views": {"a": "a?", "b": "b?"}}
COLUMNS = {
    "y": {},
    "w": {"weights": "w"},
    "mg": {"treatment": "mg", "dose": True},
    "score": {"proxies": "score", "reliability": {"score": 0.5}},
    "first": {"proxies": ["first", "second", "score"]},
    "error": {"proxies": "score", "error_sd": {"score": "error"}},
    "second": {"replicates": {"trait": ["first", "second"]}},
    "a1": VIEWS,
    "amount": {"proxies": "score", "verified": "amount"},
}


def findings(frame, **roles):
    data = tb.LoggedData.from_frame(frame, **{"treatment": "t", "outcome": "y"} | roles)
    return {each.code: each.message for each in data.findings}


def with_values(name, value, count):
    frame = FRAME.copy()
    rows = frame[name].dropna().index[:count]
    frame.loc[rows, name] = value(frame.loc[rows]) if callable(value) else value
    return frame


@pytest.mark.parametrize("name", [name for name in COLUMNS if name != "error"])
def test_codes_and_wild_values_are_named_in_every_role(name):
    assert not findings(FRAME, **COLUMNS[name])
    assert f"{name!r} holds 999" in findings(with_values(name, 999, 15), **COLUMNS[name])["missing_code"]
    frame = with_values(name, lambda rows: rows[name] * 1000, 2)
    assert f"row {FRAME[name].first_valid_index()} and 1 more" in findings(frame, **COLUMNS[name])["wild_value"]


@pytest.mark.parametrize("name", ["score", "first", "second", "amount"])
def test_a_filler_is_named_in_every_measure(name):
    assert f"--missing {name}=50 " in findings(with_values(name, 50, 30), **COLUMNS[name])["filled_values"]
    # Plain proxies may pile up at zero, for which the model has a repair.
    assert ("filled_values" in findings(with_values(name, 0, 30), **COLUMNS[name])) == (name != "first")


@pytest.mark.parametrize("name", ["mg", "score", "first", "error", "second", "a1", "amount"])
def test_a_leak_of_the_outcome_is_named_in_every_role(name):
    frame = with_values(name, lambda rows: rows["y"] / (10 if name == "error" else 1), len(FRAME))
    assert f"Column {name!r} is a transform of the outcome" in findings(frame, **COLUMNS[name])["outcome_copy"]


def test_a_later_table_and_a_sharded_one_are_screened_too(tmp_path):
    schema = tb.LoggedData.from_frame(FRAME, outcome="y", **COLUMNS["mg"]).schema
    frame = with_values("mg", -9, 15)
    frame.to_parquet(tmp_path / "log.parquet")
    sample = ShardedLog.open(tmp_path / "log.parquet", outcome="y", **COLUMNS["mg"]).sample
    for data in (tb.LoggedData.from_schema(frame, schema), sample):
        assert (
            [each for each in data.warnings if "--missing mg=-9 --drop-incomplete" in each] == list(data.warnings) != []
        )


@pytest.mark.parametrize(
    ("column", "code"),
    [
        (FRAME["kind"].fillna(-1), "missing_code"),
        (FRAME["kind"].map({0: "routine", 1: "urgent"}).fillna("not reviewed"), "missing_code"),
        (FRAME["kind"].map({0: "routine", 1: "urgent"}).fillna("xx"), "all_verified"),
        (FRAME["kind"].fillna(0), "all_verified"),
        (FRAME["kind"].notna(), "all_verified"),
    ],
)
def test_unchecked_rows_that_are_not_blank_are_named(column, code):
    assert "'kind'" in findings(FRAME.assign(kind=column), proxies="score", verified="kind")[code]


def test_copies_between_measures_are_named():
    half = FRAME.index < 250
    assert (
        "50%" in findings(with_values("second", lambda rows: rows["first"], 250), **COLUMNS["second"])["copied_values"]
    )
    assert "copied_values" in findings(with_values("amount", lambda rows: rows["score"], 50), **COLUMNS["amount"])
    assert not findings(FRAME.assign(first=FRAME["first"] // 5, second=FRAME["second"] // 5), **COLUMNS["second"])
    copied = FRAME.assign(b0=FRAME["b0"].mask(half, FRAME["a0"]), b1=FRAME["b1"].mask(half, FRAME["a1"]))
    assert "are copies in row 0 and 249 more" in findings(copied, **VIEWS)["copied_values"]
    assert "copied_values" in findings(FRAME.assign(b0=FRAME["a1"]), **VIEWS)
    with pytest.raises(tb.DataError, match="copies of each other"):
        findings(FRAME.assign(b0=FRAME["a1"], b1=FRAME["a0"]), **VIEWS)
    assert (
        "only zeros" in findings(FRAME.assign(a0=FRAME["a0"] * half, a1=FRAME["a1"] * half), **VIEWS)["filled_values"]
    )


@pytest.mark.parametrize("copy", [{0: "alive", 1: "dead"}, {0: 5, 1: 3}, {0: None, 1: "yes"}])
def test_a_copy_of_the_event_or_of_a_yes_no_outcome_is_left_out(copy):
    frame = cohort(300).assign(pt_age=lambda rows: rows["age"], pt_state=lambda rows: rows["status"].map(copy))
    for roles in (TIMES, {"treatment": "t", "outcome": "status"}):
        data = tb.LoggedData.from_frame(frame, **roles, covariates="pt_*")
        assert [column.name for column in data.schema.covariates] == ["pt_age"]
        assert [(each.code, each.subject) for each in data.findings] == [("outcome_copy", "pt_state")]


@pytest.mark.parametrize("code", [9, -1, 99])
def test_a_missing_code_is_no_competing_event(code):
    frame = cohort(300, competing=True)
    frame.loc[:11, "status"] = code
    assert f"'status' holds {code}" in findings(frame, **TIMES, cause=1)["missing_code"]


def test_an_error_that_does_not_fit_its_score_is_named():
    with pytest.raises(tb.DataError, match="'error' is 999 in row 0 and 14 more"):
        findings(with_values("error", 999, 15), **COLUMNS["error"])
    assert "reliability of 0.99" in findings(FRAME, proxies="score", error_sd={"score": 0.6})["implied_reliability"]
    for mean, deviation in ((0, 1), (50, 10)):
        frame = FRAME.assign(score=mean + deviation * (FRAME["score"] - 50) / 10)
        assert list(findings(frame, proxies="score", error_sd={"score": deviation * 0.5**0.5 * 0.97})) == [
            "shrunken_score"
        ]


def test_vectors_in_text_are_read():
    spelt = FRAME.assign(a=FRAME[["a0", "a1"]].to_numpy().tolist(), b=list(FRAME[["b0", "b1"]].round(3).to_numpy()))
    spelt = spelt.assign(a=spelt["a"].map(str), b=spelt["b"].map(str).mask(spelt.index == 0, "NA"))
    expected = FRAME.assign(**FRAME[["b0", "b1"]].round(3)[1:].reindex(FRAME.index))
    found, wanted = (
        tb.LoggedData.from_frame(frame, treatment="t", outcome="y", views=views).proxies
        for frame, views in ((spelt, {"a": "a", "b": "b"}), (expected, VIEWS["views"]))
    )
    np.testing.assert_allclose(found, wanted)
    with pytest.raises(tb.DataError, match=r"holds vectors.*--view"):
        findings(spelt, outcome="a")


def test_whole_doses_are_shown_whole():
    doses = np.random.default_rng(0).poisson(3, 500).astype(float)
    shown = Doses.fit("visits", doses).quantiles(np.arange(1, 10) / 10)
    assert {type(each) for each in shown} == {int}
    assert len(shown) > 3


def test_a_new_role_gets_every_test_and_no_column_is_passed_over():
    assert Role("column", "A new one.").waives == ()
    assert all(set(role.waives) <= set(SCREENS) for role in ROLES.values())
    for role, make in LOGS.items():
        frame, roles = make(World("trait", 400, np.random.default_rng(0)))
        data = tb.LoggedData.from_frame(frame, treatment="t", outcome="y", **roles)
        axes = {name for view in data.schema.views for name in view.axis_names}
        assert {each.name for each in columns_in_use(data.schema)} == set(data.describe().index) - axes, role
        assert not data.warnings, role
