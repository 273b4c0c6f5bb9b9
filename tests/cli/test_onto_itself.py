"""Scoring a file onto itself loses nothing, and a quarantine holds each malformed line whole."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.cli import main

EXPORTS = Path(__file__).parents[1] / "fixtures" / "exports"
LONG = "and so on " * 30
CSV = "id,tea,milk,juice\n" + "1,1,2,3\n2,2,1,3\n3,3,1,2\n" * 4
FILES = {
    "plain.csv": (CSV, f"4,1,2,3,{LONG},  the end"),
    "quoted.csv": (CSV, f'4,1,2,3,"two\nlines", {LONG}'),
    "lines.jsonl": (
        '{"ranking": ["tea", "milk"]}\n{"ranking": ["milk", "juice"]}\n' * 4,
        f'{{"note": "{LONG}", "ranking": [',
    ),
    "ballots.soi": ("# ALTERNATIVE NAME 1: tea\n# ALTERNATIVE NAME 2: milk\n3: 1,2\n2: 2,1\n", f"1: 2,1 {LONG}!"),
    "ballots.abif": ("3: tea > milk\n2: milk > tea\n1: milk > juice\n", f"{LONG}!"),
}


def score_onto_itself(path, *flags):
    model = path.with_name("m.json")
    cs.fit(path, max_leaves=1, on_invalid="skip").save(model)
    return main(["score", str(path), "--model", str(model), "--output", str(path), "--on-invalid", "skip", *flags])


@pytest.mark.parametrize("name", FILES)
def test_a_quarantine_holds_the_whole_line(name, tmp_path):
    sound, malformed = FILES[name]
    (tmp_path / name).write_text(f"{sound}{malformed}\n{sound.splitlines()[-1]}\n")
    cs.fit(tmp_path / name, max_leaves=1, on_invalid="skip", quarantine=tmp_path / "q.parquet")
    assert pd.read_parquet(tmp_path / "q.parquet")["invalid_text"].tolist() == [malformed]


@pytest.mark.parametrize("name", ["plain.csv", "lines.jsonl"])
@pytest.mark.long
def test_so_it_does_when_executors_split_the_file(spark, name, tmp_path, monkeypatch):
    monkeypatch.setattr("coast_spark.formats.source.DRIVER_BYTES", 0)
    (tmp_path / name).write_text("".join(FILES[name]))
    cs.fit(tmp_path / name, max_leaves=1, on_invalid="skip", quarantine=tmp_path / "q.parquet", engine="spark")
    assert pd.read_parquet(tmp_path / "q.parquet")["invalid_text"].tolist() == [FILES[name][1]]


@pytest.mark.parametrize("name", ["plain.csv", "lines.jsonl"])
def test_a_malformed_line_stays_in_the_file_however_often_it_is_scored(name, tmp_path):
    path, quarantine = tmp_path / name, ["--quarantine", str(tmp_path / "q.parquet")]
    path.write_text("".join(FILES[name]))
    again = ["score", str(path), "--model", str(tmp_path / "m.json"), "--output", str(path)]
    assert score_onto_itself(path, *quarantine) == 0
    assert main([*again, "--on-invalid", "skip", *quarantine]) == 2  # it has the columns already
    assert pd.read_parquet(tmp_path / "q.parquet")["invalid_text"].tolist() == [FILES[name][1]]
    assert main([*again, "--on-invalid", "skip", "--prefix", "again_", *quarantine]) == 0
    rows = pd.read_csv(path) if name.endswith("csv") else pd.read_json(path, lines=True)
    assert rows["invalid_text"].dropna().tolist() == [FILES[name][1]]


@pytest.mark.parametrize("name", ["qualtrics_three_headers.csv", "surveymonkey_two_headers.csv", "titled", "ballots"])
def test_a_file_with_more_than_its_table_is_not_replaced(name, tmp_path, capsys):
    path = tmp_path / "in.csv"
    if name in ("titled", "ballots"):
        path.write_text("Spring survey\n\n" + CSV if name == "titled" else FILES["ballots.abif"][0])
    else:
        shutil.copy(EXPORTS / name, path)
    before = path.read_bytes()
    assert (score_onto_itself(path), path.read_bytes()) == (2, before)
    assert "writing over it would lose" in capsys.readouterr().err
