"""The words of the items' titles, as an attribute: what a segment's items may share where no one item stands out."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from ..model.item_table import ItemAttribute

_MIN_TITLES = 3  # that have a word or a phrase. With fewer it is one item's name, and no theme
_MIN_WORD_LENGTH = 3  # characters
_WORD = re.compile(r"[^\W\d_]+(?:['\u2019][^\W\d_]+)?|\w+")
_FILLERS = frozenset({"the", "and", "for", "with", "from", "set", "pack", "edition", "item"})


def _is_telling(word: str) -> bool:
    return len(word) >= _MIN_WORD_LENGTH and word[0].isalpha() and word.lower() not in _FILLERS


def _phrases(title: str) -> set[str]:
    """A title's runs of up to three words that start and end with a telling one, as in 'Call of Duty'."""
    words = [(match.start(), match.end()) if _is_telling(match[0]) else None for match in _WORD.finditer(title)]
    return {
        title[first[0] : last[1]]
        for place, first in enumerate(words)
        for last in words[place : place + 3]
        if first and last
    }


def title_words(titles: Sequence[str]) -> ItemAttribute:
    """The attribute whose values are the phrases that several titles have, each in its commonest spelling."""
    of_titles = [_phrases(title) for title in titles]
    spellings: dict[str, Counter[str]] = defaultdict(Counter)
    for phrases in of_titles:
        for phrase in sorted(phrases):
            spellings[phrase.lower()][phrase] += 1
    shared = sorted(key for key, counts in spellings.items() if counts.total() >= _MIN_TITLES)
    code_of = {key: code for code, key in enumerate(shared)}
    codes = [sorted({code_of[key] for key in map(str.lower, phrases) if key in code_of}) for phrases in of_titles]
    return ItemAttribute(
        name="title",
        values=tuple(spellings[key].most_common(1)[0][0] for key in shared),
        lengths=np.array(list(map(len, codes)), np.int64),
        codes=np.array([code for of_title in codes for code in of_title], np.int64),
    )
