"""Who is in each segment, by the table's other columns. Identifiers and free text are left out."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..detect.attributes import attribute_of
from ..detect.head import Head
from ..detect.words import PERSON_WORDS, mentions, words
from ..model.fitted import Fitted
from ..model.segment import segments_of
from ..rankings.attributes import as_text
from ..rankings.numbers import flat
from ..rankings.reading import Reading
from ..read.table import Table
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, percent
from ..runtime.messages import quiet
from ..runtime.options import ReadOptions
from .profile import MEAN, MISSING, profile

_ROWS, _MOST_COLUMNS = 2000, 20
_MOST_VALUES, _MOST_CODES, _MOST_WORDS = 250, 4, 4
_IDENTIFYING = {"id", "uuid", "guid", "key", "email", "mail", "name", "phone", "ip", "address", "ssn", "token", "url"}
_NOT_OF_PEOPLE = {"comment", "comments", "note", "notes", "feedback", "why", "text", "index", "unnamed", "timestamp"}
_NUMBERING = PERSON_WORDS | {"no", "nr", "number", "account", "code"}
_WRITTEN_DATE = re.compile(r"\d{1,4}[/.-]\d\d?[/.-]\d{2,4}|(19|20)\d\d[01]\d[0-3]\d$")
_CLEAR, _LEAST_EFFECT = 3.5, 0.15  # standard errors, and standard deviations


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


def _varies_within_users(cells: list[str], users: list[str]) -> bool:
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


def _describing_columns(fitted: Fitted, table: Table, used: list[str], users: str | None) -> dict[str, _Scale]:
    aside = Head(table, ReadOptions()).aside
    names = [name for name in table.columns if name not in used and name not in aside]
    names = sorted(names, key=lambda name: name not in fitted.reading.attribute_names)
    names = [name for name in names if not pa.types.is_nested(table.column_type(name))]
    if not names:
        return {}
    head = table.select([*names, *filter(None, [users])]).head(_ROWS)
    people = as_text(flat(head[users])).to_pylist() if users else None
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


def who_is_in(fitted: Fitted, table: Table, reading: Reading, people: float) -> dict[int, list[Trait]]:
    """For each leading segment, the columns on which it clearly differs from everyone, the most telling first."""
    used = [name for name in reading.inputs if name not in reading.attribute_names]
    users = reading.columns[0] if reading.layout == "long" else None
    segments = {segment.id: segment for segment in segments_of(fitted, fitted.leading)}
    if len(segments) < 2 or not (scales := _describing_columns(fitted, table, used, users)):
        return {}
    with quiet():
        averaged = {name: scale.deviation > 0 for name, scale in scales.items()}
        rows = profile(fitted, table, reading, fitted.leading, averaged, True)

    attributes = fitted.reading.attribute_names
    best: dict[int, dict[str, Trait]] = defaultdict(dict)
    for key, column, value, here, everyone in rows.itertuples(index=False):
        segment, trait = segments[key], _trait(column, value, here, everyone, scales[column])
        is_in_its_rule = bool(attributes) and any(attributes[step.subject] == column for step in segment.rule)
        if not is_in_its_rule and _is_worth_telling(trait, segment.share, people):
            best[key][column] = max(best[key].get(column, trait), trait, key=lambda trait: trait.effect)
    return {key: sorted(best[key].values(), key=lambda trait: -trait.effect) for key in segments if key is not None}
