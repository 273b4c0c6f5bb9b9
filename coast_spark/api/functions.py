"""The public functions."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..analysis import compare as comparing
from ..analysis import segments
from ..analysis.segment_scores import score_segments
from ..analysis.simulate import mixture
from ..detect.inspection import inspect_table
from ..engine.load import load as load_rankings
from ..model import file
from ..model.apply import load_for
from ..model.fit import fit_population
from ..model.labels import LabelTable
from ..rankings.items import Items, positions_in
from ..read.arrow_spark import to_arrow
from ..read.memory import is_polars, like
from ..read.source import deliver, open_table
from ..runtime.errors import CoastError, listed, without_java_trace
from ..runtime.messages import notice
from ..runtime.options import FitOptions, ReadOptions, all_options, check_rate, check_whole, read_options
from ..storage.places import Location
from ..storage.texts import read_text
from .model import Model
from .results import Comparison, Inspection

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def fit(data: Any, **options: Any) -> Model:
    """Fit a COAST tree to a Spark or pandas DataFrame, an Arrow table, a NumPy array, a list or a path.

    The tree's size: `max_leaves` (a number, or "auto" when no rule is given), `max_depth`, `epsilon`,
    `min_leaf_size`. The method: `split`, `criterion`, `median`, `groups`,
    `group_method`, `tree_items`, `seed`. What to show for ids: `labels`. The input: `layout`,
    `column`, `weight`, `unranked`, `on_invalid` and more. `coast fit --help` describes every option.
    """
    read, fitting = all_options(options)
    if fitting.labels is not None:  # a fault in them should not wait for the data
        fitting = replace(fitting, labels=LabelTable.read(fitting.labels))
    with load_rankings(data, read, split_on=fitting.split_on) as population:
        return Model(fit_population(population, fitting))


def inspect(data: Any, **options: Any) -> Inspection:
    """How `fit` would read the data, from its first rows: each ranking found, and the options that choose it."""
    read = all_options(options)[0]
    with without_java_trace():
        return Inspection(
            inspect_table(
                open_table(data, replace(read, engine="auto") if read.engine == "spark" else read, glance=True), read
            )
        )


def load(location: Location, *, labels: Any = None) -> Model:
    """Open a saved model. The JSON text itself works too, as in the `model` column that `fit_by` returns."""
    if labels is not None:
        return load(location).with_labels(labels)
    if isinstance(location, str) and location.startswith("{"):
        return Model(file.loads(location, "The text"))
    text = read_text(location, "a coast_spark model")
    if text is None:
        raise CoastError(f"There is no model at {location}. If it is on a cluster's storage, give its URI.")
    return Model(file.loads(text, str(location)))


def compare(a: Any, b: Any, model: Model | None = None, **options: Any) -> Comparison:
    """Test whether two populations rank alike, and say what moved.

    Without a `model`, a tree is fitted to a part of each, with any fit options given, and tested on the rest.
    """
    read, fitting = all_options(options)
    if read.quarantine:
        raise CoastError("compare reads two inputs, so it has no quarantine. Use on_invalid='skip' alone.")
    if model is not None and not isinstance(model, Model):
        raise CoastError(f"model must be a Model, from fit or load, not {type(model).__name__}.")
    if model and replace(fitting, labels=None) != FitOptions():
        raise CoastError("With a model there is nothing to fit. Leave out the options of the tree.")
    if fitting.split_on:
        raise CoastError("compare fits no tree over attributes. Fit one with split_on, and give it as the model.")
    with ExitStack() as stack:
        if model:
            sides = [stack.enter_context(load_for(model._fitted, data, read)) for data in (a, b)]
            return Comparison(comparing.compare(sides, model._fitted, fitting))
        sides = [stack.enter_context(load_rankings(data, read)) for data in (a, b)]
        first, second = (side.items for side in sides)
        if (positions_in(first.keys, second.keys) >= 0).sum() < 2:
            raise CoastError(
                f"The two sides rank different items: {listed(first.names, 4)} and {listed(second.names, 4)}."
            )
        items = Items.of(map(str, (*second.names, *first.names)), first.match_case or second.match_case)
        if alone := [
            items.names[at] for key, at in items.index.items() if (key in first.index) != (key in second.index)
        ]:
            notice(f"Only one side has {listed(alone)}; the other counts as leaving them unranked.")
        return Comparison(comparing.compare([side.over(items) for side in sides], None, fitting))


def _names(by: str | Sequence[str]) -> list[str]:
    if not by:
        raise CoastError("by must name at least one column.")
    return [by] if isinstance(by, str) else list(by)


def fit_by(data: Any, by: str | Sequence[str], **options: Any) -> Any:
    """One model for each value of the `by` columns, as a table with the model's JSON or the segment's `error`.

    The table is a lazy DataFrame on Spark, so write it before using it twice; otherwise it is a pandas frame.
    """
    read, fitting = all_options(options)
    with without_java_trace():
        models = segments.fit_segments(open_table(data, read), _names(by), read, fitting)
    return models.data if models.on_spark else like(data if is_polars(data) else None, models.data, [], False)


def transform_by(
    data: Any, models: Any, by: str | Sequence[str], *, anomaly_rate: float = 0.01, prefix: str = "", **options: Any
) -> Any:
    """Score each row with its segment's model, from the table that `fit_by` returned or a path to it."""
    read, rate = read_options(options), check_rate("anomaly_rate", anomaly_rate)
    with without_java_trace():
        stored = open_table(models, ReadOptions())
        collected = to_arrow(stored.data) if stored.on_spark else stored.data
        table = open_table(data, read)
        return deliver(data, table, *score_segments(table, collected, _names(by), read, rate, prefix))


def simulate(
    n_rankings: int,
    *,
    items: int | Sequence[str] = 10,
    components: int | Sequence[Sequence[str]] = 4,
    phi: float | Sequence[float] = 0.5,
    shares: Sequence[float] | None = None,
    family: str | None = None,
    layout: str = "orders",
    top: int | None = None,
    seed: int = 0,
    centre_seed: int | None = None,
    spark: SparkSession | None = None,
) -> Any:
    """Synthetic rankings with their `id` and true `component`: a pandas frame, or given `spark` a DataFrame.

    `components` is a number of random centres, drawn from `centre_seed` or else `seed`, or the centres
    themselves. `phi` runs from 0 (everyone has the centre) to 1 (uniform); for `family="plackett_luce"`
    it sets weights with the same mean distance from the centre. `top` keeps each ranking's best few.

    `family="catalogue"`, the default past 1,000 items, draws top-10 lists from tastes that share a long tail of
    popularity; `phi` then runs from 0 (tastes far apart) to 1 (all alike).
    """
    described = mixture(items, components, phi, shares, family, layout, top, seed, centre_seed)
    rows = check_whole("n_rankings", n_rankings)
    return described.table(rows).to_pandas() if spark is None else described.frame(rows, spark)
