"""A fit on far more distinct ids than a model keeps, in a process of its own with a 1 GB JVM heap."""

from __future__ import annotations

from typing import Any

import coast_spark as cs

from .harness import MILLION, parquet, report, require, spark
from .scale import apart, memory

_LISTS = 4 * MILLION  # the rows of the input
_OWN_IDS = 5  # the items on each list that no other list has


def _lists() -> Any:
    """Five favourites from a catalogue, and then five ids that nobody else has."""
    from pyspark.sql import functions as f

    lists = cs.simulate(_LISTS, items=50_000, components=8, family="catalogue", top=5, spark=spark())
    own = [f.format_string("rare_%016x", f.xxhash64("id", f.lit(place))) for place in range(_OWN_IDS)]
    return lists.select(f.concat("ranking", f.array(*own)).alias("ranking"))


def long_tail() -> None:
    """Four million top-10 lists with 20 million distinct ids."""
    found = apart(parquet("long-tail", _lists), {"groups": 8})
    kept = [line for line in found["notices"] if line.startswith("Kept the 200,000 most-ranked of 20,0")]
    require(found["rows"] == _LISTS and kept, "the items that were kept")
    print(*kept)
    memory("20 million ids", found)
    report("MB that the driver received", found["received"] / 2**20)
