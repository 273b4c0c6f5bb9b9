"""What all the methods of `Model` share. They are kept in three files: `model`, `scoring` and `measuring`."""

from __future__ import annotations

from typing import TypeVar

from ..model.fitted import Fitted
from ..runtime.errors import CoastError, listed

Segments = TypeVar("Segments", bound=str)


class ModelBase:
    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    def _segment(self, of: Segments, *more: str) -> Segments:
        """Validate the argument `of`."""
        if of not in ("leaf", "group", *more) or of == "group" and not self._fitted.groups:
            raise CoastError(
                f"of must be {listed(['leaf', *more])}, or 'group' for a model fitted with groups; not {of!r}."
            )
        return of
