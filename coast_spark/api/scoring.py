"""The methods of `Model` that say something of each row."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from ..analysis.assign import Assigner
from ..analysis.complete import completer
from ..analysis.explain import explain
from ..analysis.smoothing import Smoothed
from ..detect.values import rank_like
from ..model.apply import Measure, PlainMeasure, load_for, with_measure
from ..model.score import Scorer
from ..rankings.block import Block
from ..rankings.items import Name
from ..read.memory import arrow_column, plain_ranking
from ..read.source import deliver, open_table
from ..runtime.errors import CoastError, without_java_trace
from ..runtime.messages import notice, quiet
from ..runtime.options import Layout, ReadOptions, check_rate, check_whole, read_options
from .base import ModelBase
from .hints import Frame, HasColumns, OtherData, Smoothing, Unpack, takes
from .keywords import ReadKeywords
from .results import Explanation

if TYPE_CHECKING:
    pass


class Scoring(ModelBase):
    def _with(self, data: Any, measure: Measure, prefix: str, options: Mapping[str, Any], leaves: bool = False) -> Any:
        """`leaves` says that the measure needs each row's leaf."""
        read, fitted = read_options(options), self._fitted if leaves else self._fitted.without_attributes()
        with without_java_trace():
            table = open_table(data, read)
            return deliver(data, table, *with_measure(fitted, table, read, measure, prefix))

    @takes(ReadOptions)
    def transform(
        self, data: Frame | OtherData, *, anomaly_rate: float = 0.01, prefix: str = "", **options: Unpack[ReadKeywords]
    ) -> Frame:
        """The same kind of table, with each row's segment and how typical or odd it is.

        Args:
            data: Rankings. For a Spark DataFrame, which may be a stream, the result is lazy.
            anomaly_rate: The share of ordinary rankings that `is_anomaly` flags.
            prefix: Text to put before the names of the new columns.

        Example:
            >>> model.transform(rankings)[["leaf", "distance", "is_anomaly"]].head(2)
               leaf  distance  is_anomaly
            0     0       2.0       False
            1     0       0.0       False
        """
        return self._with(data, Scorer(self._fitted, check_rate("anomaly_rate", anomaly_rate)), prefix, options, True)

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
        assigner = Assigner.of(self._fitted, check_whole("top", top), read)
        with without_java_trace():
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
        **options: Unpack[ReadKeywords],
    ) -> Frame:
        """The same kind of table, with what the model predicts of the items that each ranking leaves out.

        Args:
            data: Partial rankings. Among a few items, each is `completed` to a whole order.
            top: How many `next_items` to list.
            pairs: Pairs of items. Each gets a column with the chance that the first is before the second.
            prefix: Text to put before the names of the new columns.

        Example:
            >>> model.complete([["juice"]], top=2)["next_items"][0].tolist()
            ['cocoa', 'coffee']
        """
        items = self._fitted.catalogue
        if any(isinstance(pair, str) or len(pair) != 2 for pair in pairs):
            raise CoastError(f"pairs must be a list of (item, item), not {pairs!r}.")
        positions = dict.fromkeys((items.position(first), items.position(second)) for first, second in pairs)
        if self._fitted.one_taste:
            notice(
                "The model has no mixture, so everyone gets the most popular next items. Fit with groups for their own."
            )
        measure = completer(self._fitted, list(positions), None if top is None else check_whole("top", top))
        return self._with(data, measure, prefix, options)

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

        return self._with(data, PlainMeasure(pa.schema([("log_density", pa.float64())]), densities), prefix, options)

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
        ranking = plain_ranking(ranking, layout)
        fitted, columns = self._fitted, getattr(ranking, "columns", None)
        if columns is not None:
            data, read = ranking, read_options({"layout": layout, "weight": "", "user": ""})
        else:
            self._check_items(ranking)
            data = pa.table({"ranking": arrow_column([ranking])})
            read = read_options({"layout": layout or self._layout_of(ranking), "zero": "rank", "user": ""})
            # No table has a column without a name, so this is not read as the training data was.
            fitted = replace(fitted, reading=replace(fitted.reading, columns=("",)))
        if not set(fitted.reading.attribute_names) <= set(() if columns is None else columns):
            fitted = fitted.without_attributes()
        with quiet(), load_for(fitted, data, read) as population:
            if population.rankings > 1:
                raise CoastError(f"explain takes one ranking, and this table has {population.rankings:,}.")
            block = population.sample.block
            return Explanation(explain(Scorer(self._fitted), block, check_whole("top", top), population.new_items))

    def _check_items(self, ranking: Any) -> None:
        """Among a few items, an unknown one is a slip."""
        if isinstance(ranking, str) or self._fitted.open_ended:
            return
        for tier in ranking:
            for name in tier if isinstance(tier, list | tuple | set | np.ndarray) else [tier]:
                self._fitted.catalogue.position(name)

    def _layout_of(self, ranking: Any) -> str:
        if not isinstance(ranking, Mapping):
            return "orders"
        values = np.array([[value for value in ranking.values() if isinstance(value, Real)]], float)
        return "scores" if self._fitted.reading.numbers == "scores" and rank_like(values) < 1 else "ranks"
