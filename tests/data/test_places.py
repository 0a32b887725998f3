import gzip
import json
import pickle
import sys
import zipfile
from pathlib import Path

import fsspec
import pandas as pd
import pytest

from tests.data.tables import ROLES, assert_same_tensors, logged, make_table
from torchbal.data import ShardedLog, read_table
from torchbal.data.files.places import Place
from torchbal.errors import DataError

TABLE = make_table().assign(key=range(60))


@pytest.fixture
def memory():
    filesystem = fsspec.filesystem("memory")
    filesystem.mkdir("/bucket")
    yield filesystem
    if filesystem.exists("/bucket"):
        filesystem.rm("/bucket", recursive=True)


def streamed(path, before=lambda: None):
    log = ShardedLog.open(path, **ROLES)
    sent = pickle.dumps((log.reader, log.pieces))
    before()
    reader, pieces = pickle.loads(sent)
    return pd.concat([batch.frame for piece in pieces for batch in reader(piece)])


def assert_is_table(frame, table=TABLE):
    assert_same_tensors(logged(frame.sort_values("key")), logged(table))


def test_a_file_is_read_from_a_url(memory, tmp_path):
    memory.pipe("/bucket/log.csv.gz", gzip.compress(TABLE.to_csv().encode()))
    memory.pipe("/bucket/log", TABLE.to_parquet())
    TABLE.to_csv(tmp_path / "log.csv")
    for url in ("memory://bucket/log.csv.gz", "memory://bucket/log", f"file://{tmp_path}/log.csv"):
        assert_is_table(read_table(url))


def test_shards_at_a_url_reach_a_worker(memory, tmp_path):
    TABLE.to_parquet(tmp_path / "log", partition_cols=["city"])
    memory.put(str(tmp_path / "log"), "/bucket/log", recursive=True)
    with zipfile.ZipFile(tmp_path / "log.zip", "w") as archive:
        for file in (tmp_path / "log").rglob("*.parquet"):
            archive.write(file, file.relative_to(tmp_path))
    for url in ("memory://bucket/log/", f"file://{tmp_path}/log", f"zip://log::file://{tmp_path}/log.zip"):
        assert_is_table(read_table(url))
        assert_is_table(streamed(url))
    # A worker has a memory of its own, without these files.
    assert_is_table(streamed("memory://bucket/log", lambda: memory.rm("/bucket/log", recursive=True)))


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("memory://bucket/lg.csv", r"memory://bucket/lg\.csv does not exist. Did you mean 'log\.csv'"),
        ("memory://bucket/logs.parquet", "does not exist"),
        ("nowhere://bucket/log.csv", "nowhere://bucket/log.csv cannot be read"),
        (Path("memory://bucket/log.csv"), "as a string"),
    ],
)
def test_bad_urls(memory, url, message):
    memory.pipe("/bucket/log.csv", b"a,b\n1,2\n")
    with pytest.raises(DataError, match=message):
        read_table(url)


def test_a_password_or_signature_is_not_shown():
    assert str(Place.of("memory://me:word@bucket/log.csv?signature=abc")) == "memory://bucket/log.csv"


@pytest.fixture
def delta(tmp_path):
    deltalake = pytest.importorskip("deltalake")
    deltalake.write_deltalake(tmp_path / "table", TABLE.assign(score=0.0), partition_by=["city"])
    deltalake.write_deltalake(tmp_path / "table", TABLE, partition_by=["city"], mode="overwrite")
    deltalake.DeltaTable(tmp_path / "table").delete("key >= 50")
    return tmp_path / "table"


def test_only_the_live_files_of_a_delta_table_are_read(delta, memory):
    memory.put(str(delta), "/bucket/table", recursive=True)
    for path in (delta, "memory://bucket/table"):
        assert_is_table(read_table(path), TABLE[:50])
        assert_is_table(streamed(path), TABLE[:50])


def test_a_column_added_to_a_delta_table_is_missing_in_earlier_rows(delta):
    later = TABLE[50:].assign(note="new")
    sys.modules["deltalake"].write_deltalake(delta, later, mode="append", schema_mode="merge")
    for frame in (read_table(delta), streamed(delta)):
        assert_is_table(frame)
        assert frame.sort_values("key").note.isna().tolist() == [True] * 50 + [False] * 10


def test_a_delta_table_that_cannot_be_read_is_refused_by_name(delta, monkeypatch):
    for path in (delta.parent, next(delta.glob("city=*"))):
        with pytest.raises(DataError, match=r"Delta Lake format.*table's own folder"):
            read_table(path)
    features = {"readerFeatures": ["deletionVectors"], "writerFeatures": ["deletionVectors"]}
    protocol = {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}}
    (delta / "_delta_log" / f"{3:020d}.json").write_text(json.dumps(protocol))
    with pytest.raises(DataError, match=r"Delta Lake table.*deletionVectors"):
        read_table(delta)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(DataError, match="Delta Lake table, which needs the extra"):
        read_table(delta)


@pytest.mark.parametrize(
    ("marker", "kind"), [("metadata/00001-a.metadata.json", "Iceberg"), (".hoodie/hoodie.properties", "Hudi")]
)
@pytest.mark.parametrize("named", ["", "table", "table/data", "table/data/day=1"])
def test_other_table_formats_are_refused_by_name(tmp_path, marker, kind, named):
    for name in (marker, "data/day=1/part.parquet"):
        (tmp_path / "table" / name).parent.mkdir(parents=True)
        (tmp_path / "table" / name).write_bytes(TABLE.to_parquet())
    with pytest.raises(DataError, match=f"in the {kind} format"):
        ShardedLog.open(tmp_path / named, **ROLES)
