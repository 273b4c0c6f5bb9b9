"""The job for one date: take a turn, publish the night's run, and bring up to date what follows from the runs."""

from __future__ import annotations

import datetime

from ..read.source import open_table
from ..runtime.errors import CoastError, EngineError, without_java_trace
from ..runtime.messages import quiet
from ..runtime.options import EngineName, ReadOptions, read_options
from ..runtime.summaries import Record, Run
from ..storage import catalog
from ..storage.places import Location
from .expiry import expire
from .history import write_history
from .night import Night
from .settings import Settings, read_settings
from .store import Store, day_of


def _publish_to_table(store: Store, record: Record, name: str) -> None:
    date, run, rows = record["date"], record["run"], record["rows_used"]
    if not catalog.has_day(name, date, run, rows):
        with quiet():
            assignments = open_table(store.file(run, "assignments.parquet"), ReadOptions(engine="spark"))
        catalog.replace_day(assignments.without_bookkeeping(), name, date, run, rows)


def _finish(store: Store, record: Record, settings: Settings, day: datetime.date) -> None:
    """What follows from the records. Each step may be done again, so a rerun completes a run that died here."""
    records = store.records()
    store.point_at(records[-1])
    write_history(store, records)
    if settings.assignments_table:
        _publish_to_table(store, record, settings.assignments_table)
    store.sweep(records)
    if settings.keep_days:
        expire(store, records, day, settings.keep_days)


def run(config: Location, date: str | datetime.date | None = None, *, engine: EngineName | None = None) -> Run:
    """Read one day's rankings, test for drift, refit if need be, score and publish.

    Args:
        config: The TOML file with the job's settings.
        date: The day, as YYYY-MM-DD. By default yesterday, in the settings' timezone.
        engine: Where the work runs, in place of the settings' choice.

    Returns:
        The published record, with the `location` of its files.
    """
    settings = read_settings(config)
    where = read_options({"engine": engine or settings.options.get("engine")}).engine
    yesterday = datetime.datetime.now(settings.zone).date() - datetime.timedelta(days=1)
    day = yesterday if date is None else day_of(date)
    store = Store(settings.output)
    with store.turn(), without_java_trace():
        if settings.assignments_table:
            catalog.check_daily(settings.assignments_table)
        record = Night(settings, day, where).run()
        try:
            with without_java_trace():
                _finish(store, record, settings, day)
        except (CoastError, EngineError) as error:
            raise type(error)(f"{day} is published at {store.file(record['run'])}, but: {error}") from None
    return store.located(record)
