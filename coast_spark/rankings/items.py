"""Item names: when two spellings are one item, and the order that items are kept in."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from ..runtime.errors import CoastError, suggestion

Name = str | int
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")


@lru_cache(maxsize=65_536)
def tidy(name: str) -> str:
    """The name without stray spaces, or the apostrophe that guards a formula in CSV."""
    name = " ".join(unicodedata.normalize("NFC", name).replace("\u200b", "").replace("\0", "").split())
    return name[1:] if re.match(r"'[=+\-@]", name) else name


@lru_cache(maxsize=65_536)
def item_key(name: str, match_case: bool) -> str:
    """What all spellings of an item share. '3.0' is '3', as pandas writes it in a column with gaps."""
    name = re.sub(r"^([0-9]+)\.0+$", r"\1", tidy(name))
    return name if match_case else unicodedata.normalize("NFKC", name).casefold()


def _natural(key: str) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]{1,30})", key)
    return [int(part) if at % 2 else part for at, part in enumerate(parts)], key


@dataclass(frozen=True)
class Items:
    """The items in natural order of their names, which no order of rows or columns can change."""

    names: tuple[Name, ...]
    match_case: bool = False

    @classmethod
    def of(cls, spellings: Iterable[str], match_case: bool) -> Items:
        """Names are integers when all of them read as integers, whatever the source."""
        by_key = {item_key(name, match_case): name for name in spellings}
        keys = sorted(by_key, key=_natural)
        whole = all(_WHOLE.fullmatch(key) for key in keys)
        return cls(tuple(int(key) if whole else by_key[key] for key in keys), match_case)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def n_pairs(self) -> int:
        return len(self) * (len(self) - 1) // 2

    @cached_property
    def index(self) -> dict[str, int]:
        """Key -> position."""
        return {item_key(str(name), self.match_case): at for at, name in enumerate(self.names)}

    def position(self, name: Name) -> int:
        at = self.index.get(item_key(str(name), self.match_case))
        if at is None:
            raise CoastError(f"The model has no item {name!r}. {suggestion(name, self.names)}")
        return at

    def named(self, order: Iterable[int]) -> list[Name]:
        return [self.names[at] for at in order]
