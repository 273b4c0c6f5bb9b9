"""From a user's data to a Population: detect, pack, check, and say what was found."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..detect.attributes import detect_with_attributes
from ..rankings.attributes import Attribute
from ..rankings.invalid import invalid_rows_error, set_aside
from ..rankings.items import Items, most_ranked, positions_in, too_many_items
from ..rankings.long import one_row_per_ranking
from ..rankings.packed import Packed
from ..rankings.people import by_person
from ..rankings.reading import Reading
from ..rankings.spellings import Mentions
from ..rankings.survey import Packer, Survey
from ..rankings.ties import tie_separator
from ..rankings.zero import zero_verdict
from ..read.source import open_table
from ..read.table import Table
from ..read.write import Output
from ..runtime.errors import CoastError, EmptyInputError, counted, listed, without_java_trace
from ..runtime.messages import notice, progress
from ..runtime.options import MAX_ITEMS, ReadOptions
from ..storage.guard import QUARANTINE
from . import notices
from .base import Engine, LocalEngine
from .population import People, Population
from .spark import SparkEngine


class _Loader:
    def __init__(
        self,
        table: Table,
        options: ReadOptions,
        reading: Reading,
        items: Items | None,
        check_only: bool,
        open_ended: bool,
    ) -> None:
        self.check_only, self.open_ended = check_only, open_ended
        self.table, self.options, self.reading, self.items = table, options, reading, items
        self.engine: Engine = SparkEngine(table.data, options.scratch) if table.on_spark else LocalEngine()
        self.wanted = items.keys if items else None
        self.set_aside_to = (
            Output.checked(options.quarantine, QUARANTINE, inputs=[table]) if options.quarantine else None
        )

    def pack(self, table: Table) -> Survey:
        rankings = one_row_per_ranking(table.select(self.reading.inputs), self.reading)
        rankings = by_person(rankings, self.reading)[0]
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
        is_choices = self.reading.layout == "orders" and self.reading.container == "columns"
        if is_choices and not self.reading.tie_separator and (found := tie_separator(survey.spellings.names)):
            self.reading = replace(self.reading, tie_separator=found)
            survey = self.pack(self.table)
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
        most = self.options.max_items
        if len(survey.spellings.names) + len(self.reading.declared or ()) <= (most or MAX_ITEMS):
            return survey
        mentions = Mentions.of(survey.spellings, self.reading)
        if len(mentions.keys) <= (most or MAX_ITEMS):
            return survey
        if not most:
            raise too_many_items(f"at least {len(mentions.keys):,}", mentions.names[:3].to_pylist())
        self.wanted = mentions.keys.take(most_ranked(mentions.weights, most))
        survey = self.pack(self.table)
        notes.append(
            f"Kept the {most:,} most-ranked of {len(mentions.keys):,} items; "
            f"{counted(survey.counts['left_out'], 'ranking')} lost some."
        )
        return survey

    def check_rows(self, survey: Survey, notes: list[str]) -> None:
        table, counts = self.table, survey.counts
        if table.located and counts["rows_set_aside"]:
            table = Table(table.located(), table.name)
        if counts["rows_set_aside"] and (self.options.on_invalid == "error" or not counts["rankings"]):
            self.quarantine(table, counts["rows_set_aside"])
            examples = (survey if table is self.table else self.pack(table)).examples
            raise invalid_rows_error(
                table.name, counts["rows_set_aside"], counts["rows"], [text for _, text in examples]
            )
        self.quarantine(table, counts["rows_set_aside"])
        if counts["rows_set_aside"]:
            where = f" They are in {self.options.quarantine}." if self.options.quarantine else ""
            notes.append(
                f"Set aside {counts['rows_set_aside']:,} of {counted(counts['rows'], 'row')} as invalid, "
                f"first {survey.examples[0][1]}.{where}"
            )
        if not counts["rows"]:
            raise EmptyInputError(f"{table.name} has no rows.")

    def quarantine(self, table: Table, rows: int) -> None:
        if self.set_aside_to:
            if table.on_spark and not rows:  # the columns alone, with no pass over the rows
                table = table.with_data(table.data.limit(0))
            self.set_aside_to.write(replace(set_aside(table, self.reading, self.wanted, self.items is None), rows=rows))

    def own_items(self, mentions: Mentions) -> Items:
        reading, name = self.reading, self.table.name
        names = mentions.names
        if self.wanted is not None:
            names = names.filter(pa.array(positions_in(mentions.keys, self.wanted) >= 0))
        if not len(names):
            raise EmptyInputError(f"No row of {name} ranks any item, read as {reading.describe()}.")
        items = Items.of(names.to_pylist(), reading.match_case)
        if len(items) < 2:
            raise CoastError(
                f"{name} has only the item {items.names[0]!r}, read as {reading.describe()}. "
                "A ranking needs at least 2 items."
            )
        return items

    def new_items(self, mentions: Mentions) -> list[str]:
        if self.items is None:
            return []
        is_new = positions_in(mentions.keys, self.items.keys) < 0
        new = sorted(mentions.names.filter(pa.array(is_new & (mentions.weights > 0))).to_pylist())
        # In a small, closed set of items, no overlap at all means the wrong file.
        if new and not self.open_ended and not mentions.weights[~is_new].any():
            raise CoastError(
                f"{self.table.name} ranks {listed(new, 4)} and none of the model's items, "
                f"{listed(self.items.names, 4)}."
            )
        return new

    def population(self, notes: list[str]) -> Population:
        survey = self.survey(notes)
        self.check_rows(survey, notes)
        reading, counts, name = self.reading, survey.counts, self.table.name
        if survey.sample is None:
            raise EmptyInputError(f"Every weight in {name} is 0, so there is nothing to work with.")
        mentions = Mentions.of(survey.spellings, reading)
        items = self.items or self.own_items(mentions)
        if survey.weight >= 2**53:
            raise CoastError(f"The weights of {name} add up to {survey.weight:g}, past 2**53. Scale them down.")
        sample = replace(survey.sample, block=Packed(survey.keys, survey.sample.block).over(items.keys))
        ranked = mentions.weights_of(items.keys)

        first = notices.first_ranking(survey, items)
        notes = [f"Read {name} as {reading.describe()}. The first ranking is: {first}", *notes]
        if new := self.new_items(mentions):
            notes.append(
                f"The model does not know {listed(new)}; left out of {counted(counts['left_out'], 'ranking')}."
            )
        notes += notices.untidy(survey, mentions, items)
        notes += (
            () if self.check_only or self.table.declared or reading.user else notices.doubtful_weights(survey, reading)
        )
        if survey.shortest < len(items) and reading.layout not in ("pairs", "best_worst"):
            assumed = self.options.unranked is None and self.items is None
            notes.append(notices.unranked_meaning(reading, sample.block, assumed))
        if not ranked.all() and not self.open_ended:
            notes.append(f"Nobody ranked {listed(items.named(np.flatnonzero(ranked == 0)))}.")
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
        kind = reading.weight_kind or ("survey" if counts["fractional"] else "people")
        by_survey = kind == "survey" and reading.weight is not None
        unit, by_user = survey.squared_weight / survey.weight if by_survey else 1.0, None
        if reading.user:
            account["n_people"], by_user = counts["people"], People(counts["people"], unit)
            unit, by_survey = survey.squared_person_weight / survey.weight, True
        return Population(
            engine=self.engine,
            items=items,
            reading=reading,
            weight=survey.weight,
            unit=unit,
            strict=survey.least_stated == items.n_pairs,
            lowest_hashes=sample,
            ranked=ranked,
            seed=self.options.seed,
            rankings=counts["rankings"],
            fingerprint=f"{survey.fingerprint:016x}",
            account=account,
            survey=by_survey,
            by_user=by_user,
            new_items=new,
            seen_values=survey.seen_values,
        )


@contextmanager
def load(
    data: Any,
    options: ReadOptions,
    reading: Reading | None = None,
    items: Items | None = None,
    check_only: bool = False,
    open_ended: bool = False,
    split_on: Sequence[str] | None = None,
    earlier_attributes: Sequence[Attribute] = (),
) -> Iterator[Population]:
    """The rankings of any input, over a model's `items` if given. What was cached is released on leaving.

    With `check_only` the rows are validated and described, and no block is kept. `open_ended` says that the
    items are a catalogue, of which new rankings may well name none.
    """
    with without_java_trace():
        table = open_table(data, options)
        if table.on_spark and table.data.isStreaming:
            raise CoastError("A streaming DataFrame can only be transformed. Give a batch DataFrame here.")
        notes = list(table.notes)
        reading = reading or detect_with_attributes(table, options, split_on or (), notes, earlier_attributes)
        loader = _Loader(table, options, reading, items, check_only, open_ended)
        try:
            yield loader.population(notes)
        finally:
            loader.engine.release()
