"""The sample as a row for each person, which is what holding out and simulated twins need."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..engine.population import Population
from ..rankings.forms import Ragged
from ..runtime.arrays import Array, rounded
from .luce import Choices, Tastes

_MOST_ROWS, _MOST_ENTRIES = 2**15, 2**19
_VARIED = 200  # distinct rankings; with fewer, the copies are what there is to go by
_CONCENTRATION = 1000  # how much likelier than by its items' popularity a ranking may well be, within its own taste
_HEAVIEST = 5  # times the median survey weight


def _plausible_copies(lists: Ragged) -> Array:
    """How many people could have arrived at each of these distinct rankings on their own."""
    from scipy.special import gammaln

    popularity = Tastes.of(np.ones(1), np.bincount(lists.items, minlength=lists.n_items)[:, None] + 0.5)
    log_chances = Choices(replace(lists, unknown=False)).log_likelihoods(popularity)[:, 0]
    log_chances += lists.row_sums(gammaln(lists.tier_sizes + 1.0) * lists.opens_tier)  # a tie is all of its orders
    return 1 + np.floor(_CONCENTRATION * len(lists) * np.exp(log_chances.clip(max=0)))


def people_of(population: Population, independent: bool = False) -> Ragged:
    """Equal rankings become rows of their own, up to a bound.

    `independent` drops the copies of a ranking that are too many to be chance: a default list, a bot, or a weight.
    One copy would vouch for another, and each such ranking would pass for a taste.
    """
    lists = population.list_sample.block.ragged().in_item_order()
    if lists.weights is None:
        return lists
    if population.by_user:  # the sample has whole people, and merges nothing
        return lists.weighted(rounded(lists.weights / lists.weights.mean(), 30))
    people = rounded(lists.weights / population.unit, 30)
    as_weights = population.survey and population.list_sample.complete and population.rankings <= 2 * len(lists)
    if independent and len(lists) >= _VARIED:
        each = _HEAVIEST * float(np.median(people)) if population.survey or np.median(people) < 1 else 1.0
        people = np.minimum(people, _plausible_copies(lists) * each)
    if as_weights:
        return lists.weighted(people)
    most = max(len(lists), min(_MOST_ROWS, int(_MOST_ENTRIES / max(population.mean_length, 1))))
    return lists.take(lists.weighted(people).evenly(max(2, min(most, round(people.sum()))))).weighted(None)
