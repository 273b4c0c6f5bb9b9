"""A leaf, a group or everyone, in one shape for whatever describes them."""

from __future__ import annotations

from dataclasses import dataclass

from ..count.cells import Cell
from ..count.listings import Listings
from ..count.pairs import Counts
from ..rankings.items import Name
from ..runtime.arrays import Array
from .fitted import Fitted


@dataclass(frozen=True, eq=False)
class Segment:
    id: int | None  # None for everyone
    share: float
    covered: Array  # the catalogue's items that `counts` and `order` are over
    counts: Counts
    order: Array | None  # its median; everyone's is solved only on request
    listings: Listings | None
    worths: Array | None = None
    rule: Cell = ()  # of a leaf

    def median_names(self, fitted: Fitted) -> list[Name]:
        order = fitted.median(()).order if self.order is None else self.order
        return fitted.catalogue.named(self.covered[order].tolist())


def everyone(fitted: Fitted) -> Segment:
    worths = fitted.tastes.worths[:, 0] if fitted.tastes and len(fitted.tastes) == 1 else None
    return Segment(None, 1.0, fitted.covered, fitted.tree.root, None, fitted.listings_of(()), worths)


def leaf_segment(fitted: Fitted, leaf: Cell) -> Segment:
    share, counts, order = fitted.tree.share(leaf), fitted.tree.counts[leaf], fitted.medians[leaf].order
    return Segment(fitted.ids[leaf], share, fitted.covered, counts, order, fitted.listings_of(leaf), rule=leaf)


def segments_of(fitted: Fitted, of: str) -> list[Segment]:
    """`of` is 'leaf', 'group' or 'everyone'."""
    if of == "everyone":
        return [everyone(fitted)]
    if of == "leaf":
        return [leaf_segment(fitted, leaf) for leaf in fitted.tree.leaves]
    if (groups := fitted.groups) is None:
        return []
    return [
        Segment(
            groups.ids[at],
            counts.weight / fitted.tree.root.weight,
            groups.covered[at],
            counts,
            groups.medians[at].order,
            groups.listings[at] if groups.listings else None,
            groups.tastes.worths[:, at] if groups.tastes else None,
        )
        for at, counts in enumerate(groups.counts)
    ]
