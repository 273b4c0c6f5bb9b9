"""The record of a published run. A change to its shape needs a new VERSION and a migration from the last."""

from __future__ import annotations

import json
import re
from typing import Any, cast

from ..runtime.errors import CoastError
from ..runtime.summaries import Record

VERSION = 2
RUN_NAME = re.compile(r"(\d{4}-\d\d-\d\d)_(\d{8}T\d{12})_[0-9a-f]{6}")
"""The date, the time in UTC at which the run started, and a random part."""

_NONE, _NUMBER = type(None), (int, float)
_FIELDS: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(["run", "model_run", "date", "digest"], (str,)),
    **dict.fromkeys(["options", "model_options"], (dict,)),
    **dict.fromkeys(["rows", "rows_used", "rows_set_aside", "n_leaves"], (int,)),
    **dict.fromkeys(["n_rankings", "distortion", "seconds"], _NUMBER),
    **dict.fromkeys(["drift_p_value", "drift_effect"], (*_NUMBER, _NONE)),
    **dict.fromkeys(["drift", "refitted", "small_day"], (bool,)),
    **dict.fromkeys(["leaf_ids", "group_ids", "items_added", "items_removed"], (list,)),
    **dict.fromkeys(["leaf_shares", "group_shares"], (list, _NONE)),
    "refit_reason": (str, _NONE),
}


def started_at(record: Record) -> str:
    """Text that sorts runs by the clock."""
    return record["run"].partition("_")[2]


def _from_version_1(record: dict[str, Any]) -> dict[str, Any]:
    """It refitted whenever the options changed, and kept shares only in the run's folder."""
    return record | {
        "model_options": record.get("options"),
        "small_day": False,
        "leaf_shares": None,
        "group_shares": None,
    }


def _check(record: dict[str, Any]) -> None:
    for name, kinds in _FIELDS.items():
        if name not in record:
            raise ValueError(f"{name!r} is missing")
        if type(record[name]) not in kinds:
            raise ValueError(f"{name!r} is {record[name]!r}")
    run = RUN_NAME.fullmatch(record["run"])
    if not run or run[1] != record["date"] or not RUN_NAME.fullmatch(record["model_run"]):
        raise ValueError("its date and its runs' names do not agree")
    for of in ("leaf", "group"):
        ids, shares = record[f"{of}_ids"], record[f"{of}_shares"]
        sound_shares = shares is None or len(shares) == len(ids) and all(type(share) in _NUMBER for share in shares)
        if not sound_shares or not all(type(its_id) is int and 0 <= its_id < 2**31 for its_id in ids):
            raise ValueError(f"the {of} ids or shares are not numbers")


def parse_record(content: bytes, name: str) -> Record:
    try:
        record = json.loads(content)
        version = record.get("version") if isinstance(record, dict) else None
        if type(version) is not int or version < 1:
            raise ValueError("it has no version")
        if version <= VERSION:
            _check(record := _from_version_1(record) if version == 1 else record)
            return cast(Record, record)
    except (ValueError, RecursionError) as error:
        raise CoastError(
            f"{name} is damaged, or is not the record of a run: {error}. "
            "Restore it, or delete it and run its date again."
        ) from None
    raise CoastError(f"{name} was published by a newer coast_spark. Upgrade this one.")
