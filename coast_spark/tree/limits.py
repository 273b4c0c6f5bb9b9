"""When a tree stops growing: the user's stopping rules, and the most leaves that the driver can hold."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from ..count.cells import Cell, Step, rows_in
from ..runtime.errors import CoastError
from ..runtime.options import MAX_LEAVES, FitOptions
from .criteria import TIE
from .rules import Rule, Sums, View

_COUNT_BYTES = 4 * 10**9  # of all the cells of a tree
_PROBES = 5


def may_split(cell: Cell, sums: Sums, options: FitOptions, least: float) -> bool:
    """Whether no stopping rule holds. `least` is the weight that each side needs."""
    if options.max_depth is not None and len(cell) >= options.max_depth:
        return False
    is_heavy = sums.weight > 0 and sums.weight >= 2 * least * (1 - TIE)
    return is_heavy and sums.variability > (options.epsilon or 0.0) * (1 + TIE)


def _most_leaves(n_items: int) -> int:
    """A tree has two cells for each leaf, and a cell has 8 bytes for each ordered pair."""
    return min(MAX_LEAVES, _COUNT_BYTES // (16 * n_items**2))


def check_size(leaves: float, n_items: int) -> None:
    if leaves > (most := _most_leaves(n_items)):
        raise CoastError(
            f"The tree would pass the limit of {most:,} leaves for {n_items:,} items. "
            "Give a lower max_leaves or max_depth, or a higher min_leaf_size or epsilon."
        )


def refuse_runaway(rule: Rule, everyone: View, options: FitOptions, max_leaves: float) -> None:
    """Refuse a tree that would pass the limit, before the work of growing it.

    A few sampled rankings are followed down to their leaves. If most end among 1 / k of the sample, there are at
    least about k / 2 leaves.
    """
    n_items, n_sampled = rule.pairs.n_items, len(everyone.block)
    most = _most_leaves(n_items)
    by_depth = np.inf if options.max_depth is None else 2.0 ** min(options.max_depth, 64)
    if min(max_leaves, n_sampled / 2, by_depth) <= most:
        return

    def view_of(cell: Cell) -> View:
        return replace(everyone, block=everyone.block.take(rows_in(everyone.block, cell)))

    @cache
    def question_in(cell: Cell) -> tuple[int, int] | None:
        view = view_of(cell)
        if len(view.block) <= n_sampled / (4 * most) or not may_split(cell, rule.estimate(view), options, rule.least):
            return None
        split = rule.guess(view).split
        return rule.items_of(split) if split else None

    estimates = []
    for row in np.linspace(0, n_sampled - 1, _PROBES).astype(int).tolist():
        followed = everyone.block.take(slice(row, row + 1))
        cell: Cell = ()
        while question := question_in(cell):
            cell = (*cell, Step(*question, bool(followed.before(*question)[0])))
        estimates.append(n_sampled / len(view_of(cell).block) / 2)
    check_size(min(max_leaves, float(np.median(estimates))), n_items)
