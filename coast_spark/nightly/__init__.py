"""The nightly job: read a window's rankings, test for drift, refit, score and publish."""

from .decide import EmptyDayError, TooManyInvalidRowsError
from .job import AlertError, latest, run

__all__ = ["AlertError", "EmptyDayError", "TooManyInvalidRowsError", "latest", "run"]
