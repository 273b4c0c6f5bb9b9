"""The stored record of a published run. A change to its shape needs a new VERSION and a migration from the last."""

from __future__ import annotations

import json
import re
from typing import Any, cast

from ..runtime.errors import CoastError
from ..runtime.results import Record
from .settings import how_read

VERSION = 3
RUN_NAME = re.compile(r"(\d{4}-\d\d-\d\d)_(\d{8}T\d{12})_[0-9a-f]{6}")
"""The date, the time in UTC at which the run started, and a random part."""

_NONE = type(None)
_NUMBER = (int, float)
# The types that each field of a record may have.
_FIELDS: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(["run", "model_run", "reference_run", "date", "digest"], (str,)),
    **dict.fromkeys(["options", "model_options", "reference_options", "day_rows", "totals", "stage_seconds"], (dict,)),
    **dict.fromkeys(["rows", "rows_used", "rows_set_aside", "rows_undated", "n_leaves"], (int,)),
    **dict.fromkeys(["n_rankings", "distortion", "seconds"], _NUMBER),
    **dict.fromkeys(["drift_p_value", "drift_effect", "refit_gain", "moved_share", "junk_share"], (*_NUMBER, _NONE)),
    **dict.fromkeys(["drift", "refitted", "small_day"], (bool,)),
    **dict.fromkeys(["leaf_ids", "group_ids", "items_added", "items_removed", "changes", "alerts"], (list,)),
    **dict.fromkeys(["leaf_shares", "group_shares"], (list, _NONE)),
    **dict.fromkeys(["refit_reason", "leading", "pinned"], (str, _NONE)),
    "people": (dict, _NONE),
}


def started_at(record: Record) -> str:
    """Text that sorts runs by the clock."""
    return record["run"].partition("_")[2]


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
        ids, shares = record[f"{of}_ids"], record[f"{of}_shares"]
        shares_are_valid = shares is None or (
            len(shares) == len(ids) and all(type(share) in _NUMBER for share in shares)
        )
        if not shares_are_valid or not all(type(its_id) is int and 0 <= its_id < 2**31 for its_id in ids):
            raise ValueError(f"the {of} ids or shares are not numbers")


def parse_record(content: bytes, name: str) -> Record:
    """A stored record of any version, migrated to the current one and checked."""
    try:
        record = json.loads(content)
        version = record.get("version") if isinstance(record, dict) else None
        if type(version) is not int or version < 1:
            raise ValueError("it has no version")
        if version <= VERSION:
            for migrate in (_from_version_1, _from_version_2)[version - 1 :]:
                record = migrate(record)
            record.setdefault("rows_undated", 0)  # they were not always counted
            record.setdefault("totals", {})
            record.setdefault("stage_seconds", {})
            _check(record)
            return cast(Record, record)
    except (ValueError, RecursionError) as error:
        raise CoastError(
            f"{name} is damaged, or is not the record of a run: {error}. "
            "Restore it, or delete it and run its date again."
        ) from None
    raise CoastError(f"{name} was published by a newer coast_spark. Upgrade this one.")
