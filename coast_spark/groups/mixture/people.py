"""What each person counts for in a mixture, so that no bot, default list or tireless judge can make or hide a taste."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...data.block import Ragged
from ...engine.population import Population
from ...runtime.arrays import Array, rounded
from ..kinds import SHORTEST_COPY
from .choices import Choices
from .damping import NO_DAMPING, Damping
from .plackett_luce import PlackettLuceMixture

# Bounds on time and memory, once the sample's copies are rows of their own.
_MAX_ROWS = 2**15  # of the sample
_MAX_ENTRIES = 2**19  # in all of its rows

# The statistical constants are heuristics, with no record of tuning. Each says what it trades.
# How much likelier than by its items' popularity a ranking may well be, within its own taste. Higher lets a bot's
# copies pass for a taste, and lower flattens a tight one.
_CONCENTRATION = 1000
_MIN_DISTINCT_RANKINGS = 200  # with fewer, copies are not capped, since they are all the signal there is
# In multiples of the median survey weight. Higher lets one respondent pass for a taste; lower ignores the design.
_MAX_WEIGHT_RATIO = 5
_LONG_QUANTILE = 0.9  # of the people's numbers of choices
# A person counts in full up to this many times that quantile. On MovieLens a lower bound loses likelihood, and a higher
# one gains none.
_MAX_CHOICES_FACTOR = 2.0
_MIN_COPIES = 12  # a list that gets its own taste has so many times the usual copies, and the plausible ones
_MIN_COPIED_SHARE = 0.01  # and it has at least this share of the population


def _rows_are_respondents(population: Population) -> bool:
    """Whether the weights of the sample are single people's, and not mostly sums over equal rankings."""
    sample = population.sample("lists", representative=False)
    is_merged = sample.is_everything and population.rankings > 2 * len(sample.hashes)
    return population.survey and not population.by_user and not is_merged


@dataclass(frozen=True)
class Influence:
    """The rule that turns a block's weights into those of the sums, in which an ordinary person counts once."""

    unit: float  # the weight of one ranking
    most_choices: float  # a person who makes more counts as if they had made so many
    most_own: float  # of a row's weight, what can be one person's: the rest is other people with the same list
    most_weight: float = np.inf  # of a row
    damping: Damping = NO_DAMPING
    temperature_power: float = 1.0  # below 1, people are shared among tastes less than the damping would have it

    @classmethod
    def of(cls, population: Population) -> Influence:
        sample = population.sample("lists", representative=False).block
        counts = Choices(sample).person_counts
        long = np.quantile(counts[counts > 0], _LONG_QUANTILE, method="lower") if counts.any() else 1
        unit = population.ranking_unit
        most_weight = np.inf
        if _rows_are_respondents(population):
            unit = min(unit, _MAX_WEIGHT_RATIO * float(np.median(sample.row_weights)))
            most_weight = _MAX_WEIGHT_RATIO**2
        most_own = _MAX_WEIGHT_RATIO if population.survey else 1.0
        return cls(float(np.float32(unit)), _MAX_CHOICES_FACTOR * long, most_own, most_weight)

    @property
    def undamped(self) -> Influence:
        return replace(self, damping=NO_DAMPING)

    def own_weights(self, choices: Choices) -> Array:
        """The part of each list's weight that is one person's."""
        return np.minimum(choices.lists.row_weights / self.unit, self.most_own) * self.length_factors(choices)

    def weights(self, choices: Choices) -> Array:
        """The weight of each list in the sums."""
        return np.minimum(choices.lists.row_weights / self.unit, self.most_weight) * self.length_factors(choices)

    def length_factors(self, choices: Choices) -> Array:
        """A factor for each list, which is 1 unless its person makes too many choices, or there is damping."""
        counts = choices.person_counts
        factors = self.most_choices / np.maximum(counts, self.most_choices)
        return choices.lists.to_rankings(factors * self.damping.weights(counts) if self.damping else factors)

    def temperatures(self, choices: Choices) -> Array:
        """What each person's log-posteriors are divided by, in the responsibilities of the sums."""
        return self.damping.temperatures(choices.person_counts) ** self.temperature_power

    def person_weights(self, choices: Choices) -> Array:
        """The weight of each person in the tastes' shares, which damping leaves as it is."""
        return choices.lists.weighted(self.undamped.weights(choices)).person_weights


def _plausible_copies(lists: Ragged, log_likelihoods: Array, people: float) -> Array:
    """Of so many people, how many could have arrived at each of these distinct rankings on their own."""
    from scipy.special import gammaln

    orders_of_ties = lists.row_sums(gammaln(lists.tier_sizes + 1.0) * lists.opens_tier)
    return 1 + np.floor(_CONCENTRATION * people * np.exp((log_likelihoods + orders_of_ties).clip(max=0)))


def _by_popularity(lists: Ragged) -> Array:
    """The log-likelihood of each list, if an item's worth were its number of listings."""
    listings = np.bincount(lists.items, minlength=lists.n_items) + 0.5
    choices = Choices(replace(lists, unknown=False))
    return choices.under(listings[choices.items] / listings.sum()).log_likelihoods


def copied_lists(population: Population, tastes: PlackettLuceMixture, least_share: float) -> list[Ragged]:
    """Each list that a good part of the population has, although neither popularity nor these tastes account for it."""
    lists = population.sample("lists").block.ragged().in_item_order()
    if population.survey or lists.weights is None or len(lists) < _MIN_DISTINCT_RANKINGS:
        return []
    usual = float(np.median(lists.weights))
    least = max(_MIN_COPIES * usual, max(_MIN_COPIED_SHARE, least_share) * population.weight)
    if not len(rows := np.flatnonzero((lists.weights >= least) & (lists.lengths >= SHORTEST_COPY))):
        return []
    heavy = lists.take(rows)
    likeliest = np.maximum(_by_popularity(lists)[rows], tastes.log_likelihoods(heavy))
    is_copied = heavy.row_weights > _MIN_COPIES * _plausible_copies(heavy, likeliest, population.weight)
    return [heavy.take(np.array([row])) for row in np.flatnonzero(is_copied)]


def independent_people(lists: Ragged, people: Array, survey: bool) -> Array:
    """How many people each distinct ranking stands for, without the copies that are too many to be chance: a default
    list, a bot, or a weight. One copy would predict another, and each such ranking would pass for a taste."""
    if len(lists) < _MIN_DISTINCT_RANKINGS or people.max() <= min(1, people.min()):
        return people
    each = _MAX_WEIGHT_RATIO * float(np.median(people)) if survey or np.median(people) < 1 else 1.0
    return np.minimum(people, _plausible_copies(lists, _by_popularity(lists), len(lists)) * each)


def spread_over(people: Ragged, count: int) -> Ragged:
    """At most so many of the people, at even steps through them."""
    return people.take_people(np.unique(np.linspace(0, people.n_people - 1, count).astype(int)))


def people_of(population: Population, independent: bool = False) -> Ragged:
    """The sample with a row for each person, up to a bound, as held-out tests and null replicates need it."""
    lists = population.sample("lists").block.ragged().in_item_order()
    if lists.weights is None:
        return lists
    if population.by_user:  # the sample has whole people, and merges nothing
        return lists.weighted(rounded(lists.weights / lists.weights.mean(), 30))
    people = rounded(lists.weights / population.unit, 30)
    if independent:
        people = independent_people(lists, people, population.survey)
    if _rows_are_respondents(population) and population.sample("lists").is_everything:
        # In Kish's units, after any cap.
        return lists.weighted(rounded(people * people.sum() / (people**2).sum(), 30))
    most = max(len(lists), min(_MAX_ROWS, int(_MAX_ENTRIES / max(population.mean_length, 1))))
    return lists.take(lists.weighted(people).evenly(max(2, min(most, round(people.sum()))))).weighted(None)
