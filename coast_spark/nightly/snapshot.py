"""A night's own copy of a table that others may be writing, so that all its Spark jobs read the same rows.

Spark's cache is no such copy: serverless compute refuses it, a lost executor's part is read again, and an insert in the
same session refreshes it. Pinning a version would serve only Delta and Iceberg tables, and no view.
"""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property

from ..formats.table import SparkTable, Table
from ..runtime.interrupts import is_stopping
from ..runtime.messages import progress
from ..runtime.options import ReadOptions
from ..runtime.session import get_session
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
    """Where a run keeps rows on Spark until `stack` closes. It is a folder of the run's, so later runs can find it."""

    store: Store
    run: str
    is_given: bool  # by the option `scratch`, and not in the output
    stack: ExitStack

    @cached_property
    def _location(self) -> str | None:
        """None if it would be in an output on the driver's disk, which the executors do not see."""
        if not self.is_given and not storage_at(self.store.root).is_shared(get_session()):
            return None
        location = self.store.scratch(self.run)
        self.stack.callback(storage_at(location).remove, ignore_errors=True)
        return location

    def snapshot(self, table: Table) -> Table:
        """The table with rows that stay the same. A live one is scanned once, here."""
        if not (isinstance(table, SparkTable) and table.is_live):
            return table
        if not (location := self._location):
            return self.stack.enter_context(table.cached())
        folders = ScratchFolders(table.data.sparkSession, location)
        folder = folders.new_folder()
        with progress(f"Copying the rows of {table.name}"):
            folders.write(table.data, folder, compression="snappy")
        return replace(table.with_data(folders.read(table.data.schema, folder)), is_live=False)

    def for_passes(self, table: Table, read: ReadOptions) -> ReadOptions:
        """The options, with a `scratch` for the packed rankings if one is asked for or Spark will not cache them."""
        if not isinstance(table, SparkTable) or (not self.is_given and _can_cache(table)):
            return read
        return replace(read, scratch=self._location)
