"""Expiry by `keep_days`. Records stay, since they are small and the history is made from them."""

from __future__ import annotations

import datetime

from ..runtime.errors import counted
from ..runtime.messages import notice
from ..runtime.results import Record
from .store import MODELS, RUNS, Store, by_date


def _may_be_running(run: str) -> bool:
    """Whether the run started within the last day."""
    a_day_ago = datetime.datetime.now(datetime.timezone.utc) - datetime.timedelta(days=1)
    return run.split("_")[1] > f"{a_day_ago:%Y%m%dT%H%M%S}"


def expire(store: Store, records: list[Record], day: datetime.date, keep_days: int) -> None:
    """Remove the runs dated `keep_days` or more before this day, and the states that no remaining run can need."""
    earlier = [record["date"] for record in records if record["date"] < day.isoformat()]
    is_far_ahead = bool(earlier) and (day - datetime.date.fromisoformat(earlier[-1])).days > keep_days
    if is_far_ahead and day > datetime.datetime.now(datetime.timezone.utc).date() + datetime.timedelta(days=1):
        notice(f"{day} is in the future and may be a slip, so keep_days removes nothing.")
        return
    first_kept = datetime.date.fromordinal(max(1, day.toordinal() - keep_days + 1)).isoformat()
    published = {record["run"] for record in records}
    states = store.folders(MODELS)
    kept = [record for record in records if record["date"] >= first_kept]
    # A rerun of the first kept day builds on the model of the day before it.
    builds_on = [record for record in by_date(records) if record["date"] < first_kept][-1:]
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
