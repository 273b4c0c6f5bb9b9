import sqlite3

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.formats.arrow_spark import to_spark
from coast_spark.formats.memory import from_memory
from tests.oracle import random_ranks

NAMES = ["<script>", "it's", '"q" `t`', "$x $y$", "back\\", "水"]
RANKS = random_ranks(np.random.default_rng(0), 150, 6, "ties")
RANKS[np.random.default_rng(1).random(RANKS.shape) < 0.25] = np.nan
RANKS[:, 0] = np.nan_to_num(RANKS[:, 0], nan=2)


def groups(names):
    return [[[names[at] for at in np.flatnonzero(row == rank)] for rank in np.unique(row[row > 0])] for row in RANKS]


HOSTILE = [*NAMES[:3], "${env:HOME}", *NAMES[4:]]
ORDERS = [[name for group in row for name in group] for row in groups(HOSTILE)]
MAPS = [{name: rank for name, rank in zip(HOSTILE, row) if rank > 0} for row in RANKS]
TABLES = {
    "orders": (
        {"ranking": [[f" {name.upper()}" for name in order] if at == 5 else order for at, order in enumerate(ORDERS)]},
        {},
    ),
    "groups": ({"ranking": groups(HOSTILE)}, {}),
    "arrows": ({"ranking": [" > ".join(" = ".join(group) for group in row) for row in groups("abcdef")]}, {}),
    "braces": ({"ranking": [",".join("{" + ",".join(group) + "}" for group in row) for row in groups("abcdef")]}, {}),
    "array": ({"ranking": np.nan_to_num(RANKS).tolist()}, {"layout": "ranks", "zero": "unranked"}),
    "map": ({"scores": MAPS}, {}),
    "pairs": ({"ranking": [[{"rank": v, "item": k} for k, v in row.items()] for row in MAPS]}, {}),
    "wide": (dict(zip(NAMES, RANKS.T)), {"layout": "ranks"}),
    "choices": ({f"choice {at}": [(order + [None] * 6)[at] for order in ORDERS] for at in range(6)}, {}),
    "long": (
        dict(zip(["user", "item", "rank"], zip(*((at, *pair) for at, row in enumerate(MAPS) for pair in row.items())))),
        {},
    ),
}


def check(layout, unranked, dialect, query):
    columns, options = TABLES[layout]
    data, key = pd.DataFrame(columns).rename_axis("id").reset_index(), "user" if layout == "long" else "id"
    model = cs.fit(data, max_leaves=8, unranked=unranked, **options)
    grouping = " GROUP BY user" if layout == "long" else ""
    found = query(data, f"SELECT {key}, {model.to_sql(dialect=dialect)} FROM t{grouping}")
    assert dict(map(tuple, found)) == dict(model.transform(data)[[key, "leaf"]].values.tolist())


@pytest.mark.quick_cases("orders-last", "arrows-unknown", "wide-unknown", "long-unknown")
# A layout decides how a rank is found, and `unranked` how two are compared. "unknown" shows up any missing NULL.
@pytest.mark.parametrize(
    ("layout", "unranked"), [("orders", "last"), ("map", "last"), *((layout, "unknown") for layout in TABLES)]
)
def test_spark_sql_assigns_the_same_leaves(spark, layout, unranked):
    def query(data, text):
        to_spark(from_memory(data), spark).createOrReplaceTempView("t")
        return spark.sql(text).collect()

    check(layout, unranked, "spark", query)


@pytest.mark.parametrize("unranked", ["last", "unknown"])
@pytest.mark.parametrize("layout", ["wide", "choices", "long"])
def test_standard_sql_assigns_the_same_leaves(layout, unranked):
    def query(data, text):
        database = sqlite3.connect(":memory:")
        data.to_sql("t", database, index=False)
        return database.execute(text).fetchall()

    check(layout, unranked, "standard", query)


def test_standard_sql_refuses_arrays():
    with pytest.raises(cs.CoastError, match="dialect='spark'"):
        cs.fit([list("ab"), list("ba")], max_leaves=2).to_sql(dialect="standard")
