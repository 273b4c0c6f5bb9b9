"""What managed platforms ask of outputs: no renaming, small rows, Delta's column names, and a driver that goes away."""

import errno
import os
import shutil
import stat
import threading
from pathlib import Path

import pandas as pd
import pytest

import coast_spark as cs
from coast_spark import nightly
from coast_spark.detect.opening import open_table
from coast_spark.formats import source
from coast_spark.runtime import session
from coast_spark.runtime.options import ReadOptions
from coast_spark.storage import catalog, column_mapping, disk, guard, text_files
from coast_spark.storage import remote as storage_remote
from tests.storage.test_outputs import DATA, MODEL, SCORE, Killed, assert_refused, coast, folder  # noqa: F401


@pytest.fixture
def no_renaming(monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOSYS, "Function not implemented")

    for name in ("replace", "rename"):
        monkeypatch.setattr(os, name, refuse)
        monkeypatch.setattr(Path, name, refuse)


def cut_copies_short(patch, error, name=""):
    """Copying a file of this name stops after a few bytes."""
    whole = shutil.copyfileobj

    def copy(original, target):
        if name not in str(target.name):
            return whole(original, target)
        target.write(original.read(20))
        raise error

    patch.setattr(shutil, "copyfileobj", copy)


def write_folder(path, rows):
    with disk.replacing(Path(path)) as draft:
        draft.mkdir()
        for part in range(2):
            MODEL.transform(DATA[:rows][part::2]).to_parquet(draft / f"part-{part}.parquet", index=False)
        (draft / "_SUCCESS").touch()


def rows_at(path):
    return open_table(path, ReadOptions()).count()


def test_files_and_folders_replace_each_other_without_renaming(no_renaming):
    assert coast(f"{SCORE} --output s.parquet") == 0
    os.chmod("s.parquet", 0o600)
    for rows in (10, 20):
        write_folder("s.parquet", rows)
        assert len(pd.read_parquet("s.parquet")) == rows
    assert coast(f"{SCORE} --output s.parquet") == coast(f"{SCORE} --output s.parquet --prefix new_") == 0
    assert pd.read_parquet("s.parquet")["new_leaf"].count() == 60
    assert stat.S_IMODE(os.stat("s.parquet").st_mode) == 0o600 and not list(Path().glob(".*"))


@pytest.mark.parametrize("name", ["s.parquet", "s.csv", "s.jsonl.gz"])
@pytest.mark.parametrize("error", [Killed(), OSError(errno.ENOSPC, "No space left")], ids=["killed", "full"])
def test_a_copy_cut_short_is_read_from_its_draft_until_it_is_written_again(name, error, no_renaming, capsys):
    with pytest.MonkeyPatch.context() as patch:
        cut_copies_short(patch, error)
        if isinstance(error, Killed):
            pytest.raises(Killed, coast, f"{SCORE} --output {name}")
        else:
            assert coast(f"{SCORE} --output {name}") == 2 and "is whole in" in capsys.readouterr().err
    (draft,) = Path().glob(".*")
    os.utime(draft, (0, 0))
    MODEL.save("other.json")  # whose sweep must spare it
    assert (os.path.getsize(name), rows_at(name)) == (20, 60)
    DATA[:30].to_parquet("in.parquet")
    assert coast(f"{SCORE} --output {name}") == 0 and rows_at(name) == 30
    os.utime(draft, (0, 0))
    MODEL.save("other.json")
    assert not list(Path().glob(".*"))


def test_half_a_folder_is_not_read_but_somebody_s_later_file_is(no_renaming):
    write_folder("s.parquet", 10)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Killed):
        cut_copies_short(patch, Killed(), "part-1")
        write_folder("s.parquet", 40)
    assert not os.path.exists("s.parquet/_SUCCESS") and rows_at("s.parquet") == 40
    shutil.rmtree("s.parquet")
    DATA[:5].to_parquet("s.parquet")
    assert rows_at("s.parquet") == 5


def test_nights_go_on_after_a_record_was_cut_short(no_renaming):
    Path("n.toml").write_text('input = "{date}.parquet"\noutput = "out"')
    for day in (1, 2):
        DATA.to_parquet(f"2026-03-0{day}.parquet")
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Killed):
        cut_copies_short(patch, Killed(), "commits")
        nightly.run("n.toml", "2026-03-01")
    assert not nightly.run("n.toml", "2026-03-02")["refitted"]
    assert len(cs.load(nightly.latest("out", "2026-03-01")["location"] + "/model.json").leaves) == 2


def test_a_text_travels_in_small_rows_and_arrives_as_it_was(spark, remote, monkeypatch):
    monkeypatch.setattr(storage_remote, "PIECE_BYTES", 100)
    model, sent, create = MODEL.named({0: "Thé {vert}"}), [], type(spark).createDataFrame

    def recording(self, rows, *rest):
        sent.extend(rows)
        return create(self, rows, *rest)

    monkeypatch.setattr(type(spark), "createDataFrame", recording)
    model.save(f"{remote}/far.json")
    model.save("near.json")
    (part,), whole = Path("far.json").glob("part-*"), Path("near.json").read_bytes().rstrip()
    assert part.read_bytes() == whole and max(len(text) for _, text in sent) < len(whole) / 2
    pieces = storage_remote.in_pieces(spark.read.format("binaryFile").load(f"{remote}/far.json")).collect()
    assert max(len(row.piece) for row in pieces) == 100
    assert text_files.read_text(f"{remote}/far.json", "a model") == whole.decode()


@pytest.mark.long
def test_files_that_cannot_be_cut_at_line_ends_reach_the_executors_in_pieces(spark, monkeypatch):
    monkeypatch.setattr(storage_remote, "PIECE_BYTES", 101)
    monkeypatch.setattr(source, "DRIVER_BYTES", 0)
    os.mkdir("texts")
    rows = pd.DataFrame({"ranking": DATA["ranking"].map(" > ".join), "note": [f"é\n{row}" for row in range(60)]})
    for part in range(2):
        rows[part::2].to_csv(f"texts/{part}.csv", index=False, encoding="utf-16")
    read = open_table("texts", ReadOptions(engine="spark")).collect()
    assert sorted(read["note"].to_pylist()) == sorted(rows["note"])


@pytest.mark.long
def test_names_that_delta_refuses_turn_column_mapping_on(spark, monkeypatch):
    """There is no Delta library here, so Parquet tables show what it would be told."""

    def is_mapped(name):
        return "delta.columnMapping.mode=name" in str(catalog.describe(name).facts)

    plain, nested = spark.sql("SELECT 1 AS age"), spark.sql("SELECT array(named_struct('in (years)', 1)) AS age_2")
    DATA.assign(**{"Age group": "young"}).to_parquet("in.parquet")
    assert coast(f"{SCORE} --output table:spaced") == 0
    catalog.replace_day(spark.sql("SELECT 1 AS `Age group`"), "spaced_days", "2026-03-01", "a", 1)
    catalog.replace_day(plain, "plain_days", "2026-03-01", "a", 1)
    assert [is_mapped(name) for name in ("spaced", "spaced_days", "plain_days")] == [True, True, False]

    spark.sql("ALTER TABLE plain_days SET TBLPROPERTIES ('delta.minWriterVersion' = '7')")
    monkeypatch.setattr(catalog.Description, "provider", "delta")
    column_mapping.allow_in_existing("plain_days", plain.schema)
    assert not is_mapped("plain_days")
    catalog.replace_day(nested, "plain_days", "2026-03-02", "b", 1)
    properties = dict(map(tuple, spark.sql("SHOW TBLPROPERTIES plain_days").collect()))
    assert is_mapped("plain_days") and spark.table("plain_days").count() == 2
    assert (properties["delta.minReaderVersion"], properties["delta.minWriterVersion"]) == ("2", "7")


@pytest.mark.parametrize(
    ("stored_as", "message"),
    [("iceberg", "needs a catalog"), ("hudi", "needs a catalog"), ("delta", "no format"), ("parkay", "no format")],
)
def test_a_format_that_cannot_be_written_is_refused_before_the_work(spark, stored_as, message, capsys):
    assert_refused(f"{SCORE} --output new --output-format {stored_as}", message, capsys)


@pytest.mark.parametrize(
    "submitted", [{"spark.submit.deployMode": "cluster"}, {"spark.kubernetes.submitInDriver": "true"}, {}]
)
def test_a_bare_output_path_in_cluster_mode_gets_one_warning(submitted, monkeypatch, caplog):
    monkeypatch.setattr(session, "active_session", lambda: None)
    monkeypatch.setattr(session, "_submitted_settings", lambda _: submitted)
    monkeypatch.setattr(guard, "_warned_of_container", threading.Event())
    monkeypatch.setenv("PYSPARK_GATEWAY_PORT", "0")
    monkeypatch.delenv("SPARK_REMOTE", raising=False)
    for location in (Path("shared.json").absolute().as_uri(), "lost.json", "also-lost.json"):
        MODEL.save(location)
    warned = [message.split()[0] for message in caplog.messages if "in cluster mode" in message]
    assert warned == ["lost.json"] * bool(submitted)
