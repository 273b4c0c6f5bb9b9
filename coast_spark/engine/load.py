"""From a user's data to a Population: detect, pack, check, and say what was found."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ..rankings.detect import detect, too_many_items
from ..rankings.invalid import invalid_rows_error, set_aside
from ..rankings.items import Items, item_key
from ..rankings.long import one_row_per_ranking
from ..rankings.reading import Reading
from ..rankings.survey import Packed, Packer, Survey
from ..rankings.zero import zero_verdict
from ..read.source import open_table
from ..read.table import Table
from ..read.write import output_format, write_table
from ..runtime.errors import CoastError, EmptyInputError, counted, listed, without_java_trace
from ..runtime.messages import notice, progress
from ..runtime.options import MAX_ITEMS, ReadOptions
from .base import Engine, LocalEngine
from .population import Population
from .spark import SparkEngine


def _spellings(survey: Survey, reading: Reading) -> dict[str, dict[str, float]]:
    by_key: dict[str, dict[str, float]] = defaultdict(dict)
    for (key, spelling), weight in survey.spellings.items():
        by_key[key][spelling] = weight
    for name in reading.declared or ():
        by_key[item_key(name, reading.match_case)].setdefault(name, 0.0)
    return by_key


def _items(spellings: dict[str, dict[str, float]], reading: Reading) -> Items:
    """Each item under its declared spelling, or else its commonest."""
    declared = set(reading.declared or ())
    names = [min(uses, key=lambda name: (name not in declared, -uses[name], name)) for uses in spellings.values()]
    return Items.of(names, reading.match_case)


def _in_words(groups: list[list[str]], items: Items) -> str:
    named = [sorted(items.index[key] for key in group if key in items.index) for group in groups]
    steps = [" = ".join(map(str, items.named(group[:6]))) + " = ..." * (len(group) > 6) for group in named if group]
    return ", then ".join(steps[:6]) + (", ..." if len(steps) > 6 else "") if steps else "empty"


def _untidy(survey: Survey, reading: Reading, spellings: dict[str, dict[str, float]], items: Items) -> Iterator[str]:
    counts = survey.counts
    for name, sentence in (
        ("repeated", "{} named an item more than once; its first place was kept."),
        ("skipped", "{} skipped a place; the later choices moved up."),
        ("empty", "{} ranked no item, which counts as undecided on every pair."),
        ("zero_weight", "{} had a weight of 0, and so no effect."),
    ):
        if counts[name]:
            yield sentence.format(counted(counts[name], "ranking"))
    if counts["partial"]:
        how = "tie below the ranked ones" if reading.unranked == "last" else "say nothing about their pairs"
        yield f"Some rankings leave items out; with unranked={reading.unranked!r}, those {how}."
    if varied := [sorted(uses) for uses in spellings.values() if len(uses) > 1]:
        yield (
            f"{counted(len(varied), 'item')} had several spellings, such as {listed(varied[0], 3)}, which were merged. "
            "To keep letter case apart, give match_case."
        )
    bare = Counter(re.sub(r"[\W_]", "", key) for key in items.index)
    alike = [items.names[at] for key, at in items.index.items() if bare[re.sub(r"[\W_]", "", key)] > 1]
    if alike:
        yield f"{listed(alike)} differ only in punctuation or spaces, and were kept apart as different items."
    if unranked := [items.names[at] for key, at in items.index.items() if not any(spellings.get(key, {}).values())]:
        yield f"Nobody ranked {listed(unranked)}."


class _Loader:
    def __init__(
        self, table: Table, options: ReadOptions, reading: Reading, items: Items | None, check_only: bool
    ) -> None:
        self.check_only = check_only
        self.table, self.options, self.reading, self.items = table, options, reading, items
        self.engine: Engine = SparkEngine(table.data, options.scratch) if table.on_spark else LocalEngine()
        self.wanted = frozenset(items.index) if items else None

    def pack(self, table: Table) -> Survey:
        rankings = one_row_per_ranking(table.select(self.reading.inputs), self.reading)
        packer = Packer(
            self.reading,
            self.wanted,
            bool(self.options.max_items),
            self.items is None,
            self.options.seed,
            not self.check_only,
        )
        with progress(f"Reading {table.name}"):
            return self.engine.pack(rankings, packer)

    def survey(self, notes: list[str]) -> Survey:
        """Pack, and pack again where the whole input overturns what its first rows suggested."""
        survey = self.pack(self.table)
        if self.items is not None:
            return survey
        survey = self.within_limit(survey, notes)
        if self.reading.numbers == "ranks" and self.options.zero is None:
            verdict = zero_verdict(survey.counts)
            changed = (verdict == "unranked") != (self.reading.zero == "unranked")
            self.reading = replace(self.reading, zero=verdict)
            if changed:
                self.wanted = None
                survey = self.within_limit(self.pack(self.table), [])
        return survey

    def within_limit(self, survey: Survey, notes: list[str]) -> Survey:
        spellings, most = _spellings(survey, self.reading), self.options.max_items
        if len(spellings) <= (most or MAX_ITEMS):
            return survey
        if not most:
            raise too_many_items(f"at least {len(spellings):,}", sorted(spellings))
        self.wanted = frozenset(sorted(spellings, key=lambda key: (-sum(spellings[key].values()), key))[:most])
        survey = self.pack(self.table)
        notes.append(
            f"Kept the {most:,} most-ranked of {len(spellings):,} items; "
            f"{counted(survey.counts['left_out'], 'ranking')} lost some."
        )
        return survey

    def check_rows(self, survey: Survey, notes: list[str]) -> None:
        table, counts = self.table, survey.counts
        if table.located and counts["rows_set_aside"]:
            table = Table(table.located(), table.name)
        if counts["rows_set_aside"] and (self.options.on_invalid == "error" or not counts["rankings"]):
            if self.options.quarantine:
                self.quarantine(table)
            examples = (survey if table is self.table else self.pack(table)).examples
            raise invalid_rows_error(
                table.name, counts["rows_set_aside"], counts["rows"], [text for _, text in examples]
            )
        if self.options.quarantine:
            self.quarantine(table)
        if counts["rows_set_aside"]:
            where = f" They are in {self.options.quarantine}." if self.options.quarantine else ""
            notes.append(
                f"Set aside {counts['rows_set_aside']:,} of {counted(counts['rows'], 'row')} as invalid, "
                f"first {survey.examples[0][1]}.{where}"
            )
        if not counts["rows"]:
            raise EmptyInputError(f"{table.name} has no rows.")

    def quarantine(self, table: Table) -> None:
        assert self.options.quarantine
        write_table(set_aside(table, self.reading, self.items is None).without_bookkeeping(), self.options.quarantine)

    def population(self, notes: list[str]) -> Population:
        survey = self.survey(notes)
        self.check_rows(survey, notes)
        reading, counts, name = self.reading, survey.counts, self.table.name
        spellings = _spellings(survey, reading)
        known = {key: uses for key, uses in spellings.items() if self.wanted is None or key in self.wanted}
        if survey.sample is None:
            raise EmptyInputError(f"Every weight in {name} is 0, so there is nothing to work with.")
        items = self.items or _items(known, reading)
        if not len(items):
            raise EmptyInputError(f"No row of {name} ranks any item, read as {reading.describe()}.")
        if len(items) < 2:
            raise CoastError(
                f"{name} has only the item {items.names[0]!r}, read as {reading.describe()}. "
                "A ranking needs at least 2 items."
            )
        if survey.weight >= 2**53:
            raise CoastError(f"The weights of {name} add up to {survey.weight:g}, past 2**53. Scale them down.")
        if self.items and (
            new := sorted(min(uses) for key, uses in spellings.items() if key not in known and any(uses.values()))
        ):
            if not any(any(uses.values()) for uses in known.values()):
                raise CoastError(
                    f"{name} ranks {listed(new, 4)} and none of the model's items, {listed(items.names, 4)}."
                )
            notes.append(
                f"The model does not know {listed(new)}; left out of {counted(counts['left_out'], 'ranking')}."
            )
        first = _in_words(survey.first[1], items) if survey.first else "empty"
        notes = [f"Read {name} as {reading.describe()}. The first ranking is: {first}", *notes]
        notes += _untidy(survey, reading, known, items)
        for line in notes:
            notice(line)
        account = {
            "rows": counts["rows"],
            "rows_used": counts["rows"] - counts["rows_set_aside"],
            "rows_set_aside": counts["rows_set_aside"],
            "repeated_items": counts["repeated"],
            "skipped_places": counts["skipped"],
            "notices": notes,
        }
        sample = survey.sample
        return Population(
            self.engine,
            items,
            reading,
            survey.weight,
            survey.squared_weight / survey.weight if counts["fractional"] else 1.0,
            survey.least_stated == items.n_pairs,
            replace(sample, block=Packed(list(survey.index), sample.block).over(items.index)),
            self.options.seed,
            counts["rankings"],
            f"{survey.fingerprint:016x}",
            account,
        )


@contextmanager
def load(
    data: Any,
    options: ReadOptions,
    reading: Reading | None = None,
    items: Items | None = None,
    check_only: bool = False,
) -> Iterator[Population]:
    """The rankings of any input, over a model's `items` if given. What was cached is released on leaving.

    With `check_only` the rows are validated and described, and no block is kept.
    """
    with without_java_trace():
        if options.quarantine:
            output_format(options.quarantine)
        table = open_table(data, options)
        if table.on_spark and table.data.isStreaming:
            raise CoastError("A streaming DataFrame can only be transformed. Give a batch DataFrame here.")
        notes = list(table.notes)
        loader = _Loader(table, options, reading or detect(table, options, notes), items, check_only)
        try:
            yield loader.population(notes)
        finally:
            loader.engine.release()
