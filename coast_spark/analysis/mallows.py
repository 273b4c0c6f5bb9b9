"""The Mallows law under Kendall's tau: P(order) is proportional to phi ** distance(order, centre).

The distance is a sum of independent terms, one for each j from 1 to n, that take k < j with odds phi ** k (Fligner and
Verducci, "Distance based ranking models", 1986). Everything here follows from that.
"""

from __future__ import annotations

import numpy as np

from ..rankings.block import place_type
from ..runtime.arrays import Array


def _powers(phi: float, n_items: int) -> Array:
    return phi ** np.arange(n_items)


def log_normaliser(phi: float, n_items: int) -> float:
    """The sum over j of log(1 + phi + ... + phi ** (j - 1))."""
    return float(np.log(np.cumsum(_powers(phi, n_items))).sum())


def mean_distance(phi: float, n_items: int) -> float:
    """The sum over j of the mean of its term."""
    powers = _powers(phi, n_items)
    return float((np.cumsum(powers * np.arange(n_items)) / np.cumsum(powers)).sum())


def dispersion(distance: float, n_items: int) -> float:
    """The phi with this mean distance, which is its maximum-likelihood estimate; 1 at or past the uniform law's."""
    from scipy.optimize import brentq

    if distance >= mean_distance(1.0, n_items):
        return 1.0
    return float(brentq(lambda phi: mean_distance(phi, n_items) - distance, 0.0, 1.0, xtol=1e-14))


def draw_places(phi: float, n_items: int, rows: int, rng: np.random.Generator) -> Array:
    """Item-major places around the identity, by repeated insertion: an item passes k others with odds phi ** k."""
    places = np.zeros((n_items, rows), place_type(n_items))
    reach = np.cumsum(_powers(phi, n_items))
    for item in range(1, n_items):
        jumps = np.searchsorted(reach[:item], rng.random(rows) * reach[item], side="right")
        places[item] = item - jumps
        places[:item] += places[:item] >= places[item]
    return places


def draw_top(phi: float, n_items: int, length: int, rows: int, rng: np.random.Generator) -> Array:
    """The first places of rankings around the identity: each takes the kth of the items left with odds phi ** k."""
    reach, items = np.cumsum(_powers(phi, n_items)), np.empty((rows, length), np.int32)
    for place in range(length - 1, -1, -1):
        left = n_items - place
        items[:, place] = np.searchsorted(reach[: left - 1], rng.random(rows) * reach[left - 1], side="right")
        items[:, place + 1 :] += items[:, place + 1 :] >= items[:, place, None]
    return items
