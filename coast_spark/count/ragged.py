"""The kernels for short lists. They visit only the pairs within each list.

With `unknown` those are all the pairs that a list states. With `last` a listed item is before every other item,
except those listed at or above its place; so each sum is one over the entries, less one over those exceptions.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..data.block import Ragged
from ..runtime.arrays import Array, runs, slices
from .accelerator import compiled_for, ran
from .cells import Answers
from .pairs import Pairs, Terms

_MAX_PAIRS_AT_ONCE = 2**20  # in one `Within`; bounds the memory
_FEW_PAIRS = 2**15  # with fewer than these, several orders are taken at a time
_WORK_PER_PAIR = 16  # a pair within a list costs NumPy as much as this many answers of a dense block


@dataclass(frozen=True, eq=False)
class Within:
    """Lists of one length: a row for each list, and a column for each two of its entries."""

    rows: Array
    upper: Array  # the item that is listed earlier
    lower: Array
    tied: Array | None  # None if no two are


def pairs_within(block: Ragged) -> Iterator[Within]:
    """Yield the pairs within each list, for some lists of one length at a time."""
    has_ties = not block.opens_tier.all()
    for length in np.unique(block.lengths[block.lengths > 1]).tolist():
        alike = np.flatnonzero(block.lengths == length)
        earlier, later = np.triu_indices(length, 1)
        for part in slices(len(alike), _MAX_PAIRS_AT_ONCE // len(earlier)):
            entries = block.offsets[alike[part], None] + np.arange(length)
            items, places = block.items[entries], block.places[entries]
            tied = places[:, earlier] == places[:, later] if has_ties else None
            yield Within(alike[part], items[:, earlier], items[:, later], tied)


def _exceptions(within: Within, n: int, unknown: bool) -> Iterator[tuple[Array, Array | None]]:
    """Yield the exceptions as cells i * n + j, with which of them count.

    With `unknown`, i is before j. With `last`, i is listed, but not before j.
    """
    if unknown:
        yield within.upper * n + within.lower, None if within.tied is None else ~within.tied
        return
    yield within.lower * n + within.upper, None
    if within.tied is not None:
        yield within.upper * n + within.lower, within.tied


def _writable(items: Array) -> Array:
    """The items as a writable array, since Numba would compile again for a read-only one."""
    return np.require(items, np.int32, ("C", "W"))


def _sum_of_exceptions(block: Ragged, weights: Array | None) -> Array:
    n = block.n_items
    sums = np.zeros(n * n)
    if compiled := compiled_for(_WORK_PER_PAIR * float(np.square(block.lengths, dtype=float).sum()) / 2):
        each = np.ones(len(block)) if weights is None else np.array(weights, float)
        places = block.places.astype(np.uint16)
        if ran(
            compiled.count_within_lists, block.offsets, _writable(block.items), places, each, block.unknown, n, sums
        ):
            return sums.reshape(n, n)
    for within in pairs_within(block):
        for cells, counted in _exceptions(within, n, block.unknown):
            each_pair = counted
            if weights is not None:
                each_pair = weights[within.rows, None] * (np.ones(cells.shape, bool) if counted is None else counted)
            sums += np.bincount(cells.ravel(), None if each_pair is None else each_pair.ravel(), n * n)
    return sums.reshape(n, n)


def _sum_of_answers(block: Ragged, factors: Array | None) -> Array:
    """For each [i, j], the sum of the factors of the rankings that have i strictly before j."""
    exceptions = _sum_of_exceptions(block, factors)
    if block.unknown:
        return exceptions
    listed = np.bincount(block.items, None if factors is None else factors[block.rows], block.n_items)
    sums = np.subtract(listed[:, None], exceptions, out=exceptions)
    np.fill_diagonal(sums, 0)
    return sums


def before_counts(block: Ragged) -> Array:
    sums = _sum_of_answers(block, block.weights)
    if block.weights is not None:
        sums[sums < 1e-13 * sums.max(axis=1, keepdims=True)] = 0  # what rounding left of a difference of equal sums
    return sums


def sum_over_rankings(block: Ragged, pairs: Pairs, factors: Array) -> Array:
    out = np.zeros((len(factors), len(pairs)))
    for sums, each in zip(out, factors):
        sums[:] = _sum_of_answers(block.take(each != 0), each[each != 0]).take(pairs.cells)
    return out


def add_joint_counts(block: Ragged, pairs: Pairs, asked: Array, out: Array) -> None:
    out[0] += before_counts(block).take(pairs.cells)
    for sums, yes in zip(out[1:], block.before(pairs.first[asked], pairs.second[asked])):
        if yes.any():
            sums += before_counts(block.take(yes)).take(pairs.cells)


def sum_over_pairs_of_one(block: Ragged, terms: Terms) -> Array:
    """The result of `sum_over_pairs` for a block of one list, without the cost of sorting lists by length."""
    items = block.items.astype(np.intp)
    is_before = block.places[:, None] < block.places
    counted = is_before if block.unknown else ~(is_before | np.eye(len(items), dtype=bool))
    cells = (items[:, None] * block.n_items + items)[counted]
    sums = terms.grid.reshape(len(terms.grid), -1).take(cells, axis=1).sum(axis=1, keepdims=True)
    return sums if block.unknown else terms.over_all_others.take(items, axis=1).sum(axis=1, keepdims=True) - sums


def sum_over_pairs(block: Ragged, terms: Terms) -> Array:
    out = np.zeros((len(terms.grid), len(block)))
    flat = terms.grid.reshape(len(terms.grid), -1)
    for within in pairs_within(block):
        for cells, counted in _exceptions(within, block.n_items, block.unknown):
            for sums, each in zip(out, flat):
                sums[within.rows] += (each.take(cells) if counted is None else each.take(cells) * counted).sum(axis=1)
    if block.unknown:
        return out
    return np.stack([block.row_sums(each.take(block.items)) for each in terms.over_all_others]) - out


def distances(block: Ragged, orders: Array) -> Array:
    """The distance from each list to each order, as [order, list].

    It is half of all the pairs, plus half a pair for each that the list reverses, less half for each that it keeps.
    """
    n = block.n_items
    ranks = np.argsort(orders, axis=1).astype(np.int32)
    excess = np.zeros((len(orders), len(block)))
    for within in pairs_within(block):
        for part in slices(len(orders), _FEW_PAIRS // within.upper.size):
            signs = np.sign(ranks[part].take(within.upper, axis=1) - ranks[part].take(within.lower, axis=1))
            excess[part, within.rows] = (signs if within.tied is None else signs * ~within.tied).sum(axis=2)
    if not block.unknown:  # against all other items; the pairs within the list then cancel
        excess += np.stack([block.row_sums((2 * rank.take(block.items) - (n - 1)).astype(float)) for rank in ranks])
    return n * (n - 1) / 4 + excess / 2


def sum_by_answer(
    block: Ragged, values: Array, insides: Array, owners: Array, asked: Sequence[tuple[Array, Array]]
) -> list[Array]:
    """With `last`, for each of some cells: sums over the lists that it owns, and over each question's yes side.

    A row of sums has the weight, the stated pairs, and for each item the `values` of its entries. "a before b" is true
    of the lists that have a, less the few that have b at or above it, so the questions of one a share most of the work.

    Args:
        insides: [cell, list].
        owners: Of each list, a cell or -1.
        asked: For each cell, the first and the second items of its questions.
    """
    n, n_cells = block.n_items, len(asked)
    cells = np.repeat(np.arange(n_cells), [len(firsts) for firsts, _ in asked])
    firsts, seconds = (np.concatenate(items).astype(np.int64) for items in zip(*asked))
    anchors, anchor_of = np.unique(firsts * n_cells + cells, return_inverse=True)  # an item, within a cell
    sums = np.zeros((n_cells + len(anchors) + len(firsts), 2 + n))
    owned, having, losing = np.split(sums, [n_cells, n_cells + len(anchors)])
    questions = np.full((len(anchors), n), -1, np.int32)
    questions[anchor_of, seconds] = np.arange(len(firsts))
    weights, stated = np.array(block.row_weights), block.stated.astype(float)
    compiled = compiled_for(_WORK_PER_PAIR * block.size * n_cells)
    lists = block.offsets, _writable(block.items), block.places.astype(np.uint16), weights, stated, values
    by_item = np.searchsorted(anchors, np.arange(n + 1) * n_cells), anchors % n_cells, questions
    if not (compiled and ran(compiled.sum_by_answer, *lists, insides, owners, *by_item, sums)):

        def add(row: Array, chosen: Array) -> None:
            entries = runs(block.offsets[chosen], block.lengths[chosen])
            row[:2] = weights[chosen].sum(), (weights[chosen] * stated[chosen]).sum()
            row[2:] = np.bincount(block.items[entries], values[entries] * weights[block.rows[entries]], n)

        answers = Answers(block, [*firsts.tolist(), *seconds.tolist()])
        for cell, row in enumerate(owned):
            add(row, np.flatnonzero(owners == cell))
        for anchor, (first, cell) in enumerate(zip(*np.divmod(anchors, n_cells))):
            members = np.flatnonzero(insides[cell] & answers.listed(first))
            add(having[anchor], members)
            for second in np.flatnonzero(questions[anchor] >= 0).tolist():
                add(losing[questions[anchor, second]], members[~answers.before(first, second, members)])
    yes_sides = having[anchor_of] - losing[questions[anchor_of, seconds]]
    return [np.vstack([owned[cell], yes_sides[cells == cell]]) for cell in range(n_cells)]
