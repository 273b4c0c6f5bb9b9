"""`keep_days`: which folders may go. Records stay, since they are small and the history is made from them."""

from __future__ import annotations

from datetime import date, datetime, timedelta, timezone

from ..runtime.errors import counted
from ..runtime.messages import notice
from ..runtime.summaries import Record
from .store import MODELS, RUNS, Store, by_date


def _may_be_running(run: str) -> bool:
    return run.split("_")[1] > f"{datetime.now(timezone.utc) - timedelta(days=1):%Y%m%dT%H%M%S}"


def expire(store: Store, records: list[Record], day: date, keep_days: int) -> None:
    """Remove the runs dated `keep_days` or more before this day, and the states that no remaining run can need."""
    earlier = [record["date"] for record in records if record["date"] < day.isoformat()]
    is_far_ahead = bool(earlier) and (day - date.fromisoformat(earlier[-1])).days > keep_days
    if is_far_ahead and day > datetime.now(timezone.utc).date() + timedelta(days=1):
        notice(f"{day} is in the future and may be a slip, so keep_days removes nothing.")
        return
    first_kept = date.fromordinal(max(1, day.toordinal() - keep_days + 1)).isoformat()
    published, states = {record["run"] for record in records}, store.folders(MODELS)
    kept = [record for record in records if record["date"] >= first_kept]
    # A rerun of the first kept day builds on the model of the day before it.
    builds_on = [record for record in by_date(records) if record["date"] < first_kept][-1:]
    needed_states = {record["model_run"] for record in kept + builds_on}
    # Where a model has no state yet, it will be made from the run that fitted it.
    needed_runs = {record["run"] for record in kept} | (needed_states - states)

    def is_spent(run: str, needed: set[str]) -> bool:
        return run < first_kept and run not in needed and (run in published or not _may_be_running(run))

    spent_runs = sorted(run for run in store.folders(RUNS) if is_spent(run, needed_runs))
    for run in spent_runs:
        store.remove(RUNS, run)
    for run in states:
        if is_spent(run, needed_states):
            store.remove(MODELS, run)
    if spent_runs:
        notice(f"Removed {counted(len(spent_runs), 'run')} from before {first_kept}, as keep_days={keep_days} asks.")
