"""A night's first step: open the window, test it for drift, and choose whether to refit."""

from __future__ import annotations

from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from functools import partial

from ..detect.load import load
from ..detect.opening import open_table
from ..detect.person_table import PersonTable, with_split_attributes
from ..detect.reuse import with_columns_of
from ..detect.rules import with_date_order
from ..engine.population import Population
from ..fitting.item_attributes import AttributeTable
from ..fitting.item_options import ItemOptions
from ..fitting.item_rules import check_excluded_were_there
from ..fitting.start import spec_for_update
from ..formats.table import Table
from ..model import file
from ..runtime.errors import CoastError, EmptyInputError, InvalidRowsError, counted, spark_call
from ..runtime.interrupts import describing_jobs
from ..runtime.messages import notice, quiet
from ..runtime.options import ReadOptions
from ..runtime.results import Record
from ..runtime.stages import stage
from ..storage.text_files import read_text
from .context import Night
from .day import Window, digest_of
from .refit import RefitChoice, choose_refit
from .snapshot import NightScratch


class EmptyDayError(CoastError):
    """No day of the window has rankings. The command exits with 3."""

    exit_code = 3


class TooManyInvalidRowsError(CoastError):
    """More of the day's rows are invalid than the settings allow. The command exits with 4."""

    exit_code = 4


@dataclass(frozen=True, eq=False)
class Decided:
    """A window that is read and tested, and the choice of whether to refit on it."""

    night: Night  # whose options now have the window's order of dates, and its labels and attributes as tables
    window: Window
    table: Table  # the window's rows
    today: Population  # its valid rankings, over their own items
    digest: str
    attribute_table: AttributeTable | None  # None if the attributes are a column of the input
    choice: RefitChoice


@dataclass(frozen=True, eq=False)
class AlreadyPublished:
    """A night with nothing to do, since its date is published from the same rows and settings."""

    record: Record


@stage("decide")
@describing_jobs("Reading the night's rows")
def decide(night: Night, stack: ExitStack) -> Decided | AlreadyPublished:
    """Read the window, set its invalid rows aside, and choose. The rows are kept until `stack` closes."""
    window = Window(night.settings, night.day, night.read)
    scratch = NightScratch(night.store, night.run, bool(night.read.scratch), stack)
    quarantine = night.location("quarantine.parquet")
    try:
        with spark_call():
            table = window.table(scratch.snapshot)
            night = replace(night, read=scratch.for_passes(table, night.read))
            people = None
            if night.read.person_attributes is not None:
                people = scratch.snapshot(PersonTable.opened(night.read))
                night = replace(night, read=replace(night.read, person_attributes=people))
            own = night.current.spec if night.current else None
            table = with_split_attributes(table, night.read, night.fit.split_on, own, count=True)
            night = replace(night, read=with_date_order(night.read, window.date_order))  # for the model to keep
            items = ItemOptions.opened(night.fit, table)
        # A column of titles or of attributes is among the table's own cells.
        digest = digest_of(table, night.settings, items.label_table, items.attribute_table, night.pinned_digest, people)
        if published := _published_from(night, digest):
            notice(f"{night.date} is already published from the same rows and settings.")
            return AlreadyPublished(published)
        today = stack.enter_context(_loaded(night, table, items, quarantine))
    except EmptyInputError as error:
        rows, cause = window.undated
        undated = f" It has {counted(rows, 'row')} of no day, such as one where {cause}." if rows else ""
        raise EmptyDayError(f"Nothing was published for {night.date}: {error}{undated}") from None
    except InvalidRowsError as error:
        first = error.examples[0]
        raise TooManyInvalidRowsError(
            f"Nothing was published for {night.date}: few or none of its rows are valid, first {first}. "
            f"See {quarantine}."
        ) from None
    _check_invalid_share(night, today, quarantine)
    night = replace(night, fit=items.put_into(night.fit, today.spec))
    if not night.current or night.current.options.exclude != night.fit.exclude:  # the item may come another night
        check_excluded_were_there(night.fit, today, is_strict=False)
    choice = choose_refit(night, today)
    if choice.small_day and choice.reason == "purge":
        raise CoastError(
            f"Nothing was published for {night.date}: it has less than min_day_share of the usual rankings, and a "
            "purge would keep only a model of those. Purge on a usual night, or add restart (--restart) to insist."
        )
    return Decided(night, window, table, today, digest, items.attribute_table, choice)


def _published_from(night: Night, digest: str) -> Record | None:
    """This date's run, if it has the digest and its files have not been removed or damaged since."""
    record = night.lineage.same_day
    if not record or record["digest"] != digest or night.purge:
        return None
    if night.restart and record["refit_reason"] not in ("restart", "first run"):
        return None
    try:
        with quiet(), spark_call():
            file.loads(read_text(night.store.file(record["run"], "model.json"), "a model") or "", "")
            assignments, rows = night.store.file(record["run"], "assignments.parquet"), record["rows_assigned"]
            has_assignments = not rows or open_table(assignments, ReadOptions()).count() == rows
            has_members = not record["people"] or night.table_of(record, "members")
            return record if has_assignments and has_members else None
    except CoastError:
        return None


def _loaded(night: Night, table: Table, items: ItemOptions, quarantine: str) -> AbstractContextManager[Population]:
    """The table's rankings. A pinned model says how to read the rows, as it would for `transform`."""
    read = replace(night.read, quarantine=quarantine)
    if night.current and not night.pinned and not night.restart:
        read = with_columns_of(night.current.spec, table, read)
    current = night.current if night.fit.split_on else None
    spec = spec_for_update(night.pinned.fitted, table, read, night.fit) if night.pinned else None
    attributes = current.spec.attributes if current else ()
    finish = partial(
        items.with_item_map, table=table, options=night.fit, earlier=night.current, is_strict=not night.current
    )
    return load(table, read, spec, night.fit.split_on, attributes, identified=True, finish=finish)


def _check_invalid_share(night: Night, today: Population, quarantine: str) -> None:
    invalid, rows = today.account.rows_set_aside, today.account.rows
    if invalid > night.settings.max_invalid_share * rows:
        raise TooManyInvalidRowsError(
            f"Nothing was published for {night.date}: {invalid:,} of {rows:,} rows are invalid, more than "
            f"max_invalid_share={night.settings.max_invalid_share:g}. They are in {quarantine}."
        )
