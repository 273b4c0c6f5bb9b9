"""One night's work, from the day's rows to a published run.

1. Read the day's rows, and stop if the same rows and settings are published already.
2. Validate and pack them, and set the invalid ones aside.
3. Compare them with the rankings that the current model was fitted on, and decide whether to refit (`decision`).
4. Write the model, each row's scores, the segments' shares and the report into a new folder.
5. Commit the record, which alone makes the run exist (`store`).
6. Update the pointer to the latest run, the history and any catalog table, and expire old runs.
"""

from __future__ import annotations

import datetime
import time
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ..data.items import Items
from ..describe.explain import oddest
from ..describe.profile import ModelProfile
from ..engine.load import ModelItems, load, load_known
from ..engine.population import Population
from ..io.formats.source import open_table
from ..io.formats.table import ArrowTable, Table
from ..io.formats.write import Output
from ..io.parse.invalid import REASON
from ..io.parse.long_tables import within_window
from ..io.storage import catalog, guard
from ..io.storage.locations import Location
from ..io.storage.text_files import read_text, write_text
from ..model import file
from ..model.fitted import Fitted
from ..model.item_attributes import AttributeTable, attributes_in
from ..model.labels import LabelTable, labels_in
from ..model.score import Columns, Scorer
from ..report.charts import SHOWN_DAYS, Day
from ..report.page import Rows, page
from ..report.summary import summarise
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, EmptyInputError, EngineError, InvalidRowsError, without_java_trace
from ..runtime.messages import notice, quiet
from ..runtime.options import EngineName, ReadOptions, all_options, read_options
from ..runtime.results import Record, Run
from .day import day_table, digest_of
from .decision import Decision, changed_items, decide
from .settings import Settings, read_settings
from .state import Lineage
from .store import VERSION, Store, day_of, expire
from .tables import METRICS, Weights, segment_table, weights_in, write_history

_METRICS = pa.schema([*METRICS, *((name, pa.list_(pa.string())) for name in ("items_added", "items_removed"))])


class EmptyDayError(CoastError):
    """The day has no rankings. The command exits with 3."""

    exit_code = 3


class TooManyInvalidRowsError(CoastError):
    """More of the day's rows are invalid than the settings allow. The command exits with 4."""

    exit_code = 4


def _names(items: Items, is_named: Array) -> list[str]:
    return list(map(str, items.named(np.flatnonzero(is_named))))


class Night:
    def __init__(self, settings: Settings, day: datetime.date, engine: str) -> None:
        self.started = time.monotonic()
        self.settings, self.day, self.date = settings, day, day.isoformat()
        self.read, self.fit = all_options(settings.options | {"on_invalid": "skip", "engine": engine})
        self.store = Store(settings.output)
        self.lineage = Lineage(self.store, self.date, self.read)
        self.name = self.store.new_run(self.date)

    def run(self) -> Record:
        quarantine = self._location("quarantine.parquet")
        with ExitStack() as stack:
            try:
                with without_java_trace():
                    table = stack.enter_context(day_table(self.settings, self.day, self.read).cached())
                    labels, attributes = (
                        labels_in(self.fit.labels, table),
                        attributes_in(self.fit.item_attributes, table),
                    )
                # A column of titles or of attributes is among the table's own cells.
                attribute_table = attributes if isinstance(attributes, AttributeTable) else None
                digest = digest_of(
                    table, self.settings, labels if isinstance(labels, LabelTable) else None, attribute_table
                )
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
            self.fit = replace(
                self.fit,
                labels=labels and labels.under(today.spec),
                item_attributes=attributes and attributes.under(today.spec),
            )
            return self._publish(table, today, self._with_models_items(table, today, stack), digest, attribute_table)

    def _location(self, name: str) -> str:
        return self.store.file(self.name, name)

    def _published_from(self, digest: str) -> Record | None:
        """This date's run, if it has the digest and its files have not been removed or damaged since."""
        record = self.lineage.same_day
        if not record or record["digest"] != digest:
            return None
        try:
            with quiet(), without_java_trace():
                file.loads(read_text(self.store.file(record["run"], "model.json"), "a model") or "", "")
                assignments = open_table(self.store.file(record["run"], "assignments.parquet"), ReadOptions())
                return record if assignments.count() == record["rows_used"] else None
        except CoastError:
            return None

    def _loaded(self, table: Table, quarantine: str) -> AbstractContextManager[Population]:
        state = self.lineage.state if self.fit.split_on else None
        earlier = state.fitted.spec.attributes if state else ()
        read = replace(self.read, quarantine=quarantine)
        return load(table, read, split_on=self.fit.split_on, earlier_attributes=earlier)

    def _with_models_items(self, table: Table, today: Population, stack: ExitStack) -> Population:
        """Today's most-ranked items are not quite the model's. So a day that was cut is read again, over those."""
        if not (today.account.items_cut and self.lineage.state):
            return today
        known = ModelItems(today.spec, self.lineage.state.fitted.catalogue, open_ended=True)
        with quiet():
            return replace(stack.enter_context(load_known(table, self.read, known)), account=today.account)

    def _check_invalid_share(self, today: Population, quarantine: str) -> None:
        invalid, rows = today.account.rows_set_aside, today.account.rows
        if invalid > self.settings.max_invalid_share * rows:
            raise TooManyInvalidRowsError(
                f"Nothing was published for {self.date}: {invalid:,} of {rows:,} rows are invalid, more than "
                f"max_invalid_share={self.settings.max_invalid_share:g}. They are in {quarantine}."
            )

    def _publish(
        self, table: Table, today: Population, as_known: Population, digest: str, attributes: AttributeTable | None
    ) -> Record:
        state, earlier_days = self.lineage.state, self.lineage.earlier_days
        decision = decide(today, as_known, state, earlier_days, self.date, self.settings, self.fit)
        if state and not decision.reason:
            fitted = self._with_todays_labels(state.fitted)
            if attributes:  # a table of them changes without the rankings; a log's column has only today's items
                fitted = replace(fitted, item_attributes=attributes.attributes_for(fitted.catalogue))
        else:
            fitted = self.lineage.refit(today, self.fit, self.settings.match_distance, self.name)
        fitted = self.lineage.named(fitted, self.settings.names)
        write_text(self._location("model.json"), file.dumps(fitted), guard.MODEL)

        in_model = (today if decision.reason else as_known).over(fitted.catalogue)
        if self.settings.report_oddest:
            weights, odd_rankings = in_model.totals(weights_in(fitted), oddest(fitted))
        else:
            weighing = weights_in(fitted)
            weights, odd_rankings = in_model.total(weighing.measure, weighing.result_bytes, weighing.merge), None
        self._write("assignments", self._assignments(table, in_model, fitted), guard.SCORES)
        profile = ModelProfile(fitted)
        self._write_segments(profile, weights, today.weight)

        record = self._record(today, digest, decision, fitted, weights)
        days = [Day.of(each, fitted.leading) for each in [*earlier_days, record][-SHOWN_DAYS:]]
        report = page(profile, Rows(table, in_model, odd_rankings), f"Rankings of {self.date}", decision.drift, days)
        write_text(self._location("report.html"), report, guard.REPORT)

        record["seconds"] = round(time.monotonic() - self.started, 1)
        self._write("metrics", ArrowTable(pa.Table.from_pylist([record], _METRICS)), guard.METRICS)
        self.store.commit(record)
        return record

    def _with_todays_labels(self, fitted: Fitted) -> Fitted:
        """Labels change without the rankings."""
        if self.fit.labels is None:
            return fitted
        return replace(fitted, labels=self.fit.labels.or_else(fitted.labels).names_for(fitted.catalogue))

    def _write(self, name: str, table: Table, kind: guard.Kind) -> None:
        Output.checked(self._location(f"{name}.parquet"), kind).write(table)

    def _assignments(self, table: Table, today: Population, fitted: Fitted) -> Table:
        """The valid rows, with their scores. In a log these are null for guests, and for people with no ranking."""
        scorer, reason = Scorer(fitted, self.settings.anomaly_rate), self.settings.prefix + REASON
        columns = Columns(today.spec, fitted.catalogue.keys, scorer, True, table.name)
        scored, _ = columns.added_to(within_window(table, today.spec), self.settings.prefix)
        return scored.where_null(reason).drop(reason).with_known_count(today.account.rows_used)

    def _write_segments(self, profile: ModelProfile, weights: Weights, total: float) -> None:
        summary = summarise(profile)
        self._write("leaves", segment_table(summary["leaves"], weights.by_leaf / total, self.date), guard.SEGMENTS)
        if profile.fitted.groups:
            self._write("groups", segment_table(summary["groups"], weights.by_group / total, self.date), guard.SEGMENTS)

    def _record(self, today: Population, digest: str, decision: Decision, fitted: Fitted, weights: Weights) -> Record:
        kept_from = None if decision.reason else self.lineage.baseline
        before = self.lineage.state.fitted if self.lineage.state else fitted
        is_new, is_gone = changed_items(before, today)
        return Record(
            version=VERSION,
            run=self.name,
            date=self.date,
            digest=digest,
            options=self.settings.options,
            rows=today.account.rows,
            rows_used=today.account.rows_used,
            rows_set_aside=today.account.rows_set_aside,
            n_rankings=today.weight,
            n_leaves=len(fitted.tree.leaves),
            leaf_ids=[fitted.ids[leaf] for leaf in fitted.tree.leaves],
            leaf_shares=(weights.by_leaf / today.weight).tolist(),
            group_ids=list(fitted.groups.ids) if fitted.groups else [],
            group_shares=(weights.by_group / today.weight).tolist(),
            distortion=float(weights.distance / today.weight),
            drift=decision.drifted,
            drift_p_value=decision.drift.result["p_value"] if decision.drift else None,
            drift_effect=decision.effect,
            small_day=decision.small_day,
            refitted=decision.reason is not None,
            refit_reason=decision.reason,
            model_run=kept_from["model_run"] if kept_from else self.name,
            model_options=kept_from["model_options"] if kept_from else self.settings.options,
            items_added=_names(today.items, is_new),
            items_removed=_names(before.catalogue, is_gone),
            seconds=0.0,  # until the report is written
        )


# The job around a night: take the lock, publish, and update what follows from the records


def _publish_to_table(store: Store, record: Record, name: str) -> None:
    date, run, rows = record["date"], record["run"], record["rows_used"]
    if not catalog.has_day(name, date, run, rows):
        with quiet():
            assignments = open_table(store.file(run, "assignments.parquet"), ReadOptions(engine="spark"))
        catalog.replace_day(assignments.without_bookkeeping(), name, date, run, rows)


def _finish(store: Store, record: Record, settings: Settings, day: datetime.date) -> None:
    """What follows from the records. Each step may be done again, so a rerun completes a run that died here."""
    records = store.records()
    store.point_at(records[-1])
    write_history(store, records)
    if settings.assignments_table:
        _publish_to_table(store, record, settings.assignments_table)
    store.sweep(records)
    if settings.keep_days:
        expire(store, records, day, settings.keep_days)


def run(config: Location, date: str | datetime.date | None = None, *, engine: EngineName | None = None) -> Run:
    """Read one day's rankings, test for drift, refit if need be, score and publish.

    Args:
        config: The TOML file with the job's settings.
        date: The day, as YYYY-MM-DD. By default yesterday, in the settings' timezone.
        engine: Where the work runs, in place of the settings' choice.

    Returns:
        The published record, with the `location` of its files.
    """
    settings = read_settings(config)
    where = read_options({"engine": engine or settings.options.get("engine")}).engine
    yesterday = datetime.datetime.now(settings.zone).date() - datetime.timedelta(days=1)
    day = yesterday if date is None else day_of(date)
    store = Store(settings.output)
    with store.turn(), without_java_trace():
        if settings.assignments_table:
            catalog.check_daily(settings.assignments_table)
        record = Night(settings, day, where).run()
        try:
            with without_java_trace():
                _finish(store, record, settings, day)
        except (CoastError, EngineError) as error:
            raise type(error)(f"{day} is published at {store.file(record['run'])}, but: {error}") from None
    return store.located(record)
