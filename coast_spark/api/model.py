"""The public model: each method checks its arguments, and calls the folder that does the work."""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
import pyarrow as pa

from ..data.block import Block
from ..data.items import Name
from ..describe.assign import Assigner
from ..describe.explain import depth_columns, explain, sample_rankings
from ..describe.item_stats import item_stats
from ..describe.profile import ModelProfile
from ..describe.totals import totals_of
from ..describe.who import profile
from ..detect.opening import open_table
from ..detect.python_values import plain_ranking
from ..detect.reuse import spec_for
from ..fitting.item_attributes import AttributeColumn, AttributeTable, attributes_in
from ..fitting.item_options import with_attribute_table
from ..fitting.labels import LabelTable, TitleColumn, labels_in
from ..fitting.own_families import with_automatic_families, with_own_families
from ..fitting.stability import REFITS, bootstrap_stability
from ..formats.memory import is_pandas
from ..formats.source import deliver
from ..formats.spark_udf import is_in_pipeline
from ..groups.families import MAX_FAMILIES
from ..model import file
from ..model.fitted import Fitted, with_names
from ..report.page import Rows, notebook_view, page
from ..report.printed import model_text
from ..report.sql import case_expression
from ..report.summary import family_summaries, group_summaries, stability_summary, summarise
from ..report.text import contrast_text
from ..runtime.errors import CoastError, counted, listed, spark_call
from ..runtime.messages import notice, quiet
from ..runtime.options import Layout, Per, ReadOptions, check_per, check_rate, check_switch, check_whole, read_options
from ..runtime.results import Evaluation, FamilySummary, ModelSummary, Of
from ..scoring.arguments import Arguments, in_pipeline
from ..scoring.complete import completer
from ..scoring.offers import ByItems, Keenness, keenest_first, offered_item, taking_titles
from ..scoring.one_person import OnePerson
from ..scoring.score import (
    ColumnSource,
    Named,
    PlainColumnSource,
    ScoreOptions,
    Scorer,
    load_for,
    open_for,
    with_measure,
)
from ..stats import evaluate
from ..stats.smoothing import Smoothed
from ..storage.guard import MODEL, REPORT, check_apart, check_replaceable
from ..storage.locations import Location
from ..storage.text_files import write_text
from ..tree.tree import BestSubtrees, by_penalty
from .generated.keywords import ReadKeywords
from .hints import Data, Frame, HasColumns, Labels, OtherData, Smoothing, Unpack, takes
from .results import Explanation, Stability, frame

if TYPE_CHECKING:
    import pandas as pd
    from pyspark.sql import Column

Segments = TypeVar("Segments", bound=str)
_preparing = threading.Lock()  # not a model's own, which could not be pickled
_LIST_LAYOUTS = ("orders", "baskets", "ranks", "scores")


def _list_layout(layout: str | None) -> str | None:
    if layout not in (None, *_LIST_LAYOUTS):
        raise CoastError(f"layout must be one of {listed(_LIST_LAYOUTS)} here, not {layout!r}.")
    return layout


def _column_names(columns: str | Sequence[str]) -> list[str]:
    names = [columns] if isinstance(columns, str) or not isinstance(columns, Iterable) else list(columns)
    if not all(isinstance(name, str) for name in names):
        raise CoastError(f"Give a column's name, or a list of names, not {columns!r}.")
    return names


class Model:
    """A fitted tree, with any groups. Get one from `fit` or `load`, and print it. No method changes it."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    @cached_property
    def _profile(self) -> ModelProfile:
        return ModelProfile(self._fitted)

    @cached_property
    def _one_person(self) -> OnePerson:
        with _preparing:
            return vars(self).get("_one_person") or vars(self).setdefault("_one_person", OnePerson(self._fitted))

    @property
    def _taking_titles(self) -> Model:
        model = Model(taking_titles(self._fitted))
        model._profile = self._profile
        return model

    def __getstate__(self) -> dict[str, Any]:
        """Without the caches, which a copy or a Spark task need not carry."""
        return {name: value for name, value in vars(self).items() if name not in ("_profile", "_one_person")}

    def _segment(self, of: Segments, *more: str) -> Segments:
        """Validate the argument `of`."""
        if of == "family" and not self._fitted.families:
            groups = counted(len(self._fitted.ids_of("group")), "group")
            raise CoastError(
                f"The model has {groups} and no families, which a fit makes of more than {MAX_FAMILIES} groups. "
                "with_families gathers any number."
            )
        if of not in ("leaf", "group", "family", *more) or (of == "group" and not self._fitted.groups):
            raise CoastError(
                f"of must be {listed(['leaf', *more])}, or 'group' or 'family' for a model that has them; not {of!r}."
            )
        return of

    # What it found

    def summary(self) -> ModelSummary:
        """The items, the segments and the measures of fit, as plain values that JSON can hold.

        Example:
            >>> model.summary()["leaves"][0]["median"]
            ['cocoa', 'juice', 'coffee', 'tea']
        """
        return summarise(self._profile)

    @property
    def leaves(self) -> pd.DataFrame:
        """A row for each leaf, with the keys of `LeafSummary`."""
        return frame(self.summary()["leaves"])

    @property
    def groups(self) -> pd.DataFrame:
        """A row for each group, with the keys of `GroupSummary`; none unless the model has groups."""
        return frame(group_summaries(self._profile))

    @property
    def families(self) -> pd.DataFrame:
        """A row for each family of groups, with the keys of `FamilySummary`; a fit of 12 groups or fewer has none."""
        rows = family_summaries(self._profile)
        return frame(rows, None if rows else list(FamilySummary.__annotations__))

    @property
    def notices(self) -> list[str]:
        """How the training data was read. What they quote of individuals is not saved with the model."""
        return [each.worded() for each in self._fitted.account.notices]

    def pair_probabilities(self, leaf: int | None = None) -> pd.DataFrame:
        """The share that puts the row's item before the column's. An undecided pair counts half.

        Args:
            leaf: The leaf's id. By default everyone.
        """
        fitted, names = self._fitted, list(self._fitted.items.names)
        return frame(fitted.tree.counts[() if leaf is None else fitted.leaf(leaf)].probabilities, names).set_axis(names)

    def diagnostics(self, *, confidence: float = 0.95) -> pd.DataFrame:
        """For each leaf and overall: how much its rankings vary, how sure its share is, and its close calls.

        Args:
            confidence: The level of the intervals and of the sign tests.
        """
        return frame(evaluate.diagnostics(self._fitted, check_rate("confidence", confidence)))

    def contrasts(self, *, of: Of = "leaf", top: int = 3) -> pd.DataFrame:
        """The items and pairs on which each segment differs most from everyone else, also in words.

        Args:
            of: Which segments.
            top: How many items, and how many pairs.
        """
        top, rows = check_whole("top", top), []
        for segment in self._profile.segments(self._segment(of)):
            contrast = segment.contrast(top)
            rows.append(
                {
                    of: segment.id,
                    "items": contrast.items,
                    "pairs": contrast.pairs,
                    "text": contrast_text(self._fitted, segment, top),
                    "favourites": segment.order[:top],
                    "distinctive": [each.item for each in segment.distinctive(top)],
                    "name": segment.name,
                }
            )
        return frame(copy.deepcopy(rows))  # the profile keeps the originals

    def item_stats(
        self,
        of: Of | Literal["everyone"] | None = None,
        *,
        item: Name | None = None,
        by: str | None = None,
        top: int | None = None,
    ) -> pd.DataFrame:
        """A row for each segment and item: `share_ranked`, `share_first`, `mean_place`, `lift` and `worth`.

        Past 4 million such rows, a segment has only the items that it ranks.

        Args:
            of: Which segments. By default the groups if the model has any, else the leaves.
            item: Only this item, by id or label, or with `by` this value. The segments that rank it most come first.
            by: One of the `item_attributes`, for a row for each segment and value of it.
            top: Only so many of each segment's most-ranked items; with `item`, so many segments.
        """
        of, top = of or ("group" if self._fitted.groups else "leaf"), None if top is None else check_whole("top", top)
        return frame(item_stats(self._profile, self._segment(of, "everyone"), item, by, top))

    # Changing it

    def with_labels(self, labels: Labels | None) -> Model:
        """The same model, showing titles for its item ids.

        Args:
            labels: A mapping, or a table or file of item and name. None takes the labels away.
        """
        names = {} if labels is None else LabelTable.read(labels).names_for(self._fitted.catalogue)
        return Model(self._fitted.with_labels(names))

    def with_item_attributes(self, item_attributes: Labels | None) -> Model:
        """The same model, which also describes its segments by the genres, brands or the like of their items.

        A model that excludes or rolls up by them then knows any new items too.

        Args:
            item_attributes: A mapping, or a table or file of items and attributes. None takes them away.
        """
        if item_attributes is None:
            return Model(self._fitted.with_item_attributes({}))
        return Model(with_attribute_table(self._fitted, AttributeTable.read(item_attributes)))

    def named(self, names: Mapping[int, str | None], *, of: Of | None = None) -> Model:
        """The same model, with your own names for some segments.

        Args:
            names: The names by id. None gives a segment its automatic name again.
            of: Which segments. By default the groups if they lead the printed model, else the leaves.

        Example:
            >>> model.named({0: "Early risers"}).leaves["name"].tolist()
            ['Early risers', 'tea first, cocoa last']
        """
        return Model(with_names(self._fitted, self._segment(of or self._fitted.leading), names))

    def with_families(self, families: Mapping[str, Sequence[int]] | None) -> Model:
        """The same model, with its groups gathered into your own families. They lead the report, and last in updates.

        Args:
            families: The ids of each one's groups, by its name. The rest are "other groups". None undoes it.
        """
        fitted = self._fitted
        return Model(with_automatic_families(fitted) if families is None else with_own_families(fitted, families))

    def prune(self, *, leaves: int | None = None, penalty: float | None = None) -> Model:
        """A smaller model, from the stored counts. Give one of the two arguments.

        Args:
            leaves: The most leaves to keep. The subtree with the least variability is chosen.
            penalty: What a leaf must be worth: the subtree minimises variability + penalty * leaves.
        """
        if (leaves is None) == (penalty is None):
            raise CoastError("Give prune either leaves or penalty.")
        if penalty is None:
            tree = BestSubtrees(self._fitted.tree).with_leaves(check_whole("leaves", leaves))
        elif isinstance(penalty, int | float) and penalty >= 0:
            tree = by_penalty(self._fitted.tree, penalty)
        else:
            raise CoastError(f"penalty must be a number of at least 0, not {penalty!r}.")
        return Model(self._fitted.cut_to(tree))

    def sample(self, n_rankings: int, *, smoothing: Smoothing = "mallows", seed: int = 0) -> pd.DataFrame:
        """Draws from the smoothed model: the `leaf` that each came from, and its `ranking`, best first.

        Args:
            n_rankings: How many.
            smoothing: The law within a leaf: Mallows' around its median, or in proportion to depth.
            seed: The seed of the draws.
        """
        rng = np.random.default_rng(check_whole("seed", seed, 0))
        leaves, orders = Smoothed(self._fitted, smoothing).draw(check_whole("n_rankings", n_rankings), rng)
        ids, names = np.array(list(self._fitted.ids.values())), np.array(self._fitted.items.names, object)
        return frame({"leaf": ids[leaves], "ranking": names[orders].tolist()})

    # Saying something of each row

    def _named(self, measure: ColumnSource) -> ColumnSource:
        return Named(measure, self._fitted.for_scoring(), self._profile.names_for_people())

    def _with(self, data: Any, measure: ColumnSource, prefix: str, options: Mapping[str, Any], per: Per = "row") -> Any:
        read, per_person = read_options(options), check_per(per)
        measure = self._named(measure) if per_person else measure
        fitted = self._fitted if "leaf" in measure.schema.names else self._fitted.without_attributes()
        with spark_call():
            if is_in_pipeline(data):
                return in_pipeline(fitted, data, read, measure, prefix)
            table = open_for(fitted, data, read)
            return deliver(data, table, *with_measure(fitted, table, read, measure, prefix, per_person))

    @takes(ReadOptions)
    def transform(
        self,
        data: Frame | OtherData,
        *,
        anomaly_rate: float = 0.01,
        prefix: str = "",
        per: Per = "row",
        probabilities: bool = False,
        min_probability: float | None = None,
        **options: Unpack[ReadKeywords],
    ) -> Frame:
        """The same kind of table, with each row's segment and how typical or odd it is.

        Args:
            data: Rankings. For a Spark DataFrame, which may be a stream, the result is lazy.
            anomaly_rate: The share of ordinary rankings that `is_anomaly` flags.
            prefix: Text to put before the names of the new columns.
            per: With "person", a row for each person: their key, the new columns and their segment's name.
            probabilities: Whether to add `group_probabilities`, an array in the order of `groups`. It needs a mixture.
            min_probability: With a lower `group_probability`, the group, the family and their names are null.

        Example:
            >>> model.transform(rankings)[["leaf", "distance", "is_anomaly"]].head(2)
               leaf  distance  is_anomaly
            0     0       2.0       False
            1     0       0.0       False
        """
        scorer = Scorer(self._fitted, *ScoreOptions.checked(anomaly_rate, probabilities, min_probability))
        return self._with(data, scorer, prefix, options, per)

    def predict(
        self,
        ranking: Iterable[Any] | HasColumns,
        *,
        anomaly_rate: float = 0.01,
        probabilities: bool = False,
        min_probability: float | None = None,
        layout: Literal["orders", "baskets", "ranks", "scores"] | None = None,
    ) -> dict[str, Any]:
        """One person's score columns, as plain values. It needs no Spark, and several threads may call it at once.

        Args:
            ranking: Items best first, with ties as lists; a text such as "a > b"; a mapping from item to rank, score
                or amount; a row like the training data's, with any attributes; or several such rows of one person.
            anomaly_rate: The share of ordinary rankings that `is_anomaly` flags.
            probabilities: Whether to add `group_probabilities`, a list in the order of `groups`. It needs a mixture.
            min_probability: With a lower `group_probability`, the group, the family and their names are null.
            layout: What a list or a mapping holds, where that is not what the training data's did.

        Example:
            >>> scores = model.predict(["cocoa", "juice", "tea", "coffee"])
            >>> scores["leaf"], scores["distance"], scores["is_anomaly"]
            (0, 1.0, False)
        """
        options = ScoreOptions.checked(anomaly_rate, probabilities, min_probability)
        return self._one_person.scores(ranking, options, _list_layout(layout))

    def udf(
        self,
        *,
        anomaly_rate: float = 0.01,
        probabilities: bool = False,
        min_probability: float | None = None,
        layout: Literal["orders", "baskets", "ranks", "scores"] | None = None,
        on_invalid: Literal["error", "skip"] = "error",
    ) -> Callable[..., Column]:
        """A Spark function from a ranking's columns, and then any attributes, to a struct of the score columns.

        It takes the training data's columns in their order, or one column with a whole ranking or a person's collected
        rows. It looks at no DataFrame, so it also works in streams, in pipelines and, once registered, in SQL.

        Args:
            anomaly_rate: The share of ordinary rankings that `is_anomaly` flags.
            probabilities: Whether to add `group_probabilities`, an array in the order of `groups`. It needs a mixture.
            min_probability: With a lower `group_probability`, the group, the family and their names are null.
            layout: What an array or a map holds, where that is not what the training data's did.
            on_invalid: Whether an invalid ranking stops the job, or gets nulls and an `invalid_reason`.
        """
        scorer = Scorer(self._fitted, *ScoreOptions.checked(anomaly_rate, probabilities, min_probability))
        skip = read_options({"on_invalid": on_invalid}).on_invalid
        return Arguments.of(self._fitted, scorer, skip == "skip", _list_layout(layout), "the UDF's input").as_udf()

    @takes(ReadOptions)
    def assign(
        self, table: Frame | OtherData, *, top: int = 5, prefix: str = "", **options: Unpack[ReadKeywords]
    ) -> Frame:
        """For a model fitted with `split_on`: the table with each row's `leaf`, `leaf_name` and `top_items`.

        Args:
            table: People, with the attributes that the questions are about. They need no ranking.
            top: How many of the leaf's best items to list.
            prefix: Text to put before the names of the new columns.
        """
        read = read_options(options)
        assigner = Assigner.of(self._profile, check_whole("top", top), read)
        with spark_call():
            opened = open_table(table, read)
            return deliver(table, opened, *assigner.added_to(opened, prefix))

    @takes(ReadOptions)
    def complete(
        self,
        data: Frame | OtherData,
        *,
        top: int | None = None,
        pairs: Sequence[tuple[Name, Name]] = (),
        prefix: str = "",
        per: Per = "row",
        **options: Unpack[ReadKeywords],
    ) -> Frame:
        """The same kind of table, with what the model predicts of the items that each ranking leaves out.

        Args:
            data: Partial rankings, of ids or labels. Among a few items, each is `completed` to a whole order.
            top: How many `next_items` to list.
            pairs: Pairs of items. Each gets a column with the probability that the first is before the second.
            prefix: Text to put before the names of the new columns.
            per: With "person", a row for each person: their key, the new columns, and their segment with its name.

        Example:
            >>> model.complete([["juice"]], top=2)["next_items"][0].tolist()
            ['cocoa', 'coffee']
        """
        items = self._fitted.catalogue
        if any(isinstance(pair, str) or len(pair) != 2 for pair in pairs):
            raise CoastError(f"pairs must be a list of (item, item), not {pairs!r}.")
        positions = dict.fromkeys((items.position(first), items.position(second)) for first, second in pairs)
        if self._fitted.one_taste and not self._fitted.item_model:
            notice(
                "The model has no mixture, so everyone gets the most popular next items. Fit with groups for their own."
            )
        source = ByItems if self._fitted.item_model else completer
        measure = source(self._fitted, list(positions), None if top is None else check_whole("top", top))
        return self._taking_titles._with(data, measure, prefix, options, per)

    @takes(ReadOptions)
    def audience(
        self,
        data: Frame | OtherData,
        item: Name,
        top: int | None = None,
        *,
        prefix: str = "",
        **options: Unpack[ReadKeywords],
    ) -> Frame:
        """The people who lack an item, the likeliest to want it first: their key, a `score`, and their segment.

        Args:
            data: The rankings or the log of the people to choose from.
            item: Its id or its label.
            top: How many people. By default all who lack it.
            prefix: Text to put before the names of the new columns.
        """
        fitted, read = self._fitted, read_options(options)
        top = None if top is None else check_whole("top", top)
        measure = self._named(Keenness(fitted, offered_item(fitted, item)))
        if most := fitted.spec.rules.keep_top or read.keep_top:
            notice(f"With keep_top={most}, people who have the item further down count as lacking it.")
        with spark_call():
            table = open_for(fitted, data, read)
            people, added = with_measure(fitted, table, read, measure, prefix, per_person=True)
            keys = [name for name in people.columns if name not in added] if people.reshaped else []
            people = keenest_first(people, added, keys, top)
            return deliver(data, table, people, [name for name in added if name in people.columns])

    @takes(ReadOptions)
    def log_density(
        self,
        data: Frame | OtherData,
        *,
        smoothing: Smoothing = "mallows",
        prefix: str = "",
        **options: Unpack[ReadKeywords],
    ) -> Frame:
        """The same kind of table, with each ranking's `log_density` under the smoothed model.

        Args:
            data: Rankings. One with a tie or a gap gets a null.
            smoothing: The law within a leaf: Mallows' around its median, or in proportion to depth.
            prefix: Text to put before the name of the new column.
        """
        law, covered = Smoothed(self._fitted, smoothing), self._fitted.covered

        def densities(block: Block) -> dict[str, pa.Array]:
            return {"log_density": pa.array(law.log_density(block.only(covered)), from_pandas=True)}

        return self._with(
            data, PlainColumnSource(pa.schema([("log_density", pa.float64())]), densities), prefix, options
        )

    def explain(
        self, ranking: Iterable[Any] | HasColumns, *, top: int = 5, layout: Layout | None = None
    ) -> Explanation:
        """What makes one ranking odd.

        Args:
            ranking: Its items best first, with ties as lists; a dict or Series of numbers; or one person's rows.
            top: How many of its oddest pairs and items to give.
            layout: What a dict holds. By default ranks, unless the model read scores and these do not count 1, 2, 3.

        Example:
            >>> model.explain(["cocoa", "coffee", "juice", "tea"], top=1).pairs
                first second     agree  disagree
            0  coffee  juice  0.282398  0.717602
        """
        read = read_options({"layout": layout, "weight": "", "user": ""})
        if hasattr(ranking, "columns") and not is_pandas(ranking, "Series"):
            block, new_items = self._ranking_in(ranking, read)
        else:
            if not self._one_person.is_rows(ranking):
                ranking = plain_ranking(ranking, read.layout)
                self._check_items(ranking)
            block, new_items = self._one_person.block_of(ranking, _list_layout(read.layout))
        return Explanation(explain(self._profile, Scorer(self._fitted), block, check_whole("top", top), new_items))

    def _ranking_in(self, table: Any, read: ReadOptions) -> tuple[Block, list[str]]:
        """The one ranking of a table, which is read as `transform` reads it, and its items that the model lacks."""
        fitted = self._fitted
        if not set(fitted.spec.attribute_names) <= set(table.columns):
            fitted = fitted.without_attributes()
        with quiet(), load_for(fitted, table, read) as population:
            if population.rankings > 1:
                raise CoastError(f"explain takes one ranking, and this table has {population.rankings:,}.")
            return population.sample().block, population.new_items

    def _check_items(self, ranking: Any) -> None:
        """Among a few items, an unknown one is a slip."""
        if isinstance(ranking, str) or self._fitted.open_ended:
            return
        for tier in ranking:
            for name in tier if isinstance(tier, list | tuple | set | np.ndarray) else [tier]:
                self._fitted.catalogue.position(name)

    # Measuring it against rankings, where they are

    @takes(ReadOptions)
    def curve(self, data: Data | None = None, **options: Unpack[ReadKeywords]) -> pd.DataFrame:
        """The variability and the distortion of the best subtree of each size, to choose a size by.

        Args:
            data: Held-out rankings, which add the column `held_out_distortion`.

        Example:
            >>> model.curve()[["leaves", "distortion", "chosen"]].head(3).round(2)
               leaves  distortion  chosen
            0       1        2.94   False
            1       2        0.93    True
        """
        read = read_options(options)
        if data is None:
            return frame(evaluate.curve(self._fitted, None))
        with load_for(self._fitted, data, read) as population:
            return frame(evaluate.curve(self._fitted, population))

    @takes(ReadOptions)
    def evaluate(self, data: Data, **options: Unpack[ReadKeywords]) -> Evaluation:
        """How well the model fits some rankings: distortion, mean log-likelihood and Wasserstein distance.

        Args:
            data: Rankings, usually held-out ones.

        Example:
            >>> round(model.evaluate(rankings)["distortion"], 2)
            0.93
        """
        with load_for(self._fitted, data, read_options(options)) as population:
            return evaluate.evaluate(self._fitted, population)

    @takes(ReadOptions)
    def stability(
        self, data: Data, *, refits: int = REFITS, confidence: float = 0.95, **options: Unpack[ReadKeywords]
    ) -> Stability:
        """How stable the segments, their shares and their orders are under the bootstrap.

        Args:
            data: The rankings whose people are resampled, usually the training data.
            refits: How many resamples a model is fitted to.
            confidence: The level of the intervals.
        """
        refits, confidence = check_whole("refits", refits), check_rate("confidence", confidence)
        with load_for(self._fitted, data, read_options(options)) as population:
            estimates = bootstrap_stability(self._fitted, population, refits, confidence)
        return Stability(stability_summary(self._profile, estimates))

    @takes(ReadOptions)
    def depths(
        self, data: Data, *, leaf: int | None = None, most: int = 1500, **options: Unpack[ReadKeywords]
    ) -> pd.DataFrame:
        """How typical some rankings are of a leaf and of everyone: the points of a depth-depth plot.

        Args:
            data: Rankings.
            leaf: The leaf that every local depth is taken in. By default each ranking's own.
            most: How many rankings to draw, with weights that stand for all of them.
        """
        with load_for(self._fitted, data, read_options(options)) as population:
            return frame(depth_columns(self._fitted, sample_rankings(population, check_whole("most", most)), leaf))

    @takes(ReadOptions)
    def profile(
        self, data: Data, columns: str | Sequence[str], *, of: Of = "leaf", **options: Unpack[ReadKeywords]
    ) -> pd.DataFrame:
        """Who is in each segment: its mean, or its share of each value, of other columns, beside everyone's.

        Args:
            data: Rankings, with the other columns unless those are in `person_attributes`.
            columns: The columns to describe the segments by.
            of: Which segments.
        """
        fitted, read, of = self._fitted, read_options(options), self._segment(of)
        with spark_call():
            table = open_for(fitted, data, read)
            spec = spec_for(fitted.spec, fitted.catalogue, table, read, True)
            return profile(fitted, table, spec, of, _column_names(columns), read).rename(columns={"segment": of})

    @takes(ReadOptions)
    def totals(
        self, data: Data, columns: str | Sequence[str], of: Of | None = None, **options: Unpack[ReadKeywords]
    ) -> pd.DataFrame:
        """What each segment is worth: its `total` of each column, its `share` of that, and the amount `per_person`.

        Rows of no segment, such as guests', have a null id. So the totals add up to the input's.

        Args:
            data: Rankings or a log, with the columns.
            columns: The columns to add up. One may be a product, such as "Quantity*UnitPrice".
            of: Which segments. By default the groups if the model has any, else the leaves.
        """
        fitted, read = self._fitted, read_options(options)
        of = self._segment(of or ("group" if fitted.groups else "leaf"))
        if not (names := _column_names(columns)):
            raise CoastError("Give totals a column to add up.")
        with spark_call():
            table = open_for(fitted, data, read)
            spec = spec_for(fitted.spec, fitted.catalogue, table, read, False)
            totals = totals_of(fitted, table, spec, of, names, read.on_invalid == "skip")
        return totals.table(self._profile.names(of)).to_pandas().astype({of: "Int64"})

    # Writing it out

    def save(self, location: Location) -> None:
        """Write the model as JSON. Only an earlier model is replaced.

        Args:
            location: A file, or anywhere that Spark can write.
        """
        write_text(location, file.dumps(self._fitted), MODEL)

    def to_sql(self, *, dialect: Literal["spark", "standard"] = "spark") -> str:
        """A CASE expression that gives each row's leaf. For a long table it aggregates: GROUP BY the user.

        Args:
            dialect: Spark's SQL, or standard SQL, which cannot look inside a list.
        """
        return case_expression(self._fitted, dialect)

    @takes(ReadOptions)
    def report(
        self,
        location: Location | None = None,
        data: Data | None = None,
        *,
        title: str = "How people rank",
        labels: Labels | None = None,
        item_attributes: Labels | None = None,
        oddest: bool = True,
        totals: str | Sequence[str] | None = None,
        **options: Unpack[ReadKeywords],
    ) -> str:
        """The findings as one page of HTML, which needs no network.

        Args:
            location: Where to write the page as well.
            data: Rankings with their other columns, which add who is in each segment and the oddest rankings.
            title: The page's heading.
            labels: Titles for item ids in place of the model's, or the column of `data` that has them.
            item_attributes: Likewise, the items' genres, brands or the like.
            oddest: Whether to quote the start of the oddest rankings in `data`, which are individuals' lists.
            totals: Columns of `data` to add up by segment, as `totals` does. By default a log's amount; [] for none.
        """
        read, fitted, oddest = read_options(options), self._fitted, check_switch("oddest", oddest)
        if data is None and (totals or read.person_attributes is not None):
            raise CoastError("totals and person_attributes need the rows as well. Give data (--data).")
        with spark_call():
            table = None if data is None else open_for(fitted, data, read)
            titles = labels if table is None else labels_in(labels, table)
            if isinstance(titles, TitleColumn):
                titles = titles.under(spec_for(fitted.spec, fitted.catalogue, titles.table, read, False))
            attributes = item_attributes if table is None else attributes_in(item_attributes, table)
            if isinstance(attributes, AttributeColumn):
                attributes = attributes.under(spec_for(fitted.spec, fitted.catalogue, attributes.table, read, False))
            model = self if titles is None else self.with_labels(titles)
            model = model if attributes is None else model.with_item_attributes(attributes)
            if location is not None and table is not None:
                check_apart(location, table.read_from(), "an input")
                check_apart(location, filter(None, [read.quarantine]), "the quarantine")
                check_replaceable(location, REPORT)
        if table is None:
            html = page(model._profile, None, title)
        else:
            with load_for(model._fitted, table, read) as population:
                columns = None if totals is None else _column_names(totals)
                html = page(model._profile, Rows.of(model._fitted, table, population, read, oddest, columns), title)
        if location is not None:
            write_text(location, html, REPORT)
        return html

    def __repr__(self) -> str:
        return model_text(self._profile)

    def _repr_html_(self) -> str:
        return str(notebook_view(self._profile))
