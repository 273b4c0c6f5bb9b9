"""Every ranking that a table may hold, each with the judge's word on it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ..formats.transpose import transposed
from ..ingest.cells import container_of
from ..ingest.layouts import BEST_WORST, EVENTS, LONG, ORDERS, PAIRS, RowLayout
from ..ingest.spec import InputSpec
from ..runtime.errors import CoastError, EmptyInputError, suggestion
from ..runtime.options import ReadOptions, read_options
from .head import HEAD_ROWS, Candidate, Head, Priority
from .interpret import fields_in, interpretations
from .judge import Case, Trial, doubt_about, is_called_a_ranking, padding_word
from .recognisers import best_worst, candidates, events, pairs
from .rules import row_options
from .values import distinct_share
from .words import OUTCOME_WORDS, RANK_WORDS, SCORE_WORDS, is_unnamed, mentions

_SKIPPED_SHARE = 0.2  # of the first rows, which an offer may leave out as invalid


@dataclass(frozen=True, eq=False)
class Offer:
    """One spec, and the options that the user would have to add for it."""

    head: Head
    spec: InputSpec
    options: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def trial(self) -> Trial:
        return Trial.of(self.head, self.spec)


@dataclass(frozen=True, eq=False)
class Finding:
    candidate: Candidate
    offers: list[Offer] = field(default_factory=list)
    doubt: str | None = None
    is_decisive: bool = False  # the doubt holds even though the user named the layout
    error: CoastError | None = None  # that reading it gives

    @property
    def is_unambiguous(self) -> bool:
        return len(self.offers) == 1 and not self.offers[0].options


def with_declared(head: Head) -> Head:
    """The head with what the table's format declares, unless an option overrides it."""
    table, options = head.table, head.options
    if "layout" in table.declared and options.layout not in (None, table.declared["layout"]):
        raise CoastError(f"The rankings of {table.name} are orders. Leave out layout={options.layout!r}.")
    defaults = {name: value for name, value in table.declared.items() if getattr(options, name) is None}
    if table.transposed:  # these were about the table as it came
        defaults |= {"column": table.declared["column"], "items": None}
    return Head(table, replace(options, **defaults), head.whole) if defaults else head


def _recognised(head: Head, names: tuple[str, ...]) -> Iterator[Candidate]:
    """The candidates that have just these columns. Choices stay in the order in which the user named them."""
    may_be_tasks = any(mentions(name, OUTCOME_WORDS | SCORE_WORDS) for name in names)
    for proposed in candidates(head.only(names)):
        if proposed.asks_for or not proposed.layout or set(proposed.columns) != set(names):
            continue
        if proposed.layout.is_task and not may_be_tasks:
            continue
        if proposed.layout.is_long and proposed.columns != names:
            continue
        is_choices = proposed.layout == ORDERS and not proposed.spec_fields
        yield replace(proposed, columns=names) if is_choices else proposed


def _in_records(head: Head, paths: Sequence[str]) -> Candidate | None:
    """The candidate for paths such as 'events.aid', the items in a list of records.

    A second path names their values.
    """
    name, layout = paths[0].rpartition(".")[0], head.layout
    if paths[0] in head.names or name not in head.names or container_of(head.table.column_type(name)) != "pairs":
        return None
    fields, known = tuple(path.removeprefix(name + ".") for path in paths), fields_in(head.all_columns[name].values)
    for unknown in (each for each in fields if each not in known):
        raise CoastError(f"The records in {name!r} have no field {unknown!r}. {suggestion(unknown, known)}")
    n_fields = min(len(fields), 2)
    if layout:
        n_fields = 1 if layout == ORDERS else 2
    if len(fields) != n_fields or (layout and layout.column_roles):
        raise CoastError(
            f"Of the records in {name!r}, give the item's field for orders, and also its value's for ranks or scores."
        )
    layout, evidence = ORDERS if len(fields) == 1 else layout, "the column option names it"
    return Candidate(
        (name,), layout, Priority.NAMED, evidence, is_proved_by_names=True, spec_fields={"record_fields": fields}
    )


def _check_not_in_records(head: Head, paths: Sequence[str]) -> None:
    for path in paths:
        if path not in head.names and (name := path.rpartition(".")[0]) in head.names:
            raise CoastError(
                f"{path!r} is inside the column {name!r}. To read it beside other columns, give it a column of its "
                "own first, and each record a row, as Spark's inline and pandas' json_normalize do."
            )


def _given(head: Head) -> list[Candidate]:
    """The candidates for the columns that the user named.

    Without a layout, they are what a recogniser makes of them.
    """
    options = head.options
    if in_records := _in_records(head, paths := options.column or ()):
        return [in_records]
    _check_not_in_records(head, paths)
    layout, names = head.layout, tuple(map(head.resolve, paths))
    if layout and len(names) not in layout.column_counts:
        raise CoastError(f"With layout={layout.name!r}, column is {layout.column_roles}.")
    if layout and layout.is_long and len(set(names)) < len(names):
        raise CoastError(f"column names one column twice: {list(names)}.")
    if layout in (None, BEST_WORST) and (of_flags := best_worst.given_flagged(head, names)):
        return [of_flags]
    if layout == PAIRS:
        return [pairs.given(head, names)]
    if layout == BEST_WORST:
        return [best_worst.given(head, names)]
    if layout is None and len(names) > 1:
        recognised = [replace(candidate, priority=Priority.NAMED) for candidate in _recognised(head, names)]
        if recognised:
            return [recognised[0], *(other for other in recognised[1:] if other.layout == EVENTS)]
        layout = _layout_of_unrecognised(head, names)
    return [Candidate(names, layout, Priority.NAMED, "the column option names it", is_proved_by_names=True)]


def _layout_of_unrecognised(head: Head, names: tuple[str, ...]) -> RowLayout | None:
    """The layout of several named columns that no recogniser knows. None leaves it to their numbers."""
    filled = [column for column in head.of(names) if not column.blank]
    are_names = bool(filled) and not any(column.has_amounts for column in filled)
    *before, is_last_a_value = (mentions(name, RANK_WORDS | SCORE_WORDS) for name in names)
    ends_in_value = len(names) > 2 and is_last_a_value and not any(before)
    if ends_in_value and not are_names and not all(column.is_numeric for column in filled):
        return LONG
    if row_options(head.options):
        return LONG if len(names) > 3 or (len(names) == 3 and head.options.values) else EVENTS
    return ORDERS if are_names else None


def _offers_with(head: Head, added: dict[str, Any]) -> list[Offer]:
    """What the table would give with more options."""
    given = {name: value for name, value in vars(head.options).items() if value is not None}
    options: ReadOptions = read_options(given | added)
    turned = added.get("transpose") and Head(transposed(head.table, options), options, head.whole)
    with_them = findings(with_declared(turned or head.with_options(options)))
    matching = [finding for finding in with_them if not finding.doubt]
    return [replace(offer, options=added | offer.options) for finding in matching[:1] for offer in finding.offers]


def _asking_about(word: str, head: Head, candidate: Candidate, as_an_item: Offer) -> Finding:
    """A finding with two offers: that the word means 'not ranked', and that it is an item."""
    spelled_out = {"column": list(candidate.columns), "layout": "orders"}
    as_missing = _offers_with(head, {"missing": [*(head.options.missing or ()), word]} | spelled_out)
    evidence = f"{word!r} fills the rest of many rows and starts none, so it seems to mean 'not ranked'"
    return Finding(replace(candidate, evidence=evidence), [*as_missing, replace(as_an_item, options=spelled_out)])


def _if_it_succeeds(offer: Offer) -> Offer | None:
    """The offer, unless it is of a log and fails on the rows seen.

    A few may be skipped, and a column may be empty only so far.
    """
    trial, amount = offer.trial, offer.spec.value_column if offer.spec.layout == EVENTS else None
    is_unseen = amount and offer.head.all_columns[amount].blank and len(offer.head.rows) == HEAD_ROWS
    if offer.spec.layout != EVENTS or not trial.problems or is_unseen or offer.head.options.on_invalid == "skip":
        return offer
    are_few = trial.rankings and len(trial.problems) <= _SKIPPED_SHARE * len(offer.head.rows)
    return replace(offer, options=offer.options | {"on_invalid": "skip"}) if are_few else None


def _tried(head: Head, candidate: Candidate, is_beside_log: bool = False) -> Finding:
    """The finding for one candidate: its specs, tried on the first rows, and any doubt about them."""
    if candidate.fault:
        return Finding(candidate, doubt=candidate.fault, is_decisive=True)
    try:
        if candidate.asks_for:
            tried = _offers_with(head, candidate.asks_for)
            if offers := list(filter(None, map(_if_it_succeeds, tried))):
                return Finding(candidate, offers)
            return Finding(candidate, doubt=tried[0].trial.problems[0] if tried else "it could not be read")
        offers = [Offer(head, each.spec, each.options) for each in interpretations(head, candidate)]
        if head.options.column or (candidate.is_called_the_ranking and offers[-1].spec.container != "text"):
            return Finding(candidate, offers)
        case = Case(head, candidate, offers[-1].trial, is_beside_log)
        if doubt := doubt_about(case):
            return Finding(candidate, offers, *doubt)
        if word := padding_word(case):
            return _asking_about(word, head, candidate, offers[0])
        return Finding(candidate, offers)
    except EmptyInputError:
        raise
    except CoastError as error:
        doubt_text = str(error).rstrip(".")
        return Finding(candidate, doubt=doubt_text, is_decisive=True, error=None if candidate.asks_for else error)


def _gives_way(earlier: Finding, log: Candidate) -> bool:
    """Whether a long table yields to a log.

    It does if it would have to ask what its numbers are, and the log's names say that they are amounts.
    """
    is_explained = log.layout == EVENTS and not log.asks_for and set(earlier.candidate.columns) <= set(log.columns)
    return is_explained and not earlier.is_unambiguous


def _keeps_out(earlier: Finding, later: Candidate) -> bool:
    """Whether an earlier finding has a claim on the later candidate's columns."""
    holder = earlier.candidate
    if (earlier.doubt and not holder.fault) or {*holder.columns, *holder.explains}.isdisjoint(later.columns):
        return False
    # Two questions may share the items shown, and two specs of a long table or a log their columns.
    shares_columns = holder.layout is not None and (holder.layout.is_long or holder.layout == BEST_WORST)
    is_alike = holder.layout == later.layout or (holder.is_long_table and later.is_long_table)
    return not (shares_columns and is_alike and holder.priority == later.priority)


def _shows_a_log(head: Head, candidate: Candidate) -> bool:
    if candidate.layout != EVENTS or candidate.priority != Priority.LOGGED:
        return False
    person = head.all_columns[candidate.columns[0]]
    return len(person.vocabulary) < len(person.texts)


def _beside_a_log(head: Head, candidate: Candidate) -> Candidate:
    """The candidate, lowered to the log's priority if it is a list that nothing calls a ranking, such as toppings."""
    is_unproved = candidate.priority == Priority.LISTED and not is_called_a_ranking(head, candidate)
    return replace(candidate, priority=Priority.LOGGED) if is_unproved else candidate


def _may_be_a_log_too(head: Head, finding: Finding) -> bool:
    """Whether a finding is mere columns of numbers, or a long table whose names say nothing or whose items repeat."""
    candidate = finding.candidate
    if finding.is_unambiguous or candidate.is_proved_by_names or candidate.priority >= Priority.RANKED:
        return False
    if not candidate.is_long_table:
        return candidate.priority <= Priority.NUMBERS
    *keys, value = head.of(candidate.columns)
    says_nothing = not is_unnamed(value.name) and not mentions(value.name, RANK_WORDS | SCORE_WORDS)
    return says_nothing or distinct_share(*keys) < 1


def _may_be_an_unnamed_log(head: Head, judged: list[Finding]) -> bool:
    """Whether nothing will be read unasked, and no name has shown what the table is."""
    options = head.options
    if options.column or options.question or options.values or head.layout not in (None, EVENTS):
        return False
    sound = [finding for finding in judged if not finding.doubt and finding.candidate.priority > Priority.SUGGESTED]
    return all(_may_be_a_log_too(head, finding) for finding in sound)


def findings(head: Head) -> list[Finding]:
    """Every candidate with its judgement, in order of priority.

    Of two that claim a column, the later one is dropped.
    """
    proposed = _given(head) if head.options.column else candidates(head)
    if has_log := any(_shows_a_log(head, candidate) for candidate in proposed):
        proposed = [_beside_a_log(head, candidate) for candidate in proposed]
    judged: list[Finding] = []
    for candidate in sorted(proposed, key=lambda candidate: -candidate.priority):
        judged = [earlier for earlier in judged if not _gives_way(earlier, candidate)]
        if not any(_keeps_out(earlier, candidate) for earlier in judged):
            judged.append(_tried(head, candidate, has_log))
    if _may_be_an_unnamed_log(head, judged):
        judged += [_tried(head, candidate) for candidate in events.suggest(head)]
    return [finding for finding in judged if not finding.doubt or finding.candidate.priority > Priority.SUGGESTED]
