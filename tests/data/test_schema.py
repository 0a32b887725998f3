import copy

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data.tables import logged, make_table
from torchbal.data import LoggedData, Schema
from torchbal.errors import DataError

TABLE = make_table(12)
SAVED = logged(TABLE).schema.to_json()
ATOMS = st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["", "age", "ordinal", "binary"])


@pytest.mark.parametrize(
    "changes",
    [{"scale": 0}, {"center": float("nan")}, {"kind": "os.system"}, {"levels": [1, 1]}, {"name": "arm"}, {"new": 1}],
)
def test_an_impossible_column_is_refused(changes):
    content = copy.deepcopy(SAVED)
    content["proxies"][1].update(changes)
    with pytest.raises(DataError, match="damaged"):
        Schema.from_json(content)


@settings(max_examples=200)
@given(st.data(), ATOMS | st.lists(ATOMS | st.lists(ATOMS), max_size=3) | st.just({}))
def test_a_damaged_schema_works_or_raises_a_data_error(choices, value):
    content = copy.deepcopy(SAVED)
    part = choices.draw(st.sampled_from([content, *content["proxies"], *content["covariates"]]))
    part[choices.draw(st.sampled_from(list(part)))] = value
    try:
        data = LoggedData.from_schema(TABLE, Schema.from_json(content))
    except DataError:
        return
    assert data.covariates.shape == (12, len(data.schema.covariate_names))
    assert data.covariates.isfinite().all()


def test_a_field_with_a_default_may_be_absent():
    content = copy.deepcopy(SAVED)
    del content["proxies"][0]["seen"]
    assert Schema.from_json(content) == Schema.from_json(SAVED)
    del content["proxies"][0]["kind"]
    with pytest.raises(DataError, match="damaged"):
        Schema.from_json(content)
