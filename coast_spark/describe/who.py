"""Who is in each segment, by the table's other columns. Identifiers and free text are left out."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ..data.attributes import as_text
from ..data.block import Block
from ..data.input_spec import InputSpec
from ..data.values import flat, is_number, is_text, to_numbers
from ..io.detect.head import Column, Head
from ..io.detect.verdict import attribute_of
from ..io.detect.words import PERSON_WORDS, mentions, words
from ..io.formats.arrow_spark import spark_column
from ..io.formats.table import SparkTable, Table
from ..io.parse.people import person_ids, spark_keys
from ..model.fitted import Fitted
from ..model.score import Columns, PlainMeasure
from ..model.segment import segmentation_of, segments_of
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, percent
from ..runtime.messages import quiet
from ..runtime.options import ReadOptions

_MOST_ROWS = 200_000
_NUMBER = r"^\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*$"
COLUMNS = ["segment", "column", "value", "weight", "total"]
MEAN, MISSING = "(mean)", "(missing)"

_HEAD_ROWS, _MOST_COLUMNS = 2000, 20
_MOST_VALUES, _MOST_CODES, _MOST_WORDS = 250, 4, 4
_IDENTIFYING = {"id", "uuid", "guid", "key", "email", "mail", "name", "phone", "ip", "address", "ssn", "token", "url"}
_NOT_OF_PEOPLE = {"comment", "comments", "note", "notes", "feedback", "why", "text", "index", "unnamed", "timestamp"}
_NUMBERING = PERSON_WORDS | {"no", "nr", "number", "account", "code"}
_WRITTEN_DATE = re.compile(r"\d{1,4}[/.-]\d\d?[/.-]\d{2,4}|(19|20)\d\d[01]\d[0-3]\d$")
_CLEAR, _LEAST_EFFECT = 3.5, 0.15  # standard errors, and standard deviations


# Profiles: each segment's means and shares, in one aggregation


def averaged_columns(table: Table, columns: Sequence[str]) -> dict[str, bool]:
    """Whether each column is averaged, or tallied by value. Text is averaged if it reads as plain numbers."""
    table.check_has(columns)
    head, is_averaged = table.select(columns).head(1000), {}
    for name in columns:
        column = Column(name, flat(head[name]))
        if pa.types.is_nested(column.values.type):
            raise CoastError(f"The column {name!r} holds {column.values.type}; a profile needs plain values.")
        numeric_text = bool(column.texts) and all(_plain_number(text) for text in column.texts)
        is_averaged[name] = is_number(column.values.type) or is_text(column.values.type) and numeric_text
    return is_averaged


def _plain_number(text: str) -> bool:
    return bool(re.match(_NUMBER, text)) and not re.match(r"0\d", text)  # a leading zero marks a code


def _on_spark(scored: Table, by: str, weight: str, quantities: dict[str, bool], ids: list[str]) -> Any:
    import pandas as pd
    from pyspark.sql import Window
    from pyspark.sql import functions as f

    def cell(name: str) -> Any:
        text, nothing = spark_column(name).cast("string"), f.lit(None)
        number = f.when(text.rlike(_NUMBER), text.cast("double"))
        value, amount = (nothing, number) if quantities[name] else (text, f.lit(0.0))
        return f.struct(f.lit(name).alias("column"), value.cast("string").alias("value"), amount.alias("amount"))

    keys = {f"key_{number}": key for number, key in enumerate(spark_keys(scored, ids))}
    cells = scored.data.select(
        spark_column(by).alias("segment"),
        spark_column(weight).alias("w"),
        f.inline(f.array(*map(cell, quantities))),
        *(key.alias(name) for name, key in keys.items()),
    )
    known = cells.where("amount is not null and segment is not null")
    if keys:
        of_user, is_filled = Window.partitionBy(*keys, "column"), f.expr("int(coalesce(value <> '', false))")
        filled, rows = f.sum(is_filled).over(of_user), f.count("*").over(of_user)
        part = f.when(filled > 0, is_filled / f.greatest(filled, f.lit(1))).otherwise(1 / rows)
        known = known.withColumn("w", f.col("w") * part).where("w > 0")
    sums = known.groupBy(*COLUMNS[:3]).agg(f.sum("w"), f.sum(f.col("w") * f.col("amount")))
    return pd.DataFrame(sums.limit(_MOST_ROWS + 1).collect(), columns=COLUMNS)


def _value_texts(column: pa.Array) -> Array:
    if pa.types.is_duration(column.type):  # whose cast is a bare count of its unit
        column = pa.array([None if span is None else str(span) for span in column.to_pylist()], pa.string())
    return column.cast(pa.string()).to_numpy(zero_copy_only=False)


def _parts_of_users(cells: Any, keys: list[Array]) -> Any:
    """Each row's part of its user: an equal one among the rows that have a value, or among all if none has."""
    is_filled = cells["value"].fillna("") != ""
    of_user = is_filled.groupby([key[cells.index] for key in keys])
    filled = of_user.transform("sum")
    return (is_filled / filled).where(filled > 0, 1 / of_user.transform("size"))


def _in_process(scored: Table, by: str, weight: str, quantities: dict[str, bool], ids: list[str]) -> Any:
    import pandas as pd

    parts, weights = [], scored.data[weight].to_numpy()
    keys = [person_ids(scored.data[name]).dictionary_encode().indices.to_numpy() for name in ids]
    for name, averaged in quantities.items():
        column = flat(scored.data[name])
        amount = to_numbers(column, ".")[0] if averaged else np.zeros(len(column))
        amount = np.where(np.isfinite(amount), amount, np.nan)  # as on Spark
        value = None if averaged else _value_texts(column)
        cells = pd.DataFrame(dict(zip(COLUMNS, (scored.data[by].to_numpy(), name, value, weights, weights * amount))))
        cells = cells.dropna(subset=["segment", "total"])
        if keys:
            part = _parts_of_users(cells, keys)
            cells = cells.assign(weight=cells["weight"] * part, total=cells["total"] * part)
            cells = cells[cells["weight"] > 0]
        parts.append(cells)
    return pd.concat(parts).groupby(COLUMNS[:3], dropna=False, as_index=False).sum()


def _segment_and_weight(fitted: Fitted, of: str) -> PlainMeasure:
    segmentation = segmentation_of(fitted, of)
    ids, route = np.array(segmentation.ids), segmentation.router()

    def measure(block: Block) -> dict[str, Any]:
        return {of: ids[route(block)], "weight": block.row_weights}

    return PlainMeasure(pa.schema([(of, pa.int32()), ("weight", pa.float64())]), measure)


def profile(fitted: Fitted, table: Table, spec: InputSpec, of: str, quantities: dict[str, bool], skip: bool) -> Any:
    """For each segment and column: the mean of a quantity, or the share of each value, beside everyone's.

    A user of a long table counts once, with the mean or the shares of their own rows. `skip` passes over invalid rows.
    """
    added = Columns(spec, fitted.catalogue.keys, _segment_and_weight(fitted, of), skip, table.name)
    scored, (by, weight, *_) = added.added_to(table, "_coast_")
    ids = spec.id_columns if spec.is_long else []
    sums = (_on_spark if isinstance(scored, SparkTable) else _in_process)(scored, by, weight, quantities, ids)
    if len(sums) > _MOST_ROWS:
        raise CoastError(f"The column {sums['column'].mode()[0]!r} has too many different values for a profile.")
    averaged = sums["column"].map(quantities).astype(bool)
    sums["value"] = sums["value"].astype(object).where(sums["value"].notna(), MISSING).mask(averaged, MEAN)
    sums["part"] = sums["total"].where(averaged, sums["weight"])

    def over(keys: list[str], name: str) -> Any:
        return sums.groupby(keys)[name].transform("sum")

    sums["here"] = sums["part"] / over(["segment", "column"], "weight")
    sums["everyone"] = over(["column", "value"], "part") / over(["column"], "weight")
    result = sums.astype({"segment": int}).sort_values(COLUMNS[:3], ignore_index=True)
    return result[["segment", "column", "value", "here", "everyone"]]


# Traits: the columns on which a segment clearly differs from everyone


@dataclass(frozen=True)
class _Scale:
    deviation: float = 0.0  # of a number; 0 for a category
    filled: float = 1.0


@dataclass(frozen=True)
class Trait:
    column: str
    value: str | None  # None for a mean
    here: float
    everyone: float
    effect: float
    scale: _Scale

    def __str__(self) -> str:
        if self.value is not None:
            return (
                f"{self.column} is {self.value} for {percent(self.here)}, against {percent(self.everyone)} of everyone"
            )
        digits = max(0, 1 - math.floor(math.log10(self.scale.deviation)))
        given = " where it is given" if self.scale.filled < 0.9 else ""
        return (
            f"{self.column} averages {self.here:,.{digits}f}{given}, against {self.everyone:,.{digits}f} for everyone"
        )


def _varies_within_users(cells: list[str], users: Sequence[tuple[str, ...]]) -> bool:
    """In a long table a person's column is the same on all their rows, and the first rows must show it."""
    return len(set(zip(users, cells))) > len(set(users)) or len(set(users)) > 0.9 * len(users)


def _are_labels(name: str, values: Array, distinct_share: float) -> bool:
    """Whether whole numbers name people and measure nothing."""
    if (values % 1).any():
        return False
    looks_serial = (np.diff(values) >= 0).all() or values.min() >= 10**6 or mentions(name, _NUMBERING)
    return bool(distinct_share >= 1 or distinct_share > 0.9 and looks_serial)


def _scale_of(name: str, column: pa.Array, people: int) -> _Scale | None:
    """None for a column that describes nobody."""
    is_named_so = mentions(name, _NOT_OF_PEOPLE) or (words(name) or ("id",))[-1] in _IDENTIFYING
    try:
        attribute = attribute_of(name, column, ReadOptions())
    except CoastError:
        return None
    distinct = set(as_text(column).to_pylist()) - {""}
    is_date = attribute.kind in ("date", "instant") or any(map(_WRITTEN_DATE.match, distinct))
    if is_named_so or is_date or len(distinct) < 2:
        return None
    if attribute.is_category or len(distinct) <= _MOST_CODES:
        is_prose = np.mean([len(text.split()) for text in distinct]) > _MOST_WORDS
        is_personal = len(distinct) > min(_MOST_VALUES, people / 3) or any("@" in text for text in distinct)
        return None if is_prose or is_personal else _Scale()
    values = attribute.read(column)[0]
    values = values[~np.isnan(values)]
    if not len(values) or _are_labels(name, values, len(distinct) / people) or not values.std():
        return None
    return _Scale(float(values.std()), len(values) / len(column))


def _describing_columns(fitted: Fitted, table: Table, used: list[str], users: list[str]) -> dict[str, _Scale]:
    aside = Head(table, ReadOptions()).aside
    names = [name for name in table.columns if name not in used and name not in aside]
    names = sorted(names, key=lambda name: name not in fitted.spec.attribute_names)
    names = [name for name in names if not pa.types.is_nested(table.column_type(name))]
    if not names:
        return {}
    head = table.select([*names, *users]).head(_HEAD_ROWS)
    people = list(zip(*(person_ids(head[name]).to_pylist() for name in users)))
    scales = {}
    for name in names:
        scale = _scale_of(name, column := flat(head[name]), len(set(people)) if people else len(head))
        if scale is not None and not (people and _varies_within_users(as_text(column).to_pylist(), people)):
            scales[name] = scale
    return dict(list(scales.items())[:_MOST_COLUMNS])


def _trait(column: str, value: str, here: float, everyone: float, scale: _Scale) -> Trait:
    """Its effect is in standard deviations: of the column for a mean, and of a yes or no for a share."""
    if value == MEAN:
        return Trait(column, None, here, everyone, abs(here - everyone) / scale.deviation, scale)
    deviation = math.sqrt(max(everyone * (1 - everyone), 0))
    return Trait(column, value, here, everyone, (here - everyone) / deviation if deviation else 0.0, scale)


def _is_worth_telling(trait: Trait, share: float, people: float) -> bool:
    """Of a segment with this share of so many people."""
    members = share * people * trait.scale.filled
    standard_error = math.sqrt((1 - share) / members)
    is_clear = math.isfinite(trait.effect) and trait.effect > max(_LEAST_EFFECT, _CLEAR * standard_error)
    is_common = trait.value != MISSING and trait.here >= 0.1 and trait.here * members >= 5
    return is_clear and (trait.value is None or is_common)


def who_is_in(fitted: Fitted, table: Table, spec: InputSpec, people: float) -> dict[int, list[Trait]]:
    """For each of the report's cards, the columns on which it clearly differs from everyone, the most telling first."""
    used = [name for name in spec.inputs if name not in spec.attribute_names]
    users, of = list(spec.key_columns), fitted.outermost(fitted.leading)
    segments = {segment.id: segment for segment in segments_of(fitted, of)}
    if len(segments) < 2 or not (scales := _describing_columns(fitted, table, used, users)):
        return {}
    with quiet():
        averaged = {name: scale.deviation > 0 for name, scale in scales.items()}
        rows = profile(fitted, table, spec, of, averaged, True)

    attributes = fitted.spec.attribute_names
    best: dict[int, dict[str, Trait]] = defaultdict(dict)
    for key, column, value, here, everyone in rows.itertuples(index=False):
        segment, trait = segments[key], _trait(column, value, here, everyone, scales[column])
        is_in_its_rule = bool(attributes) and any(attributes[step.subject] == column for step in segment.rule)
        if not is_in_its_rule and _is_worth_telling(trait, segment.share, people):
            best[key][column] = max(best[key].get(column, trait), trait, key=lambda trait: trait.effect)
    return {key: sorted(best[key].values(), key=lambda trait: -trait.effect) for key in segments if key is not None}
