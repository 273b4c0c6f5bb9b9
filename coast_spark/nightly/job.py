"""The job around a night: take the lock, publish, and update what follows from the records."""

from __future__ import annotations

import datetime
from collections.abc import Collection

from ..detect.opening import open_table
from ..runtime.errors import CoastError, EngineError, counted, listed, spark_call
from ..runtime.messages import notice, quiet
from ..runtime.options import EngineName, ReadOptions, check_switch, read_options
from ..runtime.results import Record, Run
from ..storage import catalog
from ..storage.locations import Location
from . import members
from .context import Night
from .expiry import expire
from .night import run_night
from .settings import Settings, read_settings
from .store import Store, day_of
from .tables import write_history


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


def _finish(store: Store, record: Record, settings: Settings, day: datetime.date) -> None:
    """Update the link, the history and the catalog tables, and expire old runs.

    Each step may be done again, so a rerun completes a run that died here.
    """
    records = store.records()
    store.point_at(records[-1])
    write_history(store, records)
    if settings.assignments_table:
        _publish_to_table(store, record, "assignments", record["rows_used"], settings.assignments_table)
    if settings.members_table and (people := record["people"]):
        rows = sum(people.values()) - people["gone"]
        typed = [settings.prefix + name for name in members.COLUMNS]
        _publish_to_table(store, record, "members", rows, settings.members_table, typed)
    elif settings.members_table:
        notice(f"The run of {day} has no members, so members_table gets none. The option user names people's ids.")
    store.sweep(records)
    if settings.keep_days:
        expire(store, records, day, settings.keep_days)


def run(
    config: Location,
    date: str | datetime.date | None = None,
    *,
    engine: EngineName | None = None,
    restart: bool = False,
    fail_on_alert: bool = False,
) -> Run:
    """Read the rankings of the window that ends on a day, test for drift, refit if need be, score and publish.

    Args:
        config: The TOML file with the job's settings.
        date: The day, as YYYY-MM-DD. By default yesterday, in the settings' timezone.
        engine: Where the work runs, in place of the settings' choice.
        restart: Fit from nothing, and not as an update of the last model.
        fail_on_alert: After publishing, raise `AlertError` if the run has alerts.

    Returns:
        The published record, with the `location` of its files.
    """
    settings = read_settings(config)
    if check_switch("restart", restart) and settings.model:
        raise CoastError(f"restart fits a new model, and {config} pins one. Take out its model setting first.")
    where = read_options({"engine": engine or settings.options.get("engine")}).engine
    yesterday = datetime.datetime.now(settings.zone).date() - datetime.timedelta(days=1)
    day = yesterday if date is None else day_of(date)
    store = Store(settings.output)
    with store.turn(), spark_call():
        for name in filter(None, (settings.assignments_table, settings.members_table)):
            catalog.check_daily(name)
        record = run_night(Night.of(settings, day, where, restart))
        try:
            with spark_call():
                _finish(store, record, settings, day)
        except (CoastError, EngineError) as error:
            raise type(error)(f"{day} is published at {store.file(record['run'])}, but: {error}") from None
    if fail_on_alert and (alerts := record["alerts"]):
        kinds = listed(list(dict.fromkeys(alert["kind"] for alert in alerts)))
        failure = AlertError(f"{day} is published, with {counted(len(alerts), 'alert')}: {kinds}.")
        failure.run = store.located(record)
        raise failure
    return store.located(record)
