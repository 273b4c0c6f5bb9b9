"""What a time is, in a typed column, in text or as a number.

A time is a *clock*, as it is written, and perhaps an *offset* from UTC. Both are microseconds, in floats, and the
clock counts from 1970. Its *moment* is in UTC if it has an offset, and else as written. Where only the order of times
matters, numbers are taken as they are, so that a sequence number can serve.

The Spark forms read only typed cells, plain numbers and ISO text. They leave the rest to the Arrow form.
"""

from __future__ import annotations

import datetime
import operator
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.arrays import Array
from ..runtime.errors import CoastError, shown
from .items import tidied
from .values import NUMBER, flat, is_number, is_text, spark_numbers

if TYPE_CHECKING:
    from pyspark.sql import Column

EPOCH = datetime.date(1970, 1, 1)
"""The day that clocks and day numbers count from."""
DAY = 86_400 * 10**6
"""The microseconds in a day."""
EPOCH_UNITS = {10**0: 1e6, 10**3: 1e3, 10**6: 1.0, 10**9: 1e-3}
"""The units of an epoch number: how many make a second, and the microseconds in one."""
EPOCH_SECONDS = (3 * 10**8, 10**10)
"""The span of epoch seconds that are read as times, from 1979 to 2286.

No number is in this span in two units, nor is a date such as 202503010900 in any.
"""
COMPACT_DATES = (1900_01_01, 2200_01_01)
"""The span of numbers that are read as dates written YYYYMMDD."""
ISO = r"^\d{4}-\d\d-\d\d([T ]([01]\d|2[0-3]):[0-5]\d:[0-5]\d(\.\d{1,6})?(Z|[+-](0\d|1[0-4]):[0-5]\d)?)?$"
"""The ISO text that Spark, Arrow and the patterns below all read alike."""
SLASHED = r"^\s*(\d\d?)[/-](\d\d?)[/-]\d{4}"
"""The start of a date whose day may come first or second."""
ISO_DATE = r"^\s*(?P<date>\d{4}-\d\d-\d\d)"
"""An ISO date at the start of a text, whatever follows it."""
_OVERRULING_SHARE = 0.1  # a smaller share of dates that contradict a known order of day and month is taken for slips
_FIRST_DAY = -719_161  # the day number of the start of the year 1, with a day to spare
_LAST_DAY = 2_932_895  # the day number of the end of the year 9999, with a day to spare
_SKIPPED_YEARS = 20  # Spark is told that it need not read ISO text of this many years before a window

# The patterns of a time in lower-case text: one of the dates, and then `_CLOCK`.
_MONTHS = pa.array(["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"])
_YEAR = r"(?P<year>\d{4})"
_MONTH = r"(?P<month>\d\d?)"
_DAY = r"(?P<day>\d\d?)"
_MONTH_NAME = r"(?P<month>[a-z]{3})[a-z]*"  # known by its first three letters
_WEEKDAY = "(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
# A pattern and its replacement, which put the dashes and colons into 20250301t090507.
_COMPACT_TIME = r"^(\d{4})(\d\d)(\d\d)t(\d\d)(\d\d)(\d\d)", r"\1-\2-\3t\4:\5:\6"
_DATES = (
    f"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}",  # 2025-03-01
    rf"{_DAY}\.{_MONTH}\.{_YEAR}",  # 1.3.2025
    f"{_WEEKDAY}{_DAY}[ /-]{_MONTH_NAME}[ /-]{_YEAR}",  # sat, 1 mar 2025
    f"{_WEEKDAY}{_MONTH_NAME} {_DAY},? {_YEAR}",  # march 1, 2025
)
_SLASHED_DATES = {"day_first": f"{_DAY}[/-]{_MONTH}[/-]{_YEAR}", "month_first": f"{_MONTH}[/-]{_DAY}[/-]{_YEAR}"}
_CLOCK = (
    r"(?:(?:[t:]|,? +)(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?)? ?(?P<half>[ap]m)? ?"
    r"(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?"
    r"(?: [a-z]{3,5}| ?\[.*\]| \(.*\))?)?)?"  # Go, Java and JavaScript name the zone after its offset
)


class Times(NamedTuple):
    """The clock and the offset from UTC of each cell of a column."""

    clocks: Array  # NaN where the cell is no time
    offsets: Array  # NaN where it has no zone

    @classmethod
    def unzoned(cls, clocks: Array) -> Times:
        return cls(clocks, np.full(len(clocks), np.nan))

    @property
    def moments(self) -> Array:
        return self.clocks - np.nan_to_num(self.offsets)

    def put(self, rows: Array, times: Times) -> None:
        self.clocks[rows], self.offsets[rows] = times


def day_number(date: str) -> int:
    return (datetime.date.fromisoformat(date) - EPOCH).days


def _midnights(years: Array, months: Array, days: Array) -> Array:
    """The clock at the start of each date, or NaN for a date that no calendar has."""
    month = ((years - 1970) * 12 + months - 1).astype(np.int64).astype("datetime64[M]")
    first, following = (each.astype("datetime64[D]").astype(np.int64) for each in (month, month + 1))
    exists = (months >= 1) & (months <= 12) & (days >= 1) & (days <= following - first)
    return np.where(exists, (first + days - 1) * float(DAY), np.nan)


def _of_numbers(numbers: Array, as_dates: bool) -> Times:
    if not as_dates:
        return Times.unzoned(np.where(np.isfinite(numbers), numbers, np.nan))
    moments = np.full(len(numbers), np.nan)
    earliest, latest = EPOCH_SECONDS
    for units, microseconds in EPOCH_UNITS.items():
        in_unit = (numbers >= float(earliest * units)) & (numbers < float(latest * units))
        moments[in_unit] = numbers[in_unit] * microseconds
    offsets = np.where(np.isnan(moments), np.nan, 0.0)  # time since 1970 is counted in UTC
    for clock_digits in (1, 10**6):  # 20250301, and 20250301090507
        is_compact = (numbers >= COMPACT_DATES[0] * clock_digits) & (numbers < COMPACT_DATES[1] * clock_digits)
        dates, clock = np.divmod(np.floor(numbers[is_compact]), clock_digits)
        hours = clock // 10_000
        minutes = clock // 100 % 100
        seconds = clock % 100
        in_day = np.where((hours < 24) & (minutes < 60) & (seconds < 61), (hours * 60 + minutes) * 60 + seconds, np.nan)
        moments[is_compact] = _midnights(dates // 10_000, dates // 100 % 100, dates % 100) + in_day * 1e6
    return Times(moments, offsets)


def _of_typed(column: pa.Array) -> Times:
    times = column.to_numpy(zero_copy_only=False).astype("datetime64[us]")
    clocks = np.where(np.isnat(times), np.nan, times.astype(np.int64))
    return Times(clocks, np.zeros(len(clocks))) if getattr(column.type, "tz", None) else Times.unzoned(clocks)


def _of_parts(parts: pa.StructArray) -> Times:
    """The times in the named groups that a date's pattern and the clock's have matched."""

    def number(name: str) -> Array:
        digits = pc.if_else(pc.ascii_is_alpha(parts.field(name)), "", parts.field(name))
        return pc.utf8_lpad(digits, 1, "0").cast(pa.float64()).to_numpy()

    def says(name: str, text: str) -> Array:
        return pc.equal(parts.field(name), text).to_numpy(zero_copy_only=False)

    months = number("month") + pc.index_in(parts.field("month"), _MONTHS).fill_null(-1).to_numpy() + 1
    hours, minutes, seconds = map(number, ("hour", "minute", "second"))
    is_24 = says("half", "")  # neither am nor pm
    exists = (hours < np.where(is_24, 24, 13)) & (minutes < 60) & (seconds < 61)
    hours = np.where(is_24, hours, hours % 12 + 12 * says("half", "pm"))
    zone = np.where(says("sign", "-"), -1, 1) * (60 * number("zone_hours") + number("zone_minutes"))
    clock = (60 * hours + minutes) * 60e6 + np.floor(seconds * 1e6 + 1e-3)
    clocks = np.where(exists, _midnights(number("year"), months, number("day")) + clock, np.nan)
    return Times(clocks, np.where(says("sign", "") & says("utc", ""), np.nan, zone * 60e6))


def _of_iso(texts: pa.Array) -> Times | None:
    """The times, if all are ISO text with a zone or all without; or else None.

    Arrow's parser is ten times as fast as the patterns.
    """
    if not pc.all(pc.match_substring_regex(texts, ISO)).as_py():
        return None
    with suppress(pa.ArrowInvalid):
        return _of_typed(texts.cast(pa.timestamp("us")))
    with suppress(pa.ArrowInvalid):
        moments = _of_typed(texts.cast(pa.timestamp("us", "UTC"))).clocks
        seconds = _of_typed(pc.utf8_slice_codeunits(texts, 0, 19).cast(pa.timestamp("us"))).clocks
        clocks = seconds + moments % 1e6
        return Times(clocks, clocks - moments)
    return None


def _of_texts(texts: pa.Array, as_dates: bool, date_order: str | None) -> Times:
    if (times := _of_iso(texts)) is not None:
        return times
    texts = pc.ascii_lower(tidied(texts))
    times = Times.unzoned(np.full(len(texts), np.nan))
    numbers = np.flatnonzero(pc.match_substring_regex(texts, NUMBER).to_numpy(zero_copy_only=False))
    times.put(numbers, _of_numbers(texts.take(numbers).cast(pa.float64()).to_numpy(), as_dates))
    texts = pc.replace_substring_regex(texts, *_COMPACT_TIME)
    for date in (*_DATES, _SLASHED_DATES[date_order or "day_first"]):
        unread = np.flatnonzero(np.isnan(times.clocks))
        parts = pc.extract_regex(texts.take(unread), f"^{date}{_CLOCK}$")
        is_read = parts.is_valid().to_numpy(zero_copy_only=False)
        if date not in _DATES and not date_order:  # 3/3/2026 is the same in either order
            day, month = (pc.utf8_ltrim(parts.field(name), "0") for name in ("day", "month"))
            is_read &= pc.equal(day, month).fill_null(False).to_numpy(zero_copy_only=False)
        times.put(unread[is_read], _of_parts(parts.filter(pa.array(is_read))))
    return times


def is_typed_time(kind: pa.DataType) -> bool:
    return pa.types.is_timestamp(kind) or pa.types.is_date(kind)


def times_of(column: pa.Array, as_dates: bool, date_order: str | None = None) -> Times:
    """The times in a column of any type. `as_dates` says that days matter, and not only the order."""
    column = flat(column)
    if is_typed_time(column.type):
        return _of_typed(column)
    if is_number(column.type):
        return _of_numbers(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False), as_dates)
    if not is_text(column.type):
        raise CoastError(f"A time must be a date, a timestamp, text or a number, not {column.type}.")
    encoded = column.cast(pa.string()).fill_null("").dictionary_encode()
    codes = encoded.indices.to_numpy()
    clocks, offsets = _of_texts(encoded.dictionary, as_dates, date_order)
    return Times(clocks[codes], offsets[codes])


def moments_of(column: pa.Array, as_dates: bool, date_order: str | None = None) -> Array:
    """The moment of each cell, or NaN where a cell is no time."""
    return times_of(column, as_dates, date_order).moments


def spark_moments(column: Column, kind: pa.DataType, as_dates: bool) -> Column:
    """The Spark form of `moments_of`, with null for a cell that it does not read. The session's zone plays no part."""
    from pyspark.sql import functions as f

    if pa.types.is_date(kind):
        return f.unix_date(column) * float(DAY)
    if pa.types.is_timestamp(kind) and kind.tz:
        return f.unix_micros(column).cast("double")
    if pa.types.is_timestamp(kind):
        seconds = (f.date_part(f.lit("SECOND"), column) * 10**6).cast("double")
        clock = f.hour(column) * 3600e6 + f.minute(column) * 60e6 + seconds
        return f.unix_date(column.cast("date")) * float(DAY) + clock
    numbers = moments = spark_numbers(column, kind)
    if as_dates:
        earliest, latest = EPOCH_SECONDS
        in_each_unit = (
            f.when((numbers >= float(earliest * units)) & (numbers < float(latest * units)), numbers * microseconds)
            for units, microseconds in EPOCH_UNITS.items()
        )
        moments = f.coalesce(*in_each_unit)
    if not is_text(kind):
        return moments
    text = column.cast("string")
    has_zone = text.endswith("Z") | f.substring(text, -6, 1).isin("+", "-")
    in_utc = f.concat(text, f.when(f.length(text) == 10, "T00:00:00Z").when(has_zone, "").otherwise("Z"))
    is_iso = text.rlike(ISO) & f.try_to_timestamp(f.substring(text, 1, 10)).isNotNull()  # and no 31 February
    return f.when(is_iso, f.unix_micros(in_utc.cast("timestamp_ltz")).cast("double")).otherwise(moments)


# Days


def _in_zone(moments: Array, zone: datetime.tzinfo) -> Array:
    """The clock in the zone at each moment.

    A zone's offset changes only on a quarter of an hour, so each of those is looked up once.
    """
    quarter_seconds = 900
    quarter = quarter_seconds * 1e6
    quarters, which = np.unique(np.floor(moments.clip(0, _LAST_DAY * float(DAY)) / quarter), return_inverse=True)
    starts = (datetime.datetime.fromtimestamp(quarter_seconds * each, zone) for each in quarters.tolist())
    offsets = np.array([(start.utcoffset() or datetime.timedelta()).total_seconds() * 1e6 for start in starts])
    return moments + offsets[which]


def _abbreviations(zone: datetime.tzinfo) -> set[str]:
    """The zone's abbreviations in winter and in summer, such as EST and EDT."""
    names = (datetime.datetime(2020, month, 1, tzinfo=zone).tzname() or "" for month in (1, 7))
    return {name for name in names if name.isalpha()}


def days_of(column: pa.Array, zone: datetime.tzinfo | None, date_order: str | None = None) -> Array:
    """Each cell's day, counted from 1970, or NaN. A time with an offset has its date in `zone`, if one is given."""
    column = flat(column)
    times = times_of(column, True, date_order)
    clocks = times.clocks
    if zone and len(rows := np.flatnonzero(~np.isnan(times.moments + times.offsets))):
        clocks[rows] = _in_zone(times.moments[rows], zone)
    if is_text(column.type) and len(unread := np.flatnonzero(np.isnan(clocks))):
        # What follows an ISO date does not matter, unless it may be the clock of another zone.
        rest = "|".join(["[^:]*", *(f".* {name}" for name in _abbreviations(zone))]) if zone else ".*"
        parts = pc.extract_regex(column.take(unread).cast(pa.string()), rf"{ISO_DATE}(?:{rest})$")
        clocks[unread] = moments_of(pc.if_else(parts.is_valid(), parts.field("date"), None), True)
    return np.floor(clocks / DAY)


def spark_days(column: Column, kind: pa.DataType, zone: str) -> Column:
    """The Spark form of `days_of`, for a typed column."""
    from pyspark.sql import functions as f

    clocks = f.from_utc_timestamp(column, zone) if getattr(kind, "tz", None) else column
    return f.floor(spark_moments(clocks, kind, True) / DAY)


def _outside_in_numbers(column: Column, first: int, end: int) -> list[Column]:
    """Conditions, for each notation of a time as a number, that it is before day `first` or from day `end` on."""
    compact = [int((EPOCH + datetime.timedelta(day)).isoformat().replace("-", "")) for day in (first, end)]
    notations = [(COMPACT_DATES, compact)]  # the span of each notation, and that of the days in it
    earliest, latest = EPOCH_SECONDS
    for units in EPOCH_UNITS:
        notations.append(((earliest * units, latest * units), [day * 86_400 * units for day in (first, end)]))
    spans = []
    for (least, most), (start, stop) in notations:
        before = (least, min(start, most))
        after = (max(stop, least), most)
        spans += [(low, min(high, 2**63 - 1)) for low, high in (before, after)]  # a literal must fit Spark's long
    return [(column >= low) & (column < high) for low, high in spans if low < high]


def _before_in_iso_text(column: Column, first: int) -> list[Column]:
    """Conditions, one for each year, that ISO text is before day `first`.

    Text that starts with a year and a dash is earlier if it sorts earlier; but '2026-1-5' sorts late.
    """
    start = EPOCH + datetime.timedelta(max(first - 1, _FIRST_DAY))  # an offset may move a time to the next day
    years = range(max(start.year - _SKIPPED_YEARS, 1000), start.year + 1)
    return [(column >= f"{year}-") & (column < min(f"{year}.", start.isoformat())) for year in years]


def spark_is_within(column: Column, kind: pa.DataType, first: float, last: float, zone: datetime.tzinfo) -> Column:
    """Whether a typed time is on these days, of which either may be infinite.

    The column stands bare beside constants, so that Spark can skip partitions and row groups.
    """
    from pyspark.sql import functions as f

    def midnight(day: float) -> Column:
        date = EPOCH + datetime.timedelta(day)
        if getattr(kind, "tz", None):
            return f.timestamp_seconds(f.lit(int(datetime.datetime.combine(date, datetime.time(), zone).timestamp())))
        return f.lit(date.isoformat()).cast("date" if pa.types.is_date(kind) else "timestamp_ntz")

    is_late_enough = column >= midnight(first) if first > _FIRST_DAY else f.lit(True)
    is_early_enough = column < midnight(last + 1) if last < _LAST_DAY else f.lit(True)
    return is_late_enough & is_early_enough


def spark_may_be_within(column: Column, kind: pa.DataType, first: float, last: float, by_text: bool = True) -> Column:
    """A filter that is false only where a moment is surely not on these days. For a typed time it is exact.

    `by_text` lets Spark skip row groups of earlier ISO text, and with them any impossible date, such as 30 February.
    """
    from pyspark.sql import functions as f

    if is_typed_time(kind):
        return spark_is_within(column, kind, first, last, datetime.timezone.utc) | column.isNull()
    start = int(max(first, _FIRST_DAY))
    end = int(min(last, _LAST_DAY)) + 1
    outside = _outside_in_numbers(column, start, end) if is_number(kind) else []
    outside += _before_in_iso_text(column, start) if by_text and is_text(kind) else []
    is_within = f.floor(spark_moments(column, kind, True) / DAY).between(float(first), float(last))
    is_surely_outside = reduce(operator.or_, outside, f.lit(False))
    return (~is_surely_outside | column.isNull()) & f.coalesce(is_within, f.lit(True))


# Times that cannot be read


def why_no_time(cell: object, date_order: str | None) -> str:
    """The reason that a cell could not be read as a time."""
    is_missing = cell is None or cell != cell  # only NaN differs from itself
    text = "" if is_missing else str(cell).strip()
    if not text:
        return "the time is missing"
    if re.match(NUMBER, text):
        return f"{text} is neither a date such as 20250301, nor seconds, milli-, micro- or nanoseconds since 1970"
    if re.match(SLASHED, text) and not date_order:
        return f"{shown(text)} could have the day or the month first; say which with day_first"
    return f"{shown(text)} is not a time such as 2025-03-01 or 2025-03-01 09:30:00"


def settled_date_order(dates: Mapping[str, int], known: str | None) -> str | None:
    """Whether dates such as 3/1/2025 have the day or the month first, given how many rows have each.

    Numbers over 12 show it. Where they do not, the `known` order stands.
    """
    lead = 0  # the rows that have the day first, less those that have the month first
    total = 0
    for text, rows in dates.items():
        if match := re.match(SLASHED, text):
            first, second = int(match[1]), int(match[2])
            total += rows
            if second <= 12 < first <= 31:
                lead += rows
            elif first <= 12 < second <= 31:
                lead -= rows
    tolerance = _OVERRULING_SHARE * total if known else 0
    if abs(lead) <= tolerance:
        return known
    return "day_first" if lead > 0 else "month_first"
