"""The nightly job: read a window's rankings, test for drift, refit, score and publish."""

from .decide import EmptyDayError, TooManyInvalidRowsError
from .job import AlertError, run
from .store import latest

__all__ = ["AlertError", "EmptyDayError", "TooManyInvalidRowsError", "latest", "run"]
