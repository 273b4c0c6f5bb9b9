"""What the disk and Spark's storage share."""

from __future__ import annotations

from ..runtime.errors import CoastError
from .locations import Location

SPARK_NAMES = ("part-", ".part-", "_SUCCESS", "._SUCCESS", "_temporary", "_started_", "_committed", ".DS_Store")
"""How the names start in a folder that Spark or Databricks wrote, and that someone may have looked into."""


def other_files_error(location: Location) -> CoastError:
    return CoastError(f"{location} is a folder that holds other files, so it was not replaced. Name a new place.")
