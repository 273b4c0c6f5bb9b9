"""Settle how a table is read: by the options, else by what its first rows prove, else refuse and say why."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from ..read.table import PROBLEM, Table
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, EmptyInputError, listed, shown, suggestion
from ..runtime.options import MAX_ITEMS, ReadOptions
from . import clues, locate
from .entries import Lists, container_of, entries_of
from .items import item_key, item_keys, tidy
from .long import one_row_per_ranking
from .numbers import find_decimal, flat, is_text
from .reading import Reading
from .strings import find_separator, split_strings
from .zero import zero_evidence, zero_verdict

HEAD_ROWS = 500
_HEAD_ENTRIES = 50_000
_POSITION_STEMS = clues.RANK_WORDS | {"", "column", "col", "c", "v", "x", "r", "p", "top", "order", "ranking"}


def too_many_items(count: str, examples: list[str]) -> CoastError:
    return CoastError(
        f"The rankings have {count} items, and the limit is {MAX_ITEMS:,}. Keep the most-ranked ones with max_items "
        f"(--max-items), for example max_items=50000. If {listed(examples[:3])} are not items, check layout and column."
    )


def _row(values: Array) -> str:
    return "[" + ", ".join(f"{value:g}" for value in values[:12]) + (", ...]" if len(values) > 12 else "]")


def _order(names: list[str], values: Array) -> str:
    ranked = [names[at] for at in np.argsort(values, kind="stable") if not np.isnan(values[at])]
    return " > ".join(ranked[:8]) + (" > ..." if len(ranked) > 8 else "")


class _Detector:
    def __init__(self, table: Table, options: ReadOptions, notes: list[str]) -> None:
        self.table, self.options, self.notes = table, options, notes

    @cached_property
    def head(self) -> pa.Table:
        head = self.table.head(HEAD_ROWS)
        if not len(head):
            raise EmptyInputError(f"{self.table.name} has no rows.")
        sound = head.filter(head[PROBLEM].is_null()) if PROBLEM in head.column_names else head
        return sound if len(sound) * 2 > len(head) else head

    @cached_property
    def columns(self) -> locate.Columns:
        return clues.columns_of(self.head, self.table.columns, self.options.decimal)

    @cached_property
    def names(self) -> dict[str, None]:
        """Of the columns, in order and quick to search: there may be one for each of thousands of items."""
        return dict.fromkeys(self.table.columns)

    def resolve(self, name: str) -> str:
        known = self.names
        found = [name] if name in known else [each for each in known if item_key(each, False) == item_key(name, False)]
        if len(found) != 1:
            raise CoastError(f"{self.table.name} has no column {name!r}. {suggestion(name, known)}")
        return found[0]

    def find_columns(self, weight: str | None) -> tuple[str | None, tuple[str, ...]]:
        layout = self.options.layout
        if self.options.column:
            names = tuple(map(self.resolve, self.options.column))
            if layout == "long" and len(names) != 3:
                raise CoastError("For a long table, column is three names: the user, the item and the rank or score.")
            if layout is None and len(names) > 1:
                given = {name: self.columns[name] for name in names}
                if names == locate.long_columns(given, False):
                    return "long", names
                return "orders" if locate.choice_columns(given, None) else None, names
            return layout, names
        columns = {name: column for name, column in self.columns.items() if name != weight}
        single = None if layout == "long" else locate.single_column(columns, layout)
        if single and (len(columns) == 1 or clues.mentions(single, clues.RANKING_WORDS)):
            return layout, (single,)
        unweighted = {name: column for name, column in columns.items() if name.lower() != "weight"}
        if found := locate.long_columns(unweighted, layout == "long"):
            return "long", found
        if layout in (None, "orders") and (found := locate.choice_columns(columns, layout)):
            return "orders", found
        found = locate.item_columns(columns, layout) if layout in (None, "ranks", "scores") else None
        if found and (not single or layout or clues.rank_like(clues.matrix(columns[name] for name in found)) >= 0.9):
            return layout, found
        if single or len(columns) == 1 and layout != "long" and (single := next(iter(columns))):
            return layout, (single,)
        raise CoastError(
            f"No rankings were recognised in the columns of {self.table.name}: {listed(columns, 20)}. Name them with "
            "the column option, and say what they hold with layout: orders, ranks, scores or long."
        )

    def other_than(self, names: Iterable[str | None]) -> tuple[str, ...]:
        used = set(names)
        return tuple(name for name in self.names if name not in used)

    def find_weight(self, columns: tuple[str, ...]) -> str | None:
        others = self.other_than(columns)
        for name in others:
            if name.lower() in ("weight", "weights") and self.columns[name].numbers is not None:
                return name
        for name in others:
            if name.lower() in clues.COUNT_WORDS or clues.mentions(name, ["weight"]):
                self.notes.append(
                    f"The column {name!r} is not used. If it holds weights, name it with the weight option."
                )
        return None

    def reading(self) -> Reading:
        options = self.options
        weight = self.resolve(options.weight) if options.weight else None
        layout, names = self.find_columns(weight)
        if options.weight is None:
            weight = self.find_weight(names)
        if options.layout in ("ranks", "scores") and layout == "long":
            options = self.options = replace(options, values=options.layout)
        container = "long" if layout == "long" else "columns" if len(names) > 1 else self.container(names[0])
        numeric = names[2:] if layout == "long" else names if container == "columns" and layout != "orders" else ()
        texts = [self.columns[name] for name in (*numeric, *filter(None, [weight]))]
        decimal = options.decimal or find_decimal(
            text for column in texts if is_text(column.values.type) for text in column.texts
        )
        reading = Reading(
            layout or "ranks",
            names,
            container,
            weight,
            self.other_than((*names, weight)),
            declared=options.items and tuple(map(tidy, options.items)),
            decimal=decimal,
            zero=options.zero,
            unranked=options.unranked or "last",
            weight_kind=options.weight_kind,
        )
        if container == "text":
            texts_of = self.columns[names[0]].texts
            spaced = all(text.replace(" ", "").isdecimal() for text in texts_of)
            reading = replace(reading, separator=find_separator(texts_of) or (" " if spaced else ">"))
        reading = self.settle_long(reading) if layout == "long" else self.settle(reading, layout)
        return self.with_case(reading)

    def container(self, name: str) -> str:
        kind = self.columns[name].values.type
        if (container := container_of(kind)) is None:
            raise CoastError(
                f"The column {name!r} holds one {kind} in each row, which is not a ranking. "
                "Give several columns, or one with lists, maps or delimited strings; vector_to_array turns a "
                "pyspark.ml vector into a list."
            )
        return container

    def with_case(self, reading: Reading) -> Reading:
        for names in filter(None, (reading.names, reading.declared)):
            if repeated := [key for key, count in Counter(item_key(name, True) for name in names).items() if count > 1]:
                raise CoastError(f"The item {repeated[0]!r} is listed more than once.")
            if len(names) > MAX_ITEMS and not self.options.max_items:
                raise too_many_items(f"{len(names):,}", list(names))
            if len({item_key(name, False) for name in names}) < len(names):
                return replace(reading, match_case=True)
        return replace(reading, match_case=bool(self.options.match_case))

    def settle_long(self, reading: Reading) -> Reading:
        direction = self.options.values or clues.named_direction(reading.columns[2:])
        if direction is None:  # a user's rows may be anywhere, so group the whole table before looking
            entries = entries_of(one_row_per_ranking(self.table, reading).head(HEAD_ROWS), reading)
            assert entries.values is not None
            values, names = entries.padded(entries.values, np.nan).astype(float), entries.names_in(0)
            first = values[0, : len(names)]
            direction = clues.valued_direction(values) or self.refuse_direction(reading, names, first, "values")
        return replace(reading, values=direction)

    def settle(self, reading: Reading, layout: str | None) -> Reading:
        """Orders, ranks or scores, and the names of the positions."""
        if layout is None and reading.container == "groups":
            layout = "orders"
        if layout == "orders":
            return self.settle_orders(reading)
        bare = reading.container in ("list", "text", "pairs")
        if reading.container == "columns":
            start, end = locate.shared_affixes(list(reading.columns))
            names = tuple(name[len(start) : len(name) - len(end)] for name in reading.columns)
            stems = {(clues.numbered(name) or ("named",))[0] for name in reading.columns}
            bare = len(stems) == 1 and stems <= _POSITION_STEMS
            if all(name.startswith("column_") for name in names):
                names = tuple(map(str, range(len(names))))
            reading = replace(reading, names=self.positions(len(names)) if bare and self.options.items else names)
        elif bare:
            column = self.columns[reading.columns[0]].values
            if reading.container == "text":
                texts = self.columns[reading.columns[0]].texts
                maps = any(text.startswith(('{"', "{'", "[{")) for text in texts)
                tied = any("{" in text or "[" in text[1:] for text in texts)
                if layout is None and not maps and (reading.separator == ">" or tied):
                    return self.settle_orders(reading)
                column = split_strings(column, reading.separator or ">", False)[0]
            bare = container_of(column.type) not in ("map", "pairs")
            if container_of(column.type) == "pairs":
                reading = replace(reading, fields=locate.pair_fields(reading.columns[0], column))
            if bare:
                rows = Lists.of(column)
                numeric = clues.Column("", flat(rows.inner[:_HEAD_ENTRIES]), reading.decimal).numbers is not None
                lengths = Counter(rows.lengths[rows.lengths > 0].tolist())
                width, usual = max(lengths.items(), key=lambda seen: seen[::-1], default=(0, 0))
                # Ranks and scores have one number for every item, so lists of many lengths are orders.
                if layout is None and (not numeric or usual < 0.7 * lengths.total() or not width):
                    return self.settle_orders(reading)
                reading = replace(reading, names=self.positions(width))
        reading = replace(reading, layout=layout or "ranks")
        entries = entries_of(self.head, reading)
        assert entries.values is not None
        sound = np.delete(np.arange(len(entries.lengths)), list(entries.problems))
        values = entries.padded(entries.values, np.nan)[sound].astype(float)
        if layout is None and values.size:
            row = int(np.argmax(np.isfinite(values).sum(axis=1) > 1))
            names = tuple(entries.names_in(sound[row]))
            example = values[row, : len(names)]
            named = (
                reading.fields and clues.named_direction(reading.fields[1:]) or clues.named_direction(reading.columns)
            )
            if bare and named != "scores" and self.could_be_orders(values):
                if values.shape[1] > 2 and np.nanmin(values) > values.shape[1] and self.one_set(values):
                    return self.settle_orders(replace(reading, names=None))
                self.refuse_bare(reading, list(names), example)
            layout = (
                named
                or clues.valued_direction(values)
                or self.refuse_direction(reading, list(names), example, "layout")
            )
        reading = replace(reading, layout=layout or "ranks")
        if reading.layout == "ranks" and reading.zero is None:  # a first guess, which the full pass checks
            reading = replace(
                reading,
                zero=zero_verdict(
                    zero_evidence(values.ravel(), np.full(len(values), values.shape[1]), values.shape[1]), final=False
                ),
            )
        return reading

    def positions(self, width: int) -> tuple[str, ...]:
        items = self.options.items
        if items and len(items) != width:
            raise CoastError(f"items has {len(items)} names, but the rows of {self.table.name} have {width} numbers.")
        return items or tuple(map(str, range(width)))

    def settle_orders(self, reading: Reading) -> Reading:
        reading = replace(reading, layout="orders")
        entries = entries_of(self.head, reading)
        assert entries.codes is not None
        labels = item_keys(entries.labels, True).to_pylist()
        if not all(label.isdecimal() or not label for label in labels):
            return reading
        if reading.declared and not any(name.isdecimal() for name in reading.declared):
            return replace(reading, names=reading.declared)
        if "0" in labels and reading.zero is None:  # 0 again and again at the end of a row is padding
            codes = entries.padded(entries.codes, -1)
            zero = np.isin(codes, [at for at, label in enumerate(labels) if label == "0"])
            if (zero.sum(axis=1) > 1).any() and not (zero[:, :-1] & ~zero[:, 1:] & (codes[:, 1:] >= 0)).any():
                return replace(reading, zero="unranked")
        return reading

    @staticmethod
    def could_be_orders(values: Array) -> bool:
        ascending = np.sort(values, axis=1)
        repeats = ((ascending[:, 1:] == ascending[:, :-1]) & (ascending[:, 1:] != 0)).any(axis=1)
        numbers = values[np.isfinite(values)]
        return bool((numbers % 1 == 0).all() and repeats.mean() < 0.5)

    @staticmethod
    def one_set(values: Array) -> bool:
        """Every row has the same numbers, which scores would not."""
        return len(values) >= 5 and bool((np.sort(values, axis=1) == np.sort(values[0])).all())

    def refuse_bare(self, reading: Reading, names: list[str], row: Array) -> None:
        as_order = " > ".join(f"item {value:g}" for value in row[np.isfinite(row)][:8])
        as_ranks = _order([f"item {name}" if name.isdecimal() else name for name in names], row)
        raise CoastError(
            f"The integers in {listed(reading.columns, 3)} could be orders or ranks, which give different results. "
            f"The first row is {_row(row)}.\n"
            f"  As an order, it lists items best first: {as_order}. For this, give layout='orders' (--layout orders).\n"
            f"  As ranks, it gives each item its place: {as_ranks}. For this, give layout='ranks' (--layout ranks)."
        )

    def refuse_direction(self, reading: Reading, names: list[str], row: Array, option: str) -> str:
        where = listed(reading.columns[2:] if reading.layout == "long" else reading.columns, 4)
        raise CoastError(
            f"The numbers in {where} could be ranks or scores. The first ranking has {_row(row)} for {shown(names)}.\n"
            f"  As ranks, lower is better: {_order(names, row)}. For this, give {option}='ranks' (--{option} ranks).\n"
            f"  As scores, higher is better: {_order(names, -row)}. "
            f"For this, give {option}='scores' (--{option} scores)."
        )


def detect(table: Table, options: ReadOptions, notes: list[str]) -> Reading:
    """How to read the table. What its format declares holds unless an option overrides it."""
    if table.declared and options.layout not in (None, table.declared["layout"]):
        raise CoastError(
            f"{table.name} is a PrefLib file, whose lines are orders. Leave out layout={options.layout!r}."
        )
    defaults = {name: value for name, value in table.declared.items() if getattr(options, name) is None}
    return _Detector(table, replace(options, **defaults), notes).reading()
