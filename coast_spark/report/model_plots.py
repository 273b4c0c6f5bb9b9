"""Plots of a model alone. Each has a function for its natural size in inches."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..analysis.item_stats import Describer
from ..analysis.names import segment_names, titled
from ..count.cells import Cell
from ..model.fitted import Fitted
from ..model.segment import leaf_segment
from ..runtime.errors import percent
from . import canvas
from .canvas import SIZE, fitted_name, fitted_text, write
from .palette import FAINT, INK, MUTED, colour
from .text import shown_order

Size = tuple[float, float]
CURVE_SIZE = (7.0, 3.4)
_BUMP_ITEMS, _BUMP_LEAVES, _HEAT_ITEMS = 15, 12, 40


def tree_size(fitted: Fitted) -> Size:
    return 11.0, 0.3 + 0.215 * (2 * len(fitted.tree.leaves) - 1)


def _top_items(names: list[Any], points: float, size: float) -> str:
    """As many whole names as fit, or three shortened ones."""
    for count in range(min(len(names), 8), 2, -1):
        text = " > ".join(fitted_text(name, points, size) for name in names[:count])
        if canvas.width(text, size) <= points:
            return text
    return " > ".join(fitted_text(name, points / 3 - 1.5 * size, size) for name in names[:3])


def tree(fitted: Fitted, ax: Axes | None) -> Axes:
    """Every node has a row of its own, with a question between its two branches, so no labels can meet."""
    ax, shape = canvas.axes(ax, tree_size(fitted)), fitted.tree
    ax.set_axis_off()
    canvas.settle(ax)
    in_order = sorted(shape.cells, key=lambda cell: [-1 if step.answer else 1 for step in cell] + [0])
    row = {cell: line for line, cell in enumerate(in_order)}
    points, height = canvas.extent(ax)
    size, deepest = min(SIZE, 0.8 * height / len(row), points / 55), max(map(len, shape.leaves))
    step = min(3.2 * size, 0.2 * points / max(deepest, 1))
    label_x = deepest * step + size
    name_width = 0.27 * points
    bar_x, bar_width = label_x + name_width + 6 * size, 0.05 * points
    items_x = bar_x + bar_width + 4.2 * size

    describer = Describer(fitted)
    names = segment_names(describer, "leaf")

    def x_of(cell: Cell) -> float:
        return len(cell) * step + 3 if cell in shape.questions else label_x - size / 2

    for cell in shape.cells:
        x, y = x_of(cell), row[cell]
        if cell in shape.questions:
            for child, word in zip(shape.children(cell), ("yes", "no")):
                ax.plot([x, x, x_of(child)], [y, row[child], row[child]], color=MUTED, linewidth=0.8)
                if step > 2 * size:
                    write(ax, x + 2, row[child] + (0.4 if word == "yes" else -0.45), word, size - 2, MUTED)
            shorten = partial(fitted_text, points=(points - x) / 2.4 - 6 * size, size=size)
            ax.plot(x, y, "o", color=INK, markersize=3.5)
            write(
                ax,
                x + 5,
                y,
                fitted_text(fitted.question(cell, shorten), 0.85 * (points - x), size),
                size,
                weight="bold",
            )
            continue
        leaf, length = fitted.ids[cell], bar_width * shape.share(cell) / shape.shares.max()
        write(ax, label_x, y, titled(fitted_name(names[leaf], name_width, size), "leaf", leaf), size)
        ax.barh(y, max(length, 1), 0.7, left=bar_x, color=colour(leaf))
        write(ax, bar_x + length + 3, y, percent(shape.share(cell)), size)
        write(
            ax, items_x, y, _top_items(shown_order(describer, leaf_segment(fitted, cell)), points - items_x, size), size
        )
    ax.set(xlim=(0, points), ylim=(len(row) - 0.4, -0.6))
    return ax


def curve(rows: list[dict[str, Any]], ax: Axes | None) -> Axes:
    ax, sizes = canvas.axes(ax, CURVE_SIZE), [row["leaves"] for row in rows]
    ax.plot(sizes, [row["distortion"] for row in rows], "o-", color=INK, markersize=4, label="training rankings")
    if "held_out_distortion" in rows[0]:
        ax.plot(
            sizes,
            [row["held_out_distortion"] for row in rows],
            "s--",
            color=MUTED,
            markersize=4,
            label="other rankings",
        )
    chosen = next(row["leaves"] for row in rows if row["chosen"])
    ax.axvline(chosen, color=INK, linestyle=":", linewidth=1, label=f"this model: {chosen}")
    ax.set(xlim=(0.5, len(rows) + 0.5), ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(
        frameon=False,
        fontsize=SIZE,
        ncols=3 if canvas.extent(ax)[0] > 300 else 1,
        loc="lower left",
        bbox_to_anchor=(0, 1),
    )
    return canvas.titled(ax, "number of leaves", "pairs out of consensus order\n(distortion)")


def _largest(fitted: Fitted) -> list[Cell]:
    largest = sorted(fitted.tree.leaves, key=fitted.tree.share, reverse=True)[:_BUMP_LEAVES]
    return [leaf for leaf in fitted.tree.leaves if leaf in largest]


def bump_size(fitted: Fitted) -> Size:
    return min(9.0, 4.5 + 0.6 * len(fitted.tree.leaves)), 2.8 + 0.26 * min(len(fitted.items), _BUMP_ITEMS)


def bump(fitted: Fitted, ax: Axes | None) -> Axes:
    """A line for each item through its place in each leaf's median. The colours stay with the leaves."""
    ax, leaves = canvas.axes(ax, bump_size(fitted)), _largest(fitted)
    places = np.stack([np.argsort(fitted.medians[leaf].order) for leaf in leaves])
    shown = np.lexsort((places.mean(axis=0), places.min(axis=0)))
    if everyone := fitted.listings_of(()):
        shown = shown[everyone.ranked[fitted.covered[shown]] > 0] if everyone.ranked[fitted.covered].any() else shown
    shown = shown[:_BUMP_ITEMS]
    shown = shown[np.argsort(places[0, shown])]
    rows, columns = np.argsort(np.argsort(places[:, shown], axis=1), axis=1), np.arange(len(leaves))
    for index in range(len(shown)):
        ax.plot(columns, rows[:, index], color=MUTED, linewidth=0.8, alpha=0.6, zorder=1)
        for column, leaf in enumerate(leaves):
            ax.plot(
                column,
                rows[column, index],
                "o",
                markersize=13,
                color="white",
                markeredgecolor=colour(fitted.ids[leaf]),
                markeredgewidth=1.6,
            )
            write(ax, column, rows[column, index], chr(ord("A") + index), SIZE - 1.5, ha="center")
    names = [f"{chr(ord('A') + index)}: {name}" for index, name in enumerate(fitted.shown(shown))]
    canvas.name_ticks(ax, "y", range(len(shown)), names, min(190, 0.35 * canvas.extent(ax)[0]))
    titles = segment_names(Describer(fitted), "leaf")
    headings = [
        f"{fitted_name(titles[fitted.ids[leaf]], 130)}\nleaf {fitted.ids[leaf]}, {percent(fitted.tree.share(leaf))}"
        for leaf in leaves
    ]
    ax.set_xticks(columns, list(map(canvas.literal, headings)), size=SIZE - 1, family=canvas.families(), rotation=90)
    ax.set(xlim=(-0.4, len(leaves) - 0.6), ylim=(len(shown) - 0.4, -0.6))
    ax.xaxis.tick_top()
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    notes = [f"{len(shown)} best-placed of {len(fitted.items)} items"] * (len(shown) < len(fitted.items))
    notes += [f"{len(leaves)} largest of {len(fitted.tree.leaves)} leaves"] * (len(leaves) < len(fitted.tree.leaves))
    return canvas.titled(ax, "; ".join(["best at the top", *notes]))


def pairs_size(fitted: Fitted) -> Size:
    side = 0.16 * min(len(fitted.items), _HEAT_ITEMS)
    labels = min(130.0, max(map(canvas.width, fitted.shown(range(len(fitted.items)))))) / 72
    return max(side, 2.6) + labels + 1.6, max(side, 2.6) + labels + 0.7


def pairs(fitted: Fitted, cell: Cell, ax: Axes | None) -> Axes:
    ax, order = canvas.axes(ax, pairs_size(fitted)), fitted.median(cell).order
    order = order[:_HEAT_ITEMS] if fitted.open_ended else order  # further down, short lists decide next to nothing
    shares = fitted.grown.counts[cell].probabilities[np.ix_(order, order)]
    np.fill_diagonal(shares, np.nan)
    ax.set_facecolor(FAINT)
    image = ax.imshow(shares, cmap="PuOr", vmin=0, vmax=1, interpolation="none")
    every = int(np.ceil(len(order) * (SIZE + 1) / (0.72 * min(canvas.extent(ax)))))
    ticks = np.arange(0, len(order), every)
    canvas.name_ticks(ax, "y", ticks, fitted.shown(order[ticks]), 125, SIZE - 1)
    canvas.name_ticks(ax, "x", ticks, fitted.shown(order[ticks]), 125, SIZE - 1, rotation=90)
    bar = ax.figure.colorbar(image, ax=ax, shrink=0.6, format=PercentFormatter(1))
    bar.ax.tick_params(labelsize=SIZE)
    bar.set_label("put the row before the column", fontsize=SIZE)
    title = "everyone"
    if cell in fitted.ids:
        name = segment_names(Describer(fitted), "leaf")[fitted.ids[cell]]
        title = titled(fitted_name(name, 190), "leaf", fitted.ids[cell])
    ax.set_title(canvas.literal(title), fontsize=SIZE + 1, color=INK, family=canvas.families())
    return canvas.titled(ax, f"one item in {every} is named" if every > 1 else "")
