"""Plots of a bounded sample of rankings, and of a comparison."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.ticker import PercentFormatter

from ..analysis.names import titled
from ..model.fitted import Fitted
from ..rankings.block import Block
from ..runtime.arrays import Array
from ..runtime.summaries import ComparisonSummary
from . import canvas
from .canvas import SIZE
from .palette import FAINT, INK, MUTED, colour
from .text import Move, moves

DEPTHS_SIZE, MEMBERSHIP_SIZE = (8.5, 4.6), (7.4, 5.0)
DEPTH_ROWS, MEMBERSHIP_ROWS = 1500, 200
_LEGEND_ROWS, _DRIFT_ROWS = 14, 6


def _short_title(names: Mapping[int, str], leaf: int) -> str:
    if not 0 < len(names) <= _LEGEND_ROWS:
        return f"leaf {leaf}"
    return canvas.literal(titled(canvas.fitted_name(names[leaf], 130), "leaf", leaf))


def depth_depth(points: dict[str, Array], leaf: int | None, names: Mapping[int, str], ax: Axes | None) -> Axes:
    """Without `names` there is no legend."""
    ax, leaves = canvas.axes(ax, DEPTHS_SIZE), np.unique(points["leaf"]).tolist()
    areas = 9 * np.sqrt(points["weight"] / points["weight"].min()).clip(max=12)
    for leaf_id in leaves:
        rows = points["leaf"] == leaf_id
        style: dict[str, Any] = {"color": colour(leaf_id), "marker": canvas.marker(leaf_id), "linewidths": 0}
        ax.scatter(
            points["local_depth"][rows], points["global_depth"][rows], areas[rows], alpha=0.6, rasterized=True, **style
        )
        ax.scatter([], [], 25, label=_short_title(names, leaf_id), **style)
    columns = -(-len(leaves) // _LEGEND_ROWS)
    if names and columns <= 4:
        ax.legend(
            frameon=False,
            fontsize=SIZE - 1,
            ncols=columns,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            columnspacing=0.6,
            handletextpad=0.1,
        )
    where = "its own leaf" if leaf is None else f"leaf {leaf}"
    return canvas.titled(ax, f"how typical of {where} (local depth)", "how typical of everyone (global depth)")


def co_membership(fitted: Fitted, block: Block, names: Mapping[int, str], ax: Axes | None) -> Axes:
    """Rankings in order of leaf. Above the diagonal, whether two share a leaf; below it, how far apart they are."""
    block = block.only(fitted.covered).dense()
    ax, leaves = canvas.axes(ax, MEMBERSHIP_SIZE), fitted.tree.route(block)
    order = np.argsort(leaves, kind="stable")
    rows = order[block.take(order).evenly(MEMBERSHIP_ROWS)]
    block, ids = block.take(rows), np.array(list(fitted.ids.values()))[leaves[rows]]
    agree, stated = np.zeros((len(rows), len(rows))), block.stated
    for item in range(block.n_items):
        ahead = (block.places[item] < block.behind).astype(np.float32)
        agree += ahead.T @ ahead
    apart = (stated[:, None] + stated) / 2 - agree
    # Held square, the axes would lead the automatic layout to leave too little room for the names.
    style: dict[str, Any] = {"aspect": "auto", "interpolation": "none"}
    image = ax.imshow(np.where(np.tri(len(rows), dtype=bool), apart, np.nan), cmap="gray", vmin=0, **style)
    together = np.triu(ids[:, None] == ids, 1)
    tints = np.array([to_rgb(colour(leaf_id)) for leaf_id in ids])[:, None, :] * np.ones((1, len(rows), 1))
    ax.imshow(np.dstack([tints, together]), **style)
    bar = ax.figure.colorbar(image, ax=ax, shrink=0.6)
    bar.ax.tick_params(labelsize=SIZE)
    bar.set_label("pairs on which two rankings differ", fontsize=SIZE)
    large = [leaf_id for leaf_id in dict.fromkeys(ids.tolist()) if (ids == leaf_id).mean() >= 0.05]
    ax.set_yticks(
        [np.flatnonzero(ids == leaf_id).mean() for leaf_id in large],
        [_short_title(names, leaf_id) for leaf_id in large],
    )
    ax.set_xticks([])
    return canvas.titled(ax, "a sample of rankings, in order of leaf")


def _drift_caption(move: Move, points: float) -> str:
    if move.segment:
        return titled(canvas.fitted_name(move.labels[0], 2 * points), *move.segment)
    if len(move.labels) == 1:
        return "lists " + canvas.fitted_text(move.labels[0], 2 * points)
    return " before ".join(canvas.fitted_text(label, points) for label in move.labels)


def drift(result: ComparisonSummary, ax: Axes | None, a: str = "A", b: str = "B") -> Axes:
    rows = list(moves(result, _DRIFT_ROWS, _DRIFT_ROWS))
    ax = canvas.axes(ax, (8.0, 1.1 + 0.27 * len(rows)))
    points = 0.2 * canvas.extent(ax)[0]
    for line, move in enumerate(rows):
        tint = colour(move.segment[1]) if move.segment else INK
        ax.plot([move.a, move.b], [line, line], color=tint, linewidth=1.5)
        ax.plot(move.a, line, "o", color="white", markeredgecolor=tint, markersize=8, clip_on=False)
        ax.plot(move.b, line, "o", color=tint, markersize=6, clip_on=False)
    ax.plot([], [], "o", color="white", markeredgecolor=MUTED, markersize=8, label=a)
    ax.plot([], [], "o", color=MUTED, markersize=6, label=b)
    canvas.name_ticks(ax, "y", range(len(rows)), [_drift_caption(move, points) for move in rows], 3 * points)
    ax.set(xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(axis="x", color=FAINT)
    ax.legend(frameon=False, fontsize=SIZE, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return canvas.titled(ax, "share of rankings")
