"""A night's last step: write its outputs into a new folder, and commit the record, which alone makes the run exist."""

from __future__ import annotations

import time

import numpy as np
import pyarrow as pa

from ..data.items import Items
from ..formats.table import ArrowTable, Table
from ..formats.write import Output
from ..model import file
from ..report.changes import Changes
from ..report.charts import SHOWN_DAYS, HistoryDay
from ..report.page import page
from ..runtime.arrays import Array
from ..runtime.interrupts import describing_jobs
from ..runtime.messages import notice
from ..runtime.results import Record
from ..runtime.stages import stage, stage_seconds
from ..runtime.version import __version__
from ..storage import guard
from ..storage.text_files import write_text
from . import item_changes, members
from .compute import Computed
from .context import Night
from .gain import gain_text
from .record import VERSION, date_of
from .refit import changed_items, reading_digest, reference_options
from .state import save_reference
from .tables import RUN_METRICS, totals_table


@stage("publish")
@describing_jobs("Publishing the night")
def publish(computed: Computed) -> Record:
    """Write the run's files, commit its record, and return that."""
    night = computed.decided.night
    _write_models(computed)
    _write_tables(computed)
    if computed.refit_gain is not None:
        notice(gain_text(computed.fitted, computed.refit_gain))
    _write_report(computed)
    added, removed = _changed_item_names(computed)
    record = _record(computed, len(added), len(removed), seconds=round(time.monotonic() - night.started, 1))
    # In a purge, the items that have gone may be those that only an erased person had.
    metrics = {**record, "items_added": added, "items_removed": [] if night.purge else removed}
    _write(night, "metrics", ArrowTable(pa.Table.from_pylist([metrics], RUN_METRICS)), guard.METRICS)
    night.store.commit(record)
    return record


def _write(night: Night, name: str, table: Table, kind: guard.OutputKind) -> None:
    Output.checked(night.location(f"{name}.parquet"), kind).write(table)


def _write_models(computed: Computed) -> None:
    """Write what later nights inherit, and the run's own copy of the model."""
    night = computed.decided.night
    if computed.new_state:
        computed.new_state.save(night.store, night.run)
    if computed.new_reference:
        save_reference(night.store, night.run, computed.new_reference)
    write_text(night.location("model.json"), file.dumps(computed.fitted), guard.MODEL)


def _write_tables(computed: Computed) -> None:
    night = computed.decided.night
    if computed.assignments:
        _write(night, "assignments", computed.assignments, guard.SCORES)
    for name, table in computed.segment_tables.items():
        _write(night, name, table, guard.SEGMENTS)
    if totals := computed.report_rows.totals:
        _write(night, "totals", totals_table(computed.profile, totals, night.date), guard.TOTALS)
    if membership := computed.membership:
        if membership.warning:
            notice(membership.warning)
        _write(night, "members", membership.table, guard.MEMBERS)
        _write(night, "moves", ArrowTable(pa.Table.from_pylist(membership.moves, members.MOVES)), guard.MEMBERS)
    drift = computed.decided.choice.drift
    changed = drift.item_changes if drift else item_changes.SCHEMA.empty_table()
    _write(night, "item_changes", ArrowTable(changed), guard.ITEM_CHANGES)


# The record


def _shares(computed: Computed, of: str) -> list[float]:
    """Each leaf's or each group's share of tonight's rankings."""
    weights = computed.weights.by_leaf if of == "leaf" else computed.weights.by_group
    return (weights / computed.decided.today.weight).tolist()


def _totals(computed: Computed) -> dict[str, list[float]]:
    totals = computed.report_rows.totals
    return {column: sums.tolist() for column, sums in totals.sums.items()} if totals else {}


def _model_run(computed: Computed) -> str:
    """The name of the run that first had tonight's model."""
    night = computed.decided.night
    baseline = night.lineage.baseline
    return baseline["model_run"] if baseline and not computed.new_state else night.run


def _item_names(items: Items, is_named: Array) -> list[str]:
    return list(map(str, items.named(np.flatnonzero(is_named))))


def _changed_item_names(computed: Computed) -> tuple[list[str], list[str]]:
    """The items that are new since the last run's model, and those that are gone."""
    today, before = computed.decided.today, computed.decided.night.current or computed.fitted
    is_added, is_gone = changed_items(before, today)
    return _item_names(today.items, is_added), _item_names(before.catalogue, is_gone)


def _next_ids(computed: Computed) -> dict[str, int]:
    earlier = computed.decided.night.lineage.next_ids
    return {of: max(earlier[of], 1 + max(computed.fitted.ids_of(of), default=-1)) for of in earlier}


def _record(computed: Computed, n_items_added: int, n_items_removed: int, seconds: float) -> Record:
    decided, fitted, figures = computed.decided, computed.fitted, computed.figures
    night, today, choice = decided.night, decided.today, decided.choice
    settings, drift = night.settings, choice.drift
    model_from = None if computed.new_state else night.lineage.baseline
    reference_from = None if computed.new_reference else night.lineage.baseline
    earlier_reading = reference_from["reference_reading"] if reference_from else None
    return Record(
        version=VERSION,
        coast_spark_version=__version__,
        run=night.run,
        date=night.date,
        digest=decided.digest,
        options=settings.options,
        rows=figures.rows,
        rows_used=figures.rows_used,
        rows_set_aside=figures.rows_set_aside,
        rows_undated=figures.rows_undated,
        rows_assigned=computed.assignments.count() if computed.assignments else None,
        n_rankings=figures.n_rankings,
        n_leaves=len(fitted.tree.leaves),
        leaf_ids=fitted.ids_of("leaf"),
        leaf_shares=_shares(computed, "leaf"),
        group_ids=list(fitted.ids_of("group")),
        group_shares=_shares(computed, "group"),
        distortion=float(computed.weights.distance / today.weight),
        drift=bool(drift and drift.drifted),
        drift_p_value=drift.comparison["p_value"] if drift else None,
        drift_effect=drift.effect if drift else None,
        small_day=figures.small_day,
        refitted=choice.reason is not None,
        refit_reason=choice.reason,
        model_run=_model_run(computed),
        model_options=model_from["model_options"] if model_from else settings.options,
        n_items_added=n_items_added,
        n_items_removed=n_items_removed,
        next_ids=_next_ids(computed),
        leading=fitted.leading,
        changes=figures.changes,
        pinned=night.pinned_digest,
        refit_gain=computed.refit_gain,
        reference_run=reference_from["reference_run"] if reference_from else night.run,
        reference_options=reference_from["reference_options"] if reference_from else reference_options(settings),
        reference_reading=earlier_reading or reading_digest(today.spec, night.fit),
        purged=night.purge,
        day_rows=figures.day_rows,
        people=figures.people,
        moved_share=figures.moved_share,
        totals=_totals(computed),
        junk_share=figures.junk_share,
        alerts=computed.alerts,
        seconds=seconds,
        stage_seconds=stage_seconds(),
    )


# The report


def _write_report(computed: Computed) -> None:
    decided = computed.decided
    report = page(computed.profile, computed.report_rows, f"Rankings {decided.window.title}", _changes(computed))
    write_text(decided.night.location("report.html"), report, guard.REPORT)


def _model_text(computed: Computed) -> str:
    """What the report says of where tonight's model came from."""
    night = computed.decided.night
    if reason := computed.decided.choice.reason:
        how = "fitted from nothing" if night.restart or not night.lineage.state else "updated"
        return f"The model was {how} today" + ("." if reason == "always" else f" ({reason}).")
    source = "is pinned" if night.pinned else f"of {date_of(_model_run(computed))} was kept"
    text = f"The model {source}, so the segments below are described by its own rankings, and not today's."
    if computed.refit_gain is not None:
        text += " " + gain_text(computed.fitted, computed.refit_gain)
    return text


def _history(computed: Computed) -> list[HistoryDay]:
    """The days that the report charts, of which tonight is the last."""
    night, choice = computed.decided.night, computed.decided.choice
    of, drift = computed.fitted.leading, choice.drift
    shares = dict(zip(computed.fitted.ids_of(of), _shares(computed, of)))
    totals = {column: dict(zip(shares, sums)) for column, sums in _totals(computed).items()}
    tonight = HistoryDay(
        night.date, shares, drift.effect if drift else None, bool(drift and drift.drifted), choice.reason, totals
    )
    earlier = [HistoryDay.of(record, of) for record in night.lineage.earlier_days]
    return [*earlier, tonight][-SHOWN_DAYS:]


def _changes(computed: Computed) -> Changes:
    night, drift = computed.decided.night, computed.decided.choice.drift
    baseline = night.lineage.baseline
    return Changes(
        days=_history(computed),
        alerts=computed.alerts,
        comparison=drift.comparison if drift else None,
        since=date_of(baseline["reference_run"]) if baseline else "",
        alpha=night.settings.drift_alpha,
        item_changes=drift.item_changes.to_pylist() if drift else [],
        moves=computed.membership.moves if computed.membership else [],
        model=_model_text(computed),
    )
