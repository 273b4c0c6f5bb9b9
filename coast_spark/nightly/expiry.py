"""Removing runs: the old ones by `keep_days`, and all but the last in a purge. Records and the history stay."""

from __future__ import annotations

import datetime

from ..runtime.errors import counted
from ..runtime.messages import notice
from ..runtime.results import Record
from .record import ITEM_LISTS, VERSION, date_of, started_at, without_item_lists
from .store import MODELS, RUNS, SCRATCH, PublishedRuns, Store


def _may_be_running(run: str) -> bool:
    """Whether the run started within the last day."""
    a_day_ago = datetime.datetime.now(datetime.timezone.utc) - datetime.timedelta(days=1)
    return started_at(run) > f"{a_day_ago:%Y%m%dT%H%M%S}"


def remove_abandoned_scratch(store: Store) -> None:
    """Remove the copies of rows that killed runs left."""
    for run in store.folders(SCRATCH):
        if not _may_be_running(run):
            store.remove(SCRATCH, run)


def purge(store: Store, records: PublishedRuns, kept: Record) -> None:
    """Remove all that was made from earlier rows. `kept` is a run that builds on no other's files."""
    others = {below: store.folders(below) - {kept["run"]} for below in (RUNS, MODELS, SCRATCH)}
    for below, runs in others.items():
        for run in runs:
            store.remove(below, run)
    for stored in records.stored(records.runs):
        if any(map(stored.get, ITEM_LISTS)):
            store.commit(without_item_lists(stored | {"version": VERSION}))
    notice(f"Purged the files of {counted(len(others[RUNS]), 'other run')}. Their records and the history remain.")


def expire(store: Store, records: PublishedRuns, day: datetime.date, keep_days: int) -> None:
    """Remove the runs dated `keep_days` or more before this day, and the states that no remaining run can need."""
    earlier = [date_of(run) for run in records.days if run < day.isoformat()]
    is_far_ahead = bool(earlier) and (day - datetime.date.fromisoformat(earlier[-1])).days > keep_days
    if is_far_ahead and day > datetime.datetime.now(datetime.timezone.utc).date() + datetime.timedelta(days=1):
        notice(f"{day} is in the future and may be a slip, so keep_days removes nothing.")
        return
    first_kept = datetime.date.fromordinal(max(1, day.toordinal() - keep_days + 1)).isoformat()
    published = set(records.runs)
    states = store.folders(MODELS)
    kept = records.read([run for run in records.runs if run >= first_kept])
    # A rerun of the first kept day builds on the model of the day before it.
    builds_on = records.read([run for run in records.days if run < first_kept][-1:])
    needed_states = {run for record in kept + builds_on for run in (record["model_run"], record["reference_run"])}
    # A state that is not there yet will be made from its run.
    needed_runs = {record["run"] for record in kept} | (needed_states - states)
    needed_runs |= {record["run"] for record in builds_on if record["people"]}  # for its members

    def is_expired(run: str, needed: set[str]) -> bool:
        return run < first_kept and run not in needed and (run in published or not _may_be_running(run))

    expired_runs = sorted(run for run in store.folders(RUNS) if is_expired(run, needed_runs))
    for run in expired_runs:
        store.remove(RUNS, run)
    for run in states:
        if is_expired(run, needed_states):
            store.remove(MODELS, run)
    if expired_runs:
        notice(f"Removed {counted(len(expired_runs), 'run')} from before {first_kept}, as keep_days={keep_days} asks.")
