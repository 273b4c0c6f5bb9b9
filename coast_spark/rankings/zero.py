"""Is a rank of 0 the first rank, or the mark of an unranked item? Every row gives evidence."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import Array, order_within
from ..runtime.errors import CoastError
from ..runtime.sums import Summable


@dataclass(frozen=True, eq=False)
class ZeroEvidence(Summable):
    """How many rankings there are of each kind that bears on the question."""

    once: int = 0  # with one 0
    several: int = 0
    several_then_gap: int = 0  # with z zeros and then the rank z, as ties at the first rank leave
    several_then_one: int = 0
    beside_ties: int = 0  # with a 0, and a tie among the other ranks
    absent_full: int = 0  # with no 0, and a rank for every item
    absent_short: int = 0

    @classmethod
    def of(cls, ranks: Array, lengths: Array, width: int) -> ZeroEvidence:
        """From the rows' ranks end to end. A row of `width` ranks is full."""
        rows = np.repeat(np.arange(len(lengths)), lengths)
        n_zeros = np.bincount(rows[ranks == 0], minlength=len(lengths))
        n_positive = np.bincount(rows[ranks > 0], minlength=len(lengths))
        has_several = n_zeros > 1

        # From here on, only the positive ranks of the rows that have a 0, ascending within each row.
        beside_zero = (ranks > 0) & (n_zeros > 0)[rows]
        rows, ranks = rows[beside_zero], ranks[beside_zero]
        ranks = ranks[order_within(n_positive[(n_zeros > 0) & (n_positive > 0)], ranks)]
        rows_with_ties = rows[1:][(ranks[1:] == ranks[:-1]) & (rows[1:] == rows[:-1])]
        opens_row = np.diff(rows, prepend=-1) > 0
        next_rank = np.full(len(lengths), np.inf)
        next_rank[rows[opens_row]] = ranks[opens_row]
        return cls(
            once=int((n_zeros == 1).sum()),
            several=int(has_several.sum()),
            several_then_gap=int((next_rank == n_zeros)[has_several].sum()),
            several_then_one=int((next_rank == 1)[has_several].sum()),
            beside_ties=len(np.unique(rows_with_ties)),
            absent_full=int(((n_zeros == 0) & (n_positive == width)).sum()),
            absent_short=int(((n_zeros == 0) & (n_positive > 0) & (n_positive < width)).sum()),
        )

    def verdict(self, final: bool = True) -> str | None:
        """'rank', 'unranked', or None without zeros. Mixed evidence is an error when it is `final`."""
        once, several, absent = self.once, self.several, self.absent_full + self.absent_short
        if not once + several:
            return None
        if not several:
            if not self.absent_full and self.absent_short <= once:
                return "rank"
            if self.absent_full >= once:
                return "unranked"
        elif self.several_then_gap > self.several_then_one:
            if not self.absent_full:
                return "rank"
        elif absent * 20 >= once + several or not self.beside_ties and several * 5 >= once:
            return "unranked"  # many rankings start at 1, or nothing but 0 is ever repeated
        elif not absent and once > several and self.beside_ties:
            return "rank"
        if not final:
            return "rank"
        raise CoastError(
            f"A rank of 0 could be the first rank or mark an unranked item: {once:,} rankings have one 0, {several:,} "
            f"have several and {absent:,} have none. Say which with zero='rank' or zero='unranked' (--zero)."
        )
