"""Where a log says which files are the table, it is followed, or the read is refused."""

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
