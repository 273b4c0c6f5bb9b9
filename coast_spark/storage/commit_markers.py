"""The markers that Databricks leaves beside plain files, which say which of them count (its DBIO commit protocol).

A write has a transaction id, which is in its files' names. It leaves `_started_ID`, then the files, and then
`_committed_ID`, which lists the files that it `added` and those of earlier writes that it `removed`. Files of failed
writes, of retried tasks and of overwritten writes stay until a VACUUM. A file with no marker counts.
"""

from __future__ import annotations

import json
import os
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from ..runtime.errors import CoastError
from ..runtime.session import is_databricks
from . import storage_at
from .locations import like, local_path

_PART = re.compile(r"part-(?P<task>[\w-]*?)-tid-(?P<transaction>\d+)-.*?(?P<piece>c\d{3})?(\.\w+)*")
_STARTED = "_started_"
_COMMITTED = "_committed_"


def _by_contents(folder: Path, parts: list[re.Match[str]]) -> set[str]:
    """The names that do not count, in a folder whose markers can be opened."""
    # Before the commits are listed, so that a write which commits meanwhile is read whole or not at all.
    started = {marker.name.removeprefix(_STARTED) for marker in folder.glob(f"{_STARTED}*")}
    added: dict[str, set[str]] = {}
    stray: set[str] = set()
    for marker in folder.glob(f"{_COMMITTED}*"):
        try:
            if content := marker.read_bytes():  # it is empty while it is being written
                changes = json.loads(content)
                added[marker.name.removeprefix(_COMMITTED)] = set(changes["added"])
                stray.update(changes["removed"])
        except (ValueError, KeyError, TypeError, OSError):
            raise CoastError(f"{marker} cannot be read as Databricks' list of the files that count.") from None
    for part in parts:
        transaction = part["transaction"]
        counts = part.string in added[transaction] if transaction in added else transaction not in started
        if not counts:
            stray.add(part.string)
    return stray


def _by_presence(folder: str, parts: list[re.Match[str]]) -> set[str]:
    """The names that do not count, where Spark says only whether a marker is there. A doubt is an error."""
    has = storage_at(folder).exists
    transactions = {part["transaction"] for part in parts}
    committed = {each for each in transactions if has(_COMMITTED + each)}
    pending = {each for each in transactions - committed if has(_STARTED + each)}
    finished = [part for part in parts if part["transaction"] not in pending]
    has_retries = len({part.group("task", "piece") for part in finished}) < len(finished)
    if committed and (has_retries or len(transactions - pending) > 1):
        raise CoastError(
            f"{folder} has files of several writes by Databricks, or of a retried task, and this Spark cannot open the "
            "markers that say which of them count. Read it on Databricks, or from a mount or a copy on this disk. "
            "If you know that they all count, pass a DataFrame of it."
        )
    return {part.string for part in parts if part["transaction"] in pending}


def uncommitted(files: Iterable[str], location: str) -> set[str]:
    """Those of a location's files that do not count. A file that is named in full is read as it is."""
    by_folder = defaultdict[str, dict[str, str]](dict)  # each folder's files, by their names
    for file in files:
        folder, name = os.path.split(file)
        by_folder[like(file, folder)][name] = file
    stray = set()
    for folder, by_name in by_folder.items():
        parts = list(filter(None, map(_PART.fullmatch, by_name)))
        if not parts or os.path.basename(location) in by_name:
            continue
        if path := local_path(folder):
            stray_names = _by_contents(path, parts)
        elif is_databricks() and not location.endswith("*"):
            continue  # its own listing follows the markers, except for such a pattern
        else:
            stray_names = _by_presence(folder, parts)
        stray |= {file for name, file in by_name.items() if name in stray_names}
    return stray
