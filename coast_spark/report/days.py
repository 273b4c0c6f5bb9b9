"""What changed: the past days of a nightly job, and the items that rose and fell."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..runtime.errors import percent
from ..runtime.summaries import ComparisonSummary, ItemShift, Record
from .digest import SHOWN_SEGMENTS, Bar
from .text import labeller

SHOWN_DAYS, _MOVERS = 35, 4


@dataclass(frozen=True)
class Drift:
    result: ComparisonSummary
    before: str
    after: str
    alpha: float


def ids_and_shares(record: Record, of: str) -> tuple[list[int], list[float] | None]:
    if of == "leaf":
        return record["leaf_ids"], record["leaf_shares"]
    return record["group_ids"], record["group_shares"]


@dataclass(frozen=True)
class Day:
    date: str
    shares: dict[int, float]  # by id; empty where they were not recorded
    effect: float | None  # None where drift was not tested
    drifted: bool
    refit_reason: str | None
    fitted_on: str  # the date of its model's rankings

    @classmethod
    def of(cls, record: Record, of: str) -> Day:
        """From the record of a published run."""
        ids, shares = ids_and_shares(record, of)
        return cls(
            record["date"],
            dict(zip(ids, shares or ())),
            record["drift_effect"],
            record["drift"],
            record["refit_reason"],
            record["model_run"][:10],
        )


def followed_ids(days: Sequence[Day]) -> list[int]:
    """The segments that were largest on some day, in order of id. The others are drawn as one."""
    peaks: dict[int, float] = {}
    for day in days:
        peaks |= {key: max(share, peaks.get(key, 0.0)) for key, share in day.shares.items()}
    return sorted(sorted(peaks, key=lambda key: -peaks[key])[:SHOWN_SEGMENTS])


def movers(result: ComparisonSummary) -> tuple[str, list[Bar]]:
    """What is measured; and the items that rose most and then those that fell most, with it after and before."""
    by_lists, label = "listed" in result, labeller(result.get("labels"))
    rows = result["listed"] if by_lists else result["items"]
    amount = percent if by_lists else "{:.1f}".format

    def rise(row: ItemShift) -> float:
        return row["b"] - row["a"] if by_lists else row["a"] - row["b"]  # a lower place is a higher one

    moved = sorted((row for row in rows if amount(row["a"]) != amount(row["b"])), key=lambda row: -rise(row))
    risers, fallers = [row for row in moved if rise(row) > 0], [row for row in moved if rise(row) < 0]
    shown = risers[:_MOVERS] + fallers[-_MOVERS:]
    scale = max([0.02 if by_lists else 1.0, *(abs(rise(row)) for row in shown)])  # trifles stay short
    bars = [Bar(label(row["item"]), rise(row) / scale, amount(row["b"]), amount(row["a"])) for row in shown]
    return "share who list it" if by_lists else "average place", bars
