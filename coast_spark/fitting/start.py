"""What an update starts from: an earlier model's options, and its questions, tastes and medians, over today's items."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..count.cells import Cell, Question
from ..count.pairs import Counts
from ..data.items import positions_in
from ..detect.reuse import spec_for
from ..engine.population import Population
from ..formats.table import Table
from ..groups.mixture.carry import EarlierTastes
from ..ingest.spec import InputSpec
from ..median.heuristics import borda
from ..model.fitted import CUSTOM, Fitted
from ..model.item_table import ItemTable
from ..runtime.arrays import Array
from ..runtime.options import FitOptions, ReadOptions, options_of
from ..tree.incumbents import EarlierTree, explained_by
from ..tree.tree import children


def options_for_update(earlier: Fitted, given: Mapping[str, Any]) -> dict[str, Any]:
    """The options given, and otherwise the earlier model's. One way of sizing the groups replaces the other."""
    stored = {option.name: getattr(earlier.options, option.name) for option in options_of(FitOptions)}
    given = {name: value for name, value in given.items() if value is not None}
    if stored["median"] == CUSTOM:
        del stored["median"]
    if isinstance(given.get("groups"), int):
        del stored["min_group_size"]
    elif "min_group_size" in given:
        del stored["groups"]
    return stored | {"seed": earlier.seed} | given


def spec_for_update(earlier: Fitted, table: Table, read: ReadOptions, options: FitOptions) -> InputSpec | None:
    """The spec by which `transform` would read the table, or None if the options call for detecting another."""
    own = earlier.spec
    is_alike = read.unranked in (None, own.unranked) and read.match_case in (None, own.match_case) and not read.items
    if not is_alike or options.split_on != earlier.options.split_on:
        return None
    return spec_for(own, earlier.catalogue, table, replace(read, max_items=None), True)


def same_attributes(fitted: Fitted, population: Population) -> bool:
    """Whether these rows can answer the model's questions."""
    then, now = (
        [(attribute.name, attribute.kind, attribute.match_case) for attribute in spec.attributes]
        for spec in (fitted.spec, population.spec)
    )
    return not fitted.by_attributes or then == now


@dataclass(frozen=True, eq=False)
class Start:
    """An earlier model, seen over the items of today's population."""

    earlier: Fitted
    today: Population

    @cached_property
    def positions(self) -> Array:
        """The position of each earlier item among today's, or -1."""
        return positions_in(self.earlier.catalogue.keys, self.today.items.keys)

    # The tree

    def covered(self, count: int | None) -> Array:
        """Today's leading items. Those that the earlier questions name take the places of the least ranked."""
        earlier = self.earlier
        leading = self.today.leading_items(count)
        if earlier.by_attributes:
            return leading
        asked = self.positions[earlier.covered[np.array(list(earlier.tree.questions.values()), np.intp).ravel()]]
        ranked = self.today.ranked.copy()
        ranked[asked[asked >= 0]] = 2 * self.today.weight
        return replace(self.today, ranked=ranked).leading_items(len(leading))

    def _among(self, covered: Array, items: Array) -> Array:
        """Where some earlier items are among the covered ones of today, or -1."""
        places = np.full(len(self.today.items) + 1, -1)
        places[covered] = np.arange(len(covered))
        return places[self.positions[items]]

    def cells(self, covered: Array) -> dict[Cell, Cell]:
        """Each earlier cell that today's rankings can reach, and what it is called over today's covered items."""
        earlier = self.earlier
        cells: dict[Cell, Cell] = {(): ()}
        if earlier.by_attributes != bool(self.today.spec.attributes) or not same_attributes(earlier, self.today):
            return cells
        places = self._among(covered, earlier.covered).tolist()
        for cell in earlier.tree.cells:
            if cell in cells and (question := earlier.tree.questions.get(cell)):
                todays: Question = question if earlier.by_attributes else (places[question[0]], places[question[1]])
                if -1 not in todays:
                    cells |= dict(zip(earlier.tree.children(cell), children(cells[cell], todays)))
        return cells

    def tree(self, covered: Array) -> EarlierTree:
        cells = self.cells(covered)
        tree = self.earlier.tree
        yes_sides = {cell: cells[yes] for cell in tree.questions if (yes := tree.children(cell)[0]) in cells}
        questions = {cells[cell]: yes[-1].question for cell, yes in yes_sides.items()}
        return EarlierTree(questions, {cells[cell]: explained_by(tree, cell) for cell in yes_sides})

    # The groups

    def tastes(self) -> EarlierTastes | None:
        earlier, groups = self.earlier, self.earlier.groups
        if not (groups and groups.tastes and groups.item_counts) or earlier.spec.unranked != self.today.spec.unranked:
            return None
        return EarlierTastes(
            groups.tastes,
            groups.ids,
            groups.item_counts,
            earlier.ranking_unit,
            self.positions,
            groups.damping,
            groups.firm_share,
        )

    def medians(self, covered: Array, everyone: Counts) -> Array | None:
        """The earlier k-medians' orders, as [group, place]. A new item starts where everyone puts it."""
        if not (groups := self.earlier.groups) or groups.tastes:
            return None
        orders = []
        for items, median in zip(groups.covered, groups.medians):
            heights = np.argsort(borda(everyone.margins)) / len(covered)
            order = self._among(covered, items[median.order])
            heights[order[order >= 0]] = np.flatnonzero(order >= 0) / len(order)
            orders.append(np.argsort(heights, kind="stable"))
        return np.stack(orders)

    # What is known of the items

    def item_table(self) -> ItemTable:
        """The earlier labels and attributes, over today's items."""
        return self.earlier.item_table.moved(self.earlier.catalogue, self.today.items, self.positions)
