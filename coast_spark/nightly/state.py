"""What a night inherits: each fit's model, the reference that drift is measured from, and segments' ids and names."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.block import PERSON_SHIFT, Ragged, place_type
from ..engine.load import ModelItems, load_known
from ..engine.population import People, Population
from ..io.storage.guard import STATE
from ..io.storage.text_files import read_text, write_text
from ..model import file
from ..model.file import pack, unpack
from ..model.fit import fit_population
from ..model.fitted import Fitted
from ..runtime.arrays import runs
from ..runtime.errors import CoastError, EmptyInputError, EngineError
from ..runtime.messages import notice, quiet
from ..runtime.options import FitOptions, ReadOptions
from ..runtime.results import Record
from .matching import Known, same_people, with_stable_families, with_stable_ids
from .store import Store, by_date, started_at

_FORMAT, _VERSION = "coast-nightly-state", 1
_REMEMBERED_FITS = 100  # earlier models that are read to rebuild a lost state
MOST_ROWS, _MOST_ENTRIES = 100_000, 4_000_000  # of a reference. More would show smaller drifts, in a larger state
_STREAM = 2  # of random numbers; `compare` has 0 and 1


@dataclass(frozen=True, eq=False)
class Reference:
    """What drift is measured from: the rankings that a model was fitted on, or a random sample of them."""

    rankings: Ragged  # over the model's catalogue
    survey: bool

    @classmethod
    def of(cls, population: Population) -> Reference:
        most = min(MOST_ROWS, _MOST_ENTRIES / max(population.mean_length, 1))
        count = population.rankings if population.by_user else population.people
        rate = 1.0 if population.rankings <= most else most / count
        return cls(population.thinned(min(rate, 1.0), _STREAM).ragged(), population.survey)

    def population(self, fitted: Fitted) -> Population:
        block, weights = self.rankings.in_best_form(), self.rankings.row_weights
        population = Population.of_block(block, fitted.catalogue, fitted.spec, fitted.seed)
        if block.marks is not None:
            return replace(population, by_user=People(block.n_people, weights @ weights / block.total))
        return replace(population, survey=True, unit=weights @ weights / block.total) if self.survey else population

    def record(self) -> dict[str, Any]:
        rankings = self.rankings
        arrays = {name: getattr(rankings, name) for name in ("lengths", "items", "places", "row_weights")}
        packed = {name: pack(values.astype(float)) for name, values in arrays.items()}
        if rankings.marks is not None:  # only how many rankings each person has, and not who they are
            packed |= {"people": rankings.n_people, "sizes": pack(np.diff(rankings.person_offsets).astype(float))}
        if rankings.attributes is not None:
            missing = np.isnan(rankings.attributes)
            packed |= {
                "attributes": pack(np.where(missing, 0, rankings.attributes).clip(-1e99, 1e99)),
                "missing": pack(missing * 1.0),
            }
        return {"rows": len(rankings), "survey": self.survey, **packed}

    @classmethod
    def from_record(cls, record: dict[str, Any], fitted: Fitted) -> Reference:
        lengths, weights = (unpack(record[name], (record["rows"],)) for name in ("lengths", "row_weights"))
        items, places = (unpack(record[name], (int(lengths.sum()),)) for name in ("items", "places"))
        n_items = len(fitted.catalogue)
        if min(lengths.min(), weights.min()) < 0 or ((items < 0) | (items >= n_items)).any():
            raise ValueError("the rankings are not of the model's items")
        rankings = Ragged(
            n_items,
            lengths.astype(np.int32),
            items.astype(np.int32),
            places.astype(place_type(int(lengths.max()))),
            unknown=fitted.spec.unranked == "unknown",
        )
        if "sizes" in record:
            sizes = unpack(record["sizes"], (record["people"],)).astype(np.int64)
            rankings = rankings.marked(runs(np.arange(len(sizes)) << int(PERSON_SHIFT), sizes).astype(np.uint64))
        if fitted.by_attributes:
            shape = len(fitted.spec.attributes), len(rankings)
            values, missing = unpack(record["attributes"], shape), unpack(record["missing"], shape)
            rankings = rankings.with_attributes(np.where(missing, np.nan, values))
        return cls(rankings.weighted(weights), bool(record["survey"]))


@dataclass(frozen=True, eq=False)
class State:
    """What later nights need of a fit. It is kept apart from the runs, so that any run's folder may be deleted."""

    fitted: Fitted
    reference: Reference | None  # None if it was lost
    known: Known  # the segments of this model and of those before it

    def save(self, store: Store, model_run: str) -> None:
        """Only what opens again is saved: a state that did not would stop every night after this one."""
        document = {
            "format": _FORMAT,
            "version": _VERSION,
            "model": file.dumps(self.fitted),
            "reference": self.reference and self.reference.record(),
            "known": self.known.record(),
        }
        text = json.dumps(document, separators=(",", ":"))
        try:
            State.parse(text)
        except ValueError as error:
            raise EngineError(f"The new model could not be opened again, so nothing was published: {error}") from None
        write_text(store.state_file(model_run), text, STATE)

    @classmethod
    def parse(cls, text: str) -> State:
        """Raises ValueError with the cause."""
        try:
            document = json.loads(text)
            if (document["format"], document["version"]) != (_FORMAT, _VERSION):
                raise ValueError("it has another format")
            fitted = file.loads(document["model"], "its model")
            reference = document["reference"] and Reference.from_record(document["reference"], fitted)
            return cls(fitted, reference, Known.from_record(document["known"]))
        except (LookupError, TypeError, AttributeError, RecursionError, zlib.error) as error:
            raise ValueError(error) from None


class States:
    """Finds the state of each published model. One that was never saved is made again from the runs' folders."""

    def __init__(self, store: Store, records: list[Record], read: ReadOptions) -> None:
        self.store, self.records, self.read = store, records, read
        self._found: dict[str, State | None] = {}

    def of(self, record: Record | None) -> State | None:
        if record and (model_run := record["model_run"]) not in self._found:
            self._found[model_run] = self._saved(model_run) or self._rebuilt(model_run)
        return self._found[record["model_run"]] if record else None

    def _saved(self, model_run: str) -> State | None:
        location = self.store.state_file(model_run)
        if (text := read_text(location, "the state of a model")) is None:
            return None
        try:
            return State.parse(text)
        except ValueError as error:
            raise CoastError(f"{location} is damaged: {error}. Delete it, and the next run makes it again.") from None

    def _model(self, model_run: str) -> Fitted | None:
        """From the newest run that still has it."""
        for record in reversed(self.records):
            location = self.store.file(record["run"], "model.json")
            if record["model_run"] == model_run and (text := read_text(location, "a model")) is not None:
                return file.loads(text, location)
        return None

    def _reference(self, model_run: str, fitted: Fitted) -> Reference | None:
        options = ReadOptions(engine=self.read.engine, scratch=self.read.scratch, seed=self.read.seed, format="parquet")
        try:
            location = self.store.file(model_run, "assignments.parquet")
            with quiet(), load_known(location, options, ModelItems(fitted.spec, fitted.catalogue)) as population:
                return Reference.of(population)
        except EmptyInputError:
            return None

    def _rebuilt(self, model_run: str) -> State | None:
        if (fitted := self._model(model_run)) is None:
            notice(f"The model of the run {model_run} is no longer in {self.store.root}.")
            return None
        known = Known()
        earlier_fits = dict.fromkeys(record["model_run"] for record in self.records if record["model_run"] != model_run)
        for other in list(earlier_fits)[-_REMEMBERED_FITS:]:
            if earlier := self._model(other):
                known += Known.of(earlier)
        state = State(fitted, self._reference(model_run, fitted), known + Known.of(fitted))
        state.save(self.store, model_run)
        return state


class Lineage:
    """The published runs, as seen from one date, which a backfill puts among or before them."""

    def __init__(self, store: Store, date: str, read: ReadOptions) -> None:
        self.store, self.records = store, store.records()
        self._states = States(store, self.records, read)
        days = by_date(self.records)
        self.earlier_days = [record for record in days if record["date"] < date]
        self.baseline = self.earlier_days[-1] if self.earlier_days else None
        self.same_day = next((record for record in days if record["date"] == date), None)

    @property
    def state(self) -> State | None:
        """Of the model of the day before."""
        return self._states.of(self.baseline)

    @property
    def _neighbours(self) -> list[Record]:
        return [record for record in (self.baseline, self.same_day) if record]

    def _states_of(self, records: Iterable[Record]) -> list[State]:
        return [state for state in map(self._states.of, records) if state]

    def refit(self, today: Population, options: FitOptions, match_distance: float, run: str) -> Fitted:
        """A new model, with the ids of the segments that it resembles. Its state is saved for later nights."""
        neighbours = self._neighbours or self.records[:1]  # a backfill before the first day goes by the day after
        current = sum((Known.of(state.fitted) for state in self._states_of(neighbours)), Known())
        # The last run by date and the last by the clock have seen, between them, all the segments there were.
        last_runs = [*self.records[-1:], *sorted(self.records, key=started_at)[-1:]]
        ever = sum((state.known for state in self._states_of([*last_runs, *neighbours])), Known())
        used_ids = {
            "leaf": [leaf_id for record in self.records for leaf_id in record["leaf_ids"]],
            "group": [group_id for record in self.records for group_id in record["group_ids"]],
        }

        fitted = fit_population(today, options)
        before = self._states.of(neighbours[0]) if neighbours else None
        matched_leaves = same_people(fitted, before.fitted, today.sample().block) if before else {}
        fitted = with_stable_ids(fitted, current, ever, match_distance, used_ids, matched_leaves)
        fitted = with_stable_families(fitted, before.fitted) if before else fitted
        State(fitted, Reference.of(today), ever + Known.of(fitted)).save(self.store, run)
        return fitted

    def named(self, fitted: Fitted, from_settings: Mapping[str, str]) -> Fitted:
        """With the names in the last published model, and then those of the settings. A name waits for its id.

        A family's does not, since a family that has gone never returns, and its id may.
        """
        names: dict[str, dict[int, str]] = {"leaf": {}, "group": {}, "family": {}}
        for record in self._neighbours:
            published = read_text(self.store.file(record["run"], "model.json"), "a model")
            for of, given in file.given_names(published).items():
                names[of] |= given
        names["family"] = {key: name for key, name in names["family"].items() if key in fitted.ids_of("family")}
        for key, name in from_settings.items():
            of, _, segment_id = key.rpartition(" ")
            names[of or fitted.leading][int(segment_id)] = " ".join(name.split())
        not_empty = {of: {key: name for key, name in given.items() if name} for of, given in names.items()}
        return replace(fitted, names=not_empty)
