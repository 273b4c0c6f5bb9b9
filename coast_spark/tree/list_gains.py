"""Gains on short lists with `unranked="last"`, from sparse vectors instead of a number for each pair.

Write y = 2x - 1 for a ranking's pair vector. Then y_ij = r_i - r_j + s_ij, where r marks the listed items and s is
the sign of a pair with both listed. With t_i the sum of s_ij over j, and u = n r + t, a weighted sum of lists has

    |Y|^2 = (|U|^2 / n - (sum of R)^2) + (|S|^2 - |T|^2 / n).

The first bracket is what the items' mean ranks explain, and needs one number for each item. The second is the
rest; it needs the pairs within each list, and is smaller by about the catalogue's size over a list's. Both are
signed sums of squares of *features*, so a split gains |Y_yes - p Y|^2 / (4 w p (1 - p)), with p its share of the
weight w, by sparse products alone.

"a before b" is true of the lists that have the *anchor* a, less the few that have b at or above it. So the
questions of one anchor are all measured at once.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..count.pairs import Pairs
from ..count.ragged import pairs_within
from ..rankings.forms import Ragged
from ..runtime.arrays import Array, dot, offsets_of, runs
from .criteria import allowed

_PAIRS_OF_PAIRS = 10**7


def _sparse_rows(values: Array, columns: Array, lengths: Array, width: int) -> Any:
    from scipy.sparse import csr_matrix

    return csr_matrix((values, columns, offsets_of(lengths)), shape=(len(lengths), width))


def _net_wins(lists: Ragged) -> Array:
    """t: for each entry, the listed items below it less those above it."""
    return np.repeat(lists.lengths, lists.lengths) - 2.0 * lists.places - lists.tier_sizes


def rank_values(lists: Ragged) -> Array:
    """u, for each entry."""
    return lists.n_items + _net_wins(lists)


def rank_norms(sums: Array) -> Array:
    """The first bracket, for each row of sums of u. Their total is n times that of r."""
    return sums.var(axis=-1)


@dataclass(frozen=True, eq=False)
class Features:
    """One bracket: the squared norm of a sum of rows is the sum of their squares times `signs`."""

    lists: Ragged
    rows: Any  # sparse, a row for each list
    signs: Array

    @classmethod
    def of_ranks(cls, lists: Ragged) -> Features:
        from scipy.sparse import csr_matrix, hstack

        by_item = _sparse_rows(rank_values(lists), lists.items, lists.lengths, lists.n_items)
        rows = hstack([by_item, csr_matrix(lists.lengths[:, None].astype(float))], "csr")
        return cls(lists, rows, np.append(np.full(lists.n_items, 1 / lists.n_items), -1.0))

    @classmethod
    def of_the_rest(cls, lists: Ragged) -> Features:
        from scipy.sparse import csr_matrix

        n = lists.n_items
        rows, pairs, values = [lists.rows], [lists.items - n], [_net_wins(lists)]  # t comes first, below any pair
        for within in pairs_within(lists):
            low, high = np.minimum(within.upper, within.lower), np.maximum(within.upper, within.lower)
            signs = np.where(within.upper < within.lower, 1.0, -1.0)
            rows.append(np.repeat(within.rows, low.shape[1]))
            pairs.append((low * n + high).ravel())
            values.append((signs if within.tied is None else signs * ~within.tied).ravel())
        used, columns = np.unique(np.concatenate(pairs), return_inverse=True)
        matrix = csr_matrix((np.concatenate(values), (np.concatenate(rows), columns)), shape=(len(lists), len(used)))
        return cls(lists, matrix, np.where(used < 0, -1 / n, 1.0))

    @cached_property
    def mean(self) -> Array:
        return self.rows.T @ self.lists.row_weights / self.lists.total

    @cached_property
    def mean_norm(self) -> float:
        return dot(self.mean**2, self.signs)

    @cached_property
    def along_mean(self) -> Array:
        """The inner product of each list with the mean."""
        return self.rows @ (self.mean * self.signs)

    def _centred(self, norms: Array, along_mean: Array, weights: Array) -> Array:
        return norms - 2 * weights * along_mean + weights**2 * self.mean_norm

    def excess_of_sets(self, sets: Any) -> Array:
        """|Y_set - p Y|^2 for each sparse row of the lists' weights."""
        sums = sets @ self.rows
        return self._centred(_squared(sums) @ self.signs, sets @ self.along_mean, sets @ np.ones(sets.shape[1]))

    def excess_of_anchor(self, anchor: int) -> tuple[Array, Array]:
        """For every b, |Y_yes - p Y|^2 of 'anchor before b', and the weight of its yes side."""
        lists = self.lists
        entries = np.flatnonzero(lists.items == anchor)
        members = lists.rows[entries]
        weights, own = lists.row_weights[members], self.rows[members]
        reach = lists.places[entries] + lists.tier_sizes[entries]  # the entries at or above the anchor
        above = lists.items[runs(lists.offsets[members], reach)]
        lost = _sparse_rows(np.repeat(weights, reach), above, reach, lists.n_items).T.tocsr()

        whole, lost_sums = own.T @ weights, lost @ own
        norms = dot(whole**2, self.signs) - 2 * (lost_sums @ (whole * self.signs)) + _squared(lost_sums) @ self.signs
        along_mean = dot(weights, self.along_mean[members]) - lost @ self.along_mean[members]
        yes_weights = weights.sum() - lost @ np.ones(len(members))
        return self._centred(norms, along_mean, yes_weights), yes_weights


def _squared(matrix: Any) -> Any:
    return type(matrix)((matrix.data**2, matrix.indices, matrix.indptr), shape=matrix.shape)


def gains_from(excess: Array, yes_weights: Array, weight: float) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(excess * weight / (4 * yes_weights * (weight - yes_weights)), posinf=0, neginf=0)


def listed_weights(lists: Ragged) -> Array:
    return np.bincount(lists.items, lists.entry_weights, lists.n_items).astype(float)


def gains_of_having(ranks: Features, anchors: Array) -> Array:
    """What 'is the anchor on the list?' gains in the items' ranks."""
    lists = ranks.lists
    each = np.ones(lists.size) if lists.entry_weights is None else lists.entry_weights
    sets = _sparse_rows(each, lists.items, lists.lengths, lists.n_items).T.tocsr()[anchors]
    return gains_from(ranks.excess_of_sets(sets), listed_weights(lists)[anchors], lists.total)


def ceilings(ranks: Features, rest: Features) -> Array:
    """For each anchor, a gain that none of its questions can exceed.

    By Cauchy and Schwarz, |Y_yes - p Y|^2 is at most the yes side's weight times its sum of |y - mean y|^2.
    """
    lists = ranks.lists
    spreads = lists.stated - 2 * (ranks.along_mean + rest.along_mean) + ranks.mean_norm + rest.mean_norm
    within = np.bincount(lists.items, (spreads * lists.row_weights)[lists.rows], lists.n_items)
    without = (1 - listed_weights(lists) / lists.total).clip(min=1e-300)
    return within.clip(min=0) / (4 * without)


def gains_within_lists(lists: Ragged, pairs: Pairs, least: float) -> tuple[Array, Array]:
    """With `unknown`, where y = s: the questions that most lists answer yes to, and their gains."""
    from scipy.sparse import csr_matrix

    rows, questions = [np.zeros(0, int)], [np.zeros(0, int)]
    for within in pairs_within(lists):
        stated = np.ones(within.upper.shape, bool) if within.tied is None else ~within.tied
        rows.append(within.rows[np.nonzero(stated)[0]])
        questions.append(pairs.questions(within.upper[stated], within.lower[stated]))
    row, question = np.concatenate(rows), np.concatenate(questions)
    used, columns = np.unique(question % pairs.m, return_inverse=True)
    signs = csr_matrix((np.where(question < pairs.m, 1.0, -1.0), (row, columns)), shape=(len(lists), len(used)))

    asked, which = np.unique(question, return_inverse=True)
    yes_weights = np.bincount(which, lists.row_weights[row], len(asked))
    costs = np.bincount(which, lists.stated[row], len(asked))
    by_weight = np.argsort(-yes_weights, kind="stable")
    by_weight = by_weight[allowed(yes_weights, lists.total, least)[by_weight]]
    kept = by_weight[: 1 + np.searchsorted(np.cumsum(costs[by_weight]), _PAIRS_OF_PAIRS)]
    sets = csr_matrix((lists.row_weights[row], (which, row)), shape=(len(asked), len(lists)))[kept]
    excess = Features(lists, signs, np.ones(len(used))).excess_of_sets(sets)
    return asked[kept], gains_from(excess, yes_weights[kept], lists.total)
