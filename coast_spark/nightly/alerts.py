"""What a night tells a team to look at. Each alert is raised once, by the first run that can know of it."""

from __future__ import annotations

import datetime
import math
import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..engine.population import Population
from ..fitting.changes import change_text
from ..model.fitted import Fitted
from ..runtime.errors import counted, percent
from ..runtime.results import Alert, Record, SegmentChange
from ..scoring.score import Scorer
from .drift import Drift
from .record import date_of
from .settings import Settings
from .state import Lineage


class _AlertMargin(NamedTuple):
    """A share is far above the usual if it is past `ratio` times that, plus `points`, and past chance."""

    ratio: float
    points: float


USUAL_DAYS = 7  # the last days, whose median is the usual value of a figure

# All the thresholds are heuristics.
_STANDARD_ERRORS = 4  # above the usual share, to be past chance
_MOVED_MARGIN = _AlertMargin(ratio=1.5, points=0.05)  # for the share of people who moved
_JUNK_MARGIN = _AlertMargin(ratio=1.5, points=0.02)  # for the shares of junk rankings and of invalid rows
_NEW_MARGIN = _AlertMargin(ratio=3, points=0.1)  # for the share of people who are new
_MANY_MOVED_BY_MODEL = 0.1  # the share of people moved by the model that is high, whatever is usual
_MANY_MOVED_AT_FIRST = 0.5  # the share of people who moved that is high, before there is a usual share
_LIKE_GAPS = 2  # how many times as long as an earlier run's gap tonight's may be, for their shares to be compared
_UNEVEN_DAYS = 0.1  # the share by which two windows' numbers of days with rows must differ, to be mentioned
_JUNK_SAMPLE_ROWS = 8192  # rankings that are scored, to estimate the share of junk
_MAX_SURGE_ALERTS = 20  # items that get an alert of their own in one night
_MAX_UNDATED_SHARE = 0.01  # of a day's rows. A trickle is only a notice
_MIN_EXPECTED_BACK = 20  # people who must be expected back, for their absence to be no accident
_MIN_RETURNING_SHARE = 0.1  # of the people expected back, below which their ids are suspect


@dataclass(frozen=True)
class NightFigures:
    """Tonight's figures that alerts are raised on. Each means what its namesake in `Record` does."""

    date: str
    rows: int
    rows_used: int
    rows_set_aside: int
    rows_undated: int
    n_rankings: float
    small_day: bool
    changes: list[SegmentChange]
    day_rows: dict[str, int]
    people: dict[str, int] | None
    junk_share: float

    @property
    def moved_share(self) -> float | None:
        """The share who are in another segment, of the people who had one in both runs."""
        if not self.people or not (in_both := _placed_in_both_runs(self.people)):
            return None
        return (self.people["changed"] + self.people["model"]) / in_both


class ReadingFaults(NamedTuple):
    """What was amiss in reading the window."""

    undated_cause: str  # of one row of no day
    absent_edges: Mapping[str, str]  # as in `Window`
    id_shares: tuple[float, float] | None  # of rows with a person's id, on the run's date and on the window's others
    other_reading: tuple[str, str] | None  # how tonight's rows were read, and how the model's were, if that differs
    rules_changed: bool = False  # the options or a pinned model make other lists of the same rows than before


def junk_share(fitted: Fitted, today: Population, anomaly_rate: float) -> float:
    """The share of a sample of the rankings that are anomalies, or are in a group of copies or a scatter."""
    block = today.sample("lists").block.at_most(_JUNK_SAMPLE_ROWS)
    is_junk = Scorer(fitted).anomalies(block).p_values <= anomaly_rate
    if fitted.groups and fitted.groups.kinds and set(fitted.groups.kinds) != {"taste"}:
        is_junk |= (np.array(fitted.groups.kinds) != "taste")[fitted.groups.route(block)]
    return round(float(np.average(is_junk, weights=block.row_weights)), 7)


def _usual(values: Sequence[float | None]) -> float | None:
    recent = [value for value in values[-USUAL_DAYS:] if value is not None]
    return statistics.median(recent) if recent else None


def _days_between(earlier: str, later: str) -> int:
    return (datetime.date.fromisoformat(later) - datetime.date.fromisoformat(earlier)).days


def _usual_turnover(date: str, earlier: Sequence[Record], share_of: Callable[[Record], float | None]) -> float | None:
    """The usual share of people who moved, came or went between two runs, for a run on this date.

    Runs after much shorter gaps do not count. On a real shop, compounding their shares gives a third of the truth.
    """
    return _usual(
        [
            share_of(record)
            for before, record in pairwise(earlier[-USUAL_DAYS - 1 :])
            if _days_between(earlier[-1]["date"], date) <= _LIKE_GAPS * _days_between(before["date"], record["date"])
        ]
    )


def _is_far_above(share: float, usual: float, count: float, margin: _AlertMargin) -> bool:
    by_chance = _STANDARD_ERRORS * math.sqrt(max(usual, 0.01) * (1 - usual) / max(count, 1))
    return share > max(margin.ratio * usual + margin.points, usual + by_chance)


def _placed_in_both_runs(people: Mapping[str, int]) -> int:
    return people["stayed"] + people["changed"] + people["model"]


def _in_both_runs(people: Mapping[str, int]) -> int:
    return _placed_in_both_runs(people) + people.get("placed", 0) + people.get("unplaced", 0)


def _days_with_rows(day_rows: Mapping[str, int]) -> int:
    return sum(1 for rows in day_rows.values() if rows)


def _uneven_windows(tonight: NightFigures, reference: Record | None) -> str:
    """A caution, if the two windows differ in their days with rows. In a log, fewer days make shorter lists."""
    now = _days_with_rows(tonight.day_rows)
    then = _days_with_rows(reference["day_rows"]) if reference else 0
    if not then or abs(now - then) <= _UNEVEN_DAYS * then:
        return ""
    return f" This window has {counted(now, 'day')} with rows and that one had {then}, which may be the cause."


def _with_id(label: str | None, item: str) -> str:
    """An item's label and its id, once each. A label that several items share ends in the id already."""
    if not label or label == item:
        return item
    return label if label.endswith(f" [{item}]") else f"{label} ({item})"


def _of_drift(drift: Drift | None, tonight: NightFigures, lineage: Lineage) -> Iterator[Alert]:
    if not drift or not drift.drifted or not lineage.baseline:
        return
    since = date_of(lineage.baseline["reference_run"])
    p_value = drift.comparison["p_value"]
    significance = f"p = {p_value:.2g}" if p_value else "p < 1e-300"
    text = f"The rankings differ from those of {since} ({significance})."
    text += _uneven_windows(tonight, lineage.reference_record)
    yield Alert(kind="drift", about=None, text=text)
    for surge in drift.surges[:_MAX_SURGE_ALERTS]:
        name = _with_id(surge["label"], surge["item"])
        before, after = percent(surge["before"]), percent(surge["after"])
        text = f"{name} went from {before} of lists in the run of {since} to {after}."
        yield Alert(kind="surge", about=surge["item"], text=text)


def _of_days(tonight: NightFigures, earlier: Sequence[Record], settings: Settings) -> Iterator[Alert]:
    known = earlier[-1]["day_rows"] if earlier else {}
    days = {day: rows for day, rows in tonight.day_rows.items() if settings.is_open(datetime.date.fromisoformat(day))}
    usual_rows = statistics.median([rows for rows in days.values() if rows] or [0])
    for day, rows in days.items():
        if known.get(day) == rows:  # an earlier run has judged it
            continue
        named = f"{datetime.date.fromisoformat(day):%A} {day}"
        if not rows:
            yield Alert(kind="missing day", about=day, text=f"{named} has no rows.")
        elif rows < settings.min_day_share * usual_rows:
            text = f"{named} has {counted(rows, 'row')}, where the window's usual day has {usual_rows:,.0f}."
            yield Alert(kind="small day", about=day, text=text)
    if tonight.small_day and tonight.date in days:
        rankings = counted(tonight.n_rankings, "ranking")
        usual = _usual([each["n_rankings"] for each in earlier]) or 0
        text = f"This run has {rankings} in {counted(tonight.rows_used, 'row')}, where {usual:,.0f} are usual."
        yield Alert(kind="small day", about=tonight.date, text=text)


def _of_dates(
    tonight: NightFigures, earlier: Sequence[Record], settings: Settings, faults: ReadingFaults
) -> Iterator[Alert]:
    for day, location in faults.absent_edges.items():
        text = f"{location} is not there, and would hold some hours of the window in {settings.timezone}."
        yield Alert(kind="missing day", about=day, text=text)
    is_read_afresh = "{date" in settings.input and settings.window_days == 1
    already_counted = earlier[-1]["rows_undated"] if earlier and not is_read_afresh else 0
    new = tonight.rows_undated - already_counted
    if new > _MAX_UNDATED_SHARE * tonight.rows / settings.window_days:
        example = f"For one, in {settings.date_column!r}, {faults.undated_cause}."
        text = f"Left out {counted(new, 'new row')} of no day. {example}"
        yield Alert(kind="undated rows", about=None, text=text)


def _of_reading(faults: ReadingFaults) -> Iterator[Alert]:
    if faults.other_reading:
        now, before = faults.other_reading
        text = f"The rows were read as {now}, and the model's as {before}. If that is wrong, give column in [options]."
        yield Alert(kind="reading changed", about=None, text=text)


def _new_share(people: Mapping[str, int] | None) -> float | None:
    """The share of a run's people who were not in the last one. None if it had no run to follow."""
    if not people or not _in_both_runs(people):
        return None
    return people["new"] / (people["new"] + _in_both_runs(people))


def _gone_share(people: Mapping[str, int] | None) -> float | None:
    """The share of the last run's people who are not in this one."""
    if not people:
        return None
    in_last_run = _in_both_runs(people) + people["gone"]
    return people["gone"] / in_last_run if in_last_run else None


def _of_ids(
    tonight: NightFigures, earlier: Sequence[Record], settings: Settings, faults: ReadingFaults
) -> Iterator[Alert]:
    """Alerts for people's ids that are lost or rewritten upstream, which leaves valid rows of guests or strangers."""
    if faults.id_shares and faults.id_shares[0] < settings.min_day_share * faults.id_shares[1]:
        today, others = map(percent, faults.id_shares)
        text = f"{today} of the rows of {tonight.date} have a person's id, against {others} on the other days."
        yield Alert(kind="ids changed", about=tonight.date, text=text)
    if (gone := _gone_share(tonight.people)) is None or not tonight.people or not earlier:
        return
    usually_gone = _usual_turnover(tonight.date, earlier, lambda record: _gone_share(record["people"]))
    # People are in both runs at least for the days that their windows share.
    most_gone = _days_between(earlier[-1]["date"], tonight.date) / settings.window_days
    share, expected = 1 - gone, 1 - min(1 if usually_gone is None else usually_gone, most_gone)
    if expected * tonight.people["gone"] >= _MIN_EXPECTED_BACK and share < _MIN_RETURNING_SHARE * expected:
        text = f"{percent(share)} of the last run's people are in this one, where {percent(expected)} are expected."
        yield Alert(kind="ids changed", about=None, text=f"{text} Their ids may be written otherwise now.")
    new = _new_share(tonight.people)
    usually_new = _usual_turnover(tonight.date, earlier, lambda record: _new_share(record["people"]))
    if new is None or usually_new is None:
        return
    if _is_far_above(new, usually_new, tonight.people["new"] + _in_both_runs(tonight.people), _NEW_MARGIN):
        text = f"{percent(new)} of this run's people are new, where {percent(usually_new)} is usual."
        yield Alert(kind="ids changed", about=None, text=f"{text} Some ids may be written otherwise now.")


def _of_moves(tonight: NightFigures, earlier: Sequence[Record], faults: ReadingFaults) -> Iterator[Alert]:
    if (moved := tonight.moved_share) is None or not (people := tonight.people):
        return
    in_both = _placed_in_both_runs(people)
    usual = _usual_turnover(tonight.date, earlier, lambda record: record["moved_share"])
    if usual is None:
        is_after_gap = not earlier or _days_between(earlier[-1]["date"], tonight.date) > _LIKE_GAPS
        is_high = _is_far_above(moved, _MANY_MOVED_AT_FIRST, in_both, _AlertMargin(ratio=1, points=0))
        many_moved = is_high and not is_after_gap
    else:
        many_moved = _is_far_above(moved, usual, in_both, _MOVED_MARGIN)
    by_model = people["model"] / in_both
    model_moved_many = _is_far_above(by_model, _MANY_MOVED_BY_MODEL / 4, in_both, _AlertMargin(ratio=4, points=0))
    if many_moved or model_moved_many:
        against = "" if usual is None else f", where {percent(usual)} is usual"
        text = (
            f"{percent(moved)} of the {in_both:,} people who were also in the last run moved to another segment"
            f"{against}: {people['changed']:,} changed, and the model moved {people['model']:,}."
        )
        if faults.rules_changed:
            text += " The rules for reading rows have changed, which may be the cause."
        yield Alert(kind="people moved", about=None, text=text)


def _of_segments(tonight: NightFigures, leading: str) -> Iterator[Alert]:
    for change in tonight.changes:
        if change["of"] == leading:
            is_born = change["change"] == "born"
            yield Alert(
                kind="segment born" if is_born else "segment ended", about=str(change["id"]), text=change_text(change)
            )


def _of_junk(tonight: NightFigures, earlier: Sequence[Record], anomaly_rate: float) -> Iterator[Alert]:
    """Alerts for a rise in junk rankings, or in invalid rows.

    A model flags fewer of the rankings that it was fitted to than of new ones, so a share counts as at least the rate.
    """
    yield from _of_junk_rise(
        "of the rankings are odd, copies of a list or scattered",
        share=max(tonight.junk_share, anomaly_rate),
        before=[None if each["junk_share"] is None else max(each["junk_share"], anomaly_rate) for each in earlier],
        count=min(tonight.n_rankings, _JUNK_SAMPLE_ROWS),
    )
    yield from _of_junk_rise(
        "of the rows are invalid",
        share=tonight.rows_set_aside / tonight.rows,
        before=[each["rows_set_aside"] / each["rows"] for each in earlier],
        count=tonight.rows,
    )


def _of_junk_rise(what: str, share: float, before: Sequence[float | None], count: float) -> Iterator[Alert]:
    usual = _usual(before)
    if share and usual is not None and _is_far_above(share, max(usual, before[-1] or 0), count, _JUNK_MARGIN):
        yield Alert(kind="junk", about=None, text=f"{percent(share)} {what}, where {percent(usual)} is usual.")


def alerts_of(
    tonight: NightFigures,
    lineage: Lineage,
    drift: Drift | None,
    leading: str,
    settings: Settings,
    faults: ReadingFaults,
) -> list[Alert]:
    """All of tonight's alerts."""
    earlier = lineage.earlier_days
    return [
        *_of_drift(drift, tonight, lineage),
        *_of_segments(tonight, leading),
        *_of_moves(tonight, earlier, faults),
        *_of_junk(tonight, earlier, settings.anomaly_rate),
        *_of_days(tonight, earlier, settings),
        *_of_dates(tonight, earlier, settings, faults),
        *_of_reading(faults),
        *_of_ids(tonight, earlier, settings, faults),
    ]
