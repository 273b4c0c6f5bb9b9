"""What makes a day new, and that nothing is published which the next night cannot open."""

import shutil
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import coast_spark as cs
from coast_spark import nightly
from coast_spark.detect.opening import open_table
from coast_spark.model import file
from coast_spark.nightly.day import digest_of
from coast_spark.nightly.settings import Settings
from coast_spark.runtime.options import ReadOptions
from tests.nightly.job import Job

RANKS = pd.DataFrame([[1, 2, 3]] * 8 + [[2, 1, 3]], columns=["tea", "milk", "juice"])


def write_header(path, names):
    RANKS.set_axis(names, axis=1).to_csv(path, index=False)


def write_dictionary(path, names):
    choices = [pa.DictionaryArray.from_arrays(pa.array(RANKS[name] - 1), names) for name in RANKS]
    pq.write_table(pa.table(choices, ["choice_1", "choice_2", "choice_3"]), path)


def write_preflib(path, names):
    """A fourth item, which nobody ranks, is only in the header."""
    header = [f"# ALTERNATIVE NAME {number}: {name}" for number, name in enumerate([*RANKS, names[0] + " too"], 1)]
    path.write_text("\n".join([*header, "8: 1,2,3", "1: 2,1,3"]))


@pytest.mark.parametrize(
    ("name", "write"), [("csv", write_header), ("parquet", write_dictionary), ("soi", write_preflib)]
)
def test_a_day_whose_names_were_corrected_is_published_again(name, write, tmp_path):
    (tmp_path / "n.toml").write_text(f'input = "{tmp_path}/{{date}}.{name}"\noutput = "{tmp_path}/out"')
    runs = []
    for names in (["tae", "milk", "juice"], ["tea", "milk", "juice"], ["tea", "milk", "juice"]):
        write(tmp_path / f"2026-03-01.{name}", names)
        runs.append(nightly.run(tmp_path / "n.toml", "2026-03-01"))
    assert runs[0]["run"] != runs[1]["run"] == runs[2]["run"]
    assert "tae" not in str(cs.load(f"{runs[1]['location']}/model.json").summary()["items"])


def test_a_day_whose_labels_were_corrected_is_published_again(tmp_path):
    job = Job(tmp_path, extra=f'[options]\nlabels = "{tmp_path}/labels.csv"')
    date = job.day(1)
    for title in ("Aple", "Apple"):
        (tmp_path / "labels.csv").write_text(f"id,title\na,{title}\nb,Banana\nc,Cherry\n")
        assert cs.load(f"{job.run(date)['location']}/model.json").summary()["labels"]["a"] == title


def test_the_digest_sees_empty_columns_types_and_microseconds(engine):
    noon = pd.Timestamp("2026-03-01 12:00")
    variants = [
        {"a": [1], "at": [noon], "note": pa.nulls(1, pa.string())},
        {"a": [1], "at": [noon], "remark": pa.nulls(1, pa.string())},
        {"a": ["1"], "at": [noon], "note": pa.nulls(1, pa.string())},
        {"a": [1], "at": [noon + pd.Timedelta(1, "us")], "note": pa.nulls(1, pa.string())},
    ]
    tables = [open_table(pa.table(columns), ReadOptions(engine=engine)) for columns in [*variants, variants[0]]]
    *digests, again = (digest_of(table, Settings(), None) for table in tables)
    assert len(set(digests)) == len(variants) and again == digests[0]


def test_a_model_that_would_not_open_is_not_published(tmp_path, monkeypatch):
    job = Job(tmp_path)
    with monkeypatch.context() as patch:
        dumps = file.dumps
        patch.setattr(file, "dumps", lambda fitted: dumps(fitted).replace('"bands"', '"bends"'))
        with pytest.raises(cs.EngineError, match="nothing was published.*'bands' is missing"):
            job.run(job.day(1))
    assert nightly.latest(job.output) is None
    assert job.run(job.day(2))["refit_reason"] == "first run"


def test_a_folder_that_was_stuck_on_a_small_group_carries_on(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "nightly-v2-small-group", tmp_path / "out")
    job = Job(tmp_path)
    first = nightly.latest(job.output)
    shape = {"family": "catalogue", "items": 120, "top": 8, "components": 3, "shares": [60, 37, 3], "phi": 0.1}
    cs.simulate(600, seed=2, centre_seed=0, **shape).to_parquet(tmp_path / "in-2026-03-02.parquet")
    second = job.run("2026-03-02")
    assert (second["model_run"], second["group_ids"], second["drift"]) == (first["run"], [0, 1, 2], False)
