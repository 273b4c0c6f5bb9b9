"""What each row of a log, or of a long table with rules, is worth: its amount, its kind's weight and its age.

This is the one definition of how a row is read. `spark_sums` lets Spark read and combine the plainest rows first, and
those arrive here with their results in the columns of `SUMS`.

A row's decay is 0.5 ** (days before `until` / half-life). Another `until` scales all of a person's values alike and so
changes no ranking, which spares a pass to find the last day. To keep the powers within a float's range, time is cut
into *periods* of `PERIOD` half-lives. A row's factor counts from the start of its period, and `combine` joins them.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..data.ids import id_of, ids_of, lost_digits
from ..data.missing import NO_NAME
from ..data.times import DAY, day_number, moments_of, why_no_time
from ..data.values import flat, to_numbers
from ..formats.table import PROBLEM
from ..runtime.arrays import Array, Summable
from .cells import Wording, item_text, present_texts
from .people import is_nobody
from .spec import InputSpec, Rules

PERIOD = 256  # half-lives. A float64 holds four such periods of decay
SUMS = {name: f"_coast_{name}" for name in ("amount", "rows", "moment", "period")}
"""Field of an entry -> its column in what Spark has combined. The amount is null in a row that Spark left unread."""
_KINDS_NAMED = 20


@dataclass(frozen=True, eq=False)
class LeftOut(Summable):
    """Rows that are in no ranking, and are not invalid. Those outside the window are not counted."""

    guests: int = 0
    unnamed: int = 0  # of kinds that `event_weights` does not name
    kinds: Counter[str] = field(default_factory=Counter)  # the first of those kinds in alphabetical order
    not_ranked: Counter[str] = field(default_factory=Counter)  # amounts that are in `missing`

    @property
    def rows(self) -> int:
        return self.guests + self.unnamed


@dataclass(frozen=True, eq=False)
class Events:
    """What each row of a batch is worth, and whether it counts."""

    counts: Array  # whether it is in a ranking or invalid, and not left out
    problems: dict[int, str]
    fields: dict[str, Array]  # 'amount', 'factor', 'moment', 'period' and 'rows', where the rules need them
    left_out: LeftOut


def kind_weights(rules: Rules) -> dict[str, float]:
    """The weight of each kind of event, by its id in lower case."""
    return {id_of(kind).lower(): weight for kind, weight in rules.event_weights}


def window_of(rules: Rules) -> tuple[float, float]:
    """The first day and the last, counted from 1970."""
    return day_number(rules.since) if rules.since else -np.inf, day_number(rules.until) if rules.until else np.inf


def moments_in_window(batch: pa.RecordBatch, rules: Rules) -> tuple[Array, Array]:
    """The moment of each row, and whether that is outside the window. A time that cannot be read is not."""
    moments, (first, last) = moments_of(batch.column(rules.time), rules.needs_days, rules.date_order), window_of(rules)
    days = np.floor(moments / DAY)
    return moments, (days < first) | (days > last)


def _weights_of_kinds(column: pa.Array, rules: Rules, rows: Array) -> tuple[Array, LeftOut]:
    """The weight of each row's kind, or NaN if it is not named.

    `rows` is how many rows of the input each one counts for.
    """
    encoded, named = item_text(flat(column)).fill_null("").dictionary_encode(), kind_weights(rules)
    kinds, codes = ids_of(encoded.dictionary).to_pylist(), encoded.indices.to_numpy()
    weights = np.array([named.get(kind.lower(), np.nan) for kind in kinds], float)
    unnamed = Counter[str]()
    for kind, weight, times in zip(kinds, weights, np.bincount(codes, rows, len(kinds))):
        if np.isnan(weight) and times:
            unnamed[kind] += int(times)
    return weights[codes], LeftOut(unnamed=unnamed.total(), kinds=Counter(dict(sorted(unnamed.items())[:_KINDS_NAMED])))


def _amounts(column: pa.Array, spec: InputSpec, wording: Wording) -> tuple[Array, dict[int, str]]:
    """A column's amounts, and the cause at each bad one. One that `missing` names is NaN and no problem."""
    amounts, causes = wording.numbers(column)
    if len(empty := np.flatnonzero(np.isnan(amounts))):
        plain, worded = to_numbers(column.take(empty), spec.decimal)
        is_blank = np.isnan(plain)
        is_blank[list(worded)] = False
        causes |= dict.fromkeys(empty[is_blank].tolist(), "the amount is missing")
    return amounts, {row: f"in {spec.value_column!r}, {cause}" for row, cause in causes.items()}


def _item_problems(batch: pa.RecordBatch, spec: InputSpec, counts: Array) -> dict[int, str]:
    """The cause at each row that counts and whose item is missing or rounded."""
    column, name = flat(batch.column(spec.item_column)), spec.item_column
    if pa.types.is_integer(column.type) and not column.null_count:
        return {}
    encoded = item_text(column).fill_null("").dictionary_encode()
    ids, codes = ids_of(encoded.dictionary), encoded.indices.to_numpy()
    causes = {code: f"in {name!r}, {cause}" for code, cause in lost_digits(ids).items()}
    are_missing = pc.is_in(ids, pa.array(sorted(NO_NAME))).to_numpy(zero_copy_only=False)
    causes |= dict.fromkeys(np.flatnonzero(are_missing).tolist(), f"{name!r} names no item")
    rows = np.flatnonzero(counts & np.isin(codes, list(causes))).tolist() if causes else []
    return {row: causes[codes[row]] for row in rows}


def _read(batch: pa.RecordBatch, spec: InputSpec, rows: Array) -> Events:
    """The events of rows that Spark has not read.

    A row that is left out cannot be invalid: a guest's view needs no amount.
    """
    rules, left_out = spec.rules, LeftOut()
    malformed = present_texts(batch.column(PROBLEM)) if PROBLEM in batch.schema.names else {}
    counts, fields, problems = np.ones(len(batch), bool), dict[str, Array](), dict[int, str]()
    counts[list(malformed)] = False  # until the end, since nothing in such a line can be trusted
    if rules.time:
        fields["moment"], is_outside = moments_in_window(batch, rules)
        counts &= ~is_outside
    if rules.event:
        fields["factor"], left_out = _weights_of_kinds(batch.column(rules.event), rules, rows * counts)
        counts &= ~np.isnan(fields["factor"])
    if rules.half_life_days:
        days, span = np.floor(fields["moment"] / DAY), PERIOD * rules.half_life_days
        fields["period"] = np.floor(days / span)
        fields["factor"] = fields.get("factor", 1.0) * np.exp2((days - fields["period"] * span) / rules.half_life_days)

    if spec.layout.is_log:
        is_guest = counts & is_nobody(batch.column(spec.columns[0]), spec)
        counts &= ~is_guest
        wording, fields["amount"] = Wording(spec.decimal, spec.missing), np.ones(len(batch))
        if spec.value_column:
            read = np.flatnonzero(counts)
            fields["amount"][read], causes = _amounts(flat(batch.column(spec.value_column)).take(read), spec, wording)
            problems = dict(zip(read[list(causes)].tolist(), causes.values()))
        left_out += LeftOut(guests=int(rows[is_guest].sum()), not_ranked=wording.seen)
        problems |= _item_problems(batch, spec, counts)
    if rules.time:
        timeless = np.flatnonzero(counts & np.isnan(fields["moment"]))
        for row, cell in zip(timeless.tolist(), batch.column(rules.time).take(timeless).to_pylist()):
            problems[row] = f"in {rules.time!r}, {why_no_time(cell, rules.date_order)}"
    counts[list(malformed)] = True
    return Events(counts, problems | malformed, fields, left_out)


def events_of(batch: pa.RecordBatch, spec: InputSpec) -> Events:
    if SUMS["amount"] not in batch.schema.names:
        return _read(batch, spec, np.ones(len(batch), np.int64))
    sums = {name: column for name, column in SUMS.items() if column in batch.schema.names}
    fields = {name: batch.column(column).to_numpy(zero_copy_only=False, writable=True) for name, column in sums.items()}
    rows, is_summed = fields["rows"], batch.column(SUMS["amount"]).is_valid().to_numpy(zero_copy_only=False)
    is_guest = is_summed & is_nobody(batch.column(spec.columns[0]), spec)
    counts, unread = ~is_guest, np.flatnonzero(~is_summed)

    rest = _read(batch.take(unread), spec, rows[unread])
    copies = rows[unread] if spec.rules.combine in ("sum", "mean") else 1
    rest.fields["amount"] *= rest.fields.pop("factor", 1.0) * copies
    for name in fields.keys() & rest.fields.keys():
        fields[name][unread] = rest.fields[name]
    counts[unread] = rest.counts
    problems = dict(zip(unread[list(rest.problems)].tolist(), rest.problems.values()))
    problems |= _item_problems(batch, spec, counts & is_summed)
    return Events(counts, problems, fields, rest.left_out + LeftOut(guests=int(rows[is_guest].sum())))
