"""Names that are not one item's: a list such as 'a,b,c', a numbered '1. tea', or a tie such as 'Pear|Kiwi'.

They arise where the first rows did not show how the later ones are written.
"""

from __future__ import annotations

import re
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..data.items import are_whole_numbers, item_key, item_keys, positions_in, texts, tidy, without_zero_fractions
from ..runtime.arrays import Array, offsets_of
from .cells import Entries
from .strings import set_members, tiers_in

if TYPE_CHECKING:
    from .spec import InputSpec

LIST_MARKS = (">", "|", ";", ",", "<", " ")
NUMBERING = r"^\d+[.:)]\s+"
SETS = "{}"
"""As a tie separator: each choice is written as a set or a list, such as {'Pear', 'Kiwi'}."""
TIE_MARKS = ("|", ";", "=", ",", "/", " & ", " and ")

Tiers = list[list[str]]
_LIST_MARKS = tuple(mark for mark in LIST_MARKS if mark != "<")


# When scoring, an unknown name may be made of names that the model knows. Each cell is judged alone, so the
# result is the same in any batch, and on a DataFrame that was not seen before.


def _ways_to_split(name: str, marks: tuple[str, ...], is_choice: bool) -> list[tuple[str, Tiers]]:
    if is_choice:
        ways = [("|", [set_members(name)]), *((mark, [name.split(mark)]) for mark in marks if mark in name)]
    else:
        ways = [("", [[name]]), *((mark, tiers_in(name, mark)) for mark in marks if mark in name)]
    return [
        (mark, [[re.sub(NUMBERING, "", tidy(part)) for part in tier if part.strip()] for tier in tiers])
        for mark, tiers in ways
    ]


def _respellings(labels: pa.Array, spec: InputSpec, known: pa.Array) -> dict[int, Tiers]:
    is_choice = spec.container == "columns"
    marks = TIE_MARKS if is_choice else _LIST_MARKS
    is_unknown = positions_in(item_keys(labels, spec.match_case), known) < 0
    if not is_unknown.any():
        return {}
    if " " in marks and pc.any(pc.match_substring(known, " ")).as_py():  # then words are not items
        marks = marks[:-1]
    pattern = "|".join([NUMBERING, r"[\[{]", *map(re.escape, marks)])
    suspects = np.flatnonzero(is_unknown & pc.match_substring_regex(labels, pattern).to_numpy(zero_copy_only=False))
    ways = {code: _ways_to_split(labels[code].as_py(), marks, is_choice) for code in suspects.tolist()}
    parts = texts({part for its in ways.values() for _, tiers in its for tier in tiers for part in tier})
    known_parts = set(parts.filter(pa.array(positions_in(item_keys(parts, spec.match_case), known) >= 0)).to_pylist())

    def is_borne_out(mark: str, tiers: Tiers) -> bool:
        """Whether enough parts are known items.

        'Paris, Texas' may be a new item beside 'Paris', but names seldom have '>' or '|' in them.
        """
        are_known = [part in known_parts for tier in tiers for part in tier]
        if mark in (">", "|"):
            return any(are_known)
        if is_choice or (mark == " " and not all(item_key(tier[0], True).isdecimal() for tier in tiers if tier)):
            return bool(are_known) and all(are_known)
        return sum(are_known) * 2 > len(are_known) or (len(are_known) > 2 and sum(are_known) > 1)

    found = {
        code: next((tiers for mark, tiers in its if is_borne_out(mark, tiers)), None) for code, its in ways.items()
    }
    return {code: tiers for code, tiers in found.items() if tiers}


def _spliced(entries: Entries, respellings: dict[int, Tiers], is_respelled: Array) -> Entries:
    """The entries, with the parts of a name in the place of each one that is marked."""
    assert entries.codes is not None
    parts = [
        (part, place / len(tiers))
        for tiers in respellings.values()
        for place, tier in enumerate(tiers)
        for part in tier
    ]
    n_labels = len(entries.labels)
    sizes, starts = np.ones(n_labels, np.int64), np.zeros(n_labels, np.int64)
    sizes[list(respellings)] = [sum(map(len, tiers)) for tiers in respellings.values()]
    starts[list(respellings)] = offsets_of(sizes[list(respellings)])[:-1]

    counts = np.where(is_respelled, sizes[entries.codes], 1)
    source = np.repeat(np.arange(len(counts)), counts)
    is_part, old_codes = is_respelled[source], entries.codes[source]
    part_of = np.where(is_part, starts[old_codes] + np.arange(len(source)) - offsets_of(counts)[source], 0)
    places = source if entries.values is None else entries.values[source]
    return replace(
        entries,
        labels=pa.concat_arrays([entries.labels, texts(part for part, _ in parts)]),
        lengths=np.diff(offsets_of(counts)[offsets_of(entries.lengths)]),
        codes=np.where(is_part, n_labels + part_of, old_codes).astype(np.int32),
        values=places + is_part * np.array([within for _, within in parts])[part_of],
    )


def _as_whole_numbers(entries: Entries, known: pa.Array) -> Entries:
    """The entries with '91.00' read as 91, where all of a model's items are integers."""
    labels = without_zero_fractions(entries.labels)
    if labels.equals(entries.labels) or not are_whole_numbers(known):
        return entries
    return replace(entries, labels=labels)


def respelled(entries: Entries, spec: InputSpec, known: pa.Array) -> Entries:
    """The entries with lists, ties and numbering taken apart, where the parts are among the `known` items' keys."""
    entries = _as_whole_numbers(entries, known)
    if not spec.lists_items or spec.container not in ("text", "columns") or spec.names:
        return entries
    if entries.codes is None or not (respellings := _respellings(entries.labels, spec, known)):
        return entries
    is_respelled = np.isin(entries.codes, list(respellings))
    if spec.container == "text" and spec.layout.is_ordered:  # in 'a > b,c', are b and c in order or tied?
        lists = [code for code, tiers in respellings.items() if len(tiers) > 1]
        is_respelled &= ~(np.isin(entries.codes, lists) & np.repeat(entries.lengths > 1, entries.lengths))
    spliced = _spliced(entries, respellings, is_respelled)
    return replace(spliced, values=np.zeros(spliced.lengths.sum())) if spec.layout.ties_all_items else spliced
