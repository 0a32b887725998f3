import json
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

from tests.data.tables import assert_same_tensors, logged, make_table
from torchbal._internal import memory
from torchbal.data import LoggedData, Schema, encode_features
from torchbal.errors import DataError, TorchbalWarning


@pytest.fixture
def table():
    return make_table()


def standardized(column):
    return ((column - column.mean()) / column.std(ddof=0)).to_numpy(dtype=float)


def with_cell(table, column, value, row=7):
    changed = table.astype({column: object})
    changed.loc[row, column] = value
    return changed.infer_objects()


def test_tensors_match_a_plain_encoding(table):
    data = logged(table)
    cities = pd.get_dummies(table.city).to_numpy(dtype=float)
    np.testing.assert_allclose(data.proxies, np.c_[standardized(table.item_1), table.item_2, table.item_3 - 1])
    np.testing.assert_allclose(data.covariates, np.c_[standardized(table.age), cities - 1 / 3], atol=1e-12)
    assert data.treatment.tolist() == (table.arm == "vocab").tolist()
    assert data.outcome.tolist() == table.score.tolist()
    assert data.schema.covariate_names == ("age", "city=Genève", "city=Köln", "city=São Paulo")
    assert (data.treatments, data.schema.traits, data.warnings, len(data)) == (("math", "vocab"), (), (), 60)


def test_traits_and_seen_proxies(table):
    schema = logged(table, proxies={"b": "item_[23]", "a": ["item_1"]}, seen_by_logger="item_3").schema
    assert schema.traits == ("b", "a")
    assert [(c.name, c.trait, c.seen) for c in schema.proxies] == [
        ("item_2", "b", False),
        ("item_3", "b", True),
        ("item_1", "a", False),
    ]


def test_later_changes_to_the_table_do_not_reach_the_log(table):
    data = logged(table)
    table.loc[0, "score"] = -1.0
    assert_same_tensors(data, logged(make_table()))
    assert data.frame.equals(make_table())


CONVERSIONS = {
    "decimal": lambda t: t.assign(score=[Decimal(str(v)) for v in t.score], item_3=[Decimal(v) for v in t.item_3]),
    "boolean": lambda t: t.astype({"item_2": bool}),
    "yes and no": lambda t: t.assign(item_2=t.item_2.map({0: "No", 1: "yes"})),
    "nullable": lambda t: t.convert_dtypes(),
    "arrow dtypes": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda t: t.astype(object),
    "text": lambda t: t.astype(str),
    "unused categories": lambda t: t.astype(
        {
            "arm": pd.CategoricalDtype(["vocab", "art", "math"]),
            "city": pd.CategoricalDtype(["Oslo", "São Paulo", "Köln", "Genève"]),
            "item_3": pd.CategoricalDtype(range(9), ordered=True),
        }
    ),
    "reordered columns": lambda t: t.iloc[:, ::-1],
    "untidy headers": lambda t: t.rename(columns=lambda name: f" {name.upper().replace('_', ' ')}"),
    "duplicated index": lambda t: t.set_axis([1, 2, 3] * 20),
    "scales 1e6 apart": lambda t: t.assign(item_1=t.item_1 * 1e6, item_3=t.item_3 * 1e-6, age=t.age * 1e200),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "mapping": lambda t: t.to_dict("list"),
}


@pytest.mark.parametrize("convert", CONVERSIONS.values(), ids=CONVERSIONS)
def test_every_form_of_a_table_is_encoded_and_stored_alike(table, convert):
    data, expected = logged(convert(table)), logged(table)
    assert_same_tensors(data, expected)
    assert data.treatments == ("math", "vocab")
    assert data.describe().type.tolist() == expected.describe().type.tolist()
    restored = LoggedData.from_bytes(data.to_bytes(), Schema.from_json(json.loads(json.dumps(data.schema.to_json()))))
    assert restored.schema == data.schema
    assert restored.frame.index.equals(data.frame.index)
    assert_same_tensors(restored, expected)


def test_integer_column_names(table):
    numbered = table.set_axis(range(7), axis=1)
    data = LoggedData.from_frame(numbered, treatment=0, outcome=1, proxies=range(2, 5), covariates=[5, 6])
    assert_same_tensors(data, logged(table))
    assert_same_tensors(LoggedData.from_bytes(data.to_bytes(), Schema.from_json(data.schema.to_json())), data)


@pytest.mark.parametrize("wrap", [np.asarray, torch.tensor, np.ndarray.tolist])
def test_arrays(table, wrap):
    data = LoggedData.from_arrays(
        proxies=wrap(table.filter(like="item").to_numpy()),
        treatment=table.arm.tolist(),
        outcome=wrap(table.score.to_numpy()),
        covariates=table[["age", "city"]],
    )
    assert_same_tensors(data, logged(table))


def test_arrays_of_unequal_length(table):
    with pytest.raises(DataError, match="math_0 has 59 rows and the outcome has 60"):
        LoggedData.from_arrays(proxies={"math": table.item_1[1:]}, treatment=table.arm, outcome=table.score)


@pytest.mark.parametrize(
    "labels", [(1, 2), (1.0, 2.0), (9, 10), (False, True), ("NA", "None"), ("A", "a"), (0.5, "high"), ("no", "yes")]
)
def test_any_labels_give_the_same_codes(table, labels):
    data = logged(table.assign(arm=table.arm.map(dict(zip(["math", "vocab"], labels, strict=True)))))
    assert data.treatments == labels
    assert_same_tensors(data, logged(table))
    assert data.policy_matrix(labels[1]).tolist() == [[0, 1]] * 60


def test_three_numeric_treatments(table):
    data = logged(table.assign(arm=np.resize([30, 10, 20], 60)))
    assert (data.treatments, data.treatment[:3].tolist()) == ((10, 20, 30), [2, 0, 1])


def test_doubtful_treatments_are_kept_with_a_warning(table):
    data = logged(with_cell(with_cell(table, "arm", "NA"), "arm", "Math ", row=8))
    assert data.treatments == ("Math ", "NA", "math", "vocab")
    assert "'NA' in column 'arm' (1 rows)" in data.warnings[0]
    assert "different treatments" in data.warnings[1]
    assert "only one row has the treatment 'Math '. Did you mean 'math'?" in data.warnings[2]


def test_missing_covariates_get_an_indicator(table):
    table = with_cell(with_cell(table, "age", np.nan), "city", None, row=9)
    data = logged(table)
    features = pd.DataFrame(data.covariates.numpy(), columns=data.schema.covariate_names)
    np.testing.assert_allclose(features["age"], np.nan_to_num(standardized(table.age)))
    np.testing.assert_allclose(features["age missing"], table.age.isna() - 1 / 60)
    np.testing.assert_allclose(features["city missing"], table.city.isna() - 1 / 60)
    np.testing.assert_allclose(features.mean(), 0, atol=1e-12)
    assert data.describe().missing.to_dict() == dict.fromkeys(table.columns, 0) | {"age": 1, "city": 1}


def test_a_rare_category_stays_within_one_of_zero(table):
    assert logged(with_cell(table, "city", "Oslo"), covariates="city").covariates.abs().max() < 1


def test_a_ticked_box_is_a_covariate(table):
    data = logged(table.assign(box=np.resize(["x", None, None], 60)), covariates="box")
    np.testing.assert_allclose(data.covariates[:3], [[0, -2 / 3], [0, 1 / 3], [0, 1 / 3]])


def test_a_row_without_any_proxy_is_kept(table):
    table = table.convert_dtypes()
    table.loc[4, ["item_1", "item_2", "item_3"]] = pd.NA
    assert logged(table).proxies.isnan().sum(dim=1).tolist() == [3 * (row == 4) for row in range(60)]


def test_incomplete_rows_are_dropped_on_request_and_counted(table):
    holed = with_cell(with_cell(table, "score", np.nan), "arm", None, row=9)
    holed.loc[7, "arm"] = "only here"
    data = logged(holed, drop_incomplete=True)
    assert_same_tensors(data, logged(table.drop([7, 9])))
    assert (data.dropped, data.treatments) == (2, ("math", "vocab"))
    assert "Dropped 2 rows" in data.warnings[0]
    restored = LoggedData.from_bytes(data.to_bytes(), data.schema)
    assert (restored.dropped, restored.warnings) == (2, data.warnings)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("score", np.nan, "outcome column 'score' is missing in row 7.*--drop-incomplete"),
        ("score", np.inf, "'score' is infinite in row 7. Correct"),
        ("score", "absent", "'score' should hold numbers, but has 'absent' in row 7.*--missing"),
        ("arm", None, "treatment column 'arm' is missing in row 7.*--drop-incomplete"),
        ("arm", " ", "treatment column 'arm' is missing in row 7"),
        ("item_1", -np.inf, "'item_1' is infinite in row 7"),
        ("item_3", np.inf, "'item_3' is infinite in row 7"),
        ("item_2", "oops", "'item_2' should hold numbers, but has 'oops' in row 7"),
        ("item_3", "three", "'item_3' should hold numbers, but has 'three' in row 7.*--type"),
        ("age", "1,234", "'1,234' in row 7.*--decimal"),
    ],
)
def test_a_bad_cell_is_named(table, column, value, message):
    with pytest.raises(DataError, match=message):
        logged(with_cell(table, column, value))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outcome": "scroe"}, "no column 'scroe'.*Did you mean 'score'"),
        ({"proxies": "iten_*"}, "No column matches 'iten_\\*'.*Did you mean 'item_"),
        ({"covariates": "item_1"}, "'item_1' is given two roles: proxy and covariate"),
        ({"proxies": "*"}, "'arm' is given two roles: treatment and proxy"),
        ({"proxies": {"a": "item_*", "b": "item_2"}}, "'item_2' is given two roles: proxy of 'a' and proxy of 'b'"),
        ({"proxies": {"a": "item_*", "b": []}}, "'b' has no proxies"),
        ({"seen_by_logger": "age"}, "'age' is marked as seen by the logger, but is not a proxy"),
        ({"types": {"item_1": "ordnal"}}, "Did you mean 'ordinal'"),
        ({"types": {"arm": "binary"}}, "'arm' is given a type, but"),
        ({"types": {"item_3": "binary"}}, "'item_3' is declared binary"),
        ({"types": {"city": "ordinal"}}, "order of .* is unknown"),
        ({"types": {"city": ["Köln"]}}, "holds 'Genève', 'São Paulo', which its levels"),
        ({"treatment": "item_1", "proxies": "item_2"}, "'item_1' has 60 different values.*continuous"),
    ],
)
def test_bad_roles(table, changes, message):
    with pytest.raises(DataError, match=message):
        logged(table, **changes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(arm="math"), "'arm' has only one treatment, 'math'"),
        (lambda t: t.assign(arm=np.resize(["0", "1", "NA"], 60)), "'arm' is missing in row 2 and 19 more"),
        (lambda t: t.iloc[:0], "no rows"),
        (lambda t: pd.concat([t, t.item_1], axis=1), "2 columns named 'item_1'"),
        (lambda t: t.assign(age=t.age * 1j), "'age' has the dtype complex"),
        (lambda t: t.assign(item_1=[[1, 2]] * 60), "'item_1' holds lists"),
        (lambda t: t.assign(item_1=1, item_2=np.nan, item_3="a"), "No usable proxy"),
        (lambda t: t.assign(city=[f"name {row}" for row in range(60)]), "'city' has 60 different.*identifier"),
        (lambda t: "log.csv", "read_table"),
        (lambda t: pl.from_pandas(t.age), "Expected a table, and got a Series"),
    ],
)
def test_bad_tables(table, change, message):
    with pytest.raises(DataError, match=message):
        logged(change(table))


def test_limits(monkeypatch):
    table = make_table(6000)
    with pytest.raises(DataError, match="limit is 1,000 treatments"):
        logged(table.assign(arm=np.arange(6000) % 1001))
    with pytest.raises(DataError, match="limit is 1,000 categories"):
        logged(table.assign(city=[f"c{row % 1001}" for row in range(6000)]))
    wide = table.assign(**{f"code_{at}": [f"c{row % 1000}" for row in range(6000)] for at in range(10)})
    with pytest.raises(DataError, match="limit is 10,000"):
        logged(wide, covariates="code_*")
    data = logged(table.assign(arm=np.arange(6000) % 1000))
    monkeypatch.setattr(memory, "_TOO_SMALL_TO_ASK", 0)
    monkeypatch.setattr(memory, "available_bytes", lambda device: 100_000)
    with pytest.raises(DataError, match="6,000 rows of 7 encoded columns needs about"):
        logged(table)
    with pytest.raises(DataError, match="6,000 rows and 1,000 treatments needs about"):
        data.policy_matrix(0)


def test_new_rows_are_encoded_as_the_old_were(table):
    data = logged(table)
    for rows in (table.index[(table.city != "Genève") & (table.arm == "vocab") & (table.item_3 > 1)], [5]):
        new = LoggedData.from_schema(table.loc[rows].iloc[:, ::-1], data.schema)
        for name in ("proxies", "covariates", "treatment", "outcome"):
            assert torch.equal(getattr(new, name), getattr(data, name)[list(rows)])
        assert (new.treatments, new.warnings) == (data.treatments, ())


def test_unseen_values_in_new_rows(table):
    schema = logged(table).schema
    new = table.head(1).assign(city="Oslo", item_3=7, item_2=2)
    data = LoggedData.from_schema(new, schema)
    assert data.proxies[0, 1].isnan()
    assert (data.proxies[0, 2], data.covariates[0, 1:].tolist(), len(data.warnings)) == (4, [0, 0, 0], 3)
    with pytest.warns(TorchbalWarning, match="has not seen"):
        assert torch.equal(encode_features(new.drop(columns=["arm", "score"]), schema)[1], data.covariates)
    with pytest.raises(DataError, match=r"unknown treatment 'maths' in row 0\. Did you mean 'math'"):
        LoggedData.from_schema(new.assign(arm="maths"), schema)
    with pytest.raises(DataError, match="no column 'age'"):
        LoggedData.from_schema(new.drop(columns="age"), schema)


def test_bytes_keep_the_index_and_the_unused_columns(table):
    table = table.assign(when=pd.date_range("2020", periods=60, tz="UTC"), mixed=[1, "a", None] * 20)
    table = table.assign(band=pd.cut(table.age, 3)).set_index(["when", "city"], drop=False)
    data = logged(table)
    raw = data.to_bytes()
    restored = LoggedData.from_bytes(raw, data.schema).frame
    pd.testing.assert_frame_equal(restored.drop(columns="band"), table.drop(columns="band"))
    assert restored.band.map(str).tolist() == table.band.map(str).tolist()
    for damaged in (raw[: len(raw) // 2], b"", b"not a table"):
        with pytest.raises(DataError, match="damaged"):
            LoggedData.from_bytes(damaged, data.schema)
