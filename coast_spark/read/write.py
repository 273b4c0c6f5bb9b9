"""Tables out: a place is checked before the work, and what was written is counted before it is published."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..runtime.errors import CoastError, without_java_trace
from ..runtime.executors import executors_share
from ..runtime.messages import notice
from ..runtime.session import get_session
from ..storage import catalog, disk, remote
from ..storage.guard import Kind, check_apart, check_replaceable
from ..storage.places import Location, canonical, holds, literal, local_path, table_name
from .arrow_spark import through_the_driver, to_spark
from .files import FORMATS, SPLITTABLE, format_of
from .formats_out import Format
from .table import Table


def _format(location: str, given: str | None) -> Format:
    given = given and given.lower()
    named = format_of(location.rstrip("/")) or ("" if Path(location).suffix else "parquet")
    name = FORMATS.get(given, given) if given else named
    if name in ("", *set(FORMATS.values()) - set(SPLITTABLE)):
        raise CoastError(
            f"Cannot write {location}. End its name in .parquet, .csv, .tsv or .jsonl, or write 'table:NAME'."
        )
    is_tsv = given == "tsv" or location.removesuffix(".gz").endswith(".tsv")
    return Format(str(name), "\t" if is_tsv else ",", location.endswith(".gz"))


def _is_onto_itself(location: str, sources: list[str]) -> bool:
    """Whether the place is the whole input, on storage where the old rows stay until the new ones are whole."""
    if not sources or not all(holds(location, source) for source in sources):
        return False
    if name := table_name(location):
        return catalog.is_transactional(catalog.provider(name))
    path = local_path(location)
    return path is not None and set(map(canonical, sources)) in (
        {canonical(path)},
        {canonical(file) for file in disk.visible_files(path) if file.stat().st_size},
    )


def _is_table_behind(location: str, sources: list[str]) -> bool:
    """Whether a catalog table has some of these files, as it does when the input is a view of it."""
    name = table_name(location)
    if not name or not sources or catalog.provider(name) is None:
        return False
    return not set(map(canonical, catalog.files_of(get_session().read.table(name)))).isdisjoint(map(canonical, sources))


@dataclass(frozen=True)
class Output:
    """A place where a table may be written. Get one from `checked`."""

    location: str
    format: Format

    @classmethod
    def checked(
        cls,
        location: Location,
        kind: Kind,
        given_format: str | None = None,
        inputs: Sequence[Table] = (),
        keeps_rows: bool = False,
    ) -> Output:
        """`keeps_rows` says that the output has every row and column of the input, and so may replace it."""
        text = os.fspath(location)
        stored_as = Format("table") if table_name(text) is not None else _format(text, given_format)
        sources = [source for table in inputs for source in table.read_from()]
        with without_java_trace():
            onto_itself = keeps_rows and _is_onto_itself(text, [source for table in inputs for source in table.sources])
            if not onto_itself and _is_table_behind(text, sources):
                raise CoastError(f"{text} holds the rows of an input, so it cannot be written to. Name a new table.")
        if not onto_itself:
            check_apart(text, sources, "an input")
        check_replaceable(text, kind, stored_as.name, onto_itself)
        return cls(text, stored_as)

    def write(self, table: Table) -> None:
        """An Arrow table becomes one file on the driver's disk. Anything else is a folder of parts."""
        data, path = table.without_bookkeeping(), local_path(self.location)
        if path and self.format.is_own and not table.on_spark:
            with disk.replacing(path) as draft:
                self.format.write_here([data], draft)
            return
        with without_java_trace():
            frame, rows = data if table.on_spark else to_spark(data, get_session()), table.count()
            if name := table_name(self.location):
                catalog.replace_table(frame, name, rows)
            elif catalog.is_transactional(self.format.name):
                if path:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    self._check_shared(path.parent)
                _write_counted(frame, self.location, self.format, rows)
            elif path:
                with disk.replacing(path) as draft:
                    self._write_on_disk(frame, draft, rows)
            else:
                self._write_remote(frame, rows)

    def _check_shared(self, folder: Path) -> None:
        if not executors_share(get_session(), folder):
            raise CoastError(
                f"The executors do not see the driver's disk, so they cannot write {self.format.name} to "
                f"{self.location}. Give a URI on shared storage, or write Parquet, CSV or JSON Lines."
            )

    def _write_on_disk(self, frame: Any, draft: Path, rows: int) -> None:
        if not self.format.is_own:
            self._check_shared(draft.parent)
        elif not executors_share(get_session(), draft.parent):
            notice(f"The executors do not see {self.location}, so its rows pass through the driver. A URI is quicker.")
            draft.mkdir()
            written = self.format.write_here(through_the_driver(frame), draft / f"part-00000.{self.format.suffix}")
            catalog.check_count(self.location, written, rows)
            (draft / remote.SUCCESS).touch()
            return
        _write_counted(frame, str(draft), self.format, rows, self.location)

    def _write_remote(self, frame: Any, rows: int) -> None:
        def write_draft(place: str) -> None:
            nonlocal frame
            _write_counted(frame, place, Format("parquet"), rows)
            frame = get_session().read.schema(frame.schema).parquet(literal(place))

        remote.replace(self.location, lambda place: _write_counted(frame, place, self.format, rows), write_draft)


def _write_counted(frame: Any, place: str, stored_as: Format, rows: int, name: str | None = None) -> None:
    stored_as.write_on_spark(frame, place)
    catalog.check_count(name or place, stored_as.count_on_spark(place, frame.schema), rows)
