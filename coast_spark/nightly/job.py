"""The job around a night: take the lock, publish, and update what follows from the records."""

from __future__ import annotations

import datetime
from collections.abc import Collection
from typing import cast

import numpy as np
import pyarrow as pa

from ..data.times import EPOCH, days_of
from ..detect.opening import open_table
from ..runtime.errors import CoastError, EngineError, counted, listed, spark_call
from ..runtime.messages import notice, quiet
from ..runtime.options import EngineName, ReadOptions, check_switch, read_options
from ..runtime.results import Record, Run
from ..storage import catalog
from ..storage.locations import Location
from . import expiry, members
from .context import Night
from .night import run_night
from .record import ITEM_LISTS, date_of
from .settings import Settings, read_settings
from .store import Store, day_of
from .tables import item_lists_of, write_history


class AlertError(CoastError):
    """The run is published, has alerts, and was to fail on them. `run` is its record. The command exits with 5."""

    exit_code = 5
    run: Run


def _publish_to_table(
    store: Store, record: Record, what: str, rows: int, name: str, typed: Collection[str] = ()
) -> None:
    """Copy the run's file `what` into the catalog table `name`, unless that has it already."""
    date, run = record["date"], record["run"]
    if not catalog.has_day(name, date, run, rows):
        with quiet():
            table = open_table(store.file(run, f"{what}.parquet"), ReadOptions(engine="spark"))
        catalog.replace_day(table.without_bookkeeping(), name, date, run, rows, typed)


def _finish(store: Store, record: Record, settings: Settings, day: datetime.date, purge: bool) -> None:
    """Update the link, the history and the catalog tables, and remove old runs.

    Each step may be done again, so a rerun completes a run that died here.
    """
    records = store.records()
    store.point_at(records.runs[-1])
    write_history(store, records)
    if purge:
        expiry.purge(store, records, record)
    if settings.assignments_table and (rows := record["rows_assigned"]) is not None:
        _publish_to_table(store, record, "assignments", rows, settings.assignments_table)
    if settings.members_table and (people := record["people"]):
        rows = sum(people.values()) - people["gone"]
        typed = [settings.prefix + name for name in members.COLUMNS]
        _publish_to_table(store, record, "members", rows, settings.members_table, typed)
    elif settings.members_table:
        notice(f"The run of {day} has no members, so members_table gets none. The option user names people's ids.")
    store.sweep(records)
    expiry.remove_abandoned_scratch(store)
    if settings.keep_days:
        expiry.expire(store, records, day, settings.keep_days)


def _as_run(store: Store, run: str) -> Run:
    """A published run's record, with the location of its files and the lists that are kept among them."""
    (stored,) = store.records().stored([run])
    item_lists = {} if stored.keys() >= set(ITEM_LISTS) else item_lists_of(store, run)
    return cast(Run, stored | item_lists | {"location": store.file(run)})


def _day_before(as_of: str | datetime.datetime | None, settings: Settings) -> datetime.date:
    moment = datetime.datetime.now(datetime.timezone.utc) if as_of is None else as_of
    (today,) = days_of(pa.array([str(moment)]), settings.zone)
    if np.isnan(today):
        raise CoastError(f"as_of must be a time such as 2026-03-02T03:00:00Z, or a number since 1970, not {as_of!r}.")
    return EPOCH + datetime.timedelta(days=today - 1)


def run(
    config: Location,
    date: str | datetime.date | None = None,
    *,
    engine: EngineName | None = None,
    restart: bool = False,
    fail_on_alert: bool = False,
    as_of: str | datetime.datetime | None = None,
    purge: bool = False,
) -> Run:
    """Read the rankings of the window that ends on a day, test for drift, refit if need be, score and publish.

    Args:
        config: The TOML file with the job's settings.
        date: The day, as YYYY-MM-DD. By default yesterday, in the settings' timezone.
        engine: Where the work runs, in place of the settings' choice.
        restart: Fit from nothing, and not as an update of the last model.
        fail_on_alert: After publishing, raise `AlertError` if the run has alerts.
        as_of: The time that yesterday is reckoned from, in place of now: when a scheduler triggered the run.
        purge: Update the model from this window, and then delete every other run's files. This erases the people who
            have been removed from the input.

    Returns:
        The published record, with the `location` of its files.
    """
    settings = read_settings(config)
    if check_switch("restart", restart) and settings.model:
        raise CoastError(f"restart fits a new model, and {config} pins one. Take out its model setting first.")
    read = read_options(
        {"engine": engine or settings.options.get("engine"), "scratch": settings.options.get("scratch")}
    )
    day = _day_before(as_of, settings) if date is None else day_of(date)
    store = Store(settings.output, read.scratch)
    with store.turn(), spark_call():
        if check_switch("purge", purge) and (last := date_of(store.records().last() or "")) > day.isoformat():
            raise CoastError(f"A purge deletes every other run, so its date must be the latest, {last}, or later.")
        for name in filter(None, (settings.assignments_table, settings.members_table)):
            catalog.check_daily(name)
        record = run_night(Night.of(settings, store, day, read.engine, restart, purge))
        try:
            with spark_call():
                _finish(store, record, settings, day, purge)
        except (CoastError, EngineError) as error:
            raise type(error)(f"{day} is published at {store.file(record['run'])}, but: {error}") from None
        published = _as_run(store, record["run"])
    if fail_on_alert and (alerts := record["alerts"]):
        kinds = listed(list(dict.fromkeys(alert["kind"] for alert in alerts)))
        failure = AlertError(f"{day} is published, with {counted(len(alerts), 'alert')}: {kinds}.")
        failure.run = published
        raise failure
    return published


def latest(output: Location, date: str | datetime.date | None = None) -> Run | None:
    """The record of the current run, with the `location` of its files. None if nothing is published.

    Args:
        output: The job's output folder.
        date: A day, as YYYY-MM-DD, whose run is wanted in place of the latest.
    """
    store, wanted = Store(output), "" if date is None else day_of(date).isoformat()
    with spark_call():
        current = store.records().last(wanted)
        return _as_run(store, current) if current else None
