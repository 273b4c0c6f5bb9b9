"""The cases of `test_hive.py`, as a script for spark-submit. It runs in the folder of one published night."""

import io
import json
import os
import re
import traceback
from contextlib import redirect_stderr
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.cli import main
from coast_spark.detect.opening import open_table
from coast_spark.formats.table import SparkTable
from coast_spark.formats.write import Output
from coast_spark.ml import CoastModel
from coast_spark.runtime.options import ReadOptions
from coast_spark.runtime.session import get_session
from coast_spark.storage import guard, replace_table

CASES = {}
SCORE = "score 2026-03-01.parquet --model out/current/model.json --output"
OLD_COLUMNS = "id int COMMENT 'who\\'s', unknown_items int, note string"


class Killed(BaseException):
    pass


def case(function):
    CASES[function.__name__] = function
    return function


def sql(statement):
    return [tuple(row) for row in get_session().sql(statement).collect()]


def coast(line):
    with redirect_stderr(io.StringIO()) as printed:
        return main(line.split()), printed.getvalue()


def write(name, **columns):
    """One row, from SQL for each column, as any command writes it."""
    frame = get_session().sql("SELECT " + ", ".join(f"{value} AS {column}" for column, value in columns.items()))
    Output.checked(f"table:{name}", guard.SCORES).write(SparkTable(frame, rows=1))


def rows(name):
    return [row.asDict() for row in get_session().table(name).collect()]


def definition(name, as_serde=""):
    """The CREATE TABLE statement, from after its columns."""
    text = sql(f"SHOW CREATE TABLE {name} {as_serde}")[0][0]
    return text.partition("(")[0] + re.sub(
        r"'transient_lastDdlTime' = '\d+'", "", re.split(r"\)\n(?! )", text, maxsplit=1)[1]
    )


def drafts():
    return sql("SHOW TABLES LIKE '*coast_draft*'")


@case
def a_second_run_finds_the_first_one_s_table():
    assert coast("nightly --config n.toml --date 2026-03-02")[0] == 0
    days = sql("SELECT string(coast_date), count(*) FROM nights GROUP BY 1 ORDER BY 1")
    assert days == [("2026-03-01", 60), ("2026-03-02", 40)]


@case
def the_files_of_a_forgotten_table_are_refused_before_the_work():
    Path("spark-warehouse/forgotten").mkdir()
    Path("spark-warehouse/forgotten/part-0.parquet").write_text("rows")
    code, printed = coast(f"{SCORE} table:forgotten")
    assert code == 2 and "its folder" in printed and "Reading" not in printed


def check_kept(name, folder, as_serde=""):
    """With the same columns, with more, and with fewer and differently typed ones."""
    before = definition(name, as_serde)
    sql(f"INSERT INTO {name} PARTITION (day = 'old') VALUES (0, 0, 'old')")
    for columns, expected in [
        ({"day": "'a:1'", "note": "'n'", "unknown_items": 1, "id": 1}, {"day": "a:1", "note": "n"}),
        ({"id": 2, "unknown_items": 2, "note": "'n'", "day": "'b'", "leaf": 7}, {"day": "b", "note": "n", "leaf": 7}),
        ({"id": "'x'", "unknown_items": 3, "day": 3}, {"id": "x"}),
    ]:
        write(name, **columns)
        assert rows(name) == [columns | expected]
        assert definition(name, as_serde) == before
        assert len(list(folder.glob("day=*"))) == 1
    assert get_session().table(name).schema["id"].metadata["comment"] == "who's"
    assert not drafts()


@case
def an_external_table_keeps_its_definition():
    folder = Path("external 100%").absolute()
    sql(
        f"CREATE TABLE kept ({OLD_COLUMNS}, day string) USING csv OPTIONS (sep ';', escape '\\\\') "
        f"PARTITIONED BY (day) CLUSTERED BY (id) INTO 2 BUCKETS COMMENT 'a\\\\b' LOCATION '{folder}' "
        "TBLPROPERTIES ('team' = 'it\\'s (ours)')"
    )
    get_session().conf.set("spark.sql.sources.partitionOverwriteMode", "dynamic")
    check_kept("kept", folder)
    assert get_session().conf.get("spark.sql.sources.partitionOverwriteMode").lower() == "dynamic"
    get_session().conf.unset("spark.sql.sources.partitionOverwriteMode")


@case
def a_hive_serde_table_keeps_its_definition():
    folder = Path("serde").absolute()
    sql(
        f"CREATE EXTERNAL TABLE serde ({OLD_COLUMNS}) PARTITIONED BY (day string) COMMENT 'scores' ROW FORMAT "
        f"DELIMITED FIELDS TERMINATED BY '\\t' STORED AS TEXTFILE LOCATION '{folder}' TBLPROPERTIES ('team' = 'ours')"
    )
    with patch(f"{__name__}.definition", lambda *given, real=definition: real(*given).replace("day INT", "day STRING")):
        check_kept("serde", folder, "AS SERDE")


@case
def what_a_table_cannot_take_is_refused():
    before = rows("kept")
    code, printed = coast(f"{SCORE} table:kept")
    assert code == 2 and "kept is partitioned by 'day'" in printed and "Reading" not in printed
    with pytest.raises(cs.CoastError, match="kept cannot take the new rows.*CSV"):
        write("kept", id="'x'", unknown_items=1, day=1, ranking="array(1)")
    Path("external 100%/notes").mkdir()
    Path("external 100%/notes/thesis.txt").write_text("years of work")
    with pytest.raises(cs.CoastError, match="also holds .*thesis.txt"):
        write("kept", id=1, unknown_items=1, day=1)
    assert rows("kept") == before and not drafts()


@case
def a_failure_or_a_kill_loses_nothing():
    folder = Path("killed").absolute()
    folder.mkdir()
    sql(f"CREATE TABLE killed ({OLD_COLUMNS}) USING orc LOCATION '{folder}' TBLPROPERTIES ('team' = 'ours')")
    before = definition("killed")
    with patch.object(replace_table, "_create_from", side_effect=Killed), pytest.raises(Killed):
        write("killed", unknown_items=1)  # the table has just been dropped
    with pytest.raises(cs.EngineError):
        write("killed", unknown_items="int(raise_error('disk full'))")
    assert rows("killed_coast_draft") == [{"unknown_items": 1}]
    assert coast(f"{SCORE} table:killed")[0] == 0
    assert definition("killed") == before and not drafts()
    assert len(pd.read_orc(next(folder.glob("part-*"))).columns) == len(get_session().table("killed").columns)
    assert sql("SELECT count(leaf) FROM killed") == [(60,)]


@case
def no_output_replaces_what_the_plan_reads():
    spark = get_session()
    sql("CREATE TABLE jdbc.app.votes (ranking string, unknown_items int)")
    sql("INSERT INTO jdbc.app.votes SELECT 'a,b,c', int(id) FROM range(20)")
    sql("CREATE VIEW few AS SELECT * FROM jdbc.app.votes WHERE unknown_items < 10")
    sql("CREATE TEMP VIEW nested AS SELECT ranking FROM few WHERE 1 IN (SELECT 1 FROM serde)")
    assert spark.table("few").inputFiles() == []
    for output in ("table:jdbc.app.votes", "table:spark_catalog.default.SERDE", "serde", "serde/day=3"):
        code, printed = coast(f"score table:nested --model out/current/model.json --output {output}")
        assert code == 2 and "an input" in printed, printed
    with pytest.raises(cs.CoastError, match="rows of an input"):
        cs.fit(spark.read.orc(os.path.abspath("killed")).cache(), on_invalid="skip", quarantine="table:killed")
    assert sql("SELECT count(*) FROM jdbc.app.votes") == [(20,)]


@case
def a_v2_table_is_altered_and_not_dropped():
    write("jdbc.app.votes", unknown_items="1.5D", leaf=2)
    assert rows("jdbc.app.votes") == [{"unknown_items": 1.5, "leaf": 2}]
    assert [table[1] for table in sql("SHOW TABLES IN jdbc.app")] == ["votes"]


@case
def saving_and_loading_print_no_java_traces():
    start = len(Path("spark.log").read_text())
    stage = CoastModel(cs.load("out/current/model.json"))
    stage.save("stage")
    stage.write().overwrite().save("stage")
    assert str(CoastModel.load("stage").model) == str(stage.model)
    with pytest.raises(cs.CoastError, match="no saved CoastModel"):
        CoastModel.load("nothing")
    assert coast(f"{SCORE} viewfs://store/here/scores.parquet")[0] == 0
    assert open_table("viewfs://store/here/scores.parquet", ReadOptions()).count() == 60
    write("quiet", unknown_items=1)
    write("quiet", unknown_items="'one'")
    logged = Path("spark.log").read_text()[start:]
    assert "\tat " not in logged and "All paths were ignored" not in logged, logged[:3000]


def run_cases():
    failures = dict.fromkeys(CASES)
    for name, function in CASES.items():
        try:
            function()
        except (Exception, pytest.fail.Exception):
            failures[name] = traceback.format_exc()
    Path("failures.json").write_text(json.dumps(failures))


if __name__ == "__main__":
    run_cases()
