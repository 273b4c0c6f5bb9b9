"""What a night inherits from the published runs: the current model, its segments' ids, and their names."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

from ..engine.population import Population
from ..model import file
from ..model.fit import fit_population
from ..model.fitted import Fitted
from ..runtime.options import FitOptions, ReadOptions
from ..runtime.summaries import Record
from ..storage.texts import read_text
from .matching import Known, same_people, with_stable_ids
from .records import started_at
from .reference import Reference
from .state import State, States
from .store import Store, by_date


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
        settled = same_people(fitted, before.fitted, today.sample.block) if before else {}
        fitted = with_stable_ids(fitted, current, ever, match_distance, used_ids, settled)
        State(fitted, Reference.of(today), ever + Known.of(fitted)).save(self.store, run)
        return fitted

    def named(self, fitted: Fitted, from_settings: Mapping[str, str]) -> Fitted:
        """With the names in the last published model, and then those of the settings. A name waits for its id."""
        names: dict[str, dict[int, str]] = {"leaf": {}, "group": {}}
        for record in self._neighbours:
            published = read_text(self.store.file(record["run"], "model.json"), "a model")
            for of, given in file.given_names(published).items():
                names[of] |= given
        for key, name in from_settings.items():
            of, _, segment_id = key.rpartition(" ")
            names[of or fitted.leading][int(segment_id)] = " ".join(name.split())
        not_empty = {of: {key: name for key, name in given.items() if name} for of, given in names.items()}
        return replace(fitted, names=not_empty)
