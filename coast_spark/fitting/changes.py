"""The segments that an update began or ended, in words."""

from __future__ import annotations

from ..model.fitted import Fitted
from ..runtime.messages import notice
from ..runtime.results import SegmentChange

_MAX_CHANGE_NOTICES = 10  # further changes are only counted


def change_text(change: SegmentChange) -> str:
    segment = f"{change['of'].capitalize()} {change['id']}"
    other = f"{change['of']} {change['other']}"
    if change["change"] == "born":
        what = "is new" if change["other"] is None else f"was split from {other}"
    else:
        what = "ended" if change["other"] is None else f"was merged into {other}"
    return f"{segment} {what}. {change['evidence']}"


def report_changes(fitted: Fitted) -> None:
    """Give a notice for each change among the leading segments."""
    changes = [change for change in fitted.changes or () if change["of"] == fitted.leading]
    for change in changes[:_MAX_CHANGE_NOTICES]:
        notice(change_text(change))
    if len(changes) > _MAX_CHANGE_NOTICES:
        notice(f"The summary's changes has these and {len(changes) - _MAX_CHANGE_NOTICES:,} more.")
