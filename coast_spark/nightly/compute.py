"""A night's second step: the model with its ids, the tables to write, and the alerts. It writes none of them."""

from __future__ import annotations

from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, replace

from ..data.items import positions_in
from ..describe.explain import oddest
from ..describe.profile import ModelProfile
from ..describe.totals import amount_columns, totals_of
from ..detect.person_table import PersonTable, with_split_attributes
from ..engine.population import Population
from ..fitting.item_options import with_items_read_again
from ..fitting.own_families import with_automatic_families, with_inherited_families
from ..formats.table import Table
from ..ingest.invalid import REASON
from ..ingest.load import ModelItems, load_known
from ..ingest.long_tables import within_window
from ..ingest.people import with_ids_only
from ..ingest.spec import InputSpec
from ..model.fitted import Fitted
from ..report.page import Rows
from ..report.summary import summarise
from ..runtime.errors import CoastError, listed, spark_call
from ..runtime.interrupts import describing_jobs
from ..runtime.messages import notice, progress, quiet
from ..runtime.results import Alert, Move
from ..runtime.stages import stage
from ..scoring.score import AddedColumns, Scorer
from . import members
from .alerts import NightFigures, ReadingFaults, alerts_of, junk_share
from .context import Night
from .decide import Decided
from .gain import refit_gain
from .reference import Reference
from .refit import why_it_cannot_score
from .state import State, with_segment_names
from .tables import Weights, segment_table, weights_in

_KINDS_OF_MOVE = ("stayed", "changed", "model", "new", "gone")  # in the order of the record's `people`
_KINDS_OF_PLACING = ("placed", "unplaced")  # follow those, where `min_probability` gave rise to them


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
    assignments: Table | None  # None if the settings ask for none
    segment_tables: dict[str, Table]  # by the name of the file
    membership: Membership | None  # None where people have no ids
    report_rows: Rows
    figures: NightFigures
    refit_gain: float | None
    alerts: list[Alert]

    @property
    def fitted(self) -> Fitted:
        return self.profile.fitted


@stage("compute")
@describing_jobs("Computing the night's results")
def compute(decided: Decided, stack: ExitStack) -> Computed:
    """Fit or keep the model, and apply it to the window. What Spark caches stays so until `stack` closes."""
    night, today, choice = decided.night, decided.today, decided.choice
    settings = night.settings

    people = PersonTable.given(night.read, decided.table, today.spec)
    kept = None if choice.reason else night.current
    in_model = _over_items_of(kept, decided, stack) if kept else today
    fitted = _model(decided, kept)
    is_new = not kept or _is_newly_pinned(night) or night.purge
    new_state = night.lineage.state_with(fitted, night.purge) if is_new else None
    new_reference = None
    if choice.moves_reference:
        new_reference = choice.drift.today if choice.drift else Reference.of(today)

    if settings.min_probability and not _min_probability(night, fitted):
        notice("min_probability has no effect, since the model has no groups by the mixture.")
    weighing = weights_in(fitted)
    if settings.report_oddest:
        weights, odd_rankings = in_model.totals(weighing, oddest(fitted))
    else:
        weights = in_model.total(weighing.measure, weighing.result_bytes, weighing.merge)
        odd_rankings = None
    assignments = _assignments(decided, in_model, fitted)
    profile = ModelProfile(fitted)
    totalled = amount_columns(today.spec) if settings.totals is None else settings.totals
    totals = totals_of(fitted, decided.table, today.spec, fitted.leading, totalled, skip=True) if totalled else None
    segment_tables = _segment_tables(profile, weights, today.weight, night.date)
    membership = _membership(decided, profile, is_new, stack) if today.spec.person_columns else None

    figures = _figures(decided, fitted, in_model, membership)
    gain = refit_gain(kept, today, night.fit) if kept and settings.refit == "never" else None
    window = decided.window
    faults = ReadingFaults(
        window.undated.cause,
        window.absent_edges,
        _id_shares(decided, figures),
        _other_reading(decided),
        choice.rules_changed,
    )
    return Computed(
        decided=decided,
        profile=profile,
        new_state=new_state,
        new_reference=new_reference,
        weights=weights,
        assignments=assignments,
        segment_tables=segment_tables,
        membership=membership,
        report_rows=Rows(decided.table, in_model, odd_rankings, totals, people),
        figures=figures,
        refit_gain=gain,
        alerts=alerts_of(figures, night.lineage, choice.drift, fitted.leading, settings, faults),
    )


# The model


def _over_items_of(kept: Fitted, decided: Decided, stack: ExitStack) -> Population:
    """Today's rankings, over the items of the model that is kept.

    Today's most-ranked items are not quite the model's. So a day that was cut to those is read again.
    """
    night, table, today = decided.night, decided.table, decided.today
    cause = why_it_cannot_score(kept, today)
    if not cause and (positions_in(kept.catalogue.keys, today.items.keys) < 0).all():
        cause = f"it ranks {listed(kept.catalogue.names, 4)}, and these rows rank {listed(today.items.names, 4)}"
    if cause:
        if night.settings.refit == "never":
            raise CoastError(
                f"Nothing was published for {night.date}: the model cannot score {table.name}, since {cause}. "
                "Check the settings' options, which override the model's own; or pin another, or allow a refit."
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
        # It takes the rules that tonight's rows were read by, so that the run's model gives the run's scores.
        spec = replace(decided.today.spec.without_dates(), attributes=kept.spec.attributes, declared=kept.spec.declared)
        fitted = replace(fitted, spec=spec)
        if night.purge:
            notice('With refit = "never", the purge keeps the model, whose items and sums come from earlier rows.')
    else:
        fitted = lineage.refit(decided.today, night.fit, night.restart, night.settings.match_distance)
    if not pinned and (families := lineage.own_families()) is not None:
        fitted = with_inherited_families(fitted, families) if families else with_automatic_families(fitted)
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


def _min_probability(night: Night, fitted: Fitted) -> float:
    """The setting, if the model has probabilities. A night does not fail because its model has come to have none."""
    return night.settings.min_probability if fitted.groups and fitted.groups.tastes else 0.0


def _assignments(decided: Decided, today: Population, fitted: Fitted) -> Table | None:
    """The valid rows of the window or of its last day, with scores that come from the whole window.

    In a log the scores are null for guests, and for people with no ranking.
    """
    night, window, account = decided.night, decided.window, today.account
    wanted, prefix = night.settings.assignments, night.settings.prefix
    if wanted == "none":
        return None
    table = with_split_attributes(window.with_days_apart(decided.table), night.read, night.fit.split_on, today.spec)
    rows = within_window(table, today.spec)
    scorer = Scorer(fitted, night.settings.anomaly_rate, min_probability=_min_probability(night, fitted))
    columns = AddedColumns(_spec_to_score(today), fitted.catalogue.keys, scorer, True, table.name)
    valid = columns.added_to(rows, prefix)[0].where_null(prefix + REASON).drop(prefix + REASON)
    if wanted == "window":
        return valid.with_known_count(account.rows_used)
    # Where every row is valid, Spark need not score them to count them.
    return window.last_day(valid).with_known_count(window.last_day(valid if account.rows_set_aside else rows).count())


def _segment_tables(profile: ModelProfile, weights: Weights, total: float, date: str) -> dict[str, Table]:
    summary = summarise(profile)
    tables = {"leaves": segment_table(summary["leaves"], weights.by_leaf / total, date)}
    if profile.fitted.groups:
        tables["groups"] = segment_table(summary["groups"], weights.by_group / total, date)
    return tables


def _previous_members(
    night: Night, layout: members.MembersLayout, is_new: bool
) -> tuple[members.PreviousMembers | None, str | None]:
    """The last run's members, if tonight's can be compared with them; or else a warning, if it had any."""
    baseline = night.lineage.baseline
    if not baseline or not baseline["people"]:
        return None, None
    previous = night.table_of(baseline, "members")
    is_alike = baseline["leading"] == layout.of and (night.lineage.state or not is_new)
    if previous and is_alike and layout.can_follow(previous):
        # A purge of this date has deleted the members of the day before, and its own tables say what they were.
        moves = night.table_of(baseline, "moves") if baseline["date"] == night.date else None
        return layout.previous_to(previous, moves) if moves else layout.previous(previous), None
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
    least = night.settings.min_probability
    people = members.assigned(table, _spec_to_score(today), layout.keys, fitted, names, earlier, least)
    with progress("Finding who moved"), spark_call():
        rows = stack.enter_context(layout.table(people, previous.table if previous else None, night.day).cached())
        moves = layout.moves(rows, previous, names)
    count = sum(move["people"] for move in moves if move["change"] != "gone")
    return Membership(members.in_few_files(rows, count), moves, warning)


# The figures that alerts are raised on


def _people_by_move(moves: list[Move]) -> dict[str, int]:
    people = Counter[str]()
    for move in moves:
        people[move["change"]] += move["people"]
    return {kind: people[kind] for kind in (*_KINDS_OF_MOVE, *filter(people.get, _KINDS_OF_PLACING))}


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
    if not today.spec.layout.is_log or not 0 < rows < figures.rows:
        return None
    day = decided.window.last_day(table)
    names = today.spec.id_columns
    with_ids = with_ids_only(day.select(names), today.spec).count() if set(names) <= set(day.columns) else 0
    if with_ids >= decided.night.settings.min_day_share * rows:
        return None
    others = with_ids_only(table.select(names), today.spec).count() - with_ids
    return with_ids / rows, others / (figures.rows - rows)


def _other_reading(decided: Decided) -> tuple[str, str] | None:
    """How tonight's rows and the model's were read, if detection chose another layout, or other columns of a log."""
    night, now = decided.night, decided.today.spec
    if not night.current or night.restart or night.read.column:
        return None
    before = night.current.spec
    is_alike = now.layout == before.layout and (not now.is_long or now.columns == before.columns)
    return None if is_alike else (now.layout.describe(now), before.layout.describe(before))
