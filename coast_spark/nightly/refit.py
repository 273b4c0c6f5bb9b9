"""Whether tonight's rankings call for a new model, and whether they become the reference for drift."""

from __future__ import annotations

import hashlib
import json
import statistics
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np

from ..data.block import Block
from ..engine.population import Population
from ..fitting.start import same_attributes
from ..ingest.overlap import Popularity
from ..ingest.spec import InputSpec
from ..model.fitted import Fitted
from ..runtime.arrays import Array
from ..runtime.errors import listed
from ..runtime.messages import notice
from ..runtime.options import FitOptions, without_placement
from ..runtime.results import Record
from ..stats.compare import comparable
from .alerts import USUAL_DAYS
from .context import Night
from .drift import Drift, measure_drift
from .reference import Reference, attribute_kinds
from .settings import Settings, how_read

# Heuristics, with no record of tuning. Lower values refit, or suspect the feed, sooner and more often for nothing.
_COMMON_ITEM_SHARE = 0.01  # of the lists, which one item must be on for its coming or going to matter
_COMMON_ITEM_LISTS = 15  # lists that it must be on, however small the day
_MAX_NEW_ENTRY_SHARE = 0.05  # of the entries, which may be of new items beyond those expected
_MISSING_SHARE_JUMP = 0.5  # the change in the share of missing values that is taken for a fault in the feed

RefitReason = Literal[
    "first run",
    "model missing",
    "restart",
    "purge",
    "drift",
    "items changed",
    "options changed",
    "reading changed",
    "attributes changed",
    "reference missing",
    "reference too small",
    "always",
]
"""Why a night fitted a model, in the words that its record stores."""


@dataclass(frozen=True)
class RefitChoice:
    """Whether a night refits, and what it found in choosing."""

    reason: RefitReason | None  # None to keep the model
    small_day: bool
    drift: Drift | None = None  # None if it was not tested
    moves_reference: bool = False
    rules_changed: bool = False  # tonight's lists are not made as the reference's were


def reference_options(settings: Settings) -> dict[str, Any]:
    """The settings that must be the same, for two nights' rankings to be compared."""
    return how_read(settings.options) | ({"window_days": settings.window_days} if settings.window_days > 1 else {})


def reading_digest(spec: InputSpec, fit: FitOptions) -> str:
    """A digest of the rules that made the lists, whether the options, a pinned model or detection chose them."""
    rules = asdict(replace(spec.without_dates().rules, time=None, date_order=None))
    rules = {name: value for name, value in rules.items() if value}  # so that a new rule changes no digest
    ranked_columns = spec.columns[len(spec.key_columns) :] if spec.is_long else None
    guests = sorted(spec.missing) if spec.layout.is_log else None
    meaning = [spec.unranked, spec.match_case, spec.weight, spec.user, fit.exclude, fit.roll_up]
    described = json.dumps([rules, ranked_columns, guests, meaning], sort_keys=True)
    return hashlib.sha256(described.encode()).hexdigest()[:16]


def why_it_cannot_score(model: Fitted, today: Population) -> str | None:
    """The cause, if the rows cannot answer the model's questions, or mean another thing by an item or its absence."""
    for option in ("unranked", "match_case"):
        then, now = getattr(model.spec, option), getattr(today.spec, option)
        if then != now:
            return f"it was fitted with {option}={then!r}, and these rows are read with {option}={now!r}"
    return None if same_attributes(model, today) else "these rows have other attributes"


def changed_items(current: Fitted, today: Population) -> tuple[Array, Array]:
    """Which of today's items are new, and which of the model's are gone."""
    now = Popularity.of(today)
    counts = current.item_counts_of(())
    ranked = counts.ranked if counts else np.full(len(current.catalogue), current.tree.root.weight)
    then = Popularity(
        current.catalogue, ranked, current.tree.root.weight, current.unit, bool(current.account.items_cut)
    )
    return now.absent_from(then), then.absent_from(now)


def _items_matter(current: Fitted, today: Population) -> bool:
    """Whether the items have changed enough for a new model. In a catalogue, rare ones come and go every day."""
    then = current.item_counts_of(())
    is_new, is_gone = changed_items(current, today)
    if then is None:  # a model of format version 1
        return bool(is_new.any() or is_gone.any())
    common = max(_COMMON_ITEM_SHARE * today.weight, _COMMON_ITEM_LISTS * today.unit)
    if not current.open_ended:  # on a small day, an item may be on most lists and still on few
        common = min(common, today.weight / 4)
    if (today.ranked[is_new] > common).any() or (then.ranked[is_gone] * today.weight / then.weight > common).any():
        return True
    # Good and Turing: the share of entries that were of items seen once is the share to expect of new ones.
    expected = then.ranked[then.ranked <= 1.5 * current.unit].sum() / then.ranked.sum()
    return bool(today.ranked[is_new].sum() > (1.5 * expected + _MAX_NEW_ENTRY_SHARE) * today.ranked.sum())


def _missing_share(block: Block) -> Array:
    assert block.attributes is not None
    return np.isnan(block.attributes) @ block.row_weights / block.total


def _attribute_outages(current: Fitted, reference: Reference | None, today: Population) -> tuple[list[str], bool]:
    """The attributes that the model asks about and that are suddenly missing; and whether any is back."""
    is_comparable = (
        reference and reference.attributes == attribute_kinds(today.spec) and same_attributes(current, today)
    )
    if not (current.by_attributes and reference and is_comparable):
        return [], False
    rise = _missing_share(today.sample().block) - _missing_share(reference.rankings)
    asked = sorted({attribute for attribute, _ in current.tree.questions.values()})
    missing = [current.spec.attributes[attribute].name for attribute in asked if rise[attribute] > _MISSING_SHARE_JUMP]
    return missing, bool((rise < -_MISSING_SHARE_JUMP).any())


def _is_small(today: Population, earlier_days: list[Record], share: float) -> bool:
    """Whether today has under `share` of the usual rankings.

    The usual is the median of the last days, so that a lasting fall becomes the usual within a week.
    """
    if not (recent := earlier_days[-USUAL_DAYS:]):
        return False
    usual_rows = statistics.median(record["rows_used"] for record in recent)
    usual_weight = statistics.median(record["n_rankings"] for record in recent)
    return today.account.rows_used < share * usual_rows or today.weight < share * usual_weight


def _reading_changed(night: Night, baseline: Record, today: Population) -> bool:
    if baseline["reference_reading"] is None:  # an earlier release's record, which shows only whether the pin changed
        return baseline["pinned"] != night.pinned_digest
    return baseline["reference_reading"] != reading_digest(today.spec, night.fit)


def choose_refit(night: Night, today: Population) -> RefitChoice:
    """Test for drift, and choose whether to refit the model in force.

    The reference moves when drift is reported, or when it can no longer show any. A purge makes no test, since the
    results would name the reference's items.
    """
    current, lineage, settings, restart = night.current, night.lineage, night.settings, night.restart
    baseline = lineage.baseline
    small_day = _is_small(today, lineage.earlier_days, settings.min_day_share)
    if not (current and baseline):
        reason: RefitReason = "model missing" if baseline else "first run"
        return RefitChoice(None if current else reason, small_day, moves_reference=True)
    reference = lineage.reference
    reading_changed = _reading_changed(night, baseline, today)
    is_read_alike = baseline["reference_options"] == reference_options(settings) and not reading_changed
    drift = None
    if reference and is_read_alike and not night.purge:
        drift = measure_drift(reference, today, current, night.fit, settings.drift_alpha, settings.drift_min_effect)
    missing_attributes, attribute_is_back = _attribute_outages(current, reference, today)
    can_score = not why_it_cannot_score(current, today)
    options_changed = without_placement(baseline["model_options"]) != without_placement(settings.options)
    reasons: dict[RefitReason, bool] = {
        "restart": restart,
        "purge": night.purge,
        "drift": bool(drift and drift.drifted),
        "items changed": _items_matter(current, today),
        "options changed": options_changed,
        "attributes changed": attribute_is_back or not same_attributes(current, today),
        "reading changed": reading_changed or not can_score,
        "reference missing": reference is None,
        "reference too small": bool(reference and not reference.is_enough and comparable(today)),
        "always": settings.refit == "always",
    }
    of_reference: list[RefitReason] = [
        "purge",
        "drift",
        "attributes changed",
        "reference missing",
        "reference too small",
    ]
    moves_reference = not is_read_alike or any(reasons[name] for name in of_reference)
    may_refit = restart or settings.refit != "never"
    first = next((name for name, applies in reasons.items() if applies), None) if may_refit else None
    choice = RefitChoice(first, small_day, drift, moves_reference, not is_read_alike)

    if restart or night.purge or not can_score:  # however few today's rows are
        return choice
    if missing_attributes and not options_changed:
        notice(
            f"On {night.date}, {listed(missing_attributes)} is missing far more often than in the model's data, "
            "so the model is kept."
        )
    elif not small_day:
        return choice
    elif first:
        notice(
            f"{night.date} has less than min_day_share={settings.min_day_share:g} of the usual rankings, "
            f"so the model is kept, where it would have been refitted ({first})."
        )
    return replace(choice, reason=None, moves_reference=False)
