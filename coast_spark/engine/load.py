"""From a user's data to a Population: decide how to read it, make the first pass, and say what was found.

`load` finds the items in the data. `load_known` reads rankings over the items of a model. Both are context managers,
which release what was cached on leaving.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..detect.attributes import detect_with_attributes
from ..rankings.attributes import Attribute
from ..rankings.inventory import Inventory
from ..rankings.items import Items, positions_in
from ..rankings.packed import Packed
from ..rankings.reading import Reading
from ..rankings.spellings import Mentions
from ..read.source import open_table
from ..read.table import Table
from ..runtime.errors import CoastError, EmptyInputError, counted, listed, without_java_trace
from ..runtime.messages import notice
from ..runtime.options import ReadOptions
from . import notices
from .account import Account
from .base import Engine, LocalEngine
from .first_pass import FirstPass, Packing
from .population import People, Population
from .spark import SparkEngine


@dataclass(frozen=True)
class ModelItems:
    """What a model settles about new rankings."""

    reading: Reading
    items: Items
    open_ended: bool = False  # the items are a catalogue, of which new rankings may well name none


@contextmanager
def load(
    data: Any,
    options: ReadOptions,
    reading: Reading | None = None,
    split_on: Sequence[str] | None = None,
    earlier_attributes: Sequence[Attribute] = (),
) -> Iterator[Population]:
    """Rankings to fit. The reading is detected, unless it is given."""
    with _opened(data, options) as (table, engine):
        notes = list(table.notes)
        reading = reading or detect_with_attributes(table, options, split_on or (), notes, earlier_attributes)
        packing = FirstPass(engine, table, options, fitting=True).run(reading)
        _check_has_weight(packing.inventory, table)
        mentions = Mentions.of(packing.inventory.spellings, packing.reading)
        population = _population(engine, packing, mentions, _own_items(table, packing, mentions), options.seed)
        yield _announced(
            population,
            notices.how_it_was_read(table, packing, population.items),
            *notes,
            *packing.notes,
            *notices.untidy(packing.inventory, mentions, population.items),
            *notices.doubtful_weights(table, packing),
            *notices.gaps(packing, population, assumed=options.unranked is None),
            *_never_ranked(population),
        )


@contextmanager
def load_known(data: Any, options: ReadOptions, known: ModelItems, check_only: bool = False) -> Iterator[Population]:
    """Rankings over a model's items. With `check_only` they are validated and described, and no block is kept."""
    with _opened(data, options) as (table, engine):
        first_pass = FirstPass(engine, table, options, fitting=False, keep_blocks=not check_only)
        packing = first_pass.run(known.reading, known.items.keys)
        _check_has_weight(packing.inventory, table)
        mentions = Mentions.of(packing.inventory.spellings, packing.reading)
        population = _population(engine, packing, mentions, known.items, options.seed)
        new_items, shortened = _new_items(table, known, mentions), counted(packing.inventory.counts.left_out, "ranking")
        yield _announced(
            replace(population, new_items=new_items),
            notices.how_it_was_read(table, packing, known.items),
            *table.notes,
            *packing.notes,
            *([f"The model does not know {listed(new_items)}; left out of {shortened}."] if new_items else ()),
            *notices.untidy(packing.inventory, mentions, known.items),
            *(() if check_only else notices.doubtful_weights(table, packing)),
            *notices.gaps(packing, population, assumed=False),
            *(() if known.open_ended else _never_ranked(population)),
        )


@contextmanager
def _opened(data: Any, options: ReadOptions) -> Iterator[tuple[Table, Engine]]:
    with without_java_trace():
        table = open_table(data, options)
        if table.on_spark and table.data.isStreaming:
            raise CoastError("A streaming DataFrame can only be transformed. Give a batch DataFrame here.")
        engine: Engine = SparkEngine(table.data, options.scratch) if table.on_spark else LocalEngine()
        try:
            yield table, engine
        finally:
            engine.release()


def _check_has_weight(inventory: Inventory, table: Table) -> None:
    if inventory.sample is None:
        raise EmptyInputError(f"Every weight in {table.name} is 0, so there is nothing to work with.")
    if (weight := inventory.totals.weight) >= 2**53:
        raise CoastError(f"The weights of {table.name} add up to {weight:g}, past 2**53. Scale them down.")


def _own_items(table: Table, packing: Packing, mentions: Mentions) -> Items:
    reading, names = packing.reading, mentions.names
    if packing.wanted is not None:
        names = names.filter(pa.array(positions_in(mentions.keys, packing.wanted) >= 0))
    if not len(names):
        raise EmptyInputError(f"No row of {table.name} ranks any item, read as {reading.describe()}.")
    items = Items.of(names.to_pylist(), reading.match_case)
    if len(items) < 2:
        raise CoastError(
            f"{table.name} has only the item {items.names[0]!r}, read as {reading.describe()}. "
            "A ranking needs at least 2 items."
        )
    return items


def _new_items(table: Table, known: ModelItems, mentions: Mentions) -> list[str]:
    is_new = positions_in(mentions.keys, known.items.keys) < 0
    new_items = sorted(mentions.names.filter(pa.array(is_new & (mentions.weights > 0))).to_pylist())
    # In a small, closed set of items, no overlap at all means the wrong file.
    if new_items and not known.open_ended and not mentions.weights[~is_new].any():
        raise CoastError(
            f"{table.name} ranks {listed(new_items, 4)} and none of the model's items, {listed(known.items.names, 4)}."
        )
    return new_items


def _never_ranked(population: Population) -> Iterator[str]:
    if not population.ranked.all():
        yield f"Nobody ranked {listed(population.items.named(np.flatnonzero(population.ranked == 0)))}."


def _population(engine: Engine, packing: Packing, mentions: Mentions, items: Items, seed: int) -> Population:
    reading, inventory, totals = packing.reading, packing.inventory, packing.inventory.totals
    assert inventory.sample is not None
    sampled = Packed(inventory.sample_keys, inventory.sample.block).over(items.keys)

    weight_kind = reading.weight_kind or ("survey" if totals.fractional else "people")
    has_survey_weights = weight_kind == "survey" and reading.weight is not None
    # Kish's effective sample size is (sum w)^2 / sum w^2, so one observation weighs sum w^2 / sum w.
    ranking_unit = totals.squared_weight / totals.weight if has_survey_weights else 1.0
    return Population(
        engine=engine,
        items=items,
        reading=reading,
        weight=totals.weight,
        unit=totals.squared_person_weight / totals.weight if reading.user else ranking_unit,
        strict=inventory.least_stated == items.n_pairs,
        lowest_hashes=replace(inventory.sample, block=sampled),
        ranked=mentions.weights_of(items.keys),
        seed=seed,
        rankings=totals.rankings,
        fingerprint=totals.fingerprint,
        account=Account.of(inventory, by_user=bool(reading.user)),
        survey=has_survey_weights or bool(reading.user),
        by_user=People(totals.people, ranking_unit) if reading.user else None,
        seen_values=inventory.seen_values,
    )


def _announced(population: Population, *lines: str) -> Population:
    """Tell the user, and keep the words for the model's summary."""
    for line in lines:
        notice(line)
    return replace(population, account=replace(population.account, notices=lines))
