"""One night's work, from the day's rows to a published run."""

from __future__ import annotations

import datetime
import time
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ..analysis.evaluate import recount
from ..engine.load import load
from ..engine.population import Population
from ..model import file
from ..model.apply import Columns
from ..model.fit import fit_population
from ..model.fitted import Fitted
from ..model.labels import LabelTable
from ..model.score import Scorer
from ..rankings.invalid import REASON
from ..read.arrow_spark import spark_column
from ..read.source import open_table
from ..read.table import Table
from ..read.write import Output
from ..report.days import SHOWN_DAYS, Day
from ..report.page import Data, page
from ..report.summary import summarise
from ..runtime.errors import CoastError, EmptyInputError, EngineError, InvalidRowsError, without_java_trace
from ..runtime.messages import notice, quiet
from ..runtime.options import ReadOptions, all_options, read_options
from ..storage import catalog, guard
from ..storage.places import Location
from ..storage.texts import read_text, write_text
from .day import day_table, digest_of
from .decision import Decision, decide
from .expiry import expire
from .history import METRICS, write_history
from .matching import Known, same_people, with_stable_ids
from .records import VERSION, Record
from .reference import Reference
from .settings import Settings, read_settings
from .state import State, States
from .store import Store, by_date

_METRICS = pa.schema([*METRICS, *((name, pa.list_(pa.string())) for name in ("items_added", "items_removed"))])


class EmptyDayError(CoastError):
    """The day has no rankings. The command exits with 3."""

    exit_code = 3


class TooManyInvalidRowsError(CoastError):
    """More of the day's rows are invalid than the settings allow. The command exits with 4."""

    exit_code = 4


def _segment_table(rows: list[Record]) -> Table:
    """With the same types on a day when some column's lists are all empty."""
    table = pa.Table.from_pylist(rows)
    kinds = {"favourites": pa.list_(pa.string()), "distinctive": pa.list_(pa.string()), "leaves": pa.list_(pa.int64())}
    return Table(table.cast(pa.schema([(its.name, kinds.get(its.name, its.type)) for its in table.schema])))


def _item_changes(before: Fitted | None, today: Population) -> Record:
    catalogues = before.catalogue if before else today.items, today.items
    old, new = ({key: str(name) for key, name in zip(items.index, items.names)} for items in catalogues)
    return {
        "items_added": [name for key, name in new.items() if key not in old],
        "items_removed": [name for key, name in old.items() if key not in new],
    }


class _Night:
    def __init__(self, settings: Settings, day: datetime.date, engine: str) -> None:
        self.settings, self.day, self.date, self.started = settings, day, day.isoformat(), time.monotonic()
        self.store = Store(settings.output)
        self.read, self.fit = all_options(settings.options | {"on_invalid": "skip", "engine": engine})
        if self.fit.labels is not None:
            self.fit = replace(self.fit, labels=LabelTable.read(self.fit.labels))
        self.records, self.name = self.store.records(), self.store.new_run(self.date)
        self.states = States(self.store, self.records, self.read)
        self.earlier_days = [record for record in by_date(self.records) if record["date"] < self.date]
        self.baseline = self.earlier_days[-1] if self.earlier_days else None
        self.same_day = next((record for record in by_date(self.records) if record["date"] == self.date), None)

    def is_published(self, digest: str) -> bool:
        if not self.same_day or self.same_day["digest"] != digest:
            return False
        place = partial(self.store.file, self.same_day["run"])
        try:  # its files may have been removed or damaged since
            with quiet(), without_java_trace():
                file.loads(read_text(place("model.json"), "a model") or "", "")
                return open_table(place("assignments.parquet"), ReadOptions()).count() == self.same_day["rows_used"]
        except CoastError:
            return False

    def loaded(self, table: Table, quarantine: str) -> AbstractContextManager[Population]:
        state = self.states.of(self.baseline) if self.fit.split_on else None
        earlier = state.fitted.reading.attributes if state else ()
        read = replace(self.read, quarantine=quarantine)
        return load(table, read, split_on=self.fit.split_on, earlier_attributes=earlier)

    def run(self) -> Record:
        quarantine = self.store.file(self.name, "quarantine.parquet")
        with ExitStack() as stack:
            try:
                with without_java_trace():
                    table = day_table(self.settings, self.day, self.read)
                digest = digest_of(table, self.settings)
                if self.same_day and self.is_published(digest):
                    notice(f"{self.date} is already published from the same rows and settings.")
                    return self.same_day
                today = stack.enter_context(self.loaded(table, quarantine))
            except EmptyInputError as error:
                raise EmptyDayError(f"Nothing was published for {self.date}: {error}") from None
            except InvalidRowsError as error:
                first = str(error).splitlines()[1].strip()
                raise TooManyInvalidRowsError(
                    f"No row of {self.date} is valid, first {first}. See {quarantine}."
                ) from None
            bad, rows = today.account["rows_set_aside"], today.account["rows"]
            if bad > self.settings.max_invalid_share * rows:
                raise TooManyInvalidRowsError(
                    f"Nothing was published for {self.date}: {bad:,} of {rows:,} rows are invalid, more than "
                    f"max_invalid_share={self.settings.max_invalid_share:g}. They are in {quarantine}."
                )
            return self.publish(table, today, digest)

    def refitted(self, today: Population) -> Fitted:
        """A new model, with the ids of the segments that it resembles. Its state is saved for later nights."""
        # A backfill before the first day takes its ids from the day after.
        neighbours = [each for each in (self.baseline, self.same_day) if each] or self.records[:1]
        current = sum((Known.of(state.fitted) for state in map(self.states.of, neighbours) if state), Known())
        # The last run by date and the last by the clock have seen, between them, all the segments there were.
        last_runs = [*self.records[-1:], *sorted(self.records, key=lambda record: record["run"][11:])[-1:]]
        ever = sum((state.known for state in map(self.states.of, [*last_runs, *neighbours]) if state), Known())
        used = {of: [its_id for record in self.records for its_id in record[f"{of}_ids"]] for of in ("leaf", "group")}
        fitted, before = fit_population(today, self.fit), self.states.of(neighbours[0]) if neighbours else None
        settled = same_people(fitted, before.fitted, today.sample.block) if before else {}
        fitted = with_stable_ids(fitted, current, ever, self.settings.match_distance, used, settled)
        State(fitted, Reference.of(today), ever + Known.of(fitted)).save(self.store, self.name)
        return fitted

    def kept(self, fitted: Fitted) -> Fitted:
        if self.fit.labels is None:
            return fitted
        return replace(fitted, labels=self.fit.labels.names_for(fitted.catalogue))  # they change without the rankings

    def named(self, fitted: Fitted) -> Fitted:
        """With the names in the last published model, and then those of the settings. A name waits for its id."""
        names: dict[str, dict[int, str]] = {"leaf": {}, "group": {}}
        for record in filter(None, (self.baseline, self.same_day)):
            for of, given in file.given_names(
                read_text(self.store.file(record["run"], "model.json"), "a model")
            ).items():
                names[of] |= given
        for key, name in self.settings.names.items():
            of, _, number = key.rpartition(" ")
            names[of or fitted.leading][int(number)] = " ".join(name.split())
        return replace(
            fitted, names={of: {key: name for key, name in its.items() if name} for of, its in names.items()}
        )

    def assignments(self, table: Table, today: Population, fitted: Fitted) -> Table:
        scorer, reason = Scorer(fitted, self.settings.anomaly_rate), self.settings.prefix + REASON
        columns = Columns(today.reading, fitted.catalogue.keys, scorer, True, table.name)
        data = columns.added_to(table, self.settings.prefix)[0].data
        if table.on_spark:
            return Table(data.where(spark_column(reason).isNull()).drop(reason), rows=today.account["rows_used"])
        return Table(data.filter(data[reason].is_null()).drop_columns([reason]))

    def leaf_rows(self, fitted: Fitted, today: Population) -> tuple[list[Record], float]:
        """And the day's distortion."""
        counts, rows, distortion = recount(fitted.tree, today.over(fitted.items)), [], 0.0
        for cell, leaf in zip(fitted.tree.leaves, summarise(fitted)["leaves"]):
            share = counts[cell].weight / today.weight
            distortion += share and share * counts[cell].distortion(fitted.medians[cell].order)
            rows.append(self.dated(leaf, share))
        return rows, distortion

    def group_rows(self, fitted: Fitted, today: Population) -> list[Record]:
        if not fitted.groups:
            return []
        router, count = fitted.groups.router(), len(fitted.groups.ids)
        weights = today.total(lambda block: np.bincount(router.route(block), block.row_weights, count))
        return [self.dated(group, weight / today.weight) for group, weight in zip(summarise(fitted)["groups"], weights)]

    def dated(self, segment: Record, share: float) -> Record:
        """A leaf's or a group's summary as a published row. Its items are text, whatever the day's were."""
        as_text = {name: list(map(str, segment[name])) for name in ("median", "favourites", "distinctive")}
        return segment | as_text | {"weight_today": float(share), "date": self.date}

    def decision_record(self, decision: Decision) -> Record:
        kept = self.baseline if not decision.reason else None
        return {
            "drift": decision.drifted,
            "drift_p_value": decision.drift and decision.drift.result["p_value"],
            "drift_effect": decision.effect,
            "small_day": decision.small_day,
            "refitted": decision.reason is not None,
            "refit_reason": decision.reason,
            "model_run": kept["model_run"] if kept else self.name,
            "model_options": kept["model_options"] if kept else self.settings.options,
        }

    def publish(self, table: Table, today: Population, digest: str) -> Record:
        state, place = self.states.of(self.baseline), partial(self.store.file, self.name)
        decision = decide(today, state, self.earlier_days, self.date, self.settings, self.fit)
        item_changes = _item_changes(state.fitted if state else None, today)
        fitted = self.kept(state.fitted) if state and not decision.reason else self.refitted(today)
        fitted, today = self.named(fitted), today.over(fitted.catalogue)
        (leaves, distortion), groups = self.leaf_rows(fitted, today), self.group_rows(fitted, today)

        write_text(place("model.json"), file.dumps(fitted), guard.MODEL)
        Output.checked(place("assignments.parquet"), guard.SCORES).write(self.assignments(table, today, fitted))
        for name, segments in (("leaves", leaves), ("groups", groups)):
            if segments:
                Output.checked(place(f"{name}.parquet"), guard.SEGMENTS).write(_segment_table(segments))
        record: Record = {
            "version": VERSION,
            "run": self.name,
            "date": self.date,
            "digest": digest,
            "options": self.settings.options,
            **{name: today.account[name] for name in ("rows", "rows_used", "rows_set_aside")},
            "n_rankings": today.weight,
            "n_leaves": len(leaves),
            "leaf_ids": [leaf["id"] for leaf in leaves],
            "leaf_shares": [leaf["weight_today"] for leaf in leaves],
            "group_ids": [group["id"] for group in groups],
            "group_shares": [group["weight_today"] for group in groups],
            "distortion": distortion,
            **self.decision_record(decision),
            **item_changes,
        }
        days = [Day.of(each, fitted.leading) for each in [*self.earlier_days, record][-SHOWN_DAYS:]]
        report = page(fitted, Data(table, today), f"Rankings of {self.date}", decision.drift, days)
        write_text(place("report.html"), report, guard.REPORT)
        record["seconds"] = round(time.monotonic() - self.started, 1)
        Output.checked(place("metrics.parquet"), guard.METRICS).write(Table(pa.Table.from_pylist([record], _METRICS)))
        self.store.commit(record)
        return record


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


def run(config: Location, date: str | datetime.date | None = None, *, engine: str | None = None) -> dict[str, Any]:
    """Run the job for one date, by default yesterday. Returns the published record, with its files' `location`."""
    settings = read_settings(config)
    engine = read_options({"engine": engine or settings.options.get("engine")}).engine
    try:
        yesterday = datetime.datetime.now(settings.zone).date() - datetime.timedelta(days=1)
        day = yesterday if date is None else datetime.date.fromisoformat(str(date))
    except ValueError:
        raise CoastError(f"The date must be a day written as YYYY-MM-DD, not {date!r}.") from None
    store = Store(settings.output)
    with store.turn(), without_java_trace():
        if settings.assignments_table:
            catalog.check_daily(settings.assignments_table)
        record = _Night(settings, day, engine).run()
        try:
            with without_java_trace():
                _finish(store, record, settings, day)
        except (CoastError, EngineError) as error:
            raise type(error)(f"{day} is published at {store.file(record['run'])}, but: {error}") from None
    return record | {"location": store.file(record["run"])}
