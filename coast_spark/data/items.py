"""Item names: when two spellings are one item, and the order that items are kept in."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.arrays import Array
from ..runtime.errors import CoastError, suggestion
from ..runtime.results import Name as Name
from .ids import SPACES, cell_text, id_of

_WHOLE = r"^(0|-?[1-9][0-9]{0,17})$"  # an integer that surely fits in 64 bits
_SORTED_DIGITS = 30  # the width that numbers within names are padded to, for natural order
_DIGITS = re.compile(rf"[0-9]{{1,{_SORTED_DIGITS}}}")  # one such number
_PLAIN = r"^[!-&(-~][!-~]*( [!-~]+)*$"  # ASCII that is tidy already
_MAY_BE_FLOAT = r"^-?[0-9][0-9.]*([eE]\+?[0-9]+|\.0)$"  # a name that `id_of` may rewrite
_ZERO_FRACTION = r"^(-?[0-9]+)\.0+$"  # a whole number written as 3.00


@lru_cache(maxsize=2**18)
def tidy(name: str) -> str:
    """The name without stray spaces, or the apostrophe that guards a formula in CSV."""
    name = " ".join(unicodedata.normalize("NFC", name).replace("\u200b", "").replace("\0", "").strip(SPACES).split())
    return name[1:] if re.match(r"'[=+\-@]", name) else name


@lru_cache(maxsize=2**18)
def item_key(name: str, match_case: bool) -> str:
    """What all spellings of an item share: its id, without regard to stray spaces or Unicode forms."""
    name = id_of(tidy(name))
    return name if match_case else unicodedata.normalize("NFKC", name).casefold()


def word_key(text: str, match_case: bool = False) -> str:
    """What all spellings of a word, a code or a category share. Unlike an id, the code '3.00' is '3'."""
    key = item_key(text, match_case)
    return re.sub(_ZERO_FRACTION, r"\1", key) if key.endswith("0") else key


def _patched(quick: pa.Array, names: pa.Array, plain: pa.Array, slow: Callable[[str], str]) -> pa.Array:
    """The array `quick` where a name is plain, and elsewhere what `slow` makes of the name."""
    others = pc.invert(plain)
    if not pc.any(others).as_py():
        return quick
    return pc.replace_with_mask(quick, others, pa.array(map(slow, names.filter(others).to_pylist()), pa.string()))


def _are_words(names: pa.Array, without: bytes) -> bool:
    """Whether all names are printable ASCII with no space, and none of the bytes in `without`.

    It reads Arrow's buffers, which is far quicker than matching a pattern against each name.
    """
    if names.type != pa.string() or not len(names) or (text := names.buffers()[2]) is None:
        return False
    offsets = np.frombuffer(names.buffers()[1], np.int32, count=len(names) + 1, offset=4 * names.offset)
    letters = np.frombuffer(text, np.uint8)[offsets[0] : offsets[-1]]
    is_printable = letters.min(initial=ord("!")) >= ord("!") and letters.max(initial=0) <= ord("~")
    return is_printable and not any((letters == byte).any() for byte in without)


def tidied(names: pa.Array) -> pa.Array:
    """The names, each as `tidy` gives it."""
    if _are_words(names, without=b"'"):
        return names
    return _patched(names, names, pc.match_substring_regex(names, _PLAIN), tidy)


def item_keys(names: pa.Array, match_case: bool) -> pa.Array:
    """The `item_key` of each name."""
    quick = names if match_case else pc.ascii_lower(names)
    if _are_words(names, without=b"'.+"):
        return quick
    plain = pc.and_not(pc.match_substring_regex(names, _PLAIN), pc.match_substring_regex(names, _MAY_BE_FLOAT))
    return _patched(quick, names, plain, lambda name: item_key(name, match_case))


def without_zero_fractions(names: pa.Array) -> pa.Array:
    """The names with any fraction of zeros dropped: '3' for '3.00'."""
    return names if _are_words(names, without=b".") else pc.replace_substring_regex(names, _ZERO_FRACTION, r"\1")


def word_keys(names: pa.Array) -> pa.Array:
    """The `word_key` of each text."""
    return without_zero_fractions(item_keys(names, False))


def are_whole_numbers(keys: pa.Array) -> bool:
    """Whether all keys are the digits of an integer that fits in 64 bits."""
    return bool(pc.all(pc.match_substring_regex(keys, _WHOLE)).as_py())


def texts(names: Iterable[object]) -> pa.Array:
    return pa.array(list(map(str, names)), pa.string())


def positions_in(keys: pa.Array, among: pa.Array) -> Array:
    """The position of each key in `among`, or -1 if it is not there."""
    return pc.index_in(keys, among).fill_null(-1).to_numpy()


def first_in_order(names: pa.Array, count: int) -> Array:
    """The positions, in no order, of the `count` names that sort first by their bytes."""
    return pc.partition_nth_indices(names, pivot=min(count, len(names))).to_numpy()[:count].astype(np.intp)


def _natural(key: str) -> str:
    """The sort key of natural order: by the key's texts and numbers, one by one, and then by the key itself.

    NUL can separate the parts, since no key has one.
    """
    return _DIGITS.sub(lambda digits: "\0\1" + digits[0].zfill(_SORTED_DIGITS), key) + "\0\0" + key


@dataclass(frozen=True)
class Items:
    """The items in natural order of their names, which no order of rows or columns can change."""

    names: tuple[Name, ...]
    match_case: bool = False

    @classmethod
    def of(cls, spellings: Iterable[str], match_case: bool) -> Items:
        """The items with these spellings. Names are integers when all read as integers, whatever the source."""
        spellings = list(spellings)
        keys = item_keys(texts(spellings), match_case)
        by_key = dict(zip(keys.to_pylist(), spellings))
        whole = are_whole_numbers(keys)
        return cls(tuple(int(key) if whole else by_key[key] for key in sorted(by_key, key=_natural)), match_case)

    def __len__(self) -> int:
        return len(self.names)

    def __reduce__(self) -> tuple[Any, ...]:
        return Items, (self.names, self.match_case)  # tasks are not sent the cached look-ups

    @property
    def n_pairs(self) -> int:
        return len(self) * (len(self) - 1) // 2

    @cached_property
    def keys(self) -> pa.Array:
        """The key of each item, in order."""
        names = texts(self.names)
        keys = item_keys(names, self.match_case)
        if len(keys.unique()) == len(keys):
            return keys
        # An earlier release took 4.006381333082e+12 and 4006381333082 for two items, and its model may have both.
        firsts = positions_in(keys, keys)
        is_shared = np.bincount(firsts)[firsts] > 1
        return pc.if_else(pc.and_(pa.array(is_shared), pc.match_substring_regex(names, _MAY_BE_FLOAT)), names, keys)

    @cached_property
    def index(self) -> dict[str, int]:
        """The position of each item, by its key."""
        return {key: position for position, key in enumerate(self.keys.to_pylist())}

    def find(self, name: Name) -> int | None:
        return self.index.get(item_key(cell_text(name), self.match_case))

    def position(self, name: Name) -> int:
        if (position := self.find(name)) is None:
            raise CoastError(f"The model has no item {name!r}. {suggestion(name, self.names)}")
        return position

    def named(self, order: Iterable[int]) -> list[Name]:
        return [self.names[position] for position in order]

    def only(self, positions: Array) -> Items:
        """The items at these positions, which must ascend."""
        return self if len(positions) == len(self) else Items(tuple(self.named(positions.tolist())), self.match_case)


def most_ranked(weights: Array, count: int) -> Array:
    """The positions, ascending, of the `count` items that most weight ranks; the earlier item wins a tie."""
    if count >= len(weights):
        return np.arange(len(weights))
    return np.sort(np.argsort(-weights, kind="stable")[:count])
