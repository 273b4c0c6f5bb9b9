"""Where to read a location from, when that is not just what its name says."""

from __future__ import annotations

import glob
import os

from ..runtime.errors import CoastError, EngineError
from ..runtime.messages import notice
from ..runtime.session import active_session, is_managed
from . import disk, remote
from .places import Location, OnCluster, before_wildcards, local_path


def _on_default_file_system(text: str) -> bool:
    if text.startswith(("file:", "~")) or not (active_session() or is_managed()):
        return False
    folder = before_wildcards(OnCluster(text))
    try:
        return remote.matches(folder, "" if folder == text else text.removeprefix(folder))
    except (CoastError, EngineError):  # a path that Hadoop cannot parse is just not there
        return False


def found(location: Location, may_use_spark: bool = True) -> str:
    """The location itself; or the whole copy that an interrupted write left; or, for a bare path that the driver
    does not have, the same path on the cluster's default file system."""
    text, path = os.fspath(location), local_path(location)
    if path and (os.path.exists(path) or next(glob.iglob(str(path), recursive=True), None)):
        return text
    whole = disk.set_aside(path) if path else remote.stand_in(text)
    if whole:
        notice(f"The writing of {text} has not finished, so the last whole copy is read, from {whole}.")
        return os.fspath(whole)
    if path and may_use_spark and _on_default_file_system(text):
        notice(f"{text} is not on the driver's disk, so it is read from the cluster's file system.")
        return OnCluster(text)
    return text
