"""Where runs are published.

A run writes its files to a folder of its own, and then one small record to `commits`. That record is the
publication: before it the run does not exist, and nothing published is ever changed. The current run is
the record with the latest date, so neither a backfill nor a concurrent run can displace a newer one, and
the scheme needs no rename or lock of the file system. On a local disk, a `current` link follows it.
"""

from __future__ import annotations

import contextlib
import datetime
import json
import os
import re
import uuid
from collections.abc import Iterator
from typing import Any, cast

from ..runtime.errors import CoastError, counted, spark_call
from ..runtime.messages import notice
from ..runtime.results import Record, Run
from ..storage import storage_at
from ..storage.guard import RECORD
from ..storage.locations import Location, join
from ..storage.text_files import write_text
from .settings import how_read

# The record of a published run. A change to its shape needs a new VERSION and a migration from the last.

VERSION = 3
RUN_NAME = re.compile(r"(\d{4}-\d\d-\d\d)_(\d{8}T\d{12})_[0-9a-f]{6}")
"""The date, the time in UTC at which the run started, and a random part."""

_NONE = type(None)
_NUMBER = (int, float)
# The types that each field of a record may have.
_FIELDS: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(["run", "model_run", "reference_run", "date", "digest"], (str,)),
    **dict.fromkeys(["options", "model_options", "reference_options", "day_rows", "totals", "stage_seconds"], (dict,)),
    **dict.fromkeys(["rows", "rows_used", "rows_set_aside", "rows_undated", "n_leaves"], (int,)),
    **dict.fromkeys(["n_rankings", "distortion", "seconds"], _NUMBER),
    **dict.fromkeys(["drift_p_value", "drift_effect", "refit_gain", "moved_share", "junk_share"], (*_NUMBER, _NONE)),
    **dict.fromkeys(["drift", "refitted", "small_day"], (bool,)),
    **dict.fromkeys(["leaf_ids", "group_ids", "items_added", "items_removed", "changes", "alerts"], (list,)),
    **dict.fromkeys(["leaf_shares", "group_shares"], (list, _NONE)),
    **dict.fromkeys(["refit_reason", "leading", "pinned"], (str, _NONE)),
    "people": (dict, _NONE),
}


def started_at(record: Record) -> str:
    """Text that sorts runs by the clock."""
    return record["run"].partition("_")[2]


def _from_version_1(record: dict[str, Any]) -> dict[str, Any]:
    """Migrate a record of version 1, which refitted whenever the options changed and kept no shares."""
    return record | {
        "model_options": record.get("options"),
        "small_day": False,
        "leaf_shares": None,
        "group_shares": None,
    }


def _from_version_2(record: dict[str, Any]) -> dict[str, Any]:
    """Migrate a record of version 2, which read one day and measured drift from the rankings of its model."""
    options = record.get("model_options")
    return {
        **record,
        **dict.fromkeys(["leading", "pinned", "refit_gain", "people", "moved_share", "junk_share"]),
        "reference_run": record.get("model_run"),
        "reference_options": how_read(options) if isinstance(options, dict) else None,
        "day_rows": {str(record.get("date")): record.get("rows")},
        "changes": [],
        "alerts": [],
    }


def _check(record: dict[str, Any]) -> None:
    """Raise ValueError unless the record has every field, and the fields agree."""
    for name, kinds in _FIELDS.items():
        if name not in record:
            raise ValueError(f"{name!r} is missing")
        if type(record[name]) not in kinds:
            raise ValueError(f"{name!r} is {record[name]!r}")
    run = RUN_NAME.fullmatch(record["run"])
    names_other_runs = all(RUN_NAME.fullmatch(record[name]) for name in ("model_run", "reference_run"))
    if not run or run[1] != record["date"] or not names_other_runs:
        raise ValueError("its date and its runs' names do not agree")
    if not all(isinstance(alert, dict) and {"kind", "text"} <= alert.keys() for alert in record["alerts"]):
        raise ValueError("an alert has no kind or no text")
    if not all(isinstance(sums, list) and {*map(type, sums)} <= {*_NUMBER} for sums in record["totals"].values()):
        raise ValueError("the totals are not numbers")
    for of in ("leaf", "group"):
        ids, shares = record[f"{of}_ids"], record[f"{of}_shares"]
        shares_are_valid = shares is None or (
            len(shares) == len(ids) and all(type(share) in _NUMBER for share in shares)
        )
        if not shares_are_valid or not all(type(its_id) is int and 0 <= its_id < 2**31 for its_id in ids):
            raise ValueError(f"the {of} ids or shares are not numbers")


def parse_record(content: bytes, name: str) -> Record:
    """A stored record of any version, migrated to the current one and checked."""
    try:
        record = json.loads(content)
        version = record.get("version") if isinstance(record, dict) else None
        if type(version) is not int or version < 1:
            raise ValueError("it has no version")
        if version <= VERSION:
            for migrate in (_from_version_1, _from_version_2)[version - 1 :]:
                record = migrate(record)
            record.setdefault("rows_undated", 0)  # they were not always counted
            record.setdefault("totals", {})
            record.setdefault("stage_seconds", {})
            _check(record)
            return cast(Record, record)
    except (ValueError, RecursionError) as error:
        raise CoastError(
            f"{name} is damaged, or is not the record of a run: {error}. "
            "Restore it, or delete it and run its date again."
        ) from None
    raise CoastError(f"{name} was published by a newer coast_spark. Upgrade this one.")


# The store

RUNS = "runs"  # a folder for each run, with its tables, model and report
MODELS = "models"  # a folder for each run whose model state or drift reference later runs build on
COMMITS = "commits"  # a record for each published run


class Store:
    """The nightly job's output folder."""

    def __init__(self, root: Location) -> None:
        self.root = root
        self._storage = storage_at(root)
        self.is_local = self._storage.is_local

    def records(self) -> list[Record]:
        """Every published run, oldest first by date and then by time of running."""
        files = storage_at(join(self.root, COMMITS)).contents()
        return sorted(
            (parse_record(content, name) for name, content in files.items()), key=lambda record: record["run"]
        )

    @staticmethod
    def new_run(date: str) -> str:
        """A name for a run of this date that starts now."""
        return f"{date}_{datetime.datetime.now(datetime.timezone.utc):%Y%m%dT%H%M%S%f}_{uuid.uuid4().hex[:6]}"

    def file(self, run: str, *name: str) -> str:
        return join(self.root, RUNS, run, *name)

    def located(self, record: Record) -> Run:
        """The record with the location of its run's files."""
        return Run(**record, location=self.file(record["run"]))

    def state_file(self, model_run: str) -> str:
        return join(self.root, MODELS, model_run, "state.json")

    def reference_file(self, reference_run: str) -> str:
        return join(self.root, MODELS, reference_run, "reference.json")

    def commit(self, record: Record) -> None:
        """Publish a run, by writing its record."""
        write_text(join(self.root, COMMITS, f"{record['run']}.json"), json.dumps(record), RECORD)

    def folders(self, below: str) -> set[str]:
        """The runs, published or not, that have files below RUNS or MODELS."""
        return set(filter(RUN_NAME.fullmatch, self._storage.child(below).child_names()))

    def remove(self, below: str, run: str) -> None:
        self._storage.child(below, run).remove()

    def sweep(self, records: list[Record]) -> None:
        """Remove the drafts that killed runs left. No later write goes to their folders, so none would find them."""
        if not self.is_local:  # listing the runs would cost Spark jobs, and find no drafts
            return
        published = {record["run"] for record in records}
        unpublished = [
            self._storage.child(below, run) for below in (RUNS, MODELS) for run in self.folders(below) - published
        ]
        for folder in (self._storage.child(COMMITS), *unpublished):
            folder.remove_abandoned_drafts()

    def point_at(self, record: Record) -> None:
        """Make `current` a link to this run's folder, where the storage has links. `latest` needs none."""
        self._storage.link("current", os.path.join(RUNS, record["run"]))

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Hold the store's lock, where the storage has locks, so that each run sees the segment ids of the last."""
        try:
            self._storage.make_folder()
        except OSError as error:
            raise CoastError(f"Cannot write in {self.root}: {error.strerror}.") from None
        with self._storage.child(".lock").lock("Waiting for another run"):
            yield


def by_date(records: list[Record]) -> list[Record]:
    """The last run of each date."""
    return list({record["date"]: record for record in records}.values())


def day_of(date: str | datetime.date) -> datetime.date:
    try:
        return datetime.date.fromisoformat(str(date))
    except ValueError:
        raise CoastError(f"The date must be a day written as YYYY-MM-DD, not {date!r}.") from None


def latest(output: Location, date: str | datetime.date | None = None) -> Run | None:
    """The record of the current run, with the `location` of its files. None if nothing is published.

    Args:
        output: The job's output folder.
        date: A day, as YYYY-MM-DD, whose run is wanted in place of the latest.
    """
    store = Store(output)
    wanted = None if date is None else day_of(date).isoformat()
    with spark_call():
        records = [record for record in store.records() if wanted in (None, record["date"])]
    return store.located(records[-1]) if records else None


# Expiry by `keep_days`. Records stay, since they are small and the history is made from them.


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
