"""What later nights need of a fit. It is kept apart from the runs, so that any run's folder may be deleted."""

from __future__ import annotations

import json
import zlib
from dataclasses import dataclass

from ..engine.load import ModelItems, load_known
from ..model import file
from ..model.fitted import Fitted
from ..runtime.errors import CoastError, EmptyInputError
from ..runtime.messages import notice, quiet
from ..runtime.options import ReadOptions
from ..runtime.summaries import Record
from ..storage.guard import STATE
from ..storage.texts import read_text, write_text
from .matching import Known
from .reference import Reference
from .store import Store

_FORMAT, _VERSION = "coast-nightly-state", 1
_REMEMBERED_FITS = 100


@dataclass(frozen=True, eq=False)
class State:
    fitted: Fitted
    reference: Reference | None  # None if it was lost
    known: Known  # the segments of this model and of those before it

    def save(self, store: Store, model_run: str) -> None:
        document = {
            "format": _FORMAT,
            "version": _VERSION,
            "model": file.dumps(self.fitted),
            "reference": self.reference and self.reference.record(),
            "known": self.known.record(),
        }
        write_text(store.state_file(model_run), json.dumps(document, separators=(",", ":")), STATE)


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
            document = json.loads(text)
            if (document["format"], document["version"]) != (_FORMAT, _VERSION):
                raise ValueError("it has another format")
            fitted = file.loads(document["model"], "its model")
            reference = document["reference"] and Reference.from_record(document["reference"], fitted)
            return State(fitted, reference, Known.from_record(document["known"]))
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError, zlib.error) as error:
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
            with quiet(), load_known(location, options, ModelItems(fitted.reading, fitted.catalogue)) as population:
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
