"""The public model. Every method that takes `data` also takes the reading options, and runs where the data is."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from ..analysis import diagnostics, evaluate, rows
from ..analysis.assign import Assigner
from ..analysis.complete import completer
from ..analysis.contrast import contrast
from ..analysis.explain import explain
from ..analysis.item_stats import Describer, item_stats
from ..analysis.names import segment_names
from ..analysis.profile import averaged_columns, profile
from ..analysis.smoothing import Smoothed
from ..detect.again import reading_for
from ..detect.values import rank_like
from ..model import file
from ..model.apply import Measure, PlainMeasure, load_for, with_measure
from ..model.fitted import Fitted
from ..model.given_names import with_names
from ..model.labels import LabelTable
from ..model.score import Scorer
from ..model.segment import segments_of
from ..model.stability import REFITS, firmness
from ..rankings.block import Block
from ..rankings.items import Name
from ..read.memory import arrow_column
from ..read.source import deliver, open_table
from ..report.page import Data, notebook_view, page
from ..report.printed import model_text
from ..report.sql import case_expression
from ..report.summary import firmness_records, summarise
from ..runtime.errors import CoastError, listed, without_java_trace
from ..runtime.messages import notice, quiet
from ..runtime.options import check_rate, check_whole, read_options
from ..storage.guard import MODEL, REPORT, check_apart, check_replaceable
from ..storage.places import Location
from ..storage.texts import write_text
from ..tree.prune import BestSubtrees, by_penalty
from .results import Explanation, Stability, frame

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
        """A row for each group; none unless the model has groups."""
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
        describer, top = Describer(self._fitted), check_whole("top", top)
        segments = segments_of(self._fitted, self._segment(of))
        names = segment_names(describer, of).values()
        return frame(
            [{of: its.id} | contrast(describer, its, top) | {"name": name} for its, name in zip(segments, names)]
        )

    def item_stats(self, of: str | None = None) -> pd.DataFrame:
        """A row for each segment and item: `share_ranked`, `share_first`, `mean_place`, `lift` and `worth`.

        `of` is 'group', 'leaf' or 'everyone'; by default the groups if the model has any, else the leaves.
        """
        of = of or ("group" if self._fitted.groups else "leaf")
        return frame(item_stats(self._fitted, self._segment(of, "everyone")))

    def _segment(self, of: str, *more: str) -> str:
        if of not in ("leaf", "group", *more) or of == "group" and not self._fitted.groups:
            raise CoastError(
                f"of must be {listed(['leaf', *more])}, or 'group' for a model fitted with groups; not {of!r}."
            )
        return of

    def with_labels(self, labels: Any) -> Model:
        """The model showing these names for its ids: a mapping, or a table or file of item and name; None for none."""
        names = {} if labels is None else LabelTable.read(labels).names_for(self._fitted.catalogue)
        return Model(replace(self._fitted, labels=names))

    def named(self, names: Mapping[int, str | None], *, of: str | None = None) -> Model:
        """The model with one's own names for some segments, by id. None gives one its automatic name again.

        `of` is 'leaf' or 'group'; by default those that the printed model leads with.
        """
        return Model(with_names(self._fitted, self._segment(of or self._fitted.leading), names))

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

    def _with(self, data: Any, measure: Measure, prefix: str, options: Mapping[str, Any], leaves: bool = False) -> Any:
        """`leaves` says that the measure needs each row's leaf."""
        read, fitted = read_options(options), self._fitted if leaves else self._fitted.without_attributes()
        with without_java_trace():
            table = open_table(data, read)
            return deliver(data, table, *with_measure(fitted, table, read, measure, prefix))

    def transform(self, data: Any, *, anomaly_rate: float = 0.01, prefix: str = "", **options: Any) -> Any:
        """The same kind of table, with the score columns. Lazy for a Spark DataFrame, which may be a stream."""
        return self._with(data, Scorer(self._fitted, check_rate("anomaly_rate", anomaly_rate)), prefix, options, True)

    def assign(self, table: Any, *, top: int = 5, prefix: str = "", **options: Any) -> Any:
        """For a model fitted with `split_on`: the table with each row's `leaf`, `leaf_name` and `top_items`.

        The rows need only the attributes that the questions are about, and no ranking.
        """
        read = read_options(options)
        assigner = Assigner.of(self._fitted, check_whole("top", top), read)
        with without_java_trace():
            opened = open_table(table, read)
            return deliver(table, opened, *assigner.added_to(opened, prefix))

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

    def log_density(self, data: Any, *, smoothing: str = "mallows", prefix: str = "", **options: Any) -> Any:
        """The table with each ranking's `log_density` under the smoothed model; null unless strict and complete."""
        law, covered = Smoothed(self._fitted, smoothing), self._fitted.covered

        def densities(block: Block) -> dict[str, pa.Array]:
            return {"log_density": pa.array(law.log_density(block.only(covered)), from_pandas=True)}

        return self._with(data, PlainMeasure(pa.schema([("log_density", pa.float64())]), densities), prefix, options)

    def explain(self, ranking: Any, *, top: int = 5, layout: str | None = None) -> Explanation:
        """What makes one ranking odd. Give its items best first, ties as lists; a dict; or one person's rows.

        A dict holds ranks, unless the model read scores and its numbers do not count 1, 2, 3. `layout` settles that.
        """
        fitted, data, options = self._fitted, ranking, {"layout": layout, "weight": "", "user": ""}
        if not hasattr(ranking, "columns"):
            if not isinstance(ranking, str) and not fitted.open_ended:  # among a few items, an unknown one is a slip
                for tier in ranking:
                    for name in tier if isinstance(tier, list | tuple | set | np.ndarray) else [tier]:
                        fitted.catalogue.position(name)
            data, options = (
                pa.table({"ranking": arrow_column([ranking])}),
                {"layout": layout or self._layout_of(ranking), "zero": "rank", "user": ""},
            )
            fitted = replace(
                fitted, reading=replace(fitted.reading, columns=("",))
            )  # not read as the training data was
        has_attributes = set(fitted.reading.attribute_names) <= set(getattr(ranking, "columns", ()))
        fitted = fitted if has_attributes else fitted.without_attributes()
        with quiet(), load_for(fitted, data, read_options(options)) as population:
            if population.rankings > 1:
                raise CoastError(f"explain takes one ranking, and this table has {population.rankings:,}.")
            found = explain(Scorer(self._fitted), population.sample.block, check_whole("top", top))
            return Explanation(found | {"new_items": population.new_items})

    def _layout_of(self, ranking: Any) -> str:
        if not isinstance(ranking, Mapping):
            return "orders"
        values = np.array([[value for value in ranking.values() if isinstance(value, Real)]], float)
        return "scores" if self._fitted.reading.numbers == "scores" and rank_like(values) < 1 else "ranks"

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

    def stability(self, data: Any, *, refits: int = REFITS, confidence: float = 0.95, **options: Any) -> Stability:
        """How firm the segments, their shares and their orders are, on resamples of the people in `data`."""
        refits, confidence = check_whole("refits", refits), check_rate("confidence", confidence)
        with load_for(self._fitted, data, read_options(options)) as population:
            return Stability(firmness_records(self._fitted, firmness(self._fitted, population, refits, confidence)))

    def depths(self, data: Any, *, leaf: int | None = None, most: int = 1500, **options: Any) -> pd.DataFrame:
        """The points of a DD-plot, for a bounded sample. With `leaf`, every local depth is taken in that leaf."""
        with load_for(self._fitted, data, read_options(options)) as population:
            return frame(rows.depth_columns(self._fitted, rows.drawn(population, check_whole("most", most)), leaf))

    def profile(self, data: Any, columns: str | Sequence[str], *, of: str = "leaf", **options: Any) -> pd.DataFrame:
        """Each leaf's or group's mean, or share of each value, of other columns, beside everyone's."""
        fitted, read, of = self._fitted, read_options(options), self._segment(of)
        with without_java_trace():
            table = open_table(data, read)
            reading = reading_for(fitted.reading, fitted.catalogue, table, read, True)
            quantities = averaged_columns(table, [columns] if isinstance(columns, str) else list(columns))
            found = profile(fitted, table, reading, of, quantities, read.on_invalid == "skip")
            return found.rename(columns={"segment": of})

    # The model written out

    def save(self, location: Location) -> None:
        """Write the model as JSON, to a file or to anywhere Spark can write. Only an earlier model is replaced."""
        write_text(location, file.dumps(self._fitted), MODEL)

    def to_sql(self, *, dialect: str = "spark") -> str:
        """A CASE expression that gives each row's leaf. For a long table it aggregates: GROUP BY the user."""
        return case_expression(self._fitted, dialect)

    def report(
        self,
        location: Location | None = None,
        data: Any = None,
        *,
        title: str = "How people rank",
        labels: Any = None,
        **options: Any,
    ) -> str:
        """The report as HTML, also written to `location` if given. `data` adds who is who, and odd rankings."""
        read, fitted = read_options(options), (self if labels is None else self.with_labels(labels))._fitted
        with without_java_trace():
            table = None if data is None else open_table(data, read)
            if location is not None and table is not None:
                check_apart(location, table.read_from(), "an input")
                check_apart(location, filter(None, [read.quarantine]), "the quarantine")
                check_replaceable(location, REPORT)
        if table is None:
            html = page(fitted, None, title)
        else:
            with load_for(fitted, table, read) as population:
                html = page(fitted, Data(table, population), title)
        if location is not None:
            write_text(location, html, REPORT)
        return html

    def __repr__(self) -> str:
        return model_text(self._fitted)

    def _repr_html_(self) -> str:
        return str(notebook_view(self._fitted))
