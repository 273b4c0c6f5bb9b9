"""A notice as a value, so that a model file or a report can leave out what it says of an individual."""

from __future__ import annotations

import re
from dataclasses import dataclass

# What the notices in the model files of earlier releases said of individuals: a list, an id, and an invalid row.
_QUOTED_BY_EARLIER_RELEASES = (
    (r"(?s) The first ranking is: .*", ""),
    (r"(?s)^(One '.*?'), .*, (has \S+ of the rows\.) If it stands for guests.*", r"\1 \2"),
    (r"(?s)^(Set aside .*? as invalid), first .*", r"\1."),
)


@dataclass(frozen=True)
class Notice:
    """Something that was found in an input, or done to it."""

    statement: str  # which quotes nobody, and may be stored
    with_quote: str | None = None  # the same with some individual's list, id or row, for whoever runs the call

    def worded(self) -> str:
        """The whole notice, as it is logged."""
        return self.with_quote or self.statement

    @classmethod
    def from_stored(cls, text: str) -> Notice:
        statement = text
        for pattern, replacement in _QUOTED_BY_EARLIER_RELEASES:
            statement = re.sub(pattern, replacement, statement)
        return cls(statement, None if statement == text else text)
