"""Locations: paths on the driver's disk, URIs that only Spark reaches, and catalog tables."""

from __future__ import annotations

import os
import posixpath
import re
from pathlib import Path
from urllib.parse import unquote

from ..runtime.errors import CoastError
from ..runtime.session import is_remote_client

Location = str | os.PathLike[str]
TABLE = "table:"  # the prefix that makes a location a catalog table
_URI = re.compile(r"[A-Za-z][\w+.-]+:/")  # a scheme has two letters or more, unlike a Windows drive
_WILDCARD = re.compile(r"[*?\[{]")  # the characters that make a path a pattern


class OnCluster(str):
    """A location that Spark is to resolve, even where it looks like a path on the driver's disk."""


def table_name(location: Location) -> str | None:
    """The catalog table that a location names, or None for a path or a URI."""
    text = os.fspath(location)
    return text.removeprefix(TABLE) if text.startswith(TABLE) else None


def _file_uri_path(uri: str) -> Path:
    """The path of a file: URI. Spark takes a % literally, and names partitions with it; other tools escape with it."""
    literal = Path(re.sub(r"^file:(//(localhost)?)?", "", uri))
    with_percent = next((path for path in (literal, *literal.parents) if "%" in path.name), None)
    return literal if with_percent is None or os.path.exists(with_percent) else Path(unquote(str(literal)))


def _is_volume(path: Path) -> bool:
    """Whether the path is in a Databricks volume."""
    return path.parts[:2] == ("/", "Volumes")


def local_path(location: Location) -> Path | None:
    """The path on the driver's disk, or None if only Spark can reach it. To work there, call `storage_at`."""
    text = os.fspath(location)
    if "\0" in text:
        raise CoastError(f"{text!r} cannot be a location: it has a NUL character.")
    if isinstance(text, OnCluster):
        return None
    if text.startswith("file:"):
        return _file_uri_path(text)
    if _URI.match(text):
        return None
    path = Path(os.path.expanduser(text))
    # A volume is /Volumes/catalog/schema/name. A client outside the workspace has no such folder.
    elsewhere = _is_volume(path) and is_remote_client() and not os.path.exists(Path(*path.parts[:3]))
    return None if elsewhere else path


def spark_location(location: Location) -> str:
    """The location as Spark must be told it: a bare path would mean the cluster's default file system."""
    path = local_path(location)
    if path is None or _is_volume(path):
        return str(os.fspath(location))
    return f"file://{path.absolute()}"


def literal(location: Location) -> str:
    """The location as a Spark reader must be told it, with the characters escaped that it would take for wildcards."""
    return re.sub(r"[\\*?\[\]{}]", r"\\\g<0>", spark_location(location))


def like(original: Location, text: str) -> str:
    """A location on the same storage as another."""
    return OnCluster(text) if isinstance(original, OnCluster) else text


def join(location: Location, *names: str) -> str:
    """A location below another."""
    return like(location, "/".join([os.fspath(location).rstrip("/"), *names]))


def split(location: Location) -> tuple[str | None, str]:
    """The folder above and the last name. The root of a disk or a bucket has nothing above it."""
    if path := local_path(location):
        path = Path(os.path.abspath(path))
        return (str(path.parent) if path.name else None), path.name
    above, slash, name = os.fspath(location).rstrip("/").rpartition("/")
    if not name or above.endswith(":/") or name.endswith(":"):
        return None, name
    is_root = above.endswith(":") or (not above and slash)
    return like(location, above + "/" if is_root else (above or ".")), name


def before_wildcards(location: Location) -> str:
    """The location itself, or for a pattern the deepest folder that it names in full."""
    text, path = os.fspath(location), local_path(location)
    wildcard = _WILDCARD.search(text)
    if not wildcard or (path and os.path.exists(path)):
        return text
    return like(location, text[: text.rfind("/", 0, wildcard.start()) + 1] or ".")


def canonical(location: Location) -> str:
    """One spelling for each location, so that two can be compared."""
    if (name := table_name(location)) is not None:
        return TABLE + name.replace("`", "").lower()
    if path := local_path(location):
        return os.path.realpath(path)
    text = os.fspath(location)
    scheme, _, rest = text.partition(":/") if _URI.match(text) else ("", "", text)
    return re.sub(r"^s3[an]$", "s3", scheme.lower()) + ":/" + posixpath.normpath(rest.lstrip("/"))


def holds(outer: Location, inner: Location) -> bool:
    """Whether `inner` is `outer` or lies below it."""
    return (canonical(inner) + "/").startswith(canonical(outer).rstrip("/") + "/")
