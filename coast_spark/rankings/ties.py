"""Two names in one choice, as in 'Pear|Kiwi'."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc

from .items import item_key, item_keys

_SEPARATORS = ("|", ";", "=", ",", "/", " & ", " and ")


def tie_separator(names: pa.Array) -> str | None:
    """What joins some of these names out of the others. 'Rock/Pop' is one item unless both halves are items too."""
    for separator in _SEPARATORS:
        joined = names.filter(pc.match_substring(names, separator)).to_pylist()
        if joined:
            known = set(item_keys(names, False).to_pylist())
            halves = [[item_key(part, False) in known for part in name.split(separator)] for name in joined]
            if sum(map(all if separator != "|" else any, halves)) >= (0.8 if separator in "|;=" else 1) * len(joined):
                return separator
    return None
