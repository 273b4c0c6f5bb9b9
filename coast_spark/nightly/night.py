"""One night's work, from the window's rows to a published run. Each step takes the value that the one before gave.

1. `decide` reads the window's rows, and stops if the same rows and settings are published already. It sets the
   invalid ones aside, compares the others with the reference, and chooses whether to refit.
2. `compute` updates or keeps the model, and makes the scores, the segments' shares, the members and the alerts.
3. `publish` writes them and the report into a new folder, and commits the record.

`job` runs a night, and then updates what follows from the records.
"""

from __future__ import annotations

from contextlib import ExitStack

from ..runtime.results import Record
from ..runtime.stages import timing_stages
from .compute import compute
from .context import Night
from .decide import AlreadyPublished, decide
from .publish import publish


def run_night(night: Night) -> Record:
    """Publish a night, unless it is published already, and return its record."""
    with timing_stages(), ExitStack() as stack:  # the stack holds the cached rows
        decided = decide(night, stack)
        if isinstance(decided, AlreadyPublished):
            return decided.record
        return publish(compute(decided, stack))
