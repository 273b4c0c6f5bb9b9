"""A night's own copy of a table that others may be writing, so that all its Spark jobs read the same rows.

Spark's cache is no such copy: serverless compute refuses it, a lost executor's part is read again, and an insert in the
same session refreshes it. Pinning a version would serve only Delta and Iceberg tables, and no view.
"""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, replace

from ..formats.table import SparkTable, Table
from ..runtime.interrupts import is_stopping
from ..runtime.messages import progress
from ..runtime.options import ReadOptions
from ..storage import storage_at
from ..storage.scratch import ScratchFolders
from .store import Store


def _can_cache(table: SparkTable) -> bool:
    try:
        table.data.sparkSession.range(0).persist().unpersist()
    except Exception:  # serverless compute refuses, with an error of its own kind
        if is_stopping():
            raise
        return False
    return True


@dataclass(frozen=True, eq=False)
class NightScratch:
    """Where a run keeps rows on Spark until `stack` closes: under the option `scratch`, or else in the output."""

    given: str | None
    store: Store
    run: str
    stack: ExitStack

    def _location(self, table: SparkTable) -> str | None:
        """None if the output is on the driver's disk, and the executors do not see it."""
        if self.given:
            return self.given
        if not storage_at(self.store.root).is_shared(table.data.sparkSession):
            return None
        location = self.store.scratch(self.run)
        self.stack.callback(storage_at(location).remove, ignore_errors=True)
        return location

    def snapshot(self, table: Table) -> Table:
        """The table with rows that stay the same. A live one is scanned once, here."""
        if not (isinstance(table, SparkTable) and table.is_live):
            return table
        if not (location := self._location(table)):
            return self.stack.enter_context(table.cached())
        folders = ScratchFolders(table.data.sparkSession, location)
        folder = folders.new_folder()
        self.stack.callback(folders.remove, folder)
        with progress(f"Copying the rows of {table.name}"):
            folders.write(table.data, folder, compression="snappy")
        return replace(table.with_data(folders.read(table.data.schema, folder)), is_live=False)

    def for_passes(self, table: Table, read: ReadOptions) -> ReadOptions:
        """The options, with a `scratch` for the packed rankings if Spark will not cache them."""
        if read.scratch or not isinstance(table, SparkTable) or _can_cache(table):
            return read
        return replace(read, scratch=self._location(table))
