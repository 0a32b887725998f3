import numpy as np
import pandas as pd
import pytest

from tests.data.tables import logged, make_table

RNG = np.random.default_rng(0)
AGREEMENT = ("Strongly disagree", "Disagree", "Neither agree nor disagree", "Agree", "Strongly agree")


def infer(values, rows=300, name="item_9", **changes):
    values = values if len(values) == rows else np.resize(np.array(values, dtype=object), rows)
    return logged(make_table(rows).assign(**{name: values}).infer_objects(), **changes)


@pytest.mark.parametrize(
    ("values", "kind", "levels"),
    [
        ([2, 1], "binary", (1, 2)),
        (["m", "f", "n/a"], "binary", ("f", "m")),
        (["TRUE", "false", "None"], "binary", (0, 1)),
        ([5, 1, 2, 4, np.nan], "ordinal", (1, 2, 4, 5)),
        ([1, 1.5, 2, 2.5], "ordinal", (1, 1.5, 2, 2.5)),
        ([100, 200, 400], "ordinal", (100, 200, 400)),
        (AGREEMENT[::-1], "ordinal", AGREEMENT),
        (["often", "Never", "ALWAYS"], "ordinal", ("Never", "often", "ALWAYS")),
        (["Severe", "None", "Mild"], "ordinal", ("None", "Mild", "Severe")),
        (["yes", "no", "maybe"], "categorical", ("maybe", "no", "yes")),
        (["AA", "Aa", "aa"], "categorical", ("AA", "Aa", "aa")),
        (["18-24", "25-34", "35+"], "categorical", ("18-24", "25-34", "35+")),
        ([10115, 80331, 20095], "categorical", (10115, 20095, 80331)),
        (pd.Categorical(["S", "L", "M"] * 100, ["S", "M", "L", "XL"], ordered=True), "ordinal", ("S", "M", "L")),
        (pd.Categorical([3, 1, 2] * 100), "categorical", (1, 2, 3)),
        (RNG.poisson(1, 300).clip(max=3), "ordinal", (0, 1, 2, 3)),
        (RNG.poisson(60, 300), "continuous", ()),
        (RNG.integers(10**4, 10**7, 300), "continuous", ()),
    ],
)
def test_types_of_proxies(values, kind, levels):
    data = infer(values)
    column = data.schema.proxies[-1]
    assert (column.name, column.kind, column.levels, data.warnings) == ("item_9", kind, levels, ())


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        ([1, 2, 2, 3, 5, 4, 4, 1], "ordinal"),
        ([0.3, 1.2, 0.3, 2.5, 1.9, 0.8], "continuous"),
        ([23, 41, 35, 23], "continuous"),
    ],
)
def test_small_samples(values, kind):
    assert infer(values, rows=len(values)).schema.proxies[-1].kind == kind


def test_types_can_be_overridden():
    data = infer(["b", "c", "a"], types={"item_*": "continuous", "item_3": "categorical", "item_9": ["c", "a", "b"]})
    assert [column.kind for column in data.schema.proxies] == ["continuous", "continuous", "categorical", "ordinal"]
    assert data.proxies[:3, -1].tolist() == [2, 0, 1]


def test_a_worded_covariate_is_one_number():
    data = infer(["low", "high", "medium"], name="risk", covariates="risk")
    np.testing.assert_allclose(data.covariates[:3], np.array([[-1], [1], [0]]) * 1.5**0.5, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("item_no", RNG.permutation(300) + 1000, "identifier"),
        ("item_key", [f"P{row}" for row in range(300)], "identifier"),
        ("item_id", RNG.integers(0, 10**9, 50), "identifier"),
        ("item_9", [3, np.nan], "same value"),
        ("item_9", [np.nan], "no values"),
    ],
)
def test_useless_columns_are_left_out_with_a_warning(name, values, reason):
    data = infer(values, name=name)
    assert [column.name for column in data.schema.proxies] == ["item_1", "item_2", "item_3"]
    assert len(data.warnings) == 1
    assert f"{name!r} is left out" in data.warnings[0]
    assert reason in data.warnings[0]


def test_an_identifier_that_is_named_in_full_is_kept():
    data = infer(np.arange(300), proxies=["item_*", "item_9"])
    assert data.schema.proxies[-1].name == "item_9"
    assert "looks like an identifier" in data.warnings[0]


def test_a_likely_code_for_missing_is_pointed_out():
    assert "'item_9' holds -99" in infer([1, 2, 3, 4, -99]).warnings[0]
