"""The interface to files and folders. Its back ends are in `disk.py` and `remote.py`, and `storage_at` picks one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING

from ..runtime.errors import CoastError
from .locations import Location

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

SUCCESS = "_SUCCESS"
"""The marker that is written last in a folder, to say that it is complete."""
STREAM_LOG = "_spark_metadata"
"""The folder in which a stream lists the files that it has committed."""
SPARK_NAMES = ("part-", ".part-", "_SUCCESS", "._SUCCESS", "_temporary", "_started_", "_committed", ".DS_Store")
"""How the names start in a folder that Spark or Databricks wrote, and that someone may have looked into."""

Writer = Callable[[str], object]
"""Writes an output at the location that it is given, and checks it."""


def other_files_error(location: Location) -> CoastError:
    return CoastError(f"{location} is a folder that holds other files, so it was not replaced. Name a new place.")


class Storage(ABC):
    """One location, which may be a file, a folder or nothing yet, and what can be done there.

    A file is visible unless its name, or that of a folder on the way to it, is one that Spark hides.
    """

    location: Location
    local_path: Path | None
    """A real path, for code that must open the file itself, as Arrow does. None where only Spark reaches it."""

    @property
    def is_local(self) -> bool:
        """Whether the driver reaches the location without Spark."""
        return self.local_path is not None

    @abstractmethod
    def parent(self) -> Storage:
        """The folder above. A root is its own parent."""

    @abstractmethod
    def child(self, *names: str) -> Storage:
        """A location below this one."""

    @abstractmethod
    def resolved(self) -> str:
        """The location, with any symbolic links followed."""

    # Listing

    @abstractmethod
    def exists(self, pattern: str = "") -> bool:
        """Whether anything, hidden or not, is at the location or matches a pattern below it."""

    @abstractmethod
    def is_file(self) -> bool:
        """Whether the location is a single file."""

    @abstractmethod
    def files(self) -> list[str]:
        """The visible files at or below the location, sorted."""

    @abstractmethod
    def sizes(self) -> dict[str, int]:
        """The bytes of each visible file. The location may have wildcards, and Spark leaves out empty files."""

    @abstractmethod
    def child_names(self) -> list[str]:
        """The names directly below the location, less symbolic links. Spark shows only those with visible files."""

    @abstractmethod
    def relative_name(self, file: str) -> str:
        """The path from the location to a file that was listed below it."""

    @abstractmethod
    def committed_names(self) -> set[str]:
        """The base names of the files that a stream has committed to this folder. Each has a random part."""

    # Reading

    @abstractmethod
    def contents(self, children: Sequence[str] = ()) -> dict[str, bytes]:
        """The content of each visible file, or of those at or below some `children`. Spark leaves out empty files."""

    @abstractmethod
    def reader(self, file: str) -> Callable[[], bytes]:
        """A function that gives the content of a listed file. Nothing is read until it is called."""

    @abstractmethod
    def complete_copy(self) -> str | None:
        """Where to read the output instead, if its replacement is under way or was cut short."""

    # Writing

    @abstractmethod
    def files_to_replace(self) -> list[str]:
        """The files that a write would replace. Refuses a place that cannot be written, or holds other things."""

    @abstractmethod
    def replace(self, write: Writer, write_backup: Writer | None = None) -> None:
        """Write an output, so that at every moment the old one or the new one is complete.

        A back end that cannot rename first makes a copy with `write_backup`, or else `write`, if anything is there.
        """

    @abstractmethod
    def write_text(self, text: str) -> None:
        """Replace the location with a text. Through Spark it becomes a folder with one part."""

    @abstractmethod
    def remove(self, ignore_errors: bool = False) -> None:
        """Delete what is there. `ignore_errors` is for a folder in which Spark's tasks may be deleting too."""

    @abstractmethod
    def make_folder(self) -> None:
        """Make the folder and those above it, where folders must be made. A refusal is an OSError."""

    @abstractmethod
    def is_shared(self, spark: SparkSession) -> bool:
        """Whether the driver finds in this folder what the executors write there."""

    # These do nothing on a back end that has no locks or links.

    @abstractmethod
    def lock(self, waiting_message: str) -> AbstractContextManager[object]:
        """Wait for the lock of this file, and hold it until the block or the process ends."""

    @abstractmethod
    def link(self, name: str, target: str) -> None:
        """Point a symbolic link in this folder at a relative path, unless something else has its name."""

    @abstractmethod
    def remove_abandoned_drafts(self) -> None:
        """Remove the drafts of dead writers anywhere below a folder that the caller has to itself."""
