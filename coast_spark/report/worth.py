"""The report's table of what each segment is worth: its share of the people beside its share of each total."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from ..describe.totals import NO_SEGMENT, SegmentTotals
from ..runtime.errors import counted, percent
from .charts import SegmentCharts
from .markup import FAINT, MUTED, Html, chip, join, meter, tag
from .text import rankers

_MAX_ROWS = 12  # the segments with a row of their own; the others share one


class _Row(NamedTuple):
    title: Html
    colour: str
    people: float
    total: float


def amount_text(amount: float) -> str:
    """An amount with at least three digits: 2,432 or 3.73."""
    decimals = 2 - math.floor(math.log10(abs(amount))) if amount else 0
    return f"{amount:,.{min(max(decimals, 0), 4)}f}"


def _rows(charts: SegmentCharts, totals: SegmentTotals, column: str) -> list[_Row]:
    """The segments, the most valuable first; then the others together, and the rows of no segment."""
    sums, names = totals.sums[column], charts.profile.names(charts.of)
    rows = []
    for key, people, total in sorted(zip(totals.ids, totals.people, sums), key=lambda each: -round(each[2], 6)):
        colour = charts.colours.get(key, FAINT)
        rows.append(_Row(join(names[key], " ", chip(charts.of, key, colour)), colour, people, total))
    if len(rest := rows[_MAX_ROWS:]) > 1:
        people, total = sum(row.people for row in rest), sum(row.total for row in rest)
        rows[_MAX_ROWS:] = [_Row(join(counted(len(rest), "other segment")), FAINT, people, total)]
    return [*rows, _Row(join(NO_SEGMENT), FAINT, 0, sums[-1])] if sums[-1] else rows


def _table(charts: SegmentCharts, totals: SegmentTotals, column: str) -> Html:
    rows, everyone, whole = _rows(charts, totals, column), totals.people.sum() or 1.0, totals.sums[column].sum()
    longest = max(max(row.people / everyone, row.total / whole if whole else 0) for row in rows) or 1.0

    def share_cell(share: float | None, colour: str) -> Html:
        if share is None:
            return tag("td")
        text = ("-" if share < 0 else "") + percent(abs(share))
        return tag("td", text, meter(max(share, 0) / longest, colour), class_="share")

    def line(row: _Row) -> Html:
        return tag(
            "tr",
            tag("th", row.title, scope="row"),
            share_cell(row.people / everyone if row.people else None, MUTED),
            share_cell(row.total / whole if whole else None, row.colour),
            tag("td", amount_text(row.total)),
            tag("td", amount_text(row.total / row.people) if row.people else ""),
        )

    titles = [rankers(charts.fitted), "value", "total", "each"]
    head = tag("tr", tag("td"), *(tag("th", title, scope="col") for title in titles))
    guests = (
        " Rows of no segment are guests', invalid, or of people with no ranking." if totals.sums[column][-1] else ""
    )
    caption = f"Each segment's share of the {rankers(charts.fitted)}, and of {amount_text(whole)} in {column}.{guests}"
    table = tag("table", tag("thead", head), tag("tbody", *map(line, rows)))
    return tag("figure", tag("figcaption", caption), table, class_="worth")


def worth(charts: SegmentCharts, totals: SegmentTotals | None) -> Iterator[Html]:
    """A table for each total. `totals` are of the leading segments, which the page may gather into families."""
    if totals and charts.of == "family":
        totals = totals.of_families(charts.fitted.families or ())
    if totals:
        yield from (_table(charts, totals, column) for column in totals.sums)
