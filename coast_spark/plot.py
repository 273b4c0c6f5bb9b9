"""Plots, with matplotlib. Each draws on `ax`, or on a new figure of a fitting size, and returns the axes."""

from __future__ import annotations

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from .runtime.errors import MissingLibraryError

if find_spec("matplotlib") is None:
    raise MissingLibraryError(
        "Plots need matplotlib: pip install matplotlib. Reports work without it, less the pictures."
    )

from .analysis.rows import drawn
from .api.model import Model
from .api.results import Comparison
from .model.apply import load_for
from .report import data_plots, model_plots
from .runtime.options import read_options

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["bump", "co_membership", "curve", "dd", "drift", "pairs", "tree"]


def tree(model: Model, *, ax: Axes | None = None) -> Axes:
    """The questions, with each leaf's share and top items."""
    return model_plots.tree(model._fitted, ax)


def curve(model: Model, data: Any = None, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Distortion by number of leaves, also on held-out `data`, with the model's own size marked."""
    return model_plots.curve(model.curve(data, **options).to_dict("records"), ax)


def bump(model: Model, *, ax: Axes | None = None) -> Axes:
    """The best-placed items through the medians of the largest leaves."""
    return model_plots.bump(model._fitted, ax)


def pairs(model: Model, leaf: int | None = None, *, ax: Axes | None = None) -> Axes:
    """The pair probabilities of a leaf, or of everyone, in the order of its median."""
    return model_plots.pairs(model._fitted, () if leaf is None else model._fitted.leaf(leaf), ax)


def dd(model: Model, data: Any, *, leaf: int | None = None, ax: Axes | None = None, **options: Any) -> Axes:
    """Local against global depth, for a bounded sample."""
    points = model.depths(data, leaf=leaf, **options)
    return data_plots.depth_depth({name: points[name].to_numpy() for name in points}, leaf, ax)


def co_membership(model: Model, data: Any, *, ax: Axes | None = None, **options: Any) -> Axes:
    """For a bounded sample, which rankings share a leaf and how far apart they are."""
    with load_for(model._fitted, data, read_options(options)) as population:
        return data_plots.co_membership(model._fitted, drawn(population, data_plots.DEPTH_ROWS), ax)


def drift(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """The leaves and pairs that moved most between two populations."""
    return data_plots.drift(comparison.summary(), ax)
