"""`python -m tools.pin FOLDER [PART ...]`: write down what the public interface gives, to compare two versions by.

Run it before and after a change that must alter no result, and `diff -r` the two folders. The parts are `models`,
`files`, `nights` and `real`. A part's name may be followed by a colon and some text that its cases' names must have.
"""

from __future__ import annotations

import io
import json
import logging
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd

import coast_spark as cs
from coast_spark import nightly

# The tests have no annotations, so they are kept from the type checker.
KINDS = import_module("tests.model.test_contract").KINDS
random_log = import_module("tests.logs").random_log
ROOT = Path(__file__).resolve().parents[1]
REAL = ROOT.parent / "shared" / "data"
QUICK = {"median": "borda", "tree_items": 20}  # an exact median that runs out of time would depend on the machine
RUN_NAME = re.compile(r"_\d{8}T\d{12}_[0-9a-f]{6}")

Calls = Iterator[tuple[str, Callable[[], Any]]]
Case = tuple[str, Callable[[], Calls]]


def _plain(cell: Any) -> Any:
    return cell.tolist() if hasattr(cell, "tolist") else str(cell)


def _text(result: Any) -> str:
    if isinstance(result, pd.DataFrame):
        return json.dumps(result.reset_index().to_dict("list"), default=_plain)
    if hasattr(result, "summary"):
        return f"{result}\n{json.dumps(result.summary(), default=str)}"
    return str(result)


def _saved(model: cs.Model) -> str:
    model.save("model.json")
    return Path("model.json").read_text(encoding="utf-8")


def _scored_by_saved(data: Any, options: dict[str, Any]) -> Any:
    return cs.load("model.json").transform(data, **options)


def _uses(data: Any, later: Any, options: dict[str, Any]) -> Calls:
    """All that a user does with one model."""
    models: list[cs.Model] = []
    yield "fit", lambda: models.append(cs.fit(data, **options))
    for model in models:
        read: dict[str, Any] = {
            name: options[name] for name in ("on_invalid", "transpose", "format") if name in options
        }
        best = model.leaves["median"][0][:5]
        yield "model", lambda model=model: model  # type: ignore[misc]
        yield "file", partial(_saved, model)
        yield "loaded", partial(_scored_by_saved, data, read)
        yield "sql", model.to_sql
        for ranking in (best, [best[:2], *best[2:]], dict(zip(best, range(1, 6))), " > ".join(map(str, best))):
            yield "predict", partial(model.predict, ranking)
            yield "explain", partial(model.explain, ranking)
        if later is None:
            return
        yield "people", partial(model.transform, later, per="person")
        yield "complete", partial(model.complete, later, top=3)
        yield "evaluate", partial(model.evaluate, later)
        yield "items", model.item_stats
        yield "report", partial(model.report, None, later)
        yield "update", lambda model=model: _saved(cs.fit(later, start_from=model))  # type: ignore[misc]
        if isinstance(later, pd.DataFrame):
            yield "profile", partial(model.profile, later, list(later.columns[:1]))
            yield "predict row", partial(model.predict, later[:1])
            yield "explain row", partial(model.explain, later[:1])
            yield "compare", partial(cs.compare, data, later, model=model)


def _log(seed: int, day: int) -> pd.DataFrame:
    log = random_log(10 * seed + day, rows=2500, people=300)
    return log.assign(title="the " + log["item"], genre=log["item"].str[-1].isin(list("0123")).map(str))


LOG = {"column": ["user", "item", "quantity"], "labels": "title", "item_attributes": "genre", "groups": 3}
DRAWS = {**KINDS, "log": (_log, LOG | {"half_life_days": 9, "event_weights": {"buy": 3, "view": 1}, "keep_top": 6})}


def _models() -> Iterator[Case]:
    for name, (draw, options) in DRAWS.items():
        yield name, partial(_uses, draw(0, 1), draw(0, 2), options | {"median": "local_search"})
    many = partial(cs.simulate, 40_000, items=3000, top=8, components=24, family="catalogue", centre_seed=0)
    yield "past the sample", lambda: _uses(many(seed=1), many(seed=2)[:20_000], QUICK)


def _file(path: Path, options: dict[str, Any]) -> Calls:
    yield "inspect", partial(cs.inspect, path)
    if options:
        yield "unaided", partial(cs.fit, path, max_leaves=1)
    yield from _uses(path, None, options | {"max_leaves": 2})


def _stored(path: Path) -> Calls:
    yield "file", lambda: _saved(cs.load(path))
    yield "report", lambda: cs.load(path).report()


def _files() -> Iterator[Case]:
    for expected in sorted(Path("fixtures").glob("*/expected.json")):
        for name, case in json.loads(expected.read_text()).items():
            yield name, partial(_file, expected.parent / name, case.get("options", {}))
    for stored in sorted(Path("fixtures").glob("model-*.json")):
        if "results" not in stored.name:
            yield stored.name, partial(_stored, stored)


def _night(day: str, restart: bool = False) -> str:
    run = nightly.run("job.toml", day, restart=restart)
    folder = Path(run["location"])
    tables = {file.name: pd.read_parquet(file) for file in sorted(folder.glob("*.parquet"))}
    texts = [_text(table.drop(columns="seconds", errors="ignore")) for table in tables.values()]
    files = [folder / "model.json", folder / "report.html", *sorted(Path("out/models", run["run"]).glob("*"))]
    record = {name: value for name, value in run.items() if name not in ("seconds", "digest")}
    return "\n".join([json.dumps(record), *texts, *(file.read_text(encoding="utf-8") for file in files)])


def _nights_of(source: str, days: list[str], settings: str, options: dict[str, Any]) -> Calls:
    lines = [f"{name} = {json.dumps(value)}" for name, value in options.items()]
    Path("job.toml").write_text("\n".join([f'input = "{source}"\noutput = "out"', settings, "[options]", *lines]))
    for day in days:
        yield day, partial(_night, day)
    yield "rerun", partial(_night, days[-1])
    yield "restart", partial(_night, days[-1], restart=True)


def _simulated_nights(name: str, refit: str) -> Calls:
    """The tastes change on the third day, and come back on the fourth."""
    (draw, options), days = DRAWS[name], [f"2026-03-0{day}" for day in range(1, 5)]
    for number, day in enumerate(days):
        draw(1 if number == 2 else 0, number).to_parquet(f"{day}.parquet")
    plain = {key: value for key, value in options.items() if key != "event_weights"}
    yield from _nights_of("{date}.parquet", days, f'refit = "{refit}"', plain | {"median": "local_search"})


def _nights() -> Iterator[Case]:
    refits = {"tree": "on_drift", "nearest medians": "always", "mixture": "always", "attributes": "on_drift"}
    for name, refit in (refits | {"comparisons": "never", "log": "always"}).items():
        yield name, partial(_simulated_nights, name, refit)


def _real() -> Iterator[Case]:
    for path in sorted(Path("real").glob("*.[st]o[ci]")):
        yield path.name, partial(_uses, path, None, QUICK)
    shop = {"layout": "events", "column": ["CustomerID", "StockCode", "Quantity"], "labels": "Description"}
    logs: dict[str, dict[str, Any]] = {
        "retail": shop,
        "movielens/ratings.csv": dict.fromkeys(["labels", "item_attributes"], "real/movielens/movies.csv"),
        "grocery/transactions.parquet": {"column": ["household_id", "product_id", "sales_value"]},
        "steam.csv.gz": {"layout": "events", "column": ["column_1", "column_2", "column_4"]},
        "gowalla.txt.gz": {"layout": "baskets", "user": "column_1", "groups": 8},
    }
    for name, options in logs.items():
        yield name.replace("/", " "), partial(_uses, f"real/{name}", None, options | QUICK)
    fridays = [str(day.date()) for day in pd.date_range("2011-10-07", periods=5, freq="7D")]
    settings, options = 'window_days = 28\nrefit = "always"', shop | QUICK | {"keep_top": 30}
    yield "fridays", partial(_nights_of, "real/retail/{date}.csv.gz", fridays, settings, options)


def _written(calls: Calls, said: io.StringIO) -> str:
    lines = []
    for name, call in calls:
        try:
            result = _text(call())
        except cs.CoastError as error:
            result = f"refused: {error}"
        notices = [line for line in said.getvalue().splitlines() if not re.search(r" \.\.\. \d+ s$", line)]
        lines += [f"## {name}", *notices, result]
        said.seek(0)
        said.truncate()
    return RUN_NAME.sub("", "\n".join(lines))


def main(folder: Path, wanted: list[str]) -> None:
    parts = {"models": _models, "files": _files, "nights": _nights, "real": _real}
    logging.basicConfig(stream=(said := io.StringIO()), format="%(message)s")
    folder.mkdir(parents=True, exist_ok=True)
    for part, _, text in (each.partition(":") for each in wanted or parts):
        with tempfile.TemporaryDirectory() as scratch:
            os.chdir(scratch)
            Path("fixtures").symlink_to(ROOT / "tests" / "fixtures")
            Path("real").symlink_to(REAL)
            for name, calls in parts[part]():
                if text in name:
                    shutil.rmtree("out", ignore_errors=True)
                    (folder / f"{part} {name}.txt").write_text(_written(calls(), said), encoding="utf-8")


if __name__ == "__main__":
    with patch("coast_spark.report.page.find_spec", lambda name: None):  # pictures take longer than all the rest
        main(Path(sys.argv[1]).resolve(), sys.argv[2:])
