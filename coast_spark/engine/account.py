"""What became of the rows of an input. A model keeps the account of its training data."""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from ..rankings.inventory import Inventory


@dataclass(frozen=True)
class Account:
    rows: int = 0
    rows_used: int = 0
    rows_set_aside: int = 0
    repeated_items: int = 0  # rankings that named an item twice
    skipped_places: int = 0  # rankings with a choice after a blank one
    notices: tuple[str, ...] = ()
    n_people: int | None = None  # where a person may have several rankings

    @classmethod
    def of(cls, inventory: Inventory, by_user: bool) -> Account:
        counts = inventory.counts
        return cls(
            rows=counts.rows,
            rows_used=counts.rows - counts.set_aside,
            rows_set_aside=counts.set_aside,
            repeated_items=inventory.remarks.repeated,
            skipped_places=inventory.remarks.skipped,
            n_people=inventory.totals.people if by_user else None,
        )

    def record(self) -> dict[str, Any]:
        """As the model file has it."""
        return {name: value for name, value in asdict(self).items() if value is not None}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Account:
        stored = {field.name: record[field.name] for field in fields(cls) if field.name in record}
        return replace(cls(**stored), notices=tuple(record["notices"]))
