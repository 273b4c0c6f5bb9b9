"""Who is in which segment, and who moved since the last run.

Each person's list of today is also given to the last run's model. If that would have left them where they were, it was
the model that moved them, and otherwise they changed.

With `min_probability`, someone of whom too little is known has no segment. They are *unplaced* for as long as that
lasts, and then *placed*.
"""

from __future__ import annotations

import datetime
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..data.block import Block
from ..data.ids import ids_of, spark_ids
from ..data.items import positions_in
from ..formats.arrow_spark import spark_column
from ..formats.table import ArrowTable, SparkTable, Table
from ..groups.mixture.damping import Temperature
from ..groups.mixture.plackett_luce import PlackettLuceMixture
from ..ingest.spec import InputSpec
from ..model.fitted import Fitted
from ..model.segment import Router, segmentation_of
from ..runtime.arrays import Array
from ..runtime.results import Move
from ..scoring.score import AddedColumns, PlainColumnSource

COLUMNS = ("of", "segment", "segment_name", "previous_segment", "since", "change")
MOVES = pa.schema(
    [
        ("of", pa.string()),
        *((name, pa.int32()) for name in ("previous_segment", "segment")),
        *((name, pa.string()) for name in ("previous_name", "segment_name", "change")),
        ("people", pa.int64()),
    ]
)

# Working columns.
_NOW = "_coast_segment"  # the person's segment tonight
_NAME = "_coast_name"  # its name
_UNMOVED = "_coast_unmoved"  # the segment that the last run's model gives tonight's list
_BEFORE = "_coast_before"  # the person's segment in the last run
_SINCE = "_coast_since"  # the date from which they were in that one
_NO_SEGMENT = -1  # in the working columns, for someone who is unplaced. A null there is someone who is absent
_KEY = "_coast_person"  # the prefix of the columns that two nights' members are joined on

_PEOPLE_PER_FILE = 2_000_000


def in_few_files(members: Table, count: int) -> Table:
    """The members, for writing. Spark would write a file for each partition of the join, however small."""
    if isinstance(members, SparkTable):
        members = members.with_data(members.data.repartition(count // _PEOPLE_PER_FILE + 1))
    return members.with_known_count(count)


def _firm_tastes(mixture: PlackettLuceMixture, temperature: Temperature, min_probability: float, block: Block) -> Array:
    """Each ranking's likeliest taste, or the position after the last if that is not likely enough."""
    tastes, probabilities = mixture.place(temperature, block)
    return np.where(probabilities < min_probability, len(mixture), tastes)


@dataclass(frozen=True, eq=False)
class _SegmentIds:
    """Maps a block over today's model's items to the id, in some model, of each ranking's person's segment."""

    route: Router
    ids: Array  # of the router's positions
    positions: Array  # of each item in that model, or -1
    n_items: int

    @classmethod
    def of(cls, model: Fitted, of: str, today: Fitted, min_probability: float) -> _SegmentIds:
        segmentation = segmentation_of(model, of)
        positions = positions_in(today.catalogue.keys, model.catalogue.keys)
        route = segmentation.router()
        if min_probability and of == "group" and model.groups and model.groups.tastes:
            route = partial(_firm_tastes, model.groups.tastes, model.groups.temperature, min_probability)
        return cls(route, np.array([*segmentation.ids, _NO_SEGMENT], np.int32), positions, len(model.catalogue))

    def __call__(self, block: Block) -> Array:
        routed = self.route(block.moved(self.positions, self.n_items))
        if block.n_people < len(block):  # a person whose rankings are in several leaves has the commonest
            people = block.to_rankings(np.arange(block.n_people))
            cells, counts = np.unique(people * len(self.ids) + routed, return_counts=True)
            cells = cells[np.lexsort((-counts, cells // len(self.ids)))]
            routed = block.to_rankings(cells[np.unique(cells // len(self.ids), return_index=True)[1]] % len(self.ids))
        return self.ids[routed]


@dataclass(frozen=True, eq=False)
class _PersonSegments:
    """Computes the working columns that say which segment each ranking's person is in."""

    now: _SegmentIds
    earlier: _SegmentIds | None  # None if the model is the same
    names: Mapping[int, str]

    def __call__(self, block: Block) -> dict[str, Any]:
        ids = self.now(block)
        positions = pc.index_in(pa.array(ids), pa.array(self.names, pa.int32()))
        names = pa.array(self.names.values(), pa.string()).take(positions)
        return {_NOW: ids, _NAME: names, _UNMOVED: self.earlier(block) if self.earlier else ids}


def assigned(
    table: Table,
    spec: InputSpec,
    keys: list[str],
    fitted: Fitted,
    names: Mapping[int, str],
    earlier: Fitted | None,
    min_probability: float,
) -> Table:
    """A row for each person with a valid ranking. `earlier` is the last run's model, if it was another."""
    of = fitted.leading
    schema = pa.schema([(_NOW, pa.int32()), (_NAME, pa.string()), (_UNMOVED, pa.int32())])
    before = _SegmentIds.of(earlier, of, fitted, min_probability) if earlier else None
    assignment = _PersonSegments(_SegmentIds.of(fitted, of, fitted, min_probability), before, names)
    columns = AddedColumns(spec, fitted.catalogue.keys, PlainColumnSource(schema, assignment), True, table.name)
    new = columns.new_in(table.select(keys), "_coast")
    # Without ids in the spec, each row is a person already.
    people = new.on_people(table) if spec.person_columns else new.on_rows(table.select([*keys, *spec.inputs]))
    people = people.rename({f"_coast{name}": name for name in schema.names})
    return people.select([*keys, *schema.names]).where_not_null(_NOW)


@dataclass(frozen=True, eq=False)
class PreviousMembers:
    """The members that tonight's are compared with."""

    table: Table  # with their ids, `segment` and `since`
    sizes: list[tuple[Any, ...]]  # each segment's id, name and number of people


@dataclass(frozen=True, eq=False)
class MembersLayout:
    """The layout of a table of members."""

    keys: list[str]
    of: str
    prefix: str

    @property
    def _names(self) -> list[str]:
        return [*self.keys, *(self.prefix + name for name in COLUMNS)]

    def can_follow(self, previous: Table) -> bool:
        """Whether an earlier table of members has this layout."""
        return previous.columns == self._names

    def table(self, people: Table, previous: Table | None, day: datetime.date) -> Table:
        """The table of members, from the `people` that `assigned` gives and the last run's table."""
        if isinstance(people, SparkTable):
            data = self._on_spark(people, previous.to_spark() if previous else None, day)
            return SparkTable(data, people.name, lazy=True)
        return ArrowTable(self._in_process(people.data, previous and previous.collect(), day), people.name)

    def _in_process(self, people: pa.Table, previous: pa.Table | None, day: datetime.date) -> pa.Table:
        def ids(table: pa.Table) -> pa.Array:
            return pc.binary_join_element_wise(*(ids_of(table[name]) for name in self.keys), "\0")

        def published(segments: pa.Array) -> pa.Array:
            return pc.if_else(pc.equal(segments, _NO_SEGMENT), None, segments)

        now = people[_NOW]
        before, since = pa.nulls(len(people), pa.int32()), pa.nulls(len(people), pa.date32())
        if previous:
            rows = pc.index_in(ids(people), ids(previous))
            before = previous[self.prefix + "segment"].fill_null(_NO_SEGMENT).take(rows)
            since = previous[self.prefix + "since"].take(rows)
        has_stayed = pc.equal(before, now)
        change = pc.if_else(has_stayed, "stayed", pc.if_else(pc.equal(before, people[_UNMOVED]), "model", "changed"))
        change = pc.if_else(pc.equal(before, _NO_SEGMENT), "placed", change)
        change = pc.if_else(pc.equal(now, _NO_SEGMENT), "unplaced", change)
        change = pc.if_else(before.is_null(), "new", change)
        since = pc.if_else(has_stayed.fill_null(False), since, pa.scalar(day, pa.date32()))
        added = [pa.repeat(self.of, len(people)), published(now), people[_NAME], published(before), since, change]
        return pa.table([*(people[name] for name in self.keys), *added], self._names)

    def _on_spark(self, people: SparkTable, previous: SparkTable | None, day: datetime.date) -> Any:
        from pyspark.sql import functions as f

        joined = people.data.withColumns({_BEFORE: f.lit(None).cast("int"), _SINCE: f.lit(None).cast("date")})
        if previous:
            ours, theirs = self._join_keys(people), self._join_keys(previous)
            segment = f.coalesce(spark_column(self.prefix + "segment"), f.lit(_NO_SEGMENT)).alias(_BEFORE)
            kept = [segment, spark_column(self.prefix + "since").alias(_SINCE)]
            earlier = previous.data.select(*(key.alias(name) for name, key in theirs.items()), *kept)
            joined = people.data.withColumns(ours).join(earlier, list(ours), "left")
        before, now = f.col(_BEFORE), f.col(_NOW)
        change = (
            f.when(before.isNull(), "new").when(now == _NO_SEGMENT, "unplaced").when(before == _NO_SEGMENT, "placed")
        )
        change = change.when(before == now, "stayed").when(before == f.col(_UNMOVED), "model")
        since = f.when(before == now, f.col(_SINCE)).otherwise(f.lit(day.isoformat()).cast("date"))
        now, before = (f.when(segment != _NO_SEGMENT, segment) for segment in (now, before))
        added = [f.lit(self.of), now, f.col(_NAME), before, since, change.otherwise("changed")]
        return joined.select(*map(spark_column, self.keys), *added).toDF(*self._names)

    def _join_keys(self, table: Table) -> dict[str, Any]:
        """The key columns as text, since an id may be a number on one night and text on the next."""
        ids = (spark_ids(spark_column(name), table.column_type(name)) for name in self.keys)
        return {f"{_KEY}_{number}": key for number, key in enumerate(ids)}

    def _counted(self, table: Table, names: list[str]) -> list[tuple[Any, ...]]:
        return table.counts([self.prefix + name for name in names])

    def previous(self, members: Table) -> PreviousMembers:
        """An earlier date's members, from their table."""
        return PreviousMembers(members, self._counted(members, ["segment", "segment_name"]))

    def previous_to(self, members: Table, moves: Table) -> PreviousMembers:
        """The members that a run was compared with, from its own tables. Those who had gone are only counted."""
        segment, change = self.prefix + "segment", self.prefix + "change"
        returned = members.without_rows_like({change: "new"}).drop(segment)
        sizes = Counter[tuple[int | None, str | None]]()
        for move in moves.collect().to_pylist():
            if move["change"] != "new":
                sizes[move["previous_segment"], move["previous_name"]] += move["people"]
        table = returned.rename({self.prefix + "previous_segment": segment})
        return PreviousMembers(table, [(*key, people) for key, people in sizes.items()])

    def moves(self, members: Table, previous: PreviousMembers | None, names: Mapping[int, str]) -> list[Move]:
        """How many people made each move, most first. The previous members who are not accounted for are gone."""
        earlier = previous.sizes if previous else []
        earlier_names = {key: name for key, name, _ in earlier}
        gone = Counter({key: count for key, _, count in earlier})
        counts = self._counted(members, ["previous_segment", "segment", "change"])
        for before, _, change, people in counts:
            if change != "new":
                gone[before] -= people
        counts += [(before, None, "gone", people) for before, people in gone.items() if people > 0]
        moves = [
            Move(
                of=self.of,
                previous_segment=before,
                segment=now,
                previous_name=earlier_names.get(before),
                segment_name=names.get(now),
                change=change,
                people=people,
            )
            for before, now, change, people in counts
        ]
        return sorted(moves, key=lambda move: (-move["people"], str(move)))
