"""The rows of the days that a night reads, cut alike on both engines, and a digest of them."""

from __future__ import annotations

import hashlib
import io
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime, time, timedelta, timezone
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..data.ids import ids_of
from ..data.times import EPOCH, days_of, is_typed_time, spark_days, spark_is_within, why_no_time
from ..data.values import flat, is_number, is_text
from ..detect.opening import count_rows, open_table, open_together
from ..detect.rules import check_not_compact_hours, date_order_in, given_date_order
from ..fitting.item_attributes import AttributeTable
from ..fitting.labels import LabelTable
from ..formats.arrow_spark import spark_column
from ..formats.source import exists, one_after_another
from ..formats.table import FILE, LINE, PROBLEM_KIND, LocatedBatch, SparkTable, Table
from ..ingest.spark_sums import near_days
from ..runtime.errors import CoastError, EmptyInputError, counted
from ..runtime.messages import notice, quiet
from ..runtime.options import ReadOptions
from .settings import Settings, dated

_DAY = "_coast_day"  # a working column
_OF_LAST_DAY = "_coast_last_day"  # another, which is null in the rows of the window's earlier files
_FIRST_ROWS = 100  # that are read to check `date_column`, or to quote a cell of it


class Undated(NamedTuple):
    """The rows that belong to no day, since their `date_column` is empty or cannot be read."""

    rows: int = 0
    cause: str = ""  # of one of them


def _days_from(first: date, last: date) -> list[date]:
    return [first + timedelta(number) for number in range((last - first).days + 1)]


def _number_of(day: date) -> int:
    return (day - EPOCH).days


def _with_mark(table: Table, mark: bool | None) -> Table:
    if isinstance(table, SparkTable):
        from pyspark.sql.functions import lit

        return table.with_data(table.data.withColumn(_OF_LAST_DAY, lit(mark).cast("boolean")))
    marks = pa.repeat(pa.scalar(mark, pa.bool_()), table.count())
    return table.with_data(table.data.append_column(_OF_LAST_DAY, marks))


class Window:
    """The `window_days` days that end on a date. `table` opens them, and the other methods need that done."""

    def __init__(self, settings: Settings, day: date, read: ReadOptions) -> None:
        self._settings = settings
        self._read = read
        self._days = _days_from(day - timedelta(settings.window_days - 1), day)
        self.date_order = given_date_order(read)  # of `date_column`
        self.undated = Undated()
        self.absent_edges: dict[str, str] = {}  # the date and the location of a file that would hold some of its hours
        self._marked: Table | None = None  # the rows with _OF_LAST_DAY, where only their files say their day

    def __str__(self) -> str:
        first, last = self._days[0], self._days[-1]
        return f"on {last}" if first == last else f"from {first} to {last}"

    @property
    def title(self) -> str:
        return f"of {self._days[-1]}" if self._settings.window_days == 1 else str(self)

    def _location(self, day: date) -> str:
        return dated(self._settings.input, day)

    @property
    def _instants(self) -> list[datetime]:
        """The window's start and end, in UTC."""
        ends = self._days[0], self._days[-1] + timedelta(1)
        return [datetime.combine(day, time(), self._settings.zone).astimezone(timezone.utc) for day in ends]

    @property
    def _days_in_utc(self) -> list[date]:
        start, end = self._instants
        return _days_from(start.date(), (end - timedelta(microseconds=1)).date())

    def table(self, snapshot: Callable[[Table], Table] = lambda table: table) -> Table:
        """Open the window's rows. Raises EmptyInputError only if no day has any.

        All that is counted comes from what `snapshot` makes of the rows, which it is given once.
        """
        name, column = self._settings.input, self._settings.date_column
        # Files are often cut by the day in UTC, and then some of the window's hours are in the one before or after.
        days = sorted({*self._days, *self._days_in_utc}) if column else self._days
        locations = list(dict.fromkeys(map(self._location, days)))
        if not column and self._settings.assignments == "day" and len(locations) > 1:
            self._marked = snapshot(self._with_last_marked(locations, f"{name} {self}"))
            return self._marked.drop(_OF_LAST_DAY)
        if not column:
            return snapshot(open_together(locations, f"{name} {self}", self._read))
        opened = open_together(locations, name, self._read)
        self._check_dates(opened)
        near = snapshot(self._near(opened))
        if is_text(self._kind(opened)):
            self.date_order = date_order_in(near, column, self.date_order)
        self._note_undated(near)
        inside = self._on_days(near, self._days)
        self._note_absent_edges(opened, inside)
        return replace(inside, name=f"{opened.name} {self}")

    def _with_last_marked(self, locations: Sequence[str], name: str) -> Table:
        parts = []
        for its_locations, mark in ((locations[:-1], None), (locations[-1:], True)):
            if any(exists(location, self._read) for location in its_locations):
                parts.append(_with_mark(open_together(its_locations, name, self._read), mark))
        if not parts:
            raise EmptyInputError(f"{name} has no rows.")
        return one_after_another(parts, name)

    # Rows that say their day

    def _kind(self, table: Table) -> pa.DataType:
        kind = table.column_type(self._settings.date_column)
        return kind.value_type if pa.types.is_dictionary(kind) else kind

    def _check_dates(self, table: Table) -> None:
        name = self._settings.date_column
        table.check_has([name])
        for file, absent in table.lacking.items():
            if name in absent:
                raise CoastError(f"{file} has no column {name!r}, which is the date_column.")
        if is_typed_time(kind := self._kind(table)):
            return
        if not is_text(kind) and not is_number(kind):
            raise CoastError(f"date_column={name!r} holds {kind}. It must hold dates or timestamps, typed or as text.")
        cells = flat(table.select([name]).head(_FIRST_ROWS)[name])
        written = list(filter(None, ids_of(cells).to_pylist()))
        check_not_compact_hours(table.name, name, written)
        if written and all(np.isnan(days_of(cells, None, order)).all() for order in ("day_first", "month_first")):
            raise CoastError(f"In date_column={name!r}, {why_no_time(max(written), 'day_first')}.")

    def _near(self, table: Table) -> Table:
        """The table without the rows that Spark can skip. A time with an offset may show the date before or after."""
        kind = self._kind(table)
        first, last = self._days[0], self._days[-1]
        if is_text(kind):
            first, last = first - timedelta(1), last + timedelta(1)
        elif is_number(kind) or getattr(kind, "tz", None):
            first, last = min(first, self._days_in_utc[0]), max(last, self._days_in_utc[-1])
        return near_days(table, self._settings.date_column, _number_of(first), _number_of(last))

    def _with_days(self, table: Table) -> Table:
        """The table with each row's day in `_DAY`, counted from 1970."""
        name = self._settings.date_column
        kind = self._kind(table)
        order = self.date_order
        if isinstance(table, SparkTable) and is_typed_time(kind):
            days = spark_days(spark_column(name), kind, self._settings.timezone or "UTC")
            return table.with_data(table.data.withColumn(_DAY, days))
        zone = self._settings.zone if self._settings.timezone else None

        def compute(located: LocatedBatch) -> list[pa.Array]:
            return [pa.array(days_of(located.batch.column(name), zone, order), from_pandas=True).cast(pa.int64())]

        return table.with_data(table.extend([name], pa.schema([(_DAY, pa.int64())]), compute, iter).data)

    def _on_days(self, table: Table, days: Sequence[date]) -> Table:
        """The rows from the first of these days to the last."""
        first, last = _number_of(days[0]), _number_of(days[-1])
        if isinstance(table, SparkTable) and is_typed_time(kind := self._kind(table)):
            column = spark_column(self._settings.date_column)
            return table.with_data(table.data.where(spark_is_within(column, kind, first, last, self._settings.zone)))
        with_days = self._with_days(self._near(table)).data
        if isinstance(table, SparkTable):
            return table.with_data(with_days.where(spark_column(_DAY).between(first, last)).drop(_DAY))
        is_inside = pc.and_(pc.greater_equal(with_days[_DAY], first), pc.less_equal(with_days[_DAY], last))
        return table.with_data(table.data.filter(is_inside))

    def _note_undated(self, table: Table) -> None:
        name = self._settings.date_column
        undated = self._with_days(table.select([name])).where_null(_DAY)
        if rows := undated.count():
            cell = max(ids_of(undated.head(_FIRST_ROWS)[name]).to_pylist())
            self.undated = Undated(rows, why_no_time(cell, self.date_order))
            notice(f"Left out {counted(rows, 'row')} of no day, such as one where in {name!r}, {self.undated.cause}.")

    def _note_absent_edges(self, opened: Table, inside: Table) -> None:
        """Note the files beside the window that are absent and would hold some of its hours.

        One is missed only if the window's own files have rows of other days, as when they are cut in UTC.
        """
        for edge in sorted(set(self._days_in_utc) - set(self._days)):
            own = self._days[0] if edge < self._days[0] else self._days[-1]
            is_absent = not exists(self._location(edge), self._read) and exists(self._location(own), self._read)
            if is_absent and opened.count() > inside.count() + self.undated.rows:
                self.absent_edges[edge.isoformat()] = self._location(edge)

    # Counts

    def rows_by_day(self, table: Table, rows: int, known: Mapping[str, int]) -> dict[str, int]:
        """The number of rows on each day, given the window's table and its total.

        Days that are `known` are counted again only if the sum is wrong.
        """
        days = [day.isoformat() for day in self._days]
        locations = list(map(self._location, self._days))
        if len(days) == 1:
            return {days[0]: rows}
        if name := self._settings.date_column:
            by_number = dict(self._with_days(table.select([name])).counts([_DAY]))
            return {day.isoformat(): by_number.get(_number_of(day), 0) for day in self._days}
        count = cache(partial(count_rows, options=self._read))
        counts = [known[day] if day in known else count(location) for day, location in zip(days, locations)]
        return dict(zip(days, counts if sum(counts) == rows else map(count, locations)))

    def with_days_apart(self, table: Table) -> Table:
        """The window's table in a form from which `last_day` can pick its rows, even once they have been scored."""
        return self._marked or table

    def last_day(self, table: Table) -> Table:
        """The rows of the last day, among the window's or among those that were made from `with_days_apart`."""
        if len(self._days) == 1:
            return table
        if _OF_LAST_DAY in table.all_columns:
            return table.where_not_null(_OF_LAST_DAY).drop(_OF_LAST_DAY)
        if self._settings.date_column:
            return self._on_days(table, self._days[-1:])
        with quiet():
            return open_table(self._location(self._days[-1]), self._read)


class _Digesting(io.RawIOBase):
    """A file whose bytes go to a hash."""

    def __init__(self, digest: Any) -> None:
        self._digest = digest

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        self._digest.update(content)
        return len(content)


def digest_of(
    table: Table,
    settings: Settings,
    labels: LabelTable | None,
    attributes: AttributeTable | None = None,
    pinned: str | None = None,
    people: Table | None = None,
) -> str:
    """A hash of all that bears on the run, by which a rerun is recognised.

    It covers the settings, the labels, the items' and the people's attributes, a pinned model, what the file's header
    says, the columns' names and types, every cell, and which lines were malformed.
    """
    label_cells = labels and {name: column.to_pylist() for name, column in labels.columns.items()}
    described: list[object] = [settings.bearing_on_a_run(), label_cells, table.declared, table.labels]
    if attributes:  # only then, so that earlier runs are still recognised
        described.append([(name, cells.to_pylist()) for name, cells in attributes.cells()])
    if pinned:
        described.append(pinned)
    if people:
        described.append(digest_of(people, settings, None))
    digest = hashlib.sha256(json.dumps(described, sort_keys=True).encode())
    names = [name for name in table.all_columns if name not in (FILE, LINE, PROBLEM_KIND)]  # PROBLEM says the kind
    if isinstance(table, SparkTable):
        from pyspark.sql import functions as f

        data = table.data.select(*map(spark_column, names))
        clock = "yyyy-MM-dd'T'HH:mm:ss.SSSSSS"  # JSON stops at milliseconds by default
        row = f.to_json(f.struct("*"), {"timestampFormat": clock + "XXX", "timestampNTZFormat": clock})
        total = data.agg(f.sum(f.xxhash64(row).cast("decimal(38,0)"))).collect()[0][0]
        digest.update(f"{[(column.name, column.dataType.simpleString()) for column in data.schema]} {total}".encode())
    else:
        data = table.data.select(names).replace_schema_metadata().combine_chunks()
        with pa.ipc.new_stream(_Digesting(digest), data.schema) as stream:  # it has the dictionaries too
            stream.write_table(data)
    return digest.hexdigest()
