"""The nightly job over months: a real shop's autumn, a shop where nothing changes, and what a night costs."""

from __future__ import annotations

import datetime
import itertools
import shutil
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import coast_spark as cs
from coast_spark import nightly

from .comparisons import shop_log, tastes_of
from .harness import DATA, MILLION, REAL, parquet, race, ratio, report, require, spark

FRIDAYS = [datetime.date(2011, 6, 3) + datetime.timedelta(7 * week) for week in range(26)]
_READING: dict[str, Any] = {"layout": "events", "column": ["CustomerID", "StockCode", "Quantity"], "keep_top": 30}
RETAIL = f"""input = "{REAL}/retail/{{date}}.csv.gz"
window_days = 28
closed_on = ["Saturday"]
refit = "always"
[options]
layout = "events"
column = ["CustomerID", "StockCode", "Quantity"]
keep_top = 30
labels = "Description"
"""


def new_job(name: str, settings: str) -> Path:
    shutil.rmtree(folder := DATA / name, ignore_errors=True)
    folder.mkdir(parents=True)
    (folder / "nightly.toml").write_text(f'output = "{folder}/published"\n{settings}')
    return folder / "nightly.toml"


def _members(record: Any) -> pd.DataFrame:
    members = pd.read_parquet(record["location"] + "/members.parquet")
    return members.set_index(members["CustomerID"].astype(float)).sort_index()


def _lines() -> pd.DataFrame:
    days = sorted((REAL / "retail").iterdir())
    lines = pd.concat(pd.read_csv(day, dtype={"StockCode": str}).assign(day=day.name[:10]) for day in days)
    return lines.assign(StockCode=lines["StockCode"].str.upper()).dropna(subset="CustomerID")


def _between(lines: pd.DataFrame, day: datetime.date, first: int, last: int) -> pd.DataFrame:
    ends = (str(day + datetime.timedelta(days)) for days in (first, last))
    return lines[lines["day"].between(*ends)][_READING["column"]]


def _rankings(window: pd.DataFrame) -> pd.Series:
    """By pandas: each customer's items with their places, as one value."""
    totals = window.groupby(["CustomerID", "StockCode"], as_index=False)["Quantity"].sum().query("Quantity > 0")
    totals["place"] = totals.groupby("CustomerID")["Quantity"].rank(method="min", ascending=False)
    top = totals.query("place <= 30")
    return (top["StockCode"] + top["place"].astype(str)).groupby(top["CustomerID"]).sum()


def replay() -> None:
    """The retail log, in windows of 28 days that end on each of 26 Fridays. The week after each is held out."""
    lines = _lines()
    rankings = [_rankings(_between(lines, day, -27, 0)) for day in FRIDAYS]
    for groups in (6, None):
        setting = f"groups = {groups}\n" if groups else ""
        config = new_job(f"replay-{groups}", RETAIL + setting)
        what = f"groups={groups}"
        records = [nightly.run(config, day) for day in FRIDAYS]
        moved = []
        for record, before, now in zip(records[1:], rankings, rankings[1:]):
            changes = _members(record)["change"][now.index[now == before.reindex(now.index)]]
            moved.append(100 * (changes != "stayed").mean())
        report(f"{what}: percent of unchanged customers who move, on average", np.mean(moved), most=5)
        report(f"{what}: in the worst run", max(moved), most=10)
        ids = {key for record in records for key in record["group_ids"]}
        report(f"{what}: ids used", len(ids), f"{len(records[-1]['group_ids'])} at the end", most=groups and 8)

        likelihoods = []
        for record, day in zip(records[1:], FRIDAYS[1:]):
            size = {"groups": groups or "auto", "max_leaves": 1, "tree_items": 5}
            models = (
                cs.load(record["location"] + "/model.json"),
                cs.fit(_between(lines, day, -27, 0), **_READING, **size),
            )
            held_out = _between(lines, day, 1, 7)
            likelihoods.append([model.evaluate(held_out)["choice_log_likelihood"]["tastes"] for model in models])
        updated, afresh = np.mean(likelihoods, axis=0)
        report(f"{what}: held-out log-likelihood of a choice", updated, f"from nothing {afresh:.3f}", least=afresh)

        alerts = [(record["date"], alert) for record in records for alert in record["alerts"]]
        surge = next((date for date, alert in alerts if (alert["kind"], alert["about"]) == ("surge", "23084")), "never")
        require(surge <= "2011-11-11", "the surge of 23084")
        print(f"23084 surges on {surge}; drift on", *(record["date"][5:] for record in records if record["drift"]))
        print("Alerts:", dict(Counter(alert["kind"] for _, alert in alerts)))


def replay_on_spark(weeks: int = len(FRIDAYS)) -> None:
    """The replay's six groups, on both engines."""
    spark()
    found = []
    for engine in ("local", "spark"):
        config = new_job(f"replay-{engine}", RETAIL + "groups = 6\n")
        records = [nightly.run(config, day, engine=engine) for day in FRIDAYS[-weeks:]]  # type: ignore[arg-type]
        members = [_members(record)[["segment", "since", "change"]].to_dict() for record in records]
        found.append((members, [record["alerts"] for record in records]))
    require(found[0][0] == found[1][0], "the same members on both engines")
    require(found[0][1] == found[1][1], "the same alerts on both engines")
    print(f"The engines agree on every member and alert of {weeks} runs.")


def quiet_shop(nights: int = 100, people: int = 1500) -> None:
    """An unchanging log with returning people, in windows of 28 days a day apart. Then a tenth more people come, with
    a taste of their own."""
    rng, first = np.random.default_rng(0), datetime.date(2026, 1, 1)
    reading = 'layout = "events"\ncolumn = ["person", "item"]\ntree_items = 20\n'
    config = new_job(
        "quiet", f'input = "{DATA}/quiet/{{date}}.parquet"\nwindow_days = 28\nrefit = "always"\n[options]\n{reading}'
    )
    tastes, visits, records = tastes_of(people, rng), rng.lognormal(-3, 1, people).clip(max=1), []
    for number in range(27 + nights + 28):
        day, log = first + datetime.timedelta(number), shop_log(tastes, 8 * (rng.random(people) < visits), rng)
        if number >= 27 + nights:
            newcomers = shop_log(np.zeros(people // 10, int), 8 * (rng.random(people // 10) < 0.08), rng)
            log = pd.concat(
                [log, newcomers.assign(person=newcomers["person"] + people, item=newcomers["item"] * 7 % 1999)]
            )
        log.to_parquet(config.parent / f"{day}.parquet")
        if number >= 27:
            records.append(nightly.run(config, day))
        if number >= 27 + nights and records[-1]["group_ids"] != records[0]["group_ids"] and records[-1]["changes"]:
            break
    kinds = Counter(alert["kind"] for record in records[:nights] for alert in record["alerts"])
    report("drift or surge alerts", kinds["drift"] + kinds["surge"], f"all alerts: {dict(kinds)}", most=2)
    before, after = (set(records[number]["group_ids"]) for number in (nights - 1, -1))
    require(before < after, "a new id for the planted taste, and their own for the others")
    report("nights until the planted taste has an id", len(records) - nights, f"{before} to {after}", most=28)


def updating_night(rows: int = MILLION) -> None:
    """A night that updates 8 groups of top-10 lists of 50,000 items, against copying its Parquet through Spark."""
    draws = [
        parquet(f"night-lists-{rows}-{seed}", lambda seed=seed: _lists(rows, seed))  # type: ignore[misc]
        for seed in range(2)
    ]
    for what, user in (("without ids", ""), ("with members", 'user = "id"\n')):
        settings = (
            f'input = "{DATA}/updating/{{date}}"\nrefit = "always"\n[options]\nengine = "spark"\ngroups = 8\n{user}'
        )
        config = new_job("updating", settings)
        days = [datetime.date(2026, 1, 1) + datetime.timedelta(number) for number in range(5)]
        for day, draw in zip(days, itertools.cycle(draws)):
            shutil.copytree(draw, config.parent / str(day))
        to_run = iter(days)
        nightly.run(config, next(to_run))

        def copy(target: Path = config.parent / "copy") -> None:
            spark().read.parquet(draws[0]).write.mode("overwrite").parquet(str(target))

        seconds, found = race({"night": lambda: nightly.run(config, next(to_run)), "copy": copy}, 1)  # noqa: B023
        require(sorted(found["night"]["group_ids"]) == list(range(8)) and found["night"]["refitted"], "an update")
        ratio(f"a night with an update, {what}, in copies", seconds, "night", "copy", most=6)


def _lists(rows: int, seed: int) -> Any:
    return cs.simulate(rows, items=50_000, components=8, seed=seed, centre_seed=0, spark=spark()).drop("component")
