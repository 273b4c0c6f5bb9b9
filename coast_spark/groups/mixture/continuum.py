"""Whether groups are clusters with gaps between them, or cuts of a continuum.

A taste is put midway between each two neighbouring ones, and only the shares are fitted again, with each person held
out. Between real clusters there is nobody, however much they overlap, so the midway tastes get no share. In a continuum
there are as many people on a border as anywhere.
"""

from __future__ import annotations

import numpy as np

from ...data.block import Ragged
from ...runtime.arrays import Array
from .choices import Choices
from .e_step import Estimate, held_out_candidates
from .people import Influence, spread_over

# Groups cut a continuum if the midway tastes take this share of the people near a tested border. The benchmark
# `continuum` has the populations that it was set on.
_MIDWAY_SHARE = 0.3
_MAX_BORDERS = 16  # the most crowded ones are tested
_TEST_ENTRIES = 2**15  # the test uses people with about so many entries in all
_MIN_TEST_PEOPLE = 1000  # or so many people, if that is more
_EM_STEPS = 150  # for the shares


def few_people(people: Ragged) -> Ragged:
    """As many of the people as the test needs."""
    count = max(_MIN_TEST_PEOPLE, int(_TEST_ENTRIES * people.n_people / max(people.size, 1)))
    return spread_over(people, count)


def midway_share(estimate: Estimate, influence: Influence, people: Ragged, is_taste: Array) -> float:
    """The share of the people near borders that midway tastes take. Only borders between two tastes count."""
    choices = Choices(people)
    count = len(estimate)
    candidates = held_out_candidates(estimate, influence, choices)
    weights = people.person_weights
    first, second, _ = candidates.best_two()
    borders = np.minimum(first, second) * count + np.maximum(first, second)
    crowds = np.bincount(borders, weights * (is_taste[first] & is_taste[second])).astype(np.float32)
    tested = [border for border in np.argsort(-crowds, kind="stable")[:_MAX_BORDERS].tolist() if crowds[border]]
    if not tested:
        return 0.0

    responsibilities = candidates.responsibilities(influence.temperatures(choices))
    own = influence.own_weights(choices)
    roots = {}  # of each taste's worths: for every item, and held out for each entry
    for taste in np.unique(np.divmod(tested, count)).tolist():
        dense = estimate.dense(taste)
        counted = (responsibilities * (candidates.tastes == taste)).sum(axis=0)
        held_out = dense.held_out_worths(
            choices, own * people.to_rankings(counted), dense.prior.rarities[choices.items]
        )
        roots[taste] = np.sqrt(dense.worths), np.sqrt(held_out)

    def midway(one: int, other: int) -> Array:
        """Each person's held-out log-likelihood under the geometric mean of two tastes' worths."""
        worths, of_entries = roots[one][0] * roots[other][0], roots[one][1] * roots[other][1]
        totals = 1 + choices.lists.row_sums(of_entries - worths[choices.items]) / worths.sum()
        return choices.pooled(choices.under(of_entries / worths.sum(), totals).log_likelihoods)

    log_likelihoods = candidates.log_joints - np.log(estimate.mixture.shares)[candidates.tastes]
    log_likelihoods = np.vstack([log_likelihoods, *(midway(*divmod(border, count)) for border in tested)])
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=0))
    near = crowds[tested].sum() / weights.sum()
    of_ends, of_midways = np.split(likelihoods, [len(candidates.tastes)])
    shares = estimate.mixture.shares
    midway_shares = _MIDWAY_SHARE * crowds[tested] / weights.sum()
    for _ in range(_EM_STEPS):  # EM for the shares alone
        joints = of_ends * shares[candidates.tastes]
        factors = weights / weights.sum() / (joints.sum(axis=0) + np.einsum("b,bp->p", midway_shares, of_midways))
        shares = np.bincount(candidates.tastes.ravel(), (joints * factors).ravel(), count)
        midway_shares = midway_shares * np.einsum("bp,p->b", of_midways, factors)
    return float(midway_shares.sum() / near)


def is_continuum(estimate: Estimate, influence: Influence, people: Ragged, is_taste: Array) -> bool:
    """Whether the tastes cut a continuum. `people` are some of those in the estimate's sums, a row for each."""
    return len(estimate) > 1 and midway_share(estimate, influence, people, is_taste) > _MIDWAY_SHARE
