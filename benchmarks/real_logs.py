"""Five real logs, each as a frame of user, item and a positive value, with a row for each user and item."""

from __future__ import annotations

import gzip
from collections.abc import Callable
from typing import Any

import pandas as pd

from .harness import REAL

READING: dict[str, Any] = {
    "layout": "long",
    "column": ["user", "item", "value"],
    "values": "scores",
    "unranked": "last",
}
GROUPS_ALONE: dict[str, Any] = {"max_leaves": 1, "tree_items": 5, "median": "borda"}


def _totals(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.set_axis(READING["column"], axis=1)
    return rows.groupby(["user", "item"], as_index=False)["value"].sum().query("value > 0")


def retail() -> pd.DataFrame:
    lines = pd.concat(pd.read_csv(day, dtype={"StockCode": str}) for day in sorted((REAL / "retail").iterdir()))
    return _totals(lines.assign(StockCode=lines["StockCode"].str.upper())[["CustomerID", "StockCode", "Quantity"]])


def movielens() -> pd.DataFrame:
    return _totals(pd.read_csv(REAL / "movielens" / "ratings.csv")[["userId", "movieId", "rating"]])


def grocery() -> pd.DataFrame:
    columns = ["household_id", "product_id", "sales_value"]
    return _totals(pd.read_parquet(REAL / "grocery" / "transactions.parquet", columns=columns))


def steam() -> pd.DataFrame:
    rows = pd.read_csv(REAL / "steam.csv.gz", header=None)
    rows[1] = pd.factorize(rows[1], sort=True)[0]
    return _totals(rows[rows[2] == "play"][[0, 1, 3]])


def gowalla() -> pd.DataFrame:
    with gzip.open(REAL / "gowalla.txt.gz", "rt") as lines:
        visits = [(int(user), int(place), 1) for user, *places in map(str.split, lines) for place in places]
    return _totals(pd.DataFrame(visits))


LOGS: dict[str, Callable[[], pd.DataFrame]] = {
    "Online Retail": retail,
    "MovieLens": movielens,
    "grocery": grocery,
    "Steam": steam,
    "Gowalla": gowalla,
}
