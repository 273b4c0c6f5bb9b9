"""The nightly job: read a day's rankings, test for drift, refit, score and publish."""

from .job import run
from .night import EmptyDayError, TooManyInvalidRowsError
from .store import latest

__all__ = ["EmptyDayError", "TooManyInvalidRowsError", "latest", "run"]
