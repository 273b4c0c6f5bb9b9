"""One night's work, from the window's rows to a published run.

1. Read the window's rows, and stop if the same rows and settings are published already.
2. Validate and pack them, and set the invalid ones aside.
3. Compare them with the reference, and decide whether to refit (`decision`). A refit is an update (`state`).
4. Write the model, each row's scores, the members, the segments' shares and the report into a new folder.
5. Commit the record, with its alerts. It alone makes the run exist (`store`).

`job` runs a night, and then updates what follows from the records.
"""

from __future__ import annotations

import datetime
import hashlib
import time
from collections import Counter
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..data.items import Items, positions_in
from ..describe.explain import oddest
from ..describe.profile import ModelProfile
from ..detect.rules import with_date_order
from ..engine.population import Population
from ..fitting.item_attributes import AttributeTable
from ..fitting.item_options import ItemOptions, with_items_read_again
from ..fitting.start import options_for_update, same_attributes, spec_for_update
from ..formats.source import open_table
from ..formats.table import ArrowTable, Table
from ..formats.write import Output
from ..ingest.invalid import REASON
from ..ingest.load import ModelItems, load, load_known
from ..ingest.long_tables import within_window
from ..ingest.people import with_ids_only
from ..ingest.spec import InputSpec
from ..model import file
from ..model.fitted import Fitted
from ..report.changes import Changes
from ..report.charts import SHOWN_DAYS, HistoryDay
from ..report.page import Rows, page
from ..report.summary import summarise
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, EmptyInputError, InvalidRowsError, listed, spark_call
from ..runtime.messages import notice, progress, quiet
from ..runtime.options import ReadOptions, all_options
from ..runtime.results import Move, Record
from ..scoring.score import AddedColumns, Scorer
from ..storage import guard
from ..storage.text_files import read_text, write_text
from . import item_changes, members
from .alerts import Reading, alerts_of, junk_share
from .day import Window, digest_of
from .gain import gain_text, refit_gain
from .reference import Reference
from .refit import Decision, changed_items, decide, reference_options
from .settings import Settings
from .state import Lineage, named, save_reference
from .store import VERSION, Store
from .tables import METRICS, Weights, segment_table, weights_in

_METRICS = pa.schema([*METRICS, *((name, pa.list_(pa.string())) for name in ("items_added", "items_removed"))])
_CHANGES = ("stayed", "changed", "model", "new", "gone")


class EmptyDayError(CoastError):
    """No day of the window has rankings. The command exits with 3."""

    exit_code = 3


class TooManyInvalidRowsError(CoastError):
    """More of the day's rows are invalid than the settings allow. The command exits with 4."""

    exit_code = 4


def _names(items: Items, is_named: Array) -> list[str]:
    return list(map(str, items.named(np.flatnonzero(is_named))))


def _spec_to_score(today: Population) -> InputSpec:
    """Where every row has proved to be another person's, Spark need not bring people's rows together again."""
    is_a_row_each = not today.spec.is_long and today.account.n_people == today.account.rows
    return replace(today.spec, user=None) if is_a_row_each else today.spec


@dataclass(frozen=True, eq=False)
class _Pinned:
    fitted: Fitted
    digest: str

    @classmethod
    def at(cls, location: str) -> _Pinned:
        if (text := read_text(location, "a coast_spark model")) is None:
            raise CoastError(f"The settings pin model={location!r}, and there is no model there.")
        return cls(file.loads(text, location), hashlib.sha256(text.encode()).hexdigest())


class Night:
    def __init__(self, settings: Settings, day: datetime.date, engine: str, restart: bool) -> None:
        self.started, self.restart = time.monotonic(), restart
        self.settings, self.day, self.date = settings, day, day.isoformat()
        self.pinned = _Pinned.at(settings.model) if settings.model else None
        options = options_for_update(self.pinned.fitted, settings.options) if self.pinned else settings.options
        self.read, self.fit = all_options(options | {"on_invalid": "skip", "engine": engine})
        self.store = Store(settings.output)
        self.lineage = Lineage(self.store, self.date, self.read)
        if self.read.day_first is None and self.current:
            self.read = with_date_order(self.read, self.current.spec.rules.date_order)
        self.window = Window(settings, day, self.read)
        self.name = self.store.new_run(self.date)

    @property
    def current(self) -> Fitted | None:
        """The model in force."""
        holder = self.pinned or self.lineage.state
        return holder.fitted if holder else None

    def run(self) -> Record:
        quarantine = self._location("quarantine.parquet")
        with ExitStack() as stack:
            try:
                with spark_call():
                    table = stack.enter_context(self.window.table().cached())
                    self.read = with_date_order(self.read, self.window.date_order)  # for the model to keep
                    items = ItemOptions.opened(self.fit, table)
                pinned = self.pinned.digest if self.pinned else None
                digest = digest_of(table, self.settings, items.label_table, items.attribute_table, pinned)
                if published := self._published_from(digest):
                    notice(f"{self.date} is already published from the same rows and settings.")
                    return published
                today = stack.enter_context(self._loaded(table, quarantine))
            except EmptyInputError as error:
                raise EmptyDayError(f"Nothing was published for {self.date}: {error}") from None
            except InvalidRowsError as error:
                first = error.examples[0]
                raise TooManyInvalidRowsError(
                    f"Nothing was published for {self.date}: few or none of its rows are valid, first {first}. "
                    f"See {quarantine}."
                ) from None
            self._check_invalid_share(today, quarantine)
            self.fit = items.put_into(self.fit, today.spec)
            return self._publish(table, today, stack, digest, items.attribute_table)

    def _location(self, name: str) -> str:
        return self.store.file(self.name, name)

    def _published_from(self, digest: str) -> Record | None:
        """This date's run, if it has the digest and its files have not been removed or damaged since."""
        record = self.lineage.same_day
        if not record or record["digest"] != digest:
            return None
        if self.restart and record["refit_reason"] not in ("restart", "first run"):
            return None
        try:
            with quiet(), spark_call():
                file.loads(read_text(self.store.file(record["run"], "model.json"), "a model") or "", "")
                assignments = open_table(self.store.file(record["run"], "assignments.parquet"), ReadOptions())
                has_members = not record["people"] or self._members_of(record)
                return record if assignments.count() == record["rows_used"] and has_members else None
        except CoastError:
            return None

    def _loaded(self, table: Table, quarantine: str) -> AbstractContextManager[Population]:
        """A pinned model says how to read the rows, as it would for `transform`."""
        read, current = replace(self.read, quarantine=quarantine), self.current if self.fit.split_on else None
        spec = spec_for_update(self.pinned.fitted, table, read, self.fit) if self.pinned else None
        return load(table, read, spec, self.fit.split_on, current.spec.attributes if current else (), identified=True)

    def _as_known_to(self, kept: Fitted, table: Table, today: Population, stack: ExitStack) -> Population:
        """Today's most-ranked items are not quite the model's. So a day that was cut is read again, over those."""
        if not same_attributes(kept, today) or (positions_in(kept.catalogue.keys, today.items.keys) < 0).all():
            if self.settings.refit == "never":
                raise CoastError(
                    f"Nothing was published for {self.date}: the model, which ranks {listed(kept.catalogue.names, 4)}, "
                    f"cannot score {table.name}, which has other items or attributes. Pin another, or allow a refit."
                )
        elif today.account.items_cut:
            with quiet():
                known = stack.enter_context(load_known(table, self.read, ModelItems(today.spec, kept.catalogue, True)))
            return replace(known, account=today.account)
        return today.over(kept.catalogue)

    def _check_invalid_share(self, today: Population, quarantine: str) -> None:
        invalid, rows = today.account.rows_set_aside, today.account.rows
        if invalid > self.settings.max_invalid_share * rows:
            raise TooManyInvalidRowsError(
                f"Nothing was published for {self.date}: {invalid:,} of {rows:,} rows are invalid, more than "
                f"max_invalid_share={self.settings.max_invalid_share:g}. They are in {quarantine}."
            )

    def _publish(
        self, table: Table, today: Population, stack: ExitStack, digest: str, attributes: AttributeTable | None
    ) -> Record:
        settings, earlier_days = self.settings, self.lineage.earlier_days
        decision = decide(today, self.current, self.lineage, self.date, settings, self.fit, self.restart)
        kept = None if decision.reason else self.current
        in_model = self._as_known_to(kept, table, today, stack) if kept else today
        fitted, is_new = self._model(kept, today, attributes)
        if decision.moves_reference:
            save_reference(self.store, self.name, decision.drift.today if decision.drift else Reference.of(today))
        write_text(self._location("model.json"), file.dumps(fitted), guard.MODEL)

        if settings.report_oddest:
            weights, odd_rankings = in_model.totals(weights_in(fitted), oddest(fitted))
        else:
            weighing = weights_in(fitted)
            weights, odd_rankings = in_model.total(weighing.measure, weighing.result_bytes, weighing.merge), None
        self._write("assignments", self._assignments(table, in_model, fitted), guard.SCORES)
        profile = ModelProfile(fitted)
        self._write_segments(profile, weights, today.weight)
        moves = self._write_members(table, today, profile, is_new) if today.spec.person_columns else None
        changed = decision.drift.item_changes if decision.drift else item_changes.SCHEMA.empty_table()
        self._write("item_changes", ArrowTable(changed), guard.ITEM_CHANGES)

        record = self._record(today, digest, decision, fitted, is_new, weights, moves)
        record["day_rows"] = self.window.rows_by_day(
            table, today.account.rows, earlier_days[-1]["day_rows"] if earlier_days else {}
        )
        record["junk_share"] = junk_share(fitted, in_model, settings.anomaly_rate)
        record["refit_gain"] = refit_gain(kept, today, self.fit) if kept and settings.refit == "never" else None
        reading = Reading(self.window.undated.cause, self.window.absent_edges, self._id_shares(table, today, record))
        record["alerts"] = alerts_of(record, earlier_days, decision.drift, fitted.leading, settings, reading)
        if record["refit_gain"] is not None:
            notice(gain_text(fitted, record["refit_gain"]))
        changes = self._changes(record, decision, fitted, moves or [])
        report = page(profile, Rows(table, in_model, odd_rankings), f"Rankings {self.window.title}", changes)
        write_text(self._location("report.html"), report, guard.REPORT)

        record["seconds"] = round(time.monotonic() - self.started, 1)
        self._write("metrics", ArrowTable(pa.Table.from_pylist([record], _METRICS)), guard.METRICS)
        self.store.commit(record)
        return record

    def _id_shares(self, table: Table, today: Population, record: Record) -> tuple[float, float] | None:
        """In a log, the shares of rows with a person's id, on this date and on the window's others, if it has few."""
        rows = record["day_rows"][self.date]
        if today.spec.layout != "events" or not 0 < rows < record["rows"]:
            return None
        day, names = self.window.last_day(table), today.spec.id_columns
        with_ids = with_ids_only(day.select(names), today.spec).count() if set(names) <= set(day.columns) else 0
        if with_ids >= self.settings.min_day_share * rows:
            return None
        others = with_ids_only(table.select(names), today.spec).count() - with_ids
        return with_ids / rows, others / (record["rows"] - rows)

    def _model(self, kept: Fitted | None, today: Population, attributes: AttributeTable | None) -> tuple[Fitted, bool]:
        """Tonight's model, and whether it is another than the last run's."""
        lineage, settings, pinned = self.lineage, self.settings, self.pinned
        if kept:
            fitted = with_items_read_again(kept, self.fit.labels, attributes)
        else:
            fitted = lineage.refit(today, self.fit, self.restart, settings.match_distance)
        fitted = named(fitted, pinned.fitted.names if pinned else lineage.names(fitted), settings.names)
        was_pinned = lineage.baseline and lineage.baseline["pinned"]
        if pinned and lineage.baseline and pinned.digest != was_pinned and pinned.fitted.changes is None:
            notice("The pinned model was fitted from nothing, so its ids may mean other segments than the last run's.")
        if is_new := not kept or bool(pinned and (pinned.digest != was_pinned or not lineage.state)):
            lineage.keep(fitted, self.name)
        return fitted, is_new

    def _write(self, name: str, table: Table, kind: guard.OutputKind) -> None:
        Output.checked(self._location(f"{name}.parquet"), kind).write(table)

    def _assignments(self, table: Table, today: Population, fitted: Fitted) -> Table:
        """The valid rows, with their scores. In a log these are null for guests, and for people with no ranking."""
        scorer, reason = Scorer(fitted, self.settings.anomaly_rate), self.settings.prefix + REASON
        columns = AddedColumns(_spec_to_score(today), fitted.catalogue.keys, scorer, True, table.name)
        scored, _ = columns.added_to(within_window(table, today.spec), self.settings.prefix)
        return scored.where_null(reason).drop(reason).with_known_count(today.account.rows_used)

    def _write_segments(self, profile: ModelProfile, weights: Weights, total: float) -> None:
        summary = summarise(profile)
        self._write("leaves", segment_table(summary["leaves"], weights.by_leaf / total, self.date), guard.SEGMENTS)
        if profile.fitted.groups:
            self._write("groups", segment_table(summary["groups"], weights.by_group / total, self.date), guard.SEGMENTS)

    def _members_of(self, record: Record) -> Table | None:
        try:
            with quiet(), spark_call():
                engine = "auto" if self.read.engine == "local" and not self.store.local else self.read.engine
                return open_table(self.store.file(record["run"], "members.parquet"), ReadOptions(engine=engine))
        except EmptyInputError:
            return None

    def _previous_members(self, layout: members.MembersLayout, is_new: bool) -> Table | None:
        baseline = self.lineage.baseline
        if not baseline or not baseline["people"]:
            return None
        previous = self._members_of(baseline)
        is_alike = baseline["leading"] == layout.of and (self.lineage.state or not is_new)
        if previous and is_alike and layout.can_follow(previous):
            return previous
        why = "are of other segments or ids" if previous else "are no longer there"
        notice(f"The members of {baseline['date']} {why}, so everyone counts as new.")
        return None

    def _write_members(self, table: Table, today: Population, profile: ModelProfile, is_new: bool) -> list[Move]:
        fitted, names = profile.fitted, profile.names(profile.fitted.leading)
        layout = members.MembersLayout(today.spec.person_columns, fitted.leading, self.settings.prefix)
        table.select(layout.keys).check_free([self.settings.prefix + name for name in members.COLUMNS])
        previous, state = self._previous_members(layout, is_new), self.lineage.state
        earlier = state.fitted if previous and is_new and state else None
        people = members.assigned(table, _spec_to_score(today), layout.keys, fitted, names, earlier)
        with (
            progress("Finding who moved"),
            spark_call(),
            layout.table(people, previous, self.day).cached() as rows,
        ):
            moves = layout.moves(rows, previous, names)
            count = sum(move["people"] for move in moves if move["change"] != "gone")
            self._write("members", rows.with_known_count(count), guard.MEMBERS)
        self._write("moves", ArrowTable(pa.Table.from_pylist(moves, members.MOVES)), guard.MEMBERS)
        return moves

    def _record(
        self,
        today: Population,
        digest: str,
        decision: Decision,
        fitted: Fitted,
        is_new: bool,
        weights: Weights,
        moves: list[Move] | None,
    ) -> Record:
        """The parts that need further work are empty."""
        baseline, drift, people = self.lineage.baseline, decision.drift, Counter[str]()
        model_from, reference_from = None if is_new else baseline, None if decision.moves_reference else baseline
        before = self.current or fitted
        is_added, is_gone = changed_items(before, today)
        for move in moves or ():
            people[move["change"]] += move["people"]
        moved = people["changed"] + people["model"]
        return Record(
            version=VERSION,
            run=self.name,
            date=self.date,
            digest=digest,
            options=self.settings.options,
            rows=today.account.rows,
            rows_used=today.account.rows_used,
            rows_set_aside=today.account.rows_set_aside,
            rows_undated=self.window.undated.rows,
            n_rankings=today.weight,
            n_leaves=len(fitted.tree.leaves),
            leaf_ids=fitted.ids_of("leaf"),
            leaf_shares=(weights.by_leaf / today.weight).tolist(),
            group_ids=list(fitted.ids_of("group")),
            group_shares=(weights.by_group / today.weight).tolist(),
            distortion=float(weights.distance / today.weight),
            drift=bool(drift and drift.drifted),
            drift_p_value=drift.comparison["p_value"] if drift else None,
            drift_effect=drift.effect if drift else None,
            small_day=decision.small_day,
            refitted=decision.reason is not None,
            refit_reason=decision.reason,
            model_run=model_from["model_run"] if model_from else self.name,
            model_options=model_from["model_options"] if model_from else self.settings.options,
            items_added=_names(today.items, is_added),
            items_removed=_names(before.catalogue, is_gone),
            leading=fitted.leading,
            changes=(fitted.changes or []) if decision.reason else [],
            pinned=self.pinned.digest if self.pinned else None,
            refit_gain=None,
            reference_run=reference_from["reference_run"] if reference_from else self.name,
            reference_options=reference_from["reference_options"]
            if reference_from
            else reference_options(self.settings),
            day_rows={},
            people=None if moves is None else {change: people[change] for change in _CHANGES},
            moved_share=moved / (moved + people["stayed"]) if moved + people["stayed"] else None,
            junk_share=None,
            alerts=[],
            seconds=0.0,
        )

    def _changes(self, record: Record, decision: Decision, fitted: Fitted, moves: list[Move]) -> Changes:
        baseline, drift, reason = self.lineage.baseline, decision.drift, decision.reason
        if reason:
            how = "fitted from nothing" if self.restart or not self.lineage.state else "updated"
            model = f"The model was {how} today" + ("." if reason == "always" else f" ({reason}).")
        else:
            source = "is pinned" if self.pinned else f"of {record['model_run'][:10]} was kept"
            model = f"The model {source}, so the segments below are described by its own rankings, and not today's."
            model += "" if record["refit_gain"] is None else " " + gain_text(fitted, record["refit_gain"])
        changed: list[dict[str, Any]] = drift.item_changes.to_pylist() if drift else []
        return Changes(
            days=[HistoryDay.of(each, fitted.leading) for each in [*self.lineage.earlier_days, record][-SHOWN_DAYS:]],
            alerts=record["alerts"],
            comparison=drift.comparison if drift else None,
            since=baseline["reference_run"][:10] if baseline else "",
            alpha=self.settings.drift_alpha,
            item_changes=changed,
            moves=moves,
            model=model,
        )
