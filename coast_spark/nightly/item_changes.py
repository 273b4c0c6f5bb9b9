"""The items that rose or fell between two nights, for everyone and within each segment."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..data.block import Block
from ..ingest.sides import Both, Sides
from ..model.fitted import Fitted
from ..model.segment import Segmentation, segmentation_of
from ..report.changes import MEAN_PLACE
from ..runtime.arrays import Array, rows_by_label
from ..stats import lists
from ..stats.lists import ItemTests
from ..stats.two_sample import Recoding, TwoSamples, benjamini_hochberg

SCHEMA = pa.schema(
    [
        ("of", pa.string()),
        ("segment", pa.int32()),
        *((name, pa.string()) for name in ("item", "label", "measure")),
        *((name, pa.float64()) for name in ("before", "after", "p_value", "q_value")),
    ]
)
# The column `measure` has this where lists leave items out, and otherwise MEAN_PLACE.
SHARE = "share of lists"


_FALSE_DISCOVERY_RATE = 0.05  # among everyone's rows, and among the segments'
_FOLDS = 3  # into which items are dealt, to place people without them. More would keep more of each list, and cost more

ChangeRow = dict[str, Any]


@dataclass(frozen=True, eq=False)
class ItemChanges:
    """Tests each item for a change between two nights, and makes the rows of the table of changes."""

    sides: Sides
    both: Both  # all their rankings
    labels: dict[str, str]

    @property
    def measure(self) -> str:
        return SHARE if lists.leave_items_out(self.sides.populations) else MEAN_PLACE

    def _tests(self, both: Both) -> ItemTests:
        vectors = lists.listings if self.measure == SHARE else lists.places
        return ItemTests.of(TwoSamples.of(both, (vectors, vectors), [side.survey for side in self.sides.populations]))

    def rows(self, tests: ItemTests, q_values: Array, chosen: Array, of: str, segment: int | None) -> list[ChangeRow]:
        """A row for each `chosen` item, the largest change first."""
        chosen = np.flatnonzero(chosen)
        chosen = chosen[np.argsort(-np.round(np.abs(tests.a - tests.b)[chosen], 9), kind="stable")]
        names = map(str, self.sides.populations[0].items.named(tests.items[chosen].tolist()))
        figures = zip(*(column[chosen].tolist() for column in (tests.a, tests.b, tests.p_values, q_values)))
        return [
            dict(zip(SCHEMA.names, (of, segment, name, self.labels.get(name), self.measure, *numbers)))
            for name, numbers in zip(names, figures)
        ]

    def of_everyone(self) -> ItemTests:
        return self._tests(self.both)

    def _within(self, segmentation: Segmentation, routed: Both, model: Fitted, tested: Array) -> dict[int, ItemTests]:
        """The tests of the `tested` items within each segment. People are placed by their rankings in `routed`."""
        route = segmentation.router()
        to_catalogue = Recoding.of(self.sides.populations[0].items, model.catalogue)
        a, b = (dict(rows_by_label(route(to_catalogue(block)))) for block in routed.blocks)
        # Leaving items out would move the places of the others.
        tested = tested if self.measure == SHARE else np.arange(self.both.blocks[0].n_items)
        first, second = (_among(tested, block) for block in self.both.blocks)
        found = {}
        for segment in sorted(a.keys() & b.keys()):
            tests = self._tests(replace(self.both, blocks=[first.take(a[segment]), second.take(b[segment])]))
            found[segment] = replace(tests, items=tested[tests.items])
        return found

    def _confirmed(
        self, found: dict[int, ItemTests], segmentation: Segmentation, model: Fitted
    ) -> dict[int, ItemTests]:
        """The tests, each with the larger of its p-value and that when people are placed without its item.

        An item that spreads draws people into the group that likes it, where it then seems to rise, and others to fall.
        """
        suspects = [tests.items[q < _FALSE_DISCOVERY_RATE] for tests, q in zip(found.values(), _q_values(found))]
        items = np.unique(np.concatenate([np.zeros(0, np.intp), *suspects]))
        p_values = {segment: tests.p_values.copy() for segment, tests in found.items()}
        for fold in filter(len, (items[start::_FOLDS] for start in range(_FOLDS))):
            without = [each.keeping(~np.isin(each.items, fold)) for each in (b.ragged() for b in self.both.blocks)]
            again = self._within(segmentation, replace(self.both, blocks=without), model, fold)
            for segment, tests in found.items():
                moves = np.zeros(without[0].n_items)
                least = np.ones(without[0].n_items)
                if other := again.get(segment):
                    moves[other.items], least[other.items] = other.b - other.a, other.p_values
                least = np.where(moves[tests.items] * (tests.b - tests.a) > 0, least[tests.items], 1.0)
                p_values[segment] = np.maximum(p_values[segment], least * np.isin(tests.items, fold))
        return {segment: replace(tests, p_values=p_values[segment]) for segment, tests in found.items()}

    def of_segments(self, model: Fitted, tested: Array) -> Iterator[ChangeRow]:
        """The rows of significant changes within segments, among the `tested` items, which are common enough."""
        segmentation = segmentation_of(model, model.leading)
        if len(segmentation.ids) < 2 or not len(tested):
            return
        found = self._within(segmentation, self.both, model, tested)
        if segmentation.of == "group" and self.measure == SHARE:
            found = self._confirmed(found, segmentation, model)
        for (segment, tests), q in zip(found.items(), _q_values(found)):
            yield from self.rows(tests, q, q < _FALSE_DISCOVERY_RATE, segmentation.of, segmentation.ids[segment])

    def table(self, everyone: ItemTests, also: Array, model: Fitted | None) -> pa.Table:
        """The table of significant changes. `also` is a mask of everyone's items that have a row in any case."""
        q_values = benjamini_hochberg(everyone.p_values)
        rows = self.rows(everyone, q_values, also | (q_values < _FALSE_DISCOVERY_RATE), "everyone", None)
        return pa.Table.from_pylist([*rows, *(self.of_segments(model, everyone.items) if model else ())], SCHEMA)


def _among(items: Array, block: Block) -> Block:
    """The block over only these items, as `Block.only` gives it, but always ragged."""
    lists = block.ragged()
    positions = np.full(block.n_items, -1, np.int32)
    positions[items] = np.arange(len(items))
    moved = positions[lists.items]
    return replace(lists, n_items=len(items), items=moved).keeping(moved >= 0)


def _q_values(found: dict[int, ItemTests]) -> list[Array]:
    """The q-values for each segment, with all the segments' tests as one family."""
    p_values = [tests.p_values for tests in found.values()]
    q_values = benjamini_hochberg(np.concatenate([np.zeros(0), *p_values]))
    return np.split(q_values, np.cumsum([len(each) for each in p_values], dtype=int))[:-1]
