"""One night's work, from the day's rows to a published run.

1. Read the day's rows, and stop if the same rows and settings are published already.
2. Validate and pack them, and set the invalid ones aside.
3. Compare them with the rankings that the current model was fitted on, and decide whether to refit (`decision`).
4. Write the model, each row's scores, the segments' shares and the report into a new folder.
5. Commit the record, which alone makes the run exist (`store`).
"""

from __future__ import annotations

import datetime
import time
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace

import pyarrow as pa

from ..analysis.rows import oddest
from ..engine.load import load
from ..engine.population import Population
from ..model import file
from ..model.apply import Columns
from ..model.fitted import Fitted
from ..model.labels import LabelTable
from ..model.score import Scorer
from ..rankings.invalid import REASON
from ..rankings.items import Items
from ..read.arrow_spark import spark_column
from ..read.source import open_table
from ..read.table import Table
from ..read.write import Output
from ..report.days import SHOWN_DAYS, Day
from ..report.page import Rows, page
from ..report.summary import summarise
from ..runtime.errors import CoastError, EmptyInputError, InvalidRowsError, without_java_trace
from ..runtime.messages import notice, quiet
from ..runtime.options import ReadOptions, all_options
from ..runtime.summaries import Record
from ..storage import guard
from ..storage.texts import read_text, write_text
from .day import day_table, digest_of
from .decision import Decision, decide
from .history import METRICS
from .lineage import Lineage
from .records import VERSION
from .segments import Weights, segment_table, weights_in
from .settings import Settings
from .store import Store

_METRICS = pa.schema([*METRICS, *((name, pa.list_(pa.string())) for name in ("items_added", "items_removed"))])


class EmptyDayError(CoastError):
    """The day has no rankings. The command exits with 3."""

    exit_code = 3


class TooManyInvalidRowsError(CoastError):
    """More of the day's rows are invalid than the settings allow. The command exits with 4."""

    exit_code = 4


def _names_beyond(items: Items, others: Items) -> list[str]:
    return [str(name) for key, name in zip(items.index, items.names) if key not in others.index]


class Night:
    def __init__(self, settings: Settings, day: datetime.date, engine: str) -> None:
        self.started = time.monotonic()
        self.settings, self.day, self.date = settings, day, day.isoformat()
        self.read, self.fit = all_options(settings.options | {"on_invalid": "skip", "engine": engine})
        if self.fit.labels is not None:
            self.fit = replace(self.fit, labels=LabelTable.read(self.fit.labels))
        self.store = Store(settings.output)
        self.lineage = Lineage(self.store, self.date, self.read)
        self.name = self.store.new_run(self.date)

    def run(self) -> Record:
        quarantine = self._place("quarantine.parquet")
        with ExitStack() as stack:
            try:
                with without_java_trace():
                    table = day_table(self.settings, self.day, self.read)
                digest = digest_of(table, self.settings)
                if published := self._published_from(digest):
                    notice(f"{self.date} is already published from the same rows and settings.")
                    return published
                today = stack.enter_context(self._loaded(table, quarantine))
            except EmptyInputError as error:
                raise EmptyDayError(f"Nothing was published for {self.date}: {error}") from None
            except InvalidRowsError as error:
                first = str(error).splitlines()[1].strip()
                raise TooManyInvalidRowsError(
                    f"No row of {self.date} is valid, first {first}. See {quarantine}."
                ) from None
            self._check_invalid_share(today, quarantine)
            return self._publish(table, today, digest)

    def _place(self, name: str) -> str:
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
        earlier = state.fitted.reading.attributes if state else ()
        read = replace(self.read, quarantine=quarantine)
        return load(table, read, split_on=self.fit.split_on, earlier_attributes=earlier)

    def _check_invalid_share(self, today: Population, quarantine: str) -> None:
        invalid, rows = today.account.rows_set_aside, today.account.rows
        if invalid > self.settings.max_invalid_share * rows:
            raise TooManyInvalidRowsError(
                f"Nothing was published for {self.date}: {invalid:,} of {rows:,} rows are invalid, more than "
                f"max_invalid_share={self.settings.max_invalid_share:g}. They are in {quarantine}."
            )

    def _publish(self, table: Table, today: Population, digest: str) -> Record:
        state, earlier_days = self.lineage.state, self.lineage.earlier_days
        decision = decide(today, state, earlier_days, self.date, self.settings, self.fit)
        if state and not decision.reason:
            fitted = self._with_todays_labels(state.fitted)
        else:
            fitted = self.lineage.refit(today, self.fit, self.settings.match_distance, self.name)
        fitted = self.lineage.named(fitted, self.settings.names)
        write_text(self._place("model.json"), file.dumps(fitted), guard.MODEL)

        in_model = today.over(fitted.catalogue)
        weights, odd_rankings = in_model.totals(weights_in(fitted), oddest(fitted))
        self._write("assignments", self._assignments(table, in_model, fitted), guard.SCORES)
        self._write_segments(fitted, weights, today.weight)

        record = self._record(today, digest, decision, fitted, weights)
        days = [Day.of(each, fitted.leading) for each in [*earlier_days, record][-SHOWN_DAYS:]]
        report = page(fitted, Rows(table, in_model, odd_rankings), f"Rankings of {self.date}", decision.drift, days)
        write_text(self._place("report.html"), report, guard.REPORT)

        record["seconds"] = round(time.monotonic() - self.started, 1)
        self._write("metrics", Table(pa.Table.from_pylist([record], _METRICS)), guard.METRICS)
        self.store.commit(record)
        return record

    def _with_todays_labels(self, fitted: Fitted) -> Fitted:
        """Labels change without the rankings."""
        if self.fit.labels is None:
            return fitted
        return replace(fitted, labels=self.fit.labels.names_for(fitted.catalogue))

    def _write(self, name: str, table: Table, kind: guard.Kind) -> None:
        Output.checked(self._place(f"{name}.parquet"), kind).write(table)

    def _assignments(self, table: Table, today: Population, fitted: Fitted) -> Table:
        """The valid rows, with their scores."""
        scorer, reason = Scorer(fitted, self.settings.anomaly_rate), self.settings.prefix + REASON
        columns = Columns(today.reading, fitted.catalogue.keys, scorer, True, table.name)
        data = columns.added_to(table, self.settings.prefix)[0].data
        if table.on_spark:
            return Table(data.where(spark_column(reason).isNull()).drop(reason), rows=today.account.rows_used)
        return Table(data.filter(data[reason].is_null()).drop_columns([reason]))

    def _write_segments(self, fitted: Fitted, weights: Weights, total: float) -> None:
        summary = summarise(fitted)
        self._write("leaves", segment_table(summary["leaves"], weights.by_leaf / total, self.date), guard.SEGMENTS)
        if fitted.groups:
            self._write("groups", segment_table(summary["groups"], weights.by_group / total, self.date), guard.SEGMENTS)

    def _record(self, today: Population, digest: str, decision: Decision, fitted: Fitted, weights: Weights) -> Record:
        kept_from = None if decision.reason else self.lineage.baseline
        items_before = self.lineage.state.fitted.catalogue if self.lineage.state else today.items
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
            items_added=_names_beyond(today.items, items_before),
            items_removed=_names_beyond(items_before, today.items),
            seconds=0.0,  # until the report is written
        )
