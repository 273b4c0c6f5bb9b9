"""The stored record of a published run. A change to its shape needs a new VERSION and a migration from the last."""

from __future__ import annotations

import json
import re
from typing import Any, cast

from ..runtime.errors import CoastError
from ..runtime.results import Record
from .settings import how_read

VERSION = 4
RUN_NAME = re.compile(r"(\d{4}-\d\d-\d\d)_(\d{8}T\d{12})_[0-9a-f]{6}")
"""The date, the time in UTC at which the run started, and a random part."""

ITEM_LISTS = ("items_added", "items_removed")
"""Records before version 4 hold these lists. They can be long, and one item can point to one person."""

_NONE = type(None)
_NUMBER = (int, float)
# The types that each field of a record may have.
_FIELDS: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(["run", "model_run", "reference_run", "date", "digest"], (str,)),
    **dict.fromkeys(["options", "model_options", "reference_options", "day_rows", "totals", "stage_seconds"], (dict,)),
    **dict.fromkeys(["rows", "rows_used", "rows_set_aside", "rows_undated", "n_leaves"], (int,)),
    **dict.fromkeys(["n_items_added", "n_items_removed"], (int,)),
    **dict.fromkeys(["n_rankings", "distortion", "seconds"], _NUMBER),
    **dict.fromkeys(["drift_p_value", "drift_effect", "refit_gain", "moved_share", "junk_share"], (*_NUMBER, _NONE)),
    **dict.fromkeys(["drift", "refitted", "small_day", "purged"], (bool,)),
    **dict.fromkeys(["leaf_ids", "group_ids", "changes", "alerts"], (list,)),
    **dict.fromkeys(["leaf_shares", "group_shares"], (list, _NONE)),
    **dict.fromkeys(["refit_reason", "leading", "pinned", "reference_reading", "coast_spark_version"], (str, _NONE)),
    **dict.fromkeys(["people", "next_ids"], (dict, _NONE)),
    "rows_assigned": (int, _NONE),
}


def date_of(run: str) -> str:
    return run.partition("_")[0]


def started_at(run: str) -> str:
    """Text that sorts runs by the clock."""
    return run.partition("_")[2]


def _from_version_1(record: dict[str, Any]) -> dict[str, Any]:
    """Migrate a record of version 1, which refitted whenever the options changed and kept no shares."""
    return record | {
        "model_options": record.get("options"),
        "small_day": False,
        "leaf_shares": None,
        "group_shares": None,
    }


def _from_version_2(record: dict[str, Any]) -> dict[str, Any]:
    """Migrate a record of version 2, which read one day and measured drift from the rankings of its model."""
    options = record.get("model_options")
    return {
        **record,
        **dict.fromkeys(["leading", "pinned", "refit_gain", "people", "moved_share", "junk_share"]),
        "reference_run": record.get("model_run"),
        "reference_options": how_read(options) if isinstance(options, dict) else None,
        "day_rows": {str(record.get("date")): record.get("rows")},
        "changes": [],
        "alerts": [],
    }


def _from_version_3(record: dict[str, Any]) -> dict[str, Any]:
    """Migrate a record of version 3, which listed the changed items and always assigned the whole window."""
    for name in ITEM_LISTS:
        if not isinstance(record.get(name), list):
            raise ValueError(f"{name!r} is not a list")
    return {
        "rows_undated": 0,  # these three came during that version
        "totals": {},
        "stage_seconds": {},
        **record,
        **dict.fromkeys(["coast_spark_version", "next_ids", "reference_reading"]),
        **{f"n_{name}": len(record[name]) for name in ITEM_LISTS},
        "rows_assigned": record.get("rows_used"),
        "purged": False,
    }


def _check(record: dict[str, Any]) -> None:
    """Raise ValueError unless the record has every field, and the fields agree."""
    for name, kinds in _FIELDS.items():
        if name not in record:
            raise ValueError(f"{name!r} is missing")
        if type(record[name]) not in kinds:
            raise ValueError(f"{name!r} is {record[name]!r}")
    run = RUN_NAME.fullmatch(record["run"])
    names_other_runs = all(RUN_NAME.fullmatch(record[name]) for name in ("model_run", "reference_run"))
    if not run or run[1] != record["date"] or not names_other_runs:
        raise ValueError("its date and its runs' names do not agree")
    if not all(isinstance(alert, dict) and {"kind", "text"} <= alert.keys() for alert in record["alerts"]):
        raise ValueError("an alert has no kind or no text")
    if not all(isinstance(sums, list) and {*map(type, sums)} <= {*_NUMBER} for sums in record["totals"].values()):
        raise ValueError("the totals are not numbers")
    for of in ("leaf", "group"):
        if record["next_ids"] is not None and type(record["next_ids"].get(of)) is not int:
            raise ValueError(f"the next {of} id is not a number")
        ids, shares = record[f"{of}_ids"], record[f"{of}_shares"]
        shares_are_valid = shares is None or (
            len(shares) == len(ids) and all(type(share) in _NUMBER for share in shares)
        )
        if not shares_are_valid or not all(type(its_id) is int and 0 <= its_id < 2**31 for its_id in ids):
            raise ValueError(f"the {of} ids or shares are not numbers")


def parse_record(content: bytes | str, name: str) -> dict[str, Any]:
    """A stored record of any version, migrated and checked. It has the keys of `Record`, and any `ITEM_LISTS`."""
    try:
        record = json.loads(content)
        version = record.get("version") if isinstance(record, dict) else None
        if type(version) is not int or version < 1:
            raise ValueError("it has no version")
        if version <= VERSION:
            for migrate in (_from_version_1, _from_version_2, _from_version_3)[version - 1 :]:
                record = migrate(record)
            _check(record)
            return record
    except (ValueError, RecursionError) as error:
        raise CoastError(
            f"{name} is damaged, or is not the record of a run: {error}. "
            "Restore it, or delete it and run its date again."
        ) from None
    raise CoastError(f"{name} was published by a newer coast_spark. Upgrade this one.")


def without_item_lists(stored: dict[str, Any]) -> Record:
    return cast(Record, {name: value for name, value in stored.items() if name not in ITEM_LISTS})
