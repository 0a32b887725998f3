"""Tables as survey tools export them."""

import csv
import json
from contextlib import nullcontext

import numpy as np
import pytest

from tests.data.tables import assert_same_tensors, logged, make_table
from torchbal.data import LoggedData, Schema, read_table
from torchbal.errors import DataError, TorchbalWarning

pytestmark = pytest.mark.filterwarnings("error::torchbal.errors.TorchbalWarning")

TABLE = make_table(60)
NAMES = TABLE.columns.tolist()
TEXTS = ["Group", "Your score", "How sure? - A", "How sure? - B", "How sure? - C", "How old are you?", "Where?"]
IDS = [json.dumps({"ImportId": f"QID{number}"}) for number in range(7)]
ITEMS = ["Response", "Open-Ended Response", "item_1", "item_2", "item_3", "", "Response"]
QUESTIONS = ["arm", "score", "How sure are you?", "", "", "age", "city"]


@pytest.fixture
def read(tmp_path):
    def write_and_read(header, table=TABLE, **options):
        with (tmp_path / "log.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([*header, *table.to_numpy()])
        return read_table(tmp_path / "log.csv", **options)

    return write_and_read


@pytest.mark.parametrize("title", [[], [["Spring study"], []]])
@pytest.mark.parametrize("header", [[NAMES, TEXTS, IDS], [NAMES, IDS], [QUESTIONS, ITEMS]])
def test_headers_of_several_rows(read, title, header):
    frame = read(title + header)
    assert frame.columns.tolist() == NAMES
    assert_same_tensors(logged(frame), logged(TABLE))


@pytest.mark.parametrize(
    "extra",
    [
        [TEXTS],
        [["", "-", "-", "-", "-", "-", ""]],
        [["", "points", "cm", "0/1", "1-5", "(years)", ""]],
        [["", "", "", "", "", "years", ""]],
        [TEXTS, ["-", "%", "m", "", "", "y", ""]],
    ],
)
def test_texts_and_units_under_the_names(read, extra):
    with pytest.warns(TorchbalWarning, match=f"Line {len(extra) + 1} .* part of the header"):
        assert_same_tensors(logged(read([NAMES, *extra])), logged(TABLE))


def test_a_long_question_over_its_items(read):
    table = TABLE[["item_1", "item_2", "item_3", "item_1", "item_2", "item_3", "score"]]
    frame = read([["Now", "", "", "Then", "", "", "score"], ["a", "b", "c", "a", "b", "c", "Response"]], table)
    assert frame.columns.tolist() == [f"{time} - {item}" for time in ("Now", "Then") for item in "abc"] + ["score"]
    assert len(frame) == 60


@pytest.mark.parametrize(
    "row", [["math", "n/a", "refused", "refused", "refused", "", "Köln"], ["art", "high", 1, 0, 2, 30, "Oslo"]]
)
def test_a_first_row_with_words_is_still_a_row(read, row):
    frame = read([NAMES, row])
    assert len(frame) == 61
    with pytest.raises(DataError, match="row 0"):
        logged(frame)


@pytest.mark.parametrize("ticks", [("Cough", "Fever"), (1, 1), (1, 2), ("x", "x"), ("Yes", "Yes"), (True, True)])
def test_checkboxes(read, ticks):
    ticked = np.column_stack([TABLE.item_2 == 1, TABLE.item_3 > 3])
    boxes = {f"box_{at}": np.where(ticked[:, at], str(tick), "") for at, tick in enumerate(ticks)}
    frame = read([[*NAMES, *boxes]], TABLE.assign(**boxes))
    data = logged(frame, proxies="box_*")
    np.testing.assert_array_equal(data.proxies, ticked)
    assert (data.warnings, data.describe().missing.sum()) == ((), 0)
    blank = LoggedData.from_schema(frame[~ticked.any(axis=1)], Schema.from_json(data.schema.to_json()))
    assert not blank.proxies.any()


@pytest.mark.parametrize("slip", ["Cough.", "COUGH", "**Cough**"])
def test_a_mistyped_tick_is_a_tick(read, slip):
    with pytest.warns(TorchbalWarning, match="one label") if slip.isupper() else nullcontext():
        frame = read([[*NAMES, "box"]], TABLE.assign(box=[slip, ""] + ["Cough", ""] * 29))
    assert logged(frame, proxies="box").proxies[:, 0].tolist() == [1, 0] * 30


def test_checkboxes_under_their_question(read):
    table = TABLE[["arm", "score"]].assign(
        a=np.where(TABLE.item_2, "Cough", ""), b=np.where(TABLE.item_3 > 2, "Fever", "")
    )
    frame = read([["arm", "score", "Symptoms?", ""], ["Response", "Response", "Cough", "Fever"]], table)
    data = logged(frame, proxies=["Cough", "Fever"], covariates=())
    np.testing.assert_array_equal(data.proxies, table[["a", "b"]] != "")


@pytest.mark.parametrize("name", ["arm", "city"])
@pytest.mark.parametrize(
    ("usual", "rare", "is_slip"),
    [
        ("Agree", "Agree.", True),
        ("Don't know", "Don’t know", True),
        ("full time", "full-time", True),
        ("U.S.", "US", True),
        ("A+", "A-", False),
        ("1.5 mg", "15 mg", False),
        ("C", "C#", False),
        ("Bonn", "<b>Bonn</b>&nbsp;", True),
        ("Bonn", "\x1b[32mBonn\x1b[0m", True),
    ],
)
def test_a_rare_label_that_differs_by_punctuation(name, usual, rare, is_slip):
    warnings = logged(TABLE.assign(**{name: [rare] * 2 + [usual, "other"] * 29})).warnings
    assert [repr(rare) in text and "punctuation" in text for text in warnings] == [True] * is_slip


def with_places(levels, name="area", effect=0.0, **changes):
    rng = np.random.default_rng(2)
    table, at = make_table(600), rng.integers(len(levels), size=600)
    table["score"] += 900 * np.broadcast_to(effect, len(levels))[at]
    return logged(table.assign(**{name: np.asarray(levels)[at]}), covariates=name, **changes)


@pytest.mark.parametrize(("low", "count"), [(10_000, 25), (1000, 100), (10**8, 40)])
def test_large_codes_are_categories(low, count):
    levels = np.random.default_rng(0).choice(90_000, count, replace=False) + low
    data = with_places(levels)
    assert (data.schema.covariates[0].kind, data.warnings) == ("categorical", ())


@pytest.mark.parametrize(
    ("name", "effect"), [("site", 0), ("clinicNo", 0), ("Zip code", 0), ("x", np.random.default_rng(0).normal(size=40))]
)
def test_small_codes_get_a_warning(name, effect):
    (warning,) = with_places(range(1, 41), name, effect).warnings
    assert f"{name}=categorical" in warning
    assert with_places(range(1, 41), name, effect, types={name: "continuous"}).warnings == ()


@pytest.mark.parametrize(
    ("name", "levels", "effect"),
    [
        ("age", range(18, 58), np.sin(np.arange(40) / 4)),
        ("age", range(18, 58), 3.0 * (np.arange(40) > 25)),
        ("year", range(1980, 2020), 0),
        ("income", range(20_000, 80_000, 1500), 0),
        ("price", 99 + 100 * np.arange(10, 50) ** 2, 0),
        ("school_size", range(100, 140), 0),
    ],
)
def test_quantities_stay_quantities(name, levels, effect):
    data = with_places(levels, name, effect)
    assert (data.schema.covariates[0].kind, data.warnings) == ("continuous", ())
