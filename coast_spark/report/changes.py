"""The nightly report's section on what changed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ..runtime.errors import percent
from .cards import diverging
from .days import Day, Drift, followed_ids, movers
from .digest import Digest
from .markup import Html, bullets, chip, folded, join, note, tag
from .palette import BELOW, FAINT, MUTED, colour
from .text import comparison_sentences, shown_differs

_LEAST_DRIFT_SCALE = 0.1


def _columns(days: Sequence[Day], columns: list[Html], top: str, class_: str) -> Html:
    """A column for each day, between a scale and the first and last dates."""
    scale = tag("div", tag("span", top), tag("span", "0"), class_="scale")
    dates = tag("div", tag("span", days[0].date), tag("span", days[-1].date), class_="dates")
    return tag("div", scale, tag("div", *columns, class_="columns"), tag("div"), dates, class_=f"days {class_}")


def _shares(digest: Digest, days: Sequence[Day]) -> Html:
    ids, names = followed_ids(days), {portrait.id: portrait.name for portrait in digest.portraits}
    columns = []
    for day in days:
        parts = [(colour(key), day.shares[key]) for key in ids if key in day.shares]
        parts.append((FAINT, sum(share for key, share in day.shares.items() if key not in ids)))
        pieces = [tag("div", style=f"height:{share:.2%};background:{tint}") for tint, share in parts if share]
        hint = ", ".join(f"{digest.of} {key} {percent(day.shares[key])}" for key in ids if key in day.shares)
        columns.append(tag("div", *pieces, title=f"{day.date}: {hint}"))

    def course(key: int) -> str:
        seen = [day for day in days if key in day.shares]
        if key not in days[-1].shares:
            return f"last seen on {seen[-1].date}"
        since = f", from {percent(seen[0].shares[key])} on {seen[0].date}" if len(seen) > 1 else ", new today"
        return percent(days[-1].shares[key]) + since

    key = [
        tag(
            "li",
            chip(digest.of, key),
            " ",
            names.get(key, "no longer a segment"),
            tag("span", course(key), class_="who"),
        )
        for key in ids
    ]
    has_others = any(key not in ids for day in days for key in day.shares)
    caption = tag(
        "figcaption", "Each segment's share of rankings, day by day", "; grey is the smaller ones" * has_others
    )
    return tag("figure", caption, _columns(days, columns, "100%", "shares"), tag("ul", *key, class_="key always"))


def _drifts(days: Sequence[Day]) -> Html:
    top = max([_LEAST_DRIFT_SCALE, *(day.effect or 0 for day in days)])
    columns = []
    for day in days:
        bar = tag("div", style=f"height:{(day.effect or 0) / top:.1%};background:{BELOW if day.drifted else MUTED}")
        hint = "not tested" if day.effect is None else percent(day.effect)
        columns.append(tag("div", bar, class_="refit" if day.refit_reason else "", title=f"{day.date}: {hint}"))
    caption = "Drift: the largest change from the rankings that the model was fitted on. Orange is beyond chance, and "
    return tag(
        "figure", tag("figcaption", caption, "a dot marks a new model"), _columns(days, columns, percent(top), "drift")
    )


def _movers(drift: Drift) -> Iterator[Html]:
    measure, bars = movers(drift.result)
    if not bars or shown_differs(drift.result):
        return
    yield tag("h3", "Items that rose and fell")
    chance = "" if drift.result["p_value"] < drift.alpha else ". Chance could have made these moves"
    caption = tag("figcaption", f"{measure.capitalize()} on {drift.after}, and on {drift.before}{chance}")
    yield tag("figure", caption, diverging(bars, "from"), class_="movers")


def model_date(days: Sequence[Day]) -> Iterator[Html]:
    if days and days[-1].fitted_on != days[-1].date:
        yield note(
            f"The model was kept, so this describes {days[-1].fitted_on}. Today's shares are under What changed."
        )


def changes(digest: Digest, drift: Drift | None, days: Sequence[Day]) -> Iterator[Html]:
    if not drift and len(days) < 2:
        return
    yield tag("h2", "What changed")
    if drift:
        verdict, *details = comparison_sentences(drift.result, drift.before, drift.after, drift.alpha)
        yield join(tag("p", tag("b", verdict)), folded("The tests", bullets(details)))
    else:
        yield note("Drift was not tested today.")
    if days and days[-1].refit_reason:
        yield note(f"The model is new today. The reason: {days[-1].refit_reason}.")
    if len(days) > 1:
        yield join(_shares(digest, days), _drifts(days))
    if drift:
        yield from _movers(drift)
