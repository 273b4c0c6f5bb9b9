"""A notice as a value. It is worded when it is printed, so that each place can leave out what it must not show."""

from __future__ import annotations

from dataclasses import dataclass

_FIRST_RANKING = " The first ranking is: "


@dataclass(frozen=True)
class Notice:
    """Something that was found in an input, or done to it."""

    statement: str
    first_ranking: str | None = None  # which is some individual's list, so a report leaves it out

    def worded(self) -> str:
        """The whole notice, as it is logged and as a model file stores it."""
        return self.statement if self.first_ranking is None else self.statement + _FIRST_RANKING + self.first_ranking

    @classmethod
    def from_stored(cls, text: str) -> Notice:
        """The inverse of `worded`. Model files hold each notice as one string."""
        statement, is_quoted, first_ranking = text.partition(_FIRST_RANKING)
        return cls(statement, first_ranking if is_quoted else None)
