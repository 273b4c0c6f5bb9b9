"""Results that print, display in a notebook, and give their tables as pandas frames."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from ..report import text
from ..report.markup import bullets, notebook_box, tag
from ..runtime.results import ComparisonSummary, ExplanationSummary, InspectionSummary, RankingFound, StabilitySummary

if TYPE_CHECKING:
    import pandas as pd


def frame(rows: Any, columns: list[Any] | None = None) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(rows, columns=columns)


Summary = TypeVar("Summary")


class _Result(Generic[Summary]):
    def __init__(self, found: Summary, sentences: list[str]) -> None:
        self._found, self._sentences = found, sentences

    def summary(self) -> Summary:
        """Everything, as plain values that JSON can hold."""
        return copy.deepcopy(self._found)

    def __repr__(self) -> str:
        return "\n  ".join(self._sentences)

    def _repr_html_(self) -> str:
        return str(notebook_box(tag("p", tag("b", self._sentences[0])), bullets(self._sentences[1:])))


class Comparison(_Result[ComparisonSummary]):
    """What `compare` found. In its tables, `a` and `b` are the two populations."""

    def __init__(self, found: ComparisonSummary) -> None:
        super().__init__(found, text.comparison_sentences(found))

    @property
    def p_value(self) -> float:
        """For the hypothesis that both sides come from one population."""
        return self._found["p_value"]

    @property
    def leaves(self) -> pd.DataFrame:
        """Each leaf's share on both sides, the largest move first."""
        return frame(self._found["leaves"])

    @property
    def pairs(self) -> pd.DataFrame:
        """The pairs that moved most, with the share that puts `first` before `second`."""
        return frame(self._found["pairs"], None if self._found["pairs"] else ["first", "second", "a", "b"])

    @property
    def items(self) -> pd.DataFrame:
        """The items whose mean rank moved most."""
        return frame(self._found["items"], ["item", "a", "b"])

    @property
    def groups(self) -> pd.DataFrame:
        """Each group's share on both sides, the largest move first; none unless the model has a mixture."""
        return frame(self._found.get("groups", []), ["group", "a", "b", "name"])

    @property
    def shown(self) -> pd.DataFrame:
        """With `unknown`, the items whose share of rankings moved most: a difference in exposure, not in taste."""
        return frame(self._found.get("shown", []), ["item", "a", "b"])

    @property
    def listed(self) -> pd.DataFrame:
        """For short lists, the items of the whole catalogue whose share of lists moved most."""
        return frame(self._found.get("listed", []), ["item", "a", "b"])

    @property
    def changed(self) -> pd.DataFrame:
        """The items whose share of lists moved beyond chance, with a p-value that allows for the number of items."""
        return frame(self._found.get("changed", []), ["item", "a", "b", "p_value"])

    @property
    def reordered(self) -> pd.DataFrame:
        """The items that moved within their lists beyond chance. A place runs from 0 at the top to 1 at the bottom."""
        return frame(self._found.get("reordered", []), ["item", "a", "b", "p_value"])


class Stability(_Result[StabilitySummary]):
    """How stable a model's leaves and groups are."""

    def __init__(self, found: StabilitySummary) -> None:
        super().__init__(found, text.stability_sentences(found))

    @property
    def segments(self) -> pd.DataFrame:
        """For each leaf and group: its `stability`, and its `share` from `share_low` to `share_high`."""
        return frame(self._found["segments"])

    @property
    def places(self) -> pd.DataFrame:
        """For each item of each consensus order: its `place`, from `place_low` to `place_high`."""
        return frame(self._found["places"])


class Explanation(_Result[ExplanationSummary]):
    """Why one ranking has its anomaly score."""

    def __init__(self, found: ExplanationSummary) -> None:
        super().__init__(found, text.explanation_sentences(found))

    @property
    def pairs(self) -> pd.DataFrame:
        """The ranking's oddest pairs, with the shares of similar rankers that agree and disagree."""
        return frame(self._found["pairs"], ["first", "second", "agree", "disagree"])

    @property
    def items(self) -> pd.DataFrame:
        """For a short list, its rarest items, with the share of similar rankers that list each."""
        return frame(self._found["items"], ["item", "share"])


class Inspection(_Result[InspectionSummary]):
    """How a table would be read."""

    def __init__(self, found: InspectionSummary) -> None:
        super().__init__(found, text.inspection_lines(found))

    @property
    def rankings(self) -> pd.DataFrame:
        """A row for each way of reading: its `columns`, `items`, first `rows`, and the `options` that choose it."""
        return frame(self._found["rankings"]).reindex(columns=list(RankingFound.__annotations__))

    @property
    def left_out(self) -> dict[str, str]:
        """The other columns, and why each is no part of a ranking."""
        return dict(self._found["left_out"])
