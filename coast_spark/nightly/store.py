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
import uuid
from collections.abc import Iterator

from ..runtime.errors import CoastError, spark_call
from ..runtime.results import Record, Run
from ..storage import storage_at
from ..storage.guard import RECORD
from ..storage.locations import Location, join
from ..storage.text_files import write_text
from .record import RUN_NAME, parse_record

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
