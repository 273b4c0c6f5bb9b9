"""Timing side by side, the benchmark's data, and its Spark session."""

from __future__ import annotations

import logging
import statistics
import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import coast_spark as cs
from coast_spark.runtime.session import get_session

DATA = Path("out/bench")  # where generated inputs and outputs are kept
REAL = Path(__file__).parents[2] / "shared" / "data"  # the real data sets, outside the repository
MILLION = 1_000_000
FIT: dict[str, Any] = {"layout": "ranks", "max_leaves": 8}


def hush() -> None:
    logging.getLogger("coast_spark").setLevel(logging.WARNING)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def race(
    contenders: dict[str, Callable[[], Any]], warm_ups: int = 2, rounds: int = 3
) -> tuple[dict[str, float], dict[str, Any]]:
    """The median seconds of some rounds in which the contenders take turns, and their last results."""
    turns = [{name: timed(work) for name, work in contenders.items()} for _ in range(warm_ups + rounds)][warm_ups:]
    seconds = {name: statistics.median(each[name][0] for each in turns) for name in contenders}
    return seconds, {name: result for name, (_, result) in turns[-1].items()}


def report(what: str, figure: float, detail: str = "", least: float | None = None, most: float | None = None) -> None:
    target = ", ".join(
        f"{word} {value:g}" for word, value in (("at least", least), ("at most", most)) if value is not None
    )
    met = (least is None or figure >= least) and (most is None or figure <= most)
    verdict = f" [{target}: {'met' if met else 'MISSED'}]" if target else ""
    print(f"{what}: {figure:.4g}{verdict}  {detail}", flush=True)


def ratio(what: str, seconds: dict[str, float], over: str, under: str, **target: float) -> None:
    report(
        what, seconds[over] / seconds[under], f"{over} {seconds[over]:.2f} s, {under} {seconds[under]:.2f} s", **target
    )


def require(condition: object, what: str) -> None:
    if not condition:
        raise SystemExit(f"Wrong answer: {what}")


@cache
def spark(memory: str = "6g") -> Any:
    """The default heap is large so that MLlib's cached input fits it."""
    return get_session("local[2]", **{"spark.driver.memory": memory})


def parquet(name: str, make: Callable[[], Any]) -> str:
    path = DATA / name
    if not (path / "_SUCCESS").exists():
        make().write.mode("overwrite").parquet(str(path))
    return str(path)


def mixture(session: Any, rows: int = MILLION, items: int = 50, phi: float = 0.7, **more: Any) -> Any:
    """Rank vectors from 8 Mallows components, unless `layout` says otherwise."""
    settings = {"layout": "ranks"} | more
    return cs.simulate(rows, items=items, components=8, phi=phi, spark=session, **settings).select("ranking")


def true_centres() -> set[tuple[int, ...]]:
    """Of `mixture`, as rank vectors."""
    return set(map(tuple, cs.simulate(500, items=50, components=8, phi=0, layout="ranks")["ranking"]))


def consume(batches: Iterator[Any]) -> Iterator[Any]:
    for _ in batches:
        pass
    yield from ()


def drain(frame: Any) -> None:
    frame.write.format("noop").mode("overwrite").save()
