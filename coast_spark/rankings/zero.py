"""Is a rank of 0 the first rank, or the mark of an unranked item? Every row gives evidence."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

import numpy as np

from ..runtime.arrays import Array, order_within
from ..runtime.errors import CoastError


def zero_evidence(ranks: Array, lengths: Array, width: int) -> Counter[str]:
    """Counts of the kinds of row that bear on the question, from their ranks end to end.

    A row of `width` ranks is full. The counts add up over batches.
    """
    rows = np.repeat(np.arange(len(lengths)), lengths)
    zeros, above = (np.bincount(rows[marked], minlength=len(lengths)) for marked in (ranks == 0, ranks > 0))
    several = zeros > 1

    beside_zero = (ranks > 0) & (zeros > 0)[rows]
    rows, ranks = rows[beside_zero], ranks[beside_zero]
    ranks = ranks[order_within(above[(zeros > 0) & (above > 0)], ranks)]
    tied = rows[1:][(ranks[1:] == ranks[:-1]) & (rows[1:] == rows[:-1])]
    # After z items tied at rank 0, the next rank is z where ties leave gaps.
    next_rank, lowest = np.full(len(lengths), np.inf), np.diff(rows, prepend=-1) > 0
    next_rank[rows[lowest]] = ranks[lowest]
    return Counter(
        zero_once=int((zeros == 1).sum()),
        zero_several=int(several.sum()),
        zero_several_then_gap=int((next_rank == zeros)[several].sum()),
        zero_several_then_one=int((next_rank == 1)[several].sum()),
        zero_beside_ties=len(np.unique(tied)),
        zero_absent_full=int(((zeros == 0) & (above == width)).sum()),
        zero_absent_short=int(((zeros == 0) & (above > 0) & (above < width)).sum()),
    )


def zero_verdict(evidence: Mapping[str, int], final: bool = True) -> str | None:
    """'rank', 'unranked', or None without zeros. Mixed evidence is an error when it is `final`."""
    seen = Counter(evidence)
    once, several = seen["zero_once"], seen["zero_several"]
    full, short = seen["zero_absent_full"], seen["zero_absent_short"]
    if not once + several:
        return None
    if not several:
        if not full and short <= once:
            return "rank"
        if full >= once:
            return "unranked"
    elif seen["zero_several_then_gap"] > seen["zero_several_then_one"]:
        if not full:
            return "rank"
    elif (full + short) * 20 >= once + several or not seen["zero_beside_ties"] and several * 5 >= once:
        return "unranked"  # many rankings start at 1, or nothing but 0 is ever repeated
    elif not full + short and once > several and seen["zero_beside_ties"]:
        return "rank"
    if not final:
        return "rank"
    raise CoastError(
        f"A rank of 0 could be the first rank or mark an unranked item: {once:,} rankings have one 0, {several:,} have "
        f"several and {full + short:,} have none. Say which with zero='rank' or zero='unranked' (--zero)."
    )
