"""Groups by a Plackett-Luce mixture: found on the sample, then settled by passes over all the rankings.

In a pass, executors weigh each list and return wins and exposure for each item and taste. The driver makes the next
worths from their sums, so its memory follows the catalogue and never the rows.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from ..count.cells import Cell
from ..count.listings import Listings
from ..count.pairs import Counts
from ..engine.population import Population
from ..median import Median
from ..rankings.block import Block
from ..rankings.forms import Ragged
from ..rankings.items import most_ranked
from ..runtime.arrays import Array, rounded, slices_costing
from ..runtime.messages import progress
from ..tree.tree import Tree
from .census import Census
from .luce import Choices, Evidence, Prior, Tastes
from .mixture_search import MixtureSearch
from .partition import Groups, chances_of
from .people import people_of

_MOST_GROUPS = 16  # that `auto` takes
_SEARCHED_SIGHTINGS, _SEARCHED_ITEMS = 3, 2000  # in a larger catalogue, the search leaves out items seen less often
_FEWEST_JUDGED = 1000  # lists, for counting tastes
_WELL_SEEN = 20  # with `unknown`, an item in fewer lists is pulled towards an equal worth
_WEIGHED_CELLS = 2**23  # entries times tastes in memory at once
_WATCHED_LISTS, _STEADY = 4096, 0.02  # passes stop when no more than this share of those lists changes group
_DRIVER_EFFORT = 4e7  # entries times tastes times rounds


@dataclass(frozen=True, eq=False)
class Mixture:
    tastes: Tastes
    evidence: Evidence  # of all the rankings, in observations, from which the prior makes the tastes
    prior: Prior
    reason: str | None

    def only(self, kept: list[int]) -> Mixture:
        return replace(self, tastes=self.tastes.only(kept), evidence=self.evidence.only(kept))


def _prior(unknown: bool, sightings: Array) -> Prior:
    """With `last` every list says something of every item, so no item lacks exposure."""
    if not unknown:
        return Prior(1.0, 1e-4)
    return Prior(4.0, np.maximum((_WELL_SEEN - sightings) / 5, 1e-4))


@dataclass(frozen=True, eq=False)
class Start:
    """What the search on the sample found."""

    tastes: Tastes  # over the whole catalogue
    strength: float  # of the prior that suits them
    reason: str | None  # why there are so many


def search_sample(population: Population, wanted: int | str) -> Start:
    people = people_of(population, independent=True)
    sightings = np.bincount(people.items, minlength=people.n_items)
    common = most_ranked(sightings, max(_SEARCHED_ITEMS, int((sightings >= _SEARCHED_SIGHTINGS).sum())))
    search = MixtureSearch(people.only(common).ragged(), _prior(people.unknown, sightings[common]), population.seed)
    fit, reason = search.with_groups(wanted) if isinstance(wanted, int) else search.with_real_groups(_MOST_GROUPS)

    worths = np.full((people.n_items, len(fit.tastes)), fit.tastes.worths.mean() if people.unknown else 0.0)
    worths[common] = fit.tastes.worths
    evidence = Choices(people).weigh(Tastes.of(fit.tastes.shares, worths), fit.chances)[0]
    strength = search.best_strength(fit) if people.unknown else search.prior.to_everyone
    return Start(replace(_prior(people.unknown, sightings), to_everyone=strength).update(evidence), strength, reason)


@dataclass(frozen=True, eq=False)
class RealTastes:
    """How many tastes a sample shows, whatever segments are then made of them."""

    lists: Ragged
    chances: Array  # [list, taste]
    reason: str

    def __len__(self) -> int:
        return self.chances.shape[1]


def real_tastes(population: Population, most: int, entries: int, unknown: bool | None = None) -> RealTastes:
    """From about so many entries of the sample, read with another meaning of `unknown` if one is given."""
    people = people_of(population, independent=True)
    rows = max(_FEWEST_JUDGED, int(entries / max(population.mean_length, 2)))
    count = min(people.n_people, max(_FEWEST_JUDGED, rows * people.n_people // len(people)))
    people = people.take_people(np.unique(np.linspace(0, people.n_people - 1, count).astype(int)))
    if unknown is not None:
        people = replace(people, unknown=unknown)
    sightings = np.bincount(people.items, minlength=people.n_items)
    fit, reason = MixtureSearch(people, _prior(people.unknown, sightings), population.seed).with_real_groups(most)
    return RealTastes(people, people.to_rankings(fit.chances), reason)


def _weigh(tastes: Tastes, block: Block) -> Evidence:
    parts = slices_costing(block.by_person(block.lengths.astype(np.int64)) * len(tastes), _WEIGHED_CELLS)
    return reduce(operator.add, (Choices(block.take_people(rows)).weigh(tastes)[0] for rows in parts))


Steady = Callable[[Tastes, Tastes, Evidence], bool]
"""Whether a step of EM, from one set of tastes to the next, was small enough to be the last."""


def _worths_steady(tolerance: float, before: Tastes, after: Tastes, evidence: Evidence) -> bool:
    """By the root mean square change of the log-worths, over the wins."""
    squares = np.log(after.worths / before.worths) ** 2
    return bool((squares * evidence.wins).sum() <= tolerance**2 * evidence.wins.sum())


def _members_steady(watched: Block, before: Tastes, after: Tastes, evidence: Evidence) -> bool:
    moved = _likeliest(before, watched) != _likeliest(after, watched)
    return bool(np.average(moved, weights=watched.row_weights) <= _STEADY)


def _likeliest(tastes: Tastes, block: Block) -> Array:
    return chances_of(tastes, block).argmax(axis=1)


def _leap(path: list[Tastes], wins: Array) -> Tastes:
    """Where two steps of EM are heading: Varadhan and Roland's squared extrapolation, in the log-worths."""
    start, middle, end = (np.log(each.worths) for each in path)
    step, bend = middle - start, end - 2 * middle + start
    reach = np.clip(np.sqrt((step**2 * wins).sum() / max((bend**2 * wins).sum(), 1e-300)), 1, 50)
    logs = start + 2 * reach * step + reach**2 * bend
    return Tastes.of(path[-1].shares, np.exp(logs - logs.max(axis=0))).settled()


def _converge(
    weigh: Callable[[Tastes], Evidence], prior: Prior, tastes: Tastes, steady: Steady, most: int
) -> tuple[Tastes, Evidence]:
    """EM, with a leap after every two plain steps. A leap that lowers the likelihood is taken back."""
    path, evidence, leap = [tastes], None, None
    for _ in range(most):
        weighed = weigh(leap or path[-1])
        if leap and evidence and weighed.log_likelihood < evidence.log_likelihood:
            path, leap = path[-1:], None
            continue
        start, evidence = leap or path[-1], weighed
        path, leap = [*([] if leap else path), prior.update(evidence).settled()], None
        if steady(start, path[-1], evidence):
            break
        if len(path) == 3:
            leap = _leap(path, evidence.wins)
    assert evidence is not None
    return path[-1], evidence


def settle_mixture(population: Population, start: Start) -> Mixture:
    tastes = start.tastes
    sightings = rounded(population.ranked / population.ranking_unit, 30)
    prior = replace(_prior(population.reading.unranked == "unknown", sightings), to_everyone=start.strength)
    sample = population.lowest_hashes
    entries = int(sample.block.lengths.sum())
    choices = Choices(sample.block) if sample.complete and entries * len(tastes) <= _WEIGHED_CELLS else None

    def weigh(tastes: Tastes) -> Evidence:
        if choices:
            return choices.weigh(tastes)[0].scaled(1 / population.ranking_unit)
        return population.nearby.total(partial(_weigh, tastes), 2 * tastes.worths.nbytes).scaled(
            1 / population.ranking_unit
        )

    # One taste is an estimate that people quote. Several need only be steady enough to tell who belongs where.
    if sample.complete:
        most = int(np.clip(_DRIVER_EFFORT / (entries * len(tastes) + tastes.worths.size), 6, 300))
        steady: Steady = partial(_worths_steady, 3e-7 if len(tastes) == 1 else 1e-4)
    elif len(tastes) == 1:
        steady, most = partial(_worths_steady, 2e-5), 24
    else:
        steady, most = partial(_members_steady, population.list_sample.block.at_most(_WATCHED_LISTS)), 8
    with progress("Settling the groups"):
        tastes, evidence = _converge(weigh, prior, tastes.settled(), steady, most)
    by_size = np.argsort(-tastes.shares, kind="stable").tolist()
    return Mixture(tastes, evidence, prior, start.reason).only(by_size)


def mixture_groups(
    population: Population,
    shape: Tree,
    mixture: Mixture,
    n_covered: int,
    solve: Callable[[list[Counts]], list[Median]],
) -> tuple[Groups, Mixture, dict[Cell, Listings]]:
    """Count the members of each taste, over its own leading items. A taste that has none is dropped."""
    tastes = mixture.tastes
    covered = [most_ranked(rounded(column, 24), n_covered) for column in mixture.evidence.wins.T]
    leaves, members = Census(shape, partial(_likeliest, tastes), dict(enumerate(covered))).take(population)
    kept = sorted(members, key=lambda group: -float(f"{members[group].listings.weight:.10e}"))
    counts = [counts for group in kept if (counts := members[group].counts)]
    groups = Groups(
        ids=list(range(len(kept))),
        covered=[covered[group] for group in kept],
        counts=counts,
        medians=solve(counts),
        overlap=dict(zip(shape.leaves, np.stack([members[group].by_leaf for group in kept]).T)),
        reason=mixture.reason,
        tastes=tastes.only(kept).settled(),
        listings=[members[group].listings for group in kept],
    )
    return groups, replace(mixture.only(kept), tastes=tastes.only(kept).settled()), leaves
