"""What parsing notices about valid rows: what 0 means, how the table is written, and what was untidy."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..data.items import item_keys, positions_in
from ..data.values import currencies, decimal_marks, flat, is_text
from ..runtime.arrays import Array, Summable, offsets_of, order_within
from ..runtime.errors import CoastError
from .cells import Entries, Lists
from .combine import Returns
from .entries import ENTRIES
from .events import LeftOut
from .item_map import Unmapped
from .spec import InputSpec

CODES = (-9999, -999, -99, -98, -97, -88, -77, -66, -9, -8, -7, -2, -1, 9, 77, 88, 97, 98, 99, 997, 998, 999, 9999)
"""Numbers that may stand for 'not ranked'."""


# Whether a rank of 0 is the first rank or marks an unranked item. Every row gives evidence.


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
        """The evidence in some rows' ranks, given end to end. A row of `width` ranks is full."""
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
        """What 0 means: 'rank', 'unranked', or None without zeros. Mixed evidence is an error when it is `final`."""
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
        elif absent * 20 >= once + several or (not self.beside_ties and several * 5 >= once):
            return "unranked"  # many rankings start at 1, or nothing but 0 is ever repeated
        elif not absent and once > several and self.beside_ties:
            return "rank"
        if not final:
            return "rank"
        raise CoastError(
            f"A rank of 0 could be the first rank or mark an unranked item: {once:,} rankings have one 0, {several:,} "
            f"have several and {absent:,} have none. Say which with zero='rank' or zero='unranked' (--zero)."
        )


# How the table is written, so that all the rows can confirm what the first ones suggested


@dataclass(frozen=True, eq=False)
class Scale:
    """The ranks or scores of some rows: the codes at their ends, and the range of the others."""

    lowest: float = math.inf
    highest: float = -math.inf
    has_fractions: bool = False  # other than halves
    widest: int = 0  # the most entries in a row
    codes: frozenset[float] = frozenset()

    @classmethod
    def of(cls, entries: Entries) -> Scale:
        values, widest = entries.values, int(entries.lengths.max(initial=0))
        if values is None or not values.size or np.isnan(lowest := np.fmin.reduce(values)):
            return cls()
        highest, codes = np.fmax.reduce(values), set()
        while ends := {float(lowest), float(highest)}.intersection(CODES):
            codes |= ends
            values = values[~np.isin(values, list(ends))]
            if not values.size or np.isnan(lowest := np.fmin.reduce(values)):
                return cls(widest=widest, codes=frozenset(codes))
            highest = np.fmax.reduce(values)
        has_fractions = values.dtype.kind == "f" and bool((np.floor(values * 2) < values * 2).any())
        return cls(float(lowest), float(highest), has_fractions, widest, frozenset(codes))

    def __add__(self, other: Scale) -> Scale:
        return Scale(
            min(self.lowest, other.lowest),
            max(self.highest, other.highest),
            self.has_fractions or other.has_fractions,
            max(self.widest, other.widest),
            self.codes | other.codes,
        )

    def far_codes(self, spec: InputSpec) -> list[float]:
        """The codes that stand far outside a small scale."""
        if self.has_fractions or self.lowest >= self.highest:
            return []
        below = [code for code in self.codes if code < -50 and self.lowest >= -10 and self.highest <= 100]
        above = [code for code in self.codes if code > 50 and max(-self.lowest, self.highest) <= 20]
        if spec.numbers == "ranks":  # which may be as many as the items, but no more
            is_within = self.highest <= self.widest
            above = [code for code in self.codes if is_within and code > max(self.widest + 1, self.highest + 2)]
        return sorted(below if spec.are_amounts else below + above)  # 99 plays are no code

    def reaches(self, code: float) -> bool:
        return (code > 50 and self.highest > code / 2) or (code < -50 and self.lowest < code / 2)


@dataclass(frozen=True, eq=False)
class Notation(Summable):
    separated: int = 0  # strings that have the separator in them
    decimal_marks: Counter[str] = field(default_factory=Counter)  # that numbers prove; '?' for such as 1.234
    doubled: Counter[str] = field(default_factory=Counter)  # rankings that end by repeating each name
    scale: Scale = field(default_factory=Scale)
    currencies: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(
        cls, batch: pa.RecordBatch, entries: Entries, spec: InputSpec, wanted: pa.Array | None, fitting: bool
    ) -> Notation:
        has_codes = spec.numbers and not spec.layout.is_log and spec.rules.combine != "sum"  # -99 may be a return
        scale = Scale.of(entries) if has_codes else Scale()
        if not fitting:  # the model fixes the rest
            return cls(scale=scale)
        is_orders = spec.lists_items and spec.container != "marks"
        written = _written_numbers(batch, spec)
        return cls(
            _separated(batch, spec) if is_orders and spec.container == "text" else 0,
            Counter() if spec.decimal else decimal_marks(written),
            _doubled(entries, spec, wanted) if is_orders and spec.layout.is_ordered else Counter(),
            scale,
            currencies(written),
        )


def _separated(batch: pa.RecordBatch, spec: InputSpec) -> int:
    cells = pc.utf8_trim_whitespace(flat(batch.column(spec.columns[0])).cast(pa.string()))
    is_separated = pc.and_not(pc.match_substring(cells, spec.separator or ">"), pc.starts_with(cells, "["))
    return pc.sum(is_separated).as_py() or 0


def _number_columns(batch: pa.RecordBatch, spec: InputSpec) -> list[pa.Array]:
    if spec.is_long:
        entries = Lists.of(flat(batch.column(ENTRIES))).inner
        return [entries.field(each.name) for each in entries.type if each.name in ("value", "written", "weight")]
    names = spec.layout.number_columns(spec)
    return [flat(batch.column(name)) for name in (*names, *filter(None, [spec.weight]))]


def _written_numbers(batch: pa.RecordBatch, spec: InputSpec) -> pa.Array:
    """The different numbers that are text."""
    columns = [column.unique().cast(pa.string()) for column in _number_columns(batch, spec) if is_text(column.type)]
    return pa.concat_arrays([pa.array([], pa.string()), *columns])


def _doubled(entries: Entries, spec: InputSpec, wanted: pa.Array | None) -> Counter[str]:
    assert entries.codes is not None
    codes, offsets, is_long_enough = entries.codes, offsets_of(entries.lengths), entries.lengths > 2
    starts, ends = offsets[:-1][is_long_enough], offsets[1:][is_long_enough]
    last = codes[ends - 1]
    repeated = last[(last == codes[ends - 2]) & (last != codes[starts]) & (last >= 0)]
    labels, times = np.unique(repeated, return_counts=True)
    if wanted is not None and len(labels):  # the others may be millions
        is_wanted = positions_in(item_keys(entries.labels.take(labels), spec.match_case), wanted) >= 0
        labels, times = labels[is_wanted], times[is_wanted]
    return Counter(dict(zip(entries.labels.take(labels).to_pylist(), times.tolist())))


# Rows that are untidy but valid


@dataclass(frozen=True, eq=False)
class Remarks(Summable):
    repeated: int = 0  # rankings that named an item twice
    skipped: int = 0  # rankings with a choice after a blank one
    not_ranked: Counter[str] = field(default_factory=Counter)  # how often each text, such as 'dnf', was read so
    zeros: ZeroEvidence = field(default_factory=ZeroEvidence)
    left_out: LeftOut = field(default_factory=LeftOut)
    returns: Returns = field(default_factory=Returns)
    changed: Counter[str] = field(default_factory=Counter)  # people of a log whose rows differ in each attribute
    notation: Notation = field(default_factory=Notation)
    unmapped: Unmapped = field(default_factory=Unmapped)
