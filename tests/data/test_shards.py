import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from tests.data.tables import ROLES, assert_same_tensors, logged, make_table
from torchbal.data import LoggedData, ShardedLog, read_table
from torchbal.data.files import parquet
from torchbal.errors import DataError


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(parquet, "BATCH_ROWS", 500)
    monkeypatch.setattr(parquet, "PIECE_ROWS", 1000)


@pytest.fixture
def table():
    return make_table(3000).assign(unused="text")


def shard(table, folder, cuts=(1000, 2000), **options):
    folder.mkdir(exist_ok=True)
    for number, (start, stop) in enumerate(zip((0, *cuts), (*cuts, None), strict=True), 8):
        table.iloc[start:stop].to_parquet(folder / f"part-{number}.parquet", **options)
    return folder


def open_log(path, **changes):
    return ShardedLog.open(path, **{**ROLES, "sample_rows": 200, **changes})


def batches(log):
    reader, pieces = pickle.loads(pickle.dumps((log.reader, log.pieces)))
    return [batch for piece in pieces for batch in reader(piece)]


def test_a_short_log_is_its_own_sample(table, tmp_path):
    log = open_log(shard(table, tmp_path), sample_rows=3000)
    assert log.schema == logged(table).schema
    assert_same_tensors(log.sample, logged(table))
    assert_same_tensors(logged(read_table(tmp_path)), logged(table))


@pytest.mark.parametrize(("cuts", "group"), [((), 3000), ((), 130), ((1, 1, 1700), 400)])
def test_the_sharding_changes_neither_the_sample_nor_the_rows(table, tmp_path, cuts, group):
    table.to_parquet(tmp_path / "whole.parquet")
    whole = open_log(tmp_path / "whole.parquet")
    log = open_log(shard(table, tmp_path / "shards", cuts, row_group_size=group))
    assert (len(log), log.counts, log.schema) == (3000, (1500, 1500), whole.schema)
    pd.testing.assert_frame_equal(log.sample.frame, table.loc[whole.sample.frame.index])
    parts = batches(log)
    assert max(map(len, parts)) <= 500
    pd.testing.assert_frame_equal(pd.concat([part.frame for part in parts]), table.rename_axis("row"))
    assert torch.equal(torch.cat([part.proxies for part in parts]), LoggedData.from_schema(table, log.schema).proxies)


def test_the_sample_is_uniform_and_seeded(table, tmp_path):
    shard(table, tmp_path, (100,))
    first, second = (open_log(tmp_path, sample_rows=1500, seed=seed).sample.frame.index for seed in (0, 1))
    assert (len(first), first.is_unique, first.equals(second)) == (1500, True, False)
    np.testing.assert_allclose(np.bincount(first // 500), 250, atol=40)


def test_rare_values_come_from_all_rows(table, tmp_path):
    table.loc[2999, ["arm", "city", "item_3", "age"]] = ["art", "Oslo", 6, np.nan]
    log = open_log(shard(table, tmp_path), sample_rows=20)
    assert 2999 not in log.sample.frame.index
    assert (log.schema.treatments, log.counts[0]) == (("art", "math", "vocab"), 1)
    assert log.schema.proxies[2].levels == (1, 2, 3, 4, 5, 6)
    assert {"city=Oslo", "age missing"} < set(log.schema.covariate_names)


def test_ordered_categories_keep_their_order(table, tmp_path):
    sizes = pd.Categorical(np.repeat(["L", "S", "M"], 1000), ["S", "M", "L"], ordered=True)
    shard(table.assign(item_4=sizes), tmp_path)
    for rows in (200, 3000):
        assert open_log(tmp_path, sample_rows=rows).schema.proxies[3].levels == ("S", "M", "L")


def test_hive_partitions_become_columns(table, tmp_path):
    table.assign(key=range(3000)).to_parquet(tmp_path / "log", partition_cols=["city", "item_2", "arm"])
    (tmp_path / "log" / "_SUCCESS").touch()
    (tmp_path / "log" / "README.md").write_text("notes")
    frame = pd.concat([batch.frame for batch in batches(open_log(tmp_path / "log"))])
    assert_same_tensors(logged(frame.sort_values("key")), logged(table))


def test_columns_may_differ_in_order_and_width(table, tmp_path):
    shard(table, tmp_path)
    table.iloc[2000:, ::-1].astype({"age": "float32"}).set_axis([7] * 1000).to_parquet(tmp_path / "part-10.parquet")
    assert_same_tensors(open_log(tmp_path, sample_rows=3000).sample, logged(table))


def test_single_precision_levels_are_found_again(table, tmp_path):
    log = open_log(shard(table.assign(item_2=(table.item_2 / 10).astype("float32")), tmp_path))
    assert log.sample.proxies[:, 1].tolist() == table.item_2[log.sample.frame.index].tolist()


def test_new_shards_for_a_fitted_schema(table, tmp_path):
    schema = logged(make_table(seed=1)).schema
    table.loc[5, "score"] = np.nan
    shard(table.rename(columns=str.upper), tmp_path)
    log = ShardedLog.from_schema(tmp_path, schema, drop_incomplete=True, sample_rows=200)
    assert (len(log), log.dropped, log.schema) == (2999, 1, schema)
    rows = open_log(tmp_path, drop_incomplete=True).sample.frame.index
    assert_same_tensors(log.sample, LoggedData.from_schema(table.loc[rows], schema))
    with pytest.raises(DataError, match=r"row 5 \(row 5 of .*part-8"):
        ShardedLog.from_schema(tmp_path, schema)


def test_incomplete_rows(table, tmp_path):
    table.loc[1000:1499, "arm"] = None
    table.loc[5, "score"] = -99
    log = open_log(shard(table, tmp_path), drop_incomplete=True, missing=[-99])
    assert (len(log), log.dropped, sum(map(len, batches(log)))) == (2499, 501, 2499)
    assert "Dropped 501 rows" in log.sample.warnings[0]


@pytest.mark.parametrize(("column", "value"), [("score", np.nan), ("arm", None), ("item_1", np.inf), ("age", "old")])
def test_a_bad_value_is_named_with_its_shard_and_row(table, tmp_path, column, value):
    table = table.astype({"age": str}) if column == "age" else table
    table.loc[2600, column] = value
    with pytest.raises(DataError, match=rf"'{column}' .* row 2600 \(row 600 of .*part-10\.parquet\)"):
        open_log(shard(table, tmp_path))


@pytest.mark.parametrize(
    "damage", [lambda raw: raw[:-20], lambda raw: b"", lambda raw: raw[:4] + bytes(900) + raw[904:]]
)
def test_an_unreadable_shard_is_named(table, tmp_path, damage):
    path = shard(table, tmp_path) / "part-9.parquet"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(DataError, match=r"part-9\.parquet cannot be read"):
        open_log(tmp_path)


def test_a_shard_with_other_columns_is_named(table, tmp_path):
    table.rename(columns={"age": "years"}).to_parquet(shard(table, tmp_path) / "part-8.parquet")
    with pytest.raises(DataError, match=r"part-8\.parquet has other columns .* lacks 'age' and adds 'years'"):
        open_log(tmp_path)


def test_a_shard_that_changes_is_noticed(table, tmp_path):
    log = open_log(shard(table, tmp_path))
    table.head(10).to_parquet(tmp_path / "part-9.parquet")
    with pytest.raises(DataError, match=r"part-9\.parquet changed"):
        batches(log)


def test_limits_count_all_rows(table, tmp_path):
    with pytest.raises(DataError, match="no rows"):
        open_log(tmp_path)
    shard(table.assign(city=[f"c{row % 1200}" for row in range(3000)]), tmp_path)
    with pytest.raises(DataError, match="limit is 1,000 categories"):
        open_log(tmp_path)
    with pytest.raises(DataError, match="looks continuous"):
        open_log(tmp_path, treatment="item_1", proxies="item_2")
