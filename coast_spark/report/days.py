"""What changed: the past days of a nightly job, and the items that rose and fell."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..runtime.errors import percent
from .digest import SHOWN_SEGMENTS, Bar
from .text import labeller

SHOWN_DAYS, _MOVERS = 35, 4


@dataclass(frozen=True)
class Drift:
    result: dict[str, Any]  # of `compare`
    before: str
    after: str
    alpha: float


@dataclass(frozen=True)
class Day:
    date: str
    shares: dict[int, float]  # by id; empty where they were not recorded
    effect: float | None  # None where drift was not tested
    drifted: bool
    refit_reason: str | None
    fitted_on: str  # the date of its model's rankings

    @classmethod
    def of(cls, record: Mapping[str, Any], of: str) -> Day:
        """From the record of a published run."""
        shares = dict(zip(record[f"{of}_ids"], record[f"{of}_shares"] or ()))
        return cls(
            record["date"],
            shares,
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


def movers(result: Mapping[str, Any]) -> tuple[str, list[Bar]]:
    """What is measured; and the items that rose most and then those that fell most, with it after and before."""
    by_lists, label = "listed" in result, labeller(result)
    rows = result["listed" if by_lists else "items"]
    amount = percent if by_lists else "{:.1f}".format
    moved = [(row["b"] - row["a"] if by_lists else row["a"] - row["b"], row) for row in rows]
    moved = sorted((pair for pair in moved if amount(pair[1]["a"]) != amount(pair[1]["b"])), key=lambda pair: -pair[0])
    shown = [pair for pair in moved if pair[0] > 0][:_MOVERS] + [pair for pair in moved if pair[0] < 0][-_MOVERS:]
    scale = max([0.02 if by_lists else 1.0, *(abs(rise) for rise, _ in shown)])  # trifles stay short
    bars = [Bar(label(row["item"]), rise / scale, amount(row["b"]), amount(row["a"])) for rise, row in shown]
    return "share who list it" if by_lists else "average place", bars
