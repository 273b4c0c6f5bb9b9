"""Invented files in the shapes of real exports, each with its right answer."""

import gzip
import io
import json
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.cli import main
from coast_spark.formats import source, spark_text
from tests.cases import long_but_the_last
from tests.oracle import as_pandas

FOLDER = Path(__file__).parents[1] / "fixtures" / "exports"
CASES = json.loads((FOLDER / "expected.json").read_text())
# The others are read with the options that their case gives.
ASKED = {"maxdiff_long.csv", "value_labels.csv", "head_to_head_counts.csv", "impressions_no_user.csv"}
TEXT = [name for name in CASES if not name.endswith((".xlsx", ".sav", ".dta"))]


def is_right(model, case):
    summary = model.summary()
    names = list(map(str, summary["items"]))
    if "items" not in case:
        return not set(names) & set(case["not_items"])
    if sorted(names) != sorted(case["items"]):
        return False
    first, second, value = case["pair"]
    pair = model.pair_probabilities().values[names.index(first), names.index(second)]
    found = [summary["n_rankings"], summary["root_variability"], pair]
    return found == pytest.approx([case["n_rankings"], case["root_variability"], value], abs=1e-6)


def outcome(data, name, aided=True, **options):
    if name.endswith(".sav"):
        pytest.importorskip("pyreadstat")
    try:
        return is_right(
            cs.fit(data, max_leaves=1, **CASES[name].get("options", {}) if aided else {}, **options), CASES[name]
        )
    except cs.CoastError:
        return "refused"


def expected(name):
    return "refused" if name in ASKED else True


@pytest.mark.quick_cases(
    "als_topandas.csv",
    "ballots.blt",
    "battles_arena.csv",
    "cvr_nyc.csv",
    "cvr_overvote.csv",
    "gforms_grid_ordinal_choice.csv",
    "head_to_head_counts.csv",
    "judge_preference.jsonl",
    "judges_in_columns.csv",
    "maxdiff_long.csv",
    "msforms_commas.xlsx",
    "profile_with_preamble.csv",
    "qualtrics_three_headers.csv",
    "qualtrics_two_questions.csv",
    "race_long_dnf.csv",
    "ratings.dat",
    "survey.sav",
    "surveymonkey_two_headers.csv",
    "trec_run.txt",
)
@pytest.mark.parametrize("name", CASES)
def test_with_its_options_and_with_none(name):
    assert outcome(FOLDER / name, name) == expected(name)
    assert CASES[name].get("needs_options") or outcome(FOLDER / name, name, aided=False) in (True, "refused")


# Small text is read by the driver, as in process. These stand for its ways of reading headers and records.
READ_BY_THE_DRIVER = [
    *("qualtrics_three_headers.csv", "qualtrics_free_text.csv", "surveymonkey_two_headers.csv", "ratings.dat"),
    *("profile_with_preamble.csv", "judges_in_columns.csv", "judge_preference.jsonl", "run_by_query_transposed.json"),
]


@pytest.mark.slow
@pytest.mark.parametrize("split_by_executors", [False, True])
def test_the_same_on_spark(spark, monkeypatch, split_by_executors):
    monkeypatch.setattr(source, "DRIVER_BYTES", 0 if split_by_executors else source.DRIVER_BYTES)
    names = CASES if split_by_executors else READ_BY_THE_DRIVER
    found = {name: outcome(FOLDER / name, name, engine="spark") for name in names}
    documents = {name: "refused" for name in names if name.endswith(".json") and split_by_executors}
    assert found == {name: expected(name) for name in names} | documents


@pytest.mark.parametrize("name", long_but_the_last(TEXT))
def test_saved_again(name, tmp_path):
    text = (FOLDER / name).read_text()
    for content in (
        text.encode("utf-16"),
        text.replace("\n", "\r\n").encode("utf-8-sig"),
        gzip.compress(f"{text}\n\n".encode()),
    ):
        (tmp_path / name).write_bytes(content)
        assert outcome(tmp_path / name, name) == expected(name)


@pytest.mark.quick_cases("local-surveymonkey_two_headers.csv", "spark-qualtrics_three_headers.csv")
@pytest.mark.parametrize("name", ["qualtrics_three_headers.csv", "surveymonkey_two_headers.csv", "battles_arena.csv"])
def test_an_export_that_pandas_or_spark_or_excel_has_had(name, engine, request, tmp_path):
    if engine == "spark":
        table = request.getfixturevalue("spark").read.csv(str(FOLDER / name), header=True, escape='"')
    else:
        table = pd.read_csv(FOLDER / name)
        pd.read_csv(FOLDER / name, header=None).to_excel(tmp_path / "d.xlsx", header=False, index=False)
        assert outcome(tmp_path / "d.xlsx", name) is True
    assert outcome(table, name) is True
    assert len(as_pandas(cs.fit(FOLDER / name).transform(table))) == CASES[name]["n_rankings"]


@pytest.mark.parametrize("name", [name for name in CASES if name not in ASKED and "sav" not in name])
@pytest.mark.long
def test_a_saved_model_scores_its_file_and_its_scores_read_the_same(name, tmp_path):
    options = CASES[name].get("options", {})
    cs.fit(FOLDER / name, max_leaves=2, **options).save(tmp_path / "m.json")
    model = cs.load(tmp_path / "m.json")
    about_the_file = {key: options[key] for key in options.keys() & {"format", "delimiter", "transpose"}}
    assert model.evaluate(FOLDER / name, **about_the_file)["distortion"] == pytest.approx(model.summary()["distortion"])
    scored = model.transform(FOLDER / name, **about_the_file)
    if not about_the_file and not name.startswith("qualtrics") and "items" in CASES[name]:
        assert outcome(scored, name) is True


@pytest.mark.parametrize("name", [name for name in CASES if "sav" not in name])
@pytest.mark.long
def test_every_option_that_inspect_offers_gives_what_it_shows(name, capsys):
    if name == "blt_as_csv.csv":
        pytest.skip("it cannot be opened without its format")
    for offered in cs.inspect(FOLDER / name).summary()["rankings"]:
        assert (
            main(
                [
                    "fit",
                    str(FOLDER / name),
                    "--json",
                    "--on-invalid",
                    "skip",
                    "--max-leaves",
                    "1",
                    *shlex.split(offered["flags"]),
                ]
            )
            == 0
        )
        assert json.loads(capsys.readouterr().out)["items"] == offered["items"]
        (again,) = (
            its for its in cs.inspect(FOLDER / name, **offered["options"]).summary()["rankings"] if its["is_read"]
        )
        assert again["rows"] == offered["rows"]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        (
            "qualtrics_two_questions.csv",
            r"(?s)2 questions.*Plum > Pear > Fig.*question='Q1'.*Ferry > Bike.*question='Q2'",
        ),
        ("gforms_two_questions_choices.csv", "question='Travel'"),
        ("judges_in_columns.csv", "Plum > Pear > Fig.*transpose=True"),
        ("song_points_matrix.csv", "As scores.*: Plum > Pear > Fig.*transpose=True, layout='scores'"),
        ("never_tried.csv", r"missing=\['Never tried'\]"),
        ("cvr_count_xxx.csv", r"missing=\['XXX'\]"),
        ("blt_as_csv.csv", "BLT file that was saved as CSV.*format='blt'"),
        ("head_to_head_counts.csv", "each row is a pair, with counts of its wins"),
        ("impressions_no_user.csv", "'position', 'click' are about the row"),
        ("long_three_point_columns.csv", r"column=\['region', 'entry', 'overall_points'\]"),
        ("maxdiff_long_flags.csv", "Lime > Plum > Pear.*user='resp.id'"),
        ("wahl_numeric_ids.csv", "item 4 > item 26 > item 29 > item 18.*layout='orders'"),
        ("maxdiff_long.csv", "Lime > Kiwi > Pear.*user='id'"),
    ],
)
def test_the_advice(name, message):
    with pytest.raises(cs.CoastError, match=message):
        cs.fit(FOLDER / name)


@pytest.mark.parametrize(
    ("name", "options", "notice"),
    [
        ("cvr_overvote.csv", {}, "'overvote' 3 times, 'undervote' 16 times"),
        ("race_long_dnf.csv", {}, "'dnf' 1 time, 'dsq' 1 time, 'nc' 1 time"),
        ("ranks_minus99.csv", {}, "'-99' 23 times"),
        ("never_tried.csv", {"missing": "Never tried"}, "'never tried' 23 times"),
        ("other_numbers.csv", {}, "Left out the numbers in 'children', 'cars'"),
        ("battles_arena.csv", {}, "give user='judge'"),
    ],
)
def test_what_is_not_read_is_said(name, options, notice):
    assert notice in "\n".join(cs.fit(FOLDER / name, **options).notices)


@pytest.mark.quick_cases("msforms_commas.xlsx")
@pytest.mark.parametrize("name", ["ballots.blt", "cvr_overvote.csv", "msforms_commas.xlsx"])
def test_piped_input(name):
    command = [sys.executable, "-m", "coast_spark", "fit", "-", "--json"]
    printed = subprocess.run(command, input=(FOLDER / name).read_bytes(), capture_output=True, check=True).stdout
    assert sorted(json.loads(printed)["items"]) == sorted(CASES[name]["items"])
    assert outcome(io.BytesIO((FOLDER / name).read_bytes()), name) is True


def test_inspect_reads_only_the_start_of_a_large_file(tmp_path, monkeypatch):
    for module in (source, spark_text):
        monkeypatch.setattr(module, "PREVIEW_BYTES", 4000)
    text = (FOLDER / "qualtrics_free_text.csv").read_text()
    (tmp_path / "d.csv").write_text(text * 3 + '"a quote that never closes')
    found = cs.inspect(tmp_path / "d.csv")
    assert found.rankings["rows"][0][0] == "Plum > Pear > Fig > Kiwi > Lime"
    assert found.left_out["Progress"] == "the survey tool's own record" and "Q4_position" in found.left_out
    assert "fit would read number 1" in str(found)
