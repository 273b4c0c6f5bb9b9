"""What a night inherits: each fit's model, the reference that drift is measured from, and segments' ids and names."""

from __future__ import annotations

import json
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

from ..describe.profile import named_as_before
from ..detect.load import load
from ..engine.population import Population
from ..fitting.evidence import gather_evidence
from ..fitting.fit import fit_before_ids
from ..fitting.likeness import KnownSegments
from ..fitting.start import Start
from ..fitting.succession import IdMemory, assign_ids
from ..model import file
from ..model.fitted import Fitted
from ..report.charts import SHOWN_DAYS
from ..runtime.errors import CoastError, EmptyInputError, EngineError
from ..runtime.messages import notice, quiet
from ..runtime.options import FitOptions, ReadOptions
from ..runtime.results import Record
from ..storage.guard import STATE
from ..storage.text_files import read_text, write_text
from .record import date_of, started_at
from .reference import Reference
from .store import PublishedRuns, Store

T = TypeVar("T")
_STATE_FORMAT = "coast-nightly-state"  # one from before references had files of their own holds its model's
_REFERENCE_FORMAT = "coast-nightly-state-reference"
_VERSION = 1  # of both formats
_REMEMBERED_FITS = 100  # earlier models that are read to rebuild a lost state


def _parsed(text: str, kind: str, build: Callable[[dict[str, Any]], T]) -> T:
    """Build a value from a saved document of this kind, or raise ValueError with the cause."""
    try:
        document = json.loads(text)
        if (document["format"], document["version"]) != (kind, _VERSION):
            raise ValueError("it has another format")
        return build(document)
    except (LookupError, TypeError, AttributeError, RecursionError, zlib.error) as error:
        raise ValueError(error) from None


def _save(location: str, kind: str, content: dict[str, Any], build: Callable[[dict[str, Any]], object]) -> None:
    """Save a document, but only if it opens again: one that did not would stop every night after this one."""
    text = json.dumps({"format": kind, "version": _VERSION, **content}, separators=(",", ":"))
    try:
        _parsed(text, kind, build)
    except ValueError as error:
        raise EngineError(f"The new state could not be opened again, so nothing was published: {error}") from None
    write_text(location, text, STATE)


def _saved(location: str, kind: str, build: Callable[[dict[str, Any]], T]) -> T | None:
    if (text := read_text(location, "the state of a nightly job")) is None:
        return None
    try:
        return _parsed(text, kind, build)
    except ValueError as error:
        raise CoastError(f"{location} is damaged: {error}. Delete it, and the next run makes it again.") from None


@dataclass(frozen=True, eq=False)
class State:
    """What later nights need of a fit. It is kept apart from the runs, so that any run's folder may be deleted."""

    fitted: Fitted
    known: KnownSegments  # the segments of this model and of those before it
    reference: Reference | None = None

    def save(self, store: Store, model_run: str) -> None:
        content = {"model": file.dumps(self.fitted), "reference": None, "known": self.known.record()}
        _save(store.state_file(model_run), _STATE_FORMAT, content, State.of)

    @classmethod
    def of(cls, document: dict[str, Any]) -> State:
        fitted = file.loads(document["model"], "its model")
        reference = document["reference"] and Reference.from_state_1(document["reference"], fitted)
        return cls(fitted, KnownSegments.from_record(document["known"]), reference)


def save_reference(store: Store, run: str, reference: Reference) -> None:
    _save(store.reference_file(run), _REFERENCE_FORMAT, reference.record(), Reference.from_record)


class States:
    """Finds the state of each published run. One that was never saved is made again from the runs' folders."""

    def __init__(self, store: Store, records: PublishedRuns, read: ReadOptions) -> None:
        self.store = store
        self.records = records
        self.read = read
        self._found: dict[str, State | None] = {}

    def of(self, record: Record | None) -> State | None:
        if not record:
            return None
        if (model_run := record["model_run"]) not in self._found:
            saved = _saved(self.store.state_file(model_run), _STATE_FORMAT, State.of)
            self._found[model_run] = saved or self._rebuilt(model_run)
        return self._found[model_run]

    def _model(self, model_run: str) -> Fitted | None:
        """The model that a run fitted, from the newest run that still has a copy."""
        for record in reversed(self.records.read(self.records.runs)):
            location = self.store.file(record["run"], "model.json")
            if record["model_run"] == model_run and (text := read_text(location, "a model")) is not None:
                return file.loads(text, location)
        return None

    def _rebuilt(self, model_run: str) -> State | None:
        if (fitted := self._model(model_run)) is None:
            notice(f"The model of the run {model_run} is no longer in {self.store.root}.")
            return None
        known = KnownSegments()
        fits = (record["model_run"] for record in self.records.read(self.records.runs))
        earlier_fits = dict.fromkeys(other for other in fits if other != model_run)
        for other in list(earlier_fits)[-_REMEMBERED_FITS:]:
            if earlier := self._model(other):
                known += KnownSegments.of(earlier)
        state = State(fitted, known + KnownSegments.of(fitted))
        state.save(self.store, model_run)
        return state

    def reference(self, record: Record) -> Reference | None:
        run = record["reference_run"]
        if saved := _saved(self.store.reference_file(run), _REFERENCE_FORMAT, Reference.from_record):
            return saved
        if run == record["model_run"]:
            state = self.of(record)
        else:
            state = _saved(self.store.state_file(run), _STATE_FORMAT, State.of)
        if state and state.reference:
            return state.reference
        return self._rebuilt_reference(run, self.of(record))

    def _rebuilt_reference(self, run: str, state: State | None) -> Reference | None:
        record = self.records.get(run)
        if not state or not record or record["rows_assigned"] != record["rows_used"]:  # it needs the whole window
            return None
        options = ReadOptions(
            engine=self.read.engine,
            scratch=self.read.scratch,
            partitions=self.read.partitions,
            seed=self.read.seed,
            format="parquet",
        )
        try:
            location = self.store.file(run, "assignments.parquet")
            with quiet(), load(location, options, state.fitted.spec, identified=True) as population:
                reference = Reference.of(population)
        except EmptyInputError:
            return None
        save_reference(self.store, run, reference)
        return reference


class Lineage:
    """The published runs, as seen from one date, which a backfill puts among or before them."""

    def __init__(self, store: Store, date: str, read: ReadOptions) -> None:
        self.store = store
        self._records = records = store.records()
        self._states = States(store, records, read)
        self._next_day = next((run for run in records.days if date_of(run) > date), None)
        self.earlier_days = records.read([run for run in records.days if run < date][-SHOWN_DAYS:])
        of_this_date = records.read([run for run in records.runs if date_of(run) == date])
        self.same_day = of_this_date[-1] if of_this_date else None
        # The run that tonight builds on: that of the day before, unless a purge on this date has removed its files.
        candidates = [*self.earlier_days, *(record for record in of_this_date if record["purged"])]
        self.baseline = candidates[-1] if candidates else None

    @property
    def state(self) -> State | None:
        """The state of the model of the day before."""
        return self._states.of(self.baseline)

    @cached_property
    def reference(self) -> Reference | None:
        return self._states.reference(self.baseline) if self.baseline else None

    @property
    def reference_record(self) -> Record | None:
        """The record of the run whose rankings the reference is, if it is still there."""
        return self._records.get(self.baseline["reference_run"]) if self.baseline else None

    @property
    def _neighbours(self) -> list[Record]:
        """The records of the day before and of this day, of those that exist."""
        return [record for record in (self.baseline, self.same_day) if record]

    @property
    def _nearest_state(self) -> State | None:
        """The state of the day before, or else of this day, or else of the next one."""
        if self._neighbours:
            return self._states.of(self._neighbours[0])
        return self._states.of(self._records.get(self._next_day)) if self._next_day else None

    @property
    def _newest(self) -> list[Record]:
        """The last run by date and the last by the clock. Between them they have seen all the segments there were."""
        runs = self._records.runs
        return self._records.read([runs[-1], max(runs, key=started_at)] if runs else [])

    @property
    def _known(self) -> KnownSegments:
        states = map(self._states.of, [*self._newest, *self._neighbours])
        return sum((state.known for state in states if state), KnownSegments())

    @cached_property
    def next_ids(self) -> dict[str, int]:
        """For leaves and for groups, the lowest id above all that were ever published."""
        records = [*self._newest, *self.earlier_days]
        if not all(record["next_ids"] for record in self._newest):  # earlier releases did not keep count
            records = self._records.read(self._records.runs)
        next_ids = {"leaf": 0, "group": 0}
        for record in records:
            for of, ids in (("leaf", record["leaf_ids"]), ("group", record["group_ids"])):
                next_ids[of] = max(next_ids[of], (record["next_ids"] or {}).get(of, 0), 1 + max(ids, default=-1))
        return next_ids

    def refit(self, today: Population, options: FitOptions, restart: bool, match_distance: float) -> Fitted:
        """An update of the model of the day before, or else a fit from nothing.

        A backfill among deleted runs updates the current model, so that its segments are those of the days around it.

        A fit from nothing still keeps the ids of the segments that it shares with the nearest model.
        """
        start = self.state
        if self._neighbours and not any(map(self._states.of, self._neighbours)):
            start = self._states.of(self._newest[0])
        earlier = start.fitted if start and not restart else None
        fitted, evidence = fit_before_ids(today, options, earlier)
        if not earlier and (nearest := self._nearest_state):
            evidence = gather_evidence(fitted, Start(nearest.fitted, today))
        fitted = assign_ids(fitted, evidence, IdMemory(self._known, self.next_ids, match_distance))
        if earlier:
            fitted = named_as_before(fitted, earlier)
        return fitted if self.state else replace(fitted, changes=None)

    def state_with(self, fitted: Fitted, purge: bool) -> State:
        """What later nights inherit, if this is tonight's model. A purge forgets ended segments, which name items."""
        inherited = KnownSegments() if purge else self._known
        return State(fitted, inherited + KnownSegments.of(fitted))

    def own_families(self) -> dict[int, int] | None:
        """Each group's family in the last published model, if a user gathered them there. None if there is none."""
        locations = (self.store.file(record["run"], "model.json") for record in self._neighbours)
        found = [file.own_families(read_text(location, "a model")) for location in locations]
        return next(filter(None, reversed(found)), {} if {} in found else None)

    def names(self, fitted: Fitted) -> dict[str, dict[int, str]]:
        """The names that users gave in the last published model, even to ids that `fitted` lacks."""
        names: dict[str, dict[int, str]] = {"leaf": {}, "group": {}, "family": {}}
        for record in self._neighbours:
            published = read_text(self.store.file(record["run"], "model.json"), "a model")
            for of, given in (file.given_names(published) if published else fitted.names).items():
                names[of] |= given
        return names


def with_segment_names(
    fitted: Fitted, inherited: Mapping[str, Mapping[int, str]], from_settings: Mapping[str, str]
) -> Fitted:
    """The model with the inherited names, and over them those of the settings. An empty name removes one."""
    names = {of: dict(inherited.get(of, {})) for of in ("leaf", "group", "family")}
    for key, name in from_settings.items():
        of, _, segment_id = key.rpartition(" ")
        of = of or fitted.leading
        names[of][int(segment_id)] = " ".join(name.split())
        if name and int(segment_id) not in fitted.ids_of(of):
            notice(f"The settings name {of} {segment_id} {name!r}, and the model has no such segment.")
    return replace(
        fitted, names={of: {key: name for key, name in given.items() if name} for of, given in names.items()}
    )
