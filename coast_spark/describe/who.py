"""Who is in each segment, by the table's other columns. Identifiers and free text are left out."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ..data.attributes import Attribute, as_text
from ..data.block import Block
from ..data.ids import cell_texts, ids_of
from ..data.missing import BLANKS
from ..data.times import DAY, moments_of
from ..data.values import find_decimal, flat, is_number, is_text
from ..detect.attributes import category, filled_shapes, is_a_number, text_shapes
from ..detect.head import Head
from ..detect.person_table import PersonTable
from ..detect.rules import holds_times
from ..detect.words import PERSON_WORDS, mentions, words
from ..formats.arrow_spark import spark_column
from ..formats.table import LocatedBatch, SparkTable, Table
from ..ingest.people import spark_keys
from ..ingest.spec import InputSpec
from ..model.fitted import Fitted
from ..model.segment import segmentation_of, segments_of
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, percent, suggestion
from ..runtime.messages import notice, quiet
from ..runtime.options import ReadOptions
from ..scoring.score import AddedColumns, PlainColumnSource

_MAX_ROWS = 200_000  # the most rows of a profile, which the driver collects
_KEY_COLUMNS = ["segment", "column", "value"]  # what the sums are grouped by
COLUMNS = [*_KEY_COLUMNS, "weight", "total"]
MEAN = "(mean)"  # the `value` of a row that holds a mean
MISSING = "(missing)"  # the `value` of a row that holds the share of empty cells

# Working columns.
_ONE = "_coast_one"  # whose weight is the size of a segment
_DAY = "_coast_day"
_SQUARE = "_coast_day_squared"
_MIN_DAYS_VARIANCE = 1.0  # rows that are nearer together are of one period

# Which columns a report describes the segments by.
_HEAD_ROWS = 2000  # the first rows, from which the columns are chosen
_MAX_COLUMNS = 20  # the most that are chosen
_MAX_CATEGORIES = 250  # a category with more distinct values is taken to identify people
_MAX_NUMERIC_CODES = 4  # numbers with no more distinct values are taken as categories
_MAX_MEAN_WORDS = 4  # a column with more words in an average value is free text
# A column whose name ends with one of these identifies people.
_IDENTIFIER_WORDS = {
    "id",
    "uuid",
    "guid",
    "key",
    "email",
    "mail",
    "name",
    "phone",
    "ip",
    "address",
    "ssn",
    "token",
    "url",
}
# A column whose name has one of these is free text or bookkeeping.
_NOT_A_TRAIT_WORDS = {
    "comment",
    "comments",
    "note",
    "notes",
    "feedback",
    "why",
    "text",
    "index",
    "unnamed",
    "timestamp",
}
# Nearly distinct whole numbers under a name with one of these are serial numbers.
_SERIAL_NUMBER_WORDS = PERSON_WORDS | {"no", "nr", "number", "account", "code"}
_WRITTEN_DATE = re.compile(r"\d{1,4}[/.-]\d\d?[/.-]\d{2,4}|(19|20)\d\d[01]\d[0-3]\d$")

# Which differences from everyone a report mentions.
_MIN_Z = 3.5  # the standard errors that an effect must exceed
_MIN_EFFECT = 0.15  # the standard deviations that it must exceed
_MIN_VALUE_SHARE = 0.1  # the share of the segment that must have a value
_MIN_VALUE_PEOPLE = 5  # the number of its people that must have it
_MOSTLY_KNOWN = 0.95  # of a segment; a trait that is known for less of it says for how much


# Profiles: each segment's means and shares, in one aggregation


def _profiled_column(name: str, kind: pa.DataType, shapes: Counter[str] | None, options: ReadOptions) -> Attribute:
    """How to read one column: as numbers only if every filled cell is one, since a mean would skip the others."""
    attribute = category(name, options)
    if shapes is None:
        return replace(attribute, kind="number") if is_number(kind) else attribute
    cells = filled_shapes(shapes, attribute)
    words = [cell for cell in cells if not is_a_number(cell) or re.search(r"\d(st|nd|rd|th)$", cell)]
    if cells and not words:
        return replace(attribute, kind="number", decimal=attribute.decimal or find_decimal(cells))
    if words and sum(cells[word] for word in words) * 2 < cells.total():
        notice(
            f"{name!r} has {words[0]!r} among its numbers, so it has a share for each value and no mean. "
            f"If that means 'not known', give missing=[{words[0]!r}]."
        )
    return attribute


def profiled_columns(table: Table, names: Sequence[str], options: ReadOptions) -> list[Attribute]:
    """How to read each column, judged on all its rows: as numbers to average, or as categories to count."""
    table.check_has(names)
    for name in names:
        if pa.types.is_nested(kind := table.column_type(name)):
            raise CoastError(f"The column {name!r} holds {kind}; a profile needs plain values.")
    shapes = text_shapes(table, names)
    return [_profiled_column(name, table.column_type(name), shapes.get(name), options) for name in dict.fromkeys(names)]


def _values_and_amounts(attributes: Sequence[Attribute], located: LocatedBatch) -> list[pa.Array]:
    """A text column and a number column for each attribute.

    A category has its text and an amount of 0. A number has a null text.
    """
    columns = []
    for attribute in attributes:
        cells = flat(located.batch.column(attribute.name))
        if attribute.is_category:
            columns += [_value_texts(cells), pa.array(np.zeros(len(cells)))]
            continue
        amounts, causes = attribute.read(cells, advise=False)
        if causes and is_text(cells.type):  # such as 1,234. A typed infinity is passed over
            raise CoastError(f"A profile cannot read a number: {next(iter(causes.values()))}.")
        columns += [pa.nulls(len(cells), pa.string()), pa.array(amounts, from_pandas=True)]
    return columns


def _helper_column_names(number: int) -> tuple[str, str]:
    return f"_coast_value_{number}", f"_coast_amount_{number}"


def _sums_on_spark(scored: Table, by: str, weight: str, names: list[str], ids: list[str]) -> Any:
    """The sums of weight and of weighted amount by segment, column and value, as a pandas DataFrame."""
    import pandas as pd
    from pyspark.sql import Window
    from pyspark.sql import functions as f

    def cell(number: int, name: str) -> Any:
        value, amount = map(f.col, _helper_column_names(number))
        return f.struct(f.lit(name).alias("column"), value.alias("value"), amount.alias("amount"))

    keys = {f"key_{number}": key for number, key in enumerate(spark_keys(scored, ids))}
    cells = scored.data.select(
        spark_column(by).alias("segment"),
        spark_column(weight).alias("w"),
        f.inline(f.array(*(cell(number, name) for number, name in enumerate(names)))),
        *(key.alias(name) for name, key in keys.items()),
    )
    known = cells.where("amount is not null and segment is not null")
    if keys:
        of_user = Window.partitionBy(*keys, "column")
        is_filled = f.expr("int(coalesce(value <> '', false))")
        filled = f.sum(is_filled).over(of_user)
        rows = f.count("*").over(of_user)
        part = f.when(filled > 0, is_filled / f.greatest(filled, f.lit(1))).otherwise(1 / rows)
        known = known.withColumn("w", f.col("w") * part).where("w > 0")
    sums = known.groupBy(*_KEY_COLUMNS).agg(f.sum("w"), f.sum(f.col("w") * f.col("amount")))
    return pd.DataFrame(sums.limit(_MAX_ROWS + 1).collect(), columns=COLUMNS)


def _value_texts(column: pa.Array) -> pa.Array:
    if pa.types.is_duration(column.type):  # whose cast is a bare count of its unit
        column = pa.array([None if span is None else str(span) for span in column.to_pylist()], pa.string())
    return cell_texts(column)


def _row_fractions(cells: Any, keys: list[Array]) -> Any:
    """Each row's fraction of its user: equal among the rows that have a value, or among all if none has."""
    is_filled = cells["value"].fillna("") != ""
    of_user = is_filled.groupby([key[cells.index] for key in keys])
    filled = of_user.transform("sum")
    return (is_filled / filled).where(filled > 0, 1 / of_user.transform("size"))


def _sums_in_process(scored: Table, by: str, weight: str, names: list[str], ids: list[str]) -> Any:
    """The sums that `_sums_on_spark` returns, for a table in memory."""
    import pandas as pd

    parts = []
    weights = scored.data[weight].to_numpy()
    keys = [ids_of(scored.data[name]).dictionary_encode().indices.to_numpy() for name in ids]
    for number, name in enumerate(names):
        value, amount = (scored.data[column].to_numpy() for column in _helper_column_names(number))
        cells = pd.DataFrame(dict(zip(COLUMNS, (scored.data[by].to_numpy(), name, value, weights, weights * amount))))
        cells = cells.dropna(subset=["segment", "total"])
        if keys:
            part = _row_fractions(cells, keys)
            cells = cells.assign(weight=cells["weight"] * part, total=cells["total"] * part)
            cells = cells[cells["weight"] > 0]
        parts.append(cells)
    return pd.concat(parts).groupby(_KEY_COLUMNS, dropna=False, as_index=False).sum()


def _segment_and_weight(fitted: Fitted, of: str) -> PlainColumnSource:
    """A source of two score columns: each ranking's segment and its weight."""
    segmentation = segmentation_of(fitted, of)
    ids = np.array(segmentation.ids)
    route = segmentation.router()

    def measure(block: Block) -> dict[str, Any]:
        return {of: ids[route(block)], "weight": block.row_weights}

    return PlainColumnSource(pa.schema([(of, pa.int32()), ("weight", pa.float64())]), measure)


def segment_columns(fitted: Fitted, table: Table, spec: InputSpec, of: str, skip: bool) -> AddedColumns:
    """Each ranking's segment and its weight. `skip` passes over invalid rows."""
    return AddedColumns(spec, fitted.catalogue.keys, _segment_and_weight(fitted, of), skip, table.name)


def _sums(fitted: Fitted, table: Table, spec: InputSpec, of: str, columns: Sequence[Attribute], skip: bool) -> Any:
    """The weight of each segment, column and value, and as `part` that weight or, for a mean, the weighted total.

    A user of a long table counts once, with the mean or the shares of their own rows.
    """
    scored, (by, weight, *_) = segment_columns(fitted, table, spec, of, skip).added_to(table, "_coast_")
    return _sums_of_scored(scored, by, weight, spec.id_columns if spec.is_long else [], columns)


def _sums_of_people(
    fitted: Fitted,
    table: Table,
    spec: InputSpec,
    of: str,
    columns: Sequence[Attribute],
    skip: bool,
    people: PersonTable,
) -> Any:
    """As `_sums`, for columns of a table of people. It is joined once a long table has a row for each of them."""
    new = segment_columns(fitted, table, spec, of, skip).new_in(table, "_coast_")
    by, weight, *_ = new.added.names
    is_gathered = spec.is_long and not spec.user
    scored = (
        new.on_people(table)
        if is_gathered
        else new.on_rows(table.select(list(dict.fromkeys([*people.keys, *spec.inputs]))))
    )
    ids = spec.id_columns if spec.is_long and not is_gathered else []
    scored = scored.select([*dict.fromkeys([*people.keys, *ids]), by, weight]).where_not_null(by)
    with (replace(scored, lazy=True) if isinstance(scored, SparkTable) else scored).cached() as placed:
        people.count_absent(placed)
        joined = people.joined_to(placed, [each.name for each in columns if each.name != _ONE])
        return _sums_of_scored(_with_ones(joined, by), by, weight, ids, columns)


def _sums_of_scored(scored: Table, by: str, weight: str, ids: list[str], columns: Sequence[Attribute]) -> Any:
    names = [attribute.name for attribute in columns]
    kinds = (pa.string(), pa.float64())
    cells = pa.schema(field for number in range(len(names)) for field in zip(_helper_column_names(number), kinds))
    scored = scored.select([by, weight, *ids, *names]).extend(names, cells, partial(_values_and_amounts, columns), iter)
    aggregate = _sums_on_spark if isinstance(scored, SparkTable) else _sums_in_process
    sums = aggregate(scored, by, weight, names, ids)
    if len(sums) > _MAX_ROWS:
        raise CoastError(f"The column {sums['column'].mode()[0]!r} has too many different values for a profile.")
    averaged = sums["column"].isin([attribute.name for attribute in columns if not attribute.is_category])
    sums["value"] = sums["value"].astype(object).where(sums["value"].notna(), MISSING).mask(averaged, MEAN)
    sums["part"] = sums["total"].where(averaged, sums["weight"])
    return sums.astype({"segment": int})


def _beside_everyone(sums: Any) -> Any:
    """The sums with each segment's mean or share as `here`, everyone's, and the segment's weight in the column."""

    def over(keys: list[str], name: str) -> Any:
        return sums.groupby(keys)[name].transform("sum")

    counted = over(["segment", "column"], "weight")
    everyone = over(["column", "value"], "part") / over(["column"], "weight")
    compared = sums.assign(here=sums["part"] / counted, everyone=everyone, counted=counted)
    return compared.sort_values(_KEY_COLUMNS, ignore_index=True)


def profile(fitted: Fitted, table: Table, spec: InputSpec, of: str, names: Sequence[str], options: ReadOptions) -> Any:
    """A table of each segment's means and shares of values in the columns, beside everyone's.

    A column is that of `person_attributes` if those have it, and otherwise the table's.
    """
    import pandas as pd

    skip, people = options.on_invalid == "skip", PersonTable.given(options, table, spec)
    known = [*table.columns, *(people.columns if people else ())]
    if people and (unknown := [name for name in names if name not in known]):
        raise CoastError(
            f"Neither {table.name} nor {people.table.name} has a column {unknown[0]!r}. {suggestion(unknown[0], known)}"
        )
    parts = []
    theirs = [name for name in names if people and name in people.columns]
    if (own := [name for name in names if name not in theirs]) or not theirs:
        parts.append(_sums(fitted, table, spec, of, profiled_columns(table, own, options), skip))
    if people and theirs:
        columns = profiled_columns(people.table, theirs, options)
        parts.append(_sums_of_people(fitted, table, spec, of, columns, skip, people))
    return _beside_everyone(pd.concat(parts, ignore_index=True))[[*_KEY_COLUMNS, "here", "everyone"]]


# Traits: the columns on which a segment clearly differs from everyone


@dataclass(frozen=True)
class Trait:
    """A segment's mean of a column, or its share of one value, beside everyone's. Both are of the known values."""

    column: str
    value: str | None  # None for a mean
    here: float
    everyone: float
    deviation: float  # the standard deviation among everyone: of the column, or of a yes or no
    coverage: float  # the share of the segment whose value is known

    @property
    def effect(self) -> float:
        """The difference in standard deviations. A value that the segment lacks has a negative one."""
        difference = self.here - self.everyone
        if not self.deviation:
            return 0.0
        return (abs(difference) if self.value is None else difference) / self.deviation

    def __str__(self) -> str:
        known = f" (known for {percent(self.coverage)} of them)" if self.coverage < _MOSTLY_KNOWN else ""
        if self.value is not None:
            here, everyone = percent(self.here), percent(self.everyone)
            return f"{self.column} is {self.value} for {here}, against {everyone} of everyone{known}"
        digits = max(0, 1 - math.floor(math.log10(self.deviation)))
        return (
            f"{self.column} averages {self.here:,.{digits}f}, against {self.everyone:,.{digits}f} for everyone{known}"
        )


def _varies_within_users(cells: list[str], users: Sequence[tuple[str, ...]]) -> bool:
    """Whether the first rows of a long table fail to show that a column is constant for each person."""
    n_users = len(set(users))
    too_few_repeat_to_tell = n_users > 0.9 * len(users)
    return len(set(zip(users, cells))) > n_users or too_few_repeat_to_tell


def _are_identifiers(name: str, values: Array, distinct_share: float) -> bool:
    """Whether whole numbers name people and measure nothing."""
    if (values % 1).any():
        return False
    looks_serial = (np.diff(values) >= 0).all() or values.min() >= 10**6 or mentions(name, _SERIAL_NUMBER_WORDS)
    return bool(distinct_share >= 1 or (distinct_share > 0.9 and looks_serial))


def _deviation_of(attribute: Attribute, column: pa.Array, people: int) -> float | None:
    """A column's standard deviation in its first cells; 0 for a category, and None if it does not describe people."""
    name = attribute.name
    last_word = (words(name) or ("id",))[-1]
    is_excluded_by_name = mentions(name, _NOT_A_TRAIT_WORDS) or last_word in _IDENTIFIER_WORDS
    if not any(test(column.type) for test in (is_text, is_number, pa.types.is_boolean)):
        return None
    distinct = set(as_text(column).to_pylist()) - {""}
    if is_excluded_by_name or any(map(_WRITTEN_DATE.match, distinct)) or len(distinct) < 2:
        return None
    if attribute.is_category or len(distinct) <= _MAX_NUMERIC_CODES:
        is_prose = np.mean([len(text.split()) for text in distinct]) > _MAX_MEAN_WORDS
        is_personal = len(distinct) > min(_MAX_CATEGORIES, people / 3) or any("@" in text for text in distinct)
        return None if is_prose or is_personal else 0.0
    values = attribute.read(column)[0]
    values = values[~np.isnan(values)]
    if not len(values) or _are_identifiers(name, values, len(distinct) / people) or not values.std():
        return None
    return float(values.std())


def _describing_columns(fitted: Fitted, table: Table, used: list[str], users: list[str]) -> dict[Attribute, float]:
    """The columns that may describe people, with their deviations. Those that the tree may split on come first."""
    aside = Head(table, ReadOptions()).aside
    names = [name for name in table.columns if name not in used and name not in aside]
    names = sorted(names, key=lambda name: name not in fitted.spec.attribute_names)
    names = [name for name in names if not pa.types.is_nested(table.column_type(name))]
    if not names:
        return {}
    head = table.select([*names, *users]).head(_HEAD_ROWS)
    people = list(zip(*(ids_of(head[name]).to_pylist() for name in users)))
    if people:
        names = [name for name in names if not _varies_within_users(as_text(head[name]).to_pylist(), people)]
    n_people = len(set(people)) if people else len(head)
    deviations = {}
    for attribute in profiled_columns(table, names, ReadOptions(missing=fitted.spec.missing or None)):
        if (deviation := _deviation_of(attribute, flat(head[attribute.name]), n_people)) is not None:
            deviations[attribute if deviation else replace(attribute, kind="category")] = deviation
    return dict(list(deviations.items())[:_MAX_COLUMNS])


def _is_worth_telling(trait: Trait, share: float, people: float) -> bool:
    """Whether a trait is significant, large and common enough, in a segment with this share of the people."""
    members = share * people * trait.coverage
    standard_error = math.sqrt((1 - share) / members)
    is_clear = math.isfinite(trait.effect) and trait.effect > max(_MIN_EFFECT, _MIN_Z * standard_error)
    is_common = trait.here >= _MIN_VALUE_SHARE and trait.here * members >= _MIN_VALUE_PEOPLE
    return is_clear and (trait.value is None or is_common)


def _ones(located: LocatedBatch) -> list[pa.Array]:
    return [pa.array(np.ones(located.batch.num_rows))]


def _with_ones(table: Table, any_column: str) -> Table:
    return table.extend([any_column], pa.schema([(_ONE, pa.float64())]), _ones, iter)


def _describing_sums(
    fitted: Fitted, table: Table, spec: InputSpec, of: str, of_people: PersonTable | None
) -> tuple[dict[Attribute, float], Any]:
    """The columns of both tables that describe people, with their deviations; and their sums and `_ONE`'s, if any."""
    import pandas as pd

    used = [name for name in spec.inputs if name not in spec.attribute_names]
    one = [Attribute(_ONE, "number")]
    with quiet():
        theirs = _describing_columns(fitted, of_people.table, of_people.keys, []) if of_people else {}
        own = _describing_columns(fitted, table, [*used, *(each.name for each in theirs)], list(spec.key_columns))
        parts = [_sums(fitted, _with_ones(table, used[0]), spec, of, [*own, *one], skip=True)] if own else []
    if of_people and theirs:
        parts.append(_sums_of_people(fitted, table, spec, of, [*theirs, *([] if own else one)], True, of_people))
    return own | theirs, pd.concat(parts, ignore_index=True) if parts else None


def who_is_in(
    fitted: Fitted, table: Table, spec: InputSpec, people: float, of_people: PersonTable | None = None
) -> dict[int, list[Trait]]:
    """The traits on which each of the report's segments clearly differs from everyone, the largest effect first.

    Only known values are compared, or a difference in who answered would pass for one in the answers.
    """
    of = fitted.outermost(fitted.leading)
    segments = {segment.id: segment for segment in segments_of(fitted, of)}
    if len(segments) < 2:
        return {}
    described, sums = _describing_sums(fitted, table, spec, of, of_people)
    if not described:
        return {}
    sizes = sums[sums["column"] == _ONE].set_index("segment")["weight"]
    deviations = {attribute.name: deviation for attribute, deviation in described.items()}
    is_known = ~sums["value"].str.strip().str.lower().isin([MISSING, *BLANKS, *map(str.lower, spec.missing)])
    rows = _beside_everyone(sums[is_known & (sums["column"] != _ONE)])

    attributes = fitted.spec.attribute_names
    best: dict[int, dict[str, Trait]] = defaultdict(dict)
    for row in rows.itertuples(index=False):
        segment, is_mean = segments[row.segment], row.value == MEAN
        deviation = deviations[row.column] if is_mean else math.sqrt(max(row.everyone * (1 - row.everyone), 0))
        coverage = row.counted / sizes[row.segment]
        trait = Trait(row.column, None if is_mean else row.value, row.here, row.everyone, deviation, coverage)
        is_in_its_rule = bool(attributes) and any(attributes[step.subject] == row.column for step in segment.rule)
        if not is_in_its_rule and _is_worth_telling(trait, segment.share, people):
            traits = best[row.segment]
            traits[row.column] = max(traits.get(row.column, trait), trait, key=lambda trait: trait.effect)
    return {key: sorted(best[key].values(), key=lambda trait: -trait.effect) for key in segments if key is not None}


# Whether the segments are periods


def _time_column(table: Table, spec: InputSpec) -> str | None:
    """The column that says when a row of a log happened, if there is one."""
    if spec.rules.time or not spec.is_long:
        return spec.rules.time
    columns = Head(table, ReadOptions()).columns.values()
    return next((column.name for column in columns if column.name not in spec.inputs and holds_times(column)), None)


def _days_and_squares(name: str, date_order: str | None, located: LocatedBatch) -> list[pa.Array]:
    days = moments_of(flat(located.batch.column(name)), True, date_order) / DAY
    return [pa.array(values, from_pandas=True) for values in (days, days**2)]


def time_explained(fitted: Fitted, table: Table, spec: InputSpec, people: float) -> float | None:
    """The share of the variance of the rows' dates that the leading segments account for. A person counts once."""
    n_segments = len(fitted.ids_of(fitted.leading))
    with quiet():
        if not 1 < n_segments < people or not (name := _time_column(table, spec)):
            return None
        added = pa.schema([(_DAY, pa.float64()), (_SQUARE, pa.float64())])
        dated = table.extend([name], added, partial(_days_and_squares, name, spec.rules.date_order), iter)
        sums = _sums(fitted, dated, spec, fitted.leading, [Attribute(each, "number") for each in added.names], True)
    days, squares = (sums[sums["column"] == each] for each in added.names)
    within = squares["total"].sum() - (days["total"] ** 2 / days["weight"]).sum()
    whole = squares["total"].sum() - days["total"].sum() ** 2 / max(days["weight"].sum(), 1e-300)
    if whole <= _MIN_DAYS_VARIANCE * days["weight"].sum():
        return None
    return float(1 - within / whole * (people - 1) / (people - n_segments))
