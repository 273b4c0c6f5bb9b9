"""The first pass over an input, which validates its rows and packs them into the engine's blocks.

Detection saw only the first rows. Where the whole input overturns what those suggested, the pass is made again.
So it is where there are too many items, with only the most-ranked.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..data.items import item_key, item_keys, positions_in, texts
from ..data.most_ranked import MostRanked, Spellings, keyed
from ..detect.words import RANK_WORDS, SCORE_WORDS, mentions
from ..engine.base import Engine
from ..formats.table import Table
from ..formats.write import Output
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, EmptyInputError, counted, listed, percent, shown
from ..runtime.messages import progress
from ..runtime.options import MAX_ITEMS, ReadOptions
from ..storage.guard import QUARANTINE
from .compounds import are_numbered, hidden_lists, joined_items, tie_separator
from .invalid import MEND_OR_SKIP, invalid_rows_error, set_aside
from .inventory import Inventory, RowCounts
from .packer import Packer
from .people import grouped_by_person
from .spark_sums import summed
from .spec import InputSpec

_NEGATIVE_PADDING, _PADDING = ("-99", "-999", "-9"), ("0", "99", "999")

_FEWEST_UNREADABLE, _UNREADABLE_FOR_EACH_VALID = 10, 4
# Items for each entry, from which they look like ids or free text. At this share, 8 entries in 10 have a name of
# their own, so even true items would leave little to find.
_NEARLY_ALL_DISTINCT = 0.9
_REPEATING_SHARE = 0.1  # of the people. Fewer who repeat an item have revised it, or were recorded twice


# Checks of the detected spec against all the rows. Each returns a better spec, or the same one.


@dataclass(frozen=True)
class PassResult:
    """Of a pass over the table with this name."""

    name: str
    options: ReadOptions
    spec: InputSpec
    inventory: Inventory

    @property
    def names(self) -> pa.Array:
        """Of all the items; past the limit, of those that were kept and some of the others."""
        return pa.concat_arrays([self.inventory.spellings.names, self.inventory.others.names])

    @property
    def is_strings(self) -> bool:
        return self.spec.lists_items and self.spec.container == "text" and not self.spec.declared

    def occurrences(self, names: list[str]) -> tuple[Array, Array]:
        """Each place that these items have in the sample's rankings, from 0, and the length of that ranking."""
        if self.inventory.sample is None:
            return np.zeros(0), np.zeros(0)
        lists = self.inventory.sample.block.ragged()
        items = positions_in(item_keys(texts(names), self.spec.match_case), self.inventory.sample_keys)
        is_theirs = np.isin(lists.items, items)
        return lists.places[is_theirs], lists.lengths[lists.rows[is_theirs]]


def _separator(result: PassResult) -> InputSpec:
    """Single choices show no separator, and lists may come only after them."""
    spec, inventory = result.spec, result.inventory
    if not result.is_strings or not (lists := hidden_lists(result.names, spec.separator)):
        return spec
    is_in_use = inventory.remarks.notation.separated > 0
    if not is_in_use and lists.mark != "<":
        return replace(spec, separator=lists.mark)
    lengths = result.occurrences(lists.names)[1]
    are_bundles = np.count_nonzero(lengths > 1) * 2 > len(lengths)  # such as 'tea, milk', ranked among other items
    if are_bundles or not lists.is_certain:
        return spec
    others = f", and {spec.separator!r} in other rows" if is_in_use else ""
    way_out = "Write the best first, with '>'" if lists.mark == "<" else "Write all the rankings with one mark"
    raise CoastError(
        f"In {result.name}, {spec.columns[0]!r} has {lists.mark!r} between the items of {shown(lists.names[0])}"
        f"{others}. {way_out} between their items; or, if that is one item's name, list all the items in items."
    )


def _leftover_marks(result: PassResult) -> InputSpec:
    """With the separator found, no other mark may be left between items."""
    spec, names = result.spec, result.names
    if not result.is_strings:
        return spec
    faulty = joined_items(names)
    if not faulty and spec.separator == ">":  # 'a->b' leaves 'a-', which unlike the grade A- is never last
        arrow_tails = sorted(names.filter(pc.ends_with(names, "-")).to_pylist())
        places, lengths = result.occurrences(arrow_tails)
        faulty = arrow_tails if len(arrow_tails) > 1 and len(places) >= 20 and (places < lengths - 1).all() else []
    if faulty:
        raise CoastError(
            f"In {result.name}, {spec.columns[0]!r} is split at {spec.separator!r}, which gives items such as "
            f"{shown(faulty[0])}. Write all the rankings in one way, as in 'a > b = c'; or, if these are names of "
            "items, list all the items in items."
        )
    return spec


def _numbering(result: PassResult) -> InputSpec:
    is_numbered = result.is_strings and are_numbered(result.names)
    return replace(result.spec, worded=True) if is_numbered else result.spec


def _ties(result: PassResult) -> InputSpec:
    spec = result.spec
    if spec.layout != "orders" or spec.container != "columns":
        return spec
    separator = tie_separator(result.names)
    if separator and spec.tie_separator not in (None, separator) and separator in "|;=" and not spec.declared:
        raise CoastError(
            f"{result.name} has both {spec.tie_separator!r} and {separator!r} between two names in one choice. "
            "Write all the ties in one way; or, if these are names of items, list all the items in items."
        )
    return replace(spec, tie_separator=spec.tie_separator or separator)


def _decimal_mark(result: PassResult) -> InputSpec:
    """1.234 is a little over one, unless some other number shows that the table has decimal commas."""
    marks = result.inventory.remarks.notation.decimal_marks
    proved = [mark for mark in ".," if marks[mark]]
    # Without a decimal mark, 1.234 was read as if there were a point, and 1,234 made its row invalid.
    would_differ = marks["?"] and (proved == [","] or proved == ["."] and result.inventory.counts.set_aside)
    return replace(result.spec, decimal=proved[0]) if would_differ else result.spec


def _codes(result: PassResult) -> InputSpec:
    """-99 may first come far down the table. And 99 is no code, if the later scores go up to 100."""
    spec, scale = result.spec, result.inventory.remarks.notation.scale
    if not spec.numbers:
        return spec
    guessed = set(spec.missing) - set(result.options.missing or ()) if spec.numbers == "scores" else set()
    are_scores = {text for text in guessed if re.fullmatch(r"-?\d+", text) and scale.reaches(float(text))}
    codes = [f"{code:g}" for code in scale.far_codes(spec)]
    return replace(spec, missing=(*(text for text in spec.missing if text not in are_scores), *codes))


def _only_ends_rankings(name: str, result: PassResult) -> bool:
    places, lengths = result.occurrences([name])
    is_last = (places == lengths - 1)[lengths > 1]
    return len(is_last) > 0 and bool(is_last.mean() >= 0.9)


def _padding(result: PassResult) -> InputSpec:
    """What fills the rest of a ranking again and again, and has no item after it."""
    spec, names = result.spec, result.names
    if not spec.lists_items or spec.container == "marks" or spec.declared:
        return spec
    doubled = result.inventory.remarks.notation.doubled
    commonest = sorted(doubled, key=lambda name: (-doubled[name], name))[:3]
    padding = [name for name in commonest if doubled[name] > 1 and _only_ends_rankings(name, result)]
    if pc.all(pc.match_substring_regex(names, r"^-?\d+(\.0+)?$")).as_py():
        codes = [item_key(name, True) for name in padding if item_key(name, True) in _PADDING]
        codes += [code for code in _NEGATIVE_PADDING if pc.any(pc.equal(names, code)).as_py()]
        zero = spec.zero or ("unranked" if "0" in codes else None)
        return replace(spec, zero=zero, missing=(*spec.missing, *(code for code in codes if code != "0")))
    if padding and spec.container == "columns" and not result.options.column:
        raise CoastError(
            f"In {result.name}, {padding[0]!r} fills the rest of {doubled[padding[0]]:,} rows, so it seems to mean "
            f"'not ranked'. If so, give missing=[{padding[0]!r}]. "
            f"If it is an item, give column={list(spec.columns)}."
        )
    return spec


def _repeats(result: PassResult) -> InputSpec:
    """A table that only its first rows showed to have one row for each person and item may be a log."""
    spec, options, inventory = result.spec, result.options, result.inventory
    is_guessed = not (options.layout or options.column or options.values or options.combine)
    if spec.layout != "long" or not is_guessed or mentions(spec.columns[-1], RANK_WORDS | SCORE_WORDS | {"value"}):
        return spec
    if spec.numbers == "scores" and inventory.remarks.repeated > _REPEATING_SHARE * inventory.totals.rankings:
        raise CoastError(
            f"In {result.name}, {counted(inventory.remarks.repeated, 'person', 'people')} of {spec.columns[0]!r} have "
            f"several rows of one {spec.item_column!r}, as in a log. To add up their {spec.value_column!r}, give "
            f"combine='sum' (--combine sum); for the highest, combine='max'."
        )
    return spec


CHECKS: list[Callable[[PassResult], InputSpec]] = [
    _separator,
    _numbering,
    _leftover_marks,
    _ties,
    _padding,
    _decimal_mark,
    _codes,
    _repeats,
]
"""In this order, since the names that one gives are what the next looks at."""


# The pass


@dataclass(frozen=True, eq=False)
class Packing:
    """How the rows were packed, and what was found."""

    spec: InputSpec
    wanted: pa.Array | None  # the keys of the items that were kept, or None for all
    inventory: Inventory
    notes: tuple[str, ...] = ()
    items_cut: int = 0  # how many were left out as too rare


def _check_files_have_columns(table: Table, spec: InputSpec) -> None:
    """A file may lack the column of one item, but not one without which its rows would be guests' or empty."""
    for file, absent in table.lacking.items():
        needed = [name for name in (*spec.columns, spec.rules.time, spec.rules.event) if name in absent]
        if needed and (spec.container != "columns" or absent.issuperset(spec.columns)):
            raise CoastError(
                f"{file} has no column {listed(needed)}, which the other files of {table.name} are read by. "
                "If it was renamed, give it one name in all of them."
            )


def _is_misread(counts: RowCounts) -> bool:
    """Whether the rows that do not fit the spec are so many that those which do may be a preamble or an accident."""
    valid = counts.rows - counts.set_aside
    return counts.unreadable >= _FEWEST_UNREADABLE and counts.unreadable > _UNREADABLE_FOR_EACH_VALID * valid


def _misread_advice(spec: InputSpec) -> str:
    """In place of the advice to skip the invalid rows."""
    return (
        f"Most rows cannot be read as {spec.describe()}, so that reading is in doubt, and on_invalid='skip' will "
        "not fit the few that remain. Take out any lines above the header, or correct layout, column, delimiter or "
        "missing. If these rows really are bad, filter them out first."
    )


def _cut_note(name: str, packing: Packing, is_asked_for: bool) -> str:
    """What the limit on items cost. Raises an error if the user set no limit, and they seem to be no items at all."""
    assert packing.wanted is not None
    counts, others, kept = packing.inventory.counts, packing.inventory.others.names, len(packing.wanted)
    items, entries = kept + packing.items_cut, counts.entries + counts.entries_left_out
    examples = listed(others.take(pc.sort_indices(others)[:3]).to_pylist())
    may_be_misread = not (is_asked_for or packing.spec.declared or packing.spec.names)
    if may_be_misread and items >= _NEARLY_ALL_DISTINCT * entries:
        raise CoastError(
            f"Read as {packing.spec.describe()}, {name} has {items:,} items in {entries:,} entries, and the limit is "
            f"{kept:,}. Nearly every one occurs only once, as row ids and free text do. If {examples} are not items, "
            "check layout and column. If they are, keep the most-ranked ones with max_items (--max-items)."
        )
    share = percent(counts.entries_left_out / max(entries, 1))
    emptied = f", and all those of {counted(counts.emptied, 'ranking')}" if counts.emptied else ""
    sentences = [
        f"Kept the {kept:,} most-ranked of {items:,} items; {counted(counts.left_out, 'ranking')} lost some.",
        f"That leaves out {share} of the entries{emptied}.",
    ]
    if may_be_misread:
        sentences.append(f"If names such as {examples} are not items, check layout and column.")
    return " ".join(sentences)


class FirstPass:
    def __init__(
        self,
        engine: Engine,
        table: Table,
        options: ReadOptions,
        fitting: bool,
        keep_blocks: bool = True,
        identified: bool = False,
    ) -> None:
        self._engine, self._table, self._options = engine, table, options
        self._fitting, self._keep_blocks, self._identified = fitting, keep_blocks, identified
        self._quarantine = None
        if options.quarantine:  # a location that cannot be written to is refused before the work
            self._quarantine = Output.checked(options.quarantine, QUARANTINE, inputs=[table])

    def run(self, spec: InputSpec, wanted: pa.Array | None = None) -> Packing:
        """Leave the engine with the blocks of the valid rows, or raise the error that lists the invalid ones."""
        _check_files_have_columns(self._table, spec)
        packing = self._pack(spec, wanted)
        if self._fitting:
            packing = self._rechecked(packing)
            packing = self._with_zero_resolved(packing)
            packing = self._within_max_items(packing)
            packing = self._with_cut_noted(packing)
        else:
            packing = self._with_codes_noted(packing)
        if not packing.inventory.counts.set_aside:
            self._write_quarantine(packing, self._table)
        else:
            packing = self._with_invalid_rows_handled(packing)
        if not packing.inventory.counts.rows:
            raise EmptyInputError(f"{self._table.name} has no rows{packing.spec.rules.window()}.")
        return packing

    def _pack(self, spec: InputSpec, wanted: pa.Array | None = None, table: Table | None = None) -> Packing:
        """With the `wanted` items; by default all, or the most-ranked if they are too many."""
        table = table or self._table
        rows, _ = grouped_by_person(summed(table.select(spec.inputs), spec), spec)
        packer = Packer(
            spec,
            wanted,
            most_items=MAX_ITEMS,
            fitting=self._fitting,
            seed=self._options.seed,
            keep_blocks=self._keep_blocks,
            identified=self._identified,
        )
        with progress(f"Reading {table.name}"):
            inventory = self._engine.pack(rows, packer)
        if not inventory.too_many_items:
            return Packing(spec, wanted, inventory)
        with progress("Finding the most-ranked items"):
            best = self._engine.most_ranked(inventory, self._options.max_items or MAX_ITEMS, spec.match_case)
        return self._cut_to(best, spec)

    def _cut_to(self, best: MostRanked, spec: InputSpec) -> Packing:
        items = max(best.among, len(spec.declared or ()))
        return replace(self._pack(spec, best.keys), items_cut=items - len(best.keys))

    def _rechecked(self, packing: Packing) -> Packing:
        for check in CHECKS:
            spec = check(PassResult(self._table.name, self._options, packing.spec, packing.inventory))
            if spec != packing.spec:
                packing = self._pack(spec)
        return packing

    def _with_codes_noted(self, packing: Packing) -> Packing:
        """A model's spec stands, since a few new rows may not show the whole scale."""
        codes = packing.inventory.remarks.notation.scale.far_codes(packing.spec)
        if not codes:
            return packing
        each = ", ".join(f"{code:g}" for code in codes)
        note = f"{self._table.name} has {each}, far outside its other numbers. For 'not ranked', give missing=[{each}]."
        return replace(packing, notes=(*packing.notes, note))

    def _within_max_items(self, packing: Packing) -> Packing:
        """Where the driver has all the names, it tallies them itself."""
        spec, limit, declared = packing.spec, self._options.max_items or MAX_ITEMS, texts(packing.spec.declared or ())
        spellings = packing.inventory.spellings.followed_by(Spellings(declared, np.zeros(len(declared))))
        if packing.items_cut or len(spellings) <= limit:
            return packing
        best = MostRanked.of([keyed(spellings, spec.match_case)], limit)
        return self._cut_to(best, spec) if best.among > limit else packing

    def _with_cut_noted(self, packing: Packing) -> Packing:
        if not packing.items_cut:
            return packing
        return replace(packing, notes=(_cut_note(self._table.name, packing, bool(self._options.max_items)),))

    def _with_zero_resolved(self, packing: Packing) -> Packing:
        if packing.spec.numbers != "ranks" or self._options.zero is not None:
            return packing
        spec = replace(packing.spec, zero=packing.inventory.remarks.zeros.verdict())
        if (spec.zero == "unranked") == (packing.spec.zero == "unranked"):  # the blocks are the same
            return replace(packing, spec=spec)
        return self._pack(spec)

    def _with_invalid_rows_handled(self, packing: Packing) -> Packing:
        counts, examples = packing.inventory.counts, packing.inventory.examples
        # Files and line numbers cost time to carry, so the first pass went without them.
        table = self._table.with_locations()
        self._write_quarantine(packing, table)
        is_misread, is_strict = _is_misread(counts), self._options.on_invalid == "error"
        has_nothing_left = self._keep_blocks and not packing.inventory.totals.rankings  # scores can all be null
        if is_strict or is_misread or has_nothing_left:
            if table is not self._table:
                examples = self._pack(packing.spec, packing.wanted, table).inventory.examples
            advice = MEND_OR_SKIP
            if is_misread:
                advice = _misread_advice(packing.spec)
            elif has_nothing_left:
                advice = "No valid ranking is left, so mend them."
            rows = [example.text for example in examples]
            raise invalid_rows_error(table.name, counts.set_aside, counts.rows, rows, advice)
        where = f" They are in {self._options.quarantine}." if self._quarantine else ""
        note = f"Set aside {counts.set_aside:,} of {counted(counts.rows, 'row')} as invalid, first {examples[0].text}."
        return replace(packing, notes=(*packing.notes, note + where))

    def _write_quarantine(self, packing: Packing, table: Table) -> None:
        if not self._quarantine:
            return
        n_rows = packing.inventory.counts.set_aside
        if not n_rows:  # the columns alone, with no pass over the rows
            table = table.limit(0)
        invalid_rows = set_aside(table, packing.spec, packing.wanted, self._fitting)
        self._quarantine.write(invalid_rows.with_known_count(n_rows))
