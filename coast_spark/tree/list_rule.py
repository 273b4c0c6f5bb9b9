"""The split rule for short lists with `unranked="last"`. Questions are chosen from a number for each item, and pairs
are counted only once, in the leaves of the finished tree.

Where the sample holds all of a cell's rankings, its gains are exact. Otherwise the sample shortlists a few anchors,
each with a few second items; a pass sums their ranks over all the rows; and only the small remainder of each gain,
which ranks do not explain, is taken from the sample.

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

import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..count.cells import Answers, Cell, blocks_in, items_in
from ..count.kernels import NOTHING, count_block
from ..count.pairs import Counts, Pairs
from ..count.ragged import pairs_within, sum_by_answer
from ..data.block import RAGGED_ITEMS_PER_ENTRY, Block, Ragged, gathered
from ..engine.base import fold
from ..engine.population import PASS_BYTES, Population, SampleSize
from ..runtime.arrays import Array, dot, offsets_of, runs
from ..runtime.options import TREE_ITEMS, FitOptions
from .gains import CellSums, allowed, best_first
from .grow import Draft
from .pair_splitter import CellSample, CountedCell, Guess, PairSplit, Rule
from .tree import Tree, summed_up

# All are heuristics, with no record of tuning. They trade time against the risk of missing the best question; the
# tests hold a sampled tree to within 0.1% of the exact one's variability.
_MAX_RMS_LENGTH = 30  # the root mean square length past which the pairs within lists are too many
_MAX_RMS_WHOLE = 12  # past which counting all the pairs of few items is quicker, if the driver has every ranking
_SCREENED_ANCHORS = 64  # the most-listed items, which are screened as anchors
_SHORTLISTED_ANCHORS = 6  # the anchors whose questions a pass counts
_SECONDS_PER_ANCHOR = 8  # the second items that it counts for each
_MIN_SHARE_OF_BEST = 0.8  # of the best gain on the sample, for an anchor to be shortlisted
_REST_ROWS = 2048  # the sampled lists that the rest is estimated from
_REST_NEGLIGIBLE = 50  # items for each entry of a list, past which the rest is under a thousandth of a gain
_COMMON_SHARE = 0.3  # of the lists, for an item's order against another to matter as much as its presence
_RARE_SHARE = 0.02  # of the lists, for a second item to make next to no difference to a question
_MAX_PAIRS_OF_PAIRS = 10**7  # the most that a search of every question may visit
_LEAF_BLOCK_SIZE = 2**25  # places in a block whose pairs are counted: large, since each leaf has a fixed cost

# Gains from sparse features


def _sparse_rows(values: Array, columns: Array, lengths: Array, width: int) -> Any:
    from scipy.sparse import csr_matrix

    return csr_matrix((values, columns, offsets_of(lengths)), shape=(len(lengths), width))


def _net_wins(lists: Ragged) -> Array:
    """The t of each entry: the listed items below it less those above it."""
    return np.repeat(lists.lengths, lists.lengths) - 2.0 * lists.places - lists.tier_sizes


def _rank_values(lists: Ragged) -> Array:
    """The u of each entry, as the module's docstring defines it."""
    return lists.n_items + _net_wins(lists)


def _rank_norms(sums: Array) -> Array:
    """The first bracket, for each row of sums of u. Their total is n times that of r."""
    return sums.var(axis=-1)


@dataclass(frozen=True, eq=False)
class Features:
    """The features of one bracket: the squared norm of a sum of rows is the sum of their squares times `signs`."""

    lists: Ragged
    rows: Any  # sparse, a row for each list
    signs: Array

    @classmethod
    def of_ranks(cls, lists: Ragged) -> Features:
        from scipy.sparse import csr_matrix, hstack

        by_item = _sparse_rows(_rank_values(lists), lists.items, lists.lengths, lists.n_items)
        rows = hstack([by_item, csr_matrix(lists.lengths[:, None].astype(float))], "csr")
        return cls(lists, rows, np.append(np.full(lists.n_items, 1 / lists.n_items), -1.0))

    @classmethod
    def of_the_rest(cls, lists: Ragged) -> Features:
        from scipy.sparse import csr_matrix

        n = lists.n_items
        rows = [lists.rows]
        pairs = [lists.items - n]  # t comes first, below any pair
        values = [_net_wins(lists)]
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
        """The excess |Y_set - p Y|^2 of each set, given as a sparse row of the lists' weights."""
        sums = sets @ self.rows
        return self._centred(_squared(sums) @ self.signs, sets @ self.along_mean, sets @ np.ones(sets.shape[1]))

    def excess_of_anchor(self, anchor: int) -> tuple[Array, Array]:
        """For every b, |Y_yes - p Y|^2 of 'anchor before b', and the weight of its yes side."""
        lists = self.lists
        entries = np.flatnonzero(lists.items == anchor)
        members = lists.rows[entries]
        weights = lists.row_weights[members]
        own = self.rows[members]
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


def _gains_from(excess: Array, yes_weights: Array, weight: float) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(excess * weight / (4 * yes_weights * (weight - yes_weights)), posinf=0, neginf=0)


def _listed_weights(lists: Ragged) -> Array:
    return np.bincount(lists.items, lists.entry_weights, lists.n_items).astype(float)


def _gains_of_having(ranks: Features, anchors: Array) -> Array:
    """What 'is the anchor on the list?' gains in the items' ranks."""
    lists = ranks.lists
    each = np.ones(lists.size) if lists.entry_weights is None else lists.entry_weights
    sets = _sparse_rows(each, lists.items, lists.lengths, lists.n_items).T.tocsr()[anchors]
    return _gains_from(ranks.excess_of_sets(sets), _listed_weights(lists)[anchors], lists.total)


def _gain_bounds(ranks: Features, rest: Features) -> Array:
    """For each anchor, a gain that none of its questions can exceed.

    By Cauchy and Schwarz, |Y_yes - p Y|^2 is at most the yes side's weight times its sum of |y - mean y|^2.
    """
    lists = ranks.lists
    spreads = lists.stated - 2 * (ranks.along_mean + rest.along_mean) + ranks.mean_norm + rest.mean_norm
    within = np.bincount(lists.items, (spreads * lists.row_weights)[lists.rows], lists.n_items)
    without = (1 - _listed_weights(lists) / lists.total).clip(min=1e-300)
    return within.clip(min=0) / (4 * without)


def gains_within_lists(lists: Ragged, pairs: Pairs, min_weight: float) -> tuple[Array, Array]:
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
    by_weight = by_weight[allowed(yes_weights, lists.total, min_weight)[by_weight]]
    kept = by_weight[: 1 + np.searchsorted(np.cumsum(costs[by_weight]), _MAX_PAIRS_OF_PAIRS)]
    sets = csr_matrix((lists.row_weights[row], (which, row)), shape=(len(asked), len(lists)))[kept]
    excess = Features(lists, signs, np.ones(len(used))).excess_of_sets(sets)
    return asked[kept], _gains_from(excess, yes_weights[kept], lists.total)


def _mostly_alike(lists: Ragged) -> bool:
    """Whether two items are so common that their order may matter as much as their presence."""
    return bool(np.count_nonzero(_listed_weights(lists) > _COMMON_SHARE * lists.total) > 1)


def _likely_gain_bounds(ranks: Features) -> Array:
    """For the commonly listed anchors, a gain that their questions seldom exceed; 0 for the others.

    It is a little over what asking for the anchor gains, plus the most that one pair's order can, which is all that
    there is to gain where every list has the same items.
    """
    listed = _listed_weights(ranks.lists)
    common = np.argsort(-listed, kind="stable")[: min(_SCREENED_ANCHORS, np.count_nonzero(listed))]
    bounds = np.zeros(len(listed))
    shares = listed[common] / ranks.lists.total
    # An anchor that most lists have may split far better against a second item that many have too.
    by_second = listed[common] * ranks.lists.n_items * shares**2
    bounds[common] = (
        _gains_of_having(ranks, common) / _MIN_SHARE_OF_BEST
        + listed[common]
        + np.where(shares > _COMMON_SHARE, by_second, 0)
    )
    return bounds


# The pass


@dataclass(frozen=True, eq=False)
class RankSums:
    """What the rule keeps of a cell in place of its pair counts."""

    weight: float
    stated: float  # the sum of |y|^2
    ranks: Array  # the sum of u

    def __sub__(self, other: RankSums) -> RankSums:
        return RankSums(self.weight - other.weight, self.stated - other.stated, self.ranks - other.ranks)

    @property
    def variability(self) -> float:
        """An upper bound on the cell's variability, which is all that the grower needs."""
        return max(float(self.stated / self.weight - _rank_norms(self.ranks) / self.weight**2) / 4, 0.0)

    @classmethod
    def of_row(cls, row: Array) -> RankSums:
        return cls(float(row[0]), float(row[1]), row[2:])


class _RankRequest(NamedTuple):
    """A cell, with the first and the second item of each question asked in it."""

    cell: Cell
    firsts: Array
    seconds: Array


def _sum_ranks(requests: list[_RankRequest], block: Block) -> Iterator[tuple[int, Array]]:
    """For each request, rows of `RankSums`: its cell less the requested cells within it, then each yes side.

    Outer cells must come before inner ones.
    """
    lists = block.ragged()
    cells = [request.cell for request in requests]
    answers = Answers(lists, items_in(cells))
    insides = np.stack([answers.inside(cell) for cell in cells])
    innermost = np.full(len(lists), -1, np.int32)
    for key, inside in enumerate(insides):
        innermost[inside] = key
    asked = [(request.firsts, request.seconds) for request in requests]
    return enumerate(sum_by_answer(lists, _rank_values(lists), insides, innermost, asked))


def _task(requests: list[_RankRequest], leaves: list[Cell], blocks: Iterator[Block]) -> Iterator[tuple[int, Any]]:
    """The rank sums of each request, keyed by its position, and under the next keys the pair counts of each leaf."""
    ranks: dict[int, Array] = {}

    def after_summing_ranks(block: Block) -> Block:
        for key, sums in _sum_ranks(requests, block):
            ranks[key] = ranks[key] + sums if key in ranks else sums
        return block

    if leaves:
        large_blocks = gathered(map(after_summing_ranks, blocks), _LEAF_BLOCK_SIZE)
        parts = (inside for block in large_blocks for inside in blocks_in(block, leaves))
        counts = ((len(requests) + leaves.index(leaf), count_block(part)) for leaf, part in parts)
        yield from fold(counts, operator.add).items()
    else:
        for block in blocks:
            after_summing_ranks(block)
    yield from ranks.items()


# The rule


def suits_list_rule(population: Population, options: FitOptions, split: str) -> bool:
    sample = population.sample("lists", representative=False)
    if population.spec.unranked != "last" or options.criterion != "variability" or options.epsilon:
        return False
    if split not in ("exact", "screened") or (split == "exact" and not sample.is_everything):
        return False
    length = np.sqrt(np.square(sample.block.lengths, dtype=float).mean())
    if split == "screened" and sample.is_everything and len(population.items) <= TREE_ITEMS and length > _MAX_RMS_WHOLE:
        return False
    return bool(length <= min(_MAX_RMS_LENGTH, len(population.items) / RAGGED_ITEMS_PER_ENTRY))


@dataclass(frozen=True, eq=False)
class ListGuess(Guess):
    rest: Array  # for each question, the sample's estimate of the part of its gain that ranks do not explain


@dataclass(frozen=True)
class ListRule(Rule):
    exact: bool = False
    shares: Array = field(default_factory=lambda: np.zeros(0))  # of all the lists that have each item
    sample_size: SampleSize = "lists"
    _leaves: dict[Cell, Counts] = field(default_factory=dict)  # the pair counts that passes have brought

    def sample_of(self, population: Population) -> CellSample:
        return CellSample.of(population.sample(self.sample_size), population.weight)

    def adopt(self, cell: Cell, counts: Counts) -> CellSums:
        self._leaves[cell] = counts
        # The margins' row sums are the sums of u less a constant, which no gain depends on.
        return RankSums(counts.weight, float(counts.before.sum()), counts.margins.sum(axis=1))

    def sharing_key(self, cell: Cell) -> Cell:
        return tuple(step._replace(against=-1) if self.shares[step.against] < _RARE_SHARE else step for step in cell)

    def estimate(self, sample: CellSample) -> CellSums:
        return RankSums.of_row(self._sums_on(sample, NOTHING)[0])

    def _sums_on(self, sample: CellSample, asked: Array) -> Array:
        return next(_sum_ranks([self._request((), asked)], sample.block))[1] * sample.scale

    def _request(self, cell: Cell, asked: Array) -> _RankRequest:
        return _RankRequest(cell, self.pairs.first[asked], self.pairs.second[asked])

    def guess(self, sample: CellSample) -> Guess:
        lists = sample.block.ragged()
        if len(lists) < 2 or not lists.size:
            return ListGuess(NOTHING, None, np.zeros(0))
        ranks = Features.of_ranks(lists)
        asked, rest_gains = self._shortlist(sample, ranks)
        sums = self._sums_on(sample, asked)
        return ListGuess(asked, self._pick(sums, asked, rest_gains * sample.scale), rest_gains * sample.scale)

    def _shortlist(self, sample: CellSample, ranks: Features) -> tuple[Array, Array]:
        """The most promising questions on the sample, and what the rest adds to their gains."""
        lists = ranks.lists
        min_weight = self.min_weight / sample.scale
        pairs_of_pairs = float((lists.lengths.astype(float) ** 4).sum()) / 4
        exhaustive = sample.is_everything and (self.exact or pairs_of_pairs <= _MAX_PAIRS_OF_PAIRS)
        rest = None
        if sample.is_everything or lists.n_items < _REST_NEGLIGIBLE * lists.size / len(lists) or _mostly_alike(lists):
            rest = Features.of_the_rest(lists if sample.is_everything else lists.at_most(_REST_ROWS))
        bounds = _gain_bounds(ranks, rest) if rest and exhaustive else _likely_gain_bounds(ranks)
        anchors = np.argsort(-bounds, kind="stable")[: np.count_nonzero(bounds)]

        best = 0.0
        # The rest's largest part in a shortlisted question so far. It costs most, so hopeless anchors skip it.
        most_of_rest = 0.0
        kept: list[tuple[Array, Array, Array]] = []  # for each anchor: questions, their gains, and the rest's part
        for anchor in anchors.tolist():
            if bounds[anchor] < best * (1 - 1e-6):
                break
            excess, yes_weights = ranks.excess_of_anchor(anchor)
            gains = _gains_from(excess, yes_weights, lists.total)
            if not self.exact and gains.max() + most_of_rest < _MIN_SHARE_OF_BEST * best:
                continue
            rest_gains = np.zeros(lists.n_items)
            if rest:
                rest_gains = (
                    _gains_from(*rest.excess_of_anchor(anchor), rest.lists.total) * lists.total / rest.lists.total
                )
            gains += rest_gains
            gains[~allowed(yes_weights, lists.total, min_weight)] = gains[anchor] = -np.inf
            questions = self.pairs.questions(anchor, np.arange(lists.n_items))
            seconds = self._seconds(questions, gains, sample.is_everything)
            if len(seconds):
                best = max(best, gains[seconds].max())
                most_of_rest = max(most_of_rest, rest_gains[seconds].max())
                kept.append((questions[seconds], gains[seconds], rest_gains[seconds]))
                if len(kept) == _SHORTLISTED_ANCHORS and not exhaustive:
                    break
        least_gain = best * (1 - 1e-6 if sample.is_everything else _MIN_SHARE_OF_BEST)
        close = [of_anchor for of_anchor in kept if of_anchor[1].max() >= least_gain]
        if not close:
            return NOTHING, np.zeros(0)
        questions, gains, rest_gains = map(np.concatenate, zip(*close))
        chosen = best_first(questions, gains, self.pairs, 1e-9)[: _SHORTLISTED_ANCHORS * _SECONDS_PER_ANCHOR]
        return questions[chosen], rest_gains[chosen]

    def _seconds(self, questions: Array, gains: Array, is_everything: bool) -> Array:
        """The best second items of one anchor. A sample cannot tell the rare ones apart, so the rarest join them."""
        best = best_first(questions, gains, self.pairs, 1e-9)
        if is_everything:
            return best[:_SECONDS_PER_ANCHOR]
        rarest = best[np.lexsort((best, self.shares[best]))]
        return np.union1d(best[: _SECONDS_PER_ANCHOR // 2], rarest[: _SECONDS_PER_ANCHOR // 2])

    def _pick(self, sums: Array, asked: Array, rest_gains: Array) -> PairSplit | None:
        """The best allowed split, from the rows of `RankSums` of a cell and of each yes side."""
        whole = RankSums.of_row(sums[0])
        yes_weights = sums[1:, 0]
        excess = _rank_norms(sums[1:, 2:] * whole.weight - yes_weights[:, None] * whole.ranks)
        gains = _gains_from(excess / (whole.weight or 1) ** 2, yes_weights, whole.weight) + rest_gains
        is_allowed = allowed(yes_weights, whole.weight, self.min_weight)
        best = best_first(asked, np.where(is_allowed, gains, -np.inf), self.pairs)
        if not len(best):
            return None
        return PairSplit(int(asked[best[0]]), float(gains[best[0]]), RankSums.of_row(sums[1 + best[0]]))

    def is_exact_on(self, sample: CellSample) -> bool:
        return sample.is_everything

    def count(
        self, population: Population, guesses: Mapping[Cell, Guess], likely_leaves: Sequence[Cell]
    ) -> Iterator[CountedCell]:
        """Sum the ranks in each cell and on each yes side, and count the pairs in the likely leaves.

        Counts often change the rare second item of a question, which moves a few rankings in a thousand and so makes
        new cells of all those below. The pass that confirms their splits also counts the likely leaves, which saves
        `tree` its own pass.
        """
        cells = sorted(guesses, key=len)
        n = self.pairs.n_items
        requests = [self._request(cell, guesses[cell].asked) for cell in cells]
        n_sums = n * sum(1 + len(request.firsts) for request in requests)
        leaves = [leaf for leaf in likely_leaves if leaf not in self._leaves]
        if 8 * (n_sums + len(leaves) * n * n) > PASS_BYTES:
            leaves = []
        task = partial(_task, requests, leaves)
        result_bytes = n_sums + len(leaves) * n * n
        merged = population.reduce(task, operator.add, result_bytes, len(cells) + len(leaves))
        self._leaves.update({leaf: merged.get(key) or Counts.empty(n) for key, leaf in enumerate(leaves, len(cells))})
        for key, cell in enumerate(cells):
            sums = merged[key].copy()
            guess = guesses[cell]
            sums[0] = sum(merged[inner_key][0] for inner_key, inner in enumerate(cells) if inner[: len(cell)] == cell)
            rest_gains = guess.rest if isinstance(guess, ListGuess) else np.zeros(0)
            yield CountedCell(cell, RankSums.of_row(sums[0]), self._pick(sums, guess.asked, rest_gains), NOTHING)

    def tree(self, population: Population, draft: Draft) -> Tree:
        uncounted = [leaf for leaf in Tree({}, draft.questions).leaves if leaf not in self._leaves]
        self._leaves.update(population.in_process_if_small.count_cells(uncounted))
        return summed_up(draft.questions, self._leaves)
