"""The `Rules` of a spec: from the options, checked against the table, and with a column found where one is missing."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..data.ids import id_of
from ..data.items import texts
from ..data.times import SLASHED, is_typed_time, moments_of, settled_date_order
from ..data.values import flat, is_number, is_text
from ..formats.arrow_spark import spark_column
from ..formats.table import SparkTable, Table
from ..ingest.spec import InputSpec, Rules
from ..runtime.errors import CoastError, listed
from ..runtime.options import ReadOptions
from .head import Column, Head
from .words import KIND_WORDS, TIME_WORDS, mentions, words

_OPTIONS = [field.name for field in fields(Rules) if hasattr(ReadOptions, field.name)]
_COMPACT_HOUR = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([01]\d|2[0-3])")
_MOST_KINDS = 30  # values of a column that is taken for the kind of event
_MOST_DATES = 40_000  # different dates that Spark collects: those of a century


def row_options(options: ReadOptions) -> list[str]:
    """The names of the given options that only a log or a long table can take."""
    return [name for name in _OPTIONS if name != "keep_top" and getattr(options, name) is not None]


def holds_times(column: Column) -> bool:
    kind = column.values.type
    if is_typed_time(kind):
        return True
    if not (is_text(kind) or is_number(kind)) or (column.is_numeric and not mentions(column.name, TIME_WORDS)):
        return False
    orders = ("day_first", "month_first")
    readable = max(np.isfinite(moments_of(column.values, True, order)).sum() for order in orders)
    return bool(readable * 2 > max(len(column.texts), 1))


def holds_kinds(column: Column) -> bool:
    is_named_so = bool(words(column.name)) and set(words(column.name)) <= KIND_WORDS | {"name", "code"}
    return is_named_so and mentions(column.name, KIND_WORDS) and 0 < len(column.vocabulary) <= _MOST_KINDS


def _only_column(head: Head, spec: InputSpec, fits: Callable[[Column], bool], option: str, needed_by: str) -> str:
    names = [column.name for column in head.columns.values() if column.name not in spec.columns and fits(column)]
    if len(names) != 1:
        which = f", which could be any of {listed(names)}" if names else ""
        what = "that says when" if option == "time" else "with the kind of event"
        raise CoastError(f"{needed_by} needs the column {what}{which}. Name it with {option} (--{option}).")
    return names[0]


def _slashed_dates(table: Table, name: str) -> dict[str, int]:
    """How many rows have each date such as 3/1/2025."""
    if isinstance(table, SparkTable):
        from pyspark.sql.functions import regexp_extract

        dates = table.data.groupBy(regexp_extract(spark_column(name).cast("string"), SLASHED, 0)).count()
        return {date: rows for date, rows in dates.limit(_MOST_DATES).collect() if date}
    dates = pc.extract_regex(flat(table.data[name]).cast(pa.string()), r"^(?P<date>\s*\d\d?[/-]\d\d?[/-]\d{4})")
    counts = dates.drop_null().field("date").value_counts()
    return dict(zip(counts.field("values").to_pylist(), counts.field("counts").to_pylist()))


def given_date_order(options: ReadOptions) -> str | None:
    """The option `day_first`, as `Rules` have it."""
    return {True: "day_first", False: "month_first", None: None}[options.day_first]


def with_date_order(options: ReadOptions, order: str | None) -> ReadOptions:
    """The options with `day_first` set to give this order, if there is one."""
    return replace(options, day_first=order == "day_first") if order else options


def date_order_in(table: Table, name: str, known: str | None) -> str | None:
    """Whether the day or the month comes first in a column of text.

    A log's first rows are all of one day, so every date in it has a say.
    """
    dates = _slashed_dates(table, name)
    order = settled_date_order(dates, known)
    if not order and len(unread := np.flatnonzero(np.isnan(moments_of(texts(dates), True)))):
        raise CoastError(
            f"In {table.name}, {name!r} has dates such as {min(texts(dates).take(unread).to_pylist())!r}, and they do "
            "not settle whether the day or the month comes first. Give day_first=True or False (--day-first or "
            "--no-day-first), or write them as 2025-03-01."
        )
    return order


def check_not_compact_hours(table_name: str, name: str, cells: list[str]) -> None:
    """Refuse times such as 2025030109, which as seconds since 1970 would all fall in the 2030s."""
    if len(distinct := set(map(id_of, cells))) > 1 and all(map(_COMPACT_HOUR.fullmatch, distinct)):
        raise CoastError(
            f"In {table_name}, {name!r} has numbers such as {cells[0]}, which could be a date and an "
            "hour, or seconds since 1970. Write them as 2025-03-01 09:00, or give the column as timestamps."
        )


def _with_times_checked(head: Head, rules: Rules) -> Rules:
    assert rules.time
    (column,) = head.of([rules.time])
    if rules.needs_days:
        check_not_compact_hours(head.table.name, rules.time, column.texts)
    if not is_text(column.values.type) or not any(re.match(SLASHED, text) for text in column.texts):
        return rules
    return replace(rules, date_order=date_order_in(head.table, rules.time, rules.date_order))


def _check_suits(rules: Rules, spec: InputSpec) -> None:
    if not spec.is_long or spec.worst_flag:
        if given := [name for name in _OPTIONS if name != "keep_top" and getattr(rules, name)]:
            raise CoastError(
                f"{listed(given)} can be used only where each row is one person's item, as with layout='events' or "
                f"layout='long'. These rows are {spec.describe()}."
            )
        if rules.keep_top and spec.unranked == "unknown" and (spec.layout.is_task or spec.layout.is_long_table):
            raise CoastError("keep_top cuts lists, and these rows are tasks. Leave it out.")
    elif spec.numbers == "ranks" and (rules.combine in ("sum", "max") or rules.event or rules.half_life_days):
        raise CoastError(
            f"{spec.value_column!r} holds ranks, which can be neither summed nor weighted, and whose best is the "
            "lowest. Give combine='mean', 'latest' or 'earliest'; or values='scores' if higher is better."
        )


def with_rules(head: Head, spec: InputSpec, may_look: bool = True) -> InputSpec:
    """The spec, with the options in the place of its own rules.

    Without `may_look`, no row is read unless one must be.
    """
    options = head.options
    given = {name: value for name in _OPTIONS if (value := getattr(options, name)) is not None}
    given |= {name: head.resolve(given[name]) if given[name] else None for name in given.keys() & {"time", "event"}}
    rules = replace(spec.rules, **given, date_order=given_date_order(options) or spec.rules.date_order)
    if spec.layout.is_log:
        rules = replace(rules, combine=rules.combine or "sum")
    _check_suits(rules, spec)

    timed = [name for name in ("since", "until", "half_life_days") if getattr(rules, name)]
    if rules.is_by_time:
        timed.append(f"combine={rules.combine!r}")
    if not timed and "time" not in given:  # a model's column of times may have served only its window
        rules = replace(rules, time=None)
    if timed and not rules.time:
        rules = replace(rules, time=_only_column(head, spec, holds_times, "time", timed[0]))
    if rules.event_weights and not rules.event:
        rules = replace(rules, event=_only_column(head, spec, holds_kinds, "event", "event_weights"))
    if rules.event and not rules.event_weights:
        kinds = listed(sorted(set(head.all_columns[rules.event].texts)))
        raise CoastError(f"event={rules.event!r} needs event_weights, to say what each of {kinds} counts for.")

    for role, name in (("time", rules.time), ("event", rules.event)):
        if name and name not in head.names:
            raise CoastError(
                f"The model ranks by the column {name!r}, which {head.table.name} lacks. If it has another name here, "
                f"give that as {role} (--{role})."
            )
        if name in spec.columns:
            raise CoastError(f"{name!r} is named twice: in column, and as {role}.")
    if rules.time and (may_look or "time" in given):
        rules = _with_times_checked(head, rules)
    others = tuple(name for name in spec.others if name not in (rules.time, rules.event))
    return replace(spec, rules=rules, others=others, are_amounts=spec.are_amounts or rules.combine == "sum")
