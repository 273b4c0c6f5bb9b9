"""Plots, with matplotlib. Each draws on `ax`, or on a new figure of a fitting size, and returns the axes."""

from __future__ import annotations

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from .runtime.errors import CoastError, MissingLibraryError, listed

if find_spec("matplotlib") is None:
    raise MissingLibraryError(
        "Plots need matplotlib: pip install matplotlib. Reports need it only for the pictures of the fit."
    )

from .analysis.item_stats import Describer
from .analysis.names import segment_names
from .analysis.rows import drawn
from .api.functions import load
from .api.model import Model
from .api.results import Comparison
from .model.apply import load_for
from .nightly.store import Store, by_date
from .report import data_plots, model_plots, overview_plots
from .report import days as days_of
from .report.digest import Digest
from .runtime.options import read_options
from .storage.places import Location

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["bump", "co_membership", "curve", "dd", "drift", "history", "movers", "overview", "pairs", "segment", "tree"]


def overview(model: Model, *, of: str | None = None, ax: Axes | None = None) -> Axes:
    """Segments by items, with each segment's size and what it ranks above or below everyone else."""
    return overview_plots.overview(Digest(model._fitted, of and model._segment(of)), ax)


def segment(model: Model, segment_id: int, *, of: str | None = None, ax: Axes | None = None) -> Axes:
    """The items on which one leaf or group differs most from everyone else."""
    digest = Digest(model._fitted, of and model._segment(of))
    portraits = {portrait.id: portrait for portrait in digest.portraits}
    if segment_id not in portraits:
        raise CoastError(f"The model has no {digest.of} {segment_id!r}. Its ids are {listed(sorted(portraits), 30)}.")
    portrait, caption = portraits[segment_id], f"{digest.bar_meaning}, here vs everyone else"
    return overview_plots.diverging(digest.bars(portrait), portrait.title, caption, "vs", ax)


def history(output: Location, *, ax: Axes | None = None) -> Axes:
    """The segments' shares and the drift on the last days that a nightly job published in `output`."""
    store = Store(output)
    if not (records := by_date(store.records())):
        raise CoastError(f"No day is published in {output}.")
    digest = Digest(load(store.file(records[-1]["run"], "model.json"))._fitted)
    days = [days_of.Day.of(record, digest.of) for record in records[-days_of.SHOWN_DAYS :]]
    titles = {key: f"{digest.of} {key}, now gone" for day in days for key in day.shares}
    return overview_plots.history(days, titles | {portrait.id: portrait.title for portrait in digest.portraits}, ax)


def movers(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """The items that rose and fell most from the first population to the second."""
    measure, bars = days_of.movers(comparison.summary())
    return overview_plots.diverging(bars, "Items that rose and fell", f"{measure} in B, and in A", "from", ax)


def _leaf_names(model: Model) -> dict[int, str]:
    return segment_names(Describer(model._fitted), "leaf")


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
    return data_plots.depth_depth({name: points[name].to_numpy() for name in points}, leaf, _leaf_names(model), ax)


def co_membership(model: Model, data: Any, *, ax: Axes | None = None, **options: Any) -> Axes:
    """For a bounded sample, which rankings share a leaf and how far apart they are."""
    with load_for(model._fitted, data, read_options(options)) as population:
        return data_plots.co_membership(model._fitted, drawn(population, data_plots.DEPTH_ROWS), _leaf_names(model), ax)


def drift(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """The leaves and pairs that moved most between two populations."""
    return data_plots.drift(comparison.summary(), ax)
