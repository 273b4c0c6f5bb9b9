"""Scoring: the score columns of a block, and adding such columns to a table that is read as the model's data was.

A score column is one entry of `SCORE_COLUMNS`, from which both the schema and the values follow.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from numbers import Real
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..count.cells import Cell
from ..count.kernels import sum_over_pairs
from ..count.pairs import Counts, Terms, order_terms
from ..data.block import Block
from ..data.items import item_keys, positions_in
from ..detect.opening import open_table
from ..detect.person_table import with_split_attributes
from ..detect.reuse import spec_for
from ..engine.population import Population
from ..formats.table import LocatedBatch, Table
from ..ingest.entries import entries_of
from ..ingest.invalid import REASON, invalid_batch_error
from ..ingest.load import ModelItems, load_known
from ..ingest.long_tables import texts_by_row
from ..ingest.new_columns import NewColumns
from ..ingest.parse import parse
from ..ingest.spec import InputSpec
from ..model.anomaly import AnomalyScores, Nearest, score_anomalies
from ..model.fitted import Fitted
from ..model.residuals import residuals_to_cells, reversal_terms
from ..model.segment import (
    Assignment,
    Batch,
    Families,
    Likelihoods,
    Segmentation,
    families_in,
    segmentation_of,
    segmentations,
)
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, EmptyInputError, spark_call
from ..runtime.messages import notice
from ..runtime.options import ReadOptions, check_rate, check_switch
from ..runtime.pickling import Resident

T = TypeVar("T")
# A mixture judges all of a person's rankings together.
OF_A_PERSON = frozenset({"group", "group_probability", "group_probabilities", "family", "group_name", "family_name"})
UNKNOWN = pa.field("unknown_items", pa.int32())
_KEPT_BYTES = 260 * 2**20  # of terms that a scorer keeps between blocks
_MANY_ITEMS = 2000  # past which it is quicker to look up a few names than to hash the catalogue
_ONE_WORD = re.compile(r"[\w-]*")


def depth_terms(counts: Counts) -> tuple[float, Array]:
    """Depth in a cell is the constant, plus the terms of the pairs that a ranking orders.

    An undecided pair is at 1/2 from every decided one. Putting i before j instead is at 1 - p[i, j] on average.
    """
    undecided = counts.decided / (2 * counts.weight)
    terms = undecided - counts.probabilities.T
    np.fill_diagonal(terms, 0)
    return counts.n_pairs - float(undecided.sum()) / 2, terms


def depths(block: Block, counts: Counts) -> Array:
    constant, terms = depth_terms(counts)
    return constant + sum_over_pairs(block, terms[None])[0]


class LeafScores(NamedTuple):
    distance: Array
    local_depth: Array
    global_depth: Array


@dataclass(frozen=True, eq=False)
class Scores:
    """What the columns of one batch are taken from."""

    leaf: Assignment
    group: Assignment | None
    family: Array | None
    in_leaf: LeafScores
    anomalies: AnomalyScores
    anomaly_rate: float
    responsibilities: Array | None  # [ranking, group], if they were asked for


@dataclass(frozen=True)
class ScoreColumn:
    name: str
    type: pa.DataType
    values: Callable[[Scores], Array | None]  # None in a model that lacks what it needs
    needs_groups: bool = False
    needs_probabilities: bool = False
    needs_families: bool = False
    on_request: bool = False


SCORE_COLUMNS = (
    ScoreColumn("leaf", pa.int32(), lambda scores: scores.leaf.ids),
    ScoreColumn("distance", pa.float64(), lambda scores: scores.in_leaf.distance),
    ScoreColumn("local_depth", pa.float64(), lambda scores: scores.in_leaf.local_depth),
    ScoreColumn("global_depth", pa.float64(), lambda scores: scores.in_leaf.global_depth),
    ScoreColumn("anomaly_score", pa.float64(), lambda scores: scores.anomalies.scores),
    ScoreColumn("anomaly_p_value", pa.float64(), lambda scores: scores.anomalies.p_values),
    ScoreColumn("is_anomaly", pa.bool_(), lambda scores: scores.anomalies.p_values <= scores.anomaly_rate),
    ScoreColumn("group", pa.int32(), lambda scores: scores.group.ids if scores.group else None, needs_groups=True),
    ScoreColumn(
        "group_probability",
        pa.float64(),
        lambda scores: scores.group.probabilities if scores.group else None,
        needs_probabilities=True,
    ),
    ScoreColumn("family", pa.int32(), lambda scores: scores.family, needs_families=True),
    ScoreColumn("group_probabilities", pa.list_(pa.float64()), lambda scores: scores.responsibilities, on_request=True),
)


def score_schema(groups: bool, probabilities: bool, families: bool, requested: bool = False) -> pa.Schema:
    """The score columns of a model that has or lacks groups, probabilities of membership, and families."""
    return pa.schema(
        (column.name, column.type)
        for column in SCORE_COLUMNS
        if (groups or not column.needs_groups)
        and (probabilities or not column.needs_probabilities)
        and (families or not column.needs_families)
        and (requested or not column.on_request)
    )


class ScoreOptions(NamedTuple):
    """The arguments of a `Scorer` that a user sets."""

    anomaly_rate: float = 0.0
    probabilities: bool = False
    min_probability: float = 0.0

    @classmethod
    def checked(cls, anomaly_rate: float, probabilities: bool, min_probability: float | None) -> ScoreOptions:
        least = 0.0 if min_probability is None else min_probability
        if isinstance(least, bool) or not isinstance(least, Real) or not 0 <= least <= 1:
            raise CoastError(f"min_probability must be a number from 0 to 1, not {min_probability!r}.")
        rate = check_rate("anomaly_rate", anomaly_rate)
        return cls(rate, bool(check_switch("probabilities", probabilities)), float(least))


@dataclass(eq=False)
class Scorer:
    """Scores blocks over the catalogue. It keeps the terms that it prepares, which cost more than short lists do."""

    fitted: Fitted
    anomaly_rate: float = 0.0
    probabilities: bool = False  # of every group
    min_probability: float = 0.0  # below it, a ranking's group and family are null
    _kept: dict[Cell | None, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.fitted = self.fitted.for_scoring()
        for name in ("probabilities", "min_probability"):
            if getattr(self, name) and "group_probability" not in self.schema.names:
                found = "its groups go by the nearest median" if self.fitted.groups else "it has no groups"
                raise CoastError(
                    f"{name} needs a model with a mixture, and {found}. Fit with groups and group_method='mixture'."
                )

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles the scorer without its terms, which are quicker to make again than to send."""
        return Scorer, (self.fitted, self.anomaly_rate, self.probabilities, self.min_probability)

    @cached_property
    def _segmentations(self) -> dict[str, Segmentation]:
        return segmentations(self.fitted)

    @cached_property
    def _families(self) -> Families | None:
        return families_in(self.fitted)

    @property
    def schema(self) -> pa.Schema:
        groups = self._segmentations.get("group")
        has_probabilities = groups is not None and groups.has_probabilities
        return score_schema(groups is not None, has_probabilities, bool(self.fitted.families), self.probabilities)

    @property
    def row_cost(self) -> int:
        return len(self.fitted.ids_of("group")) if self.probabilities else 0

    @property
    def renamed_on_conflict(self) -> list[str]:
        unasked = ["group_probability", "family"]
        return [*unasked, "group"] if self.fitted.options.groups is None else unasked

    @property
    def _matrix_bytes(self) -> int:
        return 8 * len(self.fitted.covered) ** 2

    def _keeping(self, key: Cell | None, matrices: int, make: Callable[[], T]) -> T:
        if key in self._kept:
            return self._kept[key]
        terms = make()
        if (3 * len(self._kept) + matrices) * self._matrix_bytes <= _KEPT_BYTES:
            self._kept[key] = terms
        return terms

    def _leaf_terms(self, leaf: Cell) -> tuple[Array, Terms]:
        """The constants and the terms of the distance, the local depth and the global depth."""
        fitted = self.fitted
        (local, local_terms), (everyone, global_terms) = (depth_terms(fitted.tree.counts[cell]) for cell in (leaf, ()))
        terms = np.stack([order_terms(fitted.median(leaf).order), local_terms, global_terms])
        return np.array([[fitted.items.n_pairs / 2], [local], [everyone]]), Terms.of(terms)

    def _leaf_scores(self, batch: Batch) -> LeafScores:
        sums = np.zeros((3, len(batch.block)))
        for leaf, rows in batch.rows_by_leaf.items():
            constants, terms = self._keeping(leaf, 3, partial(self._leaf_terms, leaf))
            members = batch.covered if len(rows) == len(batch.block) else batch.covered.take(rows)
            sums[:, rows] = sum_over_pairs(members, terms) + constants
        return LeafScores(*sums)

    def _nearest_cells(self, block: Block) -> Nearest:
        fitted, calibration = self.fitted, self.fitted.calibration
        cells = calibration.counts(fitted.grown, fitted.groups)
        make = partial(reversal_terms, cells)
        are_few = len(cells) * self._matrix_bytes <= _KEPT_BYTES // 4
        terms = self._keeping(None, len(cells), lambda: list(make())) if are_few else make()
        return Nearest.of(residuals_to_cells(block, terms))

    def _anomalies(self, block: Block, likelihoods: Likelihoods | None) -> AnomalyScores:
        nearest = likelihoods.nearest if likelihoods else self._nearest_cells(block)
        return score_anomalies(self.fitted.calibration.bands, block, nearest)

    def anomalies(self, block: Block) -> AnomalyScores:
        """The anomaly scores alone, which need no attributes."""
        return self._anomalies(block, Likelihoods.of(self.fitted, block))

    def __call__(self, block: Block) -> dict[str, Any]:
        batch, families = Batch.of(self.fitted, block, self.probabilities), self._families
        assigned = {of: segmentation.assign(batch) for of, segmentation in self._segmentations.items()}
        scores = Scores(
            leaf=assigned["leaf"],
            group=assigned.get("group"),
            family=families.given_groups(assigned["group"].ids) if families else None,
            in_leaf=self._leaf_scores(batch),
            anomalies=self._anomalies(block, batch.likelihoods),
            anomaly_rate=self.anomaly_rate,
            responsibilities=batch.likelihoods.responsibilities if batch.likelihoods and self.probabilities else None,
        )
        columns = {column.name: values for column in SCORE_COLUMNS if (values := column.values(scores)) is not None}
        if self.min_probability:
            is_unplaced = columns["group_probability"] < self.min_probability
            for name in columns.keys() & {"group", "family"}:
                columns[name] = np.ma.masked_array(columns[name], is_unplaced)
        return columns


# Apply a model to new rows: read them as it read its own, and add columns computed from their rankings.


class ColumnSource(Protocol):
    """Computes columns, as NumPy or Arrow arrays, from a block over the catalogue."""

    @property
    def schema(self) -> pa.Schema: ...

    @property
    def renamed_on_conflict(self) -> Collection[str]:
        """The columns that the user did not ask for. They take another name where the table has theirs."""

    @property
    def row_cost(self) -> int:
        """About how many entries it adds to each row."""

    def __call__(self, block: Block) -> Mapping[str, Any]: ...


@dataclass(frozen=True, eq=False)
class PlainColumnSource:
    schema: pa.Schema
    compute: Callable[[Block], Mapping[str, Any]]
    renamed_on_conflict: Collection[str] = ()
    row_cost: int = 0

    def __call__(self, block: Block) -> Mapping[str, Any]:
        return self.compute(block)


@dataclass(frozen=True, eq=False)
class Named:
    """A measure with the ids and the names of each ranking's segments."""

    measure: ColumnSource
    fitted: Fitted  # as `Fitted.for_scoring` gives it
    names: Mapping[str, Mapping[int, str]]  # 'group', then any 'family'; or 'leaf' -> id -> name

    @property
    def _added(self) -> list[pa.Field]:
        ids = [pa.field(of, pa.int32()) for of in self.names if of not in self.measure.schema.names]
        return [*ids, *(pa.field(f"{of}_name", pa.string()) for of in self.names)]

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([*self.measure.schema, *self._added])

    @property
    def renamed_on_conflict(self) -> list[str]:
        return [*self.measure.renamed_on_conflict, *(column.name for column in self._added)]

    @property
    def row_cost(self) -> int:
        return self.measure.row_cost

    def __call__(self, block: Block) -> dict[str, Any]:
        columns = dict(self.measure(block))
        for of, names in self.names.items():
            if of not in columns and of == "family" and (families := families_in(self.fitted)):
                columns[of] = families.given_groups(columns["group"])
            elif of not in columns:
                segmentation = segmentation_of(self.fitted, of)
                columns[of] = np.array(segmentation.ids, np.int32)[segmentation.router()(block)]
            positions = pc.index_in(pa.array(columns[of], pa.int32()), pa.array(names, pa.int32()))
            columns[f"{of}_name"] = pa.array(names.values(), pa.string()).take(positions)
        return columns


def _known(fitted: Fitted, spec: InputSpec) -> ModelItems:
    return ModelItems.of(spec, fitted.spec, fitted.catalogue, fitted.open_ended)


def open_for(fitted: Fitted, data: Any, options: ReadOptions) -> Table:
    """New rows, with any columns of `person_attributes` that the model's questions are about."""
    return with_split_attributes(open_table(data, options), options, fitted.spec.attribute_names, fitted.spec)


@contextmanager
def load_for(fitted: Fitted, data: Any, options: ReadOptions) -> Iterator[Population]:
    """New rankings over the model's items."""
    with spark_call():
        table = open_for(fitted, data, options)
        spec = spec_for(fitted.spec, fitted.catalogue, table, options, True)
        with load_known(table, options, _known(fitted, spec)) as population:
            yield population


def _as_arrow(values: Any) -> pa.Array:
    """A matrix becomes a list for each row."""
    if isinstance(values, pa.Array):
        return values
    if np.ndim(values) == 2:
        return pa.ListArray.from_arrays(np.arange(len(values) + 1, dtype=np.int32) * values.shape[1], values.ravel())
    return pa.array(values)


@dataclass(frozen=True, eq=False)
class AddedColumns:
    """Computes the added columns of each batch. Invalid rows stop the work, or get nulls and a reason."""

    spec: InputSpec
    keys: pa.Array  # of the catalogue
    measure: ColumnSource
    skip: bool
    name: str
    index: Mapping[str, int] | None = None  # of the keys, for batches that are small beside the catalogue

    @staticmethod
    def schema_of(measured: pa.Schema, skip: bool) -> pa.Schema:
        of_a_ranking = [] if OF_A_PERSON.issuperset(measured.names) else [UNKNOWN]
        of_invalid_rows = [(REASON, pa.string())] if skip else []
        return pa.schema([*measured, *of_a_ranking, *of_invalid_rows])

    @property
    def schema(self) -> pa.Schema:
        return self.schema_of(self.measure.schema, self.skip)

    def new_in(self, table: Table, prefix: str) -> NewColumns:
        added = named_for(table, self.schema, prefix, self.measure.renamed_on_conflict)
        table.check_free(added.names)
        return NewColumns(self.spec, added, Resident(self), row_cost=self.measure.row_cost)

    def added_to(self, table: Table, prefix: str) -> tuple[Table, list[str]]:
        new = self.new_in(table, prefix)
        return new.on_rows(table), new.added.names

    def _mentioned(self, batch: pa.RecordBatch) -> Array | None:
        """The positions of the catalogue's items that the batch names. None where it is to be read against them all."""
        spec = self.spec
        if self.index is None or len(self.keys) <= _MANY_ITEMS or spec.names or spec.item_map:
            return None
        found = {
            key: self.index.get(key) for key in item_keys(entries_of(batch, spec).labels, spec.match_case).tolist()
        }
        unknown = [key for key, position in found.items() if position is None]
        may_be_compound = spec.container in ("text", "columns") and not all(map(_ONE_WORD.fullmatch, unknown))
        if may_be_compound or any(".00" in key for key in unknown):
            return None  # `respelled` may find known items in such a name
        return np.array([position for position in found.values() if position is not None], np.int32)

    def __call__(self, located: LocatedBatch) -> list[pa.Array]:
        batch = located.batch
        mentioned = self._mentioned(batch)
        wanted = self.keys if mentioned is None else self.keys.take(mentioned)
        parsed = parse(batch, self.spec, wanted, False)
        problems = parsed.problems
        if problems and not self.skip:
            raise invalid_batch_error(self.name, located, problems, self.spec)
        positions = positions_in(parsed.packed.keys, wanted)
        block = parsed.packed.block.moved(positions if mentioned is None else mentioned[positions], len(self.keys))
        measured = {**self.measure(block), UNKNOWN.name: parsed.left_out}
        rows = np.arange(batch.num_rows)
        is_null = np.isin(rows, list(problems)) | (False if parsed.nobodys is None else parsed.nobodys)
        valid = pa.array(rows, mask=is_null) if is_null.any() else None
        arrays = []
        for column in self.schema:
            if column.name == REASON:
                arrays.append(texts_by_row(problems, len(rows)))
            elif column.name not in measured:  # among models for several segments, only some may have groups
                arrays.append(pa.nulls(len(rows), column.type))
            else:
                array = _as_arrow(measured[column.name])
                array = array if valid is None else array.take(valid)
                arrays.append(array if array.type == column.type else array.cast(column.type))
        return arrays


def named_for(table: Table, schema: pa.Schema, prefix: str, renamed_on_conflict: Collection[str]) -> pa.Schema:
    """The columns under the names that they get in this table."""
    taken, columns = {name.lower() for name in table.all_columns}, []
    for column in schema:
        name = prefix + column.name
        if column.name in renamed_on_conflict and name.lower() in taken:
            notice(f"{table.name} has a column {name!r} of its own, so the new one is called {'coast_' + name!r}.")
            name = "coast_" + name
        columns.append(column.with_name(name))
    return pa.schema(columns)


def of_whole_people(spec: InputSpec, measure: ColumnSource) -> ColumnSource:
    """The columns that all of a person's rankings share, for a row that stands for several."""
    if not spec.user:
        return measure
    shared = [column for column in measure.schema if column.name in OF_A_PERSON]
    if "group_probability" not in measure.schema.names:
        raise CoastError(
            f"Each {spec.user!r} has several rankings, and these columns are of one ranking. Only transform, with "
            "groups by the mixture, has a row for such a person. Leave out per, or give user='' to score each alone."
        )
    return PlainColumnSource(pa.schema(shared), measure, measure.renamed_on_conflict, measure.row_cost)


def with_measure(
    fitted: Fitted, table: Table, options: ReadOptions, measure: ColumnSource, prefix: str, per_person: bool = False
) -> tuple[Table, list[str]]:
    """The table with the measured columns, or a row for each person; and the columns' names.

    A user's Spark DataFrame stays lazy, so its invalid rows surface when it is run. Anything else is
    checked first, which gives the full count of invalid rows and the notices.
    """
    spec = spec_for(fitted.spec, fitted.catalogue, table, options, False)
    is_gathered = per_person and bool(spec.person_columns)  # or else each row is a person already
    measure = of_whole_people(spec, measure) if is_gathered else measure
    columns = AddedColumns(spec, fitted.catalogue.keys, measure, options.on_invalid == "skip", table.name)
    # A call that is going to be refused must not replace the quarantine first.
    new = columns.new_in(table.select(spec.person_columns) if is_gathered else table, prefix)
    if not table.lazy or options.quarantine:
        with suppress(EmptyInputError), load_known(table, options, _known(fitted, spec), check_only=True):
            pass  # no rows in, no rows out
    if is_gathered:
        return new.on_people(table), new.added.names
    if not table.lazy:  # every row has been read once already, and is likely to be written
        return new.on_rows(table), new.added.names
    has_huge_ids = pc.any(pc.match_substring_regex(columns.keys, r"^-?\d{16,}$")).as_py()
    return new.as_expressions(table, has_huge_ids), new.added.names
