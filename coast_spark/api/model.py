"""The public model: what it found, how to change it, and how to write it out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from ..analysis import diagnostics
from ..analysis.contrast import contrast
from ..analysis.item_stats import Describer, item_stats
from ..analysis.names import segment_names
from ..analysis.smoothing import Smoothed
from ..model import file
from ..model.apply import load_for
from ..model.given_names import with_names
from ..model.labels import LabelTable
from ..model.segment import segments_of
from ..read.source import open_table
from ..report.page import Rows, notebook_view, page
from ..report.printed import model_text
from ..report.sql import case_expression
from ..report.summary import summarise
from ..runtime.errors import CoastError, without_java_trace
from ..runtime.options import ReadOptions, check_rate, check_whole, read_options
from ..runtime.summaries import ModelSummary, Of
from ..storage.guard import MODEL, REPORT, check_apart, check_replaceable
from ..storage.places import Location
from ..storage.texts import write_text
from ..tree.prune import BestSubtrees, by_penalty
from .hints import Data, Labels, Smoothing, Unpack, takes
from .keywords import ReadKeywords
from .measuring import Measuring
from .results import frame
from .scoring import Scoring

if TYPE_CHECKING:
    import pandas as pd


class Model(Scoring, Measuring):
    """A fitted tree, with any groups. Get one from `fit` or `load`, and print it. No method changes it."""

    def summary(self) -> ModelSummary:
        """The items, the segments and the measures of fit, as plain values that JSON can hold.

        Example:
            >>> model.summary()["leaves"][0]["median"]
            ['cocoa', 'juice', 'coffee', 'tea']
        """
        return summarise(self._fitted)

    @property
    def leaves(self) -> pd.DataFrame:
        """A row for each leaf, with the keys of `LeafSummary`."""
        return frame(self.summary()["leaves"])

    @property
    def groups(self) -> pd.DataFrame:
        """A row for each group, with the keys of `GroupSummary`; none unless the model has groups."""
        return frame(self.summary().get("groups", []))

    @property
    def notices(self) -> list[str]:
        """How the training data was read."""
        return list(self._fitted.account.notices)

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
        return frame(diagnostics.diagnostics(self._fitted, check_rate("confidence", confidence)))

    def contrasts(self, *, of: Of = "leaf", top: int = 3) -> pd.DataFrame:
        """The items and pairs on which each segment differs most from everyone else, also in words.

        Args:
            of: Which segments.
            top: How many items, and how many pairs.
        """
        describer, top = Describer(self._fitted), check_whole("top", top)
        segments = segments_of(self._fitted, self._segment(of))
        names = segment_names(describer, of).values()
        return frame(
            [
                {of: segment.id, **contrast(describer, segment, top), "name": name}
                for segment, name in zip(segments, names)
            ]
        )

    def item_stats(self, of: Of | Literal["everyone"] | None = None) -> pd.DataFrame:
        """A row for each segment and item: `share_ranked`, `share_first`, `mean_place`, `lift` and `worth`.

        Args:
            of: Which segments. By default the groups if the model has any, else the leaves.
        """
        of = of or ("group" if self._fitted.groups else "leaf")
        return frame(item_stats(self._fitted, self._segment(of, "everyone")))

    def with_labels(self, labels: Labels | None) -> Model:
        """The same model, showing titles for its item ids.

        Args:
            labels: A mapping, or a table or file of item and name. None takes the labels away.
        """
        names = {} if labels is None else LabelTable.read(labels).names_for(self._fitted.catalogue)
        return Model(replace(self._fitted, labels=names))

    def named(self, names: Mapping[int, str | None], *, of: Of | None = None) -> Model:
        """The same model, with your own names for some segments.

        Args:
            names: The names by id. None gives a segment its automatic name again.
            of: Which segments. By default those that the printed model leads with.

        Example:
            >>> model.named({0: "Early risers"}).leaves["name"].tolist()
            ['Early risers', 'tea first, cocoa last']
        """
        return Model(with_names(self._fitted, self._segment(of or self._fitted.leading), names))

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
        **options: Unpack[ReadKeywords],
    ) -> str:
        """The findings as one page of HTML, which needs no network.

        Args:
            location: Where to write the page as well.
            data: Rankings with their other columns, which add who is in each segment and the oddest rankings.
            title: The page's heading.
            labels: Titles for item ids, in place of the model's.
        """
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
                html = page(fitted, Rows.of(fitted, table, population), title)
        if location is not None:
            write_text(location, html, REPORT)
        return html

    def __repr__(self) -> str:
        return model_text(self._fitted)

    def _repr_html_(self) -> str:
        return str(notebook_view(self._fitted))
