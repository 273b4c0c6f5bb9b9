"""Plots, with matplotlib. Each draws on `ax`, or on a new figure of a fitting size, and returns the axes."""

from __future__ import annotations

from importlib.util import find_spec
from typing import TYPE_CHECKING

from .runtime.errors import CoastError, MissingLibraryError, listed, suggestion

if find_spec("matplotlib") is None:
    raise MissingLibraryError(
        "Plots need matplotlib: pip install matplotlib. Reports need it only for the pictures of the fit."
    )

from .api.functions import load
from .api.generated.keywords import ReadKeywords
from .api.hints import Data, Unpack, takes
from .api.model import Model
from .api.results import Comparison
from .describe.explain import sample_rankings
from .nightly.store import Store
from .report import charts, plots
from .runtime.options import ReadOptions, read_options
from .runtime.results import Of
from .scoring.score import load_for
from .storage.locations import Location

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["bump", "co_membership", "curve", "dd", "drift", "history", "movers", "overview", "pairs", "segment", "tree"]


def _charts(model: Model, of: Of) -> charts.SegmentCharts:
    return charts.SegmentCharts(model._profile, model._segment(of))


def overview(model: Model, *, of: Of | None = None, ax: Axes | None = None) -> Axes:
    """Segments by items, with each segment's size and what it ranks above or below everyone else.

    Args:
        model: The model.
        of: Which segments. By default those that the printed model leads with.
        ax: The axes to draw on.
    """
    return plots.overview(_charts(model, of or model._fitted.outermost(model._fitted.leading)), ax)


def segment(model: Model, segment_id: int, *, of: Of | None = None, ax: Axes | None = None) -> Axes:
    """The items on which one segment differs most from everyone else.

    Args:
        model: The model.
        segment_id: The segment's id.
        of: Which segments. By default the groups if they lead the printed model, else the leaves.
        ax: The axes to draw on.
    """
    chart = _charts(model, of or model._fitted.leading)
    segments = model._profile.by_id(chart.of)
    if segment_id not in segments:
        raise CoastError(f"The model has no {chart.of} {segment_id!r}. Its ids are {listed(sorted(segments), 30)}.")
    chosen = segments[segment_id]
    caption = f"{chart.bar_meaning}, here vs everyone else"
    return plots.diverging(chart.bars(chosen), chosen.title, caption, "vs", ax)


def history(output: Location, *, totals: str | None = None, ax: Axes | None = None) -> Axes:
    """The segments' shares and the drift on the last days of a nightly job.

    Args:
        output: The job's output folder.
        totals: One of the job's totals, to draw in their place.
        ax: The axes to draw on.
    """
    store = Store(output)
    published = store.records()
    if not (records := published.read(published.days[-charts.SHOWN_DAYS :])):
        raise CoastError(f"No day is published in {output}.")
    profile = load(store.file(records[-1]["run"], "model.json"))._profile
    of = profile.fitted.leading
    days = [charts.HistoryDay.of(record, of) for record in records]
    if totals and totals not in (kept := list(dict.fromkeys(column for day in days for column in day.totals))):
        raise CoastError(f"The runs in {output} have no totals of {totals!r}. {suggestion(totals, kept)}")
    titles = {key: f"{of} {key}, now gone" for day in days for key in day.shares}
    return plots.history(days, titles | {each.id: each.title for each in profile.segments(of)}, ax, totals)


def movers(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """The items that rose and fell most from the first population to the second.

    Args:
        comparison: What `compare` returned.
        ax: The axes to draw on.
    """
    measure, bars = charts.movers(comparison.summary())
    return plots.diverging(bars, "Items that rose and fell", f"{measure} in B, and in A", "from", ax)


def tree(model: Model, *, ax: Axes | None = None) -> Axes:
    """The questions, with each leaf's share and top items.

    Args:
        model: The model.
        ax: The axes to draw on.
    """
    return plots.tree(model._profile, ax)


@takes(ReadOptions)
def curve(model: Model, data: Data | None = None, *, ax: Axes | None = None, **options: Unpack[ReadKeywords]) -> Axes:
    """Distortion by number of leaves, with the model's own size marked.

    Args:
        model: The model.
        data: Held-out rankings, for a second line.
        ax: The axes to draw on.
    """
    return plots.curve(model.curve(data, **options).to_dict("records"), ax)


def bump(model: Model, *, ax: Axes | None = None) -> Axes:
    """The best-placed items through the medians of the largest leaves.

    Args:
        model: The model.
        ax: The axes to draw on.
    """
    return plots.bump(model._profile, ax)


def pairs(model: Model, leaf: int | None = None, *, ax: Axes | None = None) -> Axes:
    """The share that puts each item before each other one, in the order of the median.

    Args:
        model: The model.
        leaf: The leaf's id. By default everyone.
        ax: The axes to draw on.
    """
    return plots.pairs(model._profile, () if leaf is None else model._fitted.leaf(leaf), ax)


@takes(ReadOptions)
def dd(
    model: Model,
    data: Data,
    *,
    leaf: int | None = None,
    most: int = 1500,
    ax: Axes | None = None,
    **options: Unpack[ReadKeywords],
) -> Axes:
    """A depth-depth plot: how typical rankings are of a leaf, against how typical they are of everyone.

    Args:
        model: The model.
        data: Rankings.
        leaf: The leaf that every local depth is taken in. By default each ranking's own.
        most: How many rankings to draw.
        ax: The axes to draw on.
    """
    points = model.depths(data, leaf=leaf, most=most, **options)
    columns = {name: points[name].to_numpy() for name in points}
    return plots.depth_depth(columns, leaf, model._profile.names("leaf"), ax)


@takes(ReadOptions)
def co_membership(model: Model, data: Data, *, ax: Axes | None = None, **options: Unpack[ReadKeywords]) -> Axes:
    """For a bounded sample, which rankings share a leaf and how far apart they are.

    Args:
        model: The model.
        data: Rankings.
        ax: The axes to draw on.
    """
    with load_for(model._fitted, data, read_options(options)) as population:
        block = sample_rankings(population, plots.DEPTH_ROWS)
        return plots.co_membership(model._fitted, block, model._profile.names("leaf"), ax)


def drift(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """The leaves and pairs that moved most between two populations.

    Args:
        comparison: What `compare` returned.
        ax: The axes to draw on.
    """
    return plots.drift(comparison.summary(), ax)
