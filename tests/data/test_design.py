import numpy as np
import pandas as pd
import pytest
import torch

from tests.data.tables import ROLES, logged, make_table
from torchbal.data import LoggedData, Schema, ShardedLog
from torchbal.errors import DataError

DESIGN = {"weights": "w", "cluster": "user", "propensity": "p"}


@pytest.fixture
def table():
    rows = np.arange(60)
    return make_table().assign(w=rows % 4 / 2, user=rows % 7, p=(rows + 1) / 60, cost=rows * 2.0)


@pytest.fixture(params=["memory", "shards"])
def open_log(request, tmp_path):
    def open_log(frame, **changes):
        if request.param == "memory":
            return logged(frame, **changes)
        for start in range(0, len(frame), 20):
            frame.iloc[start : start + 20].to_parquet(tmp_path / f"part-{start}.parquet")
        return ShardedLog.open(tmp_path, **{**ROLES, "sample_rows": 30, **changes})

    return open_log


def whole(log, field):
    batches = [log] if isinstance(log, LoggedData) else [batch for piece in log.pieces for batch in log.reader(piece)]
    return torch.cat([getattr(batch, field) for batch in batches]).numpy()


def test_proxies_and_covariates_are_optional(table, open_log):
    log = open_log(table, proxies=None, covariates=())
    assert whole(log, "proxies").shape == whole(log, "covariates").shape == (60, 0)
    assert Schema.from_json(log.schema.to_json()) == log.schema


def test_the_design_is_read_and_saved(table, open_log):
    table.loc[:19, "w"] = 0
    log = open_log(table, **DESIGN, affects_outcome="item_[12]", covariates=["user", "w"])
    np.testing.assert_array_equal(whole(log, "weights"), table.w)
    np.testing.assert_array_equal(whole(log, "propensities"), table.p)
    np.testing.assert_array_equal(pd.factorize(whole(log, "clusters"))[0], table.user)
    assert [column.affects_outcome for column in log.schema.proxies] == [True, True, False]
    assert Schema.from_json(log.schema.to_json()) == log.schema
    with pytest.raises(DataError, match="no column 'p'"):
        LoggedData.from_schema(table.drop(columns="p"), log.schema)


def test_roles_that_are_not_in_use_are_not_saved(table):
    saved = logged(table).schema.to_json()
    assert set(saved) == {"treatment", "outcome", "treatments", "proxies", "covariates"}
    assert "affects_outcome" not in saved["proxies"][0]


def test_the_design_is_described(table):
    roles = logged(table, **DESIGN, covariates="user").describe().role
    assert roles[["w", "user", "p"]].tolist() == ["weights", "covariate, cluster", "propensity"]


def test_arrays_take_the_design(table):
    data = LoggedData.from_arrays(treatment=table.arm, outcome=table.score, weights=table.w, cluster=table.user)
    expected = logged(table, **DESIGN)
    assert torch.equal(data.weights, expected.weights)
    assert torch.equal(data.clusters, expected.clusters)
    assert (data.propensities, data.proxies.shape) == (None, (60, 0))


def test_a_cluster_has_one_code_however_it_is_stored(table):
    spellings = [table.user.astype(kind) for kind in ("int8", "float32", str, "category", "Int64")]
    for user in [*spellings, table.user.astype(float).astype(str)]:
        assert torch.equal(logged(table.assign(user=user), **DESIGN).clusters, logged(table, **DESIGN).clusters)
    assert len(logged(table.assign(user=["aB", "Ab", "07", "7"] * 15), **DESIGN).clusters.unique()) == 4


@pytest.mark.parametrize(
    ("name", "value"), [("w", -1), ("w", np.nan), ("w", np.inf), ("user", np.nan), ("p", 0), ("p", 1.2), ("p", np.nan)]
)
def test_a_bad_value_is_named(table, open_log, name, value):
    table[name] = table[name].astype(float).mask(table.index == 41, value)
    with pytest.raises(DataError, match=f"'{name}' is .* row 41"):
        open_log(table, **DESIGN, proxies=None)


def test_every_treatment_needs_a_row_that_counts(table, open_log):
    with pytest.raises(DataError, match="No row has a weight above zero"):
        open_log(table.assign(w=0), **DESIGN)
    with pytest.raises(DataError, match="treatment 'math' has an outcome"):
        open_log(table.assign(score=table.score.mask(table.arm == "math")), missing_outcomes="balance")


def test_rows_without_an_outcome_are_kept_on_request(table, open_log):
    table.loc[20:39, "score"] = np.nan
    table.loc[3, ["arm", "w"]] = None
    log = open_log(table, **DESIGN, missing_outcomes="balance", drop_incomplete=True)
    assert (len(log), log.dropped, log.schema.missing_outcomes) == (59, 1, "balance")
    np.testing.assert_array_equal(whole(log, "outcome"), table.score.drop(3))
    with pytest.raises(DataError, match="'arm' is missing in row 3"):
        open_log(table, missing_outcomes="balance")


def test_another_outcome_keeps_the_rows(table, open_log):
    table.loc[5, "score"] = table.loc[50, "cost"] = np.nan
    log = open_log(table, **DESIGN, drop_incomplete=True)
    other = log.with_outcome("COST", missing_outcomes="balance")
    assert (other.schema.outcome, len(other)) == ("cost", 59)
    np.testing.assert_array_equal(whole(other, "outcome"), table.cost.drop(5))
    with pytest.raises(DataError, match="'cost' is missing in row 50"):
        log.with_outcome("cost")
    for name in ("arm", "item_1", "age", "w"):
        with pytest.raises(DataError, match="cannot be the outcome"):
            log.with_outcome(name)


def test_a_frame_in_reverse_order(table):
    data, forward = logged(table.iloc[::-1], **DESIGN), logged(table, **DESIGN)
    for field in ("proxies", "covariates", "treatment", "outcome", "weights", "clusters", "propensities"):
        torch.testing.assert_close(getattr(data, field).flip(0), getattr(forward, field))
