"""The rules for every read and write: where a location is, what its files mean, and what may be replaced."""

from __future__ import annotations

from .base import Storage
from .disk import DiskStorage
from .locations import Location, local_path
from .remote import SparkStorage


def storage_at(location: Location) -> Storage:
    """The back end that reaches a location: the driver's disk if it can, and otherwise Spark."""
    path = local_path(location)
    return SparkStorage(location) if path is None else DiskStorage(location, path)
