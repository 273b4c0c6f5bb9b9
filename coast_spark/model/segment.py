"""A leaf, a group or everyone, in one shape for whatever describes them."""

from __future__ import annotations

from dataclasses import dataclass

from ..count.cells import Cell
from ..count.listings import Listings
from ..count.pairs import Counts
from ..median import Median, solve
from ..rankings.items import Name, most_ranked
from ..runtime.arrays import Array, rounded
from .fitted import Fitted

GROUP_ITEMS = {"last": 100, "unknown": 30}
"""The leading items of a group's median, in a wide catalogue. With many more, a small group's is seldom proved."""
_PROVED_ITEMS, _PROOF_SECONDS = 50, 2.0


@dataclass(frozen=True, eq=False)
class Segment:
    id: int | None  # None for everyone
    share: float
    covered: Array  # the catalogue's items that `counts` and `order` are over
    counts: Counts
    median: Median | None  # everyone's is solved only on request
    listings: Listings | None
    worths: Array | None = None
    rule: Cell = ()  # of a leaf

    @property
    def order(self) -> Array | None:
        return self.median.order if self.median else None

    @property
    def is_everyone(self) -> bool:
        return self.share > 1 - 1e-9

    def median_names(self, fitted: Fitted) -> list[Name]:
        order = fitted.median(()).order if self.order is None else self.order
        return fitted.catalogue.named(self.covered[order].tolist())


def everyone(fitted: Fitted, with_order: bool = False) -> Segment:
    """In a catalogue, the order is of the most-ranked items, as a group's is."""
    worths = fitted.tastes.worths[:, 0] if fitted.tastes and len(fitted.tastes) == 1 else None
    covered, counts, listings = fitted.covered, fitted.tree.root, fitted.listings_of(())
    most = GROUP_ITEMS[fitted.reading.unranked]
    if with_order and listings and fitted.open_ended and len(covered) > most:
        leading = most_ranked(rounded(listings.ranked[covered], 32), most)
        covered, counts = covered[leading], counts.among(leading)
    # A mixture of tastes is the hardest kind of median to prove, and printing a model should not wait for that.
    method = "exact" if len(covered) <= _PROVED_ITEMS else "local_search"
    median = solve(counts, method, _PROOF_SECONDS, fitted.seed) if with_order else None
    return Segment(None, 1.0, covered, counts, median, listings, worths)


def leaf_segment(fitted: Fitted, leaf: Cell) -> Segment:
    share, counts, median = fitted.tree.share(leaf), fitted.tree.counts[leaf], fitted.medians[leaf]
    return Segment(fitted.ids[leaf], share, fitted.covered, counts, median, fitted.listings_of(leaf), rule=leaf)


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
            groups.ids[group],
            counts.weight / fitted.tree.root.weight,
            groups.covered[group],
            counts,
            groups.medians[group],
            groups.listings[group] if groups.listings else None,
            groups.tastes.worths[:, group] if groups.tastes else None,
        )
        for group, counts in enumerate(groups.counts)
    ]
