"""The public model. Every method that takes `data` also takes the reading options, and runs where the data is."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from ..analysis import contrast, diagnostics, evaluate, rows
from ..analysis.complete import Completer
from ..analysis.profile import profile
from ..analysis.smoothing import Smoothed
from ..model import file
from ..model.apply import Columns, Measure, load_for, with_measure
from ..model.fitted import Fitted
from ..model.score import score_block, score_schema
from ..rankings.items import Name
from ..rankings.redetect import reading_for
from ..read.source import deliver, open_table
from ..report import markup, text
from ..report.sql import case_expression
from ..report.summary import summarise
from ..runtime import storage
from ..runtime.errors import CoastError, without_java_trace
from ..runtime.messages import quiet
from ..runtime.options import check_rate, check_whole, read_options
from ..tree.prune import BestSubtrees, by_penalty
from .results import Explanation, frame

if TYPE_CHECKING:
    import pandas as pd


class Model:
    """A fitted COAST tree. Get one from `fit` or `load`."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    # What the model is

    def summary(self) -> dict[str, Any]:
        """The items, the leaves and the measures of fit, as plain values that JSON can hold."""
        return summarise(self._fitted)

    @property
    def leaves(self) -> pd.DataFrame:
        """A row for each leaf."""
        return frame(self.summary()["leaves"])

    @property
    def groups(self) -> pd.DataFrame:
        """A row for each group; none unless the model was fitted with `groups`."""
        return frame(self.summary().get("groups", []))

    @property
    def notices(self) -> list[str]:
        """How the training data was read."""
        return list(self._fitted.account["notices"])

    def pair_probabilities(self, leaf: int | None = None) -> pd.DataFrame:
        """The share of a leaf, or of everyone, with the row before the column; an undecided pair counts half."""
        fitted, names = self._fitted, list(self._fitted.items.names)
        return frame(fitted.tree.counts[() if leaf is None else fitted.leaf(leaf)].probabilities, names).set_axis(names)

    def diagnostics(self, *, confidence: float = 0.95) -> pd.DataFrame:
        """V, V', V'', transitivity, noise margin, share interval and close calls, for each leaf and overall."""
        return frame(diagnostics.diagnostics(self._fitted, check_rate("confidence", confidence)))

    def contrasts(self, *, of: str = "leaf", top: int = 3) -> pd.DataFrame:
        """The items and pairs on which each leaf or group differs most from everyone else, also in words."""
        fitted, top = self._fitted, check_whole("top", top)
        cells = {its_id: fitted.tree.counts[leaf] for leaf, its_id in fitted.ids.items()}
        if self._segment(of) == "group" and fitted.groups:
            cells = dict(zip(fitted.groups.ids, fitted.groups.counts))
        return frame(
            [{of: at} | contrast.contrast(counts, fitted.tree.root, fitted.items, top) for at, counts in cells.items()]
        )

    def _segment(self, of: str) -> str:
        if of not in ("leaf", "group") or of == "group" and not self._fitted.groups:
            raise CoastError(f"of must be 'leaf', or 'group' for a model fitted with groups; not {of!r}.")
        return of

    def prune(self, *, leaves: int | None = None, penalty: float | None = None) -> Model:
        """The best subtree with at most so many leaves, or the one that minimises variability + penalty * leaves."""
        if (leaves is None) == (penalty is None):
            raise CoastError("Give prune either leaves or penalty.")
        if penalty is None:
            tree = BestSubtrees(self._fitted.tree).with_leaves(check_whole("leaves", leaves))
        elif isinstance(penalty, int | float) and penalty >= 0:
            tree = by_penalty(self._fitted.tree, penalty)
        else:
            raise CoastError(f"penalty must be a number of at least 0, not {penalty!r}.")
        return Model(self._fitted.cut_to(tree))

    def sample(self, n_rankings: int, *, smoothing: str = "mallows", seed: int = 0) -> pd.DataFrame:
        """Draws from the smoothed model: the `leaf` that each came from, and its `ranking`, best first."""
        rng = np.random.default_rng(check_whole("seed", seed, 0))
        leaves, orders = Smoothed(self._fitted, smoothing).draw(check_whole("n_rankings", n_rankings), rng)
        ids, names = np.array(list(self._fitted.ids.values())), np.array(self._fitted.items.names, object)
        return frame({"leaf": ids[leaves], "ranking": names[orders].tolist()})

    # The model on rankings

    def _with(self, data: Any, measure: Measure, measured: pa.Schema, prefix: str, options: Mapping[str, Any]) -> Any:
        read = read_options(options)
        with without_java_trace():
            return deliver(data, *with_measure(self._fitted, open_table(data, read), read, measure, measured, prefix))

    def transform(self, data: Any, *, anomaly_rate: float = 0.01, prefix: str = "", **options: Any) -> Any:
        """The same kind of table, with the score columns. Lazy for a Spark DataFrame, which may be a stream."""
        measure = partial(score_block, self._fitted, anomaly_rate=check_rate("anomaly_rate", anomaly_rate))
        return self._with(data, measure, score_schema(bool(self._fitted.groups)), prefix, options)

    def complete(
        self,
        data: Any,
        *,
        top: int | None = None,
        pairs: Sequence[tuple[Name, Name]] = (),
        prefix: str = "",
        **options: Any,
    ) -> Any:
        """The table with each ranking `completed`, its `top` `next_items`, and the chance of each of `pairs`."""
        items = self._fitted.items
        if any(isinstance(pair, str) or len(pair) != 2 for pair in pairs):
            raise CoastError(f"pairs must be a list of (item, item), not {pairs!r}.")
        positions = dict.fromkeys((items.position(first), items.position(second)) for first, second in pairs)
        completer = Completer(self._fitted, list(positions), None if top is None else check_whole("top", top))
        return self._with(data, completer, completer.schema, prefix, options)

    def log_density(self, data: Any, *, smoothing: str = "mallows", prefix: str = "", **options: Any) -> Any:
        """The table with each ranking's `log_density` under the smoothed model; null unless strict and complete."""
        law, schema = Smoothed(self._fitted, smoothing), pa.schema([("log_density", pa.float64())])
        return self._with(
            data,
            lambda block: {"log_density": pa.array(law.log_density(block), from_pandas=True)},
            schema,
            prefix,
            options,
        )

    def explain(self, ranking: Sequence[Any] | Mapping[Any, float] | str, *, top: int = 5) -> Explanation:
        """Which pairs make one ranking odd. Give its items best first, ties as lists; or a dict of ranks."""
        layout = "ranks" if isinstance(ranking, Mapping) else "orders"
        for group in () if isinstance(ranking, str) else ranking:
            for name in group if isinstance(group, list | tuple | set | np.ndarray) else [group]:
                self._fitted.items.position(name)
        options = read_options({"layout": layout, "zero": "rank"})
        fitted = replace(
            self._fitted, reading=replace(self._fitted.reading, columns=("",))
        )  # not read as the training data was
        with quiet(), load_for(fitted, [ranking], options) as population:
            return Explanation(contrast.explain(self._fitted, population.sample.block, check_whole("top", top)))

    def curve(self, data: Any = None, **options: Any) -> pd.DataFrame:
        """Variability and distortion of the best subtree of each size, and its distortion on held-out `data`."""
        read = read_options(options)
        if data is None:
            return frame(evaluate.curve(self._fitted, None))
        with load_for(self._fitted, data, read) as population:
            return frame(evaluate.curve(self._fitted, population))

    def evaluate(self, data: Any, **options: Any) -> dict[str, Any]:
        """Distortion, mean log-likelihood under both smoothings, and Wasserstein distance, on these rankings."""
        with load_for(self._fitted, data, read_options(options)) as population:
            return evaluate.evaluate(self._fitted, population)

    def depths(self, data: Any, *, leaf: int | None = None, most: int = 1500, **options: Any) -> pd.DataFrame:
        """The points of a DD-plot, for a bounded sample. With `leaf`, every local depth is taken in that leaf."""
        with load_for(self._fitted, data, read_options(options)) as population:
            return frame(rows.depth_columns(self._fitted, rows.drawn(population, check_whole("most", most)), leaf))

    def profile(self, data: Any, columns: str | Sequence[str], *, of: str = "leaf", **options: Any) -> pd.DataFrame:
        """Each leaf's or group's mean, or share of each value, of other columns, beside everyone's."""
        fitted, read, of = self._fitted, read_options(options), self._segment(of)
        schema = pa.schema([(of, pa.int32()), ("weight", pa.float64())])

        def measure(block: Any) -> dict[str, Any]:
            return {of: score_block(fitted, block, 0.0)[of], "weight": block.row_weights}

        with without_java_trace():
            table = open_table(data, read)
            reading = reading_for(fitted.reading, fitted.items, table, read, True)
            names = [columns] if isinstance(columns, str) else list(columns)
            added = Columns(reading, fitted.items.index, measure, schema, read.on_invalid == "skip", table.name)
            return profile(table, added, names).rename(columns={"segment": of})

    # The model written out

    def save(self, location: storage.Location) -> None:
        """Write the model as JSON, atomically, to a file or to anywhere Spark can write."""
        storage.write_text(location, file.dumps(self._fitted))

    def to_sql(self, *, dialect: str = "spark") -> str:
        """A CASE expression that gives each row's leaf. For a long table it aggregates: GROUP BY the user."""
        return case_expression(self._fitted, dialect)

    def report(
        self,
        location: storage.Location | None = None,
        data: Any = None,
        *,
        title: str = "How people rank",
        **options: Any,
    ) -> str:
        """The report as HTML, also written to `location` if given. With `data` it shows the oddest rankings."""
        from ..report.page import page

        read = read_options(options)
        if data is None:
            html = page(self._fitted, None, title)
        else:
            with load_for(self._fitted, data, read) as population:
                html = page(self._fitted, population, title)
        if location is not None:
            storage.write_text(location, html)
        return html

    def __repr__(self) -> str:
        return text.model_text(self._fitted)

    def _repr_html_(self) -> str:
        return str(markup.model_box(self._fitted))
