"""Nothing is replaced but an earlier output of the same kind, and that only by a whole one."""

import os
import stat
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.cli import main
from coast_spark.formats.write import OutputFormat
from coast_spark.storage import disk, replace_table
from coast_spark.storage import remote as storage_remote

DATA = cs.simulate(60, items=4, components=2, phi=0.2)
MODEL = cs.fit(DATA, max_leaves=2)
SCORE = "score in.parquet --model m.json"


class Killed(BaseException):
    pass


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("coast_spark.report.page.find_spec", lambda name: None)
    DATA.to_parquet("in.parquet")
    MODEL.save("m.json")


def coast(line):
    return main(line.split())


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def make(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        DATA.to_parquet(name) if name.endswith(".parquet") else Path(name).write_text("years of work")


def assert_refused(line, message, capsys):
    before = everything()
    assert coast(line) == 2
    printed = capsys.readouterr().err
    assert message in printed and "The first ranking" not in printed  # before the work
    assert everything() == before


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit in.parquet --model in.parquet", "is an input"),
        ("fit in.parquet --model link.json", "is an input"),
        ("fit in.parquet --model in.parquet --by component", "is an input"),
        ("fit *.parquet --on-invalid skip --quarantine in.parquet", "is an input"),
        ("fit in.parquet --on-invalid skip --quarantine x.csv --model x.csv", "given as --quarantine"),
        ("fit in.parquet --labels notes.csv --model notes.csv", "given as --labels"),
        ("fit in.parquet --model notes.csv", "is not a model"),
        ("fit in.parquet --model notes.csv/m.json", "not a folder that this user can write to"),
        ("fit in.parquet --model table:m", "a model is a file"),
        ("report --model m.json --data in.parquet --output in.parquet", "is an input"),
        ("report --model m.json --output m.json", "given as --model"),
        ("report --model m.json --output notes.csv", "is not a report"),
        ("prune --model m.json --leaves 1 --output in.parquet", "is not a model"),
        ("items --model m.json --output m.json", "given as --model"),
        ("simulate --output notes.csv", "is not a table of simulated rankings"),
        (f"{SCORE} --output m.json", "given as --model"),
        (f"{SCORE} --output .", "holds m.json"),
        ("simulate --output .", "working folder"),
        (f"{SCORE} --output notes.csv", "is not a table of scores"),
        (f"{SCORE} --output raw", "is not a table of scores"),
        ("score raw/part-0.parquet --model m.json --output raw", "holds raw/part-0.parquet, an input"),
        (f"{SCORE} --output dotfiles", "holds other files"),
        (f"{SCORE} --output dotfiles --output-format orc", "holds other files"),
        (f"{SCORE} --output delta", "belongs to a Delta table"),
        (f"{SCORE} --output delta/day=1", "belongs to a Delta table"),
        (f"{SCORE} --output pipe.csv", "a pipe"),
    ],
)
def test_what_is_not_an_earlier_output_stays(line, message, capsys):
    make("notes.csv", "raw/part-0.parquet", "raw/part-1.parquet", "dotfiles/.git/HEAD", "dotfiles/.env")
    make("delta/_delta_log/0.json", "delta/day=1/part-0.parquet")
    os.symlink("in.parquet", "link.json")
    os.mkfifo("pipe.csv")
    assert_refused(line, message, capsys)


@pytest.mark.quick_cases("files0-holds other files", "*-belongs to a Delta table")
@pytest.mark.parametrize(
    ("files", "message"),
    [
        (["thesis.txt"], "holds other files"),
        ([".git/HEAD", ".env"], "holds other files"),
        (["_notes", "part-0.txt"], "holds other files"),
        (["part-one/thesis.txt"], "holds other files"),
        (["_delta_log/0.json", "part-0.parquet"], "belongs to a Delta table"),
        (["_SUCCESS", "part-0.parquet"], "is not a model"),
    ],
)
def test_a_prefix_with_other_files_stays(remote, files, message):
    make(*(f"project/{name}" for name in files))
    before = everything()
    with pytest.raises(cs.CoastError, match=message):
        MODEL.save(f"{remote}/project/")
    assert everything() == before


def test_an_input_on_spark_stays(spark, remote, capsys):
    assert_refused(f"score {remote}/in.parquet --model m.json --output {remote}//in.parquet", "is an input", capsys)
    with pytest.raises(cs.CoastError, match="is an input"):
        cs.fit(spark.read.parquet(os.path.abspath("in.parquet")), on_invalid="skip", quarantine="in.parquet")
    spark.range(3).write.mode("overwrite").saveAsTable("accounts")
    assert_refused(f"{SCORE} --output table:accounts", "is not a table of scores", capsys)
    assert spark.table("accounts").count() == 3
    spark.range(3).write.mode("overwrite").saveAsTable("seen_coast_draft")
    assert coast(f"{SCORE} --output table:seen") == 0
    spark.sql("CREATE OR REPLACE VIEW some AS SELECT id, ranking FROM seen WHERE id < 10")
    assert_refused("score table:some --model m.json --output table:seen", "holds the rows of an input", capsys)
    assert spark.table("seen_coast_draft").count() == 3


@pytest.mark.parametrize("suffix", ["parquet", "csv", "tsv.gz", "jsonl"])
def test_each_command_replaces_its_own_output(suffix):
    DATA.assign(ranking=[None, *DATA["ranking"][1:]]).to_parquet("bad.parquet")
    lines = [
        f"simulate --rankings 9 --output a.{suffix}",
        f"score bad.parquet --on-invalid skip --model m.json --output b.{suffix} --prefix p_",
        f"complete in.parquet --model m.json --output b.{suffix}",
        f"fit bad.parquet --on-invalid skip --quarantine c.{suffix} --model m.json",
        f"fit in.parquet --by component --model d.{suffix}",
        f"items --model m.json --output e.{suffix}",
        "report --model m.json --output f.html",
    ]
    assert [coast(line) for line in lines * 2] == [0] * 14
    assert not list(Path().glob(".*"))


def test_scoring_and_pruning_onto_itself(engine):
    assert coast(f"{SCORE} --output in.parquet --engine {engine}") == 0
    assert coast(f"{SCORE} --output in.parquet --engine {engine} --prefix again_") == 0
    scored = pd.read_parquet("in.parquet").sort_values("id")
    assert scored["again_leaf"].tolist() == scored["leaf"].tolist() == MODEL.transform(DATA)["leaf"].tolist()
    assert coast("prune --model m.json --leaves 1 --output m.json") == 0
    assert len(cs.load("m.json").leaves) == 1


def test_a_private_output_stays_private_and_a_link_stays_a_link(engine):
    assert coast(f"{SCORE} --output real.parquet") == 0
    os.chmod("real.parquet", 0o600)
    os.symlink("real.parquet", "link.parquet")
    assert coast(f"{SCORE} --output link.parquet --prefix new_ --engine {engine}") == 0
    assert os.readlink("link.parquet") == "real.parquet" and "new_leaf" in pd.read_parquet("real.parquet")
    written = [Path("real.parquet"), *Path("real.parquet").glob("*")]
    assert [stat.S_IMODE(path.stat().st_mode) for path in written] == [
        0o700 if its.is_dir() else 0o600 for its in written
    ]


@pytest.mark.long
def test_the_work_is_done_though_nobody_listens():
    closed, open_end = os.pipe()
    os.close(closed)
    command = [sys.executable, "-m", "coast_spark", *SCORE.split(), "--output"]
    codes = [subprocess.run([*command, name], stdout=open_end, stderr=open_end).returncode for name in ("s.csv", ".")]
    os.close(open_end)
    assert (codes, len(pd.read_csv("s.csv"))) == ([0, 2], 60)


KILLED_AT_RENAME = """
import os, pathlib, sys
from coast_spark.storage import disk
left, replace = [int(sys.argv[1])], os.replace
def dying(*paths):
    left[0] -= 1
    replace(*paths) if left[0] else os.kill(os.getpid(), 9)
os.replace = dying
with disk.replacing(pathlib.Path("in.parquet")) as draft:
    draft.mkdir()
"""


@pytest.mark.parametrize("rename", [1, 2])
@pytest.mark.long
def test_a_killed_write_loses_nothing_and_the_next_one_tidies_up(rename):
    assert subprocess.run([sys.executable, "-c", KILLED_AT_RENAME, str(rename)]).returncode == -9
    (left,) = Path().glob(".*")
    os.utime(left, (0, 0))
    if rename == 2:  # it holds the only copy, however old
        MODEL.save("other.json")
    assert cs.fit("in.parquet").summary()["rows"] == 60
    os.utime(left)
    assert coast("simulate --output in.parquet") == 0
    assert not list(Path().glob(".*"))


def test_a_sweep_spares_a_live_draft_and_takes_a_forgotten_one():
    forgotten = Path(f".{'0' * 32}.m.json")
    forgotten.touch()
    os.utime(forgotten, (time.time() - 2 * 86400,) * 2)
    with disk.replacing(Path("m.json")) as draft:
        draft.write_text("the slower writer's")
        MODEL.save("m.json")
    assert (Path("m.json").read_text(), list(Path().glob(".*"))) == ("the slower writer's", [])


@pytest.mark.parametrize("place", ["s.parquet", "s.csv", "{remote}/s.jsonl", "table:kept"])
@pytest.mark.long
def test_rows_that_did_not_arrive_replace_nothing(spark, remote, place, monkeypatch, capsys):
    line = f"{SCORE} --engine spark --output {place.format(remote=remote)}"
    assert coast(line) == 0
    real_write, real_save = OutputFormat.write_on_spark, replace_table._overwrite
    monkeypatch.setattr(OutputFormat, "write_on_spark", lambda self, frame, to: real_write(self, frame.limit(7), to))
    monkeypatch.setattr(replace_table, "_overwrite", lambda frame, *rest: real_save(frame.limit(7), *rest))
    assert coast(line) == 1
    assert "to write 60 rows" in capsys.readouterr().err
    assert cs.fit(place.format(remote=remote), max_leaves=1).summary()["rows"] == 60


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_executors_that_cannot_see_the_disk_send_their_rows_to_the_driver(spark, suffix, monkeypatch):
    monkeypatch.setattr(disk, "executors_share", lambda *_: False)
    assert coast(f"{SCORE} --engine spark --output s.{suffix}") == 0
    scored = getattr(pd, f"read_{suffix}")(f"s.{suffix}/part-00000.{suffix}")
    assert scored["leaf"].tolist() == MODEL.transform(DATA)["leaf"].tolist()


@pytest.mark.long
def test_a_replacement_cut_short_on_remote_storage_is_read_from_its_draft(remote, monkeypatch):
    location, real_write = f"{remote}/saved.json", storage_remote._write_checked
    MODEL.save(location)

    def dying(place, text):
        if "coast-draft" in place:
            return real_write(place, text)
        disk.remove(Path("saved.json"))  # as Spark's overwrite begins
        raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(storage_remote, "_write_checked", dying)
        MODEL.prune(leaves=1).save(location)
    assert len(cs.load(location).leaves) == 1
    MODEL.save(location)
    assert (len(cs.load(location).leaves), os.listdir(".saved.json.coast-draft")) == (2, [])


@pytest.mark.parametrize("name", ["saved.json", "in.parquet", "unmarked"])
def test_reading_needs_rights_on_that_location_alone(remote, name, monkeypatch):
    location, real_files, refused = f"{remote}/{name}", storage_remote._files, []
    MODEL.save(location) if name == "saved.json" else make("unmarked/a.parquet")

    def files(*paths):
        for path in paths:
            if path != location and not (Path(name).is_dir() and path.startswith(location + "/")):
                refused.append(path)
                raise cs.EngineError(f"Spark failed: AccessDeniedException: {path}")
        return real_files(*paths)

    monkeypatch.setattr(storage_remote, "_files", files)
    model = cs.load(location) if name == "saved.json" else cs.fit(location, max_leaves=1)
    assert model.summary()["rows"] == 60
    assert any("coast-draft" in path for path in refused) == (name == "unmarked")


def test_a_table_keeps_its_definition_in_a_user_s_own_session(spark, tmp_path, capsys):
    spark.sql(
        "CREATE TABLE defined (unknown_items string, component int) USING orc PARTITIONED BY (component) "
        f"LOCATION '{tmp_path}/defined' TBLPROPERTIES (team = 'ours')"
    )
    assert coast(f"{SCORE} --output table:defined") == 0
    assert spark.sql("SHOW TBLPROPERTIES defined ('team')").first()["value"] == "ours"
    assert spark.read.orc(f"{tmp_path}/defined/component=1").count() == (DATA["component"] == 1).sum()
    spark.sql("CREATE TEMP VIEW defined_view AS SELECT * FROM defined")
    capsys.readouterr()
    assert_refused(f"{SCORE} --output table:defined_view", "is a view", capsys)


@pytest.mark.long
def test_other_spark_formats_and_remote_tables_replace_their_own(spark, remote):
    for prefix in ("a_", "b_"):
        assert coast(f"{SCORE} --output orc --output-format orc --prefix {prefix}") == 0
        assert coast(f"{SCORE} --output {remote}/s[1].csv --prefix {prefix}") == 0
    assert spark.read.orc(os.path.abspath("orc")).where("b_leaf >= 0").count() == 60
    assert pd.concat(map(pd.read_csv, Path("s[1].csv").glob("part-*")))["b_leaf"].count() == 60
