"""One night's work, from the window's rows to a published run. Each step takes the value that the one before gave.

1. `decide` reads the window's rows, and stops if the same rows and settings are published already. It sets the
   invalid ones aside, compares the others with the reference, and chooses whether to refit.
2. `compute` updates or keeps the model, and makes the scores, the segments' shares, the members and the alerts.
3. `publish` writes them and the report into a new folder, and commits the record.

`job` runs a night, and then updates what follows from the records.
"""

from __future__ import annotations

import datetime
import hashlib
import time
from collections import Counter
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace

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
from ..runtime.options import FitOptions, ReadOptions, all_options
from ..runtime.results import Alert, Move, Record
from ..scoring.score import AddedColumns, Scorer
from ..storage import guard
from ..storage.text_files import read_text, write_text
from . import item_changes, members
from .alerts import NightFigures, ReadingFaults, alerts_of, junk_share
from .day import Window, digest_of
from .gain import gain_text, refit_gain
from .reference import Reference
from .refit import RefitChoice, changed_items, choose_refit, reference_options
from .settings import Settings
from .state import Lineage, State, save_reference, with_segment_names
from .store import VERSION, Store
from .tables import METRICS, Weights, segment_table, weights_in


@dataclass(frozen=True, eq=False)
class PinnedModel:
    """The model that the setting `model` names."""

    fitted: Fitted
    digest: str  # of its file

    @classmethod
    def at(cls, location: str) -> PinnedModel:
        if (text := read_text(location, "a coast_spark model")) is None:
            raise CoastError(f"The settings pin model={location!r}, and there is no model there.")
        return cls(file.loads(text, location), hashlib.sha256(text.encode()).hexdigest())


def _model_in_force(pinned: PinnedModel | None, lineage: Lineage) -> Fitted | None:
    holder = pinned or lineage.state
    return holder.fitted if holder else None


@dataclass(frozen=True, eq=False)
class Night:
    """One run of the job, as it starts."""

    settings: Settings
    day: datetime.date
    restart: bool
    read: ReadOptions
    fit: FitOptions
    pinned: PinnedModel | None
    store: Store
    lineage: Lineage
    run: str  # the name of its folder and its record
    started: float  # by `time.monotonic`

    @classmethod
    def of(cls, settings: Settings, day: datetime.date, engine: str, restart: bool) -> Night:
        started = time.monotonic()
        pinned = PinnedModel.at(settings.model) if settings.model else None
        options = options_for_update(pinned.fitted, settings.options) if pinned else settings.options
        read, fit = all_options(options | {"on_invalid": "skip", "engine": engine})
        store = Store(settings.output)
        lineage = Lineage(store, day.isoformat(), read)
        if read.day_first is None and (current := _model_in_force(pinned, lineage)):
            read = with_date_order(read, current.spec.rules.date_order)
        return cls(settings, day, restart, read, fit, pinned, store, lineage, store.new_run(day.isoformat()), started)

    @property
    def date(self) -> str:
        return self.day.isoformat()

    @property
    def current(self) -> Fitted | None:
        """The model in force: the pinned one, or else that of the day before."""
        return _model_in_force(self.pinned, self.lineage)

    @property
    def pinned_digest(self) -> str | None:
        return self.pinned.digest if self.pinned else None

    def location(self, name: str) -> str:
        """The location of a file in this run's folder."""
        return self.store.file(self.run, name)

    def members_of(self, record: Record) -> Table | None:
        """The table of members of a published run, or None if it is gone."""
        try:
            with quiet(), spark_call():
                engine = "auto" if self.read.engine == "local" and not self.store.local else self.read.engine
                return open_table(self.store.file(record["run"], "members.parquet"), ReadOptions(engine=engine))
        except EmptyInputError:
            return None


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


def decide(night: Night, stack: ExitStack) -> Decided | AlreadyPublished:
    """Read the window, set its invalid rows aside, and choose. The rows stay cached until `stack` closes."""
    window = Window(night.settings, night.day, night.read)
    quarantine = night.location("quarantine.parquet")
    try:
        with spark_call():
            table = stack.enter_context(window.table().cached())
            night = replace(night, read=with_date_order(night.read, window.date_order))  # for the model to keep
            items = ItemOptions.opened(night.fit, table)
        # A column of titles or of attributes is among the table's own cells.
        digest = digest_of(table, night.settings, items.label_table, items.attribute_table, night.pinned_digest)
        if published := _published_from(night, digest):
            notice(f"{night.date} is already published from the same rows and settings.")
            return AlreadyPublished(published)
        today = stack.enter_context(_loaded(night, table, quarantine))
    except EmptyInputError as error:
        raise EmptyDayError(f"Nothing was published for {night.date}: {error}") from None
    except InvalidRowsError as error:
        first = error.examples[0]
        raise TooManyInvalidRowsError(
            f"Nothing was published for {night.date}: few or none of its rows are valid, first {first}. "
            f"See {quarantine}."
        ) from None
    _check_invalid_share(night, today, quarantine)
    night = replace(night, fit=items.put_into(night.fit, today.spec))
    choice = choose_refit(today, night.current, night.lineage, night.date, night.settings, night.fit, night.restart)
    return Decided(night, window, table, today, digest, items.attribute_table, choice)


def _published_from(night: Night, digest: str) -> Record | None:
    """This date's run, if it has the digest and its files have not been removed or damaged since."""
    record = night.lineage.same_day
    if not record or record["digest"] != digest:
        return None
    if night.restart and record["refit_reason"] not in ("restart", "first run"):
        return None
    try:
        with quiet(), spark_call():
            file.loads(read_text(night.store.file(record["run"], "model.json"), "a model") or "", "")
            assignments = open_table(night.store.file(record["run"], "assignments.parquet"), ReadOptions())
            has_members = not record["people"] or night.members_of(record)
            return record if assignments.count() == record["rows_used"] and has_members else None
    except CoastError:
        return None


def _loaded(night: Night, table: Table, quarantine: str) -> AbstractContextManager[Population]:
    """The table's rankings. A pinned model says how to read the rows, as it would for `transform`."""
    read = replace(night.read, quarantine=quarantine)
    current = night.current if night.fit.split_on else None
    spec = spec_for_update(night.pinned.fitted, table, read, night.fit) if night.pinned else None
    return load(table, read, spec, night.fit.split_on, current.spec.attributes if current else (), identified=True)


def _check_invalid_share(night: Night, today: Population, quarantine: str) -> None:
    invalid, rows = today.account.rows_set_aside, today.account.rows
    if invalid > night.settings.max_invalid_share * rows:
        raise TooManyInvalidRowsError(
            f"Nothing was published for {night.date}: {invalid:,} of {rows:,} rows are invalid, more than "
            f"max_invalid_share={night.settings.max_invalid_share:g}. They are in {quarantine}."
        )


_KINDS_OF_MOVE = ("stayed", "changed", "model", "new", "gone")  # in the order of the record's `people`


@dataclass(frozen=True, eq=False)
class Membership:
    """Who is in which segment tonight, and who moved."""

    table: Table  # a row for each person
    moves: list[Move]
    warning: str | None  # why everyone counts as new, if the last run's members could not be followed


@dataclass(frozen=True, eq=False)
class Computed:
    """All that a night publishes. On Spark, a table is evaluated when it is written."""

    decided: Decided
    profile: ModelProfile  # of tonight's model
    new_state: State | None  # None if the model is the last run's
    new_reference: Reference | None  # None if drift is still measured from an earlier run
    weights: Weights
    assignments: Table
    segment_tables: dict[str, Table]  # by the name of the file
    membership: Membership | None  # None where people have no ids
    report_rows: Rows
    figures: NightFigures
    refit_gain: float | None
    alerts: list[Alert]

    @property
    def fitted(self) -> Fitted:
        return self.profile.fitted


def compute(decided: Decided, stack: ExitStack) -> Computed:
    """Fit or keep the model, and apply it to the window. What Spark caches stays so until `stack` closes."""
    night, today, choice = decided.night, decided.today, decided.choice
    settings = night.settings

    kept = None if choice.reason else night.current
    in_model = _over_items_of(kept, decided, stack) if kept else today
    fitted = _model(decided, kept)
    is_new = not kept or _is_newly_pinned(night)
    new_state = night.lineage.state_with(fitted) if is_new else None
    new_reference = None
    if choice.moves_reference:
        new_reference = choice.drift.today if choice.drift else Reference.of(today)

    weighing = weights_in(fitted)
    if settings.report_oddest:
        weights, odd_rankings = in_model.totals(weighing, oddest(fitted))
    else:
        weights = in_model.total(weighing.measure, weighing.result_bytes, weighing.merge)
        odd_rankings = None
    assignments = _assignments(night, decided.table, in_model, fitted)
    profile = ModelProfile(fitted)
    segment_tables = _segment_tables(profile, weights, today.weight, night.date)
    membership = _membership(decided, profile, is_new, stack) if today.spec.person_columns else None

    figures = _figures(decided, fitted, in_model, membership)
    gain = refit_gain(kept, today, night.fit) if kept and settings.refit == "never" else None
    faults = ReadingFaults(decided.window.undated.cause, decided.window.absent_edges, _id_shares(decided, figures))
    return Computed(
        decided=decided,
        profile=profile,
        new_state=new_state,
        new_reference=new_reference,
        weights=weights,
        assignments=assignments,
        segment_tables=segment_tables,
        membership=membership,
        report_rows=Rows(decided.table, in_model, odd_rankings),
        figures=figures,
        refit_gain=gain,
        alerts=alerts_of(figures, night.lineage.earlier_days, choice.drift, fitted.leading, settings, faults),
    )


# The model


def _over_items_of(kept: Fitted, decided: Decided, stack: ExitStack) -> Population:
    """Today's rankings, over the items of the model that is kept.

    Today's most-ranked items are not quite the model's. So a day that was cut to those is read again.
    """
    night, table, today = decided.night, decided.table, decided.today
    if not same_attributes(kept, today) or (positions_in(kept.catalogue.keys, today.items.keys) < 0).all():
        if night.settings.refit == "never":
            raise CoastError(
                f"Nothing was published for {night.date}: the model, which ranks {listed(kept.catalogue.names, 4)}, "
                f"cannot score {table.name}, which has other items or attributes. Pin another, or allow a refit."
            )
    elif today.account.items_cut:
        with quiet():
            known = stack.enter_context(load_known(table, night.read, ModelItems(today.spec, kept.catalogue, True)))
        return replace(known, account=today.account)
    return today.over(kept.catalogue)


def _model(decided: Decided, kept: Fitted | None) -> Fitted:
    """Tonight's model, with its segments' ids and names."""
    night = decided.night
    lineage, pinned = night.lineage, night.pinned
    if kept:  # a log's column of attributes has only today's items, so only a table of them is read again
        fitted = with_items_read_again(kept, night.fit.labels, decided.attribute_table)
    else:
        fitted = lineage.refit(decided.today, night.fit, night.restart, night.settings.match_distance)
    inherited_names = pinned.fitted.names if pinned else lineage.names(fitted)
    fitted = with_segment_names(fitted, inherited_names, night.settings.names)
    if pinned and lineage.baseline and pinned.digest != lineage.baseline["pinned"] and pinned.fitted.changes is None:
        notice("The pinned model was fitted from nothing, so its ids may mean other segments than the last run's.")
    return fitted


def _is_newly_pinned(night: Night) -> bool:
    """Whether a model is pinned that the last run did not have, or whose state is lost."""
    if not night.pinned:
        return False
    baseline = night.lineage.baseline
    return not baseline or night.pinned.digest != baseline["pinned"] or not night.lineage.state


# The tables


def _spec_to_score(today: Population) -> InputSpec:
    """The spec, less its `user` if every row is another person's: Spark then need not bring people's rows together."""
    is_a_row_each = not today.spec.is_long and today.account.n_people == today.account.rows
    return replace(today.spec, user=None) if is_a_row_each else today.spec


def _assignments(night: Night, table: Table, today: Population, fitted: Fitted) -> Table:
    """The valid rows, with their scores. In a log these are null for guests, and for people with no ranking."""
    prefix = night.settings.prefix
    scorer = Scorer(fitted, night.settings.anomaly_rate)
    columns = AddedColumns(_spec_to_score(today), fitted.catalogue.keys, scorer, True, table.name)
    scored, _ = columns.added_to(within_window(table, today.spec), prefix)
    return scored.where_null(prefix + REASON).drop(prefix + REASON).with_known_count(today.account.rows_used)


def _segment_tables(profile: ModelProfile, weights: Weights, total: float, date: str) -> dict[str, Table]:
    summary = summarise(profile)
    tables = {"leaves": segment_table(summary["leaves"], weights.by_leaf / total, date)}
    if profile.fitted.groups:
        tables["groups"] = segment_table(summary["groups"], weights.by_group / total, date)
    return tables


def _previous_members(night: Night, layout: members.MembersLayout, is_new: bool) -> tuple[Table | None, str | None]:
    """The last run's members, if tonight's can be compared with them; or else a warning, if it had any."""
    baseline = night.lineage.baseline
    if not baseline or not baseline["people"]:
        return None, None
    previous = night.members_of(baseline)
    is_alike = baseline["leading"] == layout.of and (night.lineage.state or not is_new)
    if previous and is_alike and layout.can_follow(previous):
        return previous, None
    why = "are of other segments or ids" if previous else "are no longer there"
    return None, f"The members of {baseline['date']} {why}, so everyone counts as new."


def _membership(decided: Decided, profile: ModelProfile, is_new: bool, stack: ExitStack) -> Membership:
    night, table, today = decided.night, decided.table, decided.today
    fitted = profile.fitted
    names = profile.names(fitted.leading)
    layout = members.MembersLayout(today.spec.person_columns, fitted.leading, night.settings.prefix)
    table.select(layout.keys).check_free([layout.prefix + name for name in members.COLUMNS])
    previous, warning = _previous_members(night, layout, is_new)
    state = night.lineage.state
    earlier = state.fitted if previous and is_new and state else None
    people = members.assigned(table, _spec_to_score(today), layout.keys, fitted, names, earlier)
    with progress("Finding who moved"), spark_call():
        rows = stack.enter_context(layout.table(people, previous, night.day).cached())
        moves = layout.moves(rows, previous, names)
    count = sum(move["people"] for move in moves if move["change"] != "gone")
    return Membership(rows.with_known_count(count), moves, warning)


# The figures that alerts are raised on


def _people_by_move(moves: list[Move]) -> dict[str, int]:
    people = Counter[str]()
    for move in moves:
        people[move["change"]] += move["people"]
    return {kind: people[kind] for kind in _KINDS_OF_MOVE}


def _figures(decided: Decided, fitted: Fitted, in_model: Population, membership: Membership | None) -> NightFigures:
    night, account = decided.night, decided.today.account
    baseline = night.lineage.baseline
    return NightFigures(
        date=night.date,
        rows=account.rows,
        rows_used=account.rows_used,
        rows_set_aside=account.rows_set_aside,
        rows_undated=decided.window.undated.rows,
        n_rankings=decided.today.weight,
        small_day=decided.choice.small_day,
        changes=(fitted.changes or []) if decided.choice.reason else [],
        day_rows=decided.window.rows_by_day(decided.table, account.rows, baseline["day_rows"] if baseline else {}),
        people=_people_by_move(membership.moves) if membership else None,
        junk_share=junk_share(fitted, in_model, night.settings.anomaly_rate),
    )


def _id_shares(decided: Decided, figures: NightFigures) -> tuple[float, float] | None:
    """In a log, the shares of rows with a person's id, on this date and on the window's others, if it has few."""
    table, today = decided.table, decided.today
    rows = figures.day_rows[figures.date]
    if today.spec.layout != "events" or not 0 < rows < figures.rows:
        return None
    day = decided.window.last_day(table)
    names = today.spec.id_columns
    with_ids = with_ids_only(day.select(names), today.spec).count() if set(names) <= set(day.columns) else 0
    if with_ids >= decided.night.settings.min_day_share * rows:
        return None
    others = with_ids_only(table.select(names), today.spec).count() - with_ids
    return with_ids / rows, others / (figures.rows - rows)


_RUN_METRICS = pa.schema([*METRICS, ("items_added", pa.list_(pa.string())), ("items_removed", pa.list_(pa.string()))])


def publish(computed: Computed) -> Record:
    """Write the run's files, commit its record, and return that."""
    night = computed.decided.night
    _write_models(computed)
    _write_tables(computed)
    if computed.refit_gain is not None:
        notice(gain_text(computed.fitted, computed.refit_gain))
    _write_report(computed)
    record = _record(computed, seconds=round(time.monotonic() - night.started, 1))
    _write(night, "metrics", ArrowTable(pa.Table.from_pylist([record], _RUN_METRICS)), guard.METRICS)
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
    _write(night, "assignments", computed.assignments, guard.SCORES)
    for name, table in computed.segment_tables.items():
        _write(night, name, table, guard.SEGMENTS)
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


def _model_run(computed: Computed) -> str:
    """The name of the run that first had tonight's model."""
    night = computed.decided.night
    baseline = night.lineage.baseline
    return baseline["model_run"] if baseline and not computed.new_state else night.run


def _item_names(items: Items, is_named: Array) -> list[str]:
    return list(map(str, items.named(np.flatnonzero(is_named))))


def _record(computed: Computed, seconds: float) -> Record:
    decided, fitted, figures = computed.decided, computed.fitted, computed.figures
    night, today, choice = decided.night, decided.today, decided.choice
    settings, drift = night.settings, choice.drift
    model_from = None if computed.new_state else night.lineage.baseline
    reference_from = None if computed.new_reference else night.lineage.baseline
    before = night.current or fitted
    is_added, is_gone = changed_items(before, today)
    return Record(
        version=VERSION,
        run=night.run,
        date=night.date,
        digest=decided.digest,
        options=settings.options,
        rows=figures.rows,
        rows_used=figures.rows_used,
        rows_set_aside=figures.rows_set_aside,
        rows_undated=figures.rows_undated,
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
        items_added=_item_names(today.items, is_added),
        items_removed=_item_names(before.catalogue, is_gone),
        leading=fitted.leading,
        changes=figures.changes,
        pinned=night.pinned_digest,
        refit_gain=computed.refit_gain,
        reference_run=reference_from["reference_run"] if reference_from else night.run,
        reference_options=reference_from["reference_options"] if reference_from else reference_options(settings),
        day_rows=figures.day_rows,
        people=figures.people,
        moved_share=figures.moved_share,
        junk_share=figures.junk_share,
        alerts=computed.alerts,
        seconds=seconds,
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
    source = "is pinned" if night.pinned else f"of {_model_run(computed)[:10]} was kept"
    text = f"The model {source}, so the segments below are described by its own rankings, and not today's."
    if computed.refit_gain is not None:
        text += " " + gain_text(computed.fitted, computed.refit_gain)
    return text


def _history(computed: Computed) -> list[HistoryDay]:
    """The days that the report charts, of which tonight is the last."""
    night, choice = computed.decided.night, computed.decided.choice
    of, drift = computed.fitted.leading, choice.drift
    shares = dict(zip(computed.fitted.ids_of(of), _shares(computed, of)))
    tonight = HistoryDay(
        night.date, shares, drift.effect if drift else None, bool(drift and drift.drifted), choice.reason
    )
    earlier = [HistoryDay.of(record, of) for record in night.lineage.earlier_days[-SHOWN_DAYS:]]
    return [*earlier, tonight][-SHOWN_DAYS:]


def _changes(computed: Computed) -> Changes:
    night, drift = computed.decided.night, computed.decided.choice.drift
    baseline = night.lineage.baseline
    return Changes(
        days=_history(computed),
        alerts=computed.alerts,
        comparison=drift.comparison if drift else None,
        since=baseline["reference_run"][:10] if baseline else "",
        alpha=night.settings.drift_alpha,
        item_changes=drift.item_changes.to_pylist() if drift else [],
        moves=computed.membership.moves if computed.membership else [],
        model=_model_text(computed),
    )


def run_night(night: Night) -> Record:
    """Publish a night, unless it is published already, and return its record."""
    with ExitStack() as stack:  # holds the cached rows
        decided = decide(night, stack)
        if isinstance(decided, AlreadyPublished):
            return decided.record
        return publish(compute(decided, stack))
