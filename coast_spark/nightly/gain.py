"""How much an update would gain over a model that is kept: it is tried on a sample, and judged on the rest of that."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..count.kernels import distances
from ..data.block import Block
from ..engine.population import Population
from ..fitting.fit import fit_population
from ..groups.mixture.choices import Choices
from ..model.fitted import Fitted
from ..runtime.arrays import dot
from ..runtime.errors import percent
from ..runtime.messages import quiet
from ..runtime.options import FitOptions

_HELD_OUT_EVERY = 4  # one person in so many is held out, to judge the update on
_MIN_PEOPLE = 40  # in the sample, for a gain to be estimated
_MIN_GAIN = 0.0005  # a smaller gain is reported as none


def _is_by_tastes(fitted: Fitted) -> bool:
    return bool(fitted.groups_lead and fitted.groups and fitted.groups.tastes)


def _log_likelihood(fitted: Fitted, block: Block) -> float:
    """Mean log-likelihood per choice."""
    assert fitted.tastes
    choices = dot(Choices(block).person_counts, block.person_weights)
    return dot(fitted.tastes.log_likelihoods(block), block.person_weights) / max(choices, 1e-300)


def _distortion(fitted: Fitted, of: str, block: Block) -> float:
    """The sum of the rankings' distances to the medians of their segments, over the tree's items."""
    if of == "group" and fitted.groups:
        to_own = distances(block, np.stack([median.order for median in fitted.groups.medians])).min(axis=0)
    else:
        to_own = distances(block, fitted.leaf_orders)[fitted.tree.route(block), np.arange(len(block))]
    return dot(to_own, block.row_weights)


def refit_gain(kept: Fitted, today: Population, options: FitOptions) -> float | None:
    """What an update would gain: for a mixture, how much likelier a choice becomes; else the share of distortion saved.

    Both are over the kept model's items. None if the rankings are too few to tell.
    """
    items = kept.catalogue if _is_by_tastes(kept) else kept.items
    block = today.over(items).sample("lists").block
    if block.n_people < _MIN_PEOPLE:
        return None
    is_held_out = np.arange(block.n_people) % _HELD_OUT_EVERY == 0
    held_out, rest = (block.take_people(np.flatnonzero(side)) for side in (is_held_out, ~is_held_out))
    population = Population.of_block(
        rest.weighted(rest.row_weights / today.ranking_unit), items, today.spec, today.seed
    )
    options = replace(options, labels=None, item_attributes=None, stability=None, recommend=None, median="local_search")
    if _is_by_tastes(kept):
        options = replace(options, groups=options.groups or "auto", group_method="mixture", max_leaves=1, tree_items=2)
    else:
        options = replace(options, tree_items=len(items), group_method="nearest" if kept.groups_lead else "auto")
    with quiet():
        updated = fit_population(population, options, kept)
    if _is_by_tastes(kept):
        return float(np.float32(math.expm1(_log_likelihood(updated, held_out) - _log_likelihood(kept, held_out))))
    before, after = (_distortion(model, kept.leading, held_out) for model in (kept, updated))
    return float(np.float32(1 - after / before)) if before else 0.0


def gain_text(kept: Fitted, gain: float) -> str:
    if gain < _MIN_GAIN:
        return "A refit would gain nothing."
    if _is_by_tastes(kept):
        return f"A refit would make a held-out choice {percent(gain)} likelier."
    return f"A refit would lower the held-out distortion by {percent(gain)}."
