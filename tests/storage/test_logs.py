"""Where a log says which files are the table, it is followed, or the read is refused."""

import json
import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import coast_spark as cs
from coast_spark.formats import delta


def rows(order, count, **columns):
    return pa.table({"ranking": [list(order)] * count} | {name: [value] * count for name, value in columns.items()})


def found(location, **options):
    summary = cs.fit(location, max_leaves=1, **options).summary()
    return summary["rows"], "".join(summary["leaves"][0]["median"])


@pytest.fixture
def table(tmp_path):
    """100 live rows and 300 removed ones that say the opposite; then 30 in another partition."""
    deltalake = pytest.importorskip("deltalake")
    path = tmp_path / "lake" / "votes"
    deltalake.write_deltalake(path, rows("cba", 300, hour="10:00"), partition_by="hour")
    deltalake.write_deltalake(path, rows("abc", 100, hour="10:00"), mode="overwrite")
    deltalake.write_deltalake(path, rows("bac", 30, hour="11:00"), mode="append")
    return path


def test_a_delta_table_and_its_partitions(table, engine):
    assert found(table, engine=engine) == found(table.as_uri(), engine=engine, format="parquet") == (130, "abc")
    assert found(f"file://{table}/hour=10%3A00", engine=engine) == (100, "abc")
    assert found(table / "hour=11%3A00", engine=engine, format="delta") == (30, "bac")


@pytest.mark.parametrize("below", ["", "/votes/*/*.parquet", "/*/hour=10*", "/*"])
def test_files_picked_from_a_delta_table_are_refused(table, below):
    with pytest.raises(cs.CoastError, match="files of a Delta table at .*votes"):
        found(f"{table.parent}{below}")


@pytest.mark.parametrize("below", ["", "/votes", "/votes/hour=10%3A00", "/votes/*"])
@pytest.mark.long
def test_a_remote_delta_table_is_refused_by_a_spark_without_delta(table, remote, below):
    with pytest.raises(cs.CoastError, match="a Delta table at viewfs.*votes"):
        found(f"{remote}/lake{below}")


def test_without_deltalake_the_error_says_what_to_install(table, monkeypatch):
    monkeypatch.setattr(delta, "find_spec", lambda name: None)
    with pytest.raises(cs.CoastError, match="pip install deltalake"):
        found(table, engine="local")


@pytest.mark.parametrize(
    ("mark", "files", "name"),
    [("metadata/v1.metadata.json", "data/day=1", "Iceberg"), (".hoodie/hoodie.properties", "2026/03/01", "Hudi")],
)
@pytest.mark.long
def test_iceberg_and_hudi_are_recognised(engine, tmp_path, mark, files, name):
    for path in (tmp_path / "t" / mark, tmp_path / "t" / files / "a.parquet"):
        path.parent.mkdir(parents=True)
        pq.write_table(rows("ab", 3), path)
    root = f"viewfs://store/tests/{tmp_path.name}" if engine == "spark" else tmp_path
    for below in ("", "/t", f"/t/{files}"):
        with pytest.raises(cs.CoastError, match=f"{name} table.*format='{name.lower()}'"):
            found(f"{root}{below}")


@pytest.mark.long
def test_a_stream_s_uncommitted_files_are_left_out(spark, tmp_path, remote):
    (tmp_path / "in").mkdir()
    pq.write_table(rows("abc", 10, day=1), tmp_path / "in" / "a.parquet")
    stream = spark.readStream.schema("ranking array<string>, day long").parquet(str(tmp_path / "in")).writeStream
    sink = tmp_path / "out" / "sink"
    stream = stream.partitionBy("day").option("checkpointLocation", str(tmp_path / "state")).trigger(availableNow=True)
    stream.start(str(sink)).awaitTermination()
    pq.write_table(rows("cba", 30), sink / "day=1" / "part-00000-failed.parquet")
    for location in (
        sink,
        sink / "day=1",
        sink.parent,
        f"{sink}/*/*.parquet",
        f"{remote}/out",
        f"{remote}/out/sink/day=1",
    ):
        assert found(location) == (10, "abc")


def test_a_folder_that_is_still_being_written_is_refused(tmp_path):
    (tmp_path / "_temporary").mkdir()
    pq.write_table(rows("ab", 3), tmp_path / "part-0.parquet")
    with pytest.raises(cs.CoastError, match="still being written"):
        found(tmp_path)
    assert found(tmp_path / "part-*") == (3, "ab")
    shutil.rmtree(tmp_path / "_temporary")
    assert found(tmp_path) == (3, "ab")


def databricks_write(folder, tid, parts, added=None, removed=()):
    """Files and markers as Databricks names them. With `added`, so many of the files are committed."""
    folder.mkdir(parents=True, exist_ok=True)
    names = [f"part-{task:05}-tid-{tid}-0a1b-{attempt}-1-c000.parquet" for attempt, (task, _) in enumerate(parts)]
    for name, (_, table) in zip(names, parts):
        pq.write_table(table, folder / name)
    (folder / f"_started_{tid}").touch()
    if added is not None:
        (folder / f"_committed_{tid}").write_text(json.dumps({"added": names[:added], "removed": list(removed)}))
    return names


def test_only_what_databricks_committed_is_read(tmp_path):
    day = tmp_path / "t" / "day=1"
    databricks_write(day, 7, [(0, rows("cba", 300))])
    with pytest.raises(cs.CoastError, match="still being written"):
        found(day)
    first = databricks_write(day, 11, [(0, rows("abc", 30)), (0, rows("abc", 30))], added=1)  # a task was retried
    assert found(day) == (30, "abc")
    databricks_write(day, 12, [(0, rows("bac", 5))], added=1)
    assert found(day) == (35, "abc")
    databricks_write(day, 13, [(0, rows("bca", 9))], added=1, removed=first)
    (day / "_committed_7").touch()  # a marker is empty while it is being written
    for location in (day, day.parent, f"{day}/*.parquet"):
        assert found(location) == (14, "bca")
    assert "Left out 3 files" in str(cs.fit(day, max_leaves=1).notices)
    assert found(day / first[0]) == (30, "abc")
    (day / "_committed_13").write_text("{")
    with pytest.raises(cs.CoastError, match="_committed_13 cannot be read"):
        found(day)


@pytest.mark.long
def test_a_spark_that_cannot_open_databricks_markers_reads_no_file_that_may_not_count(spark, tmp_path, remote):
    first = databricks_write(tmp_path / "t", 11, [(0, rows("abc", 20)), (1, rows("abc", 10))], added=2)
    databricks_write(tmp_path / "t", 12, [(0, rows("cba", 300))])
    assert found(f"{remote}/t") == found(tmp_path / "t", engine="spark") == (30, "abc")
    with pytest.raises(cs.CoastError, match="has not committed.*tid-12"):
        found(f"{remote}/t", format="text")
    databricks_write(tmp_path / "t", 13, [(0, rows("bca", 9))], added=1, removed=first)
    databricks_write(tmp_path / "retried", 14, [(0, rows("abc", 9)), (0, rows("abc", 9))], added=1)
    for name in ("t", "retried"):
        with pytest.raises(cs.CoastError, match="cannot open the markers"):
            found(f"{remote}/{name}")
