"""The methods of `Model` that measure it against rankings. Each runs where the data is."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..analysis import evaluate, rows
from ..analysis.profile import averaged_columns, profile
from ..detect.again import reading_for
from ..model.apply import load_for
from ..model.stability import REFITS, firmness
from ..read.source import open_table
from ..report.summary import firmness_records
from ..runtime.errors import without_java_trace
from ..runtime.options import ReadOptions, check_rate, check_whole, read_options
from ..runtime.summaries import Evaluation, Of
from .base import ModelBase
from .hints import Data, Unpack, takes
from .keywords import ReadKeywords
from .results import Stability, frame

if TYPE_CHECKING:
    import pandas as pd


class Measuring(ModelBase):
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
        """How firm the segments, their shares and their orders are.

        Args:
            data: The rankings whose people are resampled, usually the training data.
            refits: How many resamples a model is fitted to.
            confidence: The level of the intervals.
        """
        refits, confidence = check_whole("refits", refits), check_rate("confidence", confidence)
        with load_for(self._fitted, data, read_options(options)) as population:
            return Stability(firmness_records(self._fitted, firmness(self._fitted, population, refits, confidence)))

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
            return frame(rows.depth_columns(self._fitted, rows.drawn(population, check_whole("most", most)), leaf))

    @takes(ReadOptions)
    def profile(
        self, data: Data, columns: str | Sequence[str], *, of: Of = "leaf", **options: Unpack[ReadKeywords]
    ) -> pd.DataFrame:
        """Who is in each segment: its mean, or its share of each value, of other columns, beside everyone's.

        Args:
            data: Rankings, with the other columns.
            columns: The columns to describe the segments by.
            of: Which segments.
        """
        fitted, read, of = self._fitted, read_options(options), self._segment(of)
        with without_java_trace():
            table = open_table(data, read)
            reading = reading_for(fitted.reading, fitted.catalogue, table, read, True)
            quantities = averaged_columns(table, [columns] if isinstance(columns, str) else list(columns))
            profiles = profile(fitted, table, reading, of, quantities, read.on_invalid == "skip")
            return profiles.rename(columns={"segment": of})
