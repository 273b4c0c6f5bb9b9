"""The plots, with matplotlib, which is optional: import this module only when one is drawn.

Each draws on `ax`, or on a new figure of its natural size, and returns the axes. `coast_spark.plot` is the public face.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..count.cells import Cell
from ..data.block import Block
from ..describe.names import titled
from ..describe.profile import ModelProfile, SegmentProfile
from ..groups.families import MAX_FAMILIES
from ..model.fitted import Fitted
from ..runtime.arrays import Array
from ..runtime.errors import percent
from ..runtime.results import ComparisonSummary
from . import canvas
from .canvas import FONT_SIZE, shorten, shorten_name, write
from .charts import Bar, HistoryDay, SegmentCharts, followed_ids, segment_colours
from .markup import ABOVE, BELOW, FAINT, INK, MUTED, colours, effect_colour
from .text import ShareChange, moves

Size = tuple[float, float]  # inches
_CURVE_SIZE = (7.0, 3.4)  # of `curve`
_DEPTHS_SIZE = (8.5, 4.6)  # of `depth_depth`
_MEMBERSHIP_SIZE = (7.4, 5.0)  # of `co_membership`

# The most that each plot shows.
DEPTH_ROWS = 1500  # sampled rankings
_MEMBERSHIP_ROWS = 200  # rankings along each side of `co_membership`
_OVERVIEW_SEGMENTS = 40  # rows of `overview`
_LEGEND_ROWS = 14  # leaves in one column of a legend; with more, leaves go by their ids
_LEGEND_COLUMNS = 4  # a legend that would need more is left out
_DRIFT_ROWS = 6  # segments in `drift`, and as many items or pairs
_BUMP_ITEMS = 15  # lines of `bump`
_BUMP_LEAVES = 12  # columns of `bump`
_PAIRS_ITEMS = 40  # items of a catalogue in `pairs`


def _segment_title(segment: SegmentProfile, points: float, size: float = FONT_SIZE) -> str:
    return titled(shorten_name(segment.name, points, size), segment.of, segment.id)


# Segments by items


def overview(charts: SegmentCharts, ax: Axes | None) -> Axes:
    """The heatmap of segments by items. Each segment has a row, which leaves room for its name."""
    segments = [*charts.segments, *charts.apart][:_OVERVIEW_SEGMENTS]
    items = charts.items_for(charts.segments[:MAX_FAMILIES])
    largest = max(segment.share for segment in segments)
    ax = canvas.axes(ax, (5.0 + 0.42 * len(items), 2.4 + 0.3 * len(segments)))
    cells = [[charts.cell(segment, item) for item in items] for segment in segments]
    tints = [[to_rgb(FAINT)] * len(items), *([to_rgb(effect_colour(cell.tint)) for cell in row] for row in cells)]
    texts = [list(map(charts.overall_text, items)), *([cell.text for cell in row] for row in cells)]
    ax.imshow(np.reshape(tints, (len(tints), len(items), 3)), aspect="auto", interpolation="none")
    for y, row in enumerate(texts):
        for x, text in enumerate(row):
            write(ax, x, y, text, ha="center")
    for y, segment in enumerate(segments, 1):
        length = 1.5 * segment.share / largest
        ax.barh(y, length, 0.6, left=len(items) - 0.3, color=charts.colours[segment.id])
        write(ax, len(items) - 0.2 + length, y, percent(segment.share))
    names = ["everyone", *(_segment_title(segment, 190) for segment in segments)]
    canvas.name_ticks(ax, "y", range(len(names)), names, 260)
    canvas.name_ticks(ax, "x", range(len(items)), list(map(charts.label, items)), 120, rotation=90)
    ax.set(xlim=(-0.5, len(items) + 2.4), ylim=(len(names) - 0.5, -0.5))
    ax.xaxis.tick_top()
    canvas.hide_frame(ax)
    words = textwrap.fill(f"Blue is above everyone else, and orange below. {charts.cell_meaning}", 24 + 5 * len(items))
    if len(segments) < (count := len(charts.segments) + len(charts.apart)):
        words += f"\nThe {len(segments)} largest of {count:,} segments."
    return canvas.label_axes(ax, words)


def diverging(bars: Sequence[Bar], title: str, caption: str, between: str, ax: Axes | None) -> Axes:
    """Bars to the right or the left of a line. `between` is the word between each one's two amounts."""
    ax = canvas.axes(ax, (6.5, 1.1 + 0.3 * max(len(bars), 2)))
    for y, bar in enumerate(bars):
        ax.barh(y, bar.length, 0.6, color=ABOVE if bar.length > 0 else BELOW)
        write(ax, 1.08, y, f"{bar.own} {between} {bar.others}")
    if not bars:
        write(ax, 0.05, 0, "no clear difference")
    canvas.name_ticks(ax, "y", range(len(bars)), [bar.item for bar in bars], 170)
    ax.axvline(0, color=MUTED, linewidth=0.8)
    ax.set(xlim=(-1.05, 2), ylim=(max(len(bars), 1) - 0.5, -0.5), xticks=[])
    canvas.hide_frame(ax)
    canvas.title(ax, shorten_name(title, 300, FONT_SIZE + 1))
    return canvas.label_axes(ax, caption)


# The tree and its leaves


def _tree_size(fitted: Fitted) -> Size:
    return 11.0, 0.3 + 0.215 * (2 * len(fitted.tree.leaves) - 1)


def _top_items(names: list[Any], points: float, size: float) -> str:
    """The head of an order as text: as many whole names as fit in `points`, or three shortened ones."""
    for count in range(min(len(names), 8), 2, -1):
        text = " > ".join(shorten(name, points, size) for name in names[:count])
        if canvas.width(text, size) <= points:
            return text
    return " > ".join(shorten(name, points / 3 - 1.5 * size, size) for name in names[:3])


def tree(profile: ModelProfile, ax: Axes | None) -> Axes:
    """The tree of questions. Each node has its own row, between those of its two branches, so no labels can meet."""
    fitted = profile.fitted
    shape = fitted.tree
    leaves = profile.by_id("leaf")
    ax = canvas.axes(ax, _tree_size(fitted))
    ax.set_axis_off()
    canvas.apply_layout(ax)
    in_order = sorted(shape.cells, key=lambda cell: [-1 if step.answer else 1 for step in cell] + [0])
    row = {cell: line for line, cell in enumerate(in_order)}
    points, height = canvas.extent(ax)
    tints = segment_colours(fitted, "leaf")

    # Across, in points: the branches, and then each leaf's name, the bar of its share, and its top items.
    size = min(FONT_SIZE, 0.8 * height / len(row), points / 55)
    deepest = max(map(len, shape.leaves))
    step = min(3.2 * size, 0.2 * points / max(deepest, 1))
    label_x = deepest * step + size
    name_width = 0.27 * points
    bar_x = label_x + name_width + 6 * size
    bar_width = 0.05 * points
    items_x = bar_x + bar_width + 4.2 * size

    def x_of(cell: Cell) -> float:
        return len(cell) * step + 3 if cell in shape.questions else label_x - size / 2

    for cell in shape.cells:
        x, y = x_of(cell), row[cell]
        if cell in shape.questions:
            for child, word, offset in zip(shape.children(cell), ("yes", "no"), (0.4, -0.45)):
                ax.plot([x, x, x_of(child)], [y, row[child], row[child]], color=MUTED, linewidth=0.8)
                if step > 2 * size:
                    write(ax, x + 2, row[child] + offset, word, size - 2, MUTED)
            shorten_item = partial(shorten, points=(points - x) / 2.4 - 6 * size, size=size)
            ax.plot(x, y, "o", color=INK, markersize=3.5)
            question = shorten(fitted.question(cell, shorten_item), 0.85 * (points - x), size)
            write(ax, x + 5, y, question, size, weight="bold")
            continue
        leaf = leaves[fitted.ids[cell]]
        length = bar_width * leaf.share / shape.shares.max()
        write(ax, label_x, y, _segment_title(leaf, name_width, size), size)
        ax.barh(y, max(length, 1), 0.7, left=bar_x, color=tints[leaf.id])
        write(ax, bar_x + length + 3, y, percent(leaf.share), size)
        write(ax, items_x, y, _top_items(leaf.labels, points - items_x, size), size)
    ax.set(xlim=(0, points), ylim=(len(row) - 0.4, -0.6))
    return ax


def curve(rows: list[dict[str, Any]], ax: Axes | None) -> Axes:
    """Distortion by number of leaves, from the rows of `stats.evaluate.curve`."""
    ax = canvas.axes(ax, _CURVE_SIZE)
    sizes = [row["leaves"] for row in rows]
    ax.plot(sizes, [row["distortion"] for row in rows], "o-", color=INK, markersize=4, label="training rankings")
    if "held_out_distortion" in rows[0]:
        held_out = [row["held_out_distortion"] for row in rows]
        ax.plot(sizes, held_out, "s--", color=MUTED, markersize=4, label="other rankings")
    chosen = next(row["leaves"] for row in rows if row["chosen"])
    ax.axvline(chosen, color=INK, linestyle=":", linewidth=1, label=f"this model: {chosen}")
    ax.set(xlim=(0.5, len(rows) + 0.5), ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(
        frameon=False,
        fontsize=FONT_SIZE,
        ncols=3 if canvas.extent(ax)[0] > 300 else 1,
        loc="lower left",
        bbox_to_anchor=(0, 1),
    )
    return canvas.label_axes(ax, "number of leaves", "pairs out of consensus order\n(distortion)")


def _largest_leaves(fitted: Fitted) -> list[Cell]:
    """The leaves that `bump` has room for, in the tree's order."""
    largest = sorted(fitted.tree.leaves, key=fitted.tree.share, reverse=True)[:_BUMP_LEAVES]
    return [leaf for leaf in fitted.tree.leaves if leaf in largest]


def _bump_size(fitted: Fitted) -> Size:
    return min(9.0, 4.5 + 0.6 * len(fitted.tree.leaves)), 2.8 + 0.26 * min(len(fitted.items), _BUMP_ITEMS)


def bump(profile: ModelProfile, ax: Axes | None) -> Axes:
    """A line for each item through its place in each leaf's median. The colours stay with the leaves."""
    fitted = profile.fitted
    ax = canvas.axes(ax, _bump_size(fitted))
    leaves = _largest_leaves(fitted)
    places = np.stack([np.argsort(fitted.medians[leaf].order) for leaf in leaves])
    shown = np.lexsort((places.mean(axis=0), places.min(axis=0)))
    everyone = fitted.item_counts_of(())
    if everyone and everyone.ranked[fitted.covered].any():
        shown = shown[everyone.ranked[fitted.covered[shown]] > 0]
    shown = shown[:_BUMP_ITEMS]
    shown = shown[np.argsort(places[0, shown])]
    rows = np.argsort(np.argsort(places[:, shown], axis=1), axis=1)  # [leaf, item]: its place among those shown
    columns = np.arange(len(leaves))
    tints = segment_colours(fitted, "leaf")
    for index in range(len(shown)):
        ax.plot(columns, rows[:, index], color=MUTED, linewidth=0.8, alpha=0.6, zorder=1)
        for column, leaf in enumerate(leaves):
            ax.plot(
                column,
                rows[column, index],
                "o",
                markersize=13,
                color="white",
                markeredgecolor=tints[fitted.ids[leaf]],
                markeredgewidth=1.6,
            )
            write(ax, column, rows[column, index], chr(ord("A") + index), FONT_SIZE - 1.5, ha="center")
    names = [f"{chr(ord('A') + index)}: {name}" for index, name in enumerate(fitted.shown(shown))]
    canvas.name_ticks(ax, "y", range(len(shown)), names, min(190, 0.35 * canvas.extent(ax)[0]))
    titles = profile.names("leaf")
    headings = [
        f"{shorten_name(titles[fitted.ids[leaf]], 130)}\nleaf {fitted.ids[leaf]}, {percent(fitted.tree.share(leaf))}"
        for leaf in leaves
    ]
    ax.set_xticks(
        columns, list(map(canvas.literal, headings)), size=FONT_SIZE - 1, family=canvas.families(), rotation=90
    )
    ax.set(xlim=(-0.4, len(leaves) - 0.6), ylim=(len(shown) - 0.4, -0.6))
    ax.xaxis.tick_top()
    canvas.hide_frame(ax)
    notes = ["best at the top"]
    if len(shown) < len(fitted.items):
        notes.append(f"{len(shown)} best-placed of {len(fitted.items)} items")
    if len(leaves) < len(fitted.tree.leaves):
        notes.append(f"{len(leaves)} largest of {len(fitted.tree.leaves)} leaves")
    return canvas.label_axes(ax, "; ".join(notes))


def _pairs_size(fitted: Fitted) -> Size:
    side = 0.16 * min(len(fitted.items), _PAIRS_ITEMS)
    labels = min(130.0, max(map(canvas.width, fitted.shown(range(len(fitted.items)))))) / 72
    return max(side, 2.6) + labels + 1.6, max(side, 2.6) + labels + 0.7


def pairs(profile: ModelProfile, cell: Cell, ax: Axes | None) -> Axes:
    """A heatmap of the share of a cell that puts each item before each other, in the order of its median."""
    fitted = profile.fitted
    ax = canvas.axes(ax, _pairs_size(fitted))
    order = fitted.median(cell).order
    if fitted.open_ended:  # further down, short lists decide next to nothing
        order = order[:_PAIRS_ITEMS]
    shares = fitted.grown.counts[cell].probabilities[np.ix_(order, order)]
    np.fill_diagonal(shares, np.nan)
    ax.set_facecolor(FAINT)
    image = ax.imshow(shares, cmap="PuOr", vmin=0, vmax=1, interpolation="none")
    every = int(np.ceil(len(order) * (FONT_SIZE + 1) / (0.72 * min(canvas.extent(ax)))))
    ticks = np.arange(0, len(order), every)
    canvas.name_ticks(ax, "y", ticks, fitted.shown(order[ticks]), 125, FONT_SIZE - 1)
    canvas.name_ticks(ax, "x", ticks, fitted.shown(order[ticks]), 125, FONT_SIZE - 1, rotation=90)
    bar = ax.figure.colorbar(image, ax=ax, shrink=0.6, format=PercentFormatter(1))
    bar.ax.tick_params(labelsize=FONT_SIZE)
    bar.set_label("put the row before the column", fontsize=FONT_SIZE)
    is_leaf = cell in fitted.ids
    canvas.title(ax, _segment_title(profile.by_id("leaf")[fitted.ids[cell]], 190) if is_leaf else "everyone")
    return canvas.label_axes(ax, f"one item in {every} is named" if every > 1 else "")


# A bounded sample of rankings


def _short_title(names: Mapping[int, str], leaf: int) -> str:
    """A leaf's name and id, or only its id where there are many leaves or no names."""
    if not 0 < len(names) <= _LEGEND_ROWS:
        return f"leaf {leaf}"
    return canvas.literal(titled(shorten_name(names[leaf], 130), "leaf", leaf))


def depth_depth(points: dict[str, Array], leaf: int | None, names: Mapping[int, str], ax: Axes | None) -> Axes:
    """A scatter plot of local against global depth (a DD-plot). Without `names` it has no legend."""
    ax = canvas.axes(ax, _DEPTHS_SIZE)
    leaves = np.unique(points["leaf"]).tolist()
    areas = 9 * np.sqrt(points["weight"] / points["weight"].min()).clip(max=12)
    tints = colours(sorted(leaves, key=lambda key: -points["weight"][points["leaf"] == key].sum()))
    for leaf_id in leaves:
        rows = points["leaf"] == leaf_id
        style: dict[str, Any] = {"color": tints[leaf_id], "marker": canvas.marker(leaf_id), "linewidths": 0}
        ax.scatter(
            points["local_depth"][rows], points["global_depth"][rows], areas[rows], alpha=0.6, rasterized=True, **style
        )
        ax.scatter([], [], 25, label=_short_title(names, leaf_id), **style)
    columns = math.ceil(len(leaves) / _LEGEND_ROWS)
    if names and columns <= _LEGEND_COLUMNS:
        ax.legend(
            frameon=False,
            fontsize=FONT_SIZE - 1,
            ncols=columns,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            columnspacing=0.6,
            handletextpad=0.1,
        )
    where = "its own leaf" if leaf is None else f"leaf {leaf}"
    return canvas.label_axes(ax, f"how typical of {where} (local depth)", "how typical of everyone (global depth)")


def co_membership(fitted: Fitted, block: Block, names: Mapping[int, str], ax: Axes | None) -> Axes:
    """A matrix of rankings in order of leaf: above the diagonal whether two share one, and below it their distance."""
    block = block.only(fitted.covered).dense()
    ax = canvas.axes(ax, _MEMBERSHIP_SIZE)
    leaves = fitted.tree.route(block)
    order = np.argsort(leaves, kind="stable")
    rows = order[block.take(order).evenly(_MEMBERSHIP_ROWS)]
    block = block.take(rows)
    ids = np.array(list(fitted.ids.values()))[leaves[rows]]
    stated = block.stated
    agree = np.zeros((len(rows), len(rows)))  # the pairs that two rankings both put in the same order
    for item in range(block.n_items):
        ahead = (block.places[item] < block.behind).astype(np.float32)
        agree += ahead.T @ ahead
    apart = (stated[:, None] + stated) / 2 - agree
    # Held square, the axes would lead the automatic layout to leave too little room for the names.
    style: dict[str, Any] = {"aspect": "auto", "interpolation": "none"}
    image = ax.imshow(np.where(np.tri(len(rows), dtype=bool), apart, np.nan), cmap="gray", vmin=0, **style)
    together = np.triu(ids[:, None] == ids, 1)
    of_leaves = segment_colours(fitted, "leaf")
    tints = np.array([to_rgb(of_leaves[leaf_id]) for leaf_id in ids])[:, None, :] * np.ones((1, len(rows), 1))
    ax.imshow(np.dstack([tints, together]), **style)
    bar = ax.figure.colorbar(image, ax=ax, shrink=0.6)
    bar.ax.tick_params(labelsize=FONT_SIZE)
    bar.set_label("pairs on which two rankings differ", fontsize=FONT_SIZE)
    large = [leaf_id for leaf_id in dict.fromkeys(ids.tolist()) if (ids == leaf_id).mean() >= 0.05]
    ax.set_yticks(
        [np.flatnonzero(ids == leaf_id).mean() for leaf_id in large],
        [_short_title(names, leaf_id) for leaf_id in large],
    )
    ax.set_xticks([])
    return canvas.label_axes(ax, "a sample of rankings, in order of leaf")


# What changed


def _drift_caption(move: ShareChange, points: float) -> str:
    if move.segment:
        return titled(shorten_name(move.labels[0], 2 * points), *move.segment)
    if len(move.labels) == 1:
        return "lists " + shorten(move.labels[0], 2 * points)
    return " before ".join(shorten(label, points) for label in move.labels)


def drift(result: ComparisonSummary, ax: Axes | None, a: str = "A", b: str = "B") -> Axes:
    """A dumbbell chart of the shares that moved most between the two sides of a comparison."""
    rows = list(moves(result, _DRIFT_ROWS, _DRIFT_ROWS))
    ax = canvas.axes(ax, (8.0, 1.1 + 0.27 * len(rows)))
    points = 0.2 * canvas.extent(ax)[0]
    tints = colours([move.segment[1] for move in rows if move.segment])
    for line, move in enumerate(rows):
        tint = tints[move.segment[1]] if move.segment else INK
        ax.plot([move.a, move.b], [line, line], color=tint, linewidth=1.5)
        ax.plot(move.a, line, "o", color="white", markeredgecolor=tint, markersize=8, clip_on=False)
        ax.plot(move.b, line, "o", color=tint, markersize=6, clip_on=False)
    ax.plot([], [], "o", color="white", markeredgecolor=MUTED, markersize=8, label=a)
    ax.plot([], [], "o", color=MUTED, markersize=6, label=b)
    canvas.name_ticks(ax, "y", range(len(rows)), [_drift_caption(move, points) for move in rows], 3 * points)
    ax.set(xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(axis="x", color=FAINT)
    ax.legend(frameon=False, fontsize=FONT_SIZE, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return canvas.label_axes(ax, "share of rankings")


def history(days: Sequence[HistoryDay], titles: Mapping[int, str], ax: Axes | None, column: str | None = None) -> Axes:
    """A line for each segment by day: its total of a column, or else its share, over bars for the drift."""
    ax = canvas.axes(ax, (9.5, 3.8))
    x = np.arange(len(days))
    keys = followed_ids(days)
    of_segments = colours([key for key in keys if key in days[-1].shares], keys)
    for key in keys:
        values = [(day.totals.get(column, {}) if column else day.shares).get(key, np.nan) for day in days]
        label = canvas.literal(shorten_name(titles[key], 220))
        ax.plot(x, values, "-", marker=canvas.marker(key), markersize=3, color=of_segments[key], label=label)
    if not column:
        effects = [day.effect or 0 for day in days]
        tints = [BELOW if day.drifted else MUTED for day in days]
        ax.bar(x, effects, 0.7, color=tints, alpha=0.45, label="drift; orange is beyond chance")
        ax.yaxis.set_major_formatter(PercentFormatter(1, 0))
    refits = [index for index, day in enumerate(days) if day.refit_reason]
    ax.plot(refits, [0] * len(refits), "o", color=INK, markersize=4, clip_on=False, label="a new model")
    every = math.ceil(len(days) / 5)
    ticks = x[::-every][::-1]  # counted back from the last day, so that it has one
    ax.set_xticks(ticks, [days[index].date for index in ticks])
    ax.legend(
        frameon=False, prop={"size": FONT_SIZE, "family": canvas.families()}, loc="upper left", bbox_to_anchor=(1, 1)
    )
    return canvas.label_axes(ax, y=canvas.literal(column) if column else "share of rankings")
