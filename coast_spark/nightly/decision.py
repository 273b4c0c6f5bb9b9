"""Whether tonight's rankings call for a new model."""

from __future__ import annotations

import statistics
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..data.block import Block
from ..data.items import positions_in
from ..engine.overlap import Popularity
from ..engine.population import Population
from ..model.fitted import Fitted
from ..report.charts import Drift
from ..runtime.arrays import Array
from ..runtime.errors import listed
from ..runtime.messages import notice, quiet
from ..runtime.options import FitOptions
from ..runtime.results import ComparisonSummary, Record
from ..stats.compare import comparable, compare, shown_differs
from .settings import Settings
from .state import State

# Heuristics, with no record of tuning. Lower values refit, or suspect the feed, sooner and more often for nothing.
_COMMON_ITEM, _SURE_SIGHTINGS = 0.01, 15  # the share of lists, and the number, with which one item matters
_NEW_ENTRIES = 0.05  # the share of entries that may be of new items, beyond those expected
_GAP = 0.5  # the change in the share of missing values that is taken for a fault in the feed
_USUAL_DAYS = 7

RefitReason = Literal[
    "first run",
    "model missing",
    "drift",
    "items changed",
    "options changed",
    "attributes changed",
    "reference missing",
    "reference too small",
    "always",
]
"""As a run's record stores it."""


@dataclass(frozen=True)
class Decision:
    reason: RefitReason | None  # None to keep the model
    small_day: bool
    drift: Drift | None = None  # None if it was not tested
    effect: float | None = None
    drifted: bool = False


def changed_items(current: Fitted, today: Population) -> tuple[Array, Array]:
    """Which of today's items are new, and which of the model's are gone."""
    now, counts = Popularity.of(today), current.item_counts_of(())
    ranked = counts.ranked if counts else np.full(len(current.catalogue), current.tree.root.weight)
    then = Popularity(
        current.catalogue, ranked, current.tree.root.weight, current.unit, bool(current.account.items_cut)
    )
    return now.absent_from(then), then.absent_from(now)


def _items_matter(current: Fitted, today: Population) -> bool:
    """Whether the items have changed enough for a new model. In a catalogue, rare ones come and go every day."""
    then, (is_new, is_gone) = current.item_counts_of(()), changed_items(current, today)
    if then is None:  # a model of format version 1
        return bool(is_new.any() or is_gone.any())
    common = max(_COMMON_ITEM * today.weight, _SURE_SIGHTINGS * today.unit)
    if not current.open_ended:  # on a small day, an item may be on most lists and still on few
        common = min(common, today.weight / 4)
    if (today.ranked[is_new] > common).any() or (then.ranked[is_gone] * today.weight / then.weight > common).any():
        return True
    # Good and Turing: the share of entries that were of items seen once is the share to expect of new ones.
    expected = then.ranked[then.ranked <= 1.5 * current.unit].sum() / then.ranked.sum()
    return bool(today.ranked[is_new].sum() > (1.5 * expected + _NEW_ENTRIES) * today.ranked.sum())


def _same_attributes(current: Fitted, today: Population) -> bool:
    """Whether today's rows can answer the model's questions."""
    then, now = (
        [(attribute.name, attribute.kind, attribute.match_case) for attribute in spec.attributes]
        for spec in (current.spec, today.spec)
    )
    return not current.by_attributes or then == now


def _missing_share(block: Block) -> Array:
    assert block.attributes is not None
    return np.isnan(block.attributes) @ block.row_weights / block.total


def _gaps(state: State, today: Population) -> tuple[list[str], bool]:
    """The attributes that the model asks about and that are suddenly missing; and whether any is back."""
    current = state.fitted
    if not current.by_attributes or not state.reference or not _same_attributes(current, today):
        return [], False
    rise = _missing_share(today.sample().block) - _missing_share(state.reference.rankings)
    asked = sorted({attribute for attribute, _ in current.tree.questions.values()})
    missing = [current.spec.attributes[attribute].name for attribute in asked if rise[attribute] > _GAP]
    return missing, bool((rise < -_GAP).any())


def _effect(comparison: ComparisonSummary) -> float:
    """The largest change in taste; not one in what was shown."""
    if shown_differs(comparison):
        return abs(comparison["stated_pair_effect"])
    return max(comparison["share_effect"], comparison["pair_effect"], abs(comparison["depth_effect"]))


def _compared(state: State, today: Population, fit: FitOptions) -> ComparisonSummary | None:
    """Today against the rankings that the model was fitted on, over the items that both have."""
    current = state.fitted
    shared = np.flatnonzero(positions_in(current.catalogue.keys, today.items.keys) >= 0)
    if state.reference is None or len(shared) < 2:
        return None
    # In a catalogue, an item that no list has today was still there to be chosen.
    same_items = current.open_ended or len(shared) == len(current.catalogue)
    items = current.catalogue if same_items else current.catalogue.only(shared)
    model = current if same_items and _same_attributes(current, today) else None
    sides = [state.reference.population(current).over(items), today.over(items)]
    if not all(map(comparable, sides)):
        return None
    fresh = FitOptions(tree_items=fit.tree_items, labels=None if model else current.labels or None)
    with quiet():
        return compare(sides, model, fresh, seen=True)


def _is_enough(state: State) -> bool:
    """A model from a handful of rankings could never be shown to have drifted."""
    return state.reference is None or comparable(state.reference.population(state.fitted))


def _is_small(today: Population, earlier_days: list[Record], share: float) -> bool:
    """Against the median of the last days, so that a lasting fall becomes the usual within a week."""
    if not (recent := earlier_days[-_USUAL_DAYS:]):
        return False
    usual_rows = statistics.median(record["rows_used"] for record in recent)
    usual_weight = statistics.median(record["n_rankings"] for record in recent)
    return today.account.rows_used < share * usual_rows or today.weight < share * usual_weight


def decide(
    today: Population,
    as_known: Population,
    state: State | None,
    earlier_days: list[Record],
    date: str,
    settings: Settings,
    fit: FitOptions,
) -> Decision:
    """`state` is of the model of the last of `earlier_days`. `as_known` is today, with no item of that model cut."""
    small_day = _is_small(today, earlier_days, settings.min_day_share)
    if state is None:
        return Decision("model missing" if earlier_days else "first run", small_day)
    baseline, keep = earlier_days[-1], Decision(None, small_day)
    if comparison := _compared(state, as_known, fit):
        drift, effect = Drift(comparison, baseline["model_run"][:10], date, settings.drift_alpha), _effect(comparison)
        drifted = bool(comparison["p_value"] < settings.drift_alpha and effect >= settings.drift_min_effect)
        keep = replace(keep, drift=drift, effect=effect, drifted=drifted)

    missing_attributes, attribute_is_back = _gaps(state, today)
    options_changed = baseline["model_options"] != settings.options
    reasons: dict[RefitReason, bool] = {
        "drift": keep.drifted,
        "items changed": _items_matter(state.fitted, today),
        "options changed": options_changed,
        "attributes changed": attribute_is_back,
        "reference missing": state.reference is None,
        "reference too small": comparable(today) and not _is_enough(state),
        "always": settings.refit == "always",
    }
    reason = next((name for name, applies in reasons.items() if applies), None)

    if not _same_attributes(state.fitted, today):  # the model cannot score today's rows, however few they are
        return replace(keep, reason=reason or "attributes changed")
    if missing_attributes and not options_changed:
        notice(
            f"On {date}, {listed(missing_attributes)} is missing far more often than in the model's data, "
            "so the model is kept."
        )
        return keep
    if reason and small_day:
        notice(
            f"{date} has less than min_day_share={settings.min_day_share:g} of the usual rankings, "
            f"so the model is kept, where it would have been refitted ({reason})."
        )
        return keep
    return replace(keep, reason=reason)
