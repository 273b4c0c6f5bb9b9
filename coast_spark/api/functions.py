"""The public functions."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, overload

from ..data.items import Items, positions_in
from ..describe.profile import named_as_before
from ..detect.inspection import inspect_table
from ..detect.load import load as load_rankings
from ..detect.opening import open_table
from ..detect.person_table import with_split_attributes
from ..detect.reuse import spec_for
from ..detect.verdict import detect
from ..engine.population import Population
from ..fitting.changes import report_changes
from ..fitting.fit import fit_population
from ..fitting.item_attributes import attributes_in
from ..fitting.item_options import ItemOptions, with_attribute_table
from ..fitting.item_rules import check_excluded_were_there
from ..fitting.labels import TitleColumn, labels_in
from ..fitting.start import options_for_update, spec_for_update
from ..formats.memory import is_polars, like
from ..formats.source import deliver
from ..formats.table import SparkTable, Table
from ..ingest.load import ModelItems, load_known
from ..ingest.overlap import comparable_items, extended
from ..ingest.sides import Sides, same_people
from ..model import file
from ..model.fitted import Fitted
from ..runtime.errors import CoastError, listed, spark_call
from ..runtime.interrupts import describing_jobs
from ..runtime.messages import notice, quiet
from ..runtime.options import (
    FitOptions,
    Per,
    ReadOptions,
    all_options,
    check_per,
    check_rate,
    check_whole,
    read_options,
)
from ..runtime.stages import stage, stage_seconds, timing_stages
from ..stats import compare as comparing
from ..storage.locations import Location
from ..storage.text_files import read_text
from .fit_by import fit_segments
from .generated.keywords import FitKeywords, ReadKeywords
from .hints import Data, Frame, HasColumns, Labels, OtherData, Unpack, takes
from .model import Model
from .results import Comparison, Inspection
from .simulate import mixture
from .transform_by import score_segments

if TYPE_CHECKING:
    import pandas as pd
    from pyspark.sql import DataFrame, SparkSession


@takes(FitOptions, ReadOptions)
def fit(data: Data, *, start_from: Model | Location | None = None, **options: Unpack[FitKeywords]) -> Model:
    """Find the segments of a population of rankings, each with its share and its consensus order.

    Args:
        data: A Spark, pandas or Polars DataFrame, an Arrow table, an array or a sparse matrix, a list, or a path.
        start_from: A model, or its file, to update. Its ids, names and options stay, but for the options given here.

    Example:
        >>> model = cs.fit(rankings, max_leaves=2)
        >>> model.leaves[["rule", "weight", "median"]]
                       rule  weight                       median
        0  cocoa before tea   0.517  [cocoa, juice, coffee, tea]
        1  tea before cocoa   0.483  [tea, coffee, juice, cocoa]
    """
    earlier = None if start_from is None else _to_start_from(start_from)
    read, fitting = all_options(options_for_update(earlier, options) if earlier else options)
    with timing_stages():
        fitted = replace(_read_and_fit(data, read, fitting, earlier), stage_seconds=stage_seconds())
    report_changes(fitted)
    return Model(named_as_before(fitted, earlier) if earlier else fitted)


@stage("read")
@describing_jobs("Fitting")
def _read_and_fit(data: Any, read: ReadOptions, fitting: FitOptions, earlier: Fitted | None) -> Fitted:
    with spark_call():
        table = with_split_attributes(
            open_table(data, read), read, fitting.split_on, earlier.spec if earlier else None, count=True
        )
        spec = spec_for_update(earlier, table, read, fitting) if earlier else None
        item_options = ItemOptions.opened(fitting, table)
    finish = partial(item_options.with_item_map, table=table, options=fitting, earlier=earlier)
    with load_rankings(table, read, spec, fitting.split_on, finish=finish) as population:
        fitting = item_options.put_into(fitting, population.spec)
        if not earlier or earlier.options.exclude != fitting.exclude:
            check_excluded_were_there(fitting, population)
        return fit_population(population, fitting, earlier)


def _to_start_from(given: Model | Location) -> Fitted:
    if not isinstance(given, Model | str | os.PathLike):
        raise CoastError(f"start_from must be a Model or the location of one, not {type(given).__name__}.")
    return (given if isinstance(given, Model) else load(given))._fitted


@takes(FitOptions, ReadOptions)
def inspect(data: Data, **options: Unpack[FitKeywords]) -> Inspection:
    """How `fit` would read some data: each ranking found in it, and the options that choose it.

    Args:
        data: As for `fit`. Only its first rows are read.

    Example:
        >>> cs.inspect(rankings).rankings[["layout", "columns", "is_read"]]
           layout    columns  is_read
        0  orders  [ranking]     True
    """
    read = all_options(options)[0]
    opening = replace(read, engine="auto") if read.engine == "spark" else read  # a few rows need no Spark
    with spark_call():
        return Inspection(inspect_table(open_table(data, opening, preview=True), read))


def load(location: Location, *, labels: Labels | None = None, item_attributes: Labels | None = None) -> Model:
    """Open a saved model.

    Args:
        location: Its file, or the JSON text itself, as in the `model` column that `fit_by` returns.
        labels: Titles for item ids, in place of the model's.
        item_attributes: The items' genres, brands or the like, in place of the model's.
    """
    if item_attributes is not None:
        return load(location, labels=labels).with_item_attributes(item_attributes)
    if labels is not None:
        return load(location).with_labels(labels)
    if isinstance(location, str) and location.startswith("{"):
        return Model(file.loads(location, "The text"))
    text = read_text(location, "a coast_spark model")
    if text is None:
        raise CoastError(f"There is no model at {location}. If it is on a cluster's storage, give its URI.")
    return Model(file.loads(text, str(location)))


def _over_both_catalogues(sides: list[Population]) -> list[Population]:
    first, second = (side.items for side in sides)
    if (positions_in(first.keys, second.keys) >= 0).sum() < 2:
        raise CoastError(f"The two sides rank different items: {listed(first.names, 4)} and {listed(second.names, 4)}.")
    first, second = comparable_items(sides)
    items = Items.of(map(str, (*second.names, *first.names)), first.match_case or second.match_case)
    on_one_side = [name for key, name in zip(items.index, items.names) if (key in first.index) != (key in second.index)]
    if on_one_side:
        notice(f"Only one side has {listed(on_one_side)}; the other counts as leaving them unranked.")
    return [side.over(items) for side in sides]


def _id_columns(paired: str | Sequence[str] | None, read: ReadOptions) -> list[str]:
    if paired is None:
        return []
    ids = list(paired) if isinstance(paired, list | tuple) else [paired]
    if not ids or not all(isinstance(name, str) and name for name in ids):
        raise CoastError("paired must name the column with each person's id, such as paired='user_id'.")
    if read.user and [read.user] != ids:
        raise CoastError(
            f"paired names {listed(ids)} and user names {read.user!r}. Both say who a person is; give one."
        )
    return list(map(str, ids))


def _read_by_person(table: Table, read: ReadOptions, ids: list[str]) -> ReadOptions:
    """The options under which `ids` say whose each ranking is.

    An id does so as `user` does; unless it is the key of a long table or a log, which detection would not find among
    the other columns.
    """
    if not ids:
        return read
    by_key = replace(read, user="")
    with suppress(CoastError), quiet():  # the load raises the error again, if it is one
        if len(ids) > 1 or (not read.column and list(detect(table, by_key, []).key_columns) == ids):
            return by_key
    return replace(read, user=ids[0])


def _check_paired_by(ids: list[str], side: Population, table: Table) -> None:
    if sorted(own := side.spec.person_columns) != sorted(ids):
        way_out = f"Give paired={own[0] if len(own) == 1 else own!r}." if own else "Give one column of ids."
        raise CoastError(f"{table.name} is read as {side.spec.describe()}, so {listed(ids)} cannot pair it. {way_out}")


def _loaded_sides(
    stack: ExitStack,
    tables: list[Table],
    options: ReadOptions,
    fitting: FitOptions,
    fitted: Fitted | None,
    ids: list[str],
) -> tuple[list[Population], bool]:
    """Both populations, over the same items; and whether the model was fitted on one of them."""
    inputs = [(table, _read_by_person(table, options, ids)) for table in tables]
    identified = bool(ids)
    if not fitted:
        sides = []
        for table, read in inputs:
            finish = partial(ItemOptions.opened(fitting, table).with_item_map, table=table, options=fitting)
            sides.append(stack.enter_context(load_rankings(table, read, identified=identified, finish=finish)))
        sides = _over_both_catalogues(sides)
        check_excluded_were_there(
            fitting, replace(sides[0], excluded_items=sides[0].excluded_items + sides[1].excluded_items)
        )
        return sides, False
    sides = []
    for table, read in inputs:
        spec = spec_for(fitted.spec, fitted.catalogue, table, read, True)
        known = ModelItems.of(spec, fitted.spec, fitted.catalogue, fitted.open_ended)
        sides.append(stack.enter_context(load_known(table, read, known, identified=identified)))
    if seen := any(side.fingerprint == fitted.fingerprint for side in sides):
        notice(
            "The model was fitted on one of these populations, so the tests use a new tree, fitted on rows set apart."
        )
    if not (fitted.open_ended and any(side.new_items for side in sides)):
        return sides, seen
    notice("Items that the model does not know still count in the items' shares and in the order within lists.")
    with quiet():
        for index, ((table, read), side) in enumerate(zip(inputs, sides)):
            if side.new_items:
                side.engine.release()
                sides[index] = stack.enter_context(load_rankings(table, read, side.spec, identified=identified))
    items = extended(fitted.catalogue, *comparable_items(sides))
    return [side.over(items) for side in sides], seen


@takes(FitOptions, ReadOptions)
def compare(
    a: Data,
    b: Data,
    model: Model | None = None,
    *,
    paired: str | Sequence[str] | None = None,
    **options: Unpack[FitKeywords],
) -> Comparison:
    """Test whether two populations rank alike, and say what moved.

    Args:
        a: The first population's rankings.
        b: The second's.
        model: The segments to compare them by. Without one, a tree is fitted to a part of each side, with any
            options given, and tested on the rest.
        paired: The column with each person's id, to compare the same people on both sides. For a long table with
            several keys, all of those.

    Example:
        >>> cs.compare(rankings[:500], rankings[500:]).p_value < 0.05
        False
    """
    read, fitting = all_options(options)
    if read.quarantine:
        raise CoastError("compare reads two inputs, so it has no quarantine. Use on_invalid='skip' alone.")
    if model is not None and not isinstance(model, Model):
        raise CoastError(f"model must be a Model, from fit or load, not {type(model).__name__}.")
    if model and replace(fitting, labels=None, item_attributes=None) != FitOptions():
        raise CoastError("With a model there is nothing to fit. Leave out the options of the tree.")
    if fitting.split_on:
        raise CoastError("compare fits no tree over attributes. Fit one with split_on, and give it as the model.")
    ids = _id_columns(paired, read)
    with spark_call(), ExitStack() as stack:
        tables = [open_table(data, read) for data in (a, b)]
        fitted = model._fitted if model else None
        if fitted:
            tables = [with_split_attributes(each, read, fitted.spec.attribute_names, fitted.spec) for each in tables]
        if ids and any(isinstance(table, SparkTable) for table in tables):  # one engine joins them
            tables = [table.to_spark() for table in tables]
        labels = labels_in(fitting.labels, tables[0])
        sides, seen = _loaded_sides(stack, tables, read, fitting, fitted, ids)
        if isinstance(labels, TitleColumn):  # either side may have items of its own
            tables[1].check_has([labels.name])
            labels = labels.under(sides[0].spec) + replace(labels, table=tables[1]).under(sides[1].spec)
        if (attributes := attributes_in(fitting.item_attributes, tables[0])) and fitted:
            fitted = with_attribute_table(fitted, attributes.under(sides[0].spec))
        elif attributes and not sides[0].spec.item_map:
            notice("item_attributes only name a model's segments, so without a model they are not used.")
        fitting = replace(fitting, labels=labels, item_attributes=None)
        if not ids:
            return Comparison(comparing.compare(Sides(sides), fitted, fitting, seen))
        for side, table in zip(sides, tables):
            _check_paired_by(ids, side, table)
        pairs = stack.enter_context(same_people(sides, listed(ids)))
        return Comparison(comparing.with_agreement(comparing.compare(pairs, fitted, fitting, seen), pairs))


def _names(by: str | Sequence[str]) -> list[str]:
    if not by:
        raise CoastError("by must name at least one column.")
    return [by] if isinstance(by, str) else list(by)


@overload
def fit_by(data: DataFrame, by: str | Sequence[str], **options: Unpack[FitKeywords]) -> DataFrame: ...


@overload
def fit_by(data: Data, by: str | Sequence[str], **options: Unpack[FitKeywords]) -> Any: ...


@takes(FitOptions, ReadOptions)
def fit_by(data: Data, by: str | Sequence[str], **options: Unpack[FitKeywords]) -> Any:
    """One model for each country, shop or other value of some columns.

    Args:
        data: Rankings, with those columns.
        by: Their names.

    Returns:
        A row for each value, with the `model` as JSON or else the `error`. On Spark it is a lazy DataFrame, so write
        it before using it twice. Otherwise it is a pandas frame, or a Polars frame for Polars.
    """
    read, fitting = all_options(options)
    with spark_call():
        models = fit_segments(open_table(data, read), _names(by), read, fitting)
    if isinstance(models, SparkTable):
        return models.data
    return like(data if is_polars(data) else None, models.data, [], False)


@takes(ReadOptions)
def transform_by(
    data: Frame | OtherData,
    models: HasColumns | Location,
    by: str | Sequence[str],
    *,
    anomaly_rate: float = 0.01,
    prefix: str = "",
    per: Per = "row",
    **options: Unpack[ReadKeywords],
) -> Frame:
    """As `Model.transform`, with each row scored by its own model from `fit_by`.

    Args:
        data: Rankings, with the `by` columns.
        models: The table that `fit_by` returned, or a path to it.
        by: The columns that it was given.
        anomaly_rate: The share of ordinary rankings that `is_anomaly` flags.
        prefix: Text to put before the names of the new columns.
        per: With "person", a row for each person and value of `by`.
    """
    read = read_options(options)
    rate = check_rate("anomaly_rate", anomaly_rate)
    per_person = check_per(per)
    with spark_call():
        collected = open_table(models, ReadOptions()).collect()
        table = open_table(data, read)
        return deliver(data, table, *score_segments(table, collected, _names(by), read, rate, prefix, per_person))


@overload
def simulate(
    n_rankings: int,
    *,
    items: int | Sequence[str] = ...,
    components: int | Sequence[Sequence[str]] = ...,
    phi: float | Sequence[float] = ...,
    shares: Sequence[float] | None = ...,
    family: Literal["mallows", "plackett_luce", "catalogue"] | None = ...,
    layout: Literal["orders", "ranks"] = ...,
    top: int | None = ...,
    seed: int = ...,
    centre_seed: int | None = ...,
    spark: None = ...,
) -> pd.DataFrame: ...


@overload
def simulate(
    n_rankings: int,
    *,
    items: int | Sequence[str] = ...,
    components: int | Sequence[Sequence[str]] = ...,
    phi: float | Sequence[float] = ...,
    shares: Sequence[float] | None = ...,
    family: Literal["mallows", "plackett_luce", "catalogue"] | None = ...,
    layout: Literal["orders", "ranks"] = ...,
    top: int | None = ...,
    seed: int = ...,
    centre_seed: int | None = ...,
    spark: SparkSession,
) -> DataFrame: ...


def simulate(
    n_rankings: int,
    *,
    items: int | Sequence[str] = 10,
    components: int | Sequence[Sequence[str]] = 4,
    phi: float | Sequence[float] = 0.5,
    shares: Sequence[float] | None = None,
    family: Literal["mallows", "plackett_luce", "catalogue"] | None = None,
    layout: Literal["orders", "ranks"] = "orders",
    top: int | None = None,
    seed: int = 0,
    centre_seed: int | None = None,
    spark: SparkSession | None = None,
) -> pd.DataFrame | DataFrame:
    """Synthetic rankings from a mixture of tastes, each with its `id` and its true `component`.

    Args:
        n_rankings: How many.
        items: How many items, or their names.
        components: How many tastes, around random orders; or those orders, best first.
        phi: The spread of all the tastes or of each, from 0 (everyone has the order) to 1 (uniform). For a catalogue,
            from 0 (tastes far apart) to 1 (all alike).
        shares: The tastes' sizes, on any scale. By default equal.
        family: Mallows' law unless there are over 1,000 items. A catalogue has top-10 lists, from tastes that share a
            long tail of popularity.
        layout: A list of items, or a rank for each item.
        top: Keep only so many of each ranking's best items.
        seed: The seed of the draws.
        centre_seed: The seed of the tastes alone, for two samples of one population.
        spark: A session, to draw on the executors.

    Returns:
        A pandas frame, or given `spark` a DataFrame with the same rows.

    Example:
        >>> drinks = ["tea", "coffee", "juice", "cocoa"]
        >>> rankings = cs.simulate(1000, items=drinks, components=[drinks, drinks[::-1]], phi=0.3)
        >>> rankings.head(2)
           id  component                      ranking
        0   0          1  [cocoa, tea, juice, coffee]
        1   1          1  [cocoa, juice, coffee, tea]
    """
    described = mixture(items, components, phi, shares, family, layout, top, seed, centre_seed)
    rows = check_whole("n_rankings", n_rankings)
    return described.table(rows).to_pandas() if spark is None else described.frame(rows, spark)
