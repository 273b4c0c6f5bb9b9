"""The types of `**options`.

Written by `make docs` from `runtime/options.py`. Edit that, and not this.
"""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypedDict

from ..hints import Day, Labels, Location, Names, Solver


class ReadKeywords(TypedDict, total=False):
    """The options of whatever reads rankings."""

    layout: Literal["orders", "baskets", "ranks", "scores", "long", "events", "pairs", "best_worst"] | None
    """What a row holds; detected unless given."""
    column: Names | None
    """The column or columns with the ranking; events.aid is a field in a list of records. events: person, item and any
    amount. long: one or more keys, item, value. pairs: winner, loser; or two sides, then who won or their two scores.
    best_worst: those shown, best, worst."""
    combine: Literal["sum", "max", "mean", "latest", "earliest"] | None
    """What a person's rows of one item come to: by default their sum in a log, and their best in a long table."""
    time: str | None
    """The column that says when: dates, timestamps, text or epoch numbers."""
    since: Day | None
    """The first day whose rows count."""
    until: Day | None
    """The last day whose rows count."""
    day_first: bool | None
    """3/4/2026 is 3 April, where the dates do not settle it."""
    half_life_days: float | None
    """A row counts half as much for each so many days of age."""
    event: str | None
    """The column with the kind of event."""
    event_weights: Mapping[Any, float] | None
    """What each kind of event counts for; rows of other kinds are left out."""
    keep_top: int | None
    """Keep only each ranking's best so many items."""
    question: str | None
    """Which of several rankings to read: its title, or its columns' stem."""
    user: str | None
    """The column that ties several rankings to one person; empty for none."""
    transpose: bool | None
    """Items are rows, and rankers are columns."""
    missing: Names | None
    """Further values that mean 'not ranked', or a guest's id."""
    weight: str | None
    """The column of weights; an empty name for none."""
    weight_kind: Literal["people", "survey"] | None
    """A weight counts people (the default if all are whole), or is one person's."""
    unranked: Literal["last", "unknown"] | None
    """Unranked items tie below the others (last, the default), or say nothing (unknown, as in tasks)."""
    on_invalid: Literal["error", "skip"] | None
    """Stop at invalid rows, or set them aside. Default: error."""
    quarantine: Location | None
    """Where to write the rows set aside, with the reasons."""
    items: Names | None
    """All item names, in the order of an array's positions."""
    max_items: int | None
    """Keep only this many of the most-ranked items; by default, and at most, 200,000."""
    values: Literal["ranks", "scores"] | None
    """What the numbers of a long table are."""
    zero: Literal["rank", "unranked"] | None
    """Whether a 0 is the first rank or marks a gap."""
    match_case: bool | None
    """Names that differ in letter case are different items."""
    format: str | None
    """The files' format, where their names do not say: csv, tsv, jsonl, xlsx, parquet, preflib, blt, abif, spss, stata,
    table, or one of Spark's."""
    encoding: str | None
    """The encoding of a text file."""
    delimiter: str | None
    """What stands between the fields of a text file; a space for any run of them."""
    decimal: Literal[".", ","] | None
    """The decimal mark of numbers written as text."""
    header: bool | None
    """Whether a CSV file or sheet has a row of column names."""
    sheet: str | None
    """The sheet of a workbook."""
    engine: Literal["auto", "spark", "local"] | None
    """Where the work runs; auto takes Spark for its DataFrames and for large files. Default: auto."""
    person_attributes: Labels | None
    """A table or file with a row for each person, whose columns serve profile, report and split_on."""
    scratch: Location | None
    """A folder for packed rankings, used in place of Spark's cache."""
    partitions: int | None
    """How many tasks a pass has on Spark; by default it follows the cluster and the work."""
    seed: int | None
    """The seed of every random choice. Default: 0."""


class FitKeywords(ReadKeywords, total=False):
    """The options of whatever also fits a model."""

    max_leaves: int | Literal["auto"] | None
    """The most leaves; auto, which finds the number, when no stopping rule is given."""
    max_depth: int | None
    """The most questions on the way to a leaf."""
    epsilon: float | None
    """A leaf at or below this variability is not split."""
    min_leaf_size: float | None
    """The least total weight of a leaf."""
    split_on: Names | None
    """Ask about these columns of the people, and not about pairs; NAME:category for coded ones."""
    split: Literal["auto", "exact", "screened", "balanced"] | None
    """How a question is chosen: the best of all, the best of a shortlist, or the most even. Default: auto."""
    criterion: Literal["variability", "minority"] | None
    """What a split lowers: each pair's variance, or the share that its majority overrules. Default: variability."""
    median: Solver | Literal["auto", "exact", "copeland", "borda", "local_search", "depth_climb"] | None
    """How each segment's consensus order is found; auto is exact, but in a catalogue it proves only what is cheap.
    Default: auto."""
    median_time_limit: float | None
    """The seconds allowed for each exact median. Default: 10.0."""
    groups: int | Literal["auto"] | None
    """Also find this many groups of like rankings; auto, which finds the number, for short lists with no size given."""
    min_group_size: float | None
    """The least weight of a group that auto keeps; below 1, a share of the whole weight."""
    group_method: Literal["auto", "nearest", "mixture"] | None
    """A ranking joins its nearest median, or its likeliest taste. Default: auto."""
    tree_items: int | None
    """How many of the most-ranked items the tree covers: all up to 1,000, else 200."""
    stability: bool | None
    """Also measure the segments' stability, by the bootstrap."""
    labels: Labels | None
    """What to show for ids: a column of the input, a mapping, or a table or file of item and name."""
    item_attributes: Labels | None
    """Genres, brands or the like, to describe segments by: a column of the input, a mapping, or a table or file."""
    exclude: Iterable[Any] | None
    """Items to leave out: a list, or a mapping from one of the item_attributes to its values."""
    roll_up: str | None
    """One of the item_attributes, whose values take the items' place."""
    recommend: bool | None
    """Also learn which items go together, for complete and audience."""
