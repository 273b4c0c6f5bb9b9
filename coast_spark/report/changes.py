"""The opening of a night's report: the alerts, who moved, the items that rose and fell, and the past runs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..runtime.errors import counted, percent
from ..runtime.results import Alert, ComparisonSummary, Move
from .cards import diverging_bars
from .charts import SHOWN_SEGMENTS, Bar, HistoryDay, SegmentCharts, followed_ids, segment_colours
from .markup import BELOW, FAINT, MUTED, Html, bullets, chip, effect_colour, folded, join, note, tag
from .text import comparison_sentences, rankers
from .worth import amount_text

_MIN_DRIFT_SCALE = 0.1  # a heuristic, which keeps the bars of quiet days short
_OPEN_ALERTS = 6  # more are folded away, unless they are the first of their kind
_MAX_RISERS = 6  # the most items that are charted as having risen
_MAX_FALLERS = 4  # the most that are charted as having fallen
_MAX_ITEMS_PER_SEGMENT = 3  # the most items that are named as having moved within one segment
_OTHER_SEGMENTS = -1  # in the table of who moved, the id for all the segments that have no row of their own

ItemChangeRow = Mapping[str, Any]
MEAN_PLACE = "mean place"  # the `measure` of a row whose amounts are places; those of any other row are shares


@dataclass(frozen=True)
class Changes:
    """What a night found."""

    days: Sequence[HistoryDay]  # the last is tonight
    alerts: Sequence[Alert] = ()
    comparison: ComparisonSummary | None = None  # with the reference; None if drift was not tested
    since: str = ""  # the date of the reference
    alpha: float = 0.0
    item_changes: Sequence[ItemChangeRow] = ()
    moves: Sequence[Move] = ()
    model: str = ""  # what became of the model, in words


def _alerts(alerts: Sequence[Alert]) -> Iterator[Html]:
    if not alerts:
        yield tag("p", tag("b", "No alerts."))
        return
    # One of each kind comes first, so that many surges hide nothing else.
    seen = Counter[str]()
    turns = []  # for each alert, how many of its kind came before it
    for alert in alerts:
        turns.append(seen[alert["kind"]])
        seen[alert["kind"]] += 1
    by_turn = sorted(range(len(alerts)), key=turns.__getitem__)
    first = sorted(by_turn[: max(_OPEN_ALERTS, len(seen))])
    lines = [tag("li", tag("span", alert["kind"], class_="badge weak"), " ", alert["text"]) for alert in alerts]
    yield tag("ul", *(lines[number] for number in first), class_="alerts")
    if rest := [line for number, line in enumerate(lines) if number not in first]:
        yield folded(counted(len(rest), "more alert"), tag("ul", *rest, class_="alerts"))


# Who moved


def _flows(charts: SegmentCharts, changes: Changes, tints: Mapping[int, str]) -> Iterator[Html]:
    """The table of how many people went from each segment to each other. None stands for new or gone."""
    totals = Counter[str]()  # people, by the kind of change
    sizes = Counter[int]()
    names: dict[int, str] = {}
    for move in changes.moves:
        totals[move["change"]] += move["people"]
        for key, name in ((move["previous_segment"], move["previous_name"]), (move["segment"], move["segment_name"])):
            if key is not None:
                sizes[key] += move["people"]
                names[key] = name or ""
    if totals.keys() <= {"new"}:
        return
    shown = sorted(key for key, _ in sizes.most_common(SHOWN_SEGMENTS))
    keys: list[int | None] = [*shown, _OTHER_SEGMENTS, None] if len(sizes) > len(shown) else [*shown, None]
    cells = Counter[tuple[int | None, int | None]]()
    for move in changes.moves:
        before, now = (key if key in keys else _OTHER_SEGMENTS for key in (move["previous_segment"], move["segment"]))
        if move["change"] not in ("placed", "unplaced") and (before, now) != (None, None):
            cells[before, now] += move["people"]
    largest = max([count for (before, now), count in cells.items() if before != now] or [1])

    def heading(key: int | None, otherwise: str) -> Html:
        if key is None:
            return join(otherwise)
        if key == _OTHER_SEGMENTS:
            return join("other")
        return chip(charts.of, key, tints.get(key, FAINT))

    def cell(before: int | None, now: int | None) -> Html:
        text = f"{cells[before, now]:,}" if cells[before, now] else ""
        if before == now:
            return tag("td", text, class_="all")
        return tag("td", text, style=f"background:{effect_colour(cells[before, now] / largest)}")

    def row(before: int | None) -> Html:
        name = "" if before is None else names.get(before, "")
        title = tag("th", tag("span", name, class_="name"), " ", heading(before, "new"), scope="row")
        return tag("tr", title, *(cell(before, now) for now in keys))

    names |= charts.profile.names(charts.of)
    head = tag("tr", tag("td", class_="item"), *(tag("th", heading(key, "gone"), scope="col") for key in keys))
    rows = [row(key) for key in keys]
    placing = ""
    if totals["placed"] or totals["unplaced"]:
        placing = (
            f" Of the others, {totals['unplaced']:,} show too little to be placed, and {totals['placed']:,} have just "
            "come to show enough."
        )
    yield tag("h3", "Who moved")
    yield tag(
        "p",
        f"Since {changes.days[-2].date}, {counted(totals['stayed'], 'person', 'people')} stayed in their segment. "
        f"{totals['changed']:,} moved because their ranking changed, and {totals['model']:,} because the model did. "
        f"{totals['new']:,} are new, and {totals['gone']:,} are gone.{placing}",
    )
    table = tag("table", tag("thead", head), tag("tbody", *rows), style=f"--columns:{len(keys) / 2}")
    unseen = sum(cells[key, key] for key in keys if key is not None) - totals["stayed"]
    but = f", but for {unseen:,} who moved between the other segments" if unseen else ""
    caption = f"People who were in the row's segment, and are now in the column's. Grey cells stayed{but}."
    yield tag("figure", tag("div", table, class_="grid crowded flows"), tag("figcaption", caption))


# Items that rose and fell


def _rise(change: ItemChangeRow) -> float:
    """How far an item rose: the gain in its share, or the drop in the number of its place."""
    difference = change["after"] - change["before"]
    return -difference if change["measure"] == MEAN_PLACE else difference


def _amount(change: ItemChangeRow, when: str) -> str:
    """An item's place or share as text. `when` is 'before' or 'after'."""
    return f"{change[when]:.1f}" if change["measure"] == MEAN_PLACE else percent(change[when])


def _risers_and_fallers(charts: SegmentCharts, changes: Changes, tints: Mapping[int, str]) -> Iterator[Html]:
    """A chart of the items that moved among everyone, and a line for each segment in which some did."""
    in_order = sorted(changes.item_changes, key=lambda change: -_rise(change))
    overall = [change for change in in_order if change["of"] == "everyone"]
    yield tag("h3", "Items that rose and fell")
    if overall:
        risers = [each for each in overall if _rise(each) > 0]
        fallers = [each for each in overall if _rise(each) < 0]
        shown = risers[:_MAX_RISERS] + fallers[-_MAX_FALLERS:]
        scale = max(abs(_rise(each)) for each in overall)
        bars = [
            Bar(each["label"] or each["item"], _rise(each) / scale, _amount(each, "after"), _amount(each, "before"))
            for each in shown
        ]
        caption = (
            f"{overall[0]['measure'].capitalize()} now, and on {changes.since}. "
            f"Beyond chance, {counted(len(risers), 'item')} rose and {len(fallers):,} fell."
        )
        yield tag("figure", tag("figcaption", caption), diverging_bars(bars, "from"), class_="movers")
    else:
        yield note(f"Among everyone, no item has moved beyond chance since {changes.since}.")
    lines = []
    for key, name in charts.profile.names(charts.of).items():
        own = [each for each in in_order if (each["of"], each["segment"]) == (charts.of, key)]
        words = [
            f"{each['label'] or each['item']}, from {_amount(each, 'before')} to {_amount(each, 'after')}"
            for each in sorted(own, key=lambda each: -abs(_rise(each)))[:_MAX_ITEMS_PER_SEGMENT]
        ]
        if own:
            label = chip(charts.of, key, tints.get(key, FAINT))
            lines.append(join(label, " ", tag("b", name), ": ", "; ".join(words)))
    if lines:
        yield folded("Within each segment", bullets(lines))


# The past runs


def _day_columns(days: Sequence[HistoryDay], columns: list[Html], top: str, class_: str) -> Html:
    """A column for each day, between a scale and the first and last dates."""
    scale = tag("div", tag("span", top), tag("span", "0"), class_="scale")
    dates = tag("div", tag("span", days[0].date), tag("span", days[-1].date), class_="dates")
    return tag("div", scale, tag("div", *columns, class_="columns"), tag("div"), dates, class_=f"days {class_}")


def _shares(charts: SegmentCharts, days: Sequence[HistoryDay], tints: Mapping[int, str]) -> Html:
    """A stacked column of the segments' shares for each day, with a legend."""
    ids = followed_ids(days)
    names = charts.profile.names(charts.of)
    columns = []
    for day in days:
        parts = [(tints[key], day.shares[key]) for key in ids if key in day.shares]
        parts.append((FAINT, sum(share for key, share in day.shares.items() if key not in ids)))
        pieces = [tag("div", style=f"height:{share:.2%};background:{tint}") for tint, share in parts if share]
        hint = ", ".join(f"{charts.of} {key} {percent(day.shares[key])}" for key in ids if key in day.shares)
        columns.append(tag("div", *pieces, title=f"{day.date}: {hint}"))

    def course(key: int) -> str:
        seen = [day for day in days if key in day.shares]
        if key not in days[-1].shares:
            return f"last seen on {seen[-1].date}"
        since = f", from {percent(seen[0].shares[key])} on {seen[0].date}" if len(seen) > 1 else ", new today"
        return percent(days[-1].shares[key]) + since

    legend = [
        tag(
            "li",
            chip(charts.of, key, tints[key]),
            " ",
            names.get(key, "no longer a segment"),
            tag("span", course(key), class_="who"),
        )
        for key in ids
    ]
    has_others = any(key not in ids for day in days for key in day.shares)
    caption = tag(
        "figcaption",
        f"Each segment's share of {rankers(charts.fitted)}, run by run",
        "; pale grey is the others" if has_others else "",
    )
    return tag(
        "figure", caption, _day_columns(days, columns, "100%", "shares"), tag("ul", *legend, class_="key always")
    )


def _totals(charts: SegmentCharts, days: Sequence[HistoryDay], tints: Mapping[int, str], column: str) -> Html:
    """A stacked column of the segments' totals for each day, with a legend that says how each has grown."""
    ids, names = followed_ids(days), charts.profile.names(charts.of)
    days = [day for day in days if column in day.totals]
    top = max(sum(max(total, 0) for total in day.totals[column].values()) for day in days) or 1.0
    columns = []
    for day in days:
        totals = day.totals[column]
        parts = [(tints[key], totals[key]) for key in ids if key in totals]
        parts.append((FAINT, sum(max(total, 0) for key, total in totals.items() if key not in ids)))
        pieces = [tag("div", style=f"height:{total / top:.2%};background:{tint}") for tint, total in parts if total > 0]
        hint = ", ".join(f"{charts.of} {key} {amount_text(totals[key])}" for key in ids if key in totals)
        columns.append(tag("div", *pieces, title=f"{day.date}: {hint}"))

    def entry(key: int) -> Html:
        first = next(day for day in days if key in day.totals[column])
        now, before = (amount_text(day.totals[column][key]) for day in (days[-1], first))
        course = now if first is days[-1] else f"{now}, from {before} on {first.date}"
        return tag("li", chip(charts.of, key, tints[key]), " ", names[key], tag("span", course, class_="who"))

    legend = tag("ul", *(entry(key) for key in ids if key in names), class_="key always")
    has_others = any(key not in ids for day in days for key in day.totals[column])
    caption = f"Each segment's {column}, run by run" + ("; pale grey is the others" if has_others else "")
    return tag(
        "figure", tag("figcaption", caption), _day_columns(days, columns, amount_text(top), "shares sums"), legend
    )


def _drifts(days: Sequence[HistoryDay]) -> Html:
    """A bar for each day's drift, with a dot where the model was refitted."""
    top = max([_MIN_DRIFT_SCALE, *(day.effect or 0 for day in days)])
    columns = []
    for day in days:
        bar = tag("div", style=f"height:{(day.effect or 0) / top:.1%};background:{BELOW if day.drifted else MUTED}")
        hint = "not tested" if day.effect is None else percent(day.effect)
        columns.append(tag("div", bar, class_="refit" if day.refit_reason else "", title=f"{day.date}: {hint}"))
    caption = "The largest change since drift was last reported. Orange is reported drift, and a dot marks a refit"
    return tag("figure", tag("figcaption", caption), _day_columns(days, columns, percent(top), "drift"))


def what_changed(charts: SegmentCharts, changes: Changes) -> Iterator[Html]:
    """The section that opens a night's report. A first night has one only if it raised alerts."""
    days = changes.days
    if len(days) < 2 and not changes.alerts:
        return
    tints = segment_colours(charts.fitted, charts.of, followed_ids(days))
    yield tag("h2", "What changed", class_="first")
    yield from _alerts(changes.alerts)
    yield note(changes.model)
    yield from _flows(charts, changes, tints)
    if changes.comparison:
        yield from _risers_and_fallers(charts, changes, tints)
        sentences = comparison_sentences(changes.comparison, changes.since, days[-1].date, changes.alpha)
        yield folded(f"The tests of drift since {changes.since}", bullets(sentences))
    elif len(days) > 1:
        yield note("Drift was not tested today.")
    if len(days) > 1:
        totals = (_totals(charts, days, tints, column) for column in days[-1].totals)
        yield join(tag("h3", "The segments over time"), _shares(charts, days, tints), *totals, _drifts(days))
    yield tag("h2", "The segments at a glance")
