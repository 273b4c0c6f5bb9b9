"""What a night tells a team to look at. Each alert is raised once, by the first run that can know of it."""

from __future__ import annotations

import datetime
import math
import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..engine.population import Population
from ..fitting.changes import change_text
from ..model.fitted import Fitted
from ..runtime.errors import counted, percent
from ..runtime.results import Alert, Record
from ..scoring.score import Scorer
from .drift import Drift
from .settings import Settings

USUAL_DAYS = 7
# Heuristics. A share is far above the usual if it is past the first times that, plus the second, and past chance.
_MOVED, _JUNK = (1.5, 0.05), (1.5, 0.02)
_STANDARD_ERRORS = 4
_MOVED_BY_MODEL, _MOVED_AT_FIRST = 0.1, 0.5  # are many in any case; and before there is a usual share
_UNEVEN_DAYS = 0.1  # the share by which two windows' numbers of days with rows must differ, to be told
_JUDGED_ROWS, _MOST_SURGES = 8192, 20
_UNDATED_SHARE = 0.01  # of a day's rows. A trickle is only a notice
_FEWEST_RETURNING = 20  # people who must be expected back, for their absence to be no accident
_RETURNING_SHARE = 0.1  # of those expected


class Reading(NamedTuple):
    """What was amiss in reading the window."""

    undated_cause: str  # of one row of no day
    absent_edges: Mapping[str, str]  # as in `Window`
    id_shares: tuple[float, float] | None  # of rows with a person's id, on the run's date and on the window's others


def junk_share(fitted: Fitted, today: Population, anomaly_rate: float) -> float:
    """Of a sample of the rankings, those that are anomalies or in a group of copies or a scatter."""
    block = today.sample("lists").block.at_most(_JUDGED_ROWS)
    is_junk = Scorer(fitted).anomalies(block).p_values <= anomaly_rate
    if fitted.groups and fitted.groups.kinds and set(fitted.groups.kinds) != {"taste"}:
        is_junk |= (np.array(fitted.groups.kinds) != "taste")[fitted.groups.route(block)]
    return round(float(np.average(is_junk, weights=block.row_weights)), 7)


def _usual(values: Sequence[float | None]) -> float | None:
    recent = [value for value in values[-USUAL_DAYS:] if value is not None]
    return statistics.median(recent) if recent else None


def _is_far_above(share: float, usual: float, count: float, margins: tuple[float, float]) -> bool:
    by_chance = _STANDARD_ERRORS * math.sqrt(max(usual, 0.01) * (1 - usual) / max(count, 1))
    return share > max(margins[0] * usual + margins[1], usual + by_chance)


def _uneven_windows(record: Record, reference: Record | None) -> str:
    """In a log, fewer days make shorter lists, which is a difference too."""
    now, then = (sum(map(bool, each["day_rows"].values())) if each else 0 for each in (record, reference))
    if not then or abs(now - then) <= _UNEVEN_DAYS * then:
        return ""
    return f" This window has {counted(now, 'day')} with rows and that one had {then}, which may be the cause."


def _of_drift(drift: Drift | None, record: Record, earlier: Sequence[Record]) -> Iterator[Alert]:
    if not drift or not drift.drifted:
        return
    p_value, since = drift.comparison["p_value"], earlier[-1]["reference_run"][:10]
    text = f"The rankings differ from those of {since} ({f'p = {p_value:.2g}' if p_value else 'p < 1e-300'})."
    text += _uneven_windows(record, next((each for each in earlier if each["date"] == since), None))
    yield Alert(kind="drift", about=None, text=text)
    for surge in drift.surges[:_MOST_SURGES]:
        name = f"{surge['label']} ({surge['item']})" if surge["label"] else surge["item"]
        before, after = percent(surge["before"]), percent(surge["after"])
        text = f"{name} went from {before} of lists in the run of {since} to {after}."
        yield Alert(kind="surge", about=surge["item"], text=text)


def _of_days(record: Record, earlier: Sequence[Record], settings: Settings) -> Iterator[Alert]:
    known = earlier[-1]["day_rows"] if earlier else {}
    days = {day: rows for day, rows in record["day_rows"].items() if settings.is_open(datetime.date.fromisoformat(day))}
    usual = statistics.median([rows for rows in days.values() if rows] or [0])
    for day, rows in days.items():
        named = f"{datetime.date.fromisoformat(day):%A} {day}"
        if known.get(day) != rows and not rows:
            yield Alert(kind="missing day", about=day, text=f"{named} has no rows.")
        elif known.get(day) != rows and rows < settings.min_day_share * usual:
            text = f"{named} has {counted(rows, 'row')}, where the window's usual day has {usual:,.0f}."
            yield Alert(kind="small day", about=day, text=text)
    if record["small_day"] and record["date"] in days:
        rankings, usual = (
            counted(record["n_rankings"], "ranking"),
            _usual([each["n_rankings"] for each in earlier]) or 0,
        )
        text = f"This run has {rankings} in {counted(record['rows_used'], 'row')}, where {usual:,.0f} are usual."
        yield Alert(kind="small day", about=record["date"], text=text)


def _of_dates(record: Record, earlier: Sequence[Record], settings: Settings, reading: Reading) -> Iterator[Alert]:
    for day, location in reading.absent_edges.items():
        text = f"{location} is not there, and would hold some hours of the window in {settings.timezone}."
        yield Alert(kind="missing day", about=day, text=text)
    is_read_afresh = "{date" in settings.input and settings.window_days == 1
    new = record["rows_undated"] - (earlier[-1]["rows_undated"] if earlier and not is_read_afresh else 0)
    if new > _UNDATED_SHARE * record["rows"] / settings.window_days:
        example = f"For one, in {settings.date_column!r}, {reading.undated_cause}."
        text = f"Left out {counted(new, 'new row')} of no day. {example}"
        yield Alert(kind="undated rows", about=None, text=text)


def _returning_share(record: Record) -> float | None:
    """Of the last run's people, those who are also in this one."""
    if not (people := record["people"]):
        return None
    returned = people["stayed"] + people["changed"] + people["model"]
    return returned / (returned + people["gone"]) if returned + people["gone"] else None


def _of_ids(record: Record, earlier: Sequence[Record], settings: Settings, reading: Reading) -> Iterator[Alert]:
    """Ids that are lost or rewritten upstream leave valid rows, of guests or of strangers."""
    if reading.id_shares and reading.id_shares[0] < settings.min_day_share * reading.id_shares[1]:
        today, others = map(percent, reading.id_shares)
        text = f"{today} of the rows of {record['date']} have a person's id, against {others} on the other days."
        yield Alert(kind="ids changed", about=record["date"], text=text)
    share, usual = _returning_share(record), _usual(list(map(_returning_share, earlier)))
    if share is None or not (people := record["people"]):
        return
    gap = (datetime.date.fromisoformat(record["date"]) - datetime.date.fromisoformat(earlier[-1]["date"])).days
    # People are in both runs at least for the days that their windows share.
    expected = max(usual or 0, 1 - gap / settings.window_days)
    if expected * people["gone"] >= _FEWEST_RETURNING and share < _RETURNING_SHARE * expected:
        text = f"{percent(share)} of the last run's people are in this one, where {percent(expected)} are expected."
        yield Alert(kind="ids changed", about=None, text=f"{text} Their ids may be written otherwise now.")


def _of_moves(record: Record, earlier: Sequence[Record]) -> Iterator[Alert]:
    if (moved := record["moved_share"]) is None or not (people := record["people"]):
        return
    on_both, usual = (
        people["stayed"] + people["changed"] + people["model"],
        _usual([each["moved_share"] for each in earlier]),
    )
    are_many = (
        _is_far_above(moved, _MOVED_AT_FIRST, on_both, (1, 0))
        if usual is None
        else _is_far_above(moved, usual, on_both, _MOVED)
    )
    if are_many or _is_far_above(people["model"] / on_both, _MOVED_BY_MODEL / 4, on_both, (4, 0)):
        text = (
            f"{percent(moved)} of the {on_both:,} people who were also in the last run moved to another segment"
            f"{'' if usual is None else f', where {percent(usual)} is usual'}: {people['changed']:,} changed, and the "
            f"model moved {people['model']:,}."
        )
        yield Alert(kind="people moved", about=None, text=text)


def _of_segments(record: Record, leading: str) -> Iterator[Alert]:
    for change in record["changes"]:
        if change["of"] == leading:
            is_born = change["change"] == "born"
            yield Alert(
                kind="segment born" if is_born else "segment ended", about=str(change["id"]), text=change_text(change)
            )


def _of_junk(record: Record, earlier: Sequence[Record], anomaly_rate: float) -> Iterator[Alert]:
    """A model flags fewer of the rankings that it was fitted to than of new ones, so that rate is the least usual."""
    records = [*earlier, record]
    measures: dict[str, tuple[list[float | None], float]] = {
        "of the rankings are odd, copies of a list or scattered": (
            [None if each["junk_share"] is None else max(each["junk_share"], anomaly_rate) for each in records],
            min(record["n_rankings"], _JUDGED_ROWS),
        ),
        "of the rows are invalid": ([each["rows_set_aside"] / each["rows"] for each in records], record["rows"]),
    }
    for what, ((*before, share), count) in measures.items():
        usual = _usual(before)
        if share and usual is not None and _is_far_above(share, max(usual, before[-1] or 0), count, _JUNK):
            yield Alert(kind="junk", about=None, text=f"{percent(share)} {what}, where {percent(usual)} is usual.")


def alerts_of(
    record: Record, earlier: Sequence[Record], drift: Drift | None, leading: str, settings: Settings, reading: Reading
) -> list[Alert]:
    """`earlier` has the run that stands for each date before the record's."""
    return [
        *_of_drift(drift, record, earlier),
        *_of_segments(record, leading),
        *_of_moves(record, earlier),
        *_of_junk(record, earlier, settings.anomaly_rate),
        *_of_days(record, earlier, settings),
        *_of_dates(record, earlier, settings, reading),
        *_of_ids(record, earlier, settings, reading),
    ]
