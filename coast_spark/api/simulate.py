"""Synthetic mixtures: Mallows or Plackett-Luce rankings around centres, or short lists from a large catalogue.

Rows are drawn in fixed chunks, each from its own stream of the seed, so the same rows come out in this
process and on any number of executors.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from ..formats.arrow_spark import spark_schema
from ..groups.mixture.draws import top_items
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, suggestion
from ..runtime.executors import map_batches
from ..runtime.options import MAX_ITEMS, MAX_LENGTH, MAX_TREE_ITEMS, check_whole
from ..stats.smoothing import draw_places, draw_top, mean_distance

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

FAMILIES = ("mallows", "plackett_luce", "catalogue")
_POPULARITY_OFFSET = 10  # popularity falls as 1 / (rank + this)
_WIDEST_SPREAD = 3.0  # the standard deviation of the log-worths about their popularity, at phi 0
_DEFAULT_TOP = 10  # the length of a list from a catalogue, unless `top` is given
_CHUNK_ROWS = 10_000  # rows drawn from one random stream; another size would give other rows for the same seed
_MAX_DECAY = 1000.0  # a fall in log-worth so steep that every ranking is its centre
_NEGLIGIBLE_LOG_WORTH = 40  # an item this far below the last place of a list is never drawn
_MAX_LOG_WORTH_RANGE = 600  # over a wider range the worths come near to underflow, so their logs are used
_DRAWS_PER_TASK = 2**25  # about how many random numbers one Spark task draws
_MIN_TASKS = 4  # on Spark, if there are that many chunks


@lru_cache(maxsize=64)
def luce_decay(phi: float, n_items: int) -> float:
    """The log-ratio of successive Plackett-Luce weights that gives the mean distance of Mallows' phi."""
    from scipy.optimize import brentq
    from scipy.special import expit

    gaps = np.arange(1, n_items)
    wanted = mean_distance(phi, n_items)
    if phi == 1:
        return 0.0
    if wanted < 1e-12:
        return _MAX_DECAY
    return float(brentq(lambda decay: (n_items - gaps) @ expit(-decay * gaps) - wanted, -1.0, _MAX_DECAY))


def _geometric_tops(decay: float, n_items: int, length: int, rows: int, rng: np.random.Generator) -> Array:
    """The first places of Plackett-Luce rankings whose log-worths fall by `decay` from one item to the next."""
    reach = min(n_items, length + math.ceil(_NEGLIGIBLE_LOG_WORTH / max(decay, 1e-9)))
    if decay * reach < _MAX_LOG_WORTH_RANGE:
        return top_items(np.exp(-decay * np.arange(reach)), length, rows, rng)
    return np.argsort(decay * np.arange(reach) - rng.gumbel(size=(rows, reach)), axis=1)[:, :length]


@dataclass(frozen=True, eq=False)
class Simulation:
    """A mixture to draw rankings from, in this process or on Spark."""

    names: list[str]
    centres: Array  # (components, items): item positions, best first
    phis: Array
    shares: Array
    family: str
    layout: str
    top: int | None
    seed: int
    worths: Array | None = None  # (components, items), for the family `catalogue`

    @cached_property
    def _names(self) -> pa.Array:
        return pa.array(self.names)

    @property
    def only_tops(self) -> bool:
        """Whether each list is drawn alone, since a whole ranking for each row would cost too much."""
        return self.worths is not None or len(self.names) > MAX_TREE_ITEMS

    @property
    def work(self) -> int:
        """About how many numbers are drawn for a row."""
        return 5 * self.top if self.only_tops and self.top else len(self.names)

    @property
    def schema(self) -> pa.Schema:
        ranking = pa.list_(pa.string() if self.layout == "orders" else pa.int32())
        return pa.schema([("id", pa.int64()), ("component", pa.int32()), ("ranking", ranking)])

    def places(self, rows: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Each ranking's component, and its places, row-major."""
        n = len(self.names)
        components = rng.choice(len(self.shares), rows, p=self.shares)
        places = np.empty((rows, n), np.int32)
        for component, (centre, phi) in enumerate(zip(self.centres, self.phis)):
            members = np.flatnonzero(components == component)
            if self.family == "mallows":
                around_identity = draw_places(phi, n, len(members), rng).T
            else:
                utilities = rng.gumbel(size=(len(members), n)) - luce_decay(phi, n) * np.arange(n)
                around_identity = np.argsort(np.argsort(-utilities, axis=1), axis=1)
            places[members] = around_identity[:, np.argsort(centre)]
        return components, places

    def tops(self, rows: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Each list's component, and its items, best first."""
        n = len(self.names)
        length = self.top or n
        components = rng.choice(len(self.shares), rows, p=self.shares)
        items = np.empty((rows, length), np.int32)
        for component, (centre, phi) in enumerate(zip(self.centres, self.phis)):
            members = np.flatnonzero(components == component)
            if self.worths is not None:
                items[members] = top_items(self.worths[component], length, len(members), rng)
            elif self.family == "mallows":
                items[members] = centre[draw_top(phi, n, length, len(members), rng)]
            else:
                items[members] = centre[_geometric_tops(luce_decay(phi, n), n, length, len(members), rng)]
        return components, items

    def _values(self, rows: int, rng: np.random.Generator) -> tuple[Array, pa.Array]:
        """Each row's component, and the cells of its ranking, end to end."""
        n = len(self.names)
        if self.only_tops:
            components, items = self.tops(rows, rng)
            if self.layout == "orders":
                return components, self._names.take(items.ravel())
            places = np.full((rows, n), n, np.int32)
            np.put_along_axis(places, items, np.arange(items.shape[1]), axis=1)
        else:
            components, places = self.places(rows, rng)
        if self.layout == "orders":
            return components, self._names.take(np.argsort(places, axis=1)[:, : self.top].ravel())
        is_unranked = (places.ravel() >= self.top) if self.top else None
        return components, pa.array(places.ravel() + 1, mask=is_unranked)

    def chunk(self, number: int, total: int) -> pa.RecordBatch:
        """The rows of one chunk, of a table that has `total` rows."""
        start = number * _CHUNK_ROWS
        rows = min(_CHUNK_ROWS, total - start)
        components, values = self._values(rows, np.random.default_rng([self.seed, 1, number]))
        ranking = pa.ListArray.from_arrays(np.arange(rows + 1, dtype=np.int32) * (len(values) // rows), values)
        return pa.RecordBatch.from_arrays(
            [np.arange(start, start + rows), components.astype(np.int32), ranking], schema=self.schema
        )

    def table(self, rows: int) -> pa.Table:
        chunks = [self.chunk(number, rows) for number in range(math.ceil(rows / _CHUNK_ROWS))]
        return pa.Table.from_batches(chunks, self.schema)

    def frame(self, rows: int, spark: SparkSession) -> DataFrame:
        def run(batches: Any) -> Iterator[pa.RecordBatch]:
            return (self.chunk(number, rows) for batch in batches for number in batch.column(0).to_pylist())

        chunks = math.ceil(rows / _CHUNK_ROWS)
        tasks = max(min(chunks, _MIN_TASKS), math.ceil(rows * self.work / _DRAWS_PER_TASK))
        return map_batches(spark.range(0, chunks, 1, tasks), run, spark_schema(self.schema))


def _for_each_component(name: str, value: float | Sequence[float], count: int, most: float) -> Array:
    """One number from 0 to `most` for each component, from one for all or one for each."""
    try:
        values = np.broadcast_to(np.asarray(value, float), count)
    except (TypeError, ValueError):
        raise CoastError(
            f"{name} must be one number, or one for each of the {count} components, not {value!r}."
        ) from None
    if not ((values >= 0) & (values <= most) & np.isfinite(values)).all():
        raise CoastError(f"{name} must be {'between 0 and 1' if most == 1 else 'at least 0'}, not {value!r}.")
    return values


def mixture(
    items: int | Sequence[str],
    components: int | Sequence[Sequence[str]],
    phi: float | Sequence[float],
    shares: Sequence[float] | None = None,
    family: str | None = None,
    layout: str = "orders",
    top: int | None = None,
    seed: int = 0,
    centre_seed: int | None = None,
) -> Simulation:
    """Validate the description of a mixture, and draw its centres unless they are given."""
    count = len(items) if isinstance(items, Sequence) else check_whole("items", items, 2)
    family = family or ("mallows" if count <= MAX_TREE_ITEMS else "catalogue")
    for name, value, choices in (("family", family, FAMILIES), ("layout", layout, ("orders", "ranks"))):
        if value not in choices:
            raise CoastError(f"{name}={value!r} is not known. {suggestion(value, choices)}")
    if not 2 <= count <= MAX_ITEMS or (isinstance(items, Sequence) and len(set(items)) < count):
        raise CoastError(f"items must be 2 to {MAX_ITEMS:,} different items.")
    names = list(map(str, items)) if isinstance(items, Sequence) else [f"item_{number}" for number in range(count)]
    seed = check_whole("seed", seed, 0)
    centre_seed = seed if centre_seed is None else check_whole("centre_seed", centre_seed, 0)
    rng = np.random.default_rng([centre_seed, 0])
    if isinstance(components, Sequence):
        if not components or any(sorted(map(str, centre)) != sorted(names) for centre in components):
            raise CoastError("Each centre in components must list every item once, best first.")
        positions = {name: position for position, name in enumerate(names)}
        centres = np.array([[positions[str(name)] for name in centre] for centre in components])
    else:
        centres = np.stack([rng.permutation(count) for _ in range(check_whole("components", components))])
    weights = _for_each_component("shares", 1.0 if shares is None else shares, len(centres), math.inf)
    if not weights.any():
        raise CoastError("shares must not all be 0.")
    phis = _for_each_component("phi", phi, len(centres), 1)
    top = _checked_top(top, count, family, layout)
    worths = None
    if family == "catalogue":
        popularity = np.argsort(centres, axis=1) if isinstance(components, Sequence) else np.arange(count)
        worths = rng.lognormal(0, _WIDEST_SPREAD * (1 - phis[:, None]), centres.shape) / (
            popularity + _POPULARITY_OFFSET
        )
    return Simulation(names, centres, phis, weights / weights.sum(), family, layout, top, seed, worths)


def _checked_top(top: int | None, n_items: int, family: str, layout: str) -> int | None:
    """The length of each list, or None for whole rankings."""
    if n_items > MAX_TREE_ITEMS and layout != "orders":
        raise CoastError(
            f"Past {MAX_TREE_ITEMS:,} items, simulate writes orders: ranks would need a number for every item."
        )
    if top is None:
        return min(_DEFAULT_TOP, n_items) if family == "catalogue" or n_items > MAX_TREE_ITEMS else None
    if (top := min(check_whole("top", top), n_items)) > MAX_LENGTH:
        raise CoastError(f"top={top} is past the limit of {MAX_LENGTH:,} items in one ranking.")
    return top
