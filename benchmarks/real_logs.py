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


def _named(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.set_axis(READING["column"], axis=1)


def _totals(rows: pd.DataFrame) -> pd.DataFrame:
    return _named(rows).groupby(["user", "item"], as_index=False)["value"].sum().query("value > 0")


def _retail_lines() -> pd.DataFrame:
    lines = pd.concat(pd.read_csv(day, dtype={"StockCode": str}) for day in sorted((REAL / "retail").iterdir()))
    return _named(lines.assign(StockCode=lines["StockCode"].str.upper())[["CustomerID", "StockCode", "Quantity"]])


def _ratings() -> pd.DataFrame:
    return _named(pd.read_csv(REAL / "movielens" / "ratings.csv")[["userId", "movieId", "rating"]])


def _grocery_lines() -> pd.DataFrame:
    columns = ["household_id", "product_id", "sales_value"]
    return _named(pd.read_parquet(REAL / "grocery" / "transactions.parquet", columns=columns))


def _hours_played() -> pd.DataFrame:
    rows = pd.read_csv(REAL / "steam.csv.gz", header=None)
    rows[1] = pd.factorize(rows[1], sort=True)[0]
    return _named(rows[rows[2] == "play"][[0, 1, 3]])


def retail() -> pd.DataFrame:
    return _totals(_retail_lines())


def movielens() -> pd.DataFrame:
    return _totals(_ratings())


def grocery() -> pd.DataFrame:
    return _totals(_grocery_lines())


def steam() -> pd.DataFrame:
    return _totals(_hours_played())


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
AS_SAVED: dict[str, Callable[[], pd.DataFrame]] = {
    "Online Retail": _retail_lines,
    "MovieLens": _ratings,
    "grocery": _grocery_lines,
    "Steam": _hours_played,
}
"""Four of them before they are summed, with any guests and returns."""
