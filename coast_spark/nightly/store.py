"""Where runs are published.

A run writes its files to a folder of its own, and then one small record to `commits`. That record is the
publication: before it the run does not exist, and only a purge changes what is published. The current run is
the record with the latest date, so neither a backfill nor a concurrent run can displace a newer one, and
the scheme needs no rename or lock of the file system. On a local disk, a `current` link follows it.
"""

from __future__ import annotations

import contextlib
import datetime
import json
import os
import uuid
import zlib
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

from ..runtime.errors import CoastError
from ..runtime.results import Record
from ..storage import storage_at
from ..storage.guard import RECORD
from ..storage.locations import Location, canonical, join
from ..storage.text_files import read_text, write_text
from .record import RUN_NAME, date_of, parse_record, without_item_lists

RUNS = "runs"  # a folder for each run, with its tables, model and report
MODELS = "models"  # a folder for each run whose model state or drift reference later runs build on
COMMITS = "commits"  # a record for each published run
SCRATCH = "scratch"  # a folder for each run that is under way, with its copy of the window's rows

_RECORDS_AT_ONCE = 50  # One of an earlier release may have over a megabyte. Through Spark, each read is a job


class PublishedRuns:
    """The published runs, as they were when first asked for.

    A run's name says its date and when it ran. So a listing tells which records are needed, and only those are read.
    """

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._read: dict[str, Record] = {}

    @cached_property
    def _names(self) -> list[str]:
        return sorted(storage_at(self._folder).child_names())

    def _runs_among(self, names: Iterable[str]) -> Iterator[str]:
        return (name[:-5] for name in names if name.endswith(".json") and RUN_NAME.fullmatch(name[:-5]))

    @cached_property
    def runs(self) -> list[str]:
        """The name of every published run, oldest first by date and then by time of running."""
        return list(self._runs_among(self._names))

    @cached_property
    def days(self) -> list[str]:
        """The name of the last run of each date."""
        return list({date_of(run): run for run in self.runs}.values())

    def last(self, date: str = "") -> str | None:
        """The name of the current run, or of the last one of a date."""
        return next(self._runs_among(name for name in reversed(self._names) if name.startswith(date)), None)

    def stored(self, runs: Sequence[str]) -> Iterator[dict[str, Any]]:
        """These runs' records, as `parse_record` gives them."""
        for start in range(0, len(runs), _RECORDS_AT_ONCE):
            names = [f"{run}.json" for run in runs[start : start + _RECORDS_AT_ONCE]]
            contents = storage_at(self._folder).contents(names)
            for name in names:
                location = join(self._folder, name)
                try:
                    yield parse_record(b"".join(part for file, part in contents.items() if name in file), location)
                except CoastError:  # on a store that cannot rename, the whole record may still be in its draft
                    yield parse_record(read_text(location, "the record of a run") or "", location)

    def read(self, runs: Sequence[str]) -> list[Record]:
        missing = [run for run in dict.fromkeys(runs) if run not in self._read]
        self._read.update(zip(missing, map(without_item_lists, self.stored(missing))))
        return [self._read[run] for run in runs]

    def get(self, run: str) -> Record | None:
        """One run's record, or None if it has been deleted."""
        return self.read([run])[0] if run in self.runs else None


class Store:
    """The nightly job's output folder."""

    def __init__(self, root: Location, scratch: str | None = None) -> None:
        """`scratch` is that option, whose folder other jobs may use too."""
        self.root = root
        self._places = {below: join(root, below) for below in (RUNS, MODELS, SCRATCH)}
        if scratch:
            self._places[SCRATCH] = join(scratch, f"coast-nightly-{zlib.crc32(canonical(root).encode()):08x}")
        self._storage = storage_at(root)
        self.is_local = self._storage.is_local

    def records(self) -> PublishedRuns:
        return PublishedRuns(join(self.root, COMMITS))

    @staticmethod
    def new_run(date: str) -> str:
        """A name for a run of this date that starts now."""
        return f"{date}_{datetime.datetime.now(datetime.timezone.utc):%Y%m%dT%H%M%S%f}_{uuid.uuid4().hex[:6]}"

    def file(self, run: str, *name: str) -> str:
        return join(self.root, RUNS, run, *name)

    def scratch(self, run: str) -> str:
        return join(self._places[SCRATCH], run)

    def state_file(self, model_run: str) -> str:
        return join(self.root, MODELS, model_run, "state.json")

    def reference_file(self, reference_run: str) -> str:
        return join(self.root, MODELS, reference_run, "reference.json")

    def commit(self, record: Record) -> None:
        """Publish a run, by writing its record."""
        write_text(join(self.root, COMMITS, f"{record['run']}.json"), json.dumps(record), RECORD)

    def folders(self, below: str) -> set[str]:
        """The runs, published or not, that have files below RUNS, MODELS or SCRATCH."""
        return set(filter(RUN_NAME.fullmatch, storage_at(self._places[below]).child_names()))

    def remove(self, below: str, run: str) -> None:
        storage_at(join(self._places[below], run)).remove()

    def sweep(self, records: PublishedRuns) -> None:
        """Remove the drafts that killed runs left. No later write goes to their folders, so none would find them."""
        if not self.is_local:  # listing the runs would cost Spark jobs, and find no drafts
            return
        published = set(records.runs)
        unpublished = [
            self._storage.child(below, run) for below in (RUNS, MODELS) for run in self.folders(below) - published
        ]
        for folder in (self._storage.child(COMMITS), *unpublished):
            folder.remove_abandoned_drafts()

    def point_at(self, run: str) -> None:
        """Make `current` a link to this run's folder, where the storage has links. `latest` needs none."""
        self._storage.link("current", os.path.join(RUNS, run))

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Hold the store's lock, where the storage has locks, so that each run sees the segment ids of the last."""
        try:
            self._storage.make_folder()
        except OSError as error:
            raise CoastError(f"Cannot write in {self.root}: {error.strerror}.") from None
        with self._storage.child(".lock").lock("Waiting for another run"):
            yield


def day_of(date: str | datetime.date) -> datetime.date:
    try:
        return datetime.date.fromisoformat(str(date))
    except ValueError:
        raise CoastError(f"The date must be a day written as YYYY-MM-DD, not {date!r}.") from None
