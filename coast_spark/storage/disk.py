"""The driver's disk. An output is written in a hidden draft folder beside its place, and renamed into it.

Some mounted object stores cannot rename. There the draft is marked as complete, and copied. Until the copy ends,
the draft stays, and `complete_copy` gives it to readers.
"""

from __future__ import annotations

import errno
import glob
import json
import os
import re
import shutil
import stat
import time
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

from ..runtime.errors import CoastError, EmptyInputError
from ..runtime.executors import executors_share
from ..runtime.interrupts import interruptible
from ..runtime.messages import progress
from .base import SPARK_NAMES, STREAM_LOG, SUCCESS, Storage, Writer, other_files_error
from .locations import Location, before_wildcards, holds

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# A draft folder's name: a checksum of its output's name, and a random part.
_DRAFT = re.compile(r"\.coast-draft-([0-9a-f]{8})-[0-9a-f]{32}")
# This and the output's name is what a killed write of an earlier release left.
_LEGACY_DRAFT = r"\.[0-9a-f]{32}\."

# The entries of a draft folder
_LOCK = "lock"  # locked while its writer lives
_NEW = "new"  # the new output
_EARLIER = "earlier"  # a folder for the old output, once that is moved away
_COMPLETE = "whole"  # an empty file, which says that the new output is complete and is being copied into place

# The errors of a store that cannot rename. Cloud Storage FUSE says EMFILE of a folder, and a mount point gives EBUSY.
_CANNOT_RENAME = (errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EXDEV, errno.EMFILE, errno.EBUSY)
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF)  # the errors of a store that has no fsync
_COMPARED_BYTES = 2**16  # how much of a short file is compared with a draft, to tell whether it is a copy of it
_ABANDONED_SECONDS = 24 * 3600  # the age at which a draft that nobody has locked is taken for a dead writer's


def _visible_files(path: Path) -> list[Path]:
    """The file itself, or the files below a folder less the hidden ones, markers and Office lock files."""
    if not path.is_dir():
        return [path] if path.exists() else []
    entries = sorted(entry for entry in path.iterdir() if not _is_hidden(entry.name))
    return [file for entry in entries for file in _visible_files(entry)]


def _is_hidden(name: str) -> bool:
    """Whether readers skip this name. As in Spark, a partition folder may start with an underscore."""
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def _locked(path: Path, wait: bool) -> Iterator[bool | None]:
    """Hold a lock until the block or the process ends. False if another has it; None if the disk has no locks."""
    with ExitStack() as stack:
        try:
            import fcntl

            fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            held: bool | None = True
        except BlockingIOError:
            held = False
        except (OSError, ImportError):
            held = None
        yield held


def _name_checksum(path: Path) -> str:
    return f"{zlib.crc32(os.fsencode(path.name)):08x}"


def _new_draft_folder(path: Path) -> Path:
    return path.with_name(f".coast-draft-{_name_checksum(path)}-{uuid.uuid4().hex}")


def _is_old(draft: Path) -> bool:
    return time.time() - draft.stat().st_mtime > _ABANDONED_SECONDS


def _is_abandoned(folder: Path, same_output: bool) -> bool:
    """Whether a draft's writer is dead.

    Some mounts keep locks to one machine, so a free lock alone is proof only for a draft of the same output.
    """
    old = _is_old(folder)
    if not (folder / _LOCK).exists():
        return old
    with _locked(folder / _LOCK, wait=False) as held:
        if held is False:  # its writer is alive
            return False
        return old or (same_output and held is True)


def _may_be_only_copy(folder: Path) -> bool:
    """Whether a draft folder may hold the only complete copy of its output."""
    return (folder / _COMPLETE).exists() or any(folder.glob(f"{_EARLIER}/*"))


def _discard(folder: Path, path: Path) -> None:
    """Remove a draft folder, renaming it first so that nobody publishes half of it.

    Where renaming is not possible, only its age shows that nobody will.
    """
    try:
        remove(folder.rename(_new_draft_folder(path)))
    except OSError as error:
        if error.errno in _CANNOT_RENAME and _is_old(folder):
            remove(folder)


def _is_published(path: Path) -> bool:
    """Whether the output is complete in its own place."""
    return path.exists() and not _complete_copy(path)


def _sweep(path: Path) -> None:
    """Remove what killed writes left beside a path, but never the only whole copy of an output."""
    for entry in path.parent.iterdir():
        with suppress(OSError):  # another user's, or another sweep's
            if draft := _DRAFT.fullmatch(entry.name):
                same_output = draft[1] == _name_checksum(path)
                needed = _may_be_only_copy(entry) and not (same_output and _is_published(path))
                if not needed and _is_abandoned(entry, same_output):
                    _discard(entry, path)
            elif re.fullmatch(_LEGACY_DRAFT + re.escape(path.name), entry.name) and _is_old(entry):
                remove(entry)


def _draft_in(folder: Path, path: Path) -> Path:
    """The new output's path in a draft folder. It keeps the suffixes, by which a reader tells the format."""
    suffixes = re.search(r"(\.\w{1,9}){1,2}$", path.name)
    return folder / (_NEW + (suffixes[0] if suffixes else ""))


def _is_unfinished_copy(path: Path, draft: Path) -> bool:
    """Whether the path is missing or holds only a start of the draft, and not an output put there since."""
    if path.is_dir():
        return not (path / SUCCESS).exists()
    if not path.exists():
        return True
    if draft.is_dir() or path.stat().st_size >= draft.stat().st_size:
        return False
    with path.open("rb") as copy, draft.open("rb") as original:
        return original.read(_COMPARED_BYTES).startswith(copy.read(_COMPARED_BYTES))


def _complete_copy(path: Path) -> Path | None:
    """The whole output, if a write was killed while it copied the new one in or had moved the earlier one away."""
    with suppress(OSError):  # reading needs no rights beside the output
        path = Path(os.path.realpath(path))
        folders = sorted(path.parent.glob(f".coast-draft-{_name_checksum(path)}-*"), key=os.path.getmtime, reverse=True)
        for folder in folders:
            if (folder / _COMPLETE).exists() and _is_unfinished_copy(path, _draft_in(folder, path)):
                return _draft_in(folder, path)
            if (folder / _EARLIER / path.name).exists() and not path.exists():
                return folder / _EARLIER / path.name
    return None


def _copy_access(earlier: Path, draft: Path) -> None:
    """Give the draft the owner and modes of the earlier output, so that the same people can read it."""
    parts = _visible_files(earlier)
    status = earlier.stat()
    file_mode = stat.S_IMODE(parts[0].stat().st_mode) if parts else stat.S_IMODE(status.st_mode) & 0o666
    searchable = (file_mode & 0o444) >> 2
    folder_mode = stat.S_IMODE(status.st_mode) if earlier.is_dir() else file_mode | searchable | 0o700
    if earlier.is_dir() and not draft.is_dir():
        file_mode &= folder_mode
    entries = [*draft.iterdir(), draft] if draft.is_dir() else [draft]
    for entry in entries:
        for owner in (status.st_uid, -1):  # only root can give a file away, but anyone can keep a group of theirs
            with suppress(OSError, AttributeError):
                os.chown(entry, owner, status.st_gid)
        with suppress(OSError):  # mounted object stores have no modes
            entry.chmod(folder_mode if entry.is_dir() else file_mode)


def _flush(file: Path) -> None:
    """Flush a file to the disk, which may say only now that it is full."""
    with file.open("rb") as written:
        try:
            os.fsync(written.fileno())
        except OSError as error:
            if error.errno not in _CANNOT_SYNC:
                raise


def _move_in(draft: Path, path: Path, aside: Path) -> None:
    """Rename the draft into place. An old output that is in the way goes to `aside` first."""
    if not path.exists() or not (path.is_dir() or draft.is_dir()):
        os.replace(draft, path)
        return
    aside.parent.mkdir()
    os.replace(path, aside)  # no system call puts a folder in the place of a file or a full folder
    try:
        os.replace(draft, path)
    except BaseException:
        os.replace(aside, path)
        raise


def _copy(source: Path, target: Path) -> None:
    """Write each file once and from start to end, as object stores demand, and a folder's marker last."""
    mode = stat.S_IMODE(source.stat().st_mode)
    if source.is_dir():
        target.mkdir(mode, exist_ok=True)
        for entry in sorted(source.iterdir(), key=lambda entry: entry.name == SUCCESS):
            _copy(entry, target / entry.name)
        return
    with source.open("rb") as original, open(target, "wb", opener=partial(os.open, mode=mode)) as copy:
        shutil.copyfileobj(original, copy)
    _flush(target)
    if target.stat().st_size != source.stat().st_size:
        raise OSError(errno.EIO, "the copy is incomplete")


def _copy_in(draft: Path, path: Path) -> None:
    """Copy the draft into place, having marked it as complete."""
    (draft.parent / _COMPLETE).touch()
    if path.is_dir():
        for entry in sorted(path.iterdir(), key=lambda entry: entry.name != SUCCESS):
            remove(entry)
    if path.is_dir() != draft.is_dir():
        remove(path)
    elif path.is_file():
        with suppress(OSError):  # some stores allow deleting, and others overwriting
            path.unlink()
    _copy(draft, path)
    _copy_access(draft, path)


def _publish(draft: Path, path: Path) -> None:
    """Put the draft in the output's place, by renaming if the store can and otherwise by copying."""
    try:
        _move_in(draft, path, draft.parent / _EARLIER / path.name)
    except OSError as error:
        if error.errno not in _CANNOT_RENAME:
            raise
        _copy_in(draft, path)
    for marker in list(
        path.parent.glob(f".coast-draft-{_name_checksum(path)}-*/{_COMPLETE}")
    ):  # also those of killed writes
        with suppress(OSError):
            marker.unlink()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A hidden path to write to, which takes the place of `path`, or of its target, if the block succeeds."""
    with interruptible(), _draft_of(path) as draft:
        yield draft


@contextmanager
def _draft_of(path: Path) -> Iterator[Path]:
    """The steps of `replacing`: sweep, make and lock a draft folder, let the caller write, publish, and sweep."""
    target = Path(os.path.realpath(path))
    folder = _new_draft_folder(target)
    draft = _draft_in(folder, target)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        _sweep(target)
        is_private = target.exists() and not target.stat().st_mode & 0o077
        folder.mkdir(0o700 if is_private else 0o777)
        with _locked(folder / "locking", wait=False) as held:
            if held:
                with suppress(OSError):  # a sweep must never find the lock there and free; with none, it goes by age
                    (folder / "locking").rename(folder / _LOCK)
            yield draft
            if not draft.is_dir():
                _flush(draft)
            if target.exists():
                _copy_access(target, draft)
            _publish(draft, target)
        _sweep(target)
    except OSError as error:
        kept = f" The new output is whole in {draft}." if _complete_copy(target) == draft else ""
        raise CoastError(f"Cannot write {path}: {error.strerror or error}.{kept}") from None
    finally:
        copy = _complete_copy(target)
        if copy is None or folder not in copy.parents:
            shutil.rmtree(folder, ignore_errors=True)


def _matching_files(path: Path) -> list[str]:
    """A file, the files below a folder, or those that match a pattern."""
    if path.exists():
        return list(map(str, _visible_files(path)))
    matches = [Path(match) for match in sorted(glob.glob(str(path), recursive=True))]
    if not matches:
        raise EmptyInputError(
            f"{path} does not exist on this machine. For a file on a cluster's storage give its URI, such as "
            f"hdfs://... or dbfs:/Volumes/..., and for a catalog table write 'table:{path.name}'."
        )
    root = Path(before_wildcards(path))
    shown = [match for match in matches if not any(map(_is_hidden, Path(os.path.relpath(match, root)).parts))]
    return list(dict.fromkeys(str(file) for match in shown for file in _visible_files(match)))


class DiskStorage(Storage):
    """A location on the driver's disk, or on a store that is mounted there."""

    local_path: Path

    def __init__(self, location: Location, path: Path) -> None:
        self.location = location
        self.local_path = path

    def parent(self) -> Storage:
        return DiskStorage(self.local_path.parent, self.local_path.parent)

    def child(self, *names: str) -> Storage:
        path = self.local_path.joinpath(*names)
        return DiskStorage(path, path)

    def resolved(self) -> str:
        return os.path.realpath(self.local_path)

    def exists(self, pattern: str = "") -> bool:
        if not pattern:
            return os.path.exists(self.local_path)
        return bool(glob.glob(os.path.join(glob.escape(str(self.local_path)), pattern)))

    def is_file(self) -> bool:
        return os.path.isfile(self.local_path)

    def files(self) -> list[str]:
        return list(map(str, _visible_files(self.local_path)))

    def sizes(self) -> dict[str, int]:
        return {name: os.path.getsize(name) for name in _matching_files(self.local_path)}

    def child_names(self) -> list[str]:
        try:
            with os.scandir(self.local_path) as entries:
                return [entry.name for entry in entries if not entry.is_symlink()]
        except (FileNotFoundError, NotADirectoryError):
            return []
        except OSError as error:
            raise CoastError(f"Cannot read {error.filename}: {error.strerror}.") from None

    def relative_name(self, file: str) -> str:
        return os.path.relpath(file, self.local_path)

    def committed_names(self) -> set[str]:
        names = set()
        for batch in (self.local_path / STREAM_LOG).iterdir():
            if batch.name.removesuffix(".compact").isdecimal():
                try:
                    version, *entries = batch.read_text(encoding="utf-8").splitlines()
                    if version != "v1":
                        raise ValueError(version)
                    names |= {unquote(json.loads(entry)["path"].rpartition("/")[2]) for entry in entries}
                except (ValueError, KeyError, TypeError, AttributeError, OSError):
                    raise CoastError(f"{batch} cannot be read as a part of a stream's log.") from None
        return names

    def contents(self, children: Sequence[str] = ()) -> dict[str, bytes]:
        paths = [self.local_path / child for child in children] or [self.local_path]
        try:
            return {str(file): file.read_bytes() for path in paths for file in _visible_files(path)}
        except OSError as error:
            raise CoastError(f"Cannot read {error.filename}: {error.strerror}.") from None

    def reader(self, file: str) -> Callable[[], bytes]:
        return Path(file).read_bytes

    def complete_copy(self) -> str | None:
        copy = _complete_copy(self.local_path)
        return None if copy is None else str(copy)

    def files_to_replace(self) -> list[str]:
        location, path = self.location, Path(self.resolved())
        if holds(path, os.getcwd()):
            raise CoastError(f"{location or '.'} is the working folder, or holds it. Name a file or folder to make.")
        above = next(folder for folder in path.parents if os.path.exists(folder))
        if not above.is_dir() or not os.access(above, os.W_OK | os.X_OK):
            raise CoastError(f"Cannot write {location}: {above} is not a folder that this user can write to.")
        if path.is_dir():
            for entry in path.iterdir():
                if not entry.name.startswith(SPARK_NAMES) or (entry.is_dir() and entry.name != "_temporary"):
                    raise other_files_error(location)
        elif os.path.lexists(path) and not path.is_file():
            raise CoastError(f"Cannot write {location}: it is a device, a pipe or a loop of links, and not a file.")
        return list(map(str, _visible_files(_complete_copy(path) or path)))

    def replace(self, write: Writer, write_backup: Writer | None = None) -> None:
        with replacing(self.local_path) as draft:
            write(str(draft))

    def write_text(self, text: str) -> None:
        with replacing(self.local_path) as draft:
            draft.write_text(text, encoding="utf-8")

    def remove(self, ignore_errors: bool = False) -> None:
        if ignore_errors:
            shutil.rmtree(self.local_path, ignore_errors=True)
            return
        try:
            remove(self.local_path)
        except OSError as error:
            raise CoastError(f"Cannot remove {error.filename}: {error.strerror}.") from None

    def make_folder(self) -> None:
        self.local_path.mkdir(parents=True, exist_ok=True)

    def is_shared(self, spark: SparkSession) -> bool:
        return executors_share(spark, self.local_path)

    @contextmanager
    def lock(self, waiting_message: str) -> Iterator[None]:
        with ExitStack() as stack:
            with progress(waiting_message):
                stack.enter_context(_locked(self.local_path, wait=True))
            yield

    def link(self, name: str, target: str) -> None:
        link, draft = self.local_path / name, self.local_path / f".{name}"
        with suppress(OSError):  # mounted object stores have no links
            if link.is_symlink() or not link.exists():
                draft.unlink(missing_ok=True)
                draft.symlink_to(target)
                os.replace(draft, link)

    def remove_abandoned_drafts(self) -> None:
        for draft in list(self.local_path.glob("**/.coast-draft-*")):
            with suppress(OSError):
                if (
                    _DRAFT.fullmatch(draft.name)
                    and not _may_be_only_copy(draft)
                    and _is_abandoned(draft, same_output=True)
                ):
                    remove(draft)
