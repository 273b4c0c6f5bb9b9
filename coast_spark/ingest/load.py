"""From a table and a spec to a Population: make the first pass, and say what was found.

`load_new` finds the items in the data. `load_known` reads rankings over the items of a model. Both are context
managers, which release what was cached on leaving.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import pyarrow as pa

from ..data.items import Items, positions_in
from ..data.most_ranked import Spellings
from ..data.packed import Packed
from ..engine.base import Engine, LocalEngine
from ..engine.population import People, Population, RowAccount
from ..engine.spark import SparkEngine
from ..formats.table import SparkTable, Table
from ..runtime.errors import CoastError, EmptyInputError, listed, spark_call
from ..runtime.interrupts import interruptible
from ..runtime.messages import notice
from ..runtime.notices import Notice
from ..runtime.options import ReadOptions
from ..storage.scratch import ScratchFolders
from .first_pass import FirstPass, Packing
from .inventory import Mentions
from .notices import (
    doubtful_person,
    doubtful_weights,
    how_it_was_read,
    left_out_of_lists,
    never_ranked,
    unknown_to_model,
    unranked_items,
    untidy_rows,
)
from .pass_result import Recheck
from .spec import InputSpec

SpecChooser = Callable[[Table, list[str]], InputSpec]
"""Gives the spec of an open table, and adds to the list whatever the user should hear about that choice."""


@dataclass(frozen=True)
class ModelItems:
    """What a model fixes about new rankings."""

    spec: InputSpec
    items: Items
    open_ended: bool = False  # the items are a catalogue, of which new rankings may well name none
    is_as_fitted: bool = True  # the table is read as the model's data was, and not as detection found

    @classmethod
    def of(cls, spec: InputSpec, own: InputSpec, items: Items, open_ended: bool) -> ModelItems:
        """What a model fixes about rows that are read by `spec`, where `own` is the spec of its own data."""
        return cls(spec, items, open_ended, (spec.layout.name, spec.columns) == (own.layout.name, own.columns))

    def new_items(self, name: str, others: Spellings, has_known_items: bool) -> list[str]:
        """The items that the model does not know, from the spellings that the input with this name had of them."""
        mentions = Mentions.of(others, self.spec)
        new_items = sorted(mentions.names.filter(pa.array(mentions.weights > 0)).to_pylist())
        # In a small, closed set of items, no overlap at all means the wrong file.
        if new_items and not self.open_ended and not has_known_items:
            raise CoastError(
                f"{name} ranks {listed(new_items, 4)} and none of the model's items, {listed(self.items.names, 4)}."
            )
        return new_items


@contextmanager
def load_new(
    table: Table, options: ReadOptions, choose_spec: SpecChooser, rechecks: Sequence[Recheck], identified: bool = False
) -> Iterator[Population[InputSpec]]:
    """Rankings to fit, over whatever items they have.

    With `identified`, the blocks have `ids`, if the spec has columns that say whose a row is.
    """
    with _with_engine(table, options) as (table, engine):
        notes = list(table.notes)
        first_spec = choose_spec(table, notes)
        packing = FirstPass(engine, table, options, fitting=True, identified=identified).run(first_spec, None, rechecks)
        _check_has_weight(packing, table)
        mentions = Mentions.of(packing.inventory.spellings, packing.spec)
        population = _population(
            engine, packing, mentions, _own_items(table, packing, mentions), options.seed, identified
        )
        yield _announced(
            population,
            how_it_was_read(table, packing, population.items),
            *notes,
            *packing.notes,
            *untidy_rows(packing, mentions, population.items),
            *doubtful_person(packing),
            *doubtful_weights(table, packing),
            *unranked_items(packing, population, assumed=options.unranked is None),
            *never_ranked(population),
            is_known=bool(options.layout),
        )


@contextmanager
def load_known(
    table: Table, options: ReadOptions, known: ModelItems, check_only: bool = False, identified: bool = False
) -> Iterator[Population[InputSpec]]:
    """Rankings over a model's items. With `check_only` they are validated and described, and no block is kept."""
    with _with_engine(table, options) as (table, engine):
        first_pass = FirstPass(engine, table, options, fitting=False, keep_blocks=not check_only, identified=identified)
        packing = first_pass.run(known.spec, known.items.keys)
        if packing.inventory.sample is None:  # a caller that only checks goes on, and gives nulls
            for note in packing.notes:
                notice(note.worded())
        _check_has_weight(packing, table)
        mentions = Mentions.of(packing.inventory.spellings, packing.spec)
        population = _population(engine, packing, mentions, known.items, options.seed, identified)
        new_items = known.new_items(table.name, packing.inventory.others, bool(packing.inventory.counts.entries))
        yield _announced(
            replace(population, new_items=new_items),
            how_it_was_read(table, packing, known.items),
            *table.notes,
            *packing.notes,
            *unknown_to_model(new_items, packing.inventory),
            *untidy_rows(packing, mentions, known.items),
            *(() if check_only else doubtful_weights(table, packing)),
            *unranked_items(packing, population, assumed=False),
            *(() if known.open_ended else never_ranked(population)),
            is_known=bool(options.layout) or known.is_as_fitted,
        )


def _engine_for(table: Table, options: ReadOptions) -> Engine:
    if not isinstance(table, SparkTable):
        return LocalEngine()
    scratch = ScratchFolders(table.data.sparkSession, options.scratch) if options.scratch else None
    return SparkEngine(table.data, scratch, options.partitions)


@contextmanager
def _with_engine(table: Table, options: ReadOptions) -> Iterator[tuple[Table, Engine]]:
    with spark_call(), ExitStack() as stack:
        if table.is_streaming:
            raise CoastError("A streaming DataFrame can only be transformed. Give a batch DataFrame here.")
        if options.quarantine:  # which is written by a job of its own
            table = stack.enter_context(table.cached())
        engine = _engine_for(table, options)
        try:
            with interruptible():  # stops our jobs, before what they use is released
                yield table, engine
                engine.release()
        finally:  # after an error, or a signal that came during the release
            engine.release()


def _check_has_weight(packing: Packing, table: Table) -> None:
    inventory = packing.inventory
    if inventory.sample is None and not inventory.counts.zero_weight:
        raise EmptyInputError(" ".join([f"Nobody in {table.name} has a ranking.", *left_out_of_lists(packing)]))
    if inventory.sample is None:
        raise EmptyInputError(f"Every weight in {table.name} is 0, so there is nothing to work with.")
    if (weight := inventory.totals.weight) >= 2**53:
        raise CoastError(f"The weights of {table.name} add up to {weight:g}, past 2**53. Scale them down.")


def _own_items(table: Table, packing: Packing, mentions: Mentions) -> Items:
    spec, names = packing.spec, mentions.names
    if packing.wanted is not None:
        names = names.filter(pa.array(positions_in(mentions.keys, packing.wanted) >= 0))
    if not len(names):
        raise EmptyInputError(f"No row of {table.name} ranks any item, read as {spec.describe()}.")
    items = Items.of(names.to_pylist(), spec.match_case)
    if len(items) < 2:
        raise CoastError(
            f"{table.name} has only the item {items.names[0]!r}, read as {spec.describe()}. "
            "A ranking needs at least 2 items."
        )
    return items


def _row_account(packing: Packing) -> RowAccount:
    inventory, counts = packing.inventory, packing.inventory.counts
    return RowAccount(
        rows=counts.rows,
        rows_used=counts.rows - counts.set_aside,
        rows_set_aside=counts.set_aside,
        repeated_items=inventory.remarks.repeated,
        skipped_places=inventory.remarks.skipped,
        n_people=inventory.totals.people if packing.spec.user else None,
        items_cut=packing.items_cut or None,
    )


def _population(
    engine: Engine, packing: Packing, mentions: Mentions, items: Items, seed: int, identified: bool
) -> Population[InputSpec]:
    spec, inventory, totals = packing.spec, packing.inventory, packing.inventory.totals
    assert inventory.sample is not None
    sampled = Packed(inventory.sample_keys, inventory.sample.block).over(items.keys)

    weight_kind = spec.weight_kind or ("survey" if totals.fractional else "people")
    has_survey_weights = weight_kind == "survey" and spec.weight is not None
    # Kish's effective sample size is (sum w)^2 / sum w^2, so one observation weighs sum w^2 / sum w.
    ranking_unit = totals.squared_weight / totals.weight if has_survey_weights else 1.0
    return Population(
        engine=engine,
        items=items,
        spec=spec,
        weight=totals.weight,
        unit=totals.squared_person_weight / totals.weight if spec.user else ranking_unit,
        strict=inventory.least_stated == items.n_pairs,
        lowest_hashes=replace(inventory.sample, block=sampled),
        ranked=mentions.weights_of(items.keys),
        seed=seed,
        rankings=totals.rankings,
        fingerprint=totals.fingerprint,
        account=_row_account(packing),
        survey=has_survey_weights or bool(spec.user),
        by_user=People(totals.people, ranking_unit) if spec.user else None,
        seen_values=inventory.seen_values,
        excluded_items=sorted(inventory.remarks.unmapped.named),
        identified=identified and bool(spec.person_columns),
    )


def _announced(
    population: Population[InputSpec], how_read: Notice, *statements: str | Notice, is_known: bool
) -> Population[InputSpec]:
    """Tell the user, and keep the notices for the model. How the table was read is not said if it `is_known`."""
    others = [Notice(each) if isinstance(each, str) else each for each in statements]
    for each in others if is_known else [how_read, *others]:
        notice(each.worded())
    return replace(population, account=replace(population.account, notices=(how_read, *others)))
