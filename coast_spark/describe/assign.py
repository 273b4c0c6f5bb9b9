"""The leaf and its top items for people who have attributes, and no ranking yet."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ..data.attributes import Attribute
from ..data.block import Dense
from ..detect.reuse import check_attributes
from ..formats.table import PROBLEM, LocatedBatch, Table
from ..ingest.invalid import REASON, invalid_batch_error
from ..ingest.long_tables import texts_by_row
from ..runtime.errors import CoastError
from ..runtime.options import ReadOptions
from ..scoring.score import named_for
from ..tree.tree import Tree
from .profile import ModelProfile


@dataclass(frozen=True, eq=False)
class Assigner:
    """Routes each row by its attributes. It is sent to executors, so it holds no counts."""

    shape: Tree
    attributes: list[Attribute | None]  # None for those that no question is about
    leaf_columns: pa.Table  # the columns to add, with a row for each leaf
    skip: bool  # whether an invalid row gets nulls and a reason, instead of raising
    source: str = ""  # the table's name, for errors

    @classmethod
    def of(cls, profile: ModelProfile, top: int, options: ReadOptions) -> Assigner:
        fitted = profile.fitted
        if not fitted.by_attributes:
            raise CoastError(
                "assign needs a model fitted with split_on. This one's questions are about rankings: use transform."
            )
        if options.quarantine:
            raise CoastError(f"assign has no quarantine. With on_invalid='skip', {REASON} marks the invalid rows.")
        leaves = profile.segments("leaf")
        tops = [leaf.order[:top] for leaf in leaves]
        kind = pa.int64() if isinstance(fitted.catalogue.names[0], int) else pa.string()
        columns = {
            "leaf": pa.array([leaf.id for leaf in leaves], pa.int32()),
            "leaf_name": pa.array([leaf.name for leaf in leaves]),
            "top_items": pa.array(tops, pa.list_(kind)),
        }
        if fitted.labels:
            columns["top_labels"] = pa.array([list(map(fitted.label, items)) for items in tops], pa.list_(pa.string()))
        asked = {attribute for attribute, _ in fitted.tree.questions.values()}
        attributes = [
            attribute.also_missing(options.missing) if index in asked else None
            for index, attribute in enumerate(fitted.spec.attributes)
        ]
        return cls(fitted.tree.shape(), attributes, pa.table(columns), options.on_invalid == "skip")

    def __call__(self, located: LocatedBatch) -> list[pa.Array]:
        """The added columns for one batch."""
        batch = located.batch
        values = np.full((len(self.attributes), len(batch)), np.nan)
        problems: dict[int, str] = {}
        for index, attribute in enumerate(self.attributes):
            if attribute:
                values[index], causes = attribute.read(batch.column(attribute.name))
                problems |= causes
        if PROBLEM in batch.schema.names:
            problems |= {row: cause for row, cause in enumerate(batch.column(PROBLEM).to_pylist()) if cause}
        if problems and not self.skip:
            raise invalid_batch_error(self.source, located, problems)
        people = Dense(np.zeros((0, len(batch)), np.uint8), attributes=values)
        is_invalid = np.isin(np.arange(len(batch)), list(problems))
        leaves = pa.array(self.shape.route(people), mask=is_invalid)
        reasons = [texts_by_row(problems, len(batch))] if self.skip else []
        return [column.combine_chunks().take(leaves) for column in self.leaf_columns.columns] + reasons

    def added_to(self, table: Table, prefix: str) -> tuple[Table, list[str]]:
        """The table with the leaf's columns added, and their names."""
        names = [attribute.name for attribute in self.attributes if attribute]
        check_attributes(table, names)
        fields = list(self.leaf_columns.schema)
        if self.skip:
            fields.append(pa.field(REASON, pa.string()))
        added = named_for(table, pa.schema(fields), prefix, ())
        inputs = names or table.columns[:1]
        return table.extend(inputs, added, replace(self, source=table.name), iter), added.names
