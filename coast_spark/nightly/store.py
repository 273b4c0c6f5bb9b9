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

from ..runtime.errors import CoastError, without_java_trace
from ..runtime.messages import progress
from ..runtime.summaries import Record, Run
from ..storage import disk, remote
from ..storage.guard import RECORD
from ..storage.places import Location, join, local_path
from ..storage.texts import read_files, write_text
from .records import RUN_NAME, parse_record

RUNS, MODELS = "runs", "models"


class Store:
    def __init__(self, root: Location) -> None:
        self.root, self.local = root, local_path(root)

    def records(self) -> list[Record]:
        """Every published run, oldest first by date and then by time of running."""
        files = read_files(join(self.root, "commits"))
        return sorted(
            (parse_record(content, name) for name, content in files.items()), key=lambda record: record["run"]
        )

    @staticmethod
    def new_run(date: str) -> str:
        return f"{date}_{datetime.datetime.now(datetime.timezone.utc):%Y%m%dT%H%M%S%f}_{uuid.uuid4().hex[:6]}"

    def file(self, run: str, *name: str) -> str:
        return join(self.root, RUNS, run, *name)

    def located(self, record: Record) -> Run:
        return Run(**record, location=self.file(record["run"]))

    def state_file(self, model_run: str) -> str:
        return join(self.root, MODELS, model_run, "state.json")

    def commit(self, record: Record) -> None:
        write_text(join(self.root, "commits", f"{record['run']}.json"), json.dumps(record), RECORD)

    def folders(self, below: str) -> set[str]:
        """The runs, published or not, that have files below RUNS or MODELS."""
        if self.local:
            names = [entry.name for entry in (self.local / below).glob("*") if not entry.is_symlink()]
        else:
            names = [
                file.rpartition(f"/{below}/")[2].partition("/")[0] for file in remote.names(join(self.root, below))
            ]
        return set(filter(RUN_NAME.fullmatch, names))

    def remove(self, below: str, run: str) -> None:
        if not self.local:
            remote.clear(join(self.root, below, run))
            return
        try:
            disk.remove(self.local / below / run)
        except OSError as error:
            raise CoastError(f"Cannot remove {error.filename}: {error.strerror}.") from None

    def sweep(self, records: list[Record]) -> None:
        """No later write goes to a killed run's folders, so none would find its drafts there."""
        if self.local:
            published = {record["run"] for record in records}
            unpublished = [
                self.local / below / run for below in (RUNS, MODELS) for run in self.folders(below) - published
            ]
            for folder in (self.local / "commits", *unpublished):
                disk.sweep_below(folder)

    def point_at(self, record: Record) -> None:
        if not self.local:
            return
        link, draft, target = self.local / "current", self.local / ".current", os.path.join(RUNS, record["run"])
        with contextlib.suppress(OSError):  # mounted object stores have no links, and `latest` needs none
            if link.is_symlink() or not link.exists():
                draft.unlink(missing_ok=True)
                draft.symlink_to(target)
                os.replace(draft, link)

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Where the disk can lock, runs take turns, so that each sees the segment ids of the last."""
        with contextlib.ExitStack() as stack:
            if self.local:
                try:
                    self.local.mkdir(parents=True, exist_ok=True)
                except OSError as error:
                    raise CoastError(f"Cannot write in {self.root}: {error.strerror}.") from None
                with progress("Waiting for another run"):
                    stack.enter_context(disk.locked(self.local / ".lock", wait=True))
            yield


def by_date(records: list[Record]) -> list[Record]:
    """The run that stands for each date."""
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
    store, wanted = Store(output), None if date is None else day_of(date).isoformat()
    with without_java_trace():
        records = [record for record in store.records() if wanted in (None, record["date"])]
    return store.located(records[-1]) if records else None
