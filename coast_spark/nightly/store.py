"""Where runs are published.

A run writes its files to a folder of its own, and then one small record to `commits`. That record is the
publication: before it the run does not exist, and nothing published is ever changed. The current run is
the record with the latest date, so neither a backfill nor a concurrent run can displace a newer one, and
the scheme needs no rename or lock of the file system. On a local disk, a `current` link follows it.
"""

from __future__ import annotations

import contextlib
import json
import os
import uuid
from collections.abc import Iterator
from datetime import datetime, timezone
from typing import Any

from ..runtime import storage
from ..runtime.errors import CoastError
from ..runtime.messages import progress

VERSION = 1
Record = dict[str, Any]


class Store:
    def __init__(self, root: storage.Location) -> None:
        self.root, self.local = root, storage.local_path(root)

    def records(self) -> list[Record]:
        """Every published run, oldest first by date and then by time of running."""
        try:
            records = [json.loads(text) for text in storage.read_texts(storage.join(self.root, "commits"))]
            newer = any(record["version"] > VERSION for record in records)
        except (ValueError, KeyError, TypeError):
            raise CoastError(f"{self.root}/commits holds a file that is not the record of a run. Remove it.") from None
        if newer:
            raise CoastError(f"{self.root} was published by a newer coast_spark. Upgrade this one.")
        return sorted(records, key=lambda record: record["run"])

    @staticmethod
    def new_run(date: str) -> str:
        return f"{date}_{datetime.now(timezone.utc):%Y%m%dT%H%M%S%f}_{uuid.uuid4().hex[:6]}"

    def file(self, run: str, *name: str) -> str:
        return storage.join(self.root, "runs", run, *name)

    def commit(self, record: Record) -> None:
        storage.write_text(storage.join(self.root, "commits", f"{record['run']}.json"), json.dumps(record))

    def point_at_latest(self) -> None:
        if self.local and (records := self.records()):
            draft = self.local / f".current-{uuid.uuid4().hex}"
            with contextlib.suppress(OSError):  # mounted object stores have no links, and `latest` needs none
                draft.symlink_to(os.path.join("runs", records[-1]["run"]))
                os.replace(draft, self.local / "current")

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Where the disk can lock, runs take turns, so that each sees the segment ids of the last."""
        with contextlib.ExitStack() as stack:
            if self.local:
                with contextlib.suppress(OSError, ImportError), progress("Waiting for another run"):
                    import fcntl

                    self.local.mkdir(parents=True, exist_ok=True)
                    fcntl.flock(stack.enter_context((self.local / ".lock").open("w")), fcntl.LOCK_EX)
            yield


def latest(output: storage.Location, date: str | None = None) -> dict[str, Any] | None:
    """The record of the current run, or of one date's, with the `location` of its files. None if there is none."""
    store = Store(output)
    records = [record for record in store.records() if date in (None, record["date"])]
    return records[-1] | {"location": store.file(records[-1]["run"])} if records else None
