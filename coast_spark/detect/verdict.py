"""One sound candidate is read. Several, or none, are an error that says what each would give."""

from __future__ import annotations

import os
import shlex
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..data.attributes import Attribute, as_text
from ..formats.table import Table
from ..ingest.layouts import BASKETS, EVENTS, LAYOUTS, ORDERS
from ..ingest.spec import InputSpec
from ..runtime.errors import CoastError, counted, listed, shown, suggestion
from ..runtime.options import ReadOptions, read_options
from ..storage.locations import TABLE
from .attributes import attribute_of, category, text_shapes
from .findings import Finding, Offer, findings, with_declared
from .head import HEAD_ROWS, Head, Priority
from .header import is_captions
from .judge import AS_BASKETS
from .words import COUNT_WORDS, PERSON_WORDS, describes_the_row, mentions, words

_MEANINGS = {
    "ranks": "As ranks, lower is better",
    "scores": "As scores, higher is better",
    None: "As an order, best first",
}
_MOST_SHOWN = 6  # findings that an error lists
_MOST_LOGS = 3  # that are offered beside a question about something else
_SEARCHED_ROWS = 100  # among which a preview looks for one that tells the offers apart

_AS_CATEGORY = ":category"


# Errors that list each possible spec, with a preview and the options that choose it


def as_keywords(options: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items())


def as_flags(options: Mapping[str, Any]) -> str:
    def field(name: str) -> str:
        return '"' + name.replace('"', '""') + '"' if "," in name or '"' in name or name != name.strip() else name

    def flag(name: str, value: Any) -> str:
        if isinstance(value, bool):
            return f"--{'' if value else 'no-'}{name}"
        if name == "event-weights":
            value = [f"{kind}={weight:g}" for kind, weight in value]
        text = ",".join(map(field, value)) if isinstance(value, list | tuple) else str(value)
        return f"--{name}{'=' if text.startswith('-') else ' '}{shlex.quote(text)}"

    return " ".join(flag(name.replace("_", "-"), value) for name, value in options.items())


def name_of(finding: Finding) -> str:
    title, columns = finding.candidate.title, finding.candidate.columns
    return listed(columns, 4) if title in ("", *columns) else f"{title!r} ({listed(columns, 2)})"


def _telling_row(offers: Sequence[Offer]) -> int:
    """The first row that the offers read differently, since a preview is there to tell them apart."""
    previews = zip(*(offer.trial.in_words(_SEARCHED_ROWS) for offer in offers))
    return next((row for row, texts in enumerate(previews) if len(set(texts)) > 1), 0)


def _offer_lines(finding: Finding, options: Sequence[Mapping[str, Any]]) -> list[str]:
    row = _telling_row(finding.offers)
    return [_offer_line(offer, its_options, row) for offer, its_options in zip(finding.offers, options)]


def _offer_line(offer: Offer, options: Mapping[str, Any], row: int) -> str:
    spec, trial = offer.spec, offer.trial
    meaning = "As tasks" if spec.layout.is_task else _MEANINGS[spec.numbers]
    meaning = f"As {spec.describe()}" if spec.layout == EVENTS else meaning
    meaning = "As baskets" if options.get("layout") == "baskets" else meaning
    first = next(iter(trial.in_words(row + 1)[row:]), None) or "no valid row: " + (trial.problems or ["none counts"])[0]
    return f"{meaning}: {first}. For this, give {as_keywords(options)} ({as_flags(options)})."


def _doubt_of(finding: Finding) -> str:
    layouts = {offer.spec.numbers for offer in finding.offers}
    spec = finding.offers[0].spec
    where = listed(spec.columns[-1:] if spec.layout.is_long_table else finding.candidate.columns, 4)
    if finding.candidate.asks_for or "missing" in finding.offers[0].options:
        return f"{name_of(finding)} can be read only if you say how: {finding.candidate.evidence}."
    if None in layouts:
        return f"The integers in {where} could be orders or ranks, which give different results."
    return f"The numbers in {where} could be ranks or scores."


def _command(head: Head, added: Mapping[str, Any]) -> list[str]:
    """The line with a command that takes the first offer, if the input is a file or a table."""
    if not head.table.sources:
        return []
    plain, source = ReadOptions(), head.table.sources[0]
    given = {name: value for name, value in vars(head.options).items() if value != getattr(plain, name)}
    location = source if source.startswith(TABLE) else head.table.name
    return [f"To take the first: coast fit {shlex.quote(location)} {as_flags(given | dict(added))}"]


def _suggestions(head: Head, findings: Sequence[Finding], asked_about: Sequence[Finding] = ()) -> list[str]:
    """The lines for what else the table may be: what nothing in it says, or a log that was not `asked_about`."""
    logs = [finding for finding in findings if finding.candidate.layout == EVENTS and not finding.doubt]
    suggested = [finding for finding in findings if finding.candidate.priority == Priority.SUGGESTED]
    if asked_about and not suggested and not any(finding in logs for finding in asked_about):
        suggested = logs[:_MOST_LOGS]
    if not suggested:
        return []
    question = "If it is a log, which column is the person, which the item, and which the amount? The likeliest:"
    if suggested[0].candidate.layout == BASKETS:
        question = f"{name_of(suggested[0])} may each say whether a row has that item:"
    offers = [
        (offer, offer.options or options_for(head, finding, offer)) for finding in suggested for offer in finding.offers
    ]
    lines = ["  " + _offer_line(offer, options, 0) for offer, options in offers]
    return [question, *lines, *_command(head, offers[0][1])]


def which_one(head: Head, findings: Sequence[Finding], options: Sequence[Sequence[Mapping[str, Any]]]) -> list[str]:
    """The lines of the question. `options` has those of each offer of each finding."""
    if all(finding.candidate.layout == EVENTS for finding in findings):
        ways = counted(len(findings), "way")
        lines = [f"{head.table.name} is a log that could be ranked in {ways}. Say which:"]
        lines += ["  " + line for finding, choices in zip(findings, options) for line in _offer_lines(finding, choices)]
        lines += _command(head, options[0][0])
    elif len(findings) == 1:
        lines = [_doubt_of(findings[0]), *("  " + line for line in _offer_lines(findings[0], options[0]))]
    else:
        lines = [
            f"{head.table.name} has {len(findings)} questions that could each hold the rankings. Say which to read:"
        ]
        for finding, choices in zip(findings[:_MOST_SHOWN], options):
            lines += [f"  {name_of(finding)}", *("    " + line for line in _offer_lines(finding, choices))]
        if len(findings) > _MOST_SHOWN:
            lines.append(f"  and {len(findings) - _MOST_SHOWN} more, which `coast inspect` shows.")
        if findings[0].candidate.layout == EVENTS:
            lines += _command(head, options[0][0])
    if any("transpose" in finding.candidate.asks_for for finding in findings):
        lines.append("If each row is a ranker after all, give transpose=False (--no-transpose).")
    if len({finding.candidate.columns[2] for finding in findings if finding.candidate.is_long_table}) > 2:
        lines.append("If those columns of numbers are the items after all, name them with the column option.")
    return lines


def none_found(head: Head, doubted: Sequence[Finding], suggestions: Sequence[str]) -> CoastError:
    if errors := [finding.error for finding in doubted[:1] if finding.error]:
        return CoastError(f"{errors[0]}{head.table.hint}") if head.table.hint else errors[0]
    lines = [
        f"No rankings were recognised in the columns of {head.table.name}: {listed(head.names, 20)}.{head.table.hint}"
    ]
    lines += [f"  Not {name_of(finding)}: {finding.doubt}." for finding in doubted[:_MOST_SHOWN]]
    lines += suggestions
    if not any(finding.candidate.fault for finding in doubted):
        *others, last = (layout.summary for layout in LAYOUTS.values())
        lines.append(
            "If some of them do hold rankings, name them with the column option, and say what they hold with layout: "
            f"{', '.join(others)} or {last}."
        )
    return CoastError("\n".join(lines))


# Choosing the spec


def _stem(finding: Finding) -> str:
    return os.path.commonprefix(finding.candidate.columns).rstrip(" _.:#-[(")


def _asked_for(head: Head, findings: list[Finding], question: str) -> list[Finding]:
    """The findings whose title or stem is the question; failing that, those whose title has its words in a row."""
    asked = words(question)
    exact = [finding for finding in findings if asked in (words(finding.candidate.title), words(_stem(finding)))]
    partly = [
        finding for finding in findings if f" {' '.join(asked)} " in f" {' '.join(words(finding.candidate.title))} "
    ]
    if not (chosen := exact or partly) or not asked:
        titles = [title for finding in findings if (title := finding.candidate.title or _stem(finding))]
        advised = suggestion(question, titles) if titles else "Its rankings have no titles; give the column option."
        raise CoastError(f"{head.table.name} has no ranking question {question!r}. {advised}")
    return chosen


def contenders(head: Head, findings: list[Finding]) -> list[Finding]:
    """The sound findings of the highest priority. A doubt gives way to the user's word, unless it is decisive."""
    options, every_finding = head.options, findings
    findings = [finding for finding in findings if finding.candidate.priority > Priority.SUGGESTED]
    if options.question is not None and not options.column:
        findings = _asked_for(head, findings, options.question)
    sound = [finding for finding in findings if not finding.doubt]
    if not sound and options.layout:
        sound = [finding for finding in findings if not finding.is_decisive and finding.offers]
    # A ranking that is there but cannot be read is not passed over for something lesser.
    broken = [finding for finding in findings if finding.error or finding.candidate.fault]
    if not sound or (broken and broken[0].candidate.priority > sound[0].candidate.priority):
        raise none_found(head, broken if sound else findings, _suggestions(head, every_finding))
    return [finding for finding in sound if finding.candidate.priority == sound[0].candidate.priority]


def _gives(head: Head, added: dict[str, Any], spec: InputSpec) -> bool:
    given = {name: value for name, value in vars(head.options).items() if value is not None}
    try:
        other = head.with_options(read_options(given | added))
        chosen = contenders(other, findings(other))
    except CoastError:
        return False
    return len(chosen) == 1 and chosen[0].is_unambiguous and chosen[0].offers[0].spec == spec


def options_for(head: Head, finding: Finding, offer: Offer) -> dict[str, Any]:
    """The fewest options that give this spec. They are tried before they are advised."""
    if offer.head.table is not head.table:
        return offer.options
    spec, options = offer.spec, offer.options
    plain = {name: value for name, value in options.items() if name not in ("column", "layout")}
    titles = filter(None, [_stem(finding) if head.table.labels else "", finding.candidate.title])
    tries = [
        plain,
        options,
        *({"question": title} | options for title in titles),
        {"column": list(spec.columns)} | options,
    ]
    spelled_out: dict[str, Any] = {"layout": spec.layout.name, "column": list(spec.columns)}
    if spec.values:
        spelled_out["values"] = spec.values
    return next((attempt for attempt in tries if _gives(head, attempt, spec)), spelled_out | options)


def _may_be_weights(name: str) -> bool:
    return name.lower() in COUNT_WORDS or mentions(name, ["weight"])


def _unused_weights_and_users(head: Head, spec: InputSpec, unused: list[str]) -> Iterator[str]:
    if not spec.weight and head.options.weight is None and spec.layout != EVENTS:
        for name in filter(_may_be_weights, unused):
            yield f"The column {name!r} is not used. If it holds weights, name it with the weight option."
    if head.options.user is None and not spec.is_long:
        for column in head.of(unused):
            has_repeats = 1 < len(column.vocabulary) <= 0.7 * len(column.texts)
            if has_repeats and mentions(name := column.name, PERSON_WORDS):
                yield f"Each row is read as a person of its own. If {name!r} says whose it is, give user={name!r}."
                break


def _empty_neighbours(head: Head, spec: InputSpec, unused: list[str]) -> list[str]:
    """The empty columns that follow the spec's.

    A last choice, a worst or a flag for ties may be filled only further down.
    """
    names = list(head.names)
    following = [name for before, name in zip(names, names[1:]) if before in spec.columns and name in unused]
    if len(head.rows) < HEAD_ROWS or spec.container != "columns":
        return []
    return [column.name for column in head.of(following) if column.is_plain and not column.vocabulary]


def _remarks(head: Head, chosen: Finding, findings: Sequence[Finding]) -> Iterator[str]:
    """What the user may have meant to be read, and is not."""
    spec = chosen.offers[0].spec
    unused = [name for name in spec.others if name not in head.aside and name != spec.worst_flag]
    yield from _unused_weights_and_users(head, spec, unused)
    may_be_baskets = spec.layout == ORDERS and not head.options.layout and spec.separator != ">"
    if may_be_baskets and chosen.offers[0].trial.keeps_one_order:
        yield f"The items hardly ever change places. {AS_BASKETS}."
    if head.options.column or head.options.question:
        return
    if unseen := _empty_neighbours(head, spec, unused):
        yield (
            f"Did not read {listed(unseen)}, as empty in the first {HEAD_ROWS} rows. "
            "If later rows have a part of the ranking there, give all its columns in column."
        )
    rivals = [other for other in findings if other is not chosen and not other.doubt and other.candidate.title]
    if rivals:
        names = ", ".join(map(name_of, rivals[:3]))
        yield f"Did not read {names}, as less like a ranking. The question option reads another."
    if spec.container == "columns" and spec.numbers:
        numeric = [column.name for column in head.of(unused) if column.is_numeric and not column.blank]
        if left := [name for name in numeric if not describes_the_row(name) and not _may_be_weights(name)]:
            yield f"Left out the numbers in {listed(left)}. If they are items, give them all in column."


def _check_no_captions(head: Head, spec: InputSpec) -> None:
    """A file's captions are skipped when it is read. In a DataFrame they would be taken for items."""
    columns = [column for column in head.all_columns.values() if column.is_plain]
    if not spec.lists_items or spec.declared or head.options.header is not None:
        return
    if not all(column.is_plain for column in head.of(spec.columns)):
        return
    cells = (["" if cell is None else str(cell) for cell in column.values.to_pylist()] for column in columns)
    first, *body = zip(*cells)
    if is_captions(first, body):
        raise CoastError(
            f"The first row of {head.table.name}, {shown(', '.join(first))}, looks like a second row of the header. "
            "Leave it out; or, if it is a ranking, give header=True."
        )


def detect(table: Table, options: ReadOptions, notes: list[str]) -> InputSpec:
    """The one spec that the table's first rows support.

    Raises the question for the user if there are several, or none.
    """
    head = with_declared(Head(table, options))
    every_finding = findings(head)
    chosen = contenders(head, every_finding)
    if len(chosen) > 1 or not chosen[0].is_unambiguous:
        choices = [[options_for(head, finding, offer) for offer in finding.offers] for finding in chosen[:6]]
        raise CoastError("\n".join([*which_one(head, chosen, choices), *_suggestions(head, every_finding, chosen)]))
    spec = chosen[0].offers[0].spec
    if options.layout not in (None, spec.layout.name) and spec.layout.is_task:
        raise CoastError(
            f"{table.name} holds {spec.describe()}. As {options.layout}, the first column would always win. "
            f"Give layout={spec.layout.name!r}, or name the columns with the column option."
        )
    _check_no_captions(head, spec)
    notes += _remarks(head, chosen[0], every_finding)
    return spec


# The columns of `split_on`: they are set apart, and the rest is detected


def without_columns(table: Table, names: Sequence[str]) -> Table:
    if not names:
        return table
    # Not `drop`, with which Spark would also take a column whose name differs in letter case.
    return table.with_data(table.select([name for name in table.columns if name not in names]).data)


def _is_empty(table: Table, name: str, shapes: Counter[str] | None) -> bool:
    if shapes is not None:
        return not any(shapes)
    return not any(as_text(table.select([name]).where_not_null(name).head(HEAD_ROWS)[name]).to_pylist())


def detect_with_attributes(
    table: Table, options: ReadOptions, split_on: Sequence[str], notes: list[str], earlier: Sequence[Attribute] = ()
) -> InputSpec:
    """The spec of a table with attributes, which are no part of the ranking whatever they look like.

    An empty one keeps its `earlier` kind.
    """
    if not split_on:
        return detect(table, options, notes)
    names = [name if name in table.columns else name.removesuffix(_AS_CATEGORY) for name in split_on]
    table.check_has(names)
    for name in names:
        roles = *(options.column or ()), options.weight, options.user, options.time, options.event
        if names.count(name) > 1 or name in roles:
            raise CoastError(f"{name!r} is named twice. A column of split_on can have no other role.")
    spec = detect(without_columns(table, names), options, notes)
    shapes, before = text_shapes(table, names), {attribute.name: attribute for attribute in earlier}
    attributes = []
    for name, given in zip(names, split_on):
        if name in before and _is_empty(table, name, shapes.get(name)):
            attributes.append(before[name])
        elif name != given:
            attributes.append(category(name, options))
        else:
            attributes.append(attribute_of(name, table.column_type(name), shapes.get(name), options))
    kinds = {"number": "numbers", "date": "dates", "instant": "dates in UTC", "category": "categories"}
    notes.append(
        "The questions are about "
        + ", ".join(f"{attribute.name!r} ({kinds[attribute.kind]})" for attribute in attributes)
        + "."
    )
    return replace(spec, attributes=tuple(attributes))
