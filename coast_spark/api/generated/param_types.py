"""The types of the Params, getters and setters that `ml.py` makes.

Written by `make docs` from `api/params.py`. Edit that, and not this.
"""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypedDict

from ..hints import Day, Labels, Location, Names, Solver

if TYPE_CHECKING:
    from pyspark.ml.param import Param
    from typing_extensions import Self


class CoastKeywords(TypedDict, total=False):
    """What `Coast` takes."""

    inputCol: str | None
    """The column with the ranking."""
    inputCols: Names | None
    """Several columns: one for each item or choice, or the person, item and value of a log or a long table."""
    weightCol: str | None
    """The column of weights."""
    anomalyRate: float | None
    """The share of ordinary rankings that is_anomaly flags; 0.01 unless set."""
    outputPrefix: str | None
    """Text to put before the name of each score column."""
    probabilities: bool | None
    """Add group_probabilities, an array with every group's probability."""
    minProbability: float | None
    """With a lower group_probability, the group, family and prediction are null."""
    predictionCol: str | None
    """The column with each row's segment; 'prediction' unless set or taken, and none if empty."""
    layout: Literal["orders", "baskets", "ranks", "scores", "long", "events", "pairs", "best_worst"] | None
    """What a row holds; detected unless given."""
    combine: Literal["sum", "max", "mean", "latest", "earliest"] | None
    """What a person's rows of one item come to: by default their sum in a log, and their best in a long table."""
    time: str | None
    """The column that says when: dates, timestamps, text or epoch numbers."""
    since: Day | None
    """The first day whose rows count."""
    until: Day | None
    """The last day whose rows count."""
    dayFirst: bool | None
    """3/4/2026 is 3 April, where the dates do not settle it."""
    halfLifeDays: float | None
    """A row counts half as much for each so many days of age."""
    event: str | None
    """The column with the kind of event."""
    eventWeights: Mapping[Any, float] | None
    """What each kind of event counts for; rows of other kinds are left out."""
    keepTop: int | None
    """Keep only each ranking's best so many items."""
    question: str | None
    """Which of several rankings to read: its title, or its columns' stem."""
    user: str | None
    """The column that ties several rankings to one person; empty for none."""
    missing: Names | None
    """Further values that mean 'not ranked', or a guest's id."""
    weightKind: Literal["people", "survey"] | None
    """A weight counts people (the default if all are whole), or is one person's."""
    unranked: Literal["last", "unknown"] | None
    """Unranked items tie below the others (last, the default), or say nothing (unknown, as in tasks)."""
    onInvalid: Literal["error", "skip"] | None
    """Stop at invalid rows, or set them aside. Default: error."""
    quarantine: Location | None
    """Where to write the rows set aside, with the reasons."""
    items: Names | None
    """All item names, in the order of an array's positions."""
    maxItems: int | None
    """Keep only this many of the most-ranked items; by default, and at most, 200,000."""
    values: Literal["ranks", "scores"] | None
    """What the numbers of a long table are."""
    zero: Literal["rank", "unranked"] | None
    """Whether a 0 is the first rank or marks a gap."""
    matchCase: bool | None
    """Names that differ in letter case are different items."""
    decimal: Literal[".", ","] | None
    """The decimal mark of numbers written as text."""
    personAttributes: Labels | None
    """A table or file with a row for each person, whose columns serve profile, report and split_on."""
    scratch: Location | None
    """A folder for packed rankings, used in place of Spark's cache."""
    partitions: int | None
    """How many tasks a pass has on Spark; by default it follows the cluster and the work."""
    seed: int | None
    """The seed of every random choice. Default: 0."""
    maxLeaves: int | Literal["auto"] | None
    """The most leaves; auto, which finds the number, when no stopping rule is given."""
    maxDepth: int | None
    """The most questions on the way to a leaf."""
    epsilon: float | None
    """A leaf at or below this variability is not split."""
    minLeafSize: float | None
    """The least total weight of a leaf."""
    splitOn: Names | None
    """Ask about these columns of the people, and not about pairs; NAME:category for coded ones."""
    split: Literal["auto", "exact", "screened", "balanced"] | None
    """How a question is chosen: the best of all, the best of a shortlist, or the most even. Default: auto."""
    criterion: Literal["variability", "minority"] | None
    """What a split lowers: each pair's variance, or the share that its majority overrules. Default: variability."""
    median: Solver | Literal["auto", "exact", "copeland", "borda", "local_search", "depth_climb"] | None
    """How each segment's consensus order is found; auto is exact, but in a catalogue it proves only what is cheap.
    Default: auto."""
    medianTimeLimit: float | None
    """The seconds allowed for each exact median. Default: 10.0."""
    groups: int | Literal["auto"] | None
    """Also find this many groups of like rankings; auto, which finds the number, for short lists with no size given."""
    minGroupSize: float | None
    """The least weight of a group that auto keeps; below 1, a share of the whole weight."""
    groupMethod: Literal["auto", "nearest", "mixture"] | None
    """A ranking joins its nearest median, or its likeliest taste. Default: auto."""
    treeItems: int | None
    """How many of the most-ranked items the tree covers: all up to 1,000, else 200."""
    stability: bool | None
    """Also measure the segments' stability, by the bootstrap."""
    labels: Labels | None
    """What to show for ids: a column of the input, a mapping, or a table or file of item and name."""
    itemAttributes: Labels | None
    """Genres, brands or the like, to describe segments by: a column of the input, a mapping, or a table or file."""
    exclude: Iterable[Any] | None
    """Items to leave out: a list, or a mapping from one of the item_attributes to its values."""
    rollUp: str | None
    """One of the item_attributes, whose values take the items' place."""
    recommend: bool | None
    """Also learn which items go together, for complete and audience."""


class EvaluatorKeywords(TypedDict, total=False):
    """What `CoastEvaluator` takes."""

    weightCol: str | None
    """The column of weights."""
    metricName: Literal["distortion", "localDepth"] | None
    """The mean distance to the leaf's median (the default; lower is better), or the mean local depth."""
    outputPrefix: str | None
    """The model's outputPrefix."""


class EstimatorParams:
    if TYPE_CHECKING:
        inputCol: Param[Any]

        def getInputCol(self) -> str | None: ...
        def setInputCol(self, value: str | None) -> Self: ...

        inputCols: Param[Any]

        def getInputCols(self) -> Names | None: ...
        def setInputCols(self, value: Names | None) -> Self: ...

        weightCol: Param[Any]

        def getWeightCol(self) -> str | None: ...
        def setWeightCol(self, value: str | None) -> Self: ...

        anomalyRate: Param[Any]

        def getAnomalyRate(self) -> float | None: ...
        def setAnomalyRate(self, value: float | None) -> Self: ...

        outputPrefix: Param[Any]

        def getOutputPrefix(self) -> str | None: ...
        def setOutputPrefix(self, value: str | None) -> Self: ...

        probabilities: Param[Any]

        def getProbabilities(self) -> bool | None: ...
        def setProbabilities(self, value: bool | None) -> Self: ...

        minProbability: Param[Any]

        def getMinProbability(self) -> float | None: ...
        def setMinProbability(self, value: float | None) -> Self: ...

        predictionCol: Param[Any]

        def getPredictionCol(self) -> str | None: ...
        def setPredictionCol(self, value: str | None) -> Self: ...

        layout: Param[Any]

        def getLayout(
            self,
        ) -> Literal["orders", "baskets", "ranks", "scores", "long", "events", "pairs", "best_worst"] | None: ...
        def setLayout(
            self, value: Literal["orders", "baskets", "ranks", "scores", "long", "events", "pairs", "best_worst"] | None
        ) -> Self: ...

        combine: Param[Any]

        def getCombine(self) -> Literal["sum", "max", "mean", "latest", "earliest"] | None: ...
        def setCombine(self, value: Literal["sum", "max", "mean", "latest", "earliest"] | None) -> Self: ...

        time: Param[Any]

        def getTime(self) -> str | None: ...
        def setTime(self, value: str | None) -> Self: ...

        since: Param[Any]

        def getSince(self) -> Day | None: ...
        def setSince(self, value: Day | None) -> Self: ...

        until: Param[Any]

        def getUntil(self) -> Day | None: ...
        def setUntil(self, value: Day | None) -> Self: ...

        dayFirst: Param[Any]

        def getDayFirst(self) -> bool | None: ...
        def setDayFirst(self, value: bool | None) -> Self: ...

        halfLifeDays: Param[Any]

        def getHalfLifeDays(self) -> float | None: ...
        def setHalfLifeDays(self, value: float | None) -> Self: ...

        event: Param[Any]

        def getEvent(self) -> str | None: ...
        def setEvent(self, value: str | None) -> Self: ...

        eventWeights: Param[Any]

        def getEventWeights(self) -> Mapping[Any, float] | None: ...
        def setEventWeights(self, value: Mapping[Any, float] | None) -> Self: ...

        keepTop: Param[Any]

        def getKeepTop(self) -> int | None: ...
        def setKeepTop(self, value: int | None) -> Self: ...

        question: Param[Any]

        def getQuestion(self) -> str | None: ...
        def setQuestion(self, value: str | None) -> Self: ...

        user: Param[Any]

        def getUser(self) -> str | None: ...
        def setUser(self, value: str | None) -> Self: ...

        missing: Param[Any]

        def getMissing(self) -> Names | None: ...
        def setMissing(self, value: Names | None) -> Self: ...

        weightKind: Param[Any]

        def getWeightKind(self) -> Literal["people", "survey"] | None: ...
        def setWeightKind(self, value: Literal["people", "survey"] | None) -> Self: ...

        unranked: Param[Any]

        def getUnranked(self) -> Literal["last", "unknown"] | None: ...
        def setUnranked(self, value: Literal["last", "unknown"] | None) -> Self: ...

        onInvalid: Param[Any]

        def getOnInvalid(self) -> Literal["error", "skip"] | None: ...
        def setOnInvalid(self, value: Literal["error", "skip"] | None) -> Self: ...

        quarantine: Param[Any]

        def getQuarantine(self) -> Location | None: ...
        def setQuarantine(self, value: Location | None) -> Self: ...

        items: Param[Any]

        def getItems(self) -> Names | None: ...
        def setItems(self, value: Names | None) -> Self: ...

        maxItems: Param[Any]

        def getMaxItems(self) -> int | None: ...
        def setMaxItems(self, value: int | None) -> Self: ...

        values: Param[Any]

        def getValues(self) -> Literal["ranks", "scores"] | None: ...
        def setValues(self, value: Literal["ranks", "scores"] | None) -> Self: ...

        zero: Param[Any]

        def getZero(self) -> Literal["rank", "unranked"] | None: ...
        def setZero(self, value: Literal["rank", "unranked"] | None) -> Self: ...

        matchCase: Param[Any]

        def getMatchCase(self) -> bool | None: ...
        def setMatchCase(self, value: bool | None) -> Self: ...

        decimal: Param[Any]

        def getDecimal(self) -> Literal[".", ","] | None: ...
        def setDecimal(self, value: Literal[".", ","] | None) -> Self: ...

        personAttributes: Param[Any]

        def getPersonAttributes(self) -> Labels | None: ...
        def setPersonAttributes(self, value: Labels | None) -> Self: ...

        scratch: Param[Any]

        def getScratch(self) -> Location | None: ...
        def setScratch(self, value: Location | None) -> Self: ...

        partitions: Param[Any]

        def getPartitions(self) -> int | None: ...
        def setPartitions(self, value: int | None) -> Self: ...

        seed: Param[Any]

        def getSeed(self) -> int | None: ...
        def setSeed(self, value: int | None) -> Self: ...

        maxLeaves: Param[Any]

        def getMaxLeaves(self) -> int | Literal["auto"] | None: ...
        def setMaxLeaves(self, value: int | Literal["auto"] | None) -> Self: ...

        maxDepth: Param[Any]

        def getMaxDepth(self) -> int | None: ...
        def setMaxDepth(self, value: int | None) -> Self: ...

        epsilon: Param[Any]

        def getEpsilon(self) -> float | None: ...
        def setEpsilon(self, value: float | None) -> Self: ...

        minLeafSize: Param[Any]

        def getMinLeafSize(self) -> float | None: ...
        def setMinLeafSize(self, value: float | None) -> Self: ...

        splitOn: Param[Any]

        def getSplitOn(self) -> Names | None: ...
        def setSplitOn(self, value: Names | None) -> Self: ...

        split: Param[Any]

        def getSplit(self) -> Literal["auto", "exact", "screened", "balanced"] | None: ...
        def setSplit(self, value: Literal["auto", "exact", "screened", "balanced"] | None) -> Self: ...

        criterion: Param[Any]

        def getCriterion(self) -> Literal["variability", "minority"] | None: ...
        def setCriterion(self, value: Literal["variability", "minority"] | None) -> Self: ...

        median: Param[Any]

        def getMedian(
            self,
        ) -> Solver | Literal["auto", "exact", "copeland", "borda", "local_search", "depth_climb"] | None: ...
        def setMedian(
            self, value: Solver | Literal["auto", "exact", "copeland", "borda", "local_search", "depth_climb"] | None
        ) -> Self: ...

        medianTimeLimit: Param[Any]

        def getMedianTimeLimit(self) -> float | None: ...
        def setMedianTimeLimit(self, value: float | None) -> Self: ...

        groups: Param[Any]

        def getGroups(self) -> int | Literal["auto"] | None: ...
        def setGroups(self, value: int | Literal["auto"] | None) -> Self: ...

        minGroupSize: Param[Any]

        def getMinGroupSize(self) -> float | None: ...
        def setMinGroupSize(self, value: float | None) -> Self: ...

        groupMethod: Param[Any]

        def getGroupMethod(self) -> Literal["auto", "nearest", "mixture"] | None: ...
        def setGroupMethod(self, value: Literal["auto", "nearest", "mixture"] | None) -> Self: ...

        treeItems: Param[Any]

        def getTreeItems(self) -> int | None: ...
        def setTreeItems(self, value: int | None) -> Self: ...

        stability: Param[Any]

        def getStability(self) -> bool | None: ...
        def setStability(self, value: bool | None) -> Self: ...

        labels: Param[Any]

        def getLabels(self) -> Labels | None: ...
        def setLabels(self, value: Labels | None) -> Self: ...

        itemAttributes: Param[Any]

        def getItemAttributes(self) -> Labels | None: ...
        def setItemAttributes(self, value: Labels | None) -> Self: ...

        exclude: Param[Any]

        def getExclude(self) -> Iterable[Any] | None: ...
        def setExclude(self, value: Iterable[Any] | None) -> Self: ...

        rollUp: Param[Any]

        def getRollUp(self) -> str | None: ...
        def setRollUp(self, value: str | None) -> Self: ...

        recommend: Param[Any]

        def getRecommend(self) -> bool | None: ...
        def setRecommend(self, value: bool | None) -> Self: ...


class ModelParams:
    if TYPE_CHECKING:
        inputCol: Param[Any]

        def getInputCol(self) -> str | None: ...
        def setInputCol(self, value: str | None) -> Self: ...

        inputCols: Param[Any]

        def getInputCols(self) -> Names | None: ...
        def setInputCols(self, value: Names | None) -> Self: ...

        anomalyRate: Param[Any]

        def getAnomalyRate(self) -> float | None: ...
        def setAnomalyRate(self, value: float | None) -> Self: ...

        outputPrefix: Param[Any]

        def getOutputPrefix(self) -> str | None: ...
        def setOutputPrefix(self, value: str | None) -> Self: ...

        probabilities: Param[Any]

        def getProbabilities(self) -> bool | None: ...
        def setProbabilities(self, value: bool | None) -> Self: ...

        minProbability: Param[Any]

        def getMinProbability(self) -> float | None: ...
        def setMinProbability(self, value: float | None) -> Self: ...

        predictionCol: Param[Any]

        def getPredictionCol(self) -> str | None: ...
        def setPredictionCol(self, value: str | None) -> Self: ...

        onInvalid: Param[Any]

        def getOnInvalid(self) -> Literal["error", "skip"] | None: ...
        def setOnInvalid(self, value: Literal["error", "skip"] | None) -> Self: ...

        user: Param[Any]

        def getUser(self) -> str | None: ...
        def setUser(self, value: str | None) -> Self: ...

        personAttributes: Param[Any]

        def getPersonAttributes(self) -> Labels | None: ...
        def setPersonAttributes(self, value: Labels | None) -> Self: ...


class EvaluatorParams:
    if TYPE_CHECKING:
        weightCol: Param[Any]

        def getWeightCol(self) -> str | None: ...
        def setWeightCol(self, value: str | None) -> Self: ...

        metricName: Param[Any]

        def getMetricName(self) -> Literal["distortion", "localDepth"] | None: ...
        def setMetricName(self, value: Literal["distortion", "localDepth"] | None) -> Self: ...

        outputPrefix: Param[Any]

        def getOutputPrefix(self) -> str | None: ...
        def setOutputPrefix(self, value: str | None) -> Self: ...
