"""`make demo`: a made-up recipe shop's log of orders, from segments on local Spark to a nightly job."""

import datetime
import itertools
import logging
import random
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

import coast_spark as cs
from coast_spark import nightly

STYLES = ["Classic", "Quick", "Spiced", "Rustic", "Roasted", "Summer", "Winter", "Sunday"]
FLAVOURS = ["lemon", "ginger", "pumpkin", "coconut", "almond", "apple", "carrot", "sesame"]
TASTES = [["curry", "noodles", "stew"], ["cake", "tart", "scones"], ["salad", "soup", "bowl"]]
PRICES = {dish: price for dishes, price in zip(TASTES, [9.0, 4.0, 6.5]) for dish in dishes}
RECIPES = [" ".join(words) for words in itertools.product(STYLES, FLAVOURS, PRICES)]
TITLE = "Recipe kit orders"

CUSTOMERS = 20_000
DAYS = [datetime.date(2026, 3, 1) + datetime.timedelta(number) for number in range(10)]
WINDOW_DAYS = 7
CRAZE = "Winter plum pudding"  # which appears on the last day
COLUMNS = ["customer", "product", "quantity"]
FOLDER = Path("out/demo")
SETTINGS = f"""input = "{FOLDER}/orders/{{date}}.parquet"
output = "{FOLDER}/nightly"
window_days = {WINDOW_DAYS}
totals = ["quantity*price"]

[options]
layout = "events"
column = {COLUMNS}
"""


def orders_on(day: datetime.date) -> pd.DataFrame:
    """A day's order lines. Each customer has one of three tastes, and orders on about two days in five."""
    recipes = random.Random(0).sample(RECIPES, len(RECIPES))
    tastes = np.random.default_rng(0).choice(len(TASTES), CUSTOMERS, p=[0.5, 0.3, 0.2])
    rng = np.random.default_rng(day.toordinal())
    is_ordering = rng.random(CUSTOMERS) < 0.4
    baskets = []
    for taste, dishes in enumerate(TASTES):
        customers = np.flatnonzero(is_ordering & (tastes == taste))
        liked_first = sorted(recipes, key=lambda recipe: recipe.split()[-1] not in dishes)
        lists = cs.simulate(
            len(customers),
            items=recipes,
            components=[liked_first],
            family="catalogue",
            top=3,
            phi=0.6,
            seed=int(rng.integers(2**31)),
            centre_seed=0,
        )
        baskets.append(pd.DataFrame({"customer": customers, "product": lists["ranking"]}))
    lines = pd.concat(baskets).explode("product", ignore_index=True)
    lines["price"] = [PRICES[recipe.split()[-1]] for recipe in lines["product"]]
    if day == DAYS[-1]:
        lines.loc[rng.random(len(lines)) < 0.05, "product"] = CRAZE
    return lines.assign(quantity=rng.integers(1, 4, len(lines)))


def first_week() -> pd.DataFrame:
    return pd.concat(map(orders_on, DAYS[:WINDOW_DAYS]), ignore_index=True)


def heading(text: str) -> None:
    print(f"\n== {text}\n", flush=True)


def main() -> None:
    print("This log is synthetic: three made-up tastes in recipes, with noise.")
    shutil.rmtree(FOLDER, ignore_errors=True)
    (FOLDER / "orders").mkdir(parents=True)
    for day in DAYS:
        orders_on(day).to_parquet(FOLDER / "orders" / f"{day}.parquet")
    week = FOLDER / "first-week.parquet"
    first_week().to_parquet(week)

    heading("Which segments are there, and how firm are they? Only the log's columns are named.")
    model = cs.fit(week, layout="events", column=COLUMNS, engine="spark")
    print("", model, sep="\n")
    logging.getLogger("coast_spark").setLevel(logging.WARNING)  # the other inputs are read as that one was

    heading("What is each one worth?")
    print(model.totals(week, "quantity*price").drop(columns="column").round(2).to_string(index=False))
    model.report(FOLDER / "report.html", week, title=TITLE, totals=["quantity*price"])

    heading(f"Four nights, each on the last {WINDOW_DAYS} days. On the last, a new recipe takes off.")
    (FOLDER / "nightly.toml").write_text(SETTINGS)
    for day in DAYS[WINDOW_DAYS - 1 :]:
        run = nightly.run(FOLDER / "nightly.toml", day)
        fate = f"refitted ({run['refit_reason']})" if run["refitted"] else "kept"
        people = ", ".join(f"{count:,} {change}" for change, count in (run["people"] or {}).items() if count)
        print(f"{day}: the model is {fate}. People: {people}.")
        for alert in run["alerts"]:
            print(f"  Alert: {alert['text']}")

    heading(f"Open {FOLDER}/report.html for the segments, and {run['location']}/report.html for what changed.")


if __name__ == "__main__":
    main()
