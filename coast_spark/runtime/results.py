"""The shapes of the results that are plain dictionaries, which JSON can hold. Each key's comment is its reference.

A class whose name starts with an underscore holds the keys that are always there, and its subclass the others.
"""

from typing import Any, Literal, TypedDict

Name = str | int
"""An item, as the data names it."""
Of = Literal["leaf", "group", "family"]


# A model


class SegmentMeasures(TypedDict):
    weight: float  # its share of the rankings
    n_rankings: float
    variability: float  # half the mean distance between two of its rankings
    distortion: float  # the mean distance from its rankings to its median
    median: list[Name]  # its consensus order, best first
    median_optimal: bool  # whether the median is proved to be a Kemeny median
    distortion_lower_bound: float  # no order has less
    stated_pairs: float  # how many pairs a ranking puts in order, on average
    reversed_pairs: float  # how many of those the median has the other way round
    favourites: list[Name]  # the head of the median
    distinctive: list[Name]  # the items that it favours most, against everyone else


class SegmentSummary(SegmentMeasures):
    """What a leaf and a group have in common."""

    id: int
    name: str


class _Leaf(SegmentSummary):
    rule: str  # the answers that lead to it


class LeafSummary(_Leaf, total=False):
    """A row of `Model.leaves`."""

    group: int  # the group that most of it belongs to
    group_fidelity: float  # the share of it in that group


class _Group(SegmentSummary):
    leaves: list[int]  # those that mostly belong to it
    fidelity: float  # the share of it in those leaves
    kind: str | None  # `taste`, `copies` of one list, or a `scatter`; None in a model of format version 1 or 2


class GroupSummary(_Group, total=False):
    """A row of `Model.groups`."""

    stability: float  # about its Jaccard overlap with a group of a refit; under 0.6 is weak
    placed_firmly: float  # the share of it whose `group_probability` is at least 0.8
    family: int


class _Family(TypedDict):
    id: int
    name: str
    kind: str | None  # that of all its groups
    weight: float  # its share of the rankings
    n_rankings: float
    groups: list[int]  # the largest first
    favourites: list[Name]  # its best items
    distinctive: list[Name]  # the items that it favours most, against everyone else


class FamilySummary(_Family, total=False):
    """A row of `Model.families`."""

    stability: float  # how well its people stay together in a refit, whichever of its groups they are in


class SegmentStability(TypedDict):
    """A row of `Stability.segments`."""

    of: Of
    id: int
    name: str
    stability: float  # its mean best Jaccard overlap with a segment of a refit; under 0.6 is weak
    share: float
    share_low: float
    share_high: float


class PlaceStability(TypedDict):
    """A row of `Stability.places`."""

    of: Of
    id: int
    item: Name
    place: int  # in the segment's median, from 1
    place_low: int
    place_high: int


class StabilitySummary(TypedDict):
    """What `Stability.summary` returns."""

    segments: list[SegmentStability]
    places: list[PlaceStability]


class SegmentChange(TypedDict):
    """A segment that an update made or ended."""

    of: Of
    id: int
    change: Literal["born", "ended"]
    other: int | None  # the segment that it was split from, or merged into
    evidence: str


class _Model(TypedDict):
    items: list[Name]
    tree_items: list[Name]  # those that the tree covers
    n_rankings: float  # their total weight
    rows: int
    rows_used: int
    rows_set_aside: int
    repeated_items: int  # rankings that named an item twice
    skipped_places: int  # rankings with a choice after a blank one
    unranked: str
    variability: float  # within the leaves
    root_variability: float  # of everyone
    distortion: float  # the mean distance from a ranking to its leaf's median
    split: str  # the rule that ran
    engine: str
    stage_seconds: dict[str, float]  # of the fit; empty once the model has been saved and loaded
    size_reason: str | None  # why the tree has this many leaves, if that was chosen for you
    leaves: list[LeafSummary]


class ModelSummary(_Model, total=False):
    """What `Model.summary` returns."""

    labels: dict[str, str]
    item_attributes: list[str]  # their names
    n_people: int  # where a person may have several rankings
    stability: StabilitySummary
    groups: list[GroupSummary]
    group_method: str
    group_distortion: float
    group_fidelity: float  # the share of rankings whose group the tree's questions give
    group_reason: str | None  # why there are this many groups
    is_continuum: bool  # whether the groups are cuts of a continuum, with no gaps between them
    placed_firmly: float  # the share of the rankings whose `group_probability` is at least 0.8
    length_explained: float  # the share of the variance of people's log numbers of items that the groups account for
    families: list[FamilySummary]  # where there are more than 12 groups
    changes: list[SegmentChange]  # after an update by `start_from`


class Wasserstein(TypedDict):
    """Bounds on the cost of moving the rankings onto the medians, in the leaves' shares."""

    lower: float
    upper: float
    exact: bool


class _Evaluation(TypedDict):
    n_rankings: float
    distortion: float  # the mean distance from a ranking to its leaf's median
    nearest_distortion: float  # to the nearest of the medians
    wasserstein: Wasserstein
    n_complete: float  # the strict and complete rankings, which alone have a likelihood
    log_likelihood: dict[str, float | None]  # the mean under each smoothing, and `uniform`


class Evaluation(_Evaluation, total=False):
    """What `Model.evaluate` returns."""

    group_distortion: float
    choice_log_likelihood: dict[str, float | None]  # the mean of one choice, by the `tastes` and `uniform`


# A comparison


class Shift(TypedDict):
    """One quantity on both sides of a comparison."""

    a: float
    b: float


class LeafShift(Shift):
    """A leaf's share."""

    leaf: int
    rule: str
    name: str


class GroupShift(Shift):
    """A group's share."""

    group: int
    name: str


class ItemShift(Shift):
    """An item's mean rank, or the share of rankings that have it."""

    item: Name


class ItemChange(ItemShift):
    """The share of lists with an item, or its place in them, where that moved beyond chance."""

    p_value: float  # allowing for the number of items


class _PairShift(Shift):
    first: Name
    second: Name


class PairShift(_PairShift, total=False):
    """The share that puts `first` before `second`."""

    a_of_stated: float  # with `unranked="unknown"`: among those who order the two
    b_of_stated: float


class _Shifts(TypedDict):
    share_effect: float  # the share of rankings that would have to change leaf
    pair_effect: float  # the largest change in a pair's share
    leaves: list[LeafShift]
    pairs: list[PairShift]
    items: list[ItemShift]  # mean ranks


class Shifts(_Shifts, total=False):
    """What moved between two populations."""

    listed: list[ItemShift]  # for short lists: the share of lists with each item
    shown: list[ItemShift]  # with `unranked="unknown"`: the share that was shown each item
    stated_pair_effect: float
    groups: list[GroupShift]
    group_effect: float
    labels: dict[str, str]


class _Tests(TypedDict):
    p_value: float  # of all the `tests` together, by Simes' rule
    tests: list[str]  # the p-values that count as tests of taste
    rank_p_value: float  # the items' mean ranks, or the stated pairs
    depth_p_value: float  # how typical rankings are of their leaves
    share_p_value: float  # the leaves' shares
    depth_effect: float  # from -1 to 1; above 0, rankings of `a` are the more typical
    n_rankings: list[float]
    n_tested: list[float]  # without those set apart to fit a tree


class ComparisonSummary(_Tests, Shifts, total=False):
    """What `Comparison.summary` returns."""

    group_p_value: float  # the groups' shares
    shown_p_value: float  # whether the sides were shown the same items
    listed_p_value: float  # where lists leave items out: each item's share of them, allowing for the number of items
    listed_effect: float  # the largest change in such a share
    changed: list[ItemChange]
    order_p_value: float  # how high items stand within the lists
    order_effect: float  # a low estimate of how far items moved there, as a share of a list's length
    reordered: list[ItemChange]  # how far down its lists an item stands, from 0 at the top to 1 at the bottom
    n_paired: int  # with `paired`: the people who are on both sides
    overlap: float  # the mean share of the longer of a person's two lists that is on both
    distance: float  # the mean distance between the two


# One ranking


class OddPair(TypedDict):
    """A pair that a ranking orders against the people most like it."""

    first: Name
    second: Name
    agree: float
    disagree: float


class RareItem(TypedDict):
    """An item on a list, and the share of the people most like it who list it."""

    item: Name
    share: float


class _Explanation(TypedDict):
    ranking: list[list[Name]]  # best first; an inner list is a tie
    anomaly_score: float
    anomaly_p_value: float  # the share of ordinary rankings that are at least this odd
    judged_against: str
    segment_name: str | None
    pairs: list[OddPair]
    pairs_are_estimates: bool  # their shares come from a fitted taste, and not from counts
    items: list[RareItem]
    new_items: list[str]  # that the model does not know


class ExplanationSummary(_Explanation, total=False):
    """What `Explanation.summary` returns. The other scores are those of `Model.transform`."""

    leaf: int
    distance: float
    local_depth: float
    global_depth: float
    group: int
    group_probability: float
    family: int
    labels: dict[str, str]


# A table


class RankingFound(TypedDict):
    """A row of `Inspection.rankings`: one way to read a table."""

    question: str
    layout: str
    columns: list[str]
    reading: str
    evidence: str
    items: list[Name]
    rows: list[str]  # the first rankings, in words
    invalid: list[str]
    is_read: bool  # whether `fit` would choose it
    options: dict[str, Any]  # that choose it
    flags: str  # the same for the command line


class InspectionSummary(TypedDict):
    """What `Inspection.summary` returns."""

    name: str
    rows_seen: int
    rankings: list[RankingFound]
    left_out: dict[str, str]  # each other column, and why
    notes: list[str]
    refusal: str | None  # the error that `fit` would give


# A night


class Alert(TypedDict):
    """Something for a team to look at."""

    kind: Literal[
        "drift",
        "surge",
        "missing day",
        "small day",
        "people moved",
        "segment born",
        "segment ended",
        "junk",
        "undated rows",
        "ids changed",
        "reading changed",
    ]
    about: str | None  # the item, the day or the segment's id
    text: str


class Move(TypedDict):
    """A row of `moves.parquet`."""

    of: str
    previous_segment: int | None  # None for people who are new, or who were unplaced
    segment: int | None  # None for people who are gone, or unplaced
    previous_name: str | None
    segment_name: str | None
    change: str  # `stayed`, `changed`, `model`, `new` or `gone`; with `min_probability`, also `placed` or `unplaced`
    people: int


class Record(TypedDict):
    """What is kept of every published run of the nightly job."""

    version: int  # of the record's format
    coast_spark_version: str | None  # None in a record before version 4
    run: str
    date: str
    digest: str  # of the day's rows and the settings
    options: dict[str, Any]
    rows: int
    rows_used: int
    rows_set_aside: int
    rows_undated: int  # in all that was opened, with a `date_column` that is empty or no time. Not among `rows`
    rows_assigned: int | None  # in assignments.parquet; None if the settings ask for none
    n_rankings: float
    n_leaves: int
    leaf_ids: list[int]
    leaf_shares: list[float] | None  # on this day; None in a record of version 1
    group_ids: list[int]
    group_shares: list[float] | None
    distortion: float  # of this day's rankings
    drift: bool
    drift_p_value: float | None  # None if drift was not tested
    drift_effect: float | None
    small_day: bool
    refitted: bool
    refit_reason: str | None
    model_run: str  # the run that fitted the model
    model_options: dict[str, Any]
    n_items_added: int  # which the last run's model did not have
    n_items_removed: int
    next_ids: dict[str, int] | None  # above every leaf's and every group's id so far; None before version 4
    leading: Of | None  # the segments that members and alerts are about; None in a record before version 3
    changes: list[SegmentChange]  # since the last run's model
    pinned: str | None  # the digest of the model that the settings pin
    refit_gain: float | None  # with `refit="never"`
    reference_run: str  # the run whose rankings the next run measures drift from
    reference_options: dict[str, Any]  # how those were read
    reference_reading: str | None  # a digest of the rules that they were read by; None before version 4
    purged: bool  # the run built on no earlier run's rankings, and removed the other runs' files
    day_rows: dict[str, int]  # for each day of the window
    people: dict[str, int] | None  # by the `change` of `Move`; None where people have no ids
    moved_share: float | None  # of those who were also in the last run
    totals: dict[str, list[float]]  # by column: of the `leading` segments, in their ids' order, and last of none
    junk_share: float | None  # anomalies, copies and scatters, in a sample
    alerts: list[Alert]
    seconds: float
    stage_seconds: dict[str, float]  # some stages overlap; empty in the records of earlier releases


class Run(Record):
    """What `nightly.run` and `nightly.latest` return."""

    location: str  # the folder with the run's files
    items_added: list[str]  # from the run's files, so empty once those are deleted
    items_removed: list[str]
