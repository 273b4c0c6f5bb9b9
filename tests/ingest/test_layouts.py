"""One data set, in every layout and source, gives one model."""

import gzip
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import coast_spark as cs
from coast_spark.formats import source
from tests.cases import in_process_and_some_on_spark, on_the_other_sparks
from tests.oracle import as_pandas, essence, random_ranks

NAMES = ["café", "green tea", "juice", "milk", "水"]
RANKS = random_ranks(np.random.default_rng(0), 80, 5, "top")
ORDERS = [[NAMES[at] for at in np.argsort(row) if not np.isnan(row[at])] for row in RANKS]
EXTRAS = {"id": range(1, 81), "country": ["FR", "JP"] * 40, "age": range(20, 100), "day": "2026-01-02"}
MAPS = [{name: rank for rank, name in enumerate(order, 1)} for order in ORDERS]


def table(**columns):
    return pd.DataFrame(EXTRAS | columns)


def long_table(value, sign=1):
    rows = [(f"u{at}", name, sign * rank, "FR") for at, ranks in enumerate(MAPS) for name, rank in ranks.items()]
    return pd.DataFrame(rows, columns=["user", "item", value, "country"]).sample(frac=1, random_state=1)


def wide(values, prefix=""):
    return table(**{prefix + name: values[:, at] for at, name in reversed(list(enumerate(NAMES)))})


LAYOUTS = {
    "orders": (table(ranking=ORDERS), {}),
    "tied groups": (table(ranking=[[[name] for name in order] for order in ORDERS]), {}),
    "arrows": (table(answer=[" > ".join(order) for order in ORDERS]), {}),
    "commas": (table(answer=[",".join(order) for order in ORDERS]), {}),
    "printed lists": (table(ranking=list(map(str, ORDERS))), {}),
    "choices": (table(**{f"Choice {at + 1}": [(order + [None] * 5)[at] for order in ORDERS] for at in range(5)}), {}),
    "positions in names": (table(ranking=[[NAMES.index(n) for n in order] for order in ORDERS]), {"items": NAMES}),
    "rank arrays": (table(ranking=RANKS.tolist()), {"layout": "ranks", "items": NAMES}),
    "rank maps": (table(ranking=MAPS), {}),
    "rank pairs": (table(ranking=[[{"item": k, "rank": v} for k, v in ranks.items()] for ranks in MAPS]), {}),
    "wide": (wide(RANKS), {}),
    "wide from 0": (wide(RANKS - 1), {}),
    "wide with 0 for unranked": (wide(np.nan_to_num(RANKS)), {}),
    "wide with gaps": (wide(RANKS**2, "rank_"), {}),
    "wide scores": (wide(2.3 - RANKS / 3), {}),
    "named scores": (wide(6 - RANKS, "score "), {}),
    "score maps": (table(scores=[{k: 10 - v for k, v in ranks.items()} for ranks in MAPS]), {}),
    "long": (long_table("rank"), {}),
    "long scores": (long_table("rating", -1), {}),
    "long by its values": (long_table("value"), {}),
}


@pytest.fixture(scope="module")
def expected():
    return cs.fit(RANKS, layout="ranks", items=NAMES, max_leaves=4)


def check(data, expected, **options):
    model = cs.fit(data, max_leaves=4, **options)
    assert essence(model) == essence(expected)
    return model


# Both engines run one parser, so Spark gets one layout for each type of column, and a long table for its shuffle.
OF_EACH_TYPE = ["orders", "tied groups", "choices", "rank arrays", "rank maps", "rank pairs", "wide", "long scores"]


@pytest.mark.quick_cases(
    "*-orders",
    "local-tied groups",
    "local-choices",
    "local-rank maps",
    "*-wide",
    "local-wide with 0 for unranked",
    "*-long scores",
)
@in_process_and_some_on_spark("layout", LAYOUTS, OF_EACH_TYPE)
def test_every_layout(layout, engine, expected):
    data, options = LAYOUTS[layout]
    model = check(data, expected, engine=engine, **options)
    if engine == "local":
        scored = model.transform(data)
        assert list(scored.columns[: data.shape[1]]) == list(data.columns)
        rows = data["user"].str[1:].astype(int) if "long" in layout else range(80)
        assert scored["distance"].tolist() == expected.transform(RANKS)["distance"][rows].tolist()


@pytest.mark.quick_cases(
    "csv-orders",
    "csv-arrows",
    "csv-commas",
    "csv-printed lists",
    "csv-rank arrays",
    "csv-wide with gaps",
    "csv-score maps",
    "csv-long",
    "jsonl-tied groups",
    "jsonl-rank maps",
    "jsonl-rank pairs",
    "jsonl-wide from 0",
    "jsonl-named scores",
    "jsonl-long by its values",
    "xlsx-choices",
    "xlsx-positions in names",
    "xlsx-wide",
    "xlsx-wide with 0 for unranked",
    "xlsx-wide scores",
    "xlsx-long scores",
)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("suffix", ["csv", "jsonl", "xlsx"])
def test_every_layout_in_text_files(layout, suffix, expected, tmp_path):
    data, options = LAYOUTS[layout]
    path = tmp_path / f"data.{suffix}"
    if suffix == "jsonl":
        data.to_json(path, orient="records", lines=True)
    else:
        data = data.apply(lambda column: column.map(json.dumps) if isinstance(column.iloc[0], list | dict) else column)
        data.to_csv(path, index=False) if suffix == "csv" else data.to_excel(path, index=False)
    check(path, expected, **options)


def write_source(kind, folder):
    data = LAYOUTS["wide"][0]
    if kind in ("folder", "glob"):
        for day, part in enumerate((data[:30], data[30:])):
            (folder / f"batch={day}").mkdir()
            part.to_parquet(folder / f"batch={day}" / "part.parquet", index=False)
        (folder / "_SUCCESS").touch()
        return folder if kind == "folder" else folder / "*" / "*.parquet"
    path = folder / f"data.{kind}"
    if kind == "soi":
        header = [f"# ALTERNATIVE NAME {at + 1}: {name}" for at, name in enumerate(NAMES[::-1])]
        counts = pd.Series([",".join(str(5 - NAMES.index(name)) for name in order) for order in ORDERS]).value_counts()
        path.write_text("\n".join([*header, *(f"{count}: {order}" for order, count in counts.items())]), "utf-8")
    elif kind == "xlsx":
        data.to_excel(path, index=False)
    else:
        text = (
            LAYOUTS["rank maps"][0].to_json(orient="records", lines=True) if "jsonl" in kind else data.to_csv(sep="\t")
        )
        path.write_bytes((gzip.compress if kind.endswith("gz") else bytes)(text.encode()))
    return path


@pytest.mark.parametrize("kind", ["folder", "glob", "soi", "xlsx", "tsv.gz", "jsonl"])
def test_every_source(kind, engine, expected, tmp_path):
    check(write_source(kind, tmp_path), expected, engine=engine)


@pytest.mark.quick_cases("title", "two files")
@pytest.mark.parametrize("kind", ["tsv.gz", "jsonl", "title", "utf-16", "two files"])
def test_large_text_is_parsed_by_the_executors(kind, spark, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "DRIVER_BYTES", 0)
    data, path = LAYOUTS["commas"][0], tmp_path / "data.csv"
    if kind == "title":
        path.write_text("Drinks survey\n\n" + data.to_csv(index=False).replace("\n", "\r\n"), "utf-8-sig")
    elif kind == "utf-16":
        data.to_csv(path, index=False, encoding="utf-16")
    elif kind == "two files":
        data[:30].to_csv(path, index=False)
        data[30:].iloc[:, ::-1].to_csv(tmp_path / "other.csv", index=False)
        path = tmp_path
    else:
        path = write_source(kind, tmp_path)
    check(path, expected, engine="spark")


def test_the_row_groups_of_a_parquet_file_are_each_read_once(spark, expected, tmp_path, monkeypatch):
    monkeypatch.setattr("coast_spark.formats.parquet_scan._TASK_BYTES", 6000)
    monkeypatch.setattr("coast_spark.detect.head.HEAD_ROWS", 9)
    LAYOUTS["orders"][0].to_parquet(tmp_path / "d.parquet", row_group_size=9)
    check(tmp_path / "d.parquet", expected, engine="spark")


@on_the_other_sparks
def test_sources_that_only_spark_can_read(spark, expected, tmp_path, remote):
    frame = spark.createDataFrame([(order,) for order in ORDERS], "ranking array<string>")
    frame.write.mode("overwrite").saveAsTable("drinks")
    frame.write.orc(str(tmp_path / "orc"))
    frame.write.json(f"{remote}/json")
    check("table:drinks", expected)
    check(tmp_path / "orc", expected, format="orc")
    check(f"{remote}/json", expected)


def test_scores_of_a_long_table_keep_every_row_on_spark(spark, expected):
    data = LAYOUTS["long"][0]
    scored = [as_pandas(expected.transform(data, engine=name)) for name in ("local", "spark")]
    pd.testing.assert_frame_equal(*(each.sort_values(["user", "item"], ignore_index=True) for each in scored))


def test_arrow_types_and_numeric_items(expected):
    ids = dict(zip(NAMES, [7, 30, 101, 4000, 10**12]))
    orders = pa.array([[ids[name] for name in order] for order in ORDERS], pa.large_list(pa.uint64()))
    summary = cs.fit(pa.table({"ranking": pa.chunked_array([orders[:7], orders[7:]])}), max_leaves=4).summary()
    assert summary["items"] == list(ids.values())
    assert summary["distortion"] == expected.summary()["distortion"]
    check(pa.table({"ranking": pa.array(MAPS)}), expected)
    check(LAYOUTS["choices"][0].astype("category"), expected)
