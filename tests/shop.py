"""A small shop with three tastes: its till lines, its products and its customers."""

import numpy as np
import pandas as pd

QUICK = {"max_leaves": 1, "tree_items": 5, "median": "borda"}
LOG = {"layout": "events", "column": ["customer", "product", "quantity"]}


def products():
    """Each taste has 30 products in six categories. Three more are fuel, and one has no category."""
    table = pd.DataFrame({"product": [f"p{number}" for number in range(94)]})
    table["category"] = [f"shelf {number // 5}" for number in range(90)] + ["petrol"] * 3 + [None]
    table["department"] = ["food"] * 60 + ["home"] * 30 + ["FUEL"] * 3 + ["home"]
    return table


def till_lines(seed=0, people=240, lines=3000):
    """Some lines are guests' and some are returns. A customer's taste is their id modulo 3."""
    rng = np.random.default_rng(seed)
    customers = rng.integers(people, size=lines)
    numbers = 30 * (customers % 3) + np.minimum(rng.geometric(0.1, lines) - 1, 29)
    numbers = np.where(rng.random(lines) < 0.1, rng.integers(90, 94, lines), numbers)
    return pd.DataFrame(
        {
            "customer": np.where(rng.random(lines) < 0.05, np.nan, customers),
            "product": [f"p{number}" for number in numbers],
            "quantity": rng.integers(1, 6, lines) * np.where(rng.random(lines) < 0.03, -1, 1),
            "price": rng.integers(50, 900, lines) / 100,
        }
    )


def customers(people=200):
    """It lacks the last 40 customers."""
    ids = np.arange(people)
    return pd.DataFrame(
        {"customer": ids, "age": 25 + 15 * (ids % 3) + ids % 7, "region": np.where(ids % 3, "north", "south")}
    )


def on(engine, request, frame):
    if engine == "local":
        return frame
    rows = frame.astype(object).where(frame.notna(), None)
    return request.getfixturevalue("spark").createDataFrame(rows.to_numpy().tolist(), list(frame)).repartition(3)


def as_pandas(frame):
    return frame if isinstance(frame, pd.DataFrame) else frame.toPandas()
