"""What a night knows before it reads a row: its settings, its options, the published runs and any pinned model."""

from __future__ import annotations

import datetime
import hashlib
import time
from dataclasses import dataclass

from ..detect.opening import open_table
from ..detect.rules import with_date_order
from ..fitting.start import options_for_update
from ..formats.table import Table
from ..model import file
from ..model.fitted import Fitted
from ..runtime.errors import CoastError, EmptyInputError, spark_call
from ..runtime.messages import quiet
from ..runtime.options import FitOptions, ReadOptions, all_options
from ..runtime.results import Record
from ..storage.text_files import read_text
from .settings import Settings
from .state import Lineage
from .store import Store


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
    purge: bool
    read: ReadOptions
    fit: FitOptions
    pinned: PinnedModel | None
    store: Store
    lineage: Lineage
    run: str  # the name of its folder and its record
    started: float  # by `time.monotonic`

    @classmethod
    def of(cls, settings: Settings, store: Store, day: datetime.date, engine: str, restart: bool, purge: bool) -> Night:
        started = time.monotonic()
        pinned = PinnedModel.at(settings.model) if settings.model else None
        options = options_for_update(pinned.fitted, settings.options) if pinned else settings.options
        read, fit = all_options(options | {"on_invalid": "skip", "engine": engine})
        lineage = Lineage(store, day.isoformat(), read)
        if read.day_first is None and (current := _model_in_force(pinned, lineage)):
            read = with_date_order(read, current.spec.rules.date_order)
        run = store.new_run(day.isoformat())
        return cls(settings, day, restart, purge, read, fit, pinned, store, lineage, run, started)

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

    def table_of(self, record: Record, name: str) -> Table | None:
        """A table of a published run, such as its members, or None if it is gone."""
        try:
            with quiet(), spark_call():
                engine = "auto" if self.read.engine == "local" and not self.store.is_local else self.read.engine
                return open_table(self.store.file(record["run"], f"{name}.parquet"), ReadOptions(engine=engine))
        except EmptyInputError:
            return None
