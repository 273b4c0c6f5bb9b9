"""One night's work, from the day's rows to a published run."""

from __future__ import annotations

import datetime
import hashlib
import json
import re
import time
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..analysis.compare import comparable, compare
from ..analysis.evaluate import recount
from ..api import functions
from ..engine.load import load
from ..engine.population import Population
from ..model import file
from ..model.apply import Columns
from ..model.fit import fit_population
from ..model.fitted import Fitted
from ..model.labels import LabelTable
from ..model.score import Scorer
from ..rankings.invalid import REASON
from ..rankings.items import positions_in
from ..read.source import open_table
from ..read.table import Table, spark_column
from ..read.write import write_table
from ..report.page import Drift, page
from ..report.summary import summarise
from ..report.text import shown_differs
from ..runtime import storage
from ..runtime.errors import CoastError, EmptyInputError, InvalidRowsError, without_java_trace
from ..runtime.messages import notice, quiet
from ..runtime.options import FitOptions, ReadOptions, all_options, read_options
from .matching import with_stable_ids
from .settings import Settings, read_settings
from .store import VERSION, Record, Store

_METRICS = pa.schema(
    [(name, pa.string()) for name in ("run", "date", "model_run", "refit_reason")]
    + [(name, pa.int64()) for name in ("rows", "rows_used", "rows_set_aside", "n_leaves")]
    + [(name, pa.float64()) for name in ("n_rankings", "distortion", "drift_p_value", "drift_effect", "seconds")]
    + [(name, pa.bool_()) for name in ("drift", "refitted")]
    + [(name, pa.list_(pa.string())) for name in ("items_added", "items_removed")]
)
_COMMON_ITEM, _SURE_SIGHTINGS = 0.01, 15  # the share of lists, and the number, with which one item matters
_NEW_ENTRIES = 0.05


class EmptyDayError(CoastError):
    """The day has no rankings. The command exits with 3."""

    exit_code = 3


class TooManyInvalidRowsError(CoastError):
    """More of the day's rows are invalid than the settings allow. The command exits with 4."""

    exit_code = 4


def _day_table(settings: Settings, day: datetime.date, read: ReadOptions) -> Table:
    location = re.sub(r"\{date(?::([^}]*))?\}", lambda found: day.strftime(found[1] or "%Y-%m-%d"), settings.input)
    table = open_table(location, read)
    if not (name := settings.date_column):
        return table
    table.check_has([name])
    if table.on_spark:
        data = table.data.where(spark_column(name).cast("string").startswith(day.isoformat()))
    else:
        data = table.data.filter(pc.starts_with(table.data[name].cast(pa.string()), day.isoformat()))
    return replace(table, data=data, name=f"{table.name} on {day}", located=None, scan=None)


def _digest(table: Table, settings: Settings) -> str:
    """Of every cell and every setting, to recognise a rerun."""
    digest, data = hashlib.sha256(json.dumps(asdict(settings), sort_keys=True).encode()), table.without_bookkeeping()
    if table.on_spark:
        from pyspark.sql import functions as f

        row_hash = f.xxhash64(f.to_json(f.struct(*map(spark_column, data.columns))))
        digest.update(str(data.agg(f.sum(row_hash.cast("decimal(38,0)"))).collect()[0][0]).encode())
    else:
        for batch in data.combine_chunks().to_batches():
            digest.update(batch.serialize())
    return digest.hexdigest()


def _items_matter(current: Fitted, today: Population) -> bool:
    """Whether the items have changed enough for a new model. In a catalogue, rare ones come and go every day."""
    then = current.listings_of(())
    is_new = positions_in(today.items.keys, current.catalogue.keys) < 0
    is_gone = positions_in(current.catalogue.keys, today.items.keys) < 0
    if not current.open_ended or then is None:
        return bool(is_new.any() or is_gone.any())
    common = max(_COMMON_ITEM * today.weight, _SURE_SIGHTINGS * today.unit)
    if (today.ranked[is_new] > common).any() or (then.ranked[is_gone] * today.weight / then.weight > common).any():
        return True
    # Good and Turing: the share of entries that were of items seen once is the share to expect of new ones.
    expected = then.ranked[then.ranked <= 1.5 * current.unit].sum() / then.ranked.sum()
    return bool(today.ranked[is_new].sum() > (1.5 * expected + _NEW_ENTRIES) * today.ranked.sum())


def _effect(comparison: dict[str, Any]) -> float:
    """The largest change in taste; not one in what was shown."""
    names = ["stated_pair_effect"] if shown_differs(comparison) else ["share_effect", "pair_effect", "depth_effect"]
    return max(abs(comparison[name]) for name in names)


def _segment_table(rows: list[Record]) -> pa.Table:
    """With the same types on a day when some column's lists are all empty."""
    table = pa.Table.from_pylist(rows)
    kinds = {"favourites": pa.list_(pa.string()), "distinctive": pa.list_(pa.string()), "leaves": pa.list_(pa.int64())}
    return table.cast(pa.schema([(column.name, kinds.get(column.name, column.type)) for column in table.schema]))


class _Night:
    def __init__(self, settings: Settings, day: datetime.date, engine: str) -> None:
        self.settings, self.day, self.date, self.started = settings, day, day.isoformat(), time.monotonic()
        self.store = Store(settings.output)
        self.read, self.fit = all_options(settings.options | {"on_invalid": "skip", "engine": engine})
        if self.fit.labels is not None:
            self.fit = replace(self.fit, labels=LabelTable.read(self.fit.labels))
        self.records, self.name = self.store.records(), self.store.new_run(self.date)
        self.baseline = next((record for record in reversed(self.records) if record["date"] < self.date), None)
        self.same_day = next((record for record in reversed(self.records) if record["date"] == self.date), None)

    def model_of(self, record: Record) -> Fitted:
        return functions.load(self.store.file(record["run"], "model.json"))._fitted

    def run(self) -> Record:
        quarantine = self.store.file(self.name, "quarantine.parquet")
        with ExitStack() as stack:
            try:
                with without_java_trace():
                    table = _day_table(self.settings, self.day, self.read)
                digest = _digest(table, self.settings)
                if self.same_day and self.same_day["digest"] == digest:
                    notice(f"{self.date} is already published from the same rows and settings.")
                    return self.same_day
                today = stack.enter_context(load(table, replace(self.read, quarantine=quarantine)))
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

    def drift(self, current: Fitted, today: Population) -> Drift | None:
        """Today against the rankings that the current model was fitted on, over the items that both have."""
        assert self.baseline
        shared = np.flatnonzero(positions_in(current.catalogue.keys, today.items.keys) >= 0)
        if len(shared) < 2 or not comparable(today):
            return None
        # In a catalogue, an item that no list has today was still there to be chosen.
        same_items = current.open_ended or len(shared) == len(current.catalogue)
        items = current.catalogue if same_items else current.catalogue.only(shared)
        fitted_on = self.store.file(self.baseline["model_run"], "assignments.parquet")
        options = ReadOptions(engine=self.read.engine, scratch=self.read.scratch, seed=self.read.seed, format="parquet")
        with quiet(), load(fitted_on, options, current.reading, items) as before:
            if not comparable(before):
                return None
            fresh = FitOptions(tree_items=self.fit.tree_items, labels=None if same_items else current.labels or None)
            result = compare([before, today.over(items)], current if same_items else None, fresh, seen=True)
        return Drift(result, self.baseline["model_run"][:10], self.date, self.settings.drift_alpha)

    def decide(self, today: Population) -> tuple[Fitted, Drift | None, Record]:
        current = self.baseline and self.model_of(self.baseline)
        drift = self.drift(current, today) if current else None
        effect = drift and _effect(drift.result)
        p_value = drift and drift.result["p_value"]
        drifted = bool(drift and p_value < self.settings.drift_alpha and effect >= self.settings.drift_min_effect)  # type: ignore[operator]
        catalogues = current.catalogue if current else today.items, today.items
        old, new = ({key: str(name) for key, name in zip(items.index, items.names)} for items in catalogues)
        reasons = {
            "first run": not current,
            "drift": drifted,
            "items changed": bool(current and _items_matter(current, today)),
            "options changed": bool(self.baseline and self.baseline["options"] != self.settings.options),
            "always": self.settings.refit == "always",
        }
        reason = next((name for name, applies in reasons.items() if applies), None)
        record = {
            "drift": drifted,
            "drift_p_value": p_value,
            "drift_effect": effect,
            "items_added": [name for key, name in new.items() if key not in old],
            "items_removed": [name for key, name in old.items() if key not in new],
            "refitted": reason is not None,
            "refit_reason": reason,
            "model_run": self.baseline["model_run"] if self.baseline and not reason else self.name,
        }
        if current and not reason:
            if self.fit.labels is not None:  # names change without the rankings
                current = replace(current, labels=self.fit.labels.names_for(current.catalogue))
            return current, drift, record
        earlier = [self.model_of(each) for each in (self.baseline, self.same_day) if each]
        if not earlier and self.records:  # a backfill before the first day takes its ids from the day after
            earlier = [self.model_of(self.records[0])]
        free = {
            of: 1 + max((max(r[f"{of}_ids"], default=-1) for r in self.records), default=-1) for of in ("leaf", "group")
        }
        return (
            with_stable_ids(fit_population(today, self.fit), earlier, self.settings.match_distance, free),
            drift,
            record,
        )

    def assignments(self, table: Table, today: Population, fitted: Fitted) -> Any:
        columns = Columns(
            today.reading, fitted.catalogue.keys, Scorer(fitted, self.settings.anomaly_rate), True, table.name
        )
        data, reason = (
            columns.added_to(table, self.settings.prefix)[0].without_bookkeeping(),
            self.settings.prefix + REASON,
        )
        if table.on_spark:
            return data.where(spark_column(reason).isNull()).drop(reason)
        return data.filter(data[reason].is_null()).drop_columns([reason])

    def group_rows(self, fitted: Fitted, today: Population) -> list[Record]:
        assert fitted.groups
        router, count = fitted.groups.router(), len(fitted.groups.ids)
        weights = today.total(lambda block: np.bincount(router.route(block), block.row_weights, count))
        return [self.dated(group, weight / today.weight) for group, weight in zip(summarise(fitted)["groups"], weights)]

    def dated(self, segment: Record, share: float) -> Record:
        """A leaf's or a group's summary as a published row. Its items are text, whatever the day's were."""
        as_text = {name: list(map(str, segment[name])) for name in ("median", "favourites", "distinctive")}
        return segment | as_text | {"weight_today": float(share), "date": self.date}

    def publish(self, table: Table, today: Population, digest: str) -> Record:
        fitted, drift, decision = self.decide(today)
        today, place = today.over(fitted.catalogue), partial(self.store.file, self.name)
        counts, leaves, distortion = recount(fitted.tree, today.over(fitted.items)), summarise(fitted)["leaves"], 0.0
        for cell, leaf in zip(fitted.tree.leaves, leaves):
            share = counts[cell].weight / today.weight
            distortion += share and share * counts[cell].distortion(fitted.medians[cell].order)
            leaf |= self.dated(leaf, share)
        storage.write_text(place("model.json"), file.dumps(fitted))
        write_table(self.assignments(table, today, fitted), place("assignments.parquet"))
        write_table(_segment_table(leaves), place("leaves.parquet"))
        if fitted.groups:
            write_table(_segment_table(self.group_rows(fitted, today)), place("groups.parquet"))
        storage.write_text(place("report.html"), page(fitted, today, f"Rankings of {self.date}", drift))
        record = {
            "version": VERSION,
            "run": self.name,
            "date": self.date,
            "digest": digest,
            "options": self.settings.options,
            **{name: today.account[name] for name in ("rows", "rows_used", "rows_set_aside")},
            "n_rankings": today.weight,
            "n_leaves": len(leaves),
            "leaf_ids": list(fitted.ids.values()),
            "group_ids": fitted.groups.ids if fitted.groups else [],
            "distortion": distortion,
            **decision,
            "seconds": round(time.monotonic() - self.started, 1),
        }
        write_table(pa.Table.from_pylist([record], _METRICS), place("metrics.parquet"))
        self.store.commit(record)
        return record


def run(config: storage.Location, date: str | datetime.date, *, engine: str | None = None) -> dict[str, Any]:
    """Run the job for one date. Returns the published record, with the `location` of its files."""
    settings = read_settings(config)
    engine = read_options({"engine": engine or settings.options.get("engine")}).engine
    try:
        day = datetime.date.fromisoformat(str(date))
    except ValueError:
        raise CoastError(f"The date must be a day written as YYYY-MM-DD, not {date!r}.") from None
    store = Store(settings.output)
    with store.turn(), without_java_trace():
        record = _Night(settings, day, engine).run()
        store.point_at_latest()
    return record | {"location": store.file(record["run"])}
